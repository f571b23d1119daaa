"""Random equations for `solve`, `inverse` and ``op / b``, against dense LU, QR and SVD.

python tests/differential_equations.py FIRST LAST

Each equation is built twice: as an operator, and as a matrix by NumPy alone. Its rank is known from
how it was built. The limits between the methods are lowered at random, so that small equations
fall on both sides of each.
"""

import collections
import contextlib
import functools
import sys
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import pylops_tensor as pt
from pylops_tensor._equations import gmres, interface, methods
from pylops_tensor._structure import costs, direct, lu, substitution, triangular_form

EPS, SINGLE_EPS = np.finfo(float).eps, float(np.finfo("f4").eps)
PROMISED = 1e-3  # the largest error that may pass in silence
# Limits, and the values that put a small equation beyond them. These leave a sure method.
HARMLESS_LIMITS = [
    [(substitution, "_SYLVESTER_BLOCK", 3), (substitution, "_TRIANGULAR_BLOCK", 3)],
    [(substitution, "WIDE", 1), (triangular_form, "WIDE", 1)],
    [(costs, "LARGEST_DENSE", 3)],
    [(costs, "NEGLIGIBLE", -1), (costs, "_BLOCK", 1), (costs, "_SUBSTITUTION", 1)],
    [(costs, "NEGLIGIBLE", -1), (costs, "_SCHUR", 1), (costs, "_SKEW", 1e9)],
    [(methods, "_WORTH_A_TRIAL", 0), (costs, "_SCHUR", 1e-2), (costs, "_EIGH", 1e-2)],
    [(direct, "_LARGEST_FILL", 1)],
    [(methods, "_SHORT_RUN", 4)],
    [(methods, "_CHEAP_FILL", 0)],
    [(gmres, "_BASIS_ENTRIES", 1), (gmres, "_FEWEST_STEPS", 15)],
]
# With these, a hard equation may be left with a warning, but never wrong in silence.
HARSH_LIMITS = [
    [(methods, "_CHEAP_FILL", 0), (methods, "_EXPENSIVE_FILL", 0)],
    [(methods, "_CHEAP_FILL", 0), (methods, "_EXPENSIVE_FILL", 0), (costs, "LARGEST_DENSE", 0)],
    [(lu, "_SVD_WORK", 0)],
]
FEWER_STEPS = [
    (methods, "MAXITER", 400),
    (interface, "MAXITER", 400),
    (methods, "_LSQR_STEPS", 50),
]


