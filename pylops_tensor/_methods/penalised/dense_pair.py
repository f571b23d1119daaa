"""The matrices of a pair (A, L) that is small enough to have them, over the real numbers."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ... import _memory
from ..._checks import ROUNDING
from ..._krylov.maps import LinearMap, Weighted
from ..._krylov.spaces import Space
from ..._problem.bounds import Bounds
from ..._typing import Array
from .null_space import shared_ramps
from .pencil import Pencil

# Real unknowns. Decomposing so few takes about 0.2 s on two cores, and is done at once.
_FEW_UNKNOWNS, _FEW_ENTRIES = 512, 2**22
# With so many a Cholesky factor takes half a second, and is for what iterations cannot do.
MOST_UNKNOWNS, _MOST_ENTRIES = 4096, 2**26
MOST_UNKNOWNS_TO_DECOMPOSE = 2600  # an SVD, or a hundred such factors, then takes about 20 s
_BYTES_PER_ENTRY = 32  # four copies, in double precision


def is_small(pencil: Pencil) -> bool:
    return pencil.op.domain.real_dimension <= _FEW_UNKNOWNS and _entries(pencil) <= _FEW_ENTRIES


def fits(pencil: Pencil, most_unknowns: int) -> bool:
    entries = _entries(pencil)
    if pencil.op.domain.real_dimension > most_unknowns or entries > _MOST_ENTRIES:
        return False
    comm = pencil.op.domain.comm
    needed = _BYTES_PER_ENTRY * entries * comm.ranks_on_this_machine()
    return all(comm.allgather(needed <= _memory.available_bytes()))


def _entries(pencil: Pencil) -> int:
    rows = sum(each.range.real_dimension for each in (pencil.op, *pencil.penalty.parts))
    return rows * pencil.op.domain.real_dimension


def operator_matrix(pencil: Pencil) -> Array:
    return matrix_of(pencil.op, pencil.op.domain) / pencil.op_scale


def real_operator(pencil: Pencil) -> Any:
    """The `operator_matrix` if it has been read already, and else its products."""
    op = pencil.op
    if op.matrix is not None:
        return operator_matrix(pencil)
    return scipy.sparse.linalg.LinearOperator(
        (op.range.real_dimension, op.domain.real_dimension),
        lambda x: gather(op.range, pencil.forward(scatter(op.domain, x))),
        lambda y: gather(op.domain, pencil.adjoint(scatter(op.range, y))),
        dtype=float,
    )


def penalty_matrix(pencil: Pencil) -> Array:
    """Without its rows of zeros."""
    domain = pencil.op.domain
    if pencil.penalty.is_identity:
        parts = [np.eye(domain.real_dimension)] * len(pencil.penalty.parts)
    else:
        parts = [matrix_of(part, domain) for part in pencil.penalty.parts]
    matrix = np.vstack(parts)
    return matrix[matrix.any(axis=1)] / pencil.penalty_scale


def matrix_of(op: LinearMap, domain: Space) -> Array:
    """On every process, and only to be read. A small one is kept, and serves all its weightings."""
    if op.matrix is not None:
        return op.matrix
    size, image = domain.real_dimension, op.range.empty()
    if size > _FEW_UNKNOWNS and (sparse := sampling_matrix(op, domain)) is not None:
        return sparse.toarray(order="F")
    if isinstance(op, Weighted) and _is_kept(op.inner):
        scaling = sampling_matrix(op.outer, op.outer.domain)
        if scaling is not None:
            return np.asfortranarray(scaling @ matrix_of(op.inner, domain))
    matrix = np.empty((op.range.real_dimension, size), order="F")
    for column in range(size):
        if column % 2 and domain.is_complex and op.is_complex_linear:
            image *= 1j
        else:
            op.forward(scatter(domain, np.eye(1, size, column)[0]), image)
        matrix[:, column] = gather(op.range, image)
    op.matrix = matrix if _is_kept(op) else None
    return matrix


def _is_kept(op: LinearMap) -> bool:
    return op.range.real_dimension * op.domain.real_dimension <= _FEW_ENTRIES


def sampling_matrix(op: LinearMap, domain: Space) -> Any:
    """If each row has one entry at most, three products give the sparse matrix."""
    size = domain.real_dimension
    probes = (
        np.ones(size),
        np.arange(size, dtype=float),
        np.random.default_rng(0).uniform(1, 2, size),
    )
    entries, moments, check = (gather(op.range, op.image(scatter(domain, p))) for p in probes)
    columns = np.rint(moments / np.where(entries, entries, 1)).clip(0, size - 1).astype(int)
    if not np.allclose(entries * probes[2][columns], check, rtol=ROUNDING * op.eps, atol=0):
        return None
    return scipy.sparse.csr_array(
        (entries, (np.arange(len(entries)), columns)), (len(entries), size)
    )


def unseen_directions(pencil: Pencil) -> Array:
    """Orthonormal rows that A and L both annihilate."""
    domain = pencil.op.domain
    phases = (1, 1j) if domain.is_complex else (1,)
    rows = [gather(domain, phase * ramp) for ramp in shared_ramps(pencil) for phase in phases]
    return np.reshape(rows, (-1, domain.real_dimension))


def bounds_of(bounds: Bounds | None, space: Space) -> tuple[Array, Array]:
    """Two whole vectors, in double precision."""
    if bounds is None:
        return np.full(space.real_dimension, -np.inf), np.full(space.real_dimension, np.inf)
    return whole(space, bounds.low), whole(space, bounds.high)


def whole(space: Space, values: Array | float) -> Array:
    """One real number for each entry on every process, from this one's or a number for all."""
    return gather(space, np.broadcast_to(values, len(space.held)))


def own_part(space: Space, x: Array) -> Array:
    """A view of this process's entries in what `gather` gives."""
    return (x.view(complex) if space.is_complex else x)[..., space.held.start : space.held.stop]


def scatter(space: Space, x: Array) -> Array:
    return own_part(space, x).astype(space.dtype)


def gather(space: Space, x: Array) -> Array:
    """The whole vector in double precision, a complex entry as two real ones."""
    shares = space.comm.allgather(x)
    joined = np.concatenate(shares[:1] if space.is_replicated else shares)
    return joined.astype(np.result_type(joined, float)).view(float)
