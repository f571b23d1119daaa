"""`restore` and `deblur` in tiles, against the whole image and its truth."""

import contextlib
import functools
import os
import signal
import threading

import numpy as np
import pytest
import scipy.ndimage
from references import distance

from pylops_tensor import ConvergenceWarning, Status, _memory, deblur, restore
from pylops_tensor._imaging.linear import tiled
from pylops_tensor._imaging.tiles import sample
from pylops_tensor._kernels import threads

from ..patches.test_restore import CORNER, DISC, SIGMA, bell, gain, leaves, spoil

da = pytest.importorskip("dask.array")

METHODS = [deblur, restore]
BELL = bell(1.2)
TRUTH = leaves(120)[..., 0]
IMAGE = spoil(TRUTH, BELL)
IMAGE.flags.writeable = False


@pytest.fixture
def small_sample(monkeypatch):
    """A small image stands for a large one, of which the sample is a part."""
    monkeypatch.setattr(sample, "_SMALL", 0)
    monkeypatch.setattr(sample, "_SMALL_VOLUME", 0)
    monkeypatch.setattr(sample, "_WIDTHS", 2)
    monkeypatch.setitem(sample._SIDES, 2, 48)


def assert_like_the_whole(method, image, psf, truth, chunks=60, **options):
    whole, wanted = method(image, psf, **options)
    lazy, info = method(image, psf, chunks=chunks, **options)
    assert isinstance(lazy, da.Array) and info.assumed["tiles"] > 1 and info.converged
    tiled, is_seam = lazy.compute(), np.zeros(image.shape, bool)
    assert tiled.dtype == lazy.dtype == whole.dtype and tiled.shape == whole.shape
    for axis, lengths in enumerate(lazy.chunks):
        for cut in np.cumsum(lengths)[:-1]:
            np.moveaxis(is_seam, axis, 0)[cut - 2 : cut + 2] = True
    assert gain(tiled, whole, truth) > -0.1
    assert gain(tiled[is_seam], whole[is_seam], truth[is_seam]) > -0.3
    assert info.residual_norm == pytest.approx(wanted.residual_norm, rel=0.15)
    return tiled, info


@pytest.mark.parametrize("method", METHODS)
def test_tiles_are_as_good_as_the_whole(method):
    _, info = assert_like_the_whole(method, IMAGE, BELL, TRUTH)
    assert info.assumed["sample"] and info.assumed["tiles"] == 4


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_a_boundary_holds_at_the_borders_alone(method, boundary, mode):
    # A seam needs this length: any strip of 90 x 4 pixels gains or loses 0.4 dB by chance.
    truth = leaves(200)[..., 0]
    image = spoil(truth, CORNER, 0.03, mode)
    assert_like_the_whole(method, image, CORNER, truth, (200, 100), boundary=boundary)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_photograph_from_a_sample(method):
    truth = pytest.importorskip("skimage.data").hubble_deep_field()[:700, :800, 1] / 255
    image = spoil(truth, DISC).astype(np.float32)
    noise_norm = SIGMA * image.size**0.5 if method is deblur else None
    _, info = assert_like_the_whole(method, image, DISC, truth, (350, 400), noise_norm=noise_norm)
    # A sample is cut to half of the image only above 2**19 pixels, and this image has few more.
    assert sum(image[place].size for place in info.assumed["sample"]) < 0.88 * image.size


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_stack_of_photons_in_planes(method):
    rng = np.random.default_rng(0)
    cells = scipy.ndimage.gaussian_filter(rng.standard_normal((100, 40, 48)), 3)
    truth, psf = 5 + 300 * (cells > cells.std()), bell(1.0, 3)
    image = rng.poisson(scipy.ndimage.convolve(1.0 * truth, psf)).astype(np.uint16)
    assert_like_the_whole(method, image, psf, truth, (50, -1, -1))
    lazy = method(da.from_array(image, (1, -1, -1)), psf, chunks="auto")[0]
    assert lazy.chunksize == (1, 40, 48)
    if method is deblur:
        assert gain(lazy.compute(), deblur(image, psf)[0], truth) > -0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["mask", "weights", "noise_norm", "bounds", "defects", "stars", "mosaic"]
)
def test_what_instruments_bring(kind):
    rng, truth = np.random.default_rng(0), leaves(120)
    image, options = spoil(truth, BELL), {}
    if kind == "mask":
        options = {"mask": da.from_array(rng.random((120, 120)) < 0.9, 50)}
        image = np.ma.array(image, mask=rng.random(image.shape) < 0.02)
    elif kind == "weights":
        sigma = np.geomspace(0.01, 0.06, 120)
        image, options = spoil(truth, BELL, sigma[:, None]), {"weights": 1 / sigma}
    elif kind == "noise_norm":
        options = {"noise_norm": SIGMA * image.size**0.5}
    elif kind == "bounds":
        options = {"bounds": (da.from_array(truth - 0.03, 33), 0.9)}
    elif kind == "defects":
        image[rng.random(image.shape) < 0.002] = 0
        image = np.minimum(image, 0.75)
    elif kind == "stars":
        truth[rng.random((120, 120)) < 0.001] += 300
        image = spoil(truth, BELL)
    else:
        options = {"mask": np.indices((120, 120)).sum(axis=0)[..., None] % 3 == np.arange(3)}
    chunks = (60, 60, 3)
    result, _ = assert_like_the_whole(
        restore, image, BELL, truth, chunks, channel_axis=2, **options
    )
    assert kind != "bounds" or ((result >= truth - 0.03) & (result <= 0.9)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["video", "cube", "signal"])
