"""`restore` under the noise and the defects of real instruments, with nothing marked."""

import numpy as np
import pytest
import scipy.ndimage

from pylops_tensor import ConvergenceWarning, Status, deblur, restore

pytest.importorskip("skimage")
import random_frames
import skimage.data
from random_frames import blurred, disc, gaussian

CAMERA = skimage.data.camera()[60:156, 180:276] / 255
ASTRONAUT = skimage.data.astronaut()[40:136, 160:256] / 255
SHAKE = random_frames.shake(np.random.default_rng(4))
POINT = np.ones((1, 1))


def noisy(scene, psf, sigma=0.005):
    return np.random.default_rng(1).normal(blurred(scene, psf), sigma)


def psnr(image, truth):
    return -10 * np.log10(np.mean((image.clip(0, 1) - truth.clip(0, 1)) ** 2))


def richardson_lucy(image, psf, error):
    """The least `error` of its first 60 steps."""
    x, errors = np.full(image.shape, image.mean()), []
    for _ in range(60):
        x *= blurred(image.clip(0) / blurred(x, psf).clip(1e-9), np.flip(psf))
        errors.append(error(x))
    return min(errors)


def star_field(psf, seed=0):
    rng = np.random.default_rng(seed)
    truth = 100 + 1e3 * random_frames.stars(rng, 96, 14, 3000)
    return truth, 1.0 * rng.poisson(blurred(truth, psf))


@pytest.mark.parametrize(
    ("truth", "psf"),
    [
        (CAMERA, disc(3)),
        pytest.param(CAMERA, gaussian(0.8), marks=pytest.mark.slow),
        pytest.param(ASTRONAUT, SHAKE, marks=pytest.mark.slow),
    ],
)
def test_hot_and_dead_pixels_cost_next_to_nothing(truth, psf):
    clean, rng, axis = noisy(truth, psf), np.random.default_rng(2), -1 if truth.ndim > 2 else None
    is_wrong = rng.random(clean.shape) < 0.005
    image = np.where(is_wrong, rng.choice([0, 1], clean.shape), clean)
    (restored, info), (best, other) = (restore(b, psf, channel_axis=axis) for b in (image, clean))
    assert psnr(restored, truth) > psnr(best, truth) - 0.5
    assert info.assumed["outliers"][is_wrong].mean() > 0.9
    assert info.assumed["outliers"][~is_wrong].mean() < 1e-3 and not other.assumed["outliers"].any()


CLUSTERS = {
    "pair": ([0, 1], [0, 1]),
    "square": ([0, 0, 1, 1], [0, 1, 0, 1]),
    "block": np.indices((3, 3)).reshape(2, -1),
    "track": ([0, 1, 2, 3, 4], [0, 1, 1, 2, 3]),
}


