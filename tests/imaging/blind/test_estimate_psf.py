"""`estimate_psf` on scenes that are drawn here, blurred by SciPy with a known PSF."""

import io
import math

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from pylops_tensor import ConvergenceWarning, Status, estimate_psf, restore

slow = pytest.mark.slow


def leaves(shape=(112, 112), seed=0):
    """Overlapping balls of random sizes and shades, which have the statistics of a photograph."""
    rng, scene, grid = np.random.default_rng(seed), np.zeros(shape), np.indices(shape)
    for radius in np.sort(3 / rng.uniform(0.1, 1, math.prod(shape) // 10 ** len(shape) * 2))[::-1]:
        offsets = np.moveaxis(grid, 0, -1) - rng.uniform(0, shape)
        cover = np.clip(radius - np.linalg.norm(offsets, axis=-1), 0, 1)
        scene += cover * (rng.uniform() - scene)
    return scene


def blurred(scene, psf, sigma=0.003):
    return np.random.default_rng(1).normal(scipy.ndimage.convolve(scene, psf / psf.sum()), sigma)


def likeness(one, other):
    """The correlation at the best shift, after smoothing over a pixel."""
    one, other = (
        scipy.ndimage.gaussian_filter(np.pad(np.kron(psf, np.ones((2,) * psf.ndim)), 6), 1.5)
        for psf in (one, other)
    )
    best = scipy.signal.correlate(one, other, method="fft").max()
    return best / (np.linalg.norm(one) * np.linalg.norm(other))


def gaussian(*deviations):
    return scipy.ndimage.gaussian_filter(np.pad(np.ones((1,) * len(deviations)), 8), deviations)


HOOK = np.eye(9)
HOOK[-1, 3:] = 1
DISC = 1.0 * (np.hypot(*np.indices((9, 9)) - 4) <= 4)
SCENE = leaves()
SHAKEN = blurred(SCENE, HOOK)


@pytest.fixture(scope="module")
def reference():
    return estimate_psf(SHAKEN)


def test_shake_is_found_and_the_right_way_round(reference):
    psf, info = reference
    assert likeness(psf, HOOK) > 0.98
    assert likeness(np.flip(psf), HOOK) < 0.9
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1, abs=1e-12)
    assert info.converged and info.assumed["model"] == "free"
    # To the white noise of 0.003, sigma adds an allowance for the errors of the model.
    assert 0.003 < info.assumed["sigma"] < 0.008
    assert np.allclose(info.assumed["extent"], HOOK.shape, atol=2)
    assert len(info.history["change"]) == info.iterations


@pytest.mark.parametrize(
    ("psf", "model", "key", "expected", "tolerance"),
    [
        # The fit reads a disc of this size a tenth of a pixel small, one with a smooth rim too.
        (DISC, "disc", "radius", math.sqrt(DISC.sum() / math.pi), 0.11),
        (gaussian(2.0, 1.3), "gaussian", "deviations", (2.0, 1.3), 0.2),
        (np.ones((1, 11)), "line", "length", 11, 0.3),
        pytest.param(np.eye(7)[::-1], "line", "angle", 45, 1, marks=slow),
    ],
)
def test_forms_are_recognised_and_restore_about_as_well(psf, model, key, expected, tolerance):
    image = blurred(SCENE, psf, 0.005)
    found, info = estimate_psf(image)
    assert info.assumed["model"] == model
    assert np.allclose(info.assumed[key], expected, atol=tolerance)
    blind, known = (np.linalg.norm(restore(image, each)[0] - SCENE) for each in (found, psf))
    assert 20 * math.log10(blind / known) < 2


@pytest.mark.parametrize("model", ["auto", pytest.param("disc", marks=slow)])
def test_sharp_picture_gives_a_point(model):
    psf, info = estimate_psf(blurred(SCENE, np.ones((1, 1))), model=model)
    assert psf.tolist() == [[1.0]] and info.assumed["model"] == "point"


@slow
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: 1e300 * x,
        lambda x: 1e-300 * x,
        lambda x: x + 1e6,
        lambda x: np.asfortranarray(x, ">f4"),
        lambda x: x.tolist(),
        lambda x: (50_000 * x + 1000).round().astype(np.uint16),
    ],
)
def test_scale_and_type_do_not_matter(reference, convert):
    assert likeness(estimate_psf(convert(SHAKEN))[0], reference[0]) > 0.999


