"""Outliers and counts, in every solver that takes a `loss`."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from dense_estimators import differences
from references import distance

from pylops_tensor import (
    ConvergenceWarning,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    sparse_inversion,
    total_variation,
)
from pylops_tensor.problems import add_noise

T = np.arange(90)
BLUR = np.exp(-0.5 * (np.subtract.outer(T, T) / 2) ** 2)
BLUR /= BLUR.sum(axis=1, keepdims=True)
BELLS = np.exp(-(((T - 30) / 8) ** 2)) + 0.6 * np.exp(-(((T - 65) / 6) ** 2))
SOLVERS = {
    "plain": (gkb_tikhonov, BELLS),
    "smooth": (functools.partial(gkb_tikhonov, penalty="curvature"), BELLS),
    "bounded": (bounded_tikhonov, BELLS),
    "variation": (total_variation, np.repeat([0.2, 1, 0.5], 30)),
    "sparse": (sparse_inversion, 5.0 * np.isin(T, [15, 44, 73])),
}
IS_WILD = np.isin(T, [4, 23, 37, 51, 52, 70, 83])
each_solver = pytest.mark.parametrize(("solve", "truth"), SOLVERS.values(), ids=SOLVERS)


@each_solver
@pytest.mark.parametrize("size", [0.8, pytest.param(-1e5, marks=pytest.mark.slow)])
def test_robust_fit_is_least_squares_without_the_outliers(solve, truth, size):
    b = add_noise(BLUR @ truth, 0.01, rng=0)[0] + size * IS_WILD
    x, info = solve(BLUR, b, loss="robust")
    assert np.array_equal(info.assumed["outliers"], IS_WILD) and info.converged
    expected, without = solve(BLUR[~IS_WILD], b[~IS_WILD], mu=info.mu)
    assert distance(BLUR @ x, BLUR @ expected) < 2e-3
    assert info.residual_norm == pytest.approx(without.residual_norm, rel=0.02)


@each_solver
@pytest.mark.parametrize("level", [0, 0.02])
@pytest.mark.slow
def test_clean_data_has_no_outliers(solve, truth, level):
    _, info = solve(BLUR, add_noise(BLUR @ truth, level, rng=1)[0], loss="robust")
    assert not info.assumed["outliers"].any()


def test_outliers_are_marked_in_the_shape_of_b_beside_gaps():
    b = (add_noise(BELLS + 1j, 0.01, rng=0)[0] + 2j * IS_WILD).reshape(90, 1)
    b[10:14] = np.nan
    x, info = gkb_tikhonov(
        np.eye(90), b, mu=10, penalty="curvature", weights=np.isfinite(b), loss="robust"
    )
    assert np.array_equal(info.assumed["outliers"], IS_WILD[:, None]) and info.mu == 10
    assert distance(x, BELLS + 1j) < 0.02


@pytest.mark.parametrize("size", [30, -9999, 1e30])
def test_one_gross_outlier_does_not_hide_the_others(size):
    b = add_noise(BELLS, 0.01, rng=0)[0] + np.where(T == 23, size, 0.5 * IS_WILD)
    x, info = gkb_tikhonov(np.eye(90), b, penalty="curvature", loss="robust")
    assert info.assumed["outliers"][IS_WILD].all() and distance(x, BELLS) < 0.02


def test_squared_loss_points_to_the_other_and_that_helps():
    b = add_noise(BLUR @ BELLS, 0.01, rng=0)[0]
    assert "loss=" not in gkb_tikhonov(BLUR, b, penalty="curvature")[1].message
    b[[20, 60]] += 1
    x, info = gkb_tikhonov(BLUR, b, penalty="curvature")
    assert "2 of the data" in info.message and "loss='robust'" in info.message
    mended = gkb_tikhonov(BLUR, b, penalty="curvature", loss="robust")[0]
    assert distance(mended, BELLS) < distance(x, BELLS) / 3


STEP = differences((90,), 1)[0]
PRIORS = {  # the solver, and the penalty with its gradient on a positive x
    "gradient": (
        functools.partial(gkb_tikhonov, penalty="gradient"),
        lambda x: (np.sum((STEP @ x) ** 2), 2 * STEP @ x @ STEP),
    ),
    "bounded": (bounded_tikhonov, lambda x: (x @ x, 2 * x)),
    "variation": (
        functools.partial(total_variation, bounds=(0, None)),
        lambda x: (np.sum(length := np.hypot(STEP @ x, 1e-4)), STEP @ x / length @ STEP),
    ),
}


@pytest.mark.parametrize(("solve", "penalty"), PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("peak", [6, 3000])
def test_poisson_minimises_the_deviance(solve, penalty, peak):
    counts, mu = np.random.default_rng(0).poisson(BLUR @ (peak * (BELLS + 0.15))), 3 / peak**0.7

    def objective(x):
        means, (value, gradient) = BLUR @ x + 1e-12, penalty(x)
        deviance = 2 * scipy.special.kl_div(counts, means).sum()
        return deviance + mu * value, 2 * (1 - counts / means) @ BLUR + mu * gradient

    options = {"maxiter": 5000, "ftol": 1e-12}
    least = scipy.optimize.minimize(
        objective, counts + 1.0, jac=True, bounds=[(0, None)] * 90, options=options
    ).fun
    assert objective(solve(BLUR, counts, mu=mu, loss="poisson")[0])[0] <= 1.001 * least


@pytest.mark.slow
def test_poisson_beats_the_squared_loss_on_a_dark_background():
    truth, errors = 40 * SOLVERS["sparse"][1] * (0.1 + T / 90) ** 3, []
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(BLUR @ truth)
        solutions = (
            bounded_tikhonov(BLUR, counts, loss=name)[0] for name in ("poisson", "squared")
        )
        errors.append([distance(BLUR @ x, BLUR @ truth) for x in solutions])
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.parametrize("solve", [sparse_inversion, bounded_tikhonov])
@pytest.mark.parametrize("gain", [4, pytest.param(1e8, marks=pytest.mark.slow)])
def test_photons_in_the_dark_are_kept(solve, gain):
    counts = np.random.default_rng(0).poisson(gain * BLUR @ SOLVERS["sparse"][1])
    assert solve(BLUR, counts, loss="poisson")[0].sum() == pytest.approx(counts.sum(), rel=0.3)


def test_a_single_count_stays_small():
    assert abs(gkb_tikhonov(BLUR, T == 50, penalty="curvature", loss="poisson")[0]).max() < 1


def test_data_that_are_no_counts_warn():
    counts = 50 * np.random.default_rng(0).poisson(BLUR @ (5 * BELLS + 1))
    with pytest.warns(ConvergenceWarning, match="detector's gain"):
        _, info = bounded_tikhonov(BLUR[:, ::3], counts, loss="poisson")
    assert info.status is Status.NOISE_UNREACHABLE
    assert bounded_tikhonov(BLUR[:, ::3], counts / 50, loss="poisson")[1].converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": -BELLS, "loss": "poisson"}, "not negative"),
        ({"noise_norm": 1, "loss": "poisson"}, "Leave out noise_norm"),
        ({"weights": 2, "loss": "poisson"}, "0 or 1"),
        ({"weights": BLUR, "loss": "robust"}, "must be an array"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        gkb_tikhonov(**{"op": BLUR, "b": BELLS} | options)


def test_a_stated_noise_is_that_of_all_data_before_the_outliers_came():
    b, noise_norm = add_noise(BLUR @ BELLS, 0.01, rng=0)
    _, info = gkb_tikhonov(BLUR, b + IS_WILD, noise_norm, rule="discrepancy", loss="robust")
    assert np.array_equal(info.assumed["outliers"], IS_WILD)
    assert info.residual_norm == pytest.approx(1.01 * noise_norm * np.mean(~IS_WILD) ** 0.5)


def test_counts_whose_fit_runs_out_of_steps_warn():
    counts = np.random.default_rng(0).poisson(30 * BLUR @ BELLS)
    with pytest.warns(ConvergenceWarning):
        _, info = bounded_tikhonov(BLUR, counts, loss="poisson", maxiter=2)
    assert info.status is Status.MAXITER
