"""`solve`, `inverse` and ``op / b`` on badly scaled, single-precision and singular equations."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as spla
from references import dense, distance, kron, random

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    ModeProduct,
    Status,
    Stein,
    Sylvester,
    gkb_tikhonov,
    hessenberg_tikhonov,
    inverse,
    solve,
)
from pylops_tensor._equations import methods


def dirichlet(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def neumann(n, conductivity=1.0):
    step = np.diff(np.eye(n), axis=0)
    return step.T * conductivity @ step


def upwind(n):
    return np.eye(n) - np.roll(np.eye(n), 1, 1)


def without_adjoint(matrix):
    return spla.LinearOperator(matrix.shape, lambda x: matrix @ x, dtype=matrix.dtype)


def pinv(matrix):
    return np.linalg.pinv(matrix, 1e-11)


@pytest.fixture
def too_large_for_lu(monkeypatch):
    monkeypatch.setattr(methods, "_CHEAP_FILL", 0)
    monkeypatch.setattr(methods, "_EXPENSIVE_FILL", 0)


@pytest.mark.parametrize("complex_part", ["basis", "factor", "multiple", "data"])
def test_real_schur_blocks_beside_complex_numbers(complex_part):
    a = 2.2 * np.eye(6) - 2.5 * np.eye(6, k=-1) + 0.5 * np.eye(6, k=1)
    turn = np.exp(0.3j) * np.roll(np.eye(3), 1, 1)
    hermitian = 3 * np.eye(3) - turn - turn.conj().T
    real = Sylvester([a, a], complex if complex_part == "multiple" else float)
    op, matrix = {
        "basis": (Sylvester([a, a, hermitian]), dense(Sylvester, [a, a, hermitian])),
        "factor": (
            pylops.Kronecker(real, pylops.MatrixMult(hermitian, dtype=complex), dtype=complex),
            np.kron(dense(Sylvester, [a, a]), hermitian),
        ),
        "multiple": (1j * real, 1j * dense(Sylvester, [a, a])),
        "data": (real, dense(Sylvester, [a, a])),
    }[complex_part]
    b = random(np.random.default_rng(0), len(matrix), complex if complex_part == "data" else float)
    assert solve(op, b)[1].iterations == 0
    assert distance(inverse(op) @ b, np.linalg.solve(matrix, b)) < 1e-13
    assert distance(inverse(op).H @ b, np.linalg.solve(matrix.conj().T, b)) < 1e-13


@pytest.mark.usefixtures("too_large_for_lu")
def test_rim_held_by_a_penalty():
    a, penalty = dirichlet(16), 1e10 * np.pad(np.zeros((14, 14)), 1, constant_values=1).ravel()
    b = 1 + 300 * penalty
    right = spla.spsolve(
        (scipy.sparse.kronsum(a, a) + scipy.sparse.diags_array(penalty)).tocsc(), b
    )
    x, info = solve(Sylvester([a, a]) + pylops.Diagonal(penalty), b)
    assert info.iterations > 0 and right.max() > 315 and abs(x - right).max() < 1e-6


@pytest.mark.usefixtures("too_large_for_lu")
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, without_adjoint])
@pytest.mark.parametrize(("row_decades", "column_decades"), [(12, 0), (0, 8), (8, 8)])
def test_uneven_rows_and_columns(wrap, row_decades, column_decades):
    rng, core = np.random.default_rng(0), dense(Sylvester, [dirichlet(7).toarray()] * 2)
    rows, columns = (10 ** rng.uniform(0, decades, 49) for decades in (row_decades, column_decades))
    truth, matrix = random(rng, 49) / columns, rows[:, None] * core * columns
    assert distance(solve(wrap(matrix), matrix @ truth)[0], truth) < 1e-8
    assert distance(inverse(wrap(matrix)) @ (matrix @ truth), truth) < 1e-8


def test_short_rows_of_a_factor_do_not_pass_for_a_null_space():
    a = dirichlet(8).toarray()
    a[0, 0] = 1e20
    op, truth = Sylvester([a, a]), random(np.random.default_rng(0), (8, 8))
    x, info = solve(op, op @ truth)
    assert distance(x, truth) < 1e-13 and "singular" not in info.message


@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-9])
def test_rtol_bounds_the_error_of_gmres(rtol):
    diagonal = np.r_[1e-4, np.linspace(1, 2, 99)]
    basis = scipy.linalg.orth(random(np.random.default_rng(0), (100, 100)))
    matrix, truth = basis * diagonal @ basis.T, basis.sum(axis=1)
    x, info = solve(without_adjoint(matrix), matrix @ truth, rtol=rtol)
    assert info.iterations > 0 and distance(x, truth) < rtol


def test_small_signal_on_a_large_constant():
    matrix = scipy.sparse.kronsum(dirichlet(12), dirichlet(12))
    signal = random(np.random.default_rng(0), 144)
    assert distance(solve(without_adjoint(matrix), matrix @ (1e9 + signal))[0] - 1e9, signal) < 1e-5


def test_single_precision_is_solved_in_double():
    a = dirichlet(3000)
    op, right = KroneckerProduct([a.astype("f4")]), spla.spsolve(a.tocsc(), np.ones(3000))
    x = op / np.ones(3000, "f4")
    assert x.dtype == "f4" and distance(x, right) < 1e-7
    a = dirichlet(100)
    b = (a @ (3 + random(np.random.default_rng(0), 100))).astype("f4")
    x, info = solve(spla.aslinearoperator(a), b)
    assert info.iterations > 0 and distance(x, spla.spsolve(a.tocsc(), b.astype(float))) < 1e-7


def test_operator_that_takes_single_precision_only():
    matrix = dirichlet(10).astype("f4")

    def product(x):
        return matrix @ x.astype("f4", casting="safe")

    x = solve(spla.LinearOperator((10, 10), product, dtype="f4"), np.ones(10, "f4"))[0]
    assert distance(x, np.linalg.solve(matrix.toarray(), np.ones(10))) < 1e-5


def singular_equations():
    rng, masses = np.random.default_rng(0), [dirichlet(n).toarray() + 2 * np.eye(n) for n in (5, 4)]
    a, b, markov = neumann(5), neumann(4), rng.dirichlet(np.ones(4), 4)
    for factors in ([a, b], [upwind(5), upwind(4)], [a, np.eye(4) - markov], [1j * a, 1j * b]):
        yield Sylvester(factors), dense(Sylvester, factors)
    yield Stein([markov] * 2), dense(Stein, [markov] * 2)
    yield Sylvester([markov, -markov.T]), dense(Sylvester, [markov, -markov.T])
    for factors in (
        [a, masses[1]],
        [np.eye(5, k=1), b],
        [random(rng, (5, 4)), random(rng, (4, 5))],
    ):
        yield KroneckerProduct(factors), kron(factors)
    terms = [a, masses[1]], [masses[0], b]
    yield KroneckerProduct(terms[0]) + KroneckerProduct(terms[1]), sum(map(kron, terms))
    matrix = dense(Sylvester, [neumann(5, rng.uniform(1, 9, 4)), b])
    for wrap in (np.array, scipy.sparse.csr_array, without_adjoint):
        yield wrap(matrix), matrix
    yield pylops.Laplacian((5, 4)), pylops.Laplacian((5, 4)).todense()
    yield ModeProduct(np.diag([1.0, 0, 2]), (3, 2), 0), np.diag([1.0, 1, 0, 0, 2, 2])


@pytest.mark.parametrize(("op", "matrix"), list(singular_equations()))
def test_singular_equations(op, matrix):
    rough = random(np.random.default_rng(1), (len(matrix), 2), complex)
    b = matrix @ rough
    for data, tolerance in ((b, 1e-12), (b.astype("c8"), 1e-5)):
        x, info = solve(op, data)
        assert (
            info.converged
            and "least norm" in info.message
            and distance(x, pinv(matrix) @ b) < tolerance
        )
    with pytest.warns(ConvergenceWarning):
        x, info = solve(op, rough)
    assert info.status is Status.SINGULAR and distance(x, pinv(matrix) @ rough) < 1e-11
    assert info.residual_norm == pytest.approx(np.linalg.norm(matrix @ x - rough))
    if not isinstance(op, spla.LinearOperator):
        with pytest.warns(ConvergenceWarning, match="singular.*pseudo-inverse"):
            solver = inverse(op)
        assert distance(solver @ rough, pinv(matrix) @ rough) < 1e-11
        assert distance(solver.H @ rough, pinv(matrix).conj().T @ rough) < 1e-11


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1 / 3), ("f8", 1e-250), ("f8", 1e250)])
def test_singular_operator_of_any_precision_and_scale(dtype, scale):
    rng = np.random.default_rng(0)
    factor = rng.uniform(1, 2, (9, 1)) * neumann(9, rng.uniform(1, 9, 8))
    op, truth = Sylvester([scale * factor] * 2, dtype), random(rng, (9, 9), dtype)
    x, info = solve(op, op @ truth)
    assert x.dtype == dtype and info.iterations == 0
    assert distance(x, truth - truth.mean()) < 300 * np.finfo(dtype).eps


@pytest.mark.usefixtures("too_large_for_lu")
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_singular_equation_by_gmres(is_symmetric):
    rng = np.random.default_rng(0)
    matrix = dense(Sylvester, [neumann(6, rng.uniform(1, 3, 5)), neumann(5)])
    matrix *= 1 if is_symmetric else rng.uniform(1, 3, (30, 1))
    rough = random(rng, 30)
    x, info = solve(without_adjoint(matrix), matrix @ rough)
    assert info.iterations > 0 and distance(x, rough - rough.mean()) < 1e-8
    with pytest.warns(ConvergenceWarning):
        x, info = solve(spla.aslinearoperator(matrix), rough)
    assert info.status is Status.SINGULAR and distance(x, pinv(matrix) @ rough) < 1e-8


@pytest.mark.usefixtures("too_large_for_lu")
def test_wide_null_space_by_lsqr():
    rng = np.random.default_rng(0)
    matrix = random(rng, (24, 12)) @ random(rng, (12, 24))
    b = matrix @ random(rng, 24)
    x, info = solve(spla.aslinearoperator(matrix), b)
    assert "LSQR" in info.message and distance(x, pinv(matrix) @ b) < 1e-10


def test_large_sparse_neumann_matrix():
    a = scipy.sparse.csr_array(neumann(60))
    matrix, truth = scipy.sparse.kronsum(a, a), random(np.random.default_rng(0), 3600)
    x, info = solve(matrix, matrix @ truth)
    assert info.iterations == 0 and distance(x, truth - truth.mean()) < 1e-11


@pytest.mark.parametrize(
    "op",
    [
        scipy.linalg.hilbert(12),
        scipy.linalg.hilbert(30),
        spla.aslinearoperator(scipy.linalg.hilbert(12)),
        KroneckerProduct([scipy.linalg.hilbert(7)] * 2),
        Sylvester([scipy.linalg.hilbert(13)] * 2),
        np.eye(40) / 10 + np.eye(40, k=1),
        np.eye(200) / 100 + np.eye(200, k=1),
    ],
)
def test_ill_conditioned_is_not_consistent_singular(op):
    rough = random(np.random.default_rng(0), op.shape[0])
    with pytest.warns(ConvergenceWarning, match="singular or nearly so"):
        assert solve(op, op @ rough, maxiter=200)[1].status is Status.SINGULAR


def test_sums_of_sparse_operators_go_to_lu(monkeypatch):
    monkeypatch.setattr(scipy.linalg, "schur", None)
    n, rng = 7000, np.random.default_rng(0)
    a, other, field = dirichlet(n), scipy.sparse.eye_array(n, k=2) / 9, rng.random(n)
    op, matrix = pylops.MatrixMult(a) - 0.5 * pylops.Identity(n), a - scipy.sparse.eye_array(n) / 2
    longer = op + pylops.Diagonal(field) - pylops.MatrixMult(other)
    for each, whole in ((op, matrix), (longer, matrix + scipy.sparse.diags_array(field) - other)):
        x, info = solve(each, field)
        assert info.iterations == 0 and distance(x, spla.spsolve(whole.tocsc(), field)) < 1e-8


def test_lu_is_limited_by_fill_and_not_by_order():
    n, rng = 60_000, np.random.default_rng(0)
    ring = scipy.sparse.diags_array(
        [-1, -1, 2 + 1e-6, -1, -1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)
    )
    n = 20_000
    links = scipy.sparse.coo_array((rng.random(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n))
    for matrix, is_direct in ((ring, True), (links + 20 * scipy.sparse.eye_array(n), False)):
        truth = random(rng, matrix.shape[0])
        x, info = solve(matrix, matrix @ truth)
        assert (info.iterations == 0) == is_direct and distance(x, truth) < 1e-8


@pytest.mark.slow
def test_stencil_behind_its_products_is_assembled():
    n = 7000
    shift, b = pylops.Roll(n) + 0.5 * pylops.Roll(n, shift=-3), np.arange(n) % 7.0
    x, info = solve(without_adjoint(shift), b, maxiter=400)
    assert "assembled" in info.message and distance(np.roll(x, 1) + np.roll(x, -3) / 2, b) < 1e-14


@pytest.mark.parametrize("shapes", [[(6, 4), (5, 3)], [(2, 4), (3, 5)], [(7, 2), (3, 4)]])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_rectangular_division(shapes, batch):
    rng = np.random.default_rng(0)
    factors = [random(rng, shape) for shape in shapes]
    factors[0][:, 0] *= 1e-3
    factors[1][:, 0] = factors[1][:, 1]
    op = KroneckerProduct(factors)
    b = random(rng, op.dimsd + batch, complex)
    flat = b.reshape(op.shape[:1] + batch)
    assert (op / b).shape == op.dims + batch and (op / flat).shape == op.shape[1:] + batch
    assert distance(op / b, pinv(kron(factors)) @ flat) < 1e-11
    assert not (op / (0 * b)).any()


def test_inverse_is_private_and_serves_several_threads():
    matrix = dirichlet(30).toarray()
    right, solver = np.linalg.inv(matrix), inverse(pylops.MatrixMult(matrix))
    matrix *= 2
    with ThreadPoolExecutor(3) as pool:
        assert distance(list(pool.map(solver.matvec, np.eye(30))), right) < 1e-13


def test_advice_for_an_equation_without_a_solution():
    op, rng = Sylvester([neumann(8)] * 2), np.random.default_rng(0)
    noise = 0.01 * random(rng, (8, 8))
    b = op @ random(rng, (8, 8)) + noise
    with pytest.warns(ConvergenceWarning, match=r"op @ x is the nearest b.*noise_norm"):
        x, info = solve(op, b)
    assert info.status is Status.SINGULAR
    assert distance(solve(op, op @ x)[0], x) < 1e-13
    assert distance(gkb_tikhonov(op, b, np.linalg.norm(noise))[0], x) < 0.05


@pytest.mark.parametrize(
    ("wrap", "remedy"), [(np.array, gkb_tikhonov), (without_adjoint, hessenberg_tikhonov)]
)
def test_advice_to_regularise(wrap, remedy):
    op, noise = wrap(scipy.linalg.hilbert(14)), 1e-6 * random(np.random.default_rng(0), 14)
    b = op @ np.ones(14) + noise
    with pytest.warns(ConvergenceWarning, match=f"nearly so.*{remedy.__name__}"):
        assert solve(op, b)[1].status is Status.SINGULAR
    assert distance(remedy(op, b, np.linalg.norm(noise))[0], np.ones(14)) < 0.05


def test_advice_to_raise_maxiter():
    op, truth = without_adjoint(dirichlet(60)), random(np.random.default_rng(0), 60)
    with pytest.warns(ConvergenceWarning, match="maxiter.*Raise it"):
        assert solve(op, op @ truth, maxiter=20)[1].status is Status.MAXITER
    assert distance(solve(op, op @ truth, maxiter=100)[0], truth) < 1e-8


def test_advice_to_use_double_precision():
    matrix = scipy.linalg.hilbert(8)
    for single in (
        matrix.astype("f4"),
        spla.LinearOperator((8, 8), lambda x: (matrix @ x).astype("f4")),
    ):
        with pytest.warns(ConvergenceWarning, match="build the operator in double"):
            solve(single, matrix.sum(axis=1))
    assert distance(solve(matrix, matrix.sum(axis=1))[0], np.ones(8)) < 1e-5


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_advice_to_change_the_units(size):
    op, b = np.eye(2) / size, np.full(2, size, "f4")
    with pytest.warns(ConvergenceWarning, match="other units"):
        assert solve(op, b)[1].status is Status.NON_FINITE
    assert distance(solve(op, b / size)[0] / size, np.ones(2)) < 1e-6


def test_advice_to_give_an_adjoint():
    matrix = np.array([[2.0, 1], [0, 1]])
    with pytest.raises(TypeError, match="rmatvec"):
        inverse(without_adjoint(matrix)).H @ np.ones(2)
    assert distance(inverse(spla.aslinearoperator(matrix)).H @ np.ones(2), [0.5, 0.5]) < 1e-13