@slow
@pytest.mark.parametrize("axis", [0, -1, None])
def test_colours_share_one_psf_which_restore_takes(axis):
    image = np.stack([SHAKEN, 0.5 * SHAKEN + 0.1, 0.2 * SHAKEN], -1 if axis is None else axis)
    before = image.copy()
    psf, _ = estimate_psf(image, channel_axis=axis)
    assert psf.ndim == 2 + (axis is None) and likeness(psf.squeeze(), HOOK) > 0.98
    assert restore(image, psf, channel_axis=axis)[1].converged
    assert np.array_equal(image, before)


def with_holes(image):
    good = np.random.default_rng(0).random(image.shape) > 0.1
    good[40:60, 30:70] = False
    return np.where(good, image, 50.0), good, "bad_pixels"


def with_hot_pixels(image):
    return (
        np.where(np.random.default_rng(0).random(image.shape) < 0.005, 2, image),
        None,
        "outliers",
    )


def with_lamps(_):
    scene = 0.7 * SCENE
    for row, column in (20, 30), (80, 25), (60, 90):
        scene[row : row + 2, column : column + 2] = 100
    return blurred(scene, HOOK).clip(max=1), None, "clipped_pixels"


def as_jpeg(image):
    pillow, file = pytest.importorskip("PIL.Image"), io.BytesIO()
    pillow.fromarray((255 * image.clip(0, 1)).astype(np.uint8)).save(file, "JPEG", quality=70)
    return np.array(pillow.open(file)), None, "sigma"


@pytest.mark.parametrize(
    "spoil",
    [with_holes, *(pytest.param(f, marks=slow) for f in (with_hot_pixels, with_lamps, as_jpeg))],
)
def test_defects_do_not_mislead(spoil):
    image, mask, key = spoil(SHAKEN)
    psf, info = estimate_psf(image, mask=mask)
    # This JPEG errs by over four times the noise. At quality 95 the likeness is 0.98.
    assert likeness(psf, HOOK) > (0.96 if spoil is as_jpeg else 0.97) and info.assumed[key] > 0


@slow
def test_mask_picks_the_part_with_one_blur():
    scene = leaves((112, 224))
    image = np.hstack([blurred(scene, HOOK)[:, :112], blurred(scene, HOOK[::-1])[:, 112:]])
    with pytest.warns(ConvergenceWarning):
        assert estimate_psf(image)[1].status is Status.SUSPECT_PSF
    mask = np.indices(image.shape)[1] < 112
    assert likeness(estimate_psf(image, mask=mask)[0], HOOK) > 0.98


RANDOM = np.random.default_rng(0).normal(size=(128, 128))
FEATURELESS = {
    "fewer than": SHAKEN[:20, :20],
    "stands out": RANDOM,
    "nothing": np.full((64, 64), 7),
    "one way": np.tile(SHAKEN[0], (64, 1)),
    "even texture": scipy.ndimage.gaussian_filter(RANDOM, 1.5),
}


@pytest.mark.parametrize("cause", FEATURELESS)
def test_too_little_structure_warns_and_does_no_harm(cause):
    for psf0 in None, HOOK:
        with pytest.warns(ConvergenceWarning, match=cause):
            psf, info = estimate_psf(FEATURELESS[cause], psf0=psf0)
        assert info.status is Status.FEATURELESS
        assert np.allclose(psf, 1 if psf0 is None else HOOK / HOOK.sum())


@slow
def test_model_or_size_that_does_not_fit_warns():
    with pytest.warns(ConvergenceWarning, match="model='disc'"):
        info = estimate_psf(SHAKEN, model="disc")[1]
    assert info.status is Status.SUSPECT_PSF and info.assumed["model"] == "disc"
    with pytest.warns(ConvergenceWarning):
        psf, info = estimate_psf(blurred(SCENE, DISC), size=5)
    assert info.status is Status.SUSPECT_PSF and psf.shape == (5, 5)


@slow
@pytest.mark.parametrize("size", [9, 11, (12, 21)])
def test_size_is_the_shape_of_the_result(size):
    psf, _ = estimate_psf(SHAKEN, size=size)
    assert psf.shape == tuple(np.broadcast_to(size, 2))
    # An estimate is softer than the hook, and no window of 9 x 9 holds all of its light.
    assert likeness(psf, HOOK) > (0.975 if size == 9 else 0.98)