class Problem(NamedTuple):
    """The operator's matrix is ``rows * core * columns``, and `core` has the given rank."""

    name: str
    op: Any
    core: np.ndarray
    rank: int
    rows: Any = 1.0
    columns: Any = 1.0
    blocks: int = 1  # on the diagonal, of one size and rank


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def normal(rng, shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def kron_sum(factors, masses=None):
    masses = masses or [np.eye(len(factor)) for factor in factors]
    return sum(kron([*masses[:n], f, *masses[n + 1 :]]) for n, f in enumerate(factors))


def stored(matrix, is_single):
    """Rounded to the precision of the operator."""
    return matrix.astype("c8" if np.iscomplexobj(matrix) else "f4") if is_single else matrix


def widened(array):
    return array.astype(np.result_type(array, float))


def scales(rng, n, is_single):
    """Over six or ten decades: graded, at random, or in two groups. Powers of two add no error."""
    shape = pick(rng, np.linspace(0, 1, n), rng.random(n), 1.0 * (rng.random(n) < 0.3))
    return 2.0 ** np.rint(shape * (20 if is_single else pick(rng, 20, 33)) * pick(rng, 1, -1))


def regular_factor(rng, n):
    below, same, above = (np.eye(n, k=k) for k in (-1, 0, 1))
    square, turn = normal(rng, (n, n), rng.random() < 0.3) / n**0.5, np.roll(same, 1, 1)
    return pick(
        rng,
        2 * same - below - above,
        2.2 * same - 2.5 * below + 0.5 * above,  # real, with complex eigenvalues
        2.5 * same - np.exp(0.3j) * turn - np.exp(-0.3j) * turn.T,
        square + 3 * same,
        square + square.conj().T + 5 * same,
        same + above / 2,
        np.diag(rng.uniform(1, 2, n)),
    )


def singular_factor(rng, n):
    """With one eigenvalue of zero, and all others to the right of it."""
    step, turn = np.diff(np.eye(n), axis=0), np.roll(np.eye(n), 1, 1)
    neumann = step.T @ (rng.uniform(0.5, 2, (n - 1, 1)) * step)
    rates, phases = rng.random((n, n)), np.exp(1j * rng.uniform(0, 6, n))
    return pick(
        rng,
        step.T @ step,
        neumann,
        2 * np.eye(n) - turn - turn.T,
        np.eye(n) - turn,
        rng.uniform(0.5, 2, (n, 1)) * neumann,
        np.diag(rates.sum(axis=1)) - rates,
        phases[:, None] * neumann * phases.conj(),
    )


def draw_dims(rng):
    return pick(rng, (12,), (12,), (60,), (5, 4), (5, 4), (33, 2), (6, 6), (3, 4, 2), (3, 2, 2, 2))


def tensor_equation(rng, is_single):
    dims, is_singular = draw_dims(rng), rng.random() < 0.5
    size, form = int(np.prod(dims)), pick(rng, "sylvester", "sylvester", "stein", "elements")
    factors = [(singular_factor if is_singular else regular_factor)(rng, n) for n in dims]
    if form == "stein":
        factors = [np.eye(len(f)) - f / (2 * abs(f).sum(axis=1).max()) for f in factors]
    factors = [stored(f, is_single) for f in factors]
    rank, wide = size - is_singular, list(map(widened, factors))
    if form == "stein":
        return Problem(form, pt.Stein(factors), np.eye(size) - kron(wide), rank)
    if form == "elements":
        masses = [(4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 8 for n in dims]
        narrow = [stored(mass, is_single) for mass in masses]
        terms = [
            pt.KroneckerProduct([*narrow[:n], f, *narrow[n + 1 :]]) for n, f in enumerate(factors)
        ]
        terms.sort(key=lambda term: term.dtype.kind != "c")
        return Problem(form, sum(terms[1:], terms[0]), kron_sum(wide, masses), rank)
    if not is_singular and rng.random() < 0.25:  # a border held by a penalty
        factors[0][0, 0] = wide[0][0, 0] = pick(rng, 2.0**20, 2.0**33, 2.0**66)
        rows = 2.0 ** np.rint(np.log2(abs(kron_sum(wide).diagonal())))
        return Problem("border", pt.Sylvester(factors), kron_sum(wide) / rows[:, None], rank, rows)
    if rng.random() < 0.3:  # the unknowns in other units
        units = [scales(rng, n, is_single) ** (1 / 2 if n < size else 1) for n in dims]
        units = [2.0 ** np.rint(np.log2(u)) for u in units]
        factors = [stored(f * u / u[:, None], is_single) for f, u in zip(wide, units, strict=True)]
        units = kron(units)
        return Problem("similar", pt.Sylvester(factors), kron_sum(wide), rank, 1 / units, units)
    return Problem(form, pt.Sylvester(factors), kron_sum(wide), rank)


def kronecker_equation(rng, is_single):
    shapes = pick(
        rng, [(9, 9)], [(6, 6), (5, 5)], [(6, 4), (4, 6)], [(9, 4), (5, 5)], [(3, 7), (4, 5)],
        [(40, 6)], [(4, 3), (2, 3), (3, 3)],
    )  # fmt: skip
    cores, ranks, factors, rows, columns = [], [], [], [], []
    for m, n in shapes:
        ranks.append(min(m, n) - pick(rng, 0, 0, 0, 1, min(m, n) // 2))
        left, right = (
            scipy.linalg.orth(normal(rng, (k, ranks[-1]), rng.random() < 0.1)) for k in (m, n)
        )
        core = stored(left * rng.uniform(0.1, 1, ranks[-1]) @ right.conj().T, is_single)
        is_first = not cores
        rows.append(scales(rng, m, is_single) if is_first and rng.random() < 0.3 else np.ones(m))
        columns.append(scales(rng, n, is_single) if is_first and rng.random() < 0.3 else np.ones(n))
        cores.append(widened(core))
        factors.append(stored(rows[-1][:, None] * core * columns[-1], is_single))
    op, rank = pt.KroneckerProduct(factors), int(np.prod(ranks))
    return Problem(f"kronecker {shapes}", op, kron(cores), rank, kron(rows), kron(columns))


def pencil_equation(rng, is_single):
    """Two Kronecker products, the second with a singular factor or not; or with a third factor."""
    dims = pick(rng, (7, 5), (3, 4, 2))
    one, two = ([regular_factor(rng, n) for n in dims] for _ in range(2))
    two[0] = pick(rng, two[0], singular_factor(rng, dims[0]))
    two[2:] = one[2:]
    one, two = ([stored(f, is_single) for f in each] for each in (one, two))
    core = kron(list(map(widened, one))) + kron(list(map(widened, two)))
    terms = sorted(map(pt.KroneckerProduct, (one, two)), key=lambda term: term.dtype.kind != "c")
    return Problem("pencil", terms[0] + terms[1], core, len(core))


def grid_equation(rng, is_single):
    """A structured part with a diagonal: a reaction, a penalty on some points, or a multiple."""
    dims, form = pick(rng, (5, 4), (3, 4, 2)), pick(rng, "reaction", "penalty", "rows", "columns")
    is_singular = form in ("rows", "columns") and rng.random() < 0.5
    factors = [(singular_factor if is_singular else regular_factor)(rng, n) for n in dims]
    op = pt.Sylvester([stored(f, is_single) for f in factors])
    core, size = kron_sum(list(map(widened, op.factors))), op.shape[0]
    field = scales(rng, size, is_single) if form != "reaction" else rng.uniform(0, 3, size)
    if form == "penalty":
        field = pick(rng, 2.0**20, 2.0**33, 2.0**60) * (rng.random(size) < 0.3)
    field = stored(field, is_single)
    diagonal, field = pylops.Diagonal(field.astype(op.dtype), dtype=op.dtype), widened(field)
    if form == "rows":
        return Problem(form, diagonal @ op, core, size - is_singular, field)
    if form == "columns":
        return Problem(form, op @ diagonal, core, size - is_singular, 1.0, field)
    rows = 2.0 ** np.rint(np.log2(1 + field))
    return Problem(form, op + diagonal, (core + np.diag(field)) / rows[:, None], size, rows)


def matrix_equation(rng, is_single):
    """One matrix: dense, sparse, shifted by PyLops' operators, or behind its products alone."""
    dims, is_singular = draw_dims(rng), rng.random() < 0.4
    core = kron_sum([(singular_factor if is_singular else regular_factor)(rng, n) for n in dims])
    nullity = int(is_singular)
    if is_singular and len(core) < 40 and rng.random() < 0.5:
        core, nullity = scipy.linalg.block_diag(core, 2 * core, core.T), 3
    if not is_singular and rng.random() < 0.3:
        core = core - rng.uniform(0.3, 0.7) * core.diagonal().mean() * np.eye(len(core))
    core, size = widened(stored(core, is_single)), len(core)
    rows, columns = (scales(rng, size, is_single) if rng.random() < 0.3 else 1.0 for _ in range(2))
    matrix = stored(np.c_[rows] * core * columns, is_single)
    sparse, free = scipy.sparse.csr_array(matrix), scipy.sparse.linalg.LinearOperator
    options = {"dtype": matrix.dtype}
    ways = {
        "dense": lambda: matrix,
        "sparse": lambda: sparse,
        "ours": lambda: pt.KroneckerProduct([sparse]),
        "split": lambda: (
            pylops.MatrixMult(scipy.sparse.tril(sparse, -1, "csr"), **options)
            + pylops.Diagonal(matrix.diagonal(), **options)
            + pylops.MatrixMult(scipy.sparse.triu(sparse, 1, "csr"), **options)
        ),
        "matrix-free": lambda: scipy.sparse.linalg.aslinearoperator(sparse),
        "no adjoint": lambda: free(matrix.shape, lambda x: matrix @ x, **options),
        "rounding": lambda: free(matrix.shape, lambda x: stored(matrix @ x, is_single), **options),
    }
    way = pick(rng, *ways)
    return Problem(way, ways[way](), core, size - nullity, rows, columns, nullity or 1)


def laplacian_equation(rng, is_single):
    """PyLops' own: regular once it is shifted, and singular as the square of its gradient."""
    dims, dtype = pick(rng, (6, 5), (3, 4, 3)), "f4" if is_single else "f8"
    size, axes = int(np.prod(dims)), tuple(range(len(dims)))
    steps = [np.diff(np.eye(n), axis=0) for n in dims]
    if rng.random() < 0.5:
        gradient = pylops.Gradient(dims, kind="forward", dtype=dtype)
        return Problem(
            "gradient", gradient.H @ gradient, kron_sum([d.T @ d for d in steps]), size - 1
        )
    op = pylops.Laplacian(dims, axes, (1,) * len(dims), (1,) * len(dims), dtype=dtype)
    core = kron_sum([np.pad(np.diff(d, axis=0), ((1, 1), (0, 0))) for d in steps])
    if rng.random() < 0.5:
        return Problem("laplacian", op, core, size - 2 ** len(dims))
    shift = pylops.Identity(dims, dtype=dtype)
    return Problem("shifted laplacian", op - shift, core - np.eye(size), size)


def ill_conditioned_equation(rng, is_single):
    """Of full rank, with singular values that fall steadily over up to 20 decades."""
    n, count = 12, pick(rng, 1, 2)
    factors = []
    for _ in range(count):
        left, right = (scipy.linalg.orth(normal(rng, (n, n))) for _ in range(2))
        graded = left * np.logspace(0, -rng.uniform(2, 20 / count), n) @ right.T
        factors.append(
            stored(pick(rng, graded, graded, scipy.linalg.hilbert(n // count)), is_single)
        )
    core, op = kron([f.astype(np.longdouble) for f in factors]), pt.KroneckerProduct(factors)
    if count == 1 and rng.random() < 0.5:
        op = scipy.sparse.linalg.aslinearoperator(factors[0])
    return Problem("ill-conditioned", op, core, len(core))


FAMILIES = [
    *[tensor_equation, matrix_equation] * 3,
    *[kronecker_equation, grid_equation] * 2,
    pencil_equation,
    laplacian_equation,
    ill_conditioned_equation,
]


def least_squares(basis, scaling):
    """The pseudo-inverse of a basis with scaled rows. QR needs the long rows first."""
    if basis.shape[0] == basis.shape[1]:
        return basis.conj().T / scaling
    order = np.argsort(-scaling)
    q, r, pivots = scipy.linalg.qr(
        (scaling[:, None] * basis)[order], mode="economic", pivoting=True
    )
    return scipy.linalg.solve_triangular(r, q.conj().T)[np.argsort(pivots)][:, np.argsort(order)]


def pseudo_inverse(core, rank, rows, columns, blocks=1):
    """Also the condition number of the core."""
    if blocks > 1:  # one SVD would mix blocks whose scales differ
        parts = np.split(np.arange(len(core)), blocks)
        each = [pseudo_inverse(core[p][:, p], rank // blocks, rows[p], columns[p]) for p in parts]
        inverses, conditions = zip(*each, strict=True)
        return scipy.linalg.block_diag(*inverses), max(conditions)
    left, values, right = np.linalg.svd(core)
    condition = values[0] / max(values[rank - 1], EPS**2)
    if core.shape == (rank, rank) and condition < 1 / EPS:
        return np.linalg.inv(core) / rows / columns[:, None], condition
    after = least_squares(right[:rank].conj().T, columns).conj().T
    return after / np.maximum(values[:rank], EPS**2) @ least_squares(
        left[:, :rank], rows
    ), condition


def call(action, op, b):
    """x as columns, the name of the status, and whether there was a warning."""
    status = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pt.ConvergenceWarning)
        if action == "solve":
            x, info = pt.solve(op, b)
            status = info.status.name
        elif action == "divide":
            x = op / b
        else:
            x = (pt.inverse(op).H if action == "adjoint" else pt.inverse(op)) @ b
    status = status or ("WARNED" if caught else "CONVERGED")
    return x.reshape(-1, *b.shape[1:] or [1]), status, bool(caught)


def run(seed):
    rng = np.random.default_rng([seed, 7])
    is_single = rng.random() < 0.25
    name, op, core, rank, rows, columns, blocks = pick(rng, *FAMILIES)(rng, is_single)
    rows, columns = rows * np.ones(core.shape[0]), columns * np.ones(core.shape[1])
    is_square, is_ours = core.shape[0] == core.shape[1], hasattr(op, "factors")
    actions = ["solve", "solve", "inverse"] + ["divide"] * is_ours
    actions += ["adjoint"] * (name not in ("no adjoint", "rounding"))
    action = pick(rng, *actions) if is_square else "divide"
    if action == "adjoint":
        core, rows, columns = core.conj().T, columns, rows
    exact = rows[:, None] * core.astype(np.result_type(core, np.longdouble)) * columns
    core, matrix = (a.astype(complex if np.iscomplexobj(a) else float) for a in (core, exact))
    inverse, core_condition = pseudo_inverse(core, rank, rows, columns, blocks)

    count, is_complex = pick(rng, 1, 1, 1, 1, 1, 2), rng.random() < 0.2
    truth = normal(rng, (len(columns), count), is_complex) + pick(rng, 0, 0, 0, 1013)
    data = pick(rng, "image", "image", "image in units", "random")
    b = matrix @ (truth / columns[:, None] if data == "image in units" else truth)
    if data == "random":
        b = rows[:, None] * normal(rng, b.shape, is_complex)
    has_single_data = rng.random() < (0.8 if is_single else 0.15)
    b = stored(
        b * (1 if has_single_data or is_single else pick(rng, 1, 1, 1e-90, 1e90)), has_single_data
    )
    is_consistent = data != "random" or rank == len(rows)

    limits = [each for group in HARMLESS_LIMITS if rng.random() < 0.15 for each in group]
    is_harsh = is_square and rng.random() < 0.12
    limits += pick(rng, *HARSH_LIMITS) if is_harsh else []
    description = (
        f"{action}: {name} {core.shape} of rank {rank}, {op.dtype}; {count} x {data}, {b.dtype}; "
        f"rows {rows.max() / rows.min():.0e}, columns {columns.max() / columns.min():.0e}; "
        + " ".join(limit for _, limit, _ in limits)
    )
    with contextlib.ExitStack() as stack:
        for module, limit, value in limits + FEWER_STEPS:
            stack.enter_context(mock.patch.object(module, limit, value))
        x, status, has_warned = call(action, op, b[:, 0] if count == 1 else b)

    # How far rounding each entry of the matrix and of b can move the solution, to first order.
    norms = functools.partial(np.linalg.norm, axis=0)
    right = inverse @ b
    for _ in range(2):  # in extended precision, where the platform has it
        residual = (b - exact @ right).astype(right.dtype)
        right = right + inverse @ residual
    residual = (b - exact @ right).astype(right.dtype)
    moved = abs(inverse) @ (abs(matrix) @ abs(right) + abs(b))
    if rank < len(rows):
        moved += abs(inverse @ inverse.conj().T) @ (abs(matrix.T) @ abs(residual))
    if rank < len(columns):
        moved += abs(matrix.T) @ abs(inverse.conj().T @ right)
    condition = max(core_condition, (norms(moved) / norms(right)).max())
    error = (norms(x - right) / norms(right)).max()
    # The rank of a matrix in single precision is known to single precision only.
    is_rounded = is_single and (name == "rounding" or rank < min(core.shape))
    attainable = 30 * condition * (SINGLE_EPS if is_rounded else EPS)
    tolerance = max(attainable, 1e-8, 2 * float(np.finfo(x.dtype).eps))
    is_good = condition * (SINGLE_EPS if is_single else 1e3 * EPS) < 1e-4 and not is_harsh
    is_good &= attainable < 1e-4
    is_full_rank = core.shape == (rank, rank)

    faults = []
    if not np.isfinite(x).all():
        faults.append("x is not finite")
    if action in ("solve", "divide") and np.finfo(x.dtype).eps != np.finfo(b.dtype).eps:
        faults.append(f"x is {x.dtype}")
    if action == "solve" and has_warned == (status == "CONVERGED"):
        faults.append("the warning contradicts the status")
    promised = 5e-3 if name == "rounding" and is_single else PROMISED
    if not has_warned and error > min(
        tolerance, promised + attainable * is_rounded * (not is_full_rank)
    ):
        faults.append(f"silent error {error:.1e} at condition {condition:.0e}")
    elif is_good and error > tolerance:
        faults.append(f"error {error:.1e} at condition {condition:.0e}")
    may_warn = is_square and not is_consistent
    may_warn |= action in ("inverse", "adjoint") and not is_full_rank
    if has_warned and is_good and not may_warn:
        faults.append(f"false alarm at condition {condition:.0e}, error {error:.1e}")
    misfit = (norms(residual / rows[:, None]) / norms(b / rows[:, None])).max()
    if is_square and not is_consistent and misfit > 1e-3 and not has_warned:
        faults.append(f"no warning at a misfit of {misfit:.0e}")
    return description, "due" if may_warn else "usual" if is_good else "hard", status, faults


if __name__ == "__main__":
    statuses, failures = collections.Counter(), 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        description, _, status, faults = run(seed)
        statuses[status] += 1
        failures += bool(faults)
        if faults:
            print(seed, description, status, faults, flush=True)
    print(dict(statuses), f"{failures} with faults")
    sys.exit(failures > 0)
