"""What is on disk stays there under `chunks`, unchanged, and reaches a worker."""

import mmap
import pickle

import numpy as np
import pytest

from pylops_tensor import deblur, restore
from pylops_tensor._imaging.tiles import schedule
from pylops_tensor._imaging.tiles.source import Source

dask = pytest.importorskip("dask")
cloudpickle = pytest.importorskip("cloudpickle")

IMAGE, PSF = np.random.default_rng(0).random((90, 100)), np.ones((3, 3))


def lazily(image, chunks=(45, 50)):
    return deblur(image, PSF, mu=0.01, chunks=chunks)[0]


def assert_right(lazy, image=IMAGE):
    """Here, and after the journey to a worker."""
    expected = lazily(np.array(image), lazy.chunks).compute()
    for each in (lazy, pickle.loads(cloudpickle.dumps(lazy))):
        np.testing.assert_allclose(each.compute(), expected)


@pytest.mark.parametrize("kind", ["copy on write", "as by astropy", "buffer", "plain", "masked"])
def test_no_map_is_copied(kind, tmp_path):
    IMAGE.astype(">f8").tofile(path := tmp_path / "image")
    with open(path, "rb") as file:
        buffer = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    image = {
        "copy on write": lambda: np.memmap(path, ">f8", "c", shape=IMAGE.shape),
        "as by astropy": lambda: np.ndarray(IMAGE.shape, ">f8", buffer),
        "buffer": lambda: np.frombuffer(buffer, ">f8").reshape(IMAGE.shape),
        "plain": lambda: np.asarray(np.memmap(path, ">f8", "r+", shape=IMAGE.shape)),
        "masked": lambda: np.ma.array(np.memmap(path, ">f8", "r+", shape=IMAGE.shape)),
    }[kind]()[::-1]
    lazy = lazily(image)
    image *= 2  # which a copy would miss
    assert_right(lazy, image)


def test_a_plain_view_of_a_map_travels_by_name(tmp_path):
    np.save(tmp_path / "image.npy", IMAGE)
    view = np.asarray(np.load(tmp_path / "image.npy", mmap_mode="r")).T
    sent = pickle.dumps(Source.of_image(view))
    assert len(sent) < 1000 and np.array_equal(pickle.loads(sent).array, IMAGE.T)


def test_our_own_chunks_are_regular(monkeypatch):
    monkeypatch.setattr(schedule, "MOST_ENTRIES", 2**15)
    chunks = lazily(np.random.default_rng(0).random((503, 481)), "auto").chunks
    assert all(len(line) > 2 and set(line[:-1]) == {max(line)} for line in chunks)


def test_lazy_xarrays_are_read_by_the_window():
    xr = pytest.importorskip("xarray")
    from xarray.core import indexing

    class OnDisk(xr.backends.BackendArray):
        def __init__(self, values):
            self.values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, []

        def __getitem__(self, key):
            support = indexing.IndexingSupport.OUTER_1VECTOR
            part = indexing.explicit_indexing_adapter(
                key, self.shape, support, self.values.__getitem__
            )
            self.reads.append(part.size)
            return part

    def opened(store, dims, y):
        return xr.DataArray(xr.Variable(dims, indexing.LazilyIndexedArray(store)), {"y": y})

    y, good = np.arange(90), IMAGE > 0.02
    stores = OnDisk(IMAGE), OnDisk(good[::-1].T)
    image, mask = opened(stores[0], ("y", "x"), y), opened(stores[1], ("x", "y"), y[::-1])
    options = {"find_defects": False, "noise_norm": 28.0}
    lazy, _ = restore(image, PSF, mask=mask, chunks={"x": 50}, **options)
    assert lazy.chunks == ((90,), (50, 50)) and not (image._in_memory or mask._in_memory)
    for store in stores:
        store.reads.clear()
    expected, _ = restore(IMAGE, PSF, mask=good, chunks=(90, 50), **options)
    np.testing.assert_allclose(lazy[:, :50].compute(), expected[:, :50].compute())
    assert all(0 < sum(store.reads) < IMAGE.size for store in stores)


def test_uneven_chunks():
    class Rectilinear:
        shape, dtype, __getitem__ = IMAGE.shape, IMAGE.dtype, IMAGE.__getitem__

        @property
        def chunks(self):
            raise NotImplementedError  # as Zarr does

    assert_right(lazily(Rectilinear(), "auto"))


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_zip_store_is_not_emptied(is_closed, tmp_path):
    zarr = pytest.importorskip("zarr", minversion="3")
    store = zarr.storage.ZipStore(path := tmp_path / "image.zip", mode="w")
    image = zarr.create_array(store, shape=IMAGE.shape, chunks=(45, 50), dtype="f8")
    image[:] = IMAGE
    if is_closed:
        store.close()
    lazy = lazily(image)
    if not is_closed:
        lazy.compute()
        with pytest.raises(Exception, match="mode='r'"):
            cloudpickle.dumps(lazy)
        store.close()
        lazy = pickle.loads(cloudpickle.dumps(lazy))
    before = path.read_bytes()
    assert_right(lazy)
    assert path.read_bytes() == before


def test_hdf5_reaches_a_worker(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "image.h5", "w") as file:
        file["image"] = IMAGE
    with h5py.File(tmp_path / "image.h5") as file:
        assert_right(lazily(file["image"]))
