"""`sparse_inversion`, against linear programming and dense reweighted least squares."""

import numpy as np
import pylops
import pytest
import scipy.optimize
from dense_estimators import lasso, lasso_objective
from references import distance, random

from pylops_tensor import ConvergenceWarning, Status, priors, regularize, sparse_inversion
from pylops_tensor.problems import add_noise

RNG = np.random.default_rng(0)
SENSING = RNG.standard_normal((50, 120))
SPIKES = RNG.permutation(np.r_[2, -1, 1.5, 0.7, -0.8, 1, np.zeros(114)])
B, NOISE = add_noise(SENSING @ SPIKES, 0.03, rng=1)
B.flags.writeable = False


@pytest.mark.parametrize("mu", [0.05, 2, 100])
def test_objective_for_a_given_mu(mu):
    x, info = sparse_inversion(SENSING, B, mu=mu)
    least = lasso_objective(SENSING, B, lasso(SENSING, B, mu, 600), mu)
    assert 0.9999 * least <= lasso_objective(SENSING, B, x, mu) <= 1.001 * least
    assert info.mu == mu and np.array_equal(info.coefficients, x)


def test_mu_is_the_eps_of_fista():
    theirs = pylops.optimization.sparsity.fista(pylops.MatrixMult(SENSING), B, niter=2000, eps=3)[0]
    assert distance(sparse_inversion(SENSING, B, mu=3)[0], theirs) < 1e-3


@pytest.mark.parametrize("noise_norm", [None, 0])
def test_exact_data_gives_basis_pursuit(noise_norm):
    b = SENSING @ SPIKES
    parts = scipy.optimize.linprog(np.ones(240), A_eq=np.hstack([SENSING, -SENSING]), b_eq=b).x
    assert distance(sparse_inversion(SENSING, b, noise_norm)[0], parts[:120] - parts[120:]) < 1e-7


def test_exact_data_under_a_blur_is_resolved():
    blur = np.exp(-(np.subtract.outer(np.arange(60), np.arange(60)) ** 2) / 18)
    truth = 1.0 * np.isin(np.arange(60), [12, 30, 35])
    assert distance(sparse_inversion(blur, blur @ truth)[0], truth) < 1e-3


@pytest.mark.parametrize("noise_norm", [None, NOISE])
def test_chosen_mu_is_nearly_the_best_and_reweighting_beats_it(noise_norm):
    best = min(distance(lasso(SENSING, B, mu), SPIKES) for mu in np.geomspace(0.2, 20, 7))
    assert distance(sparse_inversion(SENSING, B, noise_norm)[0], SPIKES) < 1.4 * best
    assert distance(sparse_inversion(SENSING, B, noise_norm, reweight=True)[0], SPIKES) < best


@pytest.mark.parametrize(("of_op", "of_b"), [(1e-120, 1e100), (1e100, 1e-100)])
def test_scale(of_op, of_b):
    expected = sparse_inversion(SENSING, B, reweight=True)[0]
    x, _ = sparse_inversion(of_op * SENSING, of_b * B, reweight=True)
    assert distance(x * (of_op / of_b), expected) < 1e-3


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("dtype", [float, complex])
def test_redundant_fourier_transform(is_real, dtype):
    fourier = pylops.signalprocessing.FFT(96, nfft=192, real=is_real, engine="scipy")
    signal = np.cos(2 * np.pi * 17 / 192 * np.arange(96) + 1) + np.sin(np.pi / 2 * np.arange(96))
    op = pylops.Restriction(96, np.random.default_rng(2).permutation(96)[:40], dtype=dtype)
    x, info = sparse_inversion(op, add_noise(signal[op.iava], 0.01, 0)[0], transform=fourier.H)
    assert np.isrealobj(x) == is_real and distance(x, signal) < 0.03
    assert distance(fourier.H @ info.coefficients, x) < 1e-12


def test_shapes_and_callback_follow_the_picture():
    cosines, seen = pylops.signalprocessing.DCT((8, 6)).H, []
    truth = cosines @ (np.arange(48.0).reshape(8, 6) == 13).astype(float)
    x, info = sparse_inversion(
        pylops.Identity((8, 6)), truth, mu=1e-3, transform=cosines, callback=seen.append
    )
    assert x.shape == info.coefficients.shape == (8, 6) and np.count_nonzero(info.coefficients) == 1
    assert len(seen) == info.iterations and np.array_equal(seen[-1], x)