def test_other_arrangements(kind):
    scene = leaves(130)
    if kind == "video":
        truth, chunks = np.stack([scene[t : t + 48, 2 * t : 2 * t + 48, 0] for t in range(26)]), 13
        psf, options = BELL[None], {"channel_axis": 0}
    elif kind == "cube":
        truth, chunks = scene[:60] @ np.random.default_rng(0).random((3, 16)), (60, 65, 4)
        psf, options = BELL[..., None], {"channel_axis": 2}
    else:
        truth, chunks, psf, options = np.repeat(scene[::4, ::4, 0], 9), 2000, bell(1.5, 1), {}
    assert_like_the_whole(restore, spoil(truth, psf), psf, truth, chunks, **options)


@pytest.mark.parametrize("kind", ["dask", "ragged", "zarr", "memmap", "masked"])
def test_every_source_gives_the_same(kind, tmp_path):
    counts = (1000 * IMAGE).astype(np.uint16)
    if kind == "zarr":
        image = pytest.importorskip("zarr").array(counts, chunks=(17, 120))
    elif kind == "memmap":
        np.save(tmp_path / "image.npy", counts)
        image = np.load(tmp_path / "image.npy", mmap_mode="r")
    elif kind == "masked":
        image = np.ma.array(counts)
    else:
        image = da.from_array(counts, 30 if kind == "dask" else ((1, 0, 110, 9), (50, 70)))
    options = {"boundary": "periodic", "mu": 0.01, "chunks": (60, 70)}
    expected, lazy = (deblur(each, BELL, **options)[0] for each in (counts, image))
    assert lazy.chunks == ((60, 60), (70, 50))
    assert np.array_equal(lazy.compute(), expected.compute())
    assert isinstance(deblur(image, BELL)[0], np.ndarray)


@pytest.mark.parametrize("method", [deblur, pytest.param(restore, marks=pytest.mark.slow)])
def test_only_a_sample_and_the_tiles_asked_for_are_read(method, small_sample):
    read = set()

    def chunk(block_id=None):
        read.add(block_id)
        return IMAGE

    image = da.map_blocks(chunk, chunks=((120,) * 100,) * 2, meta=IMAGE[:0, :0])
    lazy, info = method(image, BELL, chunks="auto")
    assert lazy.chunks == image.chunks and len(read) <= 4 * len(info.assumed["sample"]) < 200
    read.clear()
    corner = lazy[:100, :100].compute()
    assert len(read) == 4 and gain(corner, IMAGE[:100, :100], TRUTH[:100, :100]) > 1


@pytest.mark.parametrize("method", METHODS)
def test_a_specimen_that_the_sample_misses_is_not_smoothed_away(method, small_sample, monkeypatch):
    monkeypatch.setattr(sample, "_MOST_WINDOWS", 1)
    truth = np.full((60, 600), 0.5)
    truth[:, :60] = TRUTH[:60, :60]
    image = spoil(truth, BELL)
    lazy, info = method(image, BELL, chunks=(60, 60))
    assert np.ptp(truth[info.assumed["sample"][0]]) == 0
    alone = method(image[:, :72], BELL)[0][:, :50]
    assert gain(lazy[:, :50].compute(), alone, truth[:, :50]) > -0.3


@pytest.mark.parametrize("method", [deblur, pytest.param(restore, marks=pytest.mark.slow)])
def test_a_sample_of_noise_does_not_speak_for_a_faint_specimen(method, small_sample, monkeypatch):
    monkeypatch.setattr(sample, "_MOST_WINDOWS", 2)
    truth = np.full((60, 600), 0.5)
    truth[15:21, 15:21] = truth[40:46, 30:36] = 0.54
    image = spoil(truth, BELL)
    lazy, info = method(image, BELL, chunks=60)
    assert "little but noise" in info.message
    alone = method(image[:, :72], BELL)[0][:, :60]
    assert gain(lazy[:, :60].compute(), alone, truth[:, :60]) > -0.3


