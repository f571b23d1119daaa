"""`Blur` against `scipy.ndimage.convolve`, and its options in `restore` and `deblur`."""

import itertools
import pickle

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg
import skimage.data

from pylops_tensor import (
    Blur,
    ConvergenceWarning,
    Status,
    deblur,
    gkb_tikhonov,
    posterior,
    priors,
    regularize,
    restore,
    spectral_tikhonov,
)

MODES = {"zero": "constant", "reflect": "reflect", "periodic": "wrap"}
BOUNDARIES = ["unknown", *MODES]
METHODS = pytest.mark.parametrize("method", [restore, deblur])


def oval(long, short, angle=0.0, reach=7):
    y, x = np.indices((2 * reach + 1,) * 2) - reach
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    bell = np.exp(-((along / long) ** 2 + (across / short) ** 2) / 2)
    return bell / bell.sum()


def reference(scene, psfs, lines, boundary, frame):
    """Weigh, then convolve. `psfs` run through the grid of the `lines` in C order."""
    before = [m - 1 - m // 2 if boundary == "unknown" else 0 for m in psfs[0].shape]
    hats = [
        [np.interp(np.arange(n) - first, line, unit) for unit in np.eye(len(line))]
        for n, first, line in zip(scene.shape, before, lines, strict=True)
    ]
    image = sum(
        scipy.ndimage.convolve(
            scene * np.prod(np.meshgrid(*shares, indexing="ij"), axis=0),
            psf / psf.sum(),
            mode=MODES.get(boundary, "constant"),
        )
        for shares, psf in zip(itertools.product(*hats), psfs, strict=True)
    )
    return image[tuple(slice(first, first + n) for first, n in zip(before, frame, strict=True))]


@pytest.mark.parametrize("seed", range(48))
def test_any_options_together_agree_with_ndimage(seed):
    rng = np.random.default_rng(seed)
    ndim, boundary = int(rng.integers(1, 4)), BOUNDARIES[seed % 4]
    frame, width = tuple(rng.integers(7, 12, ndim)), tuple(rng.integers(1, 6, ndim))
    views, channels = rng.integers(1, 4, 2)
    lines = [np.sort(rng.uniform(-2, n + 2, rng.integers(1, 4))) for n in frame]
    positions = np.array(list(itertools.product(*lines)))
    psfs = 0.1 + rng.random((len(positions), views, *width, channels))
    order = rng.permutation(len(positions))
    op = Blur(
        (views, *frame, channels),
        psfs[order],
        channel_axis=-1,
        view_axis=0,
        boundary=boundary,
        psf_positions=positions[order],
    )
    scene = rng.standard_normal(op.dims)
    image = op @ scene
    for v, c in np.ndindex(views, channels):
        expected = reference(scene[..., c], psfs[:, v, ..., c], lines, boundary, frame)
        np.testing.assert_allclose(image[v, ..., c], expected, atol=1e-13)
    assert op.crop(scene).shape == (*frame, channels)
    assert pylops.utils.dottest(op, rtol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("psf", [oval(2, 1, 0, 3), oval(2, 1, 0.5, 3), np.ones((4, 2))])
def test_one_psf_in_any_number_type(psf, boundary):
    op = Blur((20, 17), psf, boundary=boundary, dtype="float32")
    scene = np.random.default_rng(0).standard_normal((2, *op.dims))
    real, imag = (reference(each, [psf], [[0], [0]], boundary, (20, 17)) for each in scene)
    np.testing.assert_allclose(op @ (scene[0] + 1j * scene[1]), real + 1j * imag, atol=1e-13)
    single = pickle.loads(pickle.dumps(op)) @ (1e37 * scene[0]).astype("f4")
    assert single.dtype == np.float32
    np.testing.assert_allclose(single / 1e37, real, atol=1e-5)
    np.testing.assert_allclose(op.H.todense(), op.todense().T, atol=1e-6)


def test_crop_undoes_the_margins_of_an_even_psf():
    psf = np.full((4, 6), 1e-300)
    psf[2, 3] = 1
    op = Blur((9, 9), psf)
    scene = np.random.default_rng(0).random(op.dims)
    np.testing.assert_allclose(op.crop(scene.ravel()), op @ scene, atol=1e-14)
    assert op.crop(np.stack([scene] * 3)).shape == (3, 9, 9)
    with pytest.raises(ValueError, match="a scene has the shape"):
        op.crop(np.ones((9, 9)))


@pytest.mark.parametrize(("factor", "samples"), [(3, 15), (2, 10), (4, 20), (5, 25)])
def test_an_oversampled_psf_is_the_sum_of_its_blocks(factor, samples):
    fine = np.random.default_rng(0).random((samples, samples))
    binned = fine.reshape(5, factor, 5, factor).sum(axis=(1, 3))
    ours, plain = Blur((9, 9), fine, oversampling=factor), Blur((9, 9), binned)
    np.testing.assert_allclose(ours.todense(), plain.todense(), atol=1e-14)


@pytest.mark.parametrize(("factor", "samples"), [(2, 25), (4, 41), (3, 31), (2, 24)])
def test_an_oversampled_psf_stays_centred(factor, samples):
    bell = np.exp(-(((np.arange(samples) - (samples - 1) / 2) / factor) ** 2))
    op = Blur((21,), bell, oversampling=factor, boundary="zero")
    image = op @ np.eye(21)[10]
    np.testing.assert_allclose([image.sum(), image @ np.arange(21)], [1, 10])


@pytest.mark.parametrize(
    "make", [Blur, *(lambda s, *a, f=f, **k: f(np.ones(s), *a, **k) for f in (restore, deblur))]
)
@pytest.mark.parametrize(
    ("shape", "psf", "options", "cause"),
    [
        ((9, 9), (3, 3, 3), {"psf_positions": [(0, 0), (0, 8)]}, "2 positions"),
        ((9, 9), (3, 3, 3), {"psf_positions": [(0, 0), (0, 8), (8, 0)]}, "no grid"),
        ((9, 9), (2, 3, 3), {"psf_positions": [(0, 0), (0, 0)]}, "twice"),
        ((9, 9), (2, 3, 3), {"psf_positions": [0, 8]}, "coordinate for each"),
        ((9, 9), (2, 3, 3), {"psf_positions": [(0, 0), (0, np.nan)]}, "psf_positions"),
        ((9, 9), (2, 3, 3), {"psf_positions": [(0, 0), (0, 1)]}, "fractions"),
        ((9, 9), (2, 3, 3), {"psf_positions": [(0, 2000), (0, 2008)]}, "larger frame"),
        ((9, 9), (2, 3, 3), {}, "psf_positions"),
        ((2, 9, 9), (3, 3, 3), {"view_axis": 0}, "2 views"),
        ((2, 9, 9), (3, 3), {"view_axis": 0, "channel_axis": 0}, "same axis"),
        ((2, 9, 9), (3, 3), {"view_axis": 3}, "view_axis"),
        ((9, 9), (3, 3), {"oversampling": 0}, "oversampling"),
        ((9, 9), (3, 3), {"oversampling": (1, 2, 3)}, "3 entries"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_cause(make, shape, psf, options, cause):
    with pytest.raises(ValueError, match=cause):
        make(shape, np.ones(psf), **options)


def test_every_solver_takes_it():
    op = Blur((2, 10, 10), [oval(1.5, 0.5, 0, 2), oval(0.5, 1.5, 0, 2)], view_axis=0)
    b = np.random.default_rng(0).standard_normal(op.dimsd)
    matrix = op.todense()
    exact = np.linalg.solve(matrix.T @ matrix + 0.1 * np.eye(op.shape[1]), matrix.T @ b.ravel())
    found = (
        gkb_tikhonov(op, b, mu=0.1)[0],
        regularize(op, b, priors.Quadratic(), mu=0.1)[0],
        posterior(op, b, mu=0.1).mean,
        scipy.sparse.linalg.lsqr(op, b.ravel(), 0.1**0.5, 1e-12, 1e-12)[0],
    )
    for x in found:
        np.testing.assert_allclose(x.ravel(), exact, atol=2e-3)


def test_a_separable_psf_keeps_its_structure():
    op = Blur((12, 9), oval(2, 1, 0, 3), boundary="reflect")
    b, matrix = np.random.default_rng(0).standard_normal((12, 9)), op.todense()
    exact = np.linalg.solve(matrix.T @ matrix + 0.1 * np.eye(108), matrix.T @ b.ravel())
    np.testing.assert_allclose(spectral_tikhonov(op, b, mu=0.1)[0].ravel(), exact, atol=1e-9)


CROSSED = np.array([oval(3, 0.6), oval(0.6, 3)])
CORNERS = np.array([oval(0.8, 0.8), oval(2.5, 0.8, 0.8), oval(2.5, 0.8, -0.8), oval(2, 2)])


def picture(op, sigma=0.01):
    """The sharp frame, and its image."""
    whole = skimage.data.coffee()[40:360:2, 160:480:2] / 255
    whole = whole if len(op.dims) == 3 else whole.mean(axis=2)
    scene = whole[: op.dims[0], : op.dims[1]]
    return op.crop(scene), np.random.default_rng(0).normal(op @ scene, sigma)


def gain(new, old, sharp):
    return 20 * np.log10(np.linalg.norm(old - sharp) / np.linalg.norm(new - sharp))


def corners(n):
    return list(itertools.product([0, n - 1], repeat=2))


@METHODS
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_two_views_beat_the_mean_of_two_restorations(method, boundary):
    sharp, views = picture(Blur((2, 80, 80), CROSSED, view_axis=0, boundary=boundary))
    joint, info = method(views, CROSSED, view_axis=0, boundary=boundary)
    apart = np.mean(
        [method(*each, boundary=boundary)[0] for each in zip(views, CROSSED, strict=True)], 0
    )
    assert info.converged
    assert gain(joint, apart, sharp) > 1


@METHODS
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_psf_that_varies_beats_its_mean(method, boundary):
    options = {"psf_positions": corners(80), "boundary": boundary}
    sharp, image = picture(Blur((80, 80), CORNERS, **options), 0.003)
    restored, info = method(image, CORNERS, **options)
    assert info.converged
    assert gain(restored, method(image, CORNERS.mean(axis=0))[0], sharp) > 1


def test_a_large_sky_does_not_disturb_a_psf_that_varies():
    op = Blur((64, 64), CORNERS, psf_positions=corners(64))
    _, image = picture(op)
    plain, _ = restore(image, CORNERS, psf_positions=corners(64), bounds=None)
    bright, _ = restore(image + op @ np.full(op.dims, 1e3), CORNERS, psf_positions=corners(64))
    assert np.std(bright - 1e3 - plain) < 0.003


def test_each_view_counts_by_its_own_noise_and_fills_the_other_s_gaps():
    op = Blur((2, 80, 80), CROSSED, view_axis=0)
    sharp, views = picture(op, np.reshape([0.005, 0.05], (2, 1, 1)))
    views[0, 30:50, 30:50] = np.nan
    views[1, :, :12] = 0
    restored, info = restore(views, CROSSED, view_axis=0)
    np.testing.assert_allclose(info.assumed["sigma"], [0.005, 0.05], rtol=0.25)
    alone, hole = restore(views[0], CROSSED[0])[0], np.s_[30:50, 30:50]
    assert gain(restored, alone, sharp) > 0
    assert gain(restored[hole], alone[hole], sharp[hole]) > 1
    assert gain(restored[:, :12], alone[:, :12], sharp[:, :12]) > -0.5


@METHODS
@pytest.mark.parametrize("spoil", [lambda x: 1.3 * x, lambda x: np.roll(x, 4, axis=0)])
def test_views_of_different_scenes_draw_a_warning(method, spoil):
    _, views = picture(Blur((2, 80, 80), CROSSED, view_axis=0))
    with pytest.warns(ConvergenceWarning, match="views"):
        _, info = method([views[0], spoil(views[1])], CROSSED, view_axis=0)
    assert info.status is Status.NOISE_UNREACHABLE


@METHODS
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_colour_views_under_a_psf_that_varies_in_tiles_too(method, boundary):
    psfs = np.stack([CORNERS, CORNERS[::-1]], axis=1)[..., None]
    options = {
        "channel_axis": -1,
        "view_axis": 0,
        "psf_positions": corners(120),
        "boundary": boundary,
    }
    sharp, views = picture(Blur((2, 120, 120, 3), psfs, **options))
    whole, _ = method(views.astype("f4"), psfs, **options)
    lazy, info = method(views.astype("f4"), psfs, chunks=(120, 80), **options)
    assert (whole.shape, whole.dtype) == (lazy.shape, lazy.dtype) == (sharp.shape, "f4")
    assert info.assumed["tiles"] == 2
    assert gain(whole, views.mean(axis=0), sharp) > 3
    assert gain(lazy.compute(), whole, sharp) > -0.15


def test_bounds_are_on_the_result_and_axes_may_be_named():
    sharp, views = picture(Blur((2, 48, 40), CROSSED, view_axis=0))
    low = np.zeros(sharp.shape)
    low[20, 20] = sharp[20, 20] + 0.1
    plain, _ = restore(views, CROSSED, view_axis=0, bounds=(low, None))
    assert (plain >= low).all()
    xarray, sides = pytest.importorskip("xarray"), {"side": ["front", "back"]}
    image = xarray.DataArray(views, sides, ("side", "y", "x")).transpose("y", "side", "x")
    psfs = xarray.DataArray(CROSSED, sides, ("side", "y", "x"))[::-1].T
    named, _ = restore(image, psfs, view_axis="side", bounds=(low, None))
    np.testing.assert_allclose(named, plain, atol=1e-6)
    op = Blur(image.sizes, psfs[..., ::-1], view_axis="side")
    assert (op.dims, op.dimsd) == ((62, 54), (48, 2, 40))


@pytest.mark.parametrize("lost", [np.nan, 0.0])
def test_a_view_may_miss_whole_tiles(lost):
    sharp, views = picture(Blur((2, 60, 140), CROSSED, view_axis=0))
    views[1, :, :110] = lost
    lazy, _ = restore(views, CROSSED, view_axis=0, chunks=(60, 35))
    assert gain(lazy.compute(), restore(views, CROSSED, view_axis=0)[0], sharp) > -0.5
