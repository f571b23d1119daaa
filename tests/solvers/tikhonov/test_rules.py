"""GCV, UPRE and the L-curve against their definitions, evaluated with dense matrices."""

import functools

import numpy as np
import pytest
from references import dense, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Sylvester,
    gkb_tikhonov,
    spectral_tikhonov,
)
from pylops_tensor.problems import add_noise, color_stein_example, gaussian_toeplitz

SOLVERS = [spectral_tikhonov, gkb_tikhonov]


def blur_problem(shape, dtype):
    factors = [gaussian_toeplitz(30, 8, 1.8)[: shape[0], : shape[1]], gaussian_toeplitz(24, 6, 1.5)]
    op = KroneckerProduct(factors)
    truth = random(np.random.default_rng(0), op.dims, dtype)
    return op, dense(KroneckerProduct, factors), *add_noise(op @ truth, 0.03, rng=1)


@functools.cache
def blur_svd(shape):
    return np.linalg.svd(blur_problem(shape, float)[1], full_matrices=False)


def best_by_definition(rule, u, s, b, noise):
    mu = np.logspace(-7, -1, 1500)
    c, kept = u.T @ b.ravel(), s**2 / (s**2 + mu[:, None])
    outside = np.linalg.norm(b.ravel() - u @ c)
    residual = np.hypot(np.linalg.norm((1 - kept) * c, axis=1), outside)
    if rule == "gcv":
        return mu[np.argmin(residual / (b.size - kept.sum(1)))]
    if rule == "upre":
        return mu[np.argmin(residual**2 + 2 * noise**2 / b.size * kept.sum(1))]
    dx, dy = np.gradient(np.log([residual, np.linalg.norm(kept * c / s, axis=1)]), axis=1)
    return mu[np.argmax((dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3)]


@pytest.mark.parametrize("rule", ["gcv", "upre", "lcurve"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((30, 30), float), ((30, 22), complex), ((22, 30), float)]
)
def test_rule_follows_its_definition(rule, shape, dtype):
    (op, _, b, noise), (u, s, vh) = blur_problem(shape, dtype), blur_svd(shape)
    expected = best_by_definition(rule, u, s, b, noise)
    assert spectral_tikhonov(op, b, noise, rule=rule)[1].mu == pytest.approx(expected, rel=0.01)
    x, info = gkb_tikhonov(op, b, noise, rule=rule)
    assert info.mu == pytest.approx(expected, rel=0.3) and info.rule == rule
    assert distance(x, (s / (s**2 + info.mu) * (b.ravel() @ u)) @ vh) < 0.05


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.slow
def test_default_is_picard_repeatable_and_free_of_scale(solve):
    op, _, b, _ = blur_problem((30, 30), float)
    x, info = solve(op, b)
    assert info.rule == "picard" and info.converged
    np.testing.assert_array_equal(solve(op, b)[0], x)
    scaled = KroneckerProduct([2.0**400 * op.factors[0], op.factors[1]])
    assert distance(solve(scaled, 2.0**300 * b)[0] * 2.0**100, x) < 1e-2
    assert distance(solve(op, b.astype("f4"))[0], x) < 5e-2


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.slow
def test_spurious_minima_are_passed_over(solve):
    t = np.linspace(0, 1, 60)
    matrix, truth = np.exp(-(((t[:, None] - t) / 0.15) ** 2)), np.sin(np.pi * t)
    op, (u, s, _) = KroneckerProduct([matrix]), np.linalg.svd(matrix)
    mu = np.logspace(-24, 2, 200)
    left = mu[:, None] / (s**2 + mu[:, None])
    plain, guarded = [], []
    for seed in range(40):
        b = add_noise(matrix @ truth, 0.01, seed)[0]
        lowest = np.argmin(np.linalg.norm(left * (u.T @ b), axis=1) / left.sum(1))
        plain.append(distance(tikhonov(matrix, b, mu[lowest]), truth))
        guarded.append(distance(solve(op, b)[0], truth))
    assert max(plain) > 10 and max(guarded) < 1


@pytest.mark.parametrize("solve", SOLVERS)
def test_signal_at_small_singular_values_is_not_taken_for_noise(solve):
    data = pytest.importorskip("skimage.data")
    example = color_stein_example(data.astronaut()[::3, ::3] / 255, 0.05, rng=0)
    assert example.error(solve(example.op, example.b)[0]) < 0.08


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("diagonal", [[2.0], [1.0] * 9, [1.0, 2, 0, 4], [0.0, 0]])
def test_gcv_on_tiny_problems_is_still_tikhonov(solve, diagonal):
    b = np.arange(1.0, len(diagonal) + 1)
    x, info = solve(KroneckerProduct([np.diag(diagonal)]), b)
    np.testing.assert_allclose(x, b * diagonal / (np.square(diagonal) + info.mu), atol=0.01)


@pytest.mark.parametrize("solve", SOLVERS)
def test_gcv_leaves_clean_overdetermined_data_alone(solve):
    rng = np.random.default_rng(0)
    op, truth = KroneckerProduct([random(rng, (60, 20))]), random(rng, 20)
    assert distance(solve(op, op @ truth)[0], truth) < 1e-6


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("time_step", [0, 0.01, 0.1, -0.05])
def test_gcv_does_not_regularise_a_well_conditioned_equation_away(solve, time_step):
    laplacian = 2 * np.eye(64) - np.eye(64, k=1) - np.eye(64, k=-1)
    op = Sylvester([np.eye(64) / 2 + time_step * laplacian] * 2)
    truth = np.outer(np.hanning(64), np.hanning(64))
    b = add_noise(op @ truth, 0.001, rng=0)[0]
    assert distance(solve(op, b)[0], truth) < 2e-3


def test_the_laplacian_of_a_photograph_is_not_taken_for_noise():
    truth = pytest.importorskip("skimage.data").camera()[100:164, 200:264] / 255
    op = Sylvester([2 * np.eye(64) - np.eye(64, k=1) - np.eye(64, k=-1)] * 2)
    assert distance(spectral_tikhonov(op, op @ truth)[0], truth) < 1e-6


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("level", [0.7, 2])
def test_data_that_is_mostly_noise_is_still_regularised(solve, level):
    op = KroneckerProduct([gaussian_toeplitz(40, 7, 2)] * 2)
    truth = np.outer(np.hanning(40), np.hanning(40))
    for seed in range(5):
        assert distance(solve(op, add_noise(op @ truth, level, seed)[0])[0], truth) < 0.7


@pytest.mark.parametrize("solve", SOLVERS)
def test_lcurve_without_a_corner(solve):
    with pytest.warns(ConvergenceWarning):
        info = solve(KroneckerProduct([np.eye(5)]), np.ones(5), rule="lcurve")[1]
    assert info.status is Status.NO_CORNER
