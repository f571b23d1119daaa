"""What scientists measure on a restored frame, and the usual mistakes in what they give."""

import io

import numpy as np
import PIL.Image
import pylops
import pytest
import random_frames
import scipy.ndimage
import skimage.data
from random_frames import blurred, disc, gaussian

from pylops_tensor import ConvergenceWarning, Status, estimate_psf, reconstruct, restore

CAMERA = skimage.data.camera()[60:316:2, 130:386:2] / 255
GRAVEL = scipy.ndimage.uniform_filter(skimage.data.gravel() / 255, 2)[:256:2, :256:2]


def psnr(x, truth):
    return -10 * np.log10(np.mean((x - truth) ** 2))


@pytest.mark.parametrize("psf", [gaussian(1.7), disc(3)])
@pytest.mark.parametrize("significances", [(8, 8), (8, 1000)])
def test_stars_keep_their_flux(psf, significances):
    places = np.mgrid[14:240:24, 14:240:24].reshape(2, -1)
    fluxes = np.resize(significances, places.shape[1]) * 10 / np.linalg.norm(psf)
    scene = np.full((256, 256), 100.0)
    scene[tuple(places)] += fluxes
    counts = np.random.default_rng(0).poisson(blurred(scene, psf))
    restored, info = restore(counts, psf)
    found = scipy.ndimage.convolve(restored - 100, 1.0 * (disc(6) > 0))[tuple(places)] / fluxes
    assert info.converged
    for flux in np.unique(fluxes):
        assert found[fluxes == flux].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("psf", [np.ones((1, 1)), gaussian(0.5), gaussian(0.6), disc(3)])
def test_photon_noise_is_measured_at_the_mean_light(psf):
    clean = 400 * blurred(CAMERA, psf)
    counts = np.random.default_rng(0).poisson(clean)
    restored, info = restore(counts, psf)
    assert info.assumed["photon_noise"]
    assert info.assumed["sigma"] == pytest.approx(clean.mean() ** 0.5, rel=0.1)
    assert psnr(restored, 400 * CAMERA) > psnr(counts, 400 * CAMERA) + 2


def test_texture_under_a_slight_blur_does_not_hide_the_noise():
    image = np.random.default_rng(0).normal(blurred(GRAVEL, gaussian(0.6)), 0.005)
    assert restore(image, gaussian(0.6))[1].assumed["sigma"] == pytest.approx(0.005, rel=0.35)


def test_no_star_is_drawn_on_an_empty_sky():
    counts = np.random.default_rng(0).poisson(np.full((256, 256), 100.0))
    assert abs(restore(counts, gaussian(1.5))[0] - 100).max() < 5


@pytest.mark.parametrize(("rate", "width"), [(0.02, 3), (0.05, 1.5), (0.1, 3), (0.2, 1.5)])
@pytest.mark.parametrize("seed", [0, 1])
def test_sparse_counts_are_neither_stars_nor_clipped(rate, width, seed):
    counts = np.random.default_rng(seed).poisson(rate, (128, 128))
    restored, info = restore(counts, gaussian(width))
    assert restored.max() < 1 and not info.assumed["clipped_pixels"]


@pytest.mark.parametrize(("width", "significance"), [(0.6, 30), (0.7, 60), (1.0, 15)])
def test_narrow_stars_are_not_taken_for_noise(width, significance):
    psf, scene = gaussian(width), np.zeros((128, 128))
    scene[12:120:22, 12:120:22] = flux = significance / np.linalg.norm(psf)
    restored, info = restore(np.random.default_rng(0).normal(blurred(scene, psf) + 100), psf)
    found = 49 * scipy.ndimage.uniform_filter(restored - 100, 7)[scene > 0]
    assert info.assumed["sigma"] == pytest.approx([1], rel=0.2)
    assert found.mean() == pytest.approx(flux, rel=0.1)


