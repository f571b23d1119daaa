"""Correlated columns, dropouts, rounded data, rates, backgrounds, and an inexact adjoint."""

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.special
from references import distance

from pylops_tensor import (
    ConvergenceWarning,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    reconstruct,
    sparse_inversion,
    total_variation,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

T = np.linspace(0, 1, 200)


@pytest.mark.parametrize("shape", [(200, 50), pytest.param((900, 600), marks=pytest.mark.slow)])
def test_lasso_on_columns_that_are_not_centred(shape):
    rng, truth = np.random.default_rng(1), np.zeros(shape[1])
    op, truth[:10] = (
        rng.standard_normal(shape) + 30,
        rng.choice([-1, 1], 10) * rng.uniform(1, 2, 10),
    )
    b = op @ truth + 0.3 * rng.standard_normal(len(op))
    assert distance(sparse_inversion(op, b)[0], truth) < 0.04


@pytest.mark.parametrize("seed", [1, 7, 14])
def test_spikes_are_the_lasso_solution_at_the_chosen_mu(seed):
    rng, truth, op = np.random.default_rng(seed), np.zeros(150), gaussian_toeplitz(150, 12, 2)
    truth[rng.choice(150, 6, False)] = rng.uniform(0.5, 2, 6)
    x, info = sparse_inversion(op, b := add_noise(op @ truth, 0.01, rng)[0])
    pull = 2 * op.T @ (b - op @ x) / info.mu
    assert abs(pull).max() < 1 + 1e-6
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-6)


@pytest.mark.parametrize("count", [40, 50, 70])
def test_dropouts_on_one_side(count):
    rng, truth = np.random.default_rng(0), 20 + np.sin(8 * T)
    b, lost = rng.normal(truth, 0.05), rng.permutation(200)[:count]
    b[lost] = 0
    x, info = gkb_tikhonov(np.eye(200), b, penalty="curvature", loss="robust")
    assert set(np.flatnonzero(info.assumed["outliers"])) == set(lost) and np.std(x - truth) < 0.03


@pytest.mark.parametrize("kind", ["peaks", "clipped", "rounded"])
def test_clean_data_loses_nothing_to_the_robust_loss(kind):
    noise = np.random.default_rng(0).standard_normal(200)
    peaks = np.exp(-(((T - 0.25) * 94) ** 2)) + np.exp(-(((T - 0.6) * 94) ** 2)) / 2
    bump, slow = np.exp(-(((T - 0.5) / 0.05) ** 2)), 20 + 2 * np.sin(5 * T)
    truth, b = {
        "peaks": (peaks, peaks + 0.01 * noise),
        "clipped": (bump, np.maximum(bump + 0.03 * (noise - 1), 0)),
        "rounded": (slow, np.round(slow + 0.1 * noise)),
    }[kind]
    fits = [
        gkb_tikhonov(np.eye(200), b, penalty="curvature", loss=k) for k in ("robust", "squared")
    ]
    assert distance(fits[0][0], truth) < 1.1 * distance(fits[1][0], truth)
    assert not fits[0][1].assumed["outliers"].any()


@pytest.mark.parametrize(
    "solve", [gkb_tikhonov, total_variation, bounded_tikhonov, sparse_inversion]
)
def test_background_of_squares_is_subtracted(solve):
    op, level = gaussian_toeplitz(200, 6, 1), 5 + T
    b = add_noise(op @ (abs(T - 0.5) < 0.05), 0.05, rng=0)[0]
    assert (
        distance(solve(op, b + level, mu=0.01, background=level)[0], solve(op, b, mu=0.01)[0])
        < 1e-6
    )


def test_background_of_counts_minimises_the_deviance():
    op, truth = gaussian_toeplitz(40, 6, 1), 30.0 * (abs(T[::5] - 0.5) < 0.2)
    b = np.random.default_rng(0).poisson(op @ truth + 8)

    def objective(x):
        means = op @ x + 8
        value = 2 * np.sum(means - b - scipy.special.xlogy(b, means / np.maximum(b, 1)))
        return value + 1e-3 * x @ x, 2 * (1 - b / means) @ op + 2e-3 * x

    x, _ = bounded_tikhonov(op, b, mu=1e-3, loss="poisson", background=8)
    least = scipy.optimize.minimize(objective, truth, jac=True, bounds=[(0, None)] * 40)
    assert objective(x)[0] < 1.001 * least.fun


def test_reconstruct_takes_a_background_of_counts():
    truth = 40.0 * np.tri(32)
    b = np.random.default_rng(0).poisson(truth + 30)
    x, _ = reconstruct(pylops.Identity((32, 32)), b, loss="poisson", background=30)
    assert distance(x, truth) < 0.1 and abs(np.mean(x - truth)) < 1


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_rates_are_fitted_as_well_as_counts(factor):
    truth = 1000 * (np.exp(-(((T - 0.5) / 0.05) ** 2)) + 0.05)
    b = factor * np.random.default_rng(0).poisson(truth)
    x, _ = gkb_tikhonov(np.eye(200), b, penalty="curvature", loss="poisson")
    assert distance(x, factor * truth) < 0.035


@pytest.mark.parametrize(("peak", "dtype"), [(300, "f4"), (1e5, "f8")])
def test_high_counts_converge(peak, dtype):
    op, truth = gaussian_toeplitz(120, 12, 2), peak * np.exp(-(np.linspace(-4, 8, 120) ** 2))
    b = np.random.default_rng(1).poisson(op @ truth).astype(dtype)
    assert distance(gkb_tikhonov(op.astype(dtype), b, loss="poisson")[0], truth) < 0.2


@pytest.mark.parametrize("solve", [gkb_tikhonov, total_variation, bounded_tikhonov])
def test_nearly_an_adjoint_gives_an_iterate_and_a_warning(solve):
    exact, near = (gaussian_toeplitz(200, 12, width) for width in (2, 2.1))
    op = pylops.FunctionOperator(exact.dot, near.dot, 200, 200)
    b = add_noise(exact @ (truth := 1 + np.sin(8 * T)), 0.01, rng=0)[0]
    with pytest.warns(ConvergenceWarning):
        x, info = solve(op, b)
    assert info.status is Status.WRONG_ADJOINT
    assert distance(x, truth) < 1.5 * distance(solve(exact, b)[0], truth)
