"""`deblur` and `estimate_noise`, with scipy.ndimage as the forward model."""

import io

import numpy as np
import pytest
import scipy.ndimage
from references import distance

from pylops_tensor import ConvergenceWarning, Status, deblur, estimate_noise
from pylops_tensor.problems import add_noise

data = pytest.importorskip("skimage.data")

BELL = np.exp(-0.5 * (np.arange(-7, 8) / 2) ** 2)
GAUSSIAN = np.outer(BELL, BELL) / BELL.sum() ** 2
DISC = (np.hypot(*np.indices((7, 7)) - 3) <= 3) / 29
LOPSIDED = np.outer([6, 2, 1, 1], [1, 1, 7]) / 90
CORNER = np.array([[0, 1, 6, 0], [1, 0, 0, 2]]) / 10


def photograph(name, psf, level):
    scene = np.atleast_3d(getattr(data, name)() / 255)
    inside = (slice(16, -16),) * 2
    return scene[inside], *add_noise(
        scipy.ndimage.convolve(scene, psf[..., None])[inside], level, 0
    )


def psnr(truth, image):
    return -10 * np.log10(np.mean((np.clip(image, 0, 1) - truth) ** 2))


@pytest.fixture(scope="module")
def small():
    return photograph("astronaut", GAUSSIAN, 0.01)[1][40:120, 150:250]


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("astronaut", (26.42, 28.46, 30.57)),
        ("chelsea", (29.92, 31.56, 33.40)),
        ("coffee", (26.24, 27.64, 29.13)),
    ],
)
@pytest.mark.slow
def test_photographs_reach_the_reference_figures(name, figures):
    for level, figure in zip((0.05, 0.01, 0.001), figures, strict=True):
        truth, image, noise_norm = photograph(name, GAUSSIAN, level)
        restored, info = deblur(image, GAUSSIAN, channel_axis=-1)
        assert psnr(truth, restored) > figure - 0.1 and info.iterations == 0
        assert estimate_noise(image) == pytest.approx(noise_norm, rel=0.05)


@pytest.mark.parametrize("psf", [DISC, np.eye(7) / 7])
def test_non_separable_blur_matches_a_tuned_wiener_filter(psf):
    from skimage.restoration import wiener

    truth, image, _ = photograph("coins", psf, 0.02)
    padded = np.pad(image[..., 0], 32, "symmetric")
    filtered = (wiener(padded, psf, b, clip=False)[32:-32, 32:-32] for b in np.logspace(-3, 0, 12))
    restored, info = deblur(image[..., 0], psf)
    assert info.iterations > 0
    assert psnr(truth[..., 0], restored) > max(psnr(truth[..., 0], f) for f in filtered) - 0.3


@pytest.mark.parametrize("psf", [LOPSIDED, CORNER, np.pad(LOPSIDED, ((2, 2), (0, 2)))])
@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_is_the_inverse_of_ndimage(psf, boundary, mode):
    truth = np.random.default_rng(0).random((30, 26))
    blurred = scipy.ndimage.convolve(truth, psf, mode=mode)
    restored, info = deblur(blurred, psf, boundary=boundary, mu=1e-4)
    misfit = np.linalg.norm(scipy.ndimage.convolve(restored, psf, mode=mode) - blurred)
    assert misfit == pytest.approx(info.residual_norm, rel=1e-8)
    assert distance(restored[4:-4, 4:-4], truth[4:-4, 4:-4]) < 0.05


@pytest.mark.parametrize("psf", [LOPSIDED, CORNER])
def test_unknown_border_does_not_shift(psf):
    truth = data.camera()[100:200, 200:300] / 255
    blurred = add_noise(scipy.ndimage.convolve(truth, psf)[10:-10, 10:-10], 0.003, 0)[0]
    assert distance(deblur(blurred, psf)[0], truth[10:-10, 10:-10]) < 0.03


def as_jpeg(image, quality):
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(np.round(255 * image.clip(0, 1)).astype("u1")).save(
        file, "JPEG", quality=quality
    )
    return np.asarray(Image.open(file)) / 255


@pytest.mark.parametrize("psf", [GAUSSIAN, DISC])
@pytest.mark.parametrize("quality", [75, 95, None])
@pytest.mark.slow
def test_artefacts_and_correlated_noise_are_not_restored_as_detail(psf, quality):
    truth, image = (each[:160, 120:280] for each in photograph("astronaut", psf, 0.002)[:2])
    if quality is None:
        white = np.random.default_rng(0).normal(0, 0.01, image.shape)
        image = image + scipy.ndimage.gaussian_filter(white, (0.7, 0.7, 0))
    else:
        image = as_jpeg(image, quality)
    assert psnr(truth, deblur(image, psf, channel_axis=-1)[0]) > psnr(truth, image)


def test_a_smooth_picture_under_an_invertible_blur_is_still_denoised():
    ghost = np.array([[0, 0, 0, 0.8, 0, 0, 0.2]])
    truth, image, _ = photograph("moon", ghost, 0.05)
    assert psnr(truth, deblur(image, ghost, channel_axis=-1)[0]) > psnr(truth, image) + 2


