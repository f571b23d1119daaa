"""The parts of `restore` and `deblur`, each against a dense or plainly looped reference."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from references import ENGINES, HAS_NUMBA, distance, random, tikhonov

from pylops_tensor import ConvergenceWarning, Status, deblur
from pylops_tensor._imaging.canvas import Canvas
from pylops_tensor._imaging.completion import Completion, Gaps
from pylops_tensor._kernels import patches
from pylops_tensor._structure.toeplitz import ToeplitzInverse


def matrix_of(apply, shape):
    return np.array([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))]).T


@pytest.mark.parametrize("order", [1, 2, 7])
def test_toeplitz_inverses(order):
    rng = np.random.default_rng(order)
    columns, right = (
        np.fft.ifft(rng.random((20, 3)) ** 4, axis=0)[:order],
        random(rng, (order, 3), complex),
    )
    expected = [
        np.linalg.solve(scipy.linalg.toeplitz(c), r)
        for c, r in zip(columns.T, right.T, strict=True)
    ]
    assert distance(ToeplitzInverse(columns)(right).T, expected) < 1e-12


@pytest.mark.parametrize("bad", [0, 0.2])
@pytest.mark.parametrize(
    ("frame", "extent"), [((23,), (6,)), ((9, 8), (4, 3)), ((7, 9), (1, 5)), ((3, 4, 5), (5, 2, 3))]
)
def test_completion_is_least_squares_on_the_good_pixels(frame, extent, bad):
    rng = np.random.default_rng(0)
    weights, rho = rng.random(extent), 0.01
    canvas = Canvas.around(frame, [m - 1 for m in extent])
    good, data = rng.random((2, *frame)) >= bad, random(rng, (2, *frame))
    prior = random(rng, (2, *canvas.shape))
    transfer = canvas.transfer(weights, [m // 2 for m in extent], weights.dtype)
    completion = Completion(Gaps(canvas, good), transfer, canvas.pad(data, "edge"))
    completion.weigh(np.full(transfer.shape, rho))
    minimise = functools.partial(completion.minimise, tolerance=1e-26, steps=500)
    scene = completion.solve(canvas.transform(prior), minimise)

    blur = matrix_of(
        lambda x: canvas.crop(scipy.ndimage.convolve(x, weights, mode="wrap")), canvas.shape
    )
    for x, b, v, seen in zip(scene, data, prior, good, strict=True):
        assert distance(x, tikhonov(blur[seen.ravel()], b[seen], rho, v)) < 1e-10


def test_margins_take_few_steps_at_any_noise():
    truth = scipy.ndimage.gaussian_filter(random(np.random.default_rng(0), (90, 90)), 1)
    psf = np.hypot(*np.indices((9, 9)) - 4) <= 4
    image = scipy.ndimage.convolve(truth, psf / psf.sum())[10:-10, 10:-10]
    assert deblur(image, psf, mu=1e-6)[1].iterations < 120  # Golub-Kahan needs over 1000


def periodic_model(shape, psf):
    """The blur, and a root of the covariance whose correlation halves with each pixel."""
    blur = matrix_of(lambda x: scipy.ndimage.convolve(x, psf / psf.sum(), mode="wrap"), shape)
    rows = [(0.5 ** np.arange(n) + 0.5 ** np.arange(n, 0, -1)) / (1 - 0.5**n) for n in shape]
    return blur, np.linalg.cholesky(np.kron(*map(scipy.linalg.circulant, rows)))


@pytest.mark.parametrize("options", [{"mu": 0.02}, {"rule": "gcv"}, {"noise_norm": 0.5}])
def test_periodic_deblur_is_tikhonov_for_its_mu(options):
    rng = np.random.default_rng(0)
    psf, truth = rng.random((3, 4)), scipy.ndimage.gaussian_filter(random(rng, (14, 11)), 0.8)
    blur, root = periodic_model(truth.shape, psf)
    image = rng.normal(blur @ truth.ravel(), 0.04).reshape(truth.shape)
    restored, info = deblur(image, psf, boundary="periodic", **options)
    guess = scipy.ndimage.gaussian_filter(image, 3).ravel()
    misfit = image.ravel() - blur @ guess
    assert distance(restored, guess + root @ tikhonov(blur @ root, misfit, info.mu)) < 1e-11

    def gcv(mu):
        left = mu * np.linalg.inv(blur @ root @ root.T @ blur.T + mu * np.eye(image.size))
        return np.sum((left @ misfit) ** 2) / np.trace(left) ** 2

    assert "rule" not in options or gcv(info.mu) < min(gcv(1.1 * info.mu), gcv(info.mu / 1.1))
    assert "noise_norm" not in options or 0.5 <= info.residual_norm <= 0.505


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("seed", range(4))
def test_deblur_meets_a_noise_norm_with_unknown_borders(seed, dtype):
    rng = np.random.default_rng(seed)
    psf, sigma = rng.random(rng.integers(2, 8, 2)), 10 ** rng.uniform(-4, -2)
    truth = scipy.ndimage.gaussian_filter(random(rng, (60, 50, 2)), (1, 1, 0))
    image = rng.normal(scipy.ndimage.convolve(truth, psf[..., None] / psf.sum()), sigma)[8:-8, 8:-8]
    noise_norm = sigma * np.sqrt(image.size)
    restored, info = deblur(image.astype(dtype), psf, channel_axis=2, noise_norm=noise_norm)
    assert 1 <= info.residual_norm / noise_norm <= 1.01 and restored.dtype == dtype
    assert len(info.history["mu"]) == info.iterations


def test_deblur_warns_before_it_blurs_colours_together():
    rng = np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning, match="channel_axis=-1"):
        info = deblur(rng.random((20, 20, 3)), np.ones((3, 3, 3)), mu=1)[1]
    assert info.status is Status.SUSPECT_PSF


def test_deblur_leaves_a_thin_volume_alone():
    assert deblur(np.random.default_rng(0).random((3, 12, 12)), np.ones((3, 3, 3)), mu=1)[
        1
    ].converged


def test_deblur_notices_grain_from_too_small_a_noise_norm():
    rng = np.random.default_rng(0)
    truth, psf = 5 + scipy.ndimage.gaussian_filter(random(rng, (50, 50)), 2), rng.random((5, 5))
    image = rng.normal(scipy.ndimage.convolve(truth, psf / psf.sum()), 0.01)
    with pytest.warns(ConvergenceWarning):
        assert deblur(image, psf, noise_norm=0.01)[1].status is Status.NOISE_UNREACHABLE


@pytest.mark.parametrize("psf", [np.ones((3, 3)), np.eye(3) + 0.2])
def test_deblur_takes_no_texture_for_grain(psf):
    image = scipy.ndimage.convolve(np.random.default_rng(0).random((50, 50)), psf / psf.sum())
    assert deblur(image, psf, noise_norm=1e-3)[1].converged


def denoised(noisy, pilot, variance, turn=1):
    out = np.empty_like(noisy)
    patches.denoise(noisy, pilot, pilot[:1], np.full(len(noisy), variance), None, turn, out)
    return out


@pytest.mark.parametrize("engine", ENGINES)
def test_denoiser_is_ridge_regression_on_the_nearest_patches(engine, monkeypatch):
    monkeypatch.setattr(patches, "NUMBA_SIZE", 0 if engine == "numba" else np.inf)
    rng = np.random.default_rng(0)
    # Whole numbers keep the distances exact, so that ties fall to the earlier patch.
    noisy, pilot = random(rng, (40, 35), "f4"), rng.integers(0, 8, (40, 35)).astype("f4")
    sums, votes = np.zeros((2, 40, 35))
    for i, j in np.ndindex(7, 5):
        row, column = min(6 * i, 34), min(8 * j, 27)
        top, left = np.clip(row - 12, 0, 11), np.clip(column - 12, 0, 4)
        window = [
            np.s_[r : r + 6, c : c + 8]
            for r in range(top, top + 24)
            for c in range(left, left + 24)
        ]
        reference = pilot[row : row + 6, column : column + 8]
        group = sorted(window, key=lambda at: np.sum((pilot[at] - reference) ** 2))[:32]
        x, y = (np.array([each[at].ravel() for at in group], float) for each in (pilot, noisy))
        x -= x.mean(axis=0)
        mixing = x @ x.T @ np.linalg.inv(x @ x.T + 48 * 2.0 * np.eye(32)) + 1 / 32
        for at, mixture in zip(group, mixing, strict=True):
            sums[at] += (mixture @ y).reshape(6, 8) / (mixture @ mixture)
            votes[at] += 1 / (mixture @ mixture)
    assert distance(denoised(noisy[None, None], pilot[None, None], 2.0, 0), sums / votes) < 3e-6


@pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")
@pytest.mark.parametrize(
    "shape",
    [
        (1, 1, 5),
        (2, 1, 1200),
        (1, 1, 3, 2),
        (2, 1, 70, 90),
        (1, 2, 30, 9),
        (1, 7, 20, 33),
        (1, 1, 2, 9, 9),
        (1, 2, 9, 17, 30),
    ],
)
def test_engines_and_threads_agree(shape, monkeypatch):
    rng = np.random.default_rng(0)
    noisy, pilot = random(rng, shape, "f4"), rng.integers(0, 8, shape).astype("f4")
    monkeypatch.setattr(patches, "NUMBA_SIZE", 0)
    compiled = denoised(noisy, pilot, 3.0)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    np.testing.assert_array_equal(denoised(noisy, pilot, 3.0), compiled)
    monkeypatch.setattr(patches, "NUMBA_SIZE", np.inf)
    assert distance(compiled, denoised(noisy, pilot, 3.0)) < 1e-5


@pytest.mark.parametrize("engine", ENGINES)
def test_denoiser_keeps_what_is_far_above_the_noise(engine, monkeypatch):
    monkeypatch.setattr(patches, "NUMBA_SIZE", 0 if engine == "numba" else np.inf)
    wave = np.sin(np.add.outer(0.7 * np.arange(40), 0.3 * np.arange(40)), dtype="f4")[None, None]
    assert distance(denoised(wave, wave, 1e-12), wave) < 1e-3
