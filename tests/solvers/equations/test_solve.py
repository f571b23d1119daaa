"""`solve` and `inverse` against dense LU and SciPy's matrix equations."""

import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg as spla
from references import KINDS, dense, distance, kron, random

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    ModeProduct,
    Status,
    Stein,
    Sylvester,
    gkb_tikhonov,
    inverse,
    solve,
)

FACTORS = {
    "general": lambda rng, n: random(rng, (n, n)) / n**0.5,
    "complex": lambda rng, n: random(rng, (n, n), complex) / n**0.5,
    "symmetric": lambda rng, n: (a := random(rng, (n, n)) / n**0.5) + a.T,
    "defective": lambda rng, n: np.eye(n, k=1) + np.eye(n) / 2,
    "diagonal": lambda rng, n: np.diag(rng.random(n)),
    "identity": lambda rng, n: -2 * np.eye(n),
}


def convection(n, diffusion=0.02):
    h, (below, same, above) = 1 / (n + 1), (np.eye(n, k=k) for k in (-1, 0, 1))
    return diffusion * (2 * same - below - above) / h**2 + (same - below) / h


def mass(n):
    return (4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 6


def draw(seed):
    """An operator of a kind that is solved directly, and its matrix."""
    rng = np.random.default_rng(seed)
    dims = [(9,), (7, 5), (60, 4), (5, 6, 3), (3, 40, 2), (2, 3, 1, 4, 2)][seed % 6]
    makers = list(FACTORS.values())[:: 1 if seed % 5 else 9]

    def factors(shift=0):
        return [makers[rng.integers(len(makers))](rng, n) + shift * np.eye(n) for n in dims]

    eye, (one, two), form = np.eye(np.prod(dims)), (factors(3), factors()), seed // 6 % 6
    if form < 3:
        op, matrix = KINDS[form](one), dense(KINDS[form], one)
        multiple, shift = rng.choice([1, -2, 1j]).item(), rng.choice([0, 0.3]).item()
        if (multiple, shift) == (1, 0) or (multiple == 1j and op.dtype != complex):
            return op, matrix
        return multiple * op + shift * pylops.Identity(
            dims, dtype=op.dtype
        ), multiple * matrix + shift * eye
    if form < 5:
        two[0][-1] *= form - 3  # a singular factor
        return KroneckerProduct(one, complex if seed % 2 else None) + KroneckerProduct(two), kron(
            one
        ) + kron(two)
    masses = list(map(mass, dims))
    terms = [[*masses[:n], factor, *masses[n + 1 :]] for n, factor in enumerate(one)]
    terms.append([0.7 * masses[0], *masses[1:]])
    return sum(map(KroneckerProduct, terms[1:]), KroneckerProduct(terms[0])), sum(map(kron, terms))


@pytest.mark.parametrize("seed", range(108))
def test_direct_solutions_and_inverses(seed):
    (op, matrix), rng = draw(seed), np.random.default_rng(0)
    b, tolerance = (
        random(rng, (*op.dimsd, 1 + 40 * (seed % 4 == 0)), [float, complex][seed % 7 == 0]),
        1e-13 * np.linalg.cond(matrix),
    )
    columns = b.reshape(len(matrix), -1)
    x, info = solve(op, b)
    assert info.iterations == 0 and info.converged and x.shape == b.shape
    assert distance(x, np.linalg.solve(matrix, columns)) < tolerance
    assert np.iscomplexobj(x) == (np.iscomplexobj(b) or op.dtype == complex)
    assert distance(inverse(op) @ columns[:, 0], np.linalg.solve(matrix, columns[:, 0])) < tolerance
    assert distance(inverse(op).H @ columns, np.linalg.solve(matrix.conj().T, columns)) < tolerance


def test_large_enough_to_recurse():
    rng = np.random.default_rng(0)
    a, b, c = (random(rng, shape) for shape in ((270, 270), (150, 150), (270, 150)))
    assert distance(solve(Sylvester([a, b]), c)[0], scipy.linalg.solve_sylvester(a, b.T, c)) < 1e-10
    expected = scipy.linalg.solve_discrete_lyapunov(a / 25, c @ c.T)
    assert distance(solve(Stein([a / 25] * 2), c @ c.T)[0], expected) < 1e-11
    op, truth = (
        Sylvester([convection(100), convection(60), convection(7)]),
        random(rng, (100, 60, 7)),
    )
    assert distance(solve(op, op @ truth)[0], truth) < 1e-12


def test_badly_scaled_equations():
    a, b, c, _ = scipy.signal.tf2ss(*scipy.signal.butter(4, 100, analog=True))
    gramian = solve(Sylvester([a, a]), -b @ b.T)[0]
    assert c @ gramian @ c.T == pytest.approx(
        100 * np.pi / 8 / np.sin(np.pi / 8) / np.pi, rel=1e-12
    )
    rng, scales = np.random.default_rng(0), np.logspace(-9, 9, 6)
    f, g, h = random(rng, (3, 6, 6))
    x = random(rng, (6, 6))
    for op in (
        KroneckerProduct([scales[:, None] * f, g]),
        KroneckerProduct([scales[:, None] * f, g]) + KroneckerProduct([scales[:, None] * h, f]),
    ):
        assert distance(solve(op, op @ x)[0], x) < 1e-11


@pytest.mark.parametrize(
    "wrap", [lambda op: op, lambda op: pylops.FunctionOperator(op.matvec, 30, dtype=op.dtype)]
)
@pytest.mark.parametrize(
    ("dtype", "op_scale", "b_scale"),
    [("f4", 1, 1), ("f4", 1e20, 1e30), ("f8", 1e250, 1e300), ("f8", 1e-250, 1e-300)],
)
def test_types_and_scales(wrap, dtype, op_scale, b_scale):
    factors, b = [convection(6), convection(5)], np.arange(30.0)
    x = solve(wrap(Sylvester([op_scale * f for f in factors], dtype)), (b_scale * b).astype(dtype))[
        0
    ]
    expected = np.linalg.solve(dense(Sylvester, factors), b)
    assert x.dtype == dtype and distance(x * (op_scale / b_scale), expected) < (
        1e-4 if dtype == "f4" else 1e-9
    )


def test_each_distinct_factor_is_decomposed_once(monkeypatch):
    shapes, schur = [], scipy.linalg.schur
    monkeypatch.setattr(
        scipy.linalg, "schur", lambda a, **k: shapes.append(len(a)) or schur(a, **k)
    )
    op = Sylvester([convection(6), convection(5), convection(6)])
    for each in (op, op, 2 * op + pylops.Identity(180)):
        solve(each, np.ones(180))
    inverse(op).H @ np.ones(180)
    assert shapes == [6, 5]


def test_memory_stays_within_eight_tensors():
    rng = np.random.default_rng(0)
    for factor in (convection(64), random(rng, (64, 64)) + 20 * np.eye(64)):
        op, b = Sylvester([factor] * 3), np.ones((64, 64, 64))
        op @ b
        tracemalloc.start()
        solve(op, b)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * b.nbytes


def variable_coefficients():
    rng, dims = np.random.default_rng(0), (14, 12)
    op, field = Sylvester(list(map(convection, dims))), pylops.Diagonal(rng.uniform(1, 3, dims))
    neumann = [np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0) for n in dims]
    coupling = KroneckerProduct([random(rng, (n, n)) / 5 for n in dims])
    yield from (
        op + field,
        field @ op,
        op + coupling,
        50 * Sylvester(neumann) + field,
        op + pylops.Roll(168),
    )


