"""Every kind of our operators, unwrapped, in every function of SciPy that takes an operator."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.optimize as so
import scipy.sparse.linalg as spla
from references import distance

import pylops_tensor as pt

# All are symmetric and positive definite, so that every function takes every one.
A = np.diag([2.0, 3, 5]) + 0.4
B = np.diag([1.0, 1.7, 2.9, 4.3]) + 0.3
SUM, KRON, EYE = np.kron(A, np.eye(4)) + np.kron(np.eye(3), B), np.kron(A, B), np.eye(12)
DATA, ZERO = np.random.default_rng(0).standard_normal(12), np.zeros(12)
S, K = pt.Sylvester([A, B]), pt.KroneckerProduct([A, B])


class Doubled(pt.Sylvester):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


def covariance():
    return pt.posterior(K, DATA.reshape(3, 4), 12**0.5, penalty=None, mu=100).covariance


OPERATORS = {
    "Sylvester": (lambda: S, SUM),
    "Stein": (lambda: pt.Stein([-A, B]), EYE + KRON),
    "KroneckerProduct": (lambda: K, KRON),
    "ModeProduct": (lambda: pt.ModeProduct(B, (3, 4), 1), np.kron(np.eye(3), B)),
    "Einstein": (lambda: pt.Einstein(SUM.reshape(3, 4, 3, 4), (3, 4)), SUM),
    "inverse": (lambda: pt.inverse(S), np.linalg.inv(SUM)),
    "covariance": (covariance, np.linalg.inv(KRON @ KRON + 100 * EYE)),
    "adjoint": (lambda: S.H, SUM),
    "transpose": (lambda: (S + K).T, SUM + KRON),
    "multiple": (lambda: -(np.float64(-2) * (np.array(0.5) * S)) / 2, SUM / 2),
    "product": (lambda: S.H @ S, SUM @ SUM),
    "power": (lambda: S**2, SUM @ SUM),
    "sum with PyLops'": (lambda: S + pylops.Identity(12), SUM + EYE),
    "sum with SciPy's": (lambda: S + spla.aslinearoperator(EYE), SUM + EYE),
    "product with SciPy's": (lambda: S @ spla.aslinearoperator(SUM), SUM @ SUM),
    "flat input": (lambda: pt.Einstein(SUM.reshape(3, 4, 12), 12), SUM),
    "flat output": (lambda: pt.Einstein(SUM.reshape(12, 3, 4), (3, 4)), SUM),
    "subclass": (lambda: Doubled([A, B]).H, 2 * SUM),
}


def solved(m):
    return np.linalg.solve(m, DATA)


def krylov(name):
    return lambda op, m: (getattr(spla, name)(op, DATA, rtol=1e-12)[0], solved(m))


def preconditioned(name):
    def run(op, m):
        return getattr(spla, name)(np.linalg.inv(m), DATA, rtol=1e-12, M=op)[0], m @ DATA

    return run


def largest(function):
    return lambda op, m: (np.max(np.real(function(op))), np.linalg.eigvalsh(m)[-1])


def exponential(columns, **span):
    def run(op, m):
        scale = -1 / np.linalg.norm(m, 2)
        found = spla.expm_multiply(scale * op, columns, traceA=scale * np.trace(m), **span)
        return found[-1] if span else found, scipy.linalg.expm(scale * m) @ columns

    return run


def fitted(method):
    def run(op, m):
        options = {"method": method, "gtol": 1e-14, "tr_options": {"atol": 0, "btol": 0}}
        fit = so.least_squares(lambda x: m @ x - m @ DATA, ZERO, lambda x: op, **options)
        return fit.x, DATA

    return run


def bounded(op, m):
    fit = so.lsq_linear(op, m @ DATA, (0, np.inf), tol=1e-15, lsmr_tol=1e-14, lsmr_maxiter=99)
    return fit.x, so.nnls(m, m @ DATA)[0]


def minimised(method, **options):
    def run(op, m):
        op, m = op / m[0, 0], m / m[0, 0]  # the tolerances are absolute

        def value(x):
            return (x - DATA) @ m @ (x - DATA) / 2, m @ (x - DATA)

        fit = so.minimize(value, ZERO, jac=True, hess=lambda x: op, method=method, options=options)
        return fit.x, DATA

    return run


def constrained(op, m):
    """The operator is the Hessian of the constraint that x lies on an ellipsoid."""
    surface = so.NonlinearConstraint(
        lambda x: x @ m @ x / 2, 0.5, 0.5, lambda x: (m @ x)[None], lambda x, v: v[0] * op
    )
    best = solved(m) / (DATA @ solved(m)) ** 0.5
    options = {"method": "trust-constr", "constraints": surface, "tol": 1e-10}
    fit = so.minimize(
        lambda x: (-DATA @ x, -DATA), 1.1 * best, jac=True, hess=lambda x: 0 * EYE, **options
    )
    return fit.x, best


def newton(op, m):
    inverse = np.linalg.inv(m)
    return so.newton_krylov(lambda x: inverse @ x - DATA, ZERO, inner_M=op, f_tol=1e-11), m @ DATA


def generalised(op, m):
    found = spla.eigsh(SUM, 1, op, return_eigenvectors=False, v0=DATA)
    return found, scipy.linalg.eigvalsh(SUM, m)[-1]


def shift_inverted(op, m):
    found = spla.eigsh(np.linalg.inv(m), 1, sigma=0, OPinv=op, v0=DATA)[0]
    return found, 1 / np.linalg.eigvalsh(m)[-1]


SOLVERS = "bicg", "bicgstab", "cg", "cgs", "gcrotmk", "gmres", "lgmres", "minres", "qmr", "tfqmr"
BLOCK = np.c_[DATA, DATA[::-1]]
EXACT = {"atol": 0, "btol": 0, "conlim": 0}
FUNCTIONS = {
    **{name: krylov(name) for name in SOLVERS},
    **{f"{name}, as M": preconditioned(name) for name in ("cg", "bicg", "gmres", "lgmres")},
    "lsqr": lambda op, m: (spla.lsqr(op, DATA, **EXACT, iter_lim=60)[0], solved(m)),
    "lsmr": lambda op, m: (spla.lsmr(op, DATA, **EXACT, maxiter=60)[0], solved(m)),
    "eigs": largest(lambda op: spla.eigs(op, 1, v0=DATA)[0]),
    "eigsh": largest(lambda op: spla.eigsh(op, 1, v0=DATA)[0]),
    "eigsh, as M": generalised,
    "eigsh, as OPinv": shift_inverted,
    "lobpcg": largest(lambda op: spla.lobpcg(op, BLOCK.copy(), tol=1e-9, maxiter=300)[0]),
    "svds": largest(lambda op: spla.svds(op, 1, v0=DATA)[1]),
    "svds by PROPACK": largest(
        lambda op: spla.svds(op, 1, v0=DATA, solver="propack", maxiter=99)[1]
    ),
    "onenormest": lambda op, m: (spla.onenormest(op, t=12), np.linalg.norm(m, 1)),
    "expm_multiply": exponential(DATA),
    "expm_multiply, a block over time": exponential(BLOCK, start=0, stop=1, num=3),
    "aslinearoperator": lambda op, m: (spla.aslinearoperator(op).rmatmat(BLOCK), m.T @ BLOCK),
    "SciPy's times ours": lambda op, m: (
        (spla.aslinearoperator(SUM) @ op) @ BLOCK,
        SUM @ m @ BLOCK,
    ),
    "SciPy's plus ours": lambda op, m: (
        (spla.aslinearoperator(SUM) + op).H @ DATA,
        (SUM + m) @ DATA,
    ),
    "from the left": lambda op, m: (np.vstack([DATA @ op, BLOCK.T @ op]), np.c_[DATA, BLOCK].T @ m),
    "lsq_linear": bounded,
    "least_squares, trf": fitted("trf"),
    "least_squares, dogbox": fitted("dogbox"),
    "Newton-CG": minimised("Newton-CG", xtol=1e-12),
    # trust-ncg and trust-krylov fail on SciPy's own operators too, and need hessp.
    "trust-constr": minimised("trust-constr", gtol=1e-12),
    "NonlinearConstraint": constrained,
    "newton_krylov": newton,
}
if hasattr(spla, "funm_multiply_krylov"):
    FUNCTIONS["funm_multiply_krylov"] = lambda op, m: (
        spla.funm_multiply_krylov(scipy.linalg.expm, op, DATA, t=-0.01, rtol=1e-12),
        scipy.linalg.expm(-0.01 * m) @ DATA,
    )


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_takes_every_operator(function):
    for name, (build, matrix) in OPERATORS.items():
        found, expected = FUNCTIONS[function](build(), matrix)
        assert distance(np.ravel(found), np.ravel(expected)) < 1e-7, name


@pytest.mark.parametrize("name", OPERATORS)
def test_operator_is_of_both_classes_and_keeps_its_grid(name):
    build, matrix = OPERATORS[name]
    op = pickle.loads(pickle.dumps(build()))
    assert isinstance(op, pylops.LinearOperator) and isinstance(op, spla.LinearOperator)
    assert distance(op.matvec(DATA[:, None]), matrix @ DATA[:, None]) < 1e-13
    assert op.dot(DATA).shape == op(DATA).shape == (DATA @ op).shape == (12,)
    shapes = {
        "flat input": [12, (3, 4)],
        "flat output": [(3, 4), 12],
        "product with SciPy's": [12, 12],
    }
    given, expected = (np.empty(each).shape for each in shapes.get(name, [(3, 4)] * 2))
    assert (op @ np.ones(given)).shape == expected
    assert (op @ np.ones((*given, 5))).shape == (*expected, 5)


def test_rectangular_and_complex_operators():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((5, 3)), rng.standard_normal((6, 4))
    data = rng.standard_normal(30)
    expected = np.linalg.lstsq(np.kron(a, b), data)[0]
    assert (
        distance(
            so.lsq_linear(pt.KroneckerProduct([a, b]), data, tol=1e-14, lsmr_maxiter=99).x, expected
        )
        < 1e-9
    )
    op, matrix = pt.KroneckerProduct([a, b + 1j * b[::-1]]), np.kron(a, b + 1j * b[::-1])
    assert distance(op.T @ data, matrix.T @ data) < 1e-14
    assert distance(data @ op, data @ matrix) < 1e-14
    assert distance(op.conj() @ DATA, matrix.conj() @ DATA) < 1e-14
    assert distance((2j * op).H.T @ DATA, (2j * matrix).conj() @ DATA) < 1e-14


def test_composites_keep_their_structure_and_operands():
    op = (2 * K + pylops.Identity((3, 4))).T
    expected = np.linalg.solve(2 * KRON + EYE, DATA)
    assert distance(pt.spectral_tikhonov(op, DATA, mu=0)[0], expected) < 1e-13
    assert (S @ K).args == (S, K)