@pytest.mark.parametrize(
    ("psf", "kind"),
    [(psf, "random") for psf in (gaussian(1), gaussian(3), np.ones((5, 5)) / 25, disc(3))]
    + [(psf, "alternating") for psf in (gaussian(1), gaussian(3))],
)
def test_strong_banding_costs_little_even_at_the_rim(psf, kind):
    rng = np.random.default_rng(0)
    plain = rng.normal(blurred(CAMERA, psf), 0.01)
    offsets = 0.03 * (rng.normal(size=128) if kind == "random" else (-1) ** np.arange(128))
    clean, banded = (restore(plain + each, psf)[0] for each in (0, offsets[:, None]))
    assert psnr(banded, CAMERA) > psnr(clean, CAMERA) - 2.5


def test_stars_that_are_sharper_than_the_psf_are_no_hot_pixels():
    rng = np.random.default_rng(0)
    image = rng.normal(blurred(random_frames.stars(rng, 128, 60, 30), gaussian(0.5)), 0.01)
    image[64, 3] += 5
    assert np.argwhere(restore(image, gaussian(0.62))[1].assumed["outliers"]).tolist() == [[64, 3]]


def test_a_dark_ground_without_read_noise_does_not_blow_up():
    assert random_frames.run(1247)[2] > 5


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kind", ["a few", "all"])
def test_offsets_of_rows_and_columns_are_not_sharpened(kind, axis):
    rng, psf = np.random.default_rng(0), gaussian(1.8)
    plain = rng.normal(blurred(CAMERA, psf), 0.01)
    offsets = -0.03 * (rng.random(128) < 0.05) if kind == "a few" else rng.normal(0, 0.01, 128)
    streaked = plain + np.expand_dims(offsets, axis)
    (clean, of_plain), (restored, info) = restore(plain, psf), restore(streaked, psf)
    ignored, _ = restore(streaked, psf, find_defects=False)
    assert info.assumed["line_offsets"] and not of_plain.assumed["line_offsets"]
    assert psnr(restored, clean) > psnr(ignored, clean) + 1


def test_lines_of_the_scene_are_no_offsets():
    scene = np.zeros((128, 128))
    scene[40], scene[80:], scene[:, 30:33] = 1, 0.7, 0.5
    wrapped = scipy.ndimage.convolve(scene, gaussian(1.6), mode="wrap")
    image = np.random.default_rng(0).normal(wrapped, 0.003)
    assert not restore(image, gaussian(1.6))[1].assumed["line_offsets"]
    for psf in gaussian(1.5), disc(3), gaussian(0.6):
        image = np.random.default_rng(0).normal(blurred(scene, psf), 0.003)
        assert not restore(image, psf)[1].assumed["line_offsets"]


@pytest.mark.parametrize("peak", [5, 30])
def test_error_bars_from_the_counts_lose_no_light(peak):
    psf = gaussian(1.5)
    counts = np.random.default_rng(0).poisson(peak * blurred(CAMERA, psf))
    restored, _ = restore(counts, psf, weights=1 / np.sqrt(np.maximum(counts, 1)))
    assert restored.sum() == pytest.approx(peak * CAMERA.sum(), rel=0.03)
    assert psnr(restored / peak, CAMERA) > psnr(restore(counts, psf)[0] / peak, CAMERA) - 0.3


@pytest.mark.parametrize("factor", [2, 4])
def test_an_oversampled_psf_is_noticed(factor):
    image = np.random.default_rng(0).normal(blurred(CAMERA, gaussian(1.4)), 0.005)
    with pytest.warns(ConvergenceWarning, match="oversampling"):
        assert restore(image, gaussian(1.4 * factor))[1].status is Status.SUSPECT_PSF
    told, _ = restore(image, gaussian(1.4 * factor), oversampling=factor)
    assert psnr(told, CAMERA) > psnr(image, CAMERA) + 2


