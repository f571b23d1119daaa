"""`restore`, with scipy.ndimage as the forward model and `deblur` as the mark to beat."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage
from references import HAS_NUMBA, distance

from pylops_tensor import ConvergenceWarning, Status, _memory, deblur, restore
from pylops_tensor._kernels import patches

DISC = (np.hypot(*np.indices((7, 7)) - 3) <= 3) / 29
CORNER = np.array([[0, 1, 6, 0], [1, 0, 0, 2], [0, 0, 0, 3]]) / 13
SIGMA = 0.01


def bell(sigma, ndim=2):
    return scipy.ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), 5), sigma, mode="constant")


def leaves(side, seed=0):
    """Overlapping discs of all sizes, with the edges and the related colours of a photograph."""
    rng = np.random.default_rng(seed)
    picture, (y, x) = np.full((side, side, 3), 0.5), np.indices((side, side))
    for radius in np.sort(7 / np.sqrt(rng.uniform(0.03, 1, side * side // 250)))[::-1]:
        inside = np.hypot(y - side * rng.random(), x - side * rng.random()) < radius
        picture[inside] = rng.uniform(0.2, 0.8) + rng.uniform(-0.08, 0.08, 3)
    return picture


def spoil(truth, psf, sigma=SIGMA, mode="reflect"):
    psf = psf.reshape(psf.shape + (1,) * (truth.ndim - psf.ndim))
    blurred = scipy.ndimage.convolve(truth, psf / psf.sum(), mode=mode)
    return np.random.default_rng(1).normal(blurred, sigma)


def gain(restored, other, truth):
    """In dB."""
    return 20 * np.log10(distance(other, truth) / distance(restored, truth))


COLOUR = leaves(64)
GREY = COLOUR[..., 0]
IMAGE, SMALL = spoil(COLOUR, DISC), spoil(GREY, DISC)[:36, :40]
IMAGE.flags.writeable = SMALL.flags.writeable = False


@pytest.fixture(scope="module")
def small():
    return restore(SMALL, DISC)[0]


@pytest.mark.parametrize("psf", [DISC, CORNER, bell(1.3), np.eye(7), np.ones((1, 8))])
def test_beats_deblur_and_finds_the_noise(psf):
    inside = (slice(6, -6),) * 2
    truth, image = leaves(90)[..., 0][inside], spoil(leaves(90)[..., 0], psf)[inside]
    restored, info = restore(image, psf)
    assert gain(restored, deblur(image, psf)[0], truth) > 1
    assert info.assumed["sigma"] == pytest.approx([SIGMA], rel=0.3)
    assert info.assumed["noise_norm"] == pytest.approx(78 * info.assumed["sigma"][0])
    assert not info.assumed["photon_noise"] and info.assumed["bounds"] == (0, np.inf)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_known_boundaries_and_the_true_residual(boundary, mode):
    image = spoil(GREY, CORNER, mode=mode)
    restored, info = restore(image, CORNER, boundary=boundary)
    misfit = np.linalg.norm(scipy.ndimage.convolve(restored, CORNER, mode=mode) - image)
    assert info.residual_norm == pytest.approx(misfit, rel=1e-4)
    assert gain(restored, image, GREY) > 10


def test_exact_data_under_an_invertible_blur_comes_back():
    psf = np.array([[0.1, 0.7, 0.2]])
    image = spoil(GREY, psf, 0, "wrap")
    assert distance(restore(image, psf, noise_norm=0, boundary="periodic")[0], GREY) < 1e-5


def test_channels_help_each_other_wherever_their_axis_is():
    together, info = restore(IMAGE, DISC, channel_axis=-1)
    apart = np.dstack([restore(IMAGE[..., c], DISC)[0] for c in range(3)])
    assert gain(together, apart, COLOUR) > 0.7 and info.assumed["channels"] == "aligned"
    first = restore(np.moveaxis(IMAGE, 2, 0), DISC, channel_axis=0)[0]
    assert distance(np.moveaxis(first, 0, 2), together) < 1e-3
    np.testing.assert_array_equal(restore(IMAGE, DISC[..., None])[0], together)


@pytest.mark.slow
def test_each_channel_has_its_own_psf_and_noise():
    psfs, sigmas = np.dstack([bell(2), bell(0.8), np.pad(DISC, 2)]), [0.003, 0.01, 0.03]
    image = np.dstack([spoil(COLOUR[..., c], psfs[..., c], 0) for c in range(3)])
    image = np.random.default_rng(0).normal(image, sigmas)
    restored, info = restore(image, psfs, channel_axis=2)
    apart = np.dstack([restore(image[..., c], psfs[..., c])[0] for c in range(3)])
    assert gain(restored, apart, COLOUR) > 0.3
    assert info.assumed["sigma"] == pytest.approx(sigmas, rel=0.25)


@pytest.mark.slow
def test_frames_of_a_video_help_each_other():
    video = np.stack([GREY[t : t + 44, 3 * t : 3 * t + 44] for t in range(6)])
    image = spoil(video, DISC[None])
    restored, info = restore(image, DISC, channel_axis=0)
    assert info.assumed["channels"] == "moving" and info.assumed["sigma"].shape == (6,)
    assert gain(restored[2], restore(image[2], DISC)[0], video[2]) > 1


@pytest.mark.slow
def test_unrelated_channels_keep_to_themselves():
    truth = np.stack([GREY, 100 * leaves(64, 5)[..., 0]])
    image = np.stack([spoil(truth[0], DISC), spoil(truth[1], DISC, 0.5)])
    restored, info = restore(image, DISC, channel_axis=0)
    assert info.assumed["channels"] == "unrelated"
    assert abs(gain(restored[1], restore(image[1], DISC)[0], truth[1])) < 0.1


@pytest.mark.slow
def test_signal():
    truth = np.repeat(np.random.default_rng(0).random(60), 25)
    image = spoil(truth, bell(2, 1))
    assert gain(restore(image, bell(2, 1))[0], deblur(image, bell(2, 1))[0], truth) > 2


@pytest.mark.slow
def test_dark_stack_with_photon_noise_and_a_deeper_psf():
    radius = np.linalg.norm(np.indices((14, 40, 40)).T - [7, 20, 20], axis=-1).T
    truth = 2000.0 * (abs(radius - 5) < 0.8)
    z, y, x = np.ogrid[-9:10, -6:7, -6:7]
    psf = np.exp(-(x**2 + y**2) / (3 + z**2) - z**2 / 30) / (3 + z**2)
    image = np.random.default_rng(0).poisson(spoil(truth, psf, 0, "constant") + 2)
    restored, info = restore(image, psf)
    assert info.assumed["photon_noise"] and restored.min() >= 0
    assert gain(restored, deblur(image, psf)[0], truth) > 2
    assert gain(restored, restore(image, psf, bounds=None)[0], truth) > 1


@pytest.mark.slow
def test_error_of_the_psf_counts_as_noise():
    truth, measured = leaves(128)[..., 0], np.eye(9)
    image = spoil(truth, measured + 0.15 * np.random.default_rng(0).random((9, 9)) ** 4, 1e-4)
    restored, info = restore(image, measured)
    assert info.assumed["sigma"][0] > 1e-3
    assert gain(restored, deblur(image, measured)[0], truth) > 2


@pytest.mark.parametrize("quality", [60, 90])
@pytest.mark.slow
def test_jpeg_artefacts_count_as_noise(quality):
    pil = pytest.importorskip("PIL.Image")
    truth, file = 255 * leaves(96), io.BytesIO()
    pil.fromarray(spoil(truth, DISC, 0).round().astype("u1")).save(file, "JPEG", quality=quality)
    image = np.asarray(pil.open(file))
    restored, info = restore(image, DISC, channel_axis=-1)
    assert gain(restored, image, truth) > 2
    assert np.mean(info.assumed["sigma"]) > 1.5 * np.mean(info.assumed["white_sigma"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee", "grass"])
@pytest.mark.parametrize(("psf", "sigma"), [(DISC, 0.0005), (bell(2), 0.03), (bell(0.35), 0.001)])
def test_photographs(name, psf, sigma):
    scene = np.atleast_3d(getattr(pytest.importorskip("skimage.data"), name)()) / 255
    truth, image = scene[60:240, 150:330], spoil(scene, psf, sigma)[60:240, 150:330]
    restored = restore(image, psf, channel_axis=-1)[0]
    assert gain(restored, image, truth) > 1
    assert psf.max() > 0.5 or gain(restored, deblur(image, psf, channel_axis=-1)[0], truth) > 0


@pytest.mark.slow
def test_a_streak_of_the_wrong_length_is_noticed():
    truth = pytest.importorskip("skimage.data").camera()[60:380, 100:420] / 255
    image = spoil(truth, np.ones((1, 21)), 0.001)
    assert restore(image, np.ones((1, 21)))[1].assumed["psf_error"] == 0
    assert restore(image, np.r_[0.5, np.ones(19), 0.5][None])[1].assumed["psf_error"] > 0.01


@pytest.mark.slow
def test_a_regular_pattern_is_contrast():
    truth = 1.0 + np.kron(np.indices((12, 12)).sum(axis=0) % 2, np.ones((8, 8)))
    image = spoil(truth, np.ones((5, 5)), 0.02)
    assert gain(restore(image, np.ones((5, 5)))[0], deblur(image, np.ones((5, 5)))[0], truth) > 2


@pytest.mark.parametrize("shape", [(64, 64), (64, 64, 3)])
@pytest.mark.slow
def test_bad_pixels_are_filled_however_they_are_marked(shape):
    good = np.random.default_rng(0).random(shape) > 0.1
    good[30:34, 20:25] = good[:, 50] = False
    everywhere = np.broadcast_to(good.reshape(64, 64, -1), IMAGE.shape)
    restored, info = restore(np.where(everywhere, IMAGE, -1e9), DISC, channel_axis=2, mask=good)
    assert gain(restored, restore(IMAGE, DISC, channel_axis=2)[0], COLOUR) > -3
    assert info.assumed["bad_pixels"] == np.sum(~everywhere) and info.assumed["bounds"]
    for marked in (np.where(everywhere, IMAGE, np.nan), np.ma.array(IMAGE, mask=~everywhere)):
        np.testing.assert_array_equal(restore(marked, DISC, channel_axis=2)[0], restored)


@pytest.mark.parametrize("steps", [(2, 2), (2, 1)])
@pytest.mark.slow
def test_a_regular_mask_does_not_hide_the_noise(steps):
    good, image = np.zeros((64, 64), bool), spoil(GREY, bell(1.5))
    good[:: steps[0], :: steps[1]] = True
    restored, info = restore(image, bell(1.5), mask=good)
    assert (
        info.assumed["sigma"] == pytest.approx([SIGMA], rel=0.4) and gain(restored, image, GREY) > 1
    )


@pytest.mark.slow
def test_a_pedestal_does_not_matter_under_a_zero_boundary():
    def restored(level):
        return restore(spoil(GREY + level, DISC, mode="constant"), DISC, boundary="zero")[0] - level

    assert distance(restored(100), restored(0)) < 1e-3


@pytest.mark.slow
def test_opposite_edges_stay_apart():
    ramp = np.add.outer(np.arange(70.0), np.arange(70.0)) / 140
    image = spoil(ramp, bell(1.5), 0.001)
    assert gain(restore(image, bell(1.5))[0], image, ramp) > 3


@pytest.mark.parametrize(("lit", "least"), [(80, 16), (30, 22)])
@pytest.mark.slow
def test_borders_hold_under_a_streak_with_little_noise(lit, least):
    """Margins that are filled too roughly give 9 and 19 dB."""
    scene = leaves(80)[..., 0] * (np.arange(80) < lit)
    truth, image = scene[8:-8, 8:-8], spoil(scene, np.eye(9), 3e-4)[8:-8, 8:-8]
    assert gain(restore(image, np.eye(9), bounds=(0, None))[0], image, truth) > least


@pytest.mark.slow
def test_noise_that_is_clipped_at_black():
    truth = leaves(96)[..., 0] * (np.arange(96) < 40)
    image = spoil(truth, DISC).clip(0)
    assert gain(restore(image, DISC)[0], deblur(image, DISC)[0].clip(0), truth) > 1


@pytest.mark.slow
def test_bounds_hold_exactly_and_help():
    truth = 1.0 * (GREY > 0.5)
    image = spoil(truth, DISC, 0.03).astype("f4")
    free, info = restore(image, DISC)
    assert info.assumed["bounds"] is None and free.min() < 0
    bounded = restore(image, DISC, bounds=(0, 1))[0]
    assert 0 <= bounded.min() < bounded.max() <= 1 and gain(bounded, free.clip(0, 1), truth) > 1
    high = np.linspace(1.0, 1.1, 64)
    assert (restore(image, DISC, bounds=(None, high))[0] <= high).all()


@pytest.mark.slow
def test_strength_and_noise_norm_calm_the_picture():
    def roughness(**options):
        return np.linalg.norm(np.diff(restore(SMALL, DISC, **options)[0]))

    assert roughness(strength=0.5) > roughness() > roughness(strength=4)
    assert roughness(noise_norm=0.4) > roughness(noise_norm=2)
    assert restore(SMALL, DISC, noise_norm=2)[1].assumed["noise_norm"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("f4", 3e38, 0),
        ("f4", 1e-35, 0),
        ("f8", 1e308, 0),
        (">f8", 1e-300, 0),
        ("f8", 1, 1e9),
        ("u2", 6e4, 0),
    ],
)
def test_types_and_scales(small, dtype, scale, offset):
    restored, info = restore(np.asfortranarray(SMALL * scale + offset).astype(dtype), 1e200 * DISC)
    assert restored.dtype == ("f4" if dtype == "f4" else "f8")
    assert distance((restored - offset) / scale, small) < 2e-3
    assert info.assumed["sigma"] / scale == pytest.approx([SIGMA], rel=0.4)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_options_in_combination(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 5, 9, 20], rng.integers(1, 4)).tolist())
    psf = rng.uniform(0.5, 1, [rng.integers(1, min(n, 4) + 1) for n in shape])
    boundary = str(rng.choice(["unknown", "reflect", "periodic"]))
    truth = scipy.ndimage.gaussian_filter(rng.random((*shape, 2)), 1)
    image = spoil(truth, psf, 0.002, "wrap" if boundary == "periodic" else "reflect")
    mask = rng.random(image.shape) > rng.choice([0, 0.1])
    options = {
        "bounds": [None, "auto", (0, np.ones(2))][rng.integers(3)],
        "mask": mask if min(shape) > 2 else None,
        "strength": rng.choice([0.7, 1, 2]),
        "noise_norm": [None, 0.002 * np.sqrt(image.size)][rng.integers(2)],
    }
    restored, info = restore(image, psf, channel_axis=-1, boundary=boundary, **options)
    assert restored.shape == image.shape and distance(restored, truth) < 0.1
    assert pickle.loads(pickle.dumps(info)).message == info.message


@pytest.mark.parametrize("level", [0, 7])
def test_flat_image(level):
    np.testing.assert_allclose(restore(np.full((20, 30), level), DISC)[0], level, atol=1e-9)


@pytest.mark.slow
def test_same_result_from_threads_and_without_numba(monkeypatch):
    def run(_=None):
        return restore(IMAGE[:48, :48], DISC, channel_axis=2)[0]

    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(run, range(2))
    np.testing.assert_array_equal(one, other)
    if HAS_NUMBA:
        monkeypatch.setattr(patches, "NUMBA_SIZE", np.inf)
        assert distance(run(), one) < distance(one, COLOUR[:48, :48]) / 30


def test_progress_gives_the_time_left(capsys):
    info = restore(SMALL, DISC, show=True)[1]
    lines = capsys.readouterr().out.splitlines()
    assert sum("s left" in line for line in lines) == info.iterations and lines[-1] == info.message


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"noise_norm": SIGMA}, Status.NOISE_UNREACHABLE, "sqrt"),
        (
            {"noise_norm": 0, "mask": np.indices((36, 40)).sum(0) % 5 > 0},
            Status.NOISE_UNREACHABLE,
            "sqrt",
        ),
        ({"bounds": (1e30, None)}, Status.NOISE_UNREACHABLE, "bounds"),
        (
            {"image": spoil(GREY, DISC, 0.001), "boundary": "zero"},
            Status.NOISE_UNREACHABLE,
            "borders",
        ),
        ({"bounds": (0, 0.3)}, Status.NOISE_UNREACHABLE, "bounds"),
        ({"psf": np.fft.ifftshift(bell(1.7))}, Status.SUSPECT_PSF, "fftshift"),
    ],
)
def test_failures_are_not_reported_as_success(options, status, cause):
    with pytest.warns(ConvergenceWarning, match=cause) as caught:
        info = restore(**{"image": SMALL, "psf": DISC} | options)[1]
    assert info.status is status and not info.converged and caught[0].filename == __file__


def test_overflow_is_reported():
    with pytest.warns(ConvergenceWarning):
        info = restore((spoil(np.eye(40), DISC) * 1e39).astype("f4"), DISC)[1]
    assert info.status is Status.NON_FINITE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_axis": None}, "Give channel_axis"),
        ({"channel_axis": None, "psf": np.dstack([DISC] * 3)}, "colours together"),
        ({"channel_axis": None, "image": IMAGE.T, "psf": bell(1, 3)}, "channel_axis=0"),
        ({"channel_axis": None, "image": IMAGE.T[None], "psf": np.ones((1, 3, 5, 5))}, "axis=1"),
        ({"channel_axis": None, "image": IMAGE[..., :2], "psf": np.ones((5, 5, 2))}, "axis=2"),
        ({"psf": np.stack([DISC] * 3)}, "3 channels"),
        ({"psf": np.dstack([DISC, DISC, 0 * DISC])}, "no non-zero"),
        ({"psf": [[1, np.nan]]}, "NaN"),
        ({"image": 1j * IMAGE}, "real"),
        ({"image": np.zeros((0, 5, 3))}, "no picture"),
        ({"image": np.ones(9), "psf": [1]}, "no picture"),
        ({"image": IMAGE * [1, np.nan, 1]}, "without one good pixel"),
        ({"mask": np.ones((64, 60), bool)}, "mask has shape"),
        ({"mask": np.full((64, 64), 0.5)}, "only True"),
        ({"bounds": "positive"}, "Unknown bounds"),
        ({"bounds": (1, 0)}, "contradict"),
        ({"boundary": "mirror"}, "Unknown boundary"),
        ({"strength": 0}, "positive"),
        ({"strength": np.nan}, "finite"),
        ({"noise_norm": -1}, "noise_norm"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(**{"image": IMAGE, "psf": DISC, "channel_axis": -1} | options)


def test_refuses_what_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2**24)
    with pytest.raises(MemoryError, match="in parts"):
        restore(np.zeros((2000, 2000)), DISC)


@pytest.mark.slow
def test_dips_at_low_frequencies_alone_do_not_raise_the_noise():
    psf = scipy.ndimage.gaussian_filter(np.pad(np.ones((1, 21)), 8), 2.5)
    info = restore(spoil(leaves(96)[..., 0], psf, 3e-4), psf)[1]
    assert info.assumed["sigma"] == pytest.approx([3e-4], rel=0.3)
