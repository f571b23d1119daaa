"""Tilings, overlaps and the reading of windows, against plain NumPy."""

import pickle

import numpy as np
import pytest
import scipy.linalg

from pylops_tensor._imaging.tiles.overlap import overlap_for
from pylops_tensor._imaging.tiles.source import Source
from pylops_tensor._imaging.tiles.tiling import Tiling


@pytest.mark.parametrize("seed", range(40))
def test_cores_cover_the_image_once_and_windows_fit(seed):
    rng = np.random.default_rng(seed)
    chunks = [tuple(rng.integers(1, 60, rng.integers(1, 5)).tolist()) for _ in range(3)]
    shape, overlaps = tuple(map(sum, chunks)), rng.integers(0, 9, 3).tolist()
    wrapping = np.flatnonzero(rng.random(3) < 0.3).tolist()
    tiling = Tiling.of(shape, chunks if seed % 4 else None, overlaps, [4] * 3, wrapping, 50**3)
    image = np.arange(np.prod(shape)).reshape(shape)
    source, result = Source.of_image(image), np.zeros_like(image)
    for tile in tiling:
        [window] = source.read([tile.window])
        lines = [np.array(line) % n for line, n in zip(tile.window, shape, strict=True)]
        assert np.array_equal(window, image[np.ix_(*lines)])
        assert np.prod(np.add(window.shape, 4)) <= 50**3
        result[tile.place] += window[tile.inside] + 1
        for axis, (core, line) in enumerate(zip(tile.core, tile.window, strict=True)):
            assert core.start - line.start >= min(overlaps[axis], core.start)
            assert line.stop - core.stop >= min(overlaps[axis], shape[axis] - core.stop)
    assert np.array_equal(result, image + 1)


def test_a_stack_of_planes_gets_cubes():
    planes = [(1,) * 500, (2048,), (2048,)]
    tiling = Tiling.of((500, 2048, 2048), planes, [13, 10, 10], [12, 8, 8])
    work = np.prod([sum(map(len, lines)) for lines in tiling.windows]) / (500 * 2048**2)
    assert work < 2 and not tiling.may_show_seams
    assert Tiling.of((500, 2048, 2048), planes, [200, 90, 90], [12, 8, 8]).may_show_seams


@pytest.mark.parametrize("psf", [np.ones(9) / 9, np.hanning(11) / 5])
@pytest.mark.parametrize("weight", [1e-3, 1e-1])
def test_the_overlap_holds_a_row_of_the_dense_inverse(psf, weight):
    n = 900
    blur = scipy.linalg.circulant(np.roll(np.pad(psf, (0, n - psf.size)), -(psf.size // 2)))
    step = np.eye(n) - np.roll(np.eye(n), 1, 0)
    penalty = weight * (step.T @ step + 0.3 * np.eye(n))
    energies = np.linalg.solve(blur.T @ blur + penalty, blur.T)[n // 2] ** 2
    distances, reach = abs(np.arange(n) - n // 2), overlap_for(psf, 0, weight, 0.005) - 6
    beyond = [energies[distances > d].sum() / energies.sum() for d in (reach, reach - 1)]
    assert beyond[0] <= 0.005 < beyond[1]


@pytest.mark.parametrize("view", [np.s_[:], np.s_[7:, ::-2], np.s_[3:90:5, 11:]])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_map_is_pickled_without_its_data(tmp_path, view, order):
    image = np.asarray(np.random.default_rng(0).random((100, 120)), ">f4", order)
    np.save(tmp_path / "image.npy", image)
    sent = pickle.dumps(Source.of_image(np.load(tmp_path / "image.npy", mmap_mode="r")[view]))
    assert len(sent) < 1000 and np.array_equal(pickle.loads(sent).array, image[view])
    changed = np.load(tmp_path / "image.npy", mmap_mode="c")[view]
    changed += 1
    assert np.array_equal(pickle.loads(pickle.dumps(Source.of_image(changed))).array, changed)
