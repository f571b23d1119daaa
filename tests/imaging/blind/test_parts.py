"""The steps of `estimate_psf`, each against a dense or direct computation."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.stats

from pylops_tensor._imaging.blind import kernels, mixture
from pylops_tensor._imaging.blind.picture import Picture
from pylops_tensor._imaging.blind.search import search
from pylops_tensor._imaging.blind.streaks import repeated_streak
from pylops_tensor._imaging.canvas import Canvas


@pytest.mark.parametrize(
    ("frame", "shape"), [((60,), (7,)), ((30, 27), (5, 4)), ((12,) * 3, (3,) * 3)]
)
def test_kernel_fit_is_non_negative_least_squares(frame, shape):
    rng, canvas = np.random.default_rng(0), Canvas(frame, frame)
    scene, b = rng.normal(size=(2, *frame))
    b += scipy.ndimage.convolve(scene, rng.normal(size=shape), mode="wrap")
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    matrix = np.transpose([scipy.ndimage.convolve(scene, k, mode="wrap").ravel() for k in units])
    spectrum = canvas.transform(scene)
    fit = kernels.KernelFit(
        canvas, abs(spectrum) ** 2, spectrum.conj() * canvas.transform(b), shape
    )
    expected = scipy.optimize.nnls(matrix, b.ravel())[0]
    assert np.allclose(fit.minimise(np.ones(shape)).ravel(), expected / expected.sum(), atol=1e-3)


def test_shrinkage_learns_a_mixture_and_comes_near_its_posterior_mean():
    rng, variances, shares = np.random.default_rng(0), np.array([1 / 16, 16]), np.array([0.8, 0.2])
    truth = rng.normal(size=(2, 200, 200)) * rng.choice(variances, (200, 200), p=shares) ** 0.5
    noisy, prior = rng.normal(truth, 0.5), mixture.Mixture(1.0)
    totals = variances + 0.25
    chances = shares * scipy.stats.norm.pdf(noisy[..., None], 0, totals**0.5).prod(axis=0)
    exact = chances @ (variances / totals) / chances.sum(axis=-1)
    # EM is slow to tell apart the components that lie below the noise.
    for rounds, limit in (20, 0.05), (180, 0.03):
        for _ in range(rounds):
            gain, variance = prior.shrink(noisy, 0.25, np.ones((200, 200), bool))
        assert abs(gain - exact).mean() < limit  # where the gains are 0.2 and 0.98
        assert variance == pytest.approx(np.mean((exact * noisy - truth) ** 2), rel=0.1)


def test_streak_of_lamps_is_the_kernel():
    path, lamps = np.zeros((15, 15)), np.zeros((150, 150))
    path[:, 0] = path[-1] = 1
    lamps[[20, 30, 80, 120], [25, 100, 60, 120]] = 1
    pixels = scipy.ndimage.convolve(lamps, path).astype(np.float32)
    pixels[60:63, 90:130] = 0.8  # a bright bar, which does not recur
    streak = repeated_streak(Picture(pixels, np.ones(pixels.shape, bool)), (50, 50))
    best = scipy.signal.correlate(streak, path).max()
    assert best > 0.99 * np.linalg.norm(streak) * np.linalg.norm(path)


@pytest.mark.slow
def test_search_does_not_copy_a_repeating_pattern():
    skimage = pytest.importorskip("skimage")
    tile = skimage.transform.resize(skimage.data.coffee()[..., 1], (94, 125))
    pixels = scipy.ndimage.gaussian_filter(np.tile(tile, (8, 8)), 1.5).astype(np.float32)
    levels = search(Picture(pixels, np.ones(pixels.shape, bool)), (250, 333))
    assert max(next(kernel for factor, kernel in levels if factor < 3).shape) < 30