@pytest.mark.parametrize("has_weights", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("psf", [gaussian(1.2), pytest.param(disc(3), marks=pytest.mark.slow)])
@pytest.mark.parametrize("cluster", CLUSTERS)
def test_clusters_and_cosmic_rays_cost_next_to_nothing(cluster, psf, has_weights):
    clean, is_wrong = noisy(CAMERA, psf), np.zeros(CAMERA.shape, bool)
    rows, columns = np.array(CLUSTERS[cluster])
    for y, x in (0, 30), (25, 60), (50, 12), (70, 95 - columns.max()):
        is_wrong[y + rows, x + columns] = True
    image = clean + is_wrong * np.random.default_rng(2).uniform(0.4, 1, clean.shape)
    weights = np.full(clean.shape, 200.0) if has_weights else None
    (restored, info), (best, _) = (restore(b, psf, weights=weights) for b in (image, clean))
    assert psnr(restored, CAMERA) > psnr(best, CAMERA) - 0.5
    assert info.assumed["outliers"][is_wrong].all()
    assert info.assumed["outliers"][~is_wrong].mean() < 1e-3


@pytest.mark.parametrize("psf", [np.eye(7) / 7, np.ones((1, 9)) / 9, gaussian(1.5)])
@pytest.mark.parametrize("is_saturated", [False, True])
def test_a_cluster_is_no_lamp(psf, is_saturated):
    clean, is_wrong = noisy(CAMERA, psf), np.zeros(CAMERA.shape, bool)
    is_wrong[40:42, 20:22] = is_wrong[70:72, 30:32] = True
    image = np.where(is_wrong, 1 if is_saturated else clean + 1, clean)
    restored, info = restore(image, psf)
    assert psnr(restored, CAMERA) > psnr(restore(clean, psf)[0], CAMERA) - 0.5
    assert info.assumed["outliers"][is_wrong].all() and not info.assumed["clipped_pixels"]


def sky_of(sigma, seed, side=70):
    """Stars between the pixels, ten pixels apart."""
    rng, lines = np.random.default_rng(seed), np.arange(side)
    places = 10 + 10 * np.indices((3, side // 10 - 1)).reshape(2, -1, 1)
    rows, columns = np.exp(-0.5 * ((lines - rng.uniform(places, places + 1)) / sigma) ** 2)
    return 1.0 * rng.poisson(100 + 1000 * rows.T @ columns)


@pytest.mark.parametrize("sigma", [0.7, 0.85])
def test_cosmic_rays_are_told_from_narrow_stars(sigma):
    image = sky_of(sigma, 0)
    is_wrong = np.zeros(image.shape, bool)
    is_wrong[50, 10:14] = is_wrong[55:57, 40:42] = True
    outliers = restore(image + 3000 * is_wrong, gaussian(sigma))[1].assumed["outliers"]
    assert outliers[is_wrong].all() and not outliers[:40].any()


@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
@pytest.mark.parametrize("excess", [1.3, 2, 3])
@pytest.mark.parametrize("sigma", [0.8, 1.2])
def test_stars_that_are_sharper_than_the_psf_are_no_clusters(sigma, excess):
    assert not restore(sky_of(sigma, 0), gaussian(excess * sigma))[1].assumed["outliers"].any()


@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
def test_narrow_stars_beside_gaps_are_seldom_taken_for_hot_pixels():
    count = 0
    for seed in range(4):
        image = sky_of(0.5, seed)
        good = np.random.default_rng(seed).random(image.shape) > 0.2
        count += restore(image, gaussian(0.5), mask=good)[1].assumed["outliers"].sum()
    assert count <= 2


@pytest.mark.parametrize("psf", [np.eye(7) / 7, SHAKE])
def test_the_trail_of_a_star_is_no_cosmic_ray(psf):
    truth = 0.1 + random_frames.stars(np.random.default_rng(0), 64, 8, 100)
    assert not restore(noisy(truth, psf), psf)[1].assumed["outliers"].any()


def test_a_hot_pixel_beside_a_clipped_lamp_is_no_part_of_it():
    truth, psf = 0.8 * CAMERA[:48, :48], disc(3)
    truth[20:23, 20:23] = 25
    clean = noisy(truth, psf).clip(None, 1)
    image = clean.copy()
    image[17, 19] = 3
    (restored, info), (best, _) = restore(image, psf), restore(clean, psf)
    assert info.assumed["outliers"][17, 19] and psnr(restored, truth) > psnr(best, truth) - 0.5


@pytest.mark.parametrize("seed", [4278, 4617])
def test_a_margin_is_found_in_a_dark_channel_too(seed):
    _, _, psf, image, good, options = random_frames.draw(seed)
    found = restore(image, psf, **options)[1].assumed["margin_pixels"]
    assert found == image[~good].size


def test_a_margin_is_found_where_half_of_its_edge_is_dark():
    assert random_frames.run(6478)[2] > 3


@pytest.mark.parametrize("gap", [np.s_[1::2], np.s_[30:38, 30:46]])
def test_gaps_in_exact_data_are_filled_as_well_as_in_any(gap):
    truth, good = ASTRONAUT[..., 1], np.ones(CAMERA.shape, bool)
    good[gap] = False
    exact, usual = (restore(good * truth, POINT, mask=good, noise_norm=n)[0] for n in (0, None))
    assert psnr(exact, truth) > psnr(usual, truth) - 1


def test_texture_among_gaps_is_no_louder_noise_than_the_colours_show():
    _, _, psf, image, _, options = random_frames.draw(3207)
    assert restore(image, psf, **options)[1].assumed["sigma"].max() < 0.015


def test_defects_can_be_taken_at_their_word():
    image = noisy(CAMERA[:48, :48], POINT)
    image[20, 20] = 5
    assert restore(image, POINT)[0][20, 20] < 1
    assert restore(image, POINT, find_defects=False)[0][20, 20] == pytest.approx(5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("line", [np.s_[:, 40], np.s_[50:, 40], np.s_[20:22]])
def test_a_dead_line_is_filled(level, line):
    image = noisy(CAMERA, disc(3))
    best = psnr(restore(image, disc(3))[0], CAMERA)
    image[line] = level
    restored, info = restore(image, disc(3))
    assert info.assumed["outliers"][line].all() and psnr(restored, CAMERA) > best - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("is_sheared", [False, True])
def test_a_zero_margin_is_as_good_as_a_masked_one(is_sheared):
    y, x = np.indices(CAMERA.shape)
    good = (x > 8 + is_sheared * y / 4) & (y < 85)
    image = good * noisy(CAMERA, disc(3))
    (restored, info), (masked, _) = restore(image, disc(3)), restore(image, disc(3), mask=good)
    np.testing.assert_array_equal(restored, good * masked)
    assert info.assumed["margin_pixels"] == np.sum(~good)


@pytest.mark.slow
def test_a_dark_background_is_no_margin():
    for flux, sky in (30, 0), (30, 0.3), (0, 0.02):
        truth = flux * np.pad(CAMERA[:48, :48], 16)
        image = np.random.default_rng(0).poisson(blurred(truth, disc(3)).clip(0) + sky)
        assumed = restore(image, disc(3))[1].assumed
        assert not assumed["margin_pixels"] and not assumed["outliers"].any()


@pytest.mark.slow
@pytest.mark.parametrize("psf", [SHAKE, disc(4)])
def test_clipped_lamps(psf):
    truth = 0.8 * CAMERA
    for y, x in (20, 30), (60, 70), (75, 20):
        truth[y : y + 3, x : x + 3] = 25
    image = noisy(truth, psf).clip(None, 1)
    restored, info = restore(image, psf)
    assert psnr(restored, truth) > 3 - richardson_lucy(image, psf, lambda x: -psnr(x, truth))
    assert info.assumed["clipped_pixels"] >= np.sum(image == 1) and restored.max() > 5


@pytest.mark.parametrize("sigma", [1.5, pytest.param(0.7, marks=pytest.mark.slow)])
def test_bright_stars_keep_their_flux_and_leave_the_sky_calm(sigma):
    psf = gaussian(sigma)
    truth, image = star_field(psf)
    is_between = ~scipy.ndimage.binary_dilation(truth > 100, disc(4))

    def error(x):
        return np.std((x - truth)[is_between])

    restored, info = restore(image, psf)
    assert error(restored) < 0.4 * max(richardson_lucy(image, psf, error), 10)
    assert restored.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert info.assumed["bright_sources"] and not info.assumed["outliers"].any()
    assert info.assumed["sigma"] == pytest.approx([10], rel=0.35)


@pytest.mark.slow
def test_hot_pixels_are_told_from_stars():
    truth, image = star_field(gaussian(1.0))
    is_hot = (np.random.default_rng(0).random(image.shape) < 0.005) & (image < 150)
    outliers = restore(image + 2000 * is_hot, gaussian(1.0))[1].assumed["outliers"]
    assert outliers[is_hot].all() and not outliers[truth > 100].any()
    assert outliers[~is_hot].sum() < 3


@pytest.mark.parametrize("top", [3e3, 1e5])
def test_a_counted_spectrum_with_a_strong_line(top):
    channel, psf = np.arange(512), np.exp(-(np.arange(-12, 13) ** 2) / 32)
    truth = 300 * np.exp(-((channel - 200) ** 2) / 900) + top * np.exp(-((channel - 60) ** 2) / 4)
    image = np.random.default_rng(0).poisson(scipy.ndimage.convolve(truth, psf / psf.sum()))
    restored, info = restore(image, psf)
    for part in np.s_[:140], np.s_[140:]:
        assert np.linalg.norm((restored - truth)[part]) < np.linalg.norm((image - truth)[part]) / 2
    assert info.assumed["photon_noise"]


Y, X = np.indices(CAMERA.shape)
MASKS = {
    "half": np.random.default_rng(0).random(CAMERA.shape) < 0.5,
    "a fifth": np.random.default_rng(0).random(CAMERA.shape) < 0.2,
    "grid": (Y % 2 == 0) & (X % 2 == 0),
    "rows": Y % 3 == 0,
    "round field": np.hypot(Y - 48, X - 48) < 40,
    "no sky": scipy.ndimage.gaussian_filter(CAMERA, 2) < 0.7,
}


@pytest.mark.slow
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("psf", [POINT, gaussian(0.6), disc(2)])
def test_the_noise_is_that_of_the_good_pixels(mask, psf):
    info = restore(noisy(CAMERA, psf, 0.03), psf, mask=MASKS[mask])[1]
    assert info.assumed["sigma"] == pytest.approx([0.03], rel=0.35)


@pytest.mark.slow
def test_stars_between_the_good_pixels_draw_a_warning():
    image = star_field(gaussian(0.6))[1]
    with pytest.warns(ConvergenceWarning, match="Mask fewer"):
        assert restore(image, gaussian(0.6), mask=MASKS["grid"])[1].status is Status.INACCURATE
    assert restore(image, gaussian(0.6), mask=MASKS["round field"])[1].converged


@pytest.mark.slow
def test_a_bayer_mosaic():
    good = np.zeros(ASTRONAUT.shape, bool)
    good[::2, ::2, 0] = good[1::2, ::2, 1] = good[::2, 1::2, 1] = good[1::2, 1::2, 2] = True
    tent = np.outer([1, 2, 1], [1, 2, 1.0])[..., None]
    sums, counts = (scipy.ndimage.convolve(each * good, tent) for each in (ASTRONAUT, 1.0))
    restored = restore(ASTRONAUT * good, POINT, mask=good, channel_axis=-1)[0]
    assert psnr(restored, ASTRONAUT) > psnr(np.where(good, ASTRONAUT, sums / counts), ASTRONAUT) + 5


@pytest.mark.slow
def test_hot_pixels_in_a_blurred_mosaic():
    truth, rng = ASTRONAUT[:64, :64], np.random.default_rng(2)
    good = np.eye(3, dtype=bool)[(Y % 2 + X % 2)[:64, :64]]
    is_hot = good & (rng.random(good.shape) < 0.005)
    image = np.where(is_hot, 4, noisy(truth, gaussian(1.0), 0.01))
    restored, info = restore(image, gaussian(1.0), mask=good, channel_axis=-1)
    assert info.assumed["outliers"][is_hot].all() and psnr(restored, truth) > 28


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_cube_whose_noise_differs_by_band(correlation):
    rng = np.random.default_rng(0)
    spectra = scipy.ndimage.gaussian_filter1d(rng.random((3, 30)), 2)
    truth, sigmas = ASTRONAUT[:64, :64] @ spectra, rng.uniform(0.01, 0.1, 30)
    truth[20:30, 20:30, 7] += 0.5  # a line that one band alone shows
    noise = scipy.ndimage.gaussian_filter(
        rng.standard_normal(truth.shape), correlation, axes=(0, 1)
    )
    image = truth + sigmas * noise / noise.std()
    image[:, 10, 3], image[40, 40, 12] = np.nan, 50
    restored, info = restore(image, POINT, channel_axis=-1)
    errors = np.sqrt(np.mean((restored - truth) ** 2, axis=(0, 1)))
    assert np.median(errors / sigmas) < 0.25 and (errors < sigmas).all()
    assert np.median(
        info.assumed["white_sigma" if not correlation else "sigma"] / sigmas
    ) == pytest.approx(1, rel=0.35)
    assert info.assumed["components"] < 8 and info.assumed["outliers"][40, 40, 12]
    assert np.mean(restored[22:28, 22:28, 7] - truth[22:28, 22:28, 7]) == pytest.approx(0, abs=0.05)


def test_a_turned_psf_is_noticed_and_the_remedy_works():
    image = noisy(CAMERA, SHAKE)
    with pytest.warns(ConvergenceWarning, match=r"np\.flip\(psf\)"):
        wrong, info = restore(image, np.flip(SHAKE))
    assert info.status is Status.SUSPECT_PSF
    assert psnr(restore(image, SHAKE)[0], CAMERA) > psnr(wrong, CAMERA) + 5


@pytest.mark.slow
def test_an_empty_frame_does_not_hide_a_turned_psf():
    frames = noisy(np.stack([CAMERA, 0 * CAMERA + 0.5, CAMERA.T]), SHAKE[None])
    with pytest.warns(ConvergenceWarning):
        assert restore(frames, np.flip(SHAKE)[None])[1].status is Status.SUSPECT_PSF


@pytest.mark.slow
@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize("kind", ["blank", "texture"])
def test_no_frame_speaks_for_the_noise(kind, odd):
    frames = np.stack([CAMERA[:64, :64]] * 3)
    frames[odd] = np.random.default_rng(0).uniform(0.2, 0.8, (64, 64))
    frames = np.random.default_rng(1).normal(frames, 0.02)
    frames[odd] *= kind != "blank"
    info = restore(frames, np.ones((1, 1, 1)), find_defects=False)[1]
    assert 0.01 < info.assumed["white_sigma"][0] < 0.03  # the odd frame alone shows 0 or 0.19


SIGMAS = np.where(np.random.default_rng(0).random((64, 64)) < 0.5, 0.004, 0.1)
UNEVEN = np.random.default_rng(1).normal(blurred(CAMERA[:64, :64], disc(2)), SIGMAS)


def test_weights_help_and_only_their_proportions_need_be_right():
    truth, (restored, info) = CAMERA[:64, :64], restore(UNEVEN, disc(2), weights=1 / SIGMAS)
    assert psnr(restored, truth) > psnr(restore(UNEVEN, disc(2))[0], truth) + 3
    assert info.assumed["weights_factor"] == 1
    scaled, info = restore(1e20 * UNEVEN, disc(2), weights=1e-30 / SIGMAS)
    assert info.assumed["weights_factor"] == pytest.approx(1e-10, rel=0.2)
    assert psnr(scaled / 1e20, truth) == pytest.approx(psnr(restored, truth), abs=0.3)


@pytest.mark.slow
def test_noise_norm_is_that_of_the_weighted_noise():
    info = restore(UNEVEN, disc(2), weights=0.5 / SIGMAS, noise_norm=32)[1]
    assert info.assumed["weights_factor"] == pytest.approx(0.5)


@pytest.mark.slow
def test_weights_of_zero_and_one_are_a_mask():
    image, good = noisy(CAMERA, disc(2)), MASKS["round field"]
    np.testing.assert_array_equal(
        restore(image, disc(2), weights=1.0 * good)[0], restore(image, disc(2), mask=good)[0]
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-SIGMAS, "not negative"),
        (SIGMAS * np.inf, "finite"),
        (1j * SIGMAS, "real"),
        (SIGMAS[1:], "weights has shape"),
        (0, "without one good pixel"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        restore(UNEVEN, disc(2), weights=weights)


@pytest.mark.slow
def test_deblur_warns_where_stars_drown_the_sky_and_its_remedies_work():
    image = star_field(gaussian(1.5))[1]
    with pytest.warns(ConvergenceWarning, match="background has grown"):
        info = deblur(image, gaussian(1.5))[1]
    assert info.status is Status.NOISE_UNREACHABLE
    assert deblur(image, gaussian(1.5), mu=1e3 * info.mu)[1].converged
    assert restore(image, gaussian(1.5))[1].converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_frame_is_improved_without_a_warning(seed):
    description, status, gain = random_frames.run(seed)
    assert gain >= 0 and status == "CONVERGED", description


@pytest.mark.parametrize("seed", [96, 408])
def test_pixels_that_share_a_value_are_stuck_even_among_gaps(seed):
    assert random_frames.run(seed)[2] > 4


@pytest.mark.parametrize("seed", [312, 684, 712, 947])
def test_texture_among_gaps_is_not_smoothed_away_under_little_blur(seed):
    assert random_frames.run(seed)[2] > -0.1


def test_a_frame_that_shows_no_noise_stays_finite():
    _, status, gain = random_frames.run(3088)
    assert status == "CONVERGED" and gain > -0.1


@pytest.mark.slow
@pytest.mark.parametrize("psf", [gaussian(2), disc(4), np.ones((5, 5)) / 25])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_plateau_of_a_clean_drawing_is_not_clipped(psf, is_rounded):
    truth = 255.0 * (np.hypot(Y - 40, X - 50) < 20)[8:72, 18:82]
    image = scipy.ndimage.convolve(truth, psf)
    restored, info = restore(image.round() if is_rounded else image, psf)
    assert np.linalg.norm(restored - truth) < np.linalg.norm(image - truth) / 1.3
    assert not info.assumed["clipped_pixels"] and not info.assumed["outliers"].any()


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e10, 9.97e36])
def test_a_huge_value_costs_no_precision(value):
    image = noisy(CAMERA[:64, :64], disc(2)).astype("f4")
    best = restore(image, disc(2))[0]
    image[9, 9] = image[40, 20] = value
    assert psnr(restore(image, disc(2))[0], best) > 50


@pytest.mark.slow
def test_a_margin_is_found_under_a_mask():
    image, good = np.pad(noisy(CAMERA[:80, :80], disc(2)), 8), MASKS["half"]
    restored = restore(image, disc(2), mask=good)[0]
    assert not restored[:6].any() and psnr(restored[12:-12, 12:-12], CAMERA[4:76, 4:76]) > 26


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["dead band", "saturation"])
def test_a_flawed_cube(flaw):
    truth = ASTRONAUT[:40, :40] @ np.random.default_rng(0).random((3, 16))
    image = noisy(truth, gaussian(1.0), 0.01)
    if flaw == "dead band":
        image[..., 5] = truth[..., 5] = 0
    else:
        image = image.clip(None, np.quantile(image, 0.95))
    restored, info = restore(image, gaussian(1.0), channel_axis=-1)
    assert np.linalg.norm(restored - truth) < 0.9 * np.linalg.norm(image - truth)
    assert np.median(info.assumed["sigma"]) == pytest.approx(0.01, rel=0.35)
