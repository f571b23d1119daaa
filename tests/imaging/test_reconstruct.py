"""`reconstruct`, beside total variation and against its own promises."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg
from references import distance

from pylops_tensor import ConvergenceWarning, Status, reconstruct, total_variation
from pylops_tensor.problems import add_noise

N = 40
Y, X = np.indices((N, N))
SCENE = 1 + np.where(np.hypot(Y - 18, X - 22) < 13, np.sin((X + 2 * Y) / 2.5), X / N)


def sampling(size, share, dtype=float):
    kept = np.random.default_rng(0).permutation(size)[: int(share * size)]
    return pylops.Restriction(size, np.union1d(kept, [0]), dtype=dtype)


GAPS = sampling(N * N, 0.4) @ pylops.Identity((N, N))
FOURIER = sampling(N * N, 0.5, complex) @ pylops.signalprocessing.FFT2D((N, N), engine="scipy")
BLUR = pylops.signalprocessing.Convolve2D((N, N), np.ones((3, 3)) / 9, (1, 1))
B, NOISE = add_noise(GAPS @ SCENE.ravel(), 0.02, rng=0)
B.flags.writeable = False


@pytest.fixture(scope="module")
def plain():
    return reconstruct(GAPS, B)[0]


@pytest.mark.parametrize("op", [GAPS, FOURIER, sampling(N * N, 0.5) @ BLUR])
@pytest.mark.slow
def test_beats_total_variation_and_finds_the_noise(op):
    b, noise_norm = add_noise(op @ SCENE.ravel(), 0.03, rng=0)
    blocky = distance(total_variation(op, b, noise_norm, bounds=(0, None))[0], SCENE)
    for told in (noise_norm, None):
        x, info = reconstruct(op, b, told, bounds=(0, None))
        assert x.shape == (N, N) and x.dtype == float and distance(x, SCENE) < 0.8 * blocky
        # Between scattered pixels these fine stripes pass for noise; without them the ratio is 0.9.
        most = 4.6 if op is GAPS and told is None else 2
        assert 0.7 < info.assumed["noise_norm"] / noise_norm < most
        assert info.residual_norm == pytest.approx(np.linalg.norm(op @ x.ravel() - b))


@pytest.mark.parametrize(("of_op", "of_b", "offset"), [(1e-90, 1e80, 0), (1, 1, 1e7)])
def test_scale_and_offset(plain, of_op, of_b, offset):
    x, _ = reconstruct(of_op * GAPS, of_b * (B + offset))
    assert distance(x * (of_op / of_b) - offset, plain) < 0.01


def test_single_precision_and_exact_data():
    op = sampling(N * N, 0.4, "f4")
    x, _ = reconstruct(op, op @ SCENE.astype("f4").ravel(), dims=(N, N))
    assert x.dtype == "f4" and distance(x, SCENE) < 0.09


def test_weights_mark_gaps(plain):
    is_kept = GAPS.H @ np.ones(B.size) > 0
    image = np.where(is_kept, GAPS.H @ B, np.nan).reshape(N, N)
    x, _ = reconstruct(pylops.Identity((N, N)), image, weights=np.isfinite(image))
    assert distance(x, plain) < 0.01


@pytest.mark.parametrize(
    ("truth", "channel_axis"),
    [
        (np.dstack([SCENE, 3 - SCENE, SCENE / 2]), None),
        (np.stack([np.roll(SCENE, 2 * t, 1) for t in range(6)]), 0),
        (np.stack([SCENE + t / 10 for t in range(6)]), None),
        (SCENE * np.exp(1j * X / 20), None),
        (np.sin(np.arange(600) / 6) ** 3, None),
    ],
    ids=["colour", "video", "volume", "complex", "signal"],
)
@pytest.mark.slow
def test_kinds_of_picture(truth, channel_axis):
    op = sampling(truth.size, 0.4, truth.dtype)
    b, _ = add_noise(op @ truth.ravel(), 0.02, rng=0)
    x, _ = reconstruct(op, b, dims=truth.shape, channel_axis=channel_axis)
    assert x.shape == truth.shape and x.dtype == truth.dtype and distance(x, truth) < 0.09


def test_another_denoiser_sees_the_callers_scale(capsys):
    sigmas, seen = [], []

    def denoiser(x, sigma):
        assert x.shape == (N, N) and 500 < x.mean() < 2000
        sigmas.append(sigma)
        return scipy.ndimage.gaussian_filter(x, min(sigma / 150, 1))

    x, info = reconstruct(GAPS, 1000 * B, denoiser=denoiser, callback=seen.append, show=True)
    assert distance(x, 1000 * SCENE) < 0.15 and 100 < sigmas[0] > 5 * sigmas[-1]
    assert len(seen) == len(sigmas) == info.iterations and np.array_equal(seen[-1], x)
    assert "s left" in capsys.readouterr().out


def test_back_projection_as_a_first_guess_does_no_harm(plain):
    assert distance(reconstruct(GAPS, B, x0=GAPS.H @ B)[0], SCENE) < 1.1 * distance(plain, SCENE)


def test_strength_calms_the_picture():
    residuals = [reconstruct(GAPS, B, NOISE, strength=s)[1].residual_norm for s in (0.5, 3)]
    assert residuals[0] < residuals[1] / 1.5


@pytest.mark.slow
def test_losses():
    b, is_wild = add_noise(BLUR @ SCENE, 0.01, rng=0)[0], (7 * X + 3 * Y) % 23 == 0
    x, info = reconstruct(BLUR, b + is_wild * np.where(X == 0, 1e30, 3), loss="robust")
    assert distance(x, SCENE) < 1.5 * distance(reconstruct(BLUR, b)[0], SCENE)
    assert info.assumed["outliers"][is_wild].all() and info.assumed["outliers"].mean() < 0.06
    dark = 20 * SCENE * (X > 20)
    counts = np.random.default_rng(0).poisson(np.maximum(BLUR @ dark, 0))
    poisson, squared = (
        distance(reconstruct(BLUR, counts, loss=loss, bounds=(0, None))[0], dark)
        for loss in ("poisson", "squared")
    )
    assert poisson < squared


def test_failures_warn():
    with pytest.warns(ConvergenceWarning):
        x, info = reconstruct(GAPS, B, NOISE, bounds=(0, 1))
    assert info.status is Status.NOISE_UNREACHABLE and "bounds" in info.message and x.max() == 1
    with pytest.warns(ConvergenceWarning):
        x, info = reconstruct(GAPS, 0 * B, bounds=(1, 2))
    assert info.status is Status.NOISE_UNREACHABLE and x.min() >= 1
    wrong = scipy.sparse.linalg.LinearOperator(GAPS.shape, GAPS.matvec, lambda y: GAPS.H @ y[::-1])
    with pytest.warns(ConvergenceWarning):
        assert reconstruct(wrong, B, dims=(N, N))[1].status is Status.WRONG_ADJOINT


def test_nothing_to_solve():
    x, info = reconstruct(GAPS, 0 * B)
    assert info.status is Status.NOTHING_TO_SOLVE and x.shape == (N, N) and not x.any()
    assert distance(reconstruct(GAPS, 0 * B + 3)[0], 0 * SCENE + 3) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"op": sampling(N * N, 0.4)}, "Give it as dims"),
        ({"strength": 0}, "strength"),
        ({"denoiser": lambda x, sigma: x.ravel()}, "finite array of shape"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(**{"op": GAPS, "b": B} | options)


def test_prior_in_a_loop_of_pyproximal():
    pyproximal = pytest.importorskip("pyproximal")
    from pylops_tensor.proximal import PatchPrior

    noisy = np.random.default_rng(0).normal(SCENE, 0.2).ravel()
    assert distance(PatchPrior((N, N)).prox(noisy, 0.2**2), SCENE) < distance(noisy, SCENE) / 2
    b = (BLUR @ SCENE).ravel()
    x = pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(Op=BLUR, b=b), PatchPrior((N, N), sigma=1e-4), b, tau=1.0, niter=10
    )
    assert distance(x, SCENE) < distance(b, SCENE) / 1.5