def test_failures_warn():
    with pytest.warns(ConvergenceWarning):
        assert sparse_inversion(SENSING, B, maxiter=3)[1].status is Status.MAXITER
    with pytest.warns(ConvergenceWarning):
        _, info = sparse_inversion(SENSING[:, :20], B, NOISE)
    assert info.status is Status.NOISE_UNREACHABLE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 0}, "noise_norm=0"),
        ({"transform": np.ones((7, 120))}, r"transform\.H"),
        ({"loss": "huber"}, "Unknown loss"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sparse_inversion(SENSING, B, **options)


@pytest.mark.parametrize("level", [0.02, 0])
def test_a_small_complex_problem_is_solved_exactly(level):
    rng = np.random.default_rng(0)
    op, truth = random(rng, (40, 100), complex), np.zeros(100, complex)
    truth[rng.choice(100, 12, replace=False)] = random(rng, (12,), complex) * np.logspace(0, -2, 12)
    b, noise_norm = add_noise(op @ truth, level, rng)
    x, info = sparse_inversion(op, b, noise_norm or None)
    assert info.method == "active set" and distance(x, truth) < max(3 * level, 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(30, 90), (90, 30)])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("share", [0.3, 1e-2, 1e-6])
def test_the_active_set_meets_the_conditions_for_a_minimum(dtype, shape, width, share):
    rng = np.random.default_rng(0)
    op, b = random(rng, shape, dtype), random(rng, shape[:1], dtype)
    mu = share * abs(b.conj() @ op).max()
    x, info = regularize(op, b, priors.GroupL1(np.arange(shape[1]) // width), mu=mu)
    pulls, groups = (2 * op.conj().T @ (b - op @ x) / mu).reshape(-1, width), x.reshape(-1, width)
    lengths = np.linalg.norm(groups, axis=1)
    is_on = lengths > 0
    assert info.method == "active set" and is_on.any()
    assert np.allclose(pulls[is_on], groups[is_on] / lengths[is_on, None], rtol=0, atol=1e-5)
    assert (np.linalg.norm(pulls[~is_on], axis=1) <= 1 + 1e-5).all()


def parallel_columns(kind):
    """An operator with more unknowns than are solved for exactly at once, and a few spikes."""
    rng = np.random.default_rng(0)
    if kind == "directions":
        op = np.exp(1j * np.pi * np.outer(np.arange(32), np.linspace(-1, 1, 720, endpoint=False)))
    elif kind == "uncentred":
        op = rng.standard_normal((120, 3000)) + 5
    else:
        bell = np.exp(-(np.arange(-20, 21) ** 2) / 50).astype(kind)
        op = pylops.signalprocessing.Convolve1D(4500, bell, 20, dtype=kind)
    truth = np.zeros(op.shape[1], op.dtype)
    truth[[100, 333, 600]] = 1, 0.6, 0.8
    return op, truth


@pytest.mark.parametrize("kind", ["directions", "uncentred", "float64", "float32"])
@pytest.mark.parametrize("level", [1e-3, 0])
def test_spikes_do_not_spread_over_nearly_parallel_columns(kind, level):
    op, truth = parallel_columns(kind)
    x, info = sparse_inversion(op, add_noise(op @ truth, level, rng=0)[0])
    assert info.converged and x.dtype == truth.dtype
    assert distance(x, truth) < max(30 * level, 1e-4)  # spread out, they err by 0.2 to 0.9


@pytest.mark.parametrize(("size", "method"), [(120, "interior point"), (4500, "FISTA")])
def test_another_method_takes_over_where_the_active_set_stalls(monkeypatch, size, method):
    monkeypatch.setattr("pylops_tensor._methods.proximal.lasso._MOST_WORK", 0)
    op, truth = (SENSING, SPIKES) if size == 120 else parallel_columns("float64")
    b, noise_norm = add_noise(op @ truth, 0.03, rng=1)
    x, info = sparse_inversion(op, b)
    assert info.converged and info.method == method
    assert np.linalg.norm(op @ (x - truth)) < noise_norm


def test_free_columns_that_are_nearly_dependent_still_reach_the_minimum():
    rng = np.random.default_rng(0)
    op = np.exp(-0.5 * ((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 500)) / 0.02) ** 2)
    b = add_noise(op[:, ::35] @ rng.standard_normal(15), 0.02, rng)[0]
    x, info = regularize(op, b, priors.L1(weights=np.arange(500) >= 8), mu=0.1)
    residual, free = b - op @ x, np.linalg.qr(op[:, :8])[0]
    assert info.converged and np.sum((residual @ free) ** 2) < 1e-4 * residual @ residual


def test_wavelets_under_a_blur_have_exact_zeros_although_their_columns_span_decades():
    pytest.importorskip("pywt")
    bell = np.exp(-(np.arange(-16, 17) ** 2) / 32)
    op = pylops.signalprocessing.Convolve1D(256, bell, 16)
    b = add_noise(op @ np.repeat([0.0, 1, 0.5, 0], 64), 0.01, rng=0)[0]
    info = sparse_inversion(op, b, transform=pylops.signalprocessing.DWT(256, -1, "db4", 4).H)[1]
    assert info.method == "active set" and np.count_nonzero(info.coefficients) < 64