@pytest.mark.parametrize("op", list(variable_coefficients()))
def test_structured_part_preconditions(op):
    b, matrix = random(np.random.default_rng(0), (168, 2)), op.todense()
    x, info = solve(op, b)
    assert distance(x, np.linalg.solve(matrix, b)) < 1e-9
    assert 0 < info.iterations < 0.5 * solve(spla.aslinearoperator(matrix), b)[1].iterations
    assert distance(inverse(op).H @ b, np.linalg.solve(matrix.T, b)) < 1e-9


def test_factor_too_large_to_decompose():
    long = scipy.sparse.diags_array([-1.0, 3, -1.5], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    op, truth = Sylvester([long, convection(3)]), np.ones((20_000, 3))
    x, info = solve(op, op @ truth)
    assert distance(x, truth) < 1e-13 and info.iterations == 0
    op = Sylvester([long, np.eye(3) + np.eye(3, k=1)])  # which has no eigenvectors
    x, info = solve(op, op @ truth, maxiter=1000)  # a limit on the steps asks for GMRES
    assert distance(x, truth) < 1e-9 and info.iterations > 0
    x, info = solve(op, op @ truth)
    assert distance(x, truth) < 1e-13 and "LU" in info.message
    op = ModeProduct(long, truth.shape, 0)
    x, info = solve(op, op @ truth)
    assert distance(x, truth) < 1e-13 and info.iterations == 0


@pytest.mark.parametrize(
    "op",
    [
        Sylvester([convection(5), -convection(5)]),
        Sylvester([[[0, 1], [-1, 0]]] * 2),
        Sylvester([np.diag([1.0, 2]), np.diag([-1 + 1e-15, 3])]),
        Sylvester([np.eye(30) / 4 + np.eye(30, k=1) + np.eye(30, k=-29) * 1e-19] * 2),
        Stein([np.full((3, 3), 1 / 3)] * 3),
        Stein([np.full((3, 3), 1 / 3, "f4")] * 2),
        KroneckerProduct([np.ones((3, 3)), np.eye(2)]),
        KroneckerProduct([np.ones((3, 2)), np.ones((2, 3))]),
        KroneckerProduct([scipy.linalg.hilbert(12)]),
        scipy.sparse.eye_array(60, k=1),
        spla.aslinearoperator(np.diag([1.0, 0, 2])),
    ],
)
def test_singular_equation_says_so(op):
    with pytest.warns(ConvergenceWarning):
        x, info = solve(op, np.random.default_rng(0).random(op.shape[0]))
    assert info.status is Status.SINGULAR and np.isfinite(x).all()


def test_inverse_serves_scipy_and_pylops():
    stiffness = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
    op, b = Sylvester([stiffness] * 2), np.arange(144.0)
    solver, steps = pickle.loads(pickle.dumps(inverse(op))), []
    x, _ = spla.cg(op, b, M=solver, rtol=1e-12, callback=steps.append)
    assert len(steps) == 1 and distance(op @ x, b) < 1e-12
    lowest = spla.eigsh(op, 1, sigma=0, OPinv=solver, v0=b)[0][0]
    assert lowest == pytest.approx(2 * np.linalg.eigvalsh(stiffness)[0], rel=1e-12)
    assert distance((2 * solver @ op).todense(), 2 * np.eye(144)) < 1e-13
    assert distance(gkb_tikhonov(solver, x, mu=0)[0], b) < 1e-10
    with pytest.warns(ConvergenceWarning, match="singular"):
        inverse(Stein([np.eye(2)]))


def test_division():
    op, truth = Sylvester([convection(100)] * 2), random(np.random.default_rng(0), (100, 100))
    for x in (truth, truth.ravel()):
        assert (op / (op @ x)).shape == x.shape and distance(op / (op @ x), x) < 1e-12
    assert distance((op / 2) @ truth, op @ truth / 2) < 1e-15
    assert distance(op.div(op @ truth, niter=3), truth) < 1e-12
    tall = KroneckerProduct([np.vander(np.arange(5), 2), np.eye(2)])
    assert distance(tall / np.ones((5, 2)), [[0, 0], [1, 1]]) < 1e-13
    singular = KroneckerProduct([np.ones((2, 2))])
    with pytest.warns(ConvergenceWarning, match="singular"):
        assert distance(singular / np.array([1.0, 3.0]), [1, 1]) < 1e-13


def test_other_endings(capsys):
    op = spla.aslinearoperator(convection(50))
    x, info = solve(op, np.zeros(50), show=True)
    assert (
        info.status is Status.NOTHING_TO_SOLVE
        and not x.any()
        and "50 unknowns" in capsys.readouterr().out
    )
    for maxiter in (0, 3):
        with pytest.warns(ConvergenceWarning):
            x, info = solve(op, np.ones(50), maxiter=maxiter)
        assert info.status is Status.MAXITER
        assert info.iterations == maxiter and info.residual_norm == pytest.approx(
            np.linalg.norm(op @ x - 1)
        )
    with pytest.warns(ConvergenceWarning):
        info = solve(pylops.FunctionOperator(lambda x: x * np.nan, 3), np.ones(3))[1]
    assert info.status is Status.NON_FINITE
    with pytest.warns(ConvergenceWarning, match=r"solve\(op, b\)"):
        assert gkb_tikhonov(op, np.ones(50), mu=0, maxiter=3)[1].status is Status.MAXITER
    assert distance(op @ solve(op, np.ones(50))[0], np.ones(50)) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"op": np.ones((6, 2))}, "square.*gkb_tikhonov"),
        ({"b": np.ones((3, 2))}, "transpose"),
        ({"b": np.full((2, 3, 4), np.nan)}, "NaN"),
        ({"b": np.ma.masked_equal(np.arange(6), 1)}, "masked"),
        ({"rtol": -1}, "rtol"),
        ({"maxiter": 1.5}, "maxiter"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"op": Sylvester([np.eye(2), np.eye(3)]), "b": np.ones((2, 3))} | options)