@slow
@pytest.mark.parametrize("psf0", [scipy.ndimage.gaussian_filter(HOOK, 0.9), np.ones((1, 5))])
def test_near_and_far_guesses_are_refined(psf0):
    assert likeness(estimate_psf(SHAKEN, psf0=psf0)[0], HOOK) > 0.98 > likeness(psf0, HOOK)


@slow
def test_tails_of_a_guess_are_kept():
    halo = 1 / (4 + np.hypot(*np.indices((41, 41)) - 20) ** 2) ** 1.5
    halo /= halo.sum()
    psf, _ = estimate_psf(blurred(SCENE, halo), psf0=halo)
    assert np.allclose(psf[3:8, 3:-3], halo[:5], rtol=1e-5)


@slow
def test_guess_is_refined_in_a_volume():
    truth, guess = gaussian(2.0, 1.0, 1.0), gaussian(1.3, 1.3, 0.9)
    scene = np.random.default_rng(0).random((24, 36, 36))
    beads = scipy.ndimage.maximum_filter(500 * scene * (scene < 0.002), 3)
    psf, _ = estimate_psf(blurred(beads, truth), psf0=guess)
    assert 1 - likeness(psf, truth) < (1 - likeness(guess, truth)) / 2


@slow
@pytest.mark.parametrize("psf", [HOOK, DISC])
def test_stars_do_not_pass_for_a_sharp_scene(psf):
    rng, sky = np.random.default_rng(0), np.full((160, 160), 10.0)
    sky[tuple(rng.integers(0, 160, (2, 40)))] = rng.lognormal(8, 0.6, 40)
    assert likeness(estimate_psf(blurred(sky, psf, 1))[0], psf) > 0.94


@slow
def test_exact_drawing_on_white_is_sharp():
    drawing = 255 * (scipy.ndimage.gaussian_gradient_magnitude(SCENE, 0.5) < 0.15)
    assert estimate_psf(drawing)[1].assumed["model"] == "point"


@slow
def test_solid_bodies_in_a_volume_are_not_overcorrected():
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 44, 44)), 2.5)
    scene = 1.0 * (field > 0.03)
    image = blurred(scene, gaussian(2.0, 1.2, 1.2), 0.005)
    restored = restore(image, estimate_psf(image)[0])[0]
    assert np.linalg.norm(restored - scene) < np.linalg.norm(image - scene)


def test_signal():
    steps = np.random.default_rng(0).normal(size=150).repeat(np.arange(150) % 23 + 5)
    assert likeness(estimate_psf(blurred(steps, np.ones(7), 0.01))[0], np.ones(7)) > 0.99


@slow
def test_large_picture_is_estimated_on_its_edges():
    scene = np.full((700, 800), 0.5)
    scene[-180:, -180:] = leaves((180, 180))
    assert likeness(estimate_psf(blurred(scene, HOOK, 0.001))[0], HOOK) > 0.98


@pytest.mark.parametrize(
    ("image", "options", "error", "cause"),
    [
        (SHAKEN, {"model": "box"}, ValueError, "Unknown model"),
        (SHAKEN, {"size": 0}, ValueError, "at least 1"),
        (SHAKEN, {"size": 2.5}, TypeError, "integer"),
        (SHAKEN, {"size": (3, 3, 3)}, ValueError, "one for each axis"),
        (SHAKEN, {"size": 200}, ValueError, "more than the image"),
        (SHAKEN, {"size": 9, "psf0": HOOK}, ValueError, "only one"),
        (SHAKEN, {"psf0": np.zeros((3, 3))}, ValueError, "psf0 sums to zero"),
        (SHAKEN, {"psf0": np.full((3, 3), np.nan)}, ValueError, "psf0 contains NaN"),
        (SHAKEN, {"mask": np.zeros(SHAKEN.shape)}, ValueError, "good pixel"),
        (SHAKEN, {"channel_axis": 2}, ValueError, "channel_axis"),
        (1j * SHAKEN, {}, TypeError, "real"),
        (np.ones((4, 4)), {}, ValueError, "at least 8"),
        (np.ones((3, 40, 40)), {}, ValueError, "channel_axis=0"),
        (np.ones((9, 9, 9)), {"model": "disc"}, ValueError, "two axes"),
        (np.ones((9, 9, 9, 9)), {}, ValueError, "at most 3"),
    ],
)
def test_bad_input_is_refused(image, options, error, cause):
    with pytest.raises(error, match=cause):
        estimate_psf(image, **options)