@pytest.mark.slow
def test_no_window_speaks_for_the_noise():
    """Under a slight blur only flat places show it, and gravel has none."""
    pictures, psf = pytest.importorskip("skimage.data"), bell(0.5)
    truth = pictures.retina()[300:1068, 300:1068, 1] / 255
    windows = restore(spoil(truth, psf), psf, chunks=384)[1].assumed["sample"]
    middle = windows[len(windows) // 2]
    truth[middle] = pictures.gravel()[:128, :128] / 255
    info = restore(spoil(truth, psf), psf, chunks=384)[1]
    assert info.assumed["sigma"] == pytest.approx([SIGMA], rel=0.1)


@pytest.mark.slow
def test_a_clipped_sky_does_not_speak_for_the_colours(small_sample):
    truth = leaves(160)
    truth[:64] = 0.5, 0.6, 0.95
    image = np.minimum(spoil(truth, BELL), 0.9)
    lazy, info = restore(image, BELL, channel_axis=2, chunks=80)
    tiled, whole = lazy.compute()[70:], restore(image, BELL, channel_axis=2)[0][70:]
    assert info.assumed["channels"] == "aligned" and gain(tiled, whole, truth[70:]) > -0.2


@pytest.mark.slow
def test_a_margin_that_takes_little_of_the_border():
    truth = leaves(180)[..., 0]
    truth[:110, 55:66] = 2  # so that in one tile the picture seems to rise slowly from the margin
    truth[:110, 66:70] = 0.2
    image, is_margin = np.round(255 * spoil(truth, BELL)), np.zeros(truth.shape, bool)
    is_margin[50:, 70:100] = True
    image[is_margin] = 0
    masked = restore(image, BELL, mask=~is_margin)[0][~is_margin]
    for chunks in None, 60:
        result = np.asarray(restore(image, BELL, chunks=chunks)[0])
        assert not result[is_margin].any()
        assert gain(result[~is_margin], masked, 255 * truth[~is_margin]) > -0.5


@pytest.mark.slow
def test_a_tile_that_is_mostly_clipped(monkeypatch):
    truth = np.tile(leaves(140)[..., 0], (4, 4))
    truth[:130, :260] = np.linspace(1, 0.8, 130)[:, None]
    image = np.minimum(spoil(truth, BELL), 0.85)
    wanted = restore(image, BELL)[1].assumed["clipped_pixels"]
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2**24)
    assert wanted > 20_000
    assert restore(image, BELL)[1].assumed["clipped_pixels"] == pytest.approx(wanted, rel=0.05)


@pytest.mark.slow
def test_a_tile_whose_first_channel_is_all_clipped():
    truth = np.tile(leaves(96), (4, 4, 1))
    truth[:150, :150, 0] = 3
    truth[(np.indices((384, 384)) % 40 < 5).all(axis=0), 0] = 5
    image = np.minimum(spoil(truth, BELL), 1.1)
    corner = restore(image, BELL, channel_axis=2, chunks=48)[0][:48, :48].compute()
    assert np.median(corner[..., 0]) == pytest.approx(1.1, rel=0.05)
    assert gain(corner[..., 1], image[:48, :48, 1], truth[:48, :48, 1]) > 0


@pytest.mark.parametrize("options", [{"noise_norm": 1e3}, {"noise_norm": 0}, {"rule": "gcv"}])
def test_the_extremes_of_mu(options):
    psf = np.outer([1, 4, 1], [1, 4, 1]) / 36
    image = spoil(TRUTH, psf, SIGMA * ("rule" in options))
    lazy = deblur(image, psf, chunks=60, boundary="reflect", **options)[0]
    assert distance(lazy.compute(), deblur(image, psf, boundary="reflect", **options)[0]) < 2e-3


@pytest.mark.slow
def test_blank_and_lost_tiles(small_sample):
    image = np.pad(IMAGE, ((0, 0), (240, 240)), constant_values=((0, 0), (0, np.nan)))
    result = restore(image, BELL, chunks=120)[0].compute()
    assert not result[:, :240].any() and abs(result[:, 480:] - TRUTH.mean()).max() < 0.1
    assert gain(result[:, 240:360], IMAGE, TRUTH) > 2
    # Windows this small overstate the noise by a sixth. With the usual ones the loss is 0.1 dB.
    assert gain(result[:, 240:360], restore(IMAGE, BELL)[0], TRUTH) > -0.55
    with pytest.raises(ValueError, match="good pixel"):
        restore(np.nan * image, BELL, chunks=120)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_what_does_not_fit_goes_through_tiles(method, monkeypatch, tmp_path):
    truth = np.tile(leaves(140)[..., 0], (4, 4))
    image = spoil(truth, BELL)
    image[[30, 300, 500], [500, 20, 280]] += 2 * (method is restore)
    np.save(tmp_path / "image.npy", image)
    whole, wanted = method(image, BELL)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2**24)
    result, info = method(np.load(tmp_path / "image.npy", mmap_mode="r"), BELL)
    assert type(result) is np.ndarray and info.assumed["tiles"] > 4 and "sample" in info.message
    assert gain(result, whole, truth) > -0.1
    if method is restore:
        assert np.array_equal(info.assumed["outliers"], wanted.assumed["outliers"])
        assert f"{info.assumed['outliers'].sum()} hot or dead pixels" in info.message
        assert info.assumed["outliers"].sum() == 3


