"""The paper's matrices, and figures from it and from an independent implementation."""

import functools

import numpy as np
import pytest

from pylops_tensor import (
    ConvergenceWarning,
    gkb_tikhonov,
    hessenberg_tikhonov,
    problems,
    spectral_tikhonov,
)


@functools.cache
def example(name, level):
    if name == "collocation":
        return problems.collocation_example(100, level, rng=0)
    photograph = pytest.importorskip("skimage.data").astronaut() / 255
    return problems.color_stein_example(photograph, level, rng=0)


def test_matrices_follow_the_printed_formulas():
    n, length = 6, 300
    i, j = np.indices((n, n))
    with np.errstate(divide="ignore"):
        off = -2 * (-1.0) ** (i + j) / np.sin(np.pi * (j - i) / n) ** 2
    expected = (np.pi / length) ** 2 * np.where(i == j, -(n**2 + 2) / 3, off)
    np.testing.assert_allclose(problems.collocation_matrix(n), expected, rtol=1e-14)
    bell = np.exp(-((i - j) ** 2) / 8) / (2 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(problems.gaussian_toeplitz(n, 3, 2), bell * (abs(i - j) <= 3))
    np.testing.assert_allclose(problems.gaussian_toeplitz(n, 99, 2), bell)
    np.testing.assert_allclose(problems.uniform_toeplitz(n, 2), (abs(i - j) <= 2) / 3)
    assert problems.gaussian_toeplitz(9, 3, 2, normalize=True)[4].sum() == pytest.approx(1)


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "u1"])
def test_noise_has_the_norm_asked_for(dtype):
    b = np.arange(200).reshape(10, 20).astype(dtype)
    noisy, noise_norm = problems.add_noise(b, 0.1, rng=0)
    assert noisy.dtype == (float if dtype == "u1" else dtype)
    assert noise_norm == pytest.approx(0.1 * np.linalg.norm(np.arange(200)))
    assert np.linalg.norm(noisy - b) == pytest.approx(noise_norm)
    assert noisy.imag.any() == (dtype == "c16")


@pytest.mark.parametrize(
    ("name", "level", "rule", "steps", "error"),
    [
        ("collocation", 0.01, "quadrature", 66, 0.103),
        ("collocation", 0.01, "discrepancy", 31, 0.125),
        pytest.param("collocation", 0.001, "quadrature", 250, 0.037, marks=pytest.mark.slow),
        pytest.param("collocation", 0.001, "discrepancy", 117, 0.046, marks=pytest.mark.slow),
        ("astronaut", 0.01, "quadrature", 31, 0.050),
        ("astronaut", 0.01, "discrepancy", 11, 0.068),
        pytest.param("astronaut", 0.001, "quadrature", 126, 0.026, marks=pytest.mark.slow),
        pytest.param("astronaut", 0.001, "discrepancy", 52, 0.032, marks=pytest.mark.slow),
    ],
)
def test_algorithms_2_and_3(name, level, rule, steps, error):
    problem = example(name, level)
    x, info = gkb_tikhonov(problem.op, problem.b, problem.noise_norm, rule=rule)
    assert (info.iterations, problem.error(x)) == pytest.approx((steps, error), rel=0.05)
    assert problem.noise_norm <= info.residual_norm <= 1.01 * problem.noise_norm


@pytest.mark.slow
def test_error_at_the_printed_step():
    problem = example("collocation", 0.01)
    with pytest.warns(ConvergenceWarning):
        x, _ = gkb_tikhonov(problem.op, problem.b, mu=0, maxiter=66)
    assert problem.error(x) == pytest.approx(0.0754, rel=0.03)


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize(("level", "bound"), [(0.01, 0.13), (0.001, 0.05)])
def test_baselines(flexible, level, bound):
    problem = example("collocation", level)
    x, info = hessenberg_tikhonov(problem.op, problem.b, problem.noise_norm, flexible=flexible)
    assert info.residual_norm <= 1.01 * problem.noise_norm and problem.error(x) <= bound


@pytest.mark.parametrize(
    ("level", "discrepancy", "gcv"), [(0.01, 0.1, 0.047), (0.001, 0.035, 0.01)]
)
def test_exact_tikhonov(level, discrepancy, gcv):
    problem = example("collocation", level)
    x = spectral_tikhonov(problem.op, problem.b, problem.noise_norm)[0]
    assert problem.error(x) == pytest.approx(discrepancy, rel=0.05)
    assert problem.error(spectral_tikhonov(problem.op, problem.b)[0]) <= gcv