def test_noise_per_pixel_given_as_noise_norm_is_no_success():
    _, image, noise_norm = photograph("coins", GAUSSIAN, 0.01)
    with pytest.warns(ConvergenceWarning, match="sqrt"):
        info = deblur(image[..., 0], GAUSSIAN, noise_norm=noise_norm / np.sqrt(image.size))[1]
    assert info.status is Status.NOISE_UNREACHABLE and not info.converged


def test_a_star_field_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    stars = rng.random((150, 150)) * (rng.random((150, 150)) < 0.01)
    image = add_noise(scipy.ndimage.convolve(stars, GAUSSIAN), 0.001, rng)[0]
    assert deblur(image, GAUSSIAN)[1].mu == deblur(image, GAUSSIAN, rule="gcv")[1].mu


def test_fourier_path_takes_huge_values(small):
    image = small[..., 0].astype("f4")
    assert distance(deblur(1e36 * image, DISC)[0] / 1e36, deblur(image, DISC)[0]) < 1e-2


def test_slight_blur_of_a_texture_is_not_smoothed_away():
    psf = np.outer([0.01, 0.98, 0.01], [0.01, 0.98, 0.01])
    truth, image, _ = photograph("grass", psf, 0.001)
    assert psnr(truth, deblur(image, psf, channel_axis=-1)[0]) > psnr(truth, image) + 5


@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 65535), ("f4", 1), ("f8", 1e-200)])
def test_types_and_scales(small, dtype, top):
    image = (np.clip(small, 0, 1) * top).astype(dtype)
    restored = deblur(image, 7 * GAUSSIAN, channel_axis=2)[0]
    expected = deblur(image.astype(float) / top, GAUSSIAN, channel_axis=2)[0]
    assert restored.dtype == ("f4" if dtype == "f4" else "f8")
    assert distance(restored / top, expected) < 1e-3 and restored.min() < 0


@pytest.mark.parametrize("psf", [GAUSSIAN, DISC])
def test_channels_and_frames_stay_apart(small, psf):
    expected = deblur(small, psf, channel_axis=-1, mu=0.01)[0]
    first = deblur(np.moveaxis(small, 2, 0), psf, channel_axis=0, mu=0.01)[0]
    assert distance(np.moveaxis(first, 0, 2), expected) < 1e-7
    assert distance(deblur(small[..., 1], psf, mu=0.01)[0], expected[..., 1]) < 1e-7
    video = deblur(np.stack([small, 0 * small]), psf, channel_axis=-1, mu=0.01)[0]
    assert distance(video[0], expected) < 1e-7 and not video[1].any()


def test_volume_long_signal_and_trivial_cases(small):
    rng = np.random.default_rng(0)
    for shape, psf in (((24, 24, 24), np.ones((3, 3, 3)) / 27), ((30_000,), np.ones(7) / 7)):
        truth = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 1.2)
        blurred = add_noise(scipy.ndimage.convolve(truth, psf), 0.01, 0)[0]
        assert distance(deblur(blurred, psf)[0], truth) < distance(blurred, truth) / 2
    np.testing.assert_array_equal(deblur(small, [[0, 1, 0]], channel_axis=2)[0], small)
    for psf in (GAUSSIAN, DISC):
        np.testing.assert_allclose(deblur(np.full((40, 40), 7), psf)[0], 7, rtol=1e-9)