@pytest.mark.parametrize("method", METHODS)
def test_a_result_that_does_not_fit_is_refused_unread(method):
    with pytest.raises(MemoryError, match="chunks='auto'"):
        method(np.broadcast_to(np.float32(1), (10**6, 10**6)), BELL)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", ["large", 0, (60,), (60, -7), 0.5, ((60, 50), (120,)), True])
def test_bad_chunks(method, chunks):
    with pytest.raises(ValueError, match="chunks must be"):
        method(IMAGE, BELL, chunks=chunks)


def test_chunks_may_lack_the_channels():
    lazy = deblur(np.stack([IMAGE] * 2, 1), BELL, channel_axis=-2, chunks=(60, 70))[0]
    assert lazy.chunks == ((60, 60), (2,), (70, 50))


def test_a_store_that_is_no_array(tmp_path):
    group = pytest.importorskip("zarr").open_group(tmp_path)
    group["0"] = IMAGE
    with pytest.raises(TypeError, match=r"image is a group .* \['0'\]"):
        restore(group, BELL, chunks="auto")
    with pytest.raises(TypeError, match="mask is a path"):
        restore(group["0"], BELL, mask=tmp_path, chunks="auto")


@pytest.mark.parametrize("chunks", [None, 60])
@pytest.mark.parametrize("spoilt", [np.ma.masked_greater(IMAGE, 0.5), IMAGE + np.nan])
def test_deblur_leaves_gaps_to_restore(spoilt, chunks):
    with pytest.raises(ValueError, match="use restore"):
        deblur(spoilt, BELL, chunks=chunks)


def test_faults_show_at_once_or_in_their_tile(small_sample):
    with pytest.warns(ConvergenceWarning):
        info = deblur(IMAGE, np.fft.ifftshift(BELL), chunks=60)[1]
    assert info.status is Status.SUSPECT_PSF
    with pytest.raises(ValueError, match="mask has shape"):
        restore(IMAGE, BELL, mask=np.ones((7, 7), bool), chunks=60)
    high = np.full(IMAGE.shape, np.inf)
    high[:20, :20] = -5
    lazy, info = restore(IMAGE, BELL, bounds=(None, high), chunks=60)
    with pytest.warns(ConvergenceWarning, match=r"In the tile \[0:60, 0:60\].*bounds"):
        lazy[:60, :60].compute()


def test_a_task_keeps_to_its_thread(monkeypatch):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    lazy, seen, estimate = deblur(IMAGE, BELL, chunks=60)[0], set(), tiled.linear_estimate

    def blas():
        libraries = threadpoolctl.threadpool_info()
        return max(
            (each["num_threads"] for each in libraries if each["user_api"] == "blas"), default=1
        )

    def watched(*arguments):
        seen.add((threads.thread_count(), blas(), threading.current_thread().name == "MainThread"))
        return estimate(*arguments)

    monkeypatch.setattr(tiled, "linear_estimate", watched)
    # Two threads, as if from the start: a limit that a living thread holds is for it alone to move.
    with contextlib.ExitStack() as stack:
        limit = functools.partial(threadpoolctl.threadpool_limits, 2, "blas")
        threads._on_a_passing_thread(lambda: stack.enter_context(limit()))
        before = blas()
        lazy.compute(scheduler="threads", num_workers=3)
        assert seen == {(1, 1, False)} and blas() == before


@pytest.mark.slow
def test_zarr_to_zarr_survives_the_end_of_a_worker(tmp_path):
    distributed, zarr = map(pytest.importorskip, ("distributed", "zarr"))
    da.from_array(np.tile(IMAGE, (1, 3)), 60).to_zarr(tmp_path / "image")
    lazy = restore(zarr.open_array(tmp_path / "image"), BELL, chunks="auto")[0]
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with cluster, distributed.Client(cluster) as client:
        victim = min(client.run(os.getpid).values())
        stored = lazy.persist()
        tiles = distributed.futures_of(stored)
        distributed.wait(tiles, timeout=200, return_when="FIRST_COMPLETED")
        assert not all(tile.done() for tile in tiles)
        os.kill(victim, signal.SIGKILL)
        stored.to_zarr(tmp_path / "result")
    expected = lazy.compute(scheduler="synchronous")
    assert distance(zarr.open_array(tmp_path / "result")[:], expected) < 1e-6
