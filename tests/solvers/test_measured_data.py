"""Counts, error bars, mixed units, backgrounds and single precision: the right value for each."""

import functools
import warnings

import dense_estimators
import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg as spla
from references import distance, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    hessenberg_tikhonov,
    spectral_tikhonov,
    total_variation,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

norm = np.linalg.norm


def bell(n, width):
    matrix = scipy.linalg.toeplitz(np.exp(-0.5 * (np.arange(n) / width) ** 2))
    return matrix / matrix.sum(axis=1, keepdims=True)


def block(n):
    truth = np.zeros((n, n))
    truth[n // 5 : 3 * n // 5, n // 3 : 5 * n // 6] = 1
    return truth


@pytest.mark.parametrize("width", [0.01, 0.7, 1.2])
def test_falling_counts_with_error_bars(width):
    op, truth = bell(40, width), 1e4 * 500.0 ** -np.linspace(0, 1, 40)
    b = np.random.default_rng(0).poisson(op @ truth)
    assert bounded_tikhonov(op, b, weights=b**-0.5)[0].sum() == pytest.approx(truth.sum(), rel=0.01)


@pytest.mark.parametrize("solve", [bounded_tikhonov, gkb_tikhonov])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("decades", [3, 6, 9])
def test_templates_in_different_units(solve, dtype, decades):
    rng, units, amounts = np.random.default_rng(2), np.logspace(0, decades, 5), [1, 2, 0.5, 1, 3]
    op = rng.random((40, 5)) * units
    b = op @ (amounts / units) + 0.01 * rng.standard_normal(40)
    # Six decades are at the edge of single precision, where Golub-Kahan may say so instead.
    may_warn = (solve, dtype, decades) == (gkb_tikhonov, "f4", 6)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        x, info = solve(op.astype(dtype), b.astype(dtype))
    if not (may_warn and info.status is Status.INACCURATE):
        assert info.converged
        np.testing.assert_allclose(x * units, amounts, atol=0.04)


def test_short_column_of_a_large_operator_is_noticed():
    rng, units = np.random.default_rng(0), np.r_[1e-7, np.ones(2999)]
    op = scipy.sparse.csr_array(
        (rng.random(27_000), (np.arange(27_000) // 3, rng.integers(3000, size=27_000)))
    )
    truth = np.r_[10, rng.random(2999)]
    b = add_noise(op @ truth, 0.01, rng)[0]
    with pytest.warns(ConvergenceWarning, match="Scale the columns"):
        assert gkb_tikhonov(op * units, b.astype("f4"))[1].status is Status.INACCURATE
    scales = 1 / spla.norm(op * units, axis=0)
    x = scales * gkb_tikhonov(pylops.MatrixMult(op * units) @ pylops.Diagonal(scales), b)[0]
    assert distance(x * units, truth) < 0.05


def test_single_precision_chooses_as_double_does():
    op, truth = bell(100, 3), np.zeros(100)
    truth[[20, 26, 60, 80]] = 1, 0.7, 2, 1
    b = op @ truth + 1e-4 * np.random.default_rng(0).standard_normal(100)
    x = bounded_tikhonov(op, b.astype("f4"))[0]
    assert x.dtype == "f4" and distance(x, bounded_tikhonov(op, b)[0]) < 1e-3
    assert distance(x, truth) < 0.03


@pytest.mark.parametrize("solve", [gkb_tikhonov, bounded_tikhonov, total_variation])
@pytest.mark.parametrize("n", [22, 24, 70])
def test_small_signal_on_a_background(solve, n):
    op, rng = KroneckerProduct([bell(n, 1.5)] * 2), np.random.default_rng(0)
    b = (op @ block(n) + 1013 + 0.01 * rng.standard_normal((n, n))).astype("f4")
    options = {"mu": 1e-3} | ({} if solve is total_variation else {"penalty": "gradient"})
    plain = gkb_tikhonov if solve is bounded_tikhonov else solve
    x, expected = solve(op, b, **options)[0], plain(op, b.astype(float) - 1013, **options)[0]
    # ADMM stops within 0.1% of the least objective. At n = 24 that leaves the solve in double
    # precision 3.5e-3 from the minimiser.
    limit = 3.5e-3 if (solve, n) == (total_variation, 24) else 1e-3
    assert x.dtype == "f4" and distance(x - np.float32(1013), expected) < limit


def steps_under_a_blur(n=120):
    position = np.linspace(0, 1, n)
    return bell(n, 3), (position > 0.3) - 0.5 * (position > 0.6)


def test_faint_signal_on_a_constant_gets_advice_that_works():
    op, truth = steps_under_a_blur()
    b = op @ (truth + 1e8) + 0.01 * np.random.default_rng(0).standard_normal(truth.size)
    assert "as x0, or penalty='gradient'" in gkb_tikhonov(op, b)[1].message
    for advice in ({"x0": np.full(truth.size, 1e8)}, {"penalty": "gradient"}):
        assert distance(gkb_tikhonov(op, b, **advice)[0] - 1e8, truth) < 0.2


def test_total_variation_of_a_short_signal():
    op, truth = steps_under_a_blur()
    b = op @ truth + 0.01 * np.random.default_rng(0).standard_normal(truth.size)
    x, info = total_variation(op, b)
    assert info.converged and distance(x, truth) < 0.1


@pytest.mark.parametrize(
    "solve", [total_variation, functools.partial(bounded_tikhonov, penalty="gradient")]
)
def test_constant_data(solve):
    np.testing.assert_allclose(solve(bell(120, 3), np.full(120, 3.0))[0], 3, rtol=1e-8)


def test_equal_bounds_fix_an_unknown_in_single_precision():
    op, truth = steps_under_a_blur()
    lower, upper = np.zeros(truth.size), np.ones(truth.size)
    lower[50] = upper[50] = 0.3
    x, info = bounded_tikhonov(op, (op @ truth).astype("f4"), mu=1e-3, bounds=(lower, upper))
    assert info.converged and x[50] == pytest.approx(0.3, rel=1e-6)


def test_background_without_a_penalty():
    op, rng = KroneckerProduct([bell(24, 1.5)] * 2), np.random.default_rng(0)
    b = (op @ block(24) + 1013 + 0.01 * rng.standard_normal((24, 24))).astype("f4")
    expected = tikhonov(op.todense(), b, 1e-2)
    assert norm(gkb_tikhonov(op, b, mu=1e-2)[0].ravel() - expected) < 0.01 * norm(block(24))


@pytest.mark.parametrize(
    ("n", "weight"),
    [(14, 1e6), (24, 1e3), *(pytest.param(70, w, marks=pytest.mark.slow) for w in (1e3, 1e6))],
)
def test_total_variation_with_a_few_precise_data(n, weight):
    rng, op, weights = (
        np.random.default_rng(0),
        KroneckerProduct([bell(n, 1.5)] * 2),
        np.ones((n, n)),
    )
    weights.flat[rng.choice(n * n, 5)] = weight
    b = op @ block(n) + 0.01 * rng.standard_normal((n, n)) / weights

    def objective(x):
        slopes = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return norm(weights * (op @ x - b)) ** 2 + 3e-3 * np.hypot(*slopes).sum()

    x = total_variation(op, b, mu=3e-3, weights=weights)[0]
    # At n = 14 the minimiser itself is 0.081 from the block, by dense Newton steps.
    assert objective(x) < objective(block(n)) and distance(x, block(n)) < (
        0.082 if n == 14 else 0.06
    )


@pytest.mark.parametrize("weight", [1e3, 1e6])
def test_large_penalised_problem_with_a_few_precise_data(weight):
    rng, n = np.random.default_rng(0), 60
    factor, weights = scipy.sparse.csr_array(gaussian_toeplitz(n, 2, 1)), np.ones(n * n)
    weights[rng.choice(n * n, 9)] = weight
    op = KroneckerProduct([factor] * 2)
    b = op @ block(n).ravel() + 0.01 * rng.standard_normal(n * n) / weights
    x, info = gkb_tikhonov(op, b, penalty="gradient", weights=weights)
    unweighted, plain = gkb_tikhonov(op, b, penalty="gradient")
    # GCV is flat here: its exact values at the two mu differ by 0.4%.
    assert 1 / 2 < info.mu / plain.mu < 2
    assert distance(x, block(n)) < 1.01 * distance(unweighted, block(n))
    slope, matrix = np.diff(np.eye(n), axis=0), scipy.sparse.kron(factor, factor)
    rough = scipy.sparse.kronsum(*[scipy.sparse.csr_array(slope.T @ slope)] * 2)
    blocks = [[scipy.sparse.diags_array(weights**-2), matrix], [matrix.T, -info.mu * rough]]
    expected = spla.spsolve(scipy.sparse.block_array(blocks, format="csc"), np.pad(b, (0, n * n)))
    assert distance(x, expected[n * n :]) < 1e-4


@functools.cache
def relaxation_map(n):
    times = np.logspace(-3, 1, n)
    recovery = 1 - 2 * np.exp(-np.logspace(-3, 1, 12)[:, None] / times)
    decay = np.exp(-np.linspace(1e-3, 2, 40)[:, None] / times)
    peaks = [np.exp(-((np.log10(times) + centre) ** 2) / 0.08) for centre in (0.5, 1, 1.5, 1.8)]
    clean = recovery @ (np.outer(*peaks[:2]) + np.outer(*peaks[2:])) @ decay.T
    return recovery, decay, add_noise(clean, 0.01, rng=0)[0]


@pytest.mark.parametrize(
    "form",
    [
        "factors",
        "matrix",
        "weights",
        pytest.param("curvature", marks=pytest.mark.slow),
        "upper bound",
    ],
)
def test_relaxation_map_is_the_bounded_minimiser(form):
    *factors, b = relaxation_map(24)
    op, matrix, options = KroneckerProduct(factors), np.kron(*factors), {}
    rows, weights, high = np.eye(576), np.ones(b.size), np.inf
    if form == "weights":
        options["weights"] = weights = np.linspace(1, 3, b.size)
    elif form == "curvature":
        options["penalty"], rows = "curvature", np.vstack(dense_estimators.differences((24, 24), 2))
    elif form == "upper bound":
        options["bounds"] = 0, (high := 0.4)
    x, info = bounded_tikhonov(matrix if form == "matrix" else op, b.ravel(), **options)
    reference = dense_estimators.Bounded(
        weights[:, None] * matrix, weights * b.ravel(), rows, 0.0, high
    )
    if form == "upper bound":  # SciPy takes long, so test the conditions for a minimum
        gradient = matrix.T @ (matrix @ x - b.ravel()) + info.mu * x
        assert norm(x - np.clip(x - gradient, 0, high)) < 1e-9 * norm(x) and x.max() == high
    else:
        assert distance(x, reference(info.mu)[0]) < 1e-7


@pytest.mark.slow
def test_relaxation_map_of_ten_thousand_unknowns():
    *factors, b = relaxation_map(100)
    op = KroneckerProduct(factors)
    x, info = bounded_tikhonov(op, b)
    assert distance(np.maximum(op.H @ (b - op @ x), 0) / info.mu, x) < 1e-6


def test_wide_non_negative_fit_in_tiny_units():
    rng = np.random.default_rng(0)
    op = rng.standard_normal((300, 600)) * 1e-21
    b = op @ (np.maximum(rng.standard_normal(600) - 1.3, 0) * 1e12) + 1e-10 * rng.random(300)
    x, info = bounded_tikhonov(op, b)
    least = scipy.optimize.nnls(op * 1e21, b / norm(b), maxiter=10**5)[1]
    assert norm(op @ x - b) / norm(b) < least + 1e-6 and info.mu == 0


STATED = {
    "quadrature": gkb_tikhonov,
    "discrepancy": functools.partial(gkb_tikhonov, rule="discrepancy"),
    "spectral": spectral_tikhonov,
    "penalty": functools.partial(gkb_tikhonov, penalty="curvature"),
    "bounded": bounded_tikhonov,
    "Hessenberg": hessenberg_tikhonov,
}


@pytest.mark.parametrize("solve", STATED.values(), ids=STATED)
@pytest.mark.parametrize("excess", [0.5, 1, 2, 3])
@pytest.mark.parametrize("seed", [0, 1])
def test_noise_that_exceeds_the_stated_norm_by_chance(solve, excess, seed):
    op, truth = KroneckerProduct([bell(200, 12)]), np.sin(np.linspace(0, np.pi, 200)) ** 2
    b, drawn = add_noise(op @ truth, 0.01, rng=seed)
    x, info = solve(op, b, drawn / (1 + excess / 20))
    told = distance(solve(op, b, drawn)[0], truth)
    if solve is bounded_tikhonov and seed == 0:  # this draw misleads UPRE, whatever it is told
        limit = 1.1 * told
    elif solve in (gkb_tikhonov, STATED["penalty"], bounded_tikhonov):
        limit = 2 * told
    else:  # these aim at eta * noise_norm, and fit the excess of the noise where they can reach it
        limit = 0.13 if solve is hessenberg_tikhonov else 0.04
    assert distance(x, truth) < limit
    assert info.residual_norm < 1.04 * drawn  # eta, and an estimate of the noise that is 3% high


@pytest.mark.parametrize("solve", list(STATED.values())[:5], ids=list(STATED)[:5])
def test_a_regression_cannot_fit_the_excess_of_its_noise_and_is_right_all_the_same(solve):
    op = np.random.default_rng(0).standard_normal((200, 4))
    b, drawn = add_noise(op @ np.arange(1.0, 5), 0.01, rng=0)
    x, info = solve(KroneckerProduct([op]), b, drawn / 1.1)
    assert info.converged
    assert distance(x, np.linalg.lstsq(op, b)[0]) < 0.005


@pytest.mark.parametrize("solve", list(STATED.values())[:5], ids=list(STATED)[:5])
def test_noise_that_exceeds_it_beyond_chance_is_reported(solve):
    op = KroneckerProduct([np.vander(np.linspace(0, 1, 200), 5)])
    b, drawn = add_noise(op @ np.ones(5), 0.01, rng=0)
    with pytest.warns(ConvergenceWarning):
        assert solve(op, b, drawn / 1.3)[1].status is Status.NOISE_UNREACHABLE


EXACT = {
    "plain": functools.partial(gkb_tikhonov, accelerate=False),  # which keeps Golub-Kahan
    "penalty": functools.partial(gkb_tikhonov, penalty="gradient"),
    "bounded": bounded_tikhonov,
    "variation": total_variation,
}


@functools.cache
def exact_problem(dims):
    op = KroneckerProduct([gaussian_toeplitz(n, 7, 2) for n in dims])
    coarse = np.random.default_rng(0).random([n // 6 for n in dims])
    truth = np.kron(coarse, np.ones([6] * len(dims))).ravel()
    peer = spla.lsqr(op, op @ truth, atol=0, btol=0, conlim=0, iter_lim=100)[0]
    return op, truth, peer


@pytest.mark.slow
@pytest.mark.parametrize("solve", EXACT.values(), ids=EXACT)
@pytest.mark.parametrize("noise_norm", [None, 0])
@pytest.mark.parametrize(("dims", "dtype"), [((150,), "f8"), ((66, 66), "f8"), ((66, 66), "f4")])
def test_exact_data_ends_soon(solve, noise_norm, dims, dtype):
    op, truth, peer = exact_problem(dims)
    x, info = solve(op, (op @ truth).astype(dtype), noise_norm)
    assert distance(x, truth) <= distance(peer, truth)
    misfit = distance(op @ x, op @ truth)
    assert misfit < distance(op @ peer, op @ truth) / 2
    assert misfit < 1e-6 or "exact" in info.message  # an early end must be owned up to
    # Asked for rounding level, Golub-Kahan goes on while that seems to be within reach. The steps
    # must pay: 390 leave a misfit of 1.2e-4.
    goes_on = (solve, noise_norm, dtype) == (EXACT["plain"], 0, "f4")
    assert info.iterations <= 400 or (goes_on and misfit < 4e-5)


@pytest.mark.parametrize("noise_norm", [None, 0])
@pytest.mark.parametrize(("dims", "dtype"), [((150,), "f8"), ((66, 66), "f8"), ((66, 66), "f4")])
def test_a_decomposition_takes_exact_data_further_than_lsqr(noise_norm, dims, dtype):
    op, truth, peer = exact_problem(dims)
    x, info = gkb_tikhonov(op, (op @ truth).astype(dtype), noise_norm)
    assert info.method == "spectral" and distance(x, truth) <= distance(peer, truth)
    assert distance(op @ x, op @ truth) < distance(op @ peer, op @ truth) / 2


@pytest.mark.parametrize("background", [100, 1e4])
@pytest.mark.parametrize(
    "solve", [STATED["penalty"], total_variation, gkb_tikhonov, spectral_tikhonov]
)
def test_the_rounding_of_exact_data_on_a_background_is_not_fitted(solve, background):
    op, signal = bell(100, 3).astype(np.float32), np.sin(np.linspace(0, 9, 100))
    b = (op @ (background + signal)).astype(np.float32)
    is_plain = solve in (gkb_tikhonov, spectral_tikhonov)
    x, info = solve(op, b, 0, x0=np.full(100, background, np.float32) if is_plain else None)
    assert info.converged
    assert distance(x - background, signal) < 0.15


@pytest.mark.parametrize("rows", [60, 200, 1000])
def test_a_trend_over_calendar_years_is_not_taken_for_correlated_noise(rows):
    years = np.linspace(1990, 2020, rows)
    op = np.c_[np.ones(rows), years, np.sin(2 * np.pi * years), np.cos(2 * np.pi * years)]
    b = np.random.default_rng(0).normal(op @ [-3400, 1.9, 3, 1], 0.5)
    assert distance(gkb_tikhonov(op, b)[0], np.linalg.lstsq(op, b)[0]) < 1e-3


def test_twelve_points_on_a_line_are_not_damped_for_fear_of_correlated_noise():
    op, rng = np.c_[np.ones(12), np.linspace(0, 10, 12)], np.random.default_rng(0)
    found = [bounded_tikhonov(op, rng.normal(op @ [1, 2], 0.2))[0] for _ in range(20)]
    assert np.median([distance(x, [1, 2]) for x in found]) < 0.09
