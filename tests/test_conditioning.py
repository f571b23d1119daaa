"""Condition bounds against the dense SVD."""

import collections
import math

import numpy as np
import pylops
import pytest
from references import KINDS, dense, random

from pylops_tensor import KroneckerProduct, Stein, Sylvester, condition_bounds
from pylops_tensor.problems import collocation_matrix, gaussian_toeplitz


def random_factor(rng, family):
    n = rng.integers(2, 5)
    a = random(rng, (n, n), complex if family == "complex" else float)
    if family == "symmetric":
        a = a + a.T
    elif family == "defective":
        q = np.linalg.qr(a)[0]
        a = q @ (a[0, 0] * np.eye(n) + np.eye(n, k=1)) @ q.T
    shift = rng.choice([0, 0, 2, -2]) * np.eye(n)
    return rng.choice([0.15, 0.5, 1, 3]) * (a / np.linalg.norm(a, 2) + shift)


NAMES = {
    Stein: {
        "eigenvalues",
        "singular_vectors",
        "positive_definite",
        "small_norm",
        "proposition_2_1",
        "large_singular_values",
        "hermitian_and_skew",
        "diagonalizable",
        "small_eigenvalues",
        "large_eigenvalues",
    },
    Sylvester: {"eigenvalues", "positive_definite", "negative_definite", "diagonalizable"},
    KroneckerProduct: set(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_bound_holds_and_is_exercised(kind):
    rng, used = np.random.default_rng(0), collections.Counter()
    for trial in range(600):
        family = ["symmetric", "non-normal", "defective", "complex"][trial % 4]
        factors = [random_factor(rng, family) for _ in range(rng.integers(1, 4))]
        bounds, condition = condition_bounds(kind(factors)), np.linalg.cond(dense(kind, factors))
        if condition > 1e9:
            assert bounds.upper > 1e8
            continue
        slack = 1 + 1e-13 * condition + 1e-12
        assert max(bounds.lower, *bounds.lower_bounds.values()) <= condition * slack
        assert min([bounds.upper, *bounds.upper_bounds.values()]) >= condition / slack
        assert bounds.lower == pytest.approx(max(1, *bounds.lower_bounds.values()))
        assert bounds.upper == pytest.approx(min([math.inf, *bounds.upper_bounds.values()]))
        assert (bounds.exact is not None) == (family == "symmetric" or kind is KroneckerProduct)
        used.update({*bounds.lower_bounds, *bounds.upper_bounds})
    assert set(used) == NAMES[kind] | {"exact"} and min(used.values()) >= 10


def test_counterexamples_to_the_printed_bounds():
    bounds = condition_bounds(Stein([np.diag([0.9, -0.9])]))
    assert bounds.upper_bounds["hermitian_and_skew"] == pytest.approx(19)
    bounds = condition_bounds(Stein([np.diag([0.1, 0.999, 2])]))
    assert bounds.exact == pytest.approx(1000)
    assert bounds.upper_bounds["diagonalizable"] == pytest.approx(3000)


@pytest.mark.parametrize(
    "op",
    [
        Sylvester([collocation_matrix(10)] * 3),
        Sylvester([[[1, 5], [0, 2]], [[-2]]]),
        Stein([[[1, 1], [0, 1]], np.eye(2)]),
        KroneckerProduct([np.ones((2, 2)), np.eye(2)]),
        KroneckerProduct([np.eye(3, 2), np.eye(2, 3)]),
        Sylvester([np.zeros((2, 2))]),
    ],
)
def test_singular_operators(op):
    bounds = condition_bounds(op)
    assert bounds.lower == bounds.upper == math.inf


def test_rectangular_product_and_the_papers_figure():
    rng = np.random.default_rng(0)
    factors = [random(rng, (5, 3)), random(rng, (4, 2))]
    expected = np.linalg.cond(np.kron(*factors))
    assert condition_bounds(KroneckerProduct(factors)).exact == pytest.approx(expected)
    blur = KroneckerProduct([gaussian_toeplitz(576, 7, 2)])
    assert condition_bounds(blur).exact == pytest.approx(1.79e6, abs=1e4)


def test_foreign_operator_is_refused():
    with pytest.raises(TypeError, match="no factors"):
        condition_bounds(pylops.signalprocessing.FFT(3))


def test_stein_factors_whose_product_underflows():
    assert condition_bounds(Stein([np.diag([1e-200, 2e-200])] * 2)).exact == 1
