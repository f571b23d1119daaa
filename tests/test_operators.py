"""The operators as users meet them: inputs, PyLops' algebra, and other people's solvers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg as spla
from pylops.optimization.basic import cgls, lsqr
from references import ENGINES, KINDS, band, by_tensordot, dense, distance, kron, random

from pylops_tensor import (
    Einstein,
    KroneckerProduct,
    ModeProduct,
    Stein,
    Sylvester,
    contracted_product,
    gkb_tikhonov,
    mode_product,
)

DIMS = (4, 5, 3)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(params=[*KINDS, ModeProduct, Einstein], ids=lambda kind: kind.__name__)
def pair(request, rng):
    """A well-conditioned symmetric operator, and its matrix."""
    factors = [2 * np.eye(n) + 0.1 * (a + a.T) for n in DIMS for a in [random(rng, (n, n))]]
    if request.param is ModeProduct:
        return ModeProduct(factors[1], DIMS, 1), kron([np.eye(4), factors[1], np.eye(3)])
    if request.param is Einstein:
        return Einstein(kron(factors).reshape(DIMS + DIMS), DIMS), kron(factors)
    return request.param(factors), dense(request.param, factors)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("dims", [(5,), (1, 1), (4, 9), DIMS, (2, 3, 1, 2, 2, 3)])
def test_matrix_is_that_of_kron(kind, engine, dtype, dims, rng):
    factors = [random(rng, (n, n), dtype) for n in dims]
    op, matrix = kind(factors, engine=engine), dense(kind, factors)
    assert op.dtype == dtype and op.dims == op.dimsd == dims
    for ours, theirs in ((op, matrix), (op.H, matrix.conj().T), (op.T, matrix.T), (op.H.H, matrix)):
        assert distance(ours.todense(), theirs) < 1e-14
    assert pylops.utils.dottest(op, complexflag=3 * (dtype is complex), rtol=1e-10)


def test_two_factors_use_a_plain_transpose(rng):
    a, b, x = (random(rng, shape, complex) for shape in ((3, 3), (4, 4), (3, 4)))
    assert distance(Sylvester([a, b]) @ x, a @ x + x @ b.T) < 1e-14
    assert distance(Stein([a, b]) @ x, x - a @ x @ b.T) < 1e-14


def test_tensors_vectors_and_batches(pair, rng):
    op, matrix = pair
    batch = random(rng, (*DIMS, 7))
    expected = matrix @ batch.reshape(60, 7)
    for x, y in [
        (batch, expected.reshape(*DIMS, 7)),
        (batch.reshape(60, 7), expected),
        (batch[..., 0], expected[:, 0].reshape(DIMS)),
        (batch[..., 0].ravel(), expected[:, 0]),
        (batch[..., 0].reshape(60, 1), expected[:, :1]),
        (batch[..., 0].tolist(), expected[:, 0].reshape(DIMS)),
    ]:
        np.testing.assert_allclose(op @ x, y, atol=1e-12, strict=True)


def test_composes_with_pylops(pair, rng):
    op, matrix = pair
    weights, x = random(rng, 60), random(rng, 60)
    other, diagonal = pylops.Diagonal(weights.reshape(DIMS)), np.diag(weights)
    for composed, expected in [
        (op + other, matrix + diagonal),
        (other @ op, diagonal @ matrix),
        (op.H @ other - 2 * op, matrix.T @ diagonal - 2 * matrix),
        (pylops.VStack([op, other]), np.vstack([matrix, diagonal])),
        (pylops.BlockDiag([op, other]), scipy.linalg.block_diag(matrix, diagonal)),
    ]:
        x, y = random(rng, expected.shape[1]), random(rng, expected.shape[0])
        assert distance(composed @ x, expected @ x) < 1e-14
        assert distance(composed.H @ y, expected.T @ y) < 1e-14


@pytest.mark.parametrize(
    "solve",
    [
        lambda op, b: cgls(op, b, niter=200, tol=1e-28),
        lambda op, b: lsqr(op, b, niter=200, atol=1e-13, btol=1e-13),
        lambda op, b: spla.lsqr(op, b, atol=1e-13, btol=1e-13),
        lambda op, b: spla.lsmr(op, b, atol=1e-13, btol=1e-13, maxiter=200),
        lambda op, b: spla.gmres(op, b, rtol=1e-12),
        lambda op, b: spla.bicg(op, b, rtol=1e-12),
        lambda op, b: spla.bicgstab(op, b, rtol=1e-12),
    ],
    ids=["pylops.cgls", "pylops.lsqr", "lsqr", "lsmr", "gmres", "bicg", "bicgstab"],
)
def test_works_in_other_solvers(pair, solve, rng):
    op, matrix = pair
    b = random(rng, 60)
    assert distance(solve(op, b)[0], np.linalg.solve(matrix, b)) < 1e-9


def test_works_in_svds_and_eigsh(pair, rng):
    op, matrix = pair
    start, largest = random(rng, 60), np.linalg.norm(matrix, 2)
    assert spla.svds(op, k=1, v0=start)[1][0] == pytest.approx(largest, rel=1e-10)
    assert abs(spla.eigsh(op, k=1, v0=start)[0][0]) == pytest.approx(largest, rel=1e-10)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(">i2"),
        pylops.MatrixMult,
        lambda a: pylops.MatrixMult(1.0 * a).H.H,
        spla.aslinearoperator,
        scipy.sparse.csr_matrix,
        *(getattr(scipy.sparse, f"{f}_array") for f in ("csc", "coo", "dia", "lil", "dok", "bsr")),
    ],
)
def test_every_kind_of_factor(convert, rng):
    factors = [rng.integers(-3, 4, (n, n)) for n in DIMS]
    op = Stein([convert(factors[0]), factors[1], convert(factors[2])])
    assert op.dtype == np.float64
    assert distance(op.todense(), dense(Stein, factors)) < 1e-14


def test_duplicate_sparse_entries_are_summed_without_wrapping():
    factor = scipy.sparse.coo_array((np.array([200, 200], np.uint8), ([0, 0], [0, 0])))
    assert KroneckerProduct([factor]).todense() == 400


def test_complex_factor_that_declares_itself_real(rng):
    a, b = random(rng, (2, 2), complex), random(rng, (3, 3), complex)
    factor = pylops.Kronecker(*(pylops.MatrixMult(m, dtype=complex) for m in (a, b)))
    assert distance(KroneckerProduct([factor]).todense(), np.kron(a, b)) < 1e-14


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axis", [0, 1])
def test_large_matrix_free_factor(kind, axis, rng):
    n, buffer = 2100, np.empty(2100)
    roll = spla.LinearOperator(  # real only, and with one output buffer
        (n, n),
        lambda x: np.multiply(np.roll(x.real, 1), 2, out=buffer),
        lambda x: np.multiply(np.roll(x.real, -1), 2, out=buffer),
        dtype=float,
    )
    small, order = random(rng, (3, 3)), slice(None, None, 1 - 2 * axis)
    op, matrices = kind([roll, small][order]), [2 * np.roll(np.eye(n), 1, 0), small][order]
    assert not op._forward.formula.factors[axis].is_explicit
    x = random(rng, op.dims, complex)
    assert distance(op @ x, by_tensordot(kind, matrices, x)) < 1e-14
    assert distance(op.H @ x, by_tensordot(kind, [m.T for m in matrices], x)) < 1e-14


@pytest.mark.parametrize(
    ("factor_types", "data_type", "result_type"),
    [
        (("f4", "f4"), "f4", "f4"),
        (("f4", "i8"), "f4", "f4"),
        (("f4", "f8"), "f4", "f8"),
        (("f4", "f4"), "c8", "c8"),
        (("c8", "f4"), "f8", "c16"),
        (("i8", "i8"), "u1", "f8"),
    ],
)
def test_result_types(factor_types, data_type, result_type):
    op = Stein([np.full((2, 2), 3, dtype) for dtype in factor_types])
    expected = np.full((2, 2), -35 * 200, result_type)
    np.testing.assert_array_equal(op @ np.full((2, 2), 200, data_type), expected, strict=True)


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_array, pylops.MatrixMult])
def test_later_changes_to_a_factor_have_no_effect(convert, rng):
    matrix = random(rng, (4, 4))
    factor = convert(matrix.copy())
    op = Sylvester([factor, factor])
    entries = factor.data if scipy.sparse.issparse(factor) else getattr(factor, "A", factor)
    entries[...] = 0
    if scipy.sparse.issparse(op.factors[0]):
        op.factors[0].data[:] = 0
    else:
        assert not op.factors[0].flags.writeable
    assert distance(op.todense(), dense(Sylvester, [matrix, matrix])) < 1e-14


@pytest.mark.parametrize("engine", ENGINES)
def test_pickling_and_threads(engine, rng):
    factors = [band(rng, n, n, 2, 3) for n in (200, 500, 3)]
    op = Stein(factors, engine=engine)
    inputs = [random(rng, op.dims) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(op.dot, inputs))
    for x, result in zip(inputs, results, strict=True):
        assert distance(result, by_tensordot(Stein, factors, x)) < 1e-14
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(op)) @ inputs[0], results[0])


def test_einstein_and_the_two_products(rng):
    coefficients, x = random(rng, (2, 6, 4, 5), complex), random(rng, (4, 5))
    op = Einstein(coefficients, (4, 5))
    assert op.dimsd == (2, 6) and op.H.dims == (2, 6)
    assert distance(op @ x, np.einsum("abij,ij", coefficients, x)) < 1e-14
    np.testing.assert_array_equal(op.factors[0], coefficients)
    np.testing.assert_array_equal(op.H.factors[0], coefficients.conj().transpose(2, 3, 0, 1))

    factor, other = random(rng, (7, 4)), random(rng, (2, 6, 4, 3), complex)
    expected = np.einsum("abij,ki->abkj", coefficients, factor)
    np.testing.assert_allclose(mode_product(coefficients, factor, -2), expected, atol=1e-13)
    expected = np.einsum("abij,abik->jk", coefficients.conj(), other)
    np.testing.assert_allclose(contracted_product(coefficients, other), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Stein([]), ValueError, "empty"),
        (lambda: Stein(np.eye(2)), TypeError, "one matrix per axis"),
        (lambda: Stein([np.ones((2, 3))]), ValueError, "square"),
        (lambda: Sylvester([np.eye(2), [[np.nan]]]), ValueError, "Factor 1 contains NaN"),
        (lambda: Stein([scipy.sparse.csr_array([[np.inf]])]), ValueError, "infinity"),
        (lambda: Stein([pylops.Diagonal(np.array([1, np.nan]))]), ValueError, "NaN"),
        (lambda: Stein([np.ma.masked_equal(np.eye(2), 0)]), ValueError, "masked"),
        (lambda: Stein([np.ones(3)]), ValueError, "matrix"),
        (lambda: Stein([np.ones((0, 0))]), ValueError, "non-empty"),
        (lambda: Stein([[["a"]]]), TypeError, "numbers"),
        (lambda: Stein([[[1j]]], dtype=float), ValueError, "imaginary"),
        (lambda: Stein([[[1e300]]], dtype="f4"), ValueError, "too large"),
        (lambda: Stein([[[1]]], engine="cuda"), ValueError, "engine"),
        (lambda: Stein([spla.LinearOperator((3000, 3000), abs)]), TypeError, "no adjoint"),
        (lambda: Stein([np.eye(200)] * 3).todense(), MemoryError, "Apply the operator"),
        (lambda: Stein([np.eye(2), np.eye(3)]) @ np.ones((3, 2)), ValueError, "mismatch"),
        (lambda: ModeProduct(np.eye(2), (2, 3), 1), ValueError, "3 columns"),
        (lambda: ModeProduct(np.eye(2), (2, 3), 2), ValueError, "out of bounds"),
        (lambda: Einstein(np.ones((2, 3)), (2,)), ValueError, "must end in"),
        (lambda: contracted_product(np.ones((2, 3)), np.ones((3, 3))), ValueError, "agree"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    "factor",
    [
        pylops.signalprocessing.FFT(8, real=True),
        pylops.signalprocessing.FFT(8, real=True).H,
        pylops.signalprocessing.FFT(8, real=True, engine="scipy").H,
        pylops.signalprocessing.FFT(5000, real=True),
        pylops.Conj(8),
        pylops.Real(8),
        pylops.Imag(8),
        pylops.FunctionOperator(lambda x: x + 1, 8, 8),
        pylops.FunctionOperator(abs, 8, 8),
    ],
)
def test_factor_that_no_matrix_stands_for_is_refused(factor):
    with pytest.raises(ValueError, match="not linear"):
        ModeProduct(factor, factor.shape[1], 0)


def test_real_fft_works_the_way_that_the_refusal_says():
    fft, x = pylops.signalprocessing.FFT((8, 3), axis=0, real=True), np.arange(24.0).reshape(8, 3)
    assert distance(gkb_tikhonov(fft, fft @ x, mu=1e-10)[0], x) < 1e-9


@pytest.mark.parametrize("names", [("_matvec", "_rmatvec"), ("matvec", "rmatvec")])
@pytest.mark.parametrize("rows", [3, 6])
def test_overrides_reach_matrices_and_batches(names, rows, rng):
    def tripled(name):
        return lambda self, x: 3 * getattr(KroneckerProduct, name)(self, x)

    factors = [random(rng, (rows, 4)), random(rng, (2, 2))]
    op = type("Tripled", (KroneckerProduct,), {name: tripled(name) for name in names})(factors)
    matrix, batch = 3 * kron(factors), random(rng, (4, 2, 5))
    assert distance(op.todense(), matrix) < 1e-14
    assert distance(op @ batch, matrix @ batch.reshape(8, 5)) < 1e-14
    assert distance(op.H.todense(), matrix.T) < 1e-14
    assert distance(op.H @ matrix[:, 0], matrix.T @ matrix[:, 0]) < 1e-14


def test_axes_of_length_one_may_be_left_out(rng):
    a, b, x = random(rng, (4, 4)), random(rng, (5, 5)), random(rng, (4, 5))
    assert distance(KroneckerProduct([a, [[2]], b]) @ x, 2 * a @ x @ b.T) < 1e-14


def test_adjoint_is_described_as_one(capsys):
    pytest.importorskip("sympy")
    from pylops.utils.describe import describe

    op = KroneckerProduct([np.eye(2)], name="B")
    describe(op.H @ op)
    assert capsys.readouterr().out.startswith("Adjoint(B)*B\n") and op.H.H.name == "B"