def test_noise_norm_sets_the_residual(small):
    info = deblur(small, GAUSSIAN, channel_axis=-1, noise_norm=1.2)[1]
    assert info.residual_norm == pytest.approx(1.01 * 1.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": np.zeros((3, 3))}, "no non-zero"),
        ({"psf": [[1, -1]]}, "sums to zero"),
        ({"psf": [[1, np.nan]]}, "NaN"),
        ({"psf": [[1j]]}, "real"),
        ({"psf": np.ones((200, 3))}, "more than the image"),
        ({"psf": np.ones(3)}, "one axis for each"),
        ({"psf": np.ones((3, 3, 2))}, "2 entries along channel_axis"),
        ({"channel_axis": None}, "Give channel_axis"),
        ({"channel_axis": 3}, "channel_axis"),
        ({"boundary": "mirror"}, "Unknown boundary"),
        ({"image": np.full((20, 20, 3), np.inf)}, "image contains"),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        deblur(**{"image": small, "psf": GAUSSIAN, "channel_axis": -1} | options)


def test_noise_estimate_of_unequal_complex_channels():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((150, 150, 10, 2)).view(complex)[..., 0] * np.arange(1, 11)
    ramp = 50 * np.arange(150.0)[:, None, None]
    assert estimate_noise(ramp + noise, channel_axis=2) == pytest.approx(
        np.linalg.norm(noise), rel=0.03
    )
    with pytest.raises(ValueError, match="at least 8"):
        estimate_noise(np.ones((3, 3)))


@pytest.mark.parametrize("psf", [np.eye(9) / 9, np.ones((1, 9)) / 9, DISC])
@pytest.mark.parametrize("name", ["coffee", "camera"])
def test_noise_is_told_from_detail_that_the_blur_spares(name, psf):
    _, image, noise_norm = photograph(name, psf, 0.01)
    estimate = estimate_noise(image)
    assert estimate == pytest.approx(noise_norm, rel=0.05)
    assert estimate_noise(1e200 * image) == pytest.approx(1e200 * estimate, rel=1e-3)


def test_noise_estimate_does_not_settle_on_the_quietest_region():
    strength = np.linspace(0.1, 1, 300)[:, None]
    noise = strength * np.random.default_rng(0).standard_normal((300, 300))
    assert estimate_noise(noise) == pytest.approx(np.linalg.norm(noise), rel=0.3)


RADII = np.hypot(*np.indices((31, 31)) - 15)
MEASURED = np.exp(-(RADII**2) / 8)


@pytest.mark.parametrize(
    ("flawed", "cause", "mend"),
    [
        (MEASURED + 0.1, "background .* 0.091 times", lambda psf: psf - 0.091 * psf.max()),
        (MEASURED - 0.01, "background .* -0.01 times", lambda psf: psf + 0.01 * psf.max()),
        (np.fft.ifftshift(MEASURED), "FFT order", np.fft.fftshift),
        (np.fft.ifftshift(MEASURED[10:-10, 10:-10]), "FFT order", np.fft.fftshift),
        (np.roll(MEASURED, (7, -3), (0, 1)), r"\(-7, 3\)", lambda p: np.roll(p, (-7, 3), (0, 1))),
    ],
)
def test_flawed_psf_is_named_and_the_remedy_works(flawed, cause, mend):
    truth = data.camera()[100:164, 150:214] / 255
    image = add_noise(scipy.ndimage.convolve(truth, MEASURED / MEASURED.sum()), 0.01, 0)[0]
    with pytest.warns(ConvergenceWarning, match=cause):
        assert deblur(image, flawed, mu=0.01)[1].status is Status.SUSPECT_PSF
    assert psnr(truth, deblur(image, mend(flawed), mu=0.01)[0]) > psnr(truth, image) + 1


def shake(seed):
    path = np.random.default_rng(seed).standard_normal((200, 2)).cumsum(0).cumsum(0)
    path = 12 * path / abs(path).max() if seed % 2 else 12 * (path - path.mean(0)) / np.ptp(path)
    return np.histogram2d(*path.T, bins=[np.arange(-13.5, 14)] * 2)[0]


@pytest.mark.parametrize(
    "psf",
    [
        np.ones((15, 15)),
        np.pad(np.ones((11, 11)), 3),
        np.eye(15),
        np.stack([np.linspace(0, 1, 30), np.linspace(1, 0, 30)]),
        np.pad(np.eye(12), (11, 0)),
        1.0 * (RADII <= 15),
        1.0 * (abs(RADII - 13) < 2),
        1 / (1 + RADII**2),
        np.exp(-(RADII**2) / 200),
        np.array([[0.8, 0, 0, 0, 0, 0, 0.2]]),
        1 / np.sqrt(1.01 - np.linspace(-1, 1, 21)[None] ** 2),
        *map(shake, range(8)),
    ],
)
def test_honest_psf_draws_no_warning(psf):
    assert deblur(np.random.default_rng(0).random((32, 32)), psf, mu=1)[1].converged


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap")])
@pytest.mark.parametrize("flare", [0, 0.1])
def test_psf_deeper_than_the_stack(boundary, mode, flare):
    z, y, x = np.ogrid[-7:8, -2:3, -2:3]
    psf = np.exp(-(z**2) / 6 - (x**2 + y**2) / (1 + flare * z**2))
    truth = scipy.ndimage.gaussian_filter(np.random.default_rng(0).random((6, 20, 20)), 1)
    stack = scipy.ndimage.convolve(truth, psf / psf.sum(), mode=mode)
    restored, info = deblur(stack, psf, boundary=boundary, mu=1e-2)
    misfit = np.linalg.norm(scipy.ndimage.convolve(restored, psf / psf.sum(), mode=mode) - stack)
    assert misfit == pytest.approx(info.residual_norm, rel=1e-8)
    assert distance(restored, truth) < distance(stack, truth)
    assert deblur(stack, psf, mu=0.1)[0].shape == stack.shape


def test_swapped_arguments_are_still_refused(small):
    with pytest.raises(ValueError, match="order of the arguments"):
        deblur(GAUSSIAN, small[..., 0] * np.outer(np.hanning(80), np.hanning(100)))


def test_one_channel(small):
    grey = small[:40, :40, :1]
    expected = deblur(grey[..., 0], GAUSSIAN)[0]
    assert distance(deblur(grey, GAUSSIAN, channel_axis=-1)[0], expected) < 1e-7


def test_coloured_noise_is_sent_to_noise_norm(small):
    with pytest.warns(ConvergenceWarning, match="give noise_norm") as caught:
        assert deblur(small[..., 0], DISC, maxiter=3)[1].status is Status.MAXITER
    assert "spectral" not in str(caught[0].message)