@pytest.mark.parametrize("factor", [2, 4])
def test_an_oversampled_psf_is_noticed_among_stars(factor):
    rng = np.random.default_rng(0)
    image = rng.normal(blurred(0.1 + random_frames.stars(rng, 128, 25, 3000), gaussian(1.2)), 0.01)
    with pytest.warns(ConvergenceWarning, match="oversampling"):
        restore(image, gaussian(1.2 * factor))


@pytest.mark.parametrize("chunks", [None, 64])
def test_a_mask_of_the_bad_pixels_is_noticed(chunks):
    rng = np.random.default_rng(0)
    image, is_bad = rng.normal(blurred(CAMERA, disc(2)), 0.01), rng.random(CAMERA.shape) < 0.05
    with pytest.warns(ConvergenceWarning, match="~mask"):
        assert not restore(image, disc(2), mask=is_bad, chunks=chunks)[1].converged
    assert restore(image * is_bad, disc(2), mask=is_bad, chunks=chunks)[1].converged


def as_jpeg(image):
    file, levels = io.BytesIO(), np.round(255 * image.clip(0, 1)).astype("u1")
    PIL.Image.fromarray(levels).save(file, "JPEG", quality=80)
    return np.asarray(PIL.Image.open(file)) / 255


def test_the_flat_colours_of_a_jpeg_are_no_sky_between_stars():
    scene, psf = skimage.data.rocket()[100:388, 180:468] / 255, np.eye(9) / 9
    image = as_jpeg(scipy.ndimage.convolve(scene, psf[..., None])[16:-16, 16:-16])
    restored = restore(image, psf, channel_axis=-1)[0]
    before, after = (np.std((x - scene[16:-16, 16:-16]) @ [1, -2, 1]) for x in (image, restored))
    assert after < 1.5 * before  # in green against magenta


def gain_by_finding_whites(scene, psf):
    image = as_jpeg(blurred(scene, psf))
    found, ignored = (
        restore(image, psf, channel_axis=-1, find_defects=each)[0].clip(0, 1) for each in (1, 0)
    )
    return psnr(found, scene.clip(0, 1)) - psnr(ignored, scene.clip(0, 1))


def test_a_few_whites_of_a_jpeg_cost_nothing():
    scene = skimage.data.stereo_motorcycle()[0][116:372, 266:522] / 255
    assert gain_by_finding_whites(scene, disc(3)) > -0.05


def test_the_lamps_of_a_jpeg_are_no_mere_whites():
    scene = 0.6 * skimage.data.coffee()[100:292, 200:392] / 255
    scene[50:53, 60:63] = scene[130:133, 120:123] = 30
    assert gain_by_finding_whites(scene, disc(4)) > 1


def test_reconstruct_notices_a_dark_border_that_is_not_there():
    psf, rng = gaussian(1.5), np.random.default_rng(0)
    op = pylops.signalprocessing.Convolve2D((64, 64), psf, np.array(psf.shape) // 2)
    with pytest.warns(ConvergenceWarning, match="Blur"):
        reconstruct(op, rng.normal(blurred(CAMERA, psf)[32:96, 32:96], 0.01))
    assert reconstruct(op, rng.normal(op @ CAMERA[32:96, 32:96], 0.01))[1].converged


def test_upright_edges_do_not_stretch_an_oblique_blur():
    scene = skimage.data.rocket().mean(axis=2)[150:406, 200:456]
    y, x = np.indices((25, 25)) - 12
    psf = np.exp(-(((y + x) / 3) ** 2 + ((y - x) / 1.2) ** 2) / 4)
    image = np.random.default_rng(0).normal(scipy.ndimage.convolve(scene, psf / psf.sum()), 1)
    _, info = estimate_psf(image)
    assert info.assumed["model"] == "oval"
    assert info.assumed["deviations"] == pytest.approx((3, 1.2), rel=0.25)
    assert info.assumed["angle"] == pytest.approx(135, abs=12)
