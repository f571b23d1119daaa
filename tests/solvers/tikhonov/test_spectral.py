"""The exact solver against the dense SVD."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
from references import KINDS, by_tensordot, dense, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    Einstein,
    KroneckerProduct,
    ModeProduct,
    Status,
    Stein,
    Sylvester,
    spectral_tikhonov,
)
from pylops_tensor.problems import add_noise, collocation_matrix, gaussian_toeplitz

NORMAL = {
    "symmetric": lambda a: a.real + a.real.T,
    "hermitian": lambda a: a + a.conj().T,
    "skew": lambda a: a.real - a.real.T,
    "circulant": lambda a: scipy.linalg.circulant(a.real[0]),
    "unitary": lambda a: np.linalg.qr(a)[0],
    "diagonal": lambda a: np.diag(a[0]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", NORMAL.values(), ids=NORMAL)
@pytest.mark.parametrize("dtype", [float, complex])
def test_normal_factors(kind, make, dtype):
    rng = np.random.default_rng(0)
    factors = [make(random(rng, (n, n), complex)) for n in (4, 5, 3)]
    op, matrix = kind(factors), dense(kind, factors)
    b, x0 = random(rng, op.dims, dtype), random(rng, op.dims)
    for each, reference in ((op, matrix), (op.H, matrix.conj().T)):
        x, expected = spectral_tikhonov(each, b, mu=0.3, x0=x0)[0], tikhonov(reference, b, 0.3, x0)
        assert x.dtype == expected.dtype and distance(x, expected) < 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_any_kronecker_product(seed):
    rng = np.random.default_rng(seed)
    dtype = [float, complex][seed % 2]
    sizes = rng.integers(1, 7, (rng.integers(1, 4), 3))
    factors = [random(rng, (m, r), dtype) @ random(rng, (r, n)) for m, r, n in sizes]
    op, matrix = KroneckerProduct(factors), dense(KroneckerProduct, factors)
    b, noise = add_noise(op @ random(rng, op.dims), 0.05, rng)
    x, info = spectral_tikhonov(op, b, noise)
    assert x.shape == op.dims and distance(x, tikhonov(matrix, b, info.mu)) < 1e-10
    assert info.residual_norm == pytest.approx(1.01 * noise, rel=1e-9)


def test_single_products():
    rng = np.random.default_rng(0)
    for op in (
        ModeProduct(random(rng, (6, 4)), (3, 4, 2), 1),
        Einstein(random(rng, (5, 3, 2)), (3, 2)),
    ):
        b = random(rng, op.dimsd)
        assert distance(spectral_tikhonov(op, b, mu=0.1)[0], tikhonov(op.todense(), b, 0.1)) < 1e-13


@pytest.mark.parametrize(("rule", "factor"), [("discrepancy", 1.01), ("quadrature", 1.0)])
def test_binned_spectrum_still_meets_the_residual(rule, factor):
    factors = [gaussian_toeplitz(n, 6, 1.5) for n in (150, 130)]
    op = KroneckerProduct(factors)
    b, noise = add_noise(op @ np.random.default_rng(0).random(op.dims), 0.01, rng=0)
    x, info = spectral_tikhonov(op, b, noise, rule=rule)
    assert info.residual_norm == pytest.approx(factor * noise, rel=1e-9)
    residual = b - by_tensordot(KroneckerProduct, factors, x)
    assert distance(by_tensordot(KroneckerProduct, factors, residual), info.mu * x) < 1e-10


def test_well_posed_equation_matches_scipy():
    rng = np.random.default_rng(0)
    a, b = (NORMAL["symmetric"](random(rng, (n, n))) + 20 * np.eye(n) for n in (9, 7))
    c = random(rng, (9, 7))
    x, info = spectral_tikhonov(Sylvester([a, b]), c, mu=0)
    assert info.converged and distance(x, scipy.linalg.solve_sylvester(a, b.T, c)) < 1e-13


@pytest.mark.parametrize(
    ("kind", "factors"),
    [
        (Sylvester, [collocation_matrix(6)] * 3),
        (Stein, [np.full((3, 3), 1 / 3)] * 2),
        (KroneckerProduct, [np.ones((3, 2)), np.eye(2)]),
        (KroneckerProduct, [np.zeros((2, 2))]),
    ],
)
def test_singular_equation_is_never_called_solved(kind, factors):
    op = kind(factors)
    b = random(np.random.default_rng(0), op.shape[0])
    with pytest.warns(ConvergenceWarning):
        x, info = spectral_tikhonov(op, b, mu=0)
    assert info.status is Status.SINGULAR and not info.converged
    expected = np.linalg.lstsq(dense(kind, factors), b, rcond=1e-10)[0]
    np.testing.assert_allclose(x, expected, rtol=1e-9, atol=1e-9)


def test_each_distinct_factor_is_decomposed_once(monkeypatch):
    shapes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: shapes.append(a.shape) or eigh(a))
    a = gaussian_toeplitz(6, 2, 1)
    op = Sylvester([a, gaussian_toeplitz(5, 2, 1), scipy.sparse.csr_array(a)])
    for mu in (0.1, 0.2):
        spectral_tikhonov(op, np.ones(op.dims), mu=mu)
    assert shapes == [(6, 6), (5, 5)]


def test_refusals_name_the_way_out():
    with pytest.raises(ValueError, match=r"Factor 1 is not normal.*gkb_tikhonov"):
        spectral_tikhonov(Stein([np.eye(2), [[1, 1e-6], [0, 2]]]), np.ones(4))
    with pytest.raises(TypeError, match="gkb_tikhonov"):
        spectral_tikhonov(pylops.signalprocessing.FFT(4), np.ones(4))
    huge = scipy.sparse.eye_array(10**6, k=1)
    with pytest.raises(MemoryError, match="gkb_tikhonov"):
        spectral_tikhonov(KroneckerProduct([huge]), np.ones(10**6))


def test_a_product_of_small_values_is_not_rounding_error():
    op = KroneckerProduct([np.diag([1, 2.0**-14]).astype("f4")] * 2)
    x, info = spectral_tikhonov(op, np.ones((2, 2)), mu=0)
    assert info.converged and x[1, 1] == pytest.approx(2.0**28, rel=1e-12)
