"""Data weights: ``W op x = W b``, without the rows that are missing."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from .._checks import real_type, with_precision
from .._krylov.maps import Composed, FusedMap, LinearMap, NonFiniteError, RealUnknowns, Weighted
from .._krylov.spaces import Space
from .._operators.foreign import finite_matrix, is_operator
from .._structure.expressions import Elementwise, Expression, Product, Selection
from .._typing import Array
from .backends import is_distributed, mpi_boundary
from .penalty import needs_complex_unknowns
from .rows import scales_without_empty_rows
from .system import LinearSystem, as_map, check_system, no_formula

_UNWEIGHTED_GAP = "b has NaN, infinite or masked entries where weights is not zero."


def _diagonal(data: Space, weights: Array) -> LinearMap:
    """Scales each datum, and leaves out those of weight 0: they are no degree of freedom."""
    kept = np.flatnonzero(weights)
    counts = data.comm.allgather(kept.size)
    start = 0 if data.is_replicated else sum(counts[: data.comm.rank])
    present = replace(data, size=data.sum(kept.size), held=range(start, start + kept.size))
    scaling: Expression = Elementwise(weights[kept])
    if kept.size < weights.size:
        scaling = Product((scaling, Selection(kept, weights.size)))
    return FusedMap(None, (scaling, scaling.adjoint()), data, present)


def with_rows_scaled(op: LinearMap, scales: Array) -> LinearMap:
    """Rows with a scale of 0 are left out."""
    return Weighted(_diagonal(op.range, scales.astype(real_type(op.range.dtype))), op)


def is_matrix(weights: Any, data_shape: tuple[int, ...]) -> bool:
    """Whether `weights` mixes the data. An array does so only if it cannot be broadcast."""
    if is_operator(weights) or scipy.sparse.issparse(weights):
        return type(weights) is not pylops.Diagonal or np.iscomplexobj(weights.diag)
    shape: Any = () if is_distributed(weights) else np.shape(weights)
    fits = len(shape) <= len(data_shape) and all(
        n in (1, m) for n, m in zip(shape[::-1], data_shape[::-1], strict=False)
    )
    return len(shape) == 2 and shape[1] == math.prod(data_shape) and not fits


def check_weighted_system(
    op: Any,
    b: Any,
    x0: Any,
    weights: Any,
    penalty: Any,
    accelerate: bool,
    dims: Any = None,
    is_real: bool = False,
    is_complex: bool = False,
    background: Any = None,
) -> LinearSystem:
    """`check_system`, complex if the penalty or the weights make it so, and then `weighted`.

    If x `is_real`, it stays so whatever the data is. If it `is_complex`, so is the solve.
    The `background` is taken from b.
    """
    backend, has_gaps = mpi_boundary(op, b, x0), weights is not None
    others = [penalty, weights if is_operator(weights) or scipy.sparse.issparse(weights) else None]
    if not backend:  # which refuses them
        is_complex |= any(needs_complex_unknowns(each) for each in others if each is not None)

    def check(op: Any, precision: type) -> LinearSystem:
        least_type = with_precision(complex if is_complex else float, precision)
        if backend:
            system = backend.check_system(op, b, x0, has_gaps, least_type, dims)
        else:
            system = check_system(op, b, x0, True, accelerate, has_gaps, least_type, dims)
        system = _with_real_unknowns(system) if is_real else system
        system = system if background is None else _without_background(system, background)
        return system if weights is None else weighted(system, weights, accelerate)

    system = check(op, np.float32)
    if np.finfo(system.b.dtype).bits < 64:
        system = replace(system, in_double=lambda: check(_in_double(op), np.float64))
    return with_fewer_rows(system, scales_without_empty_rows)


def with_fewer_rows(
    system: LinearSystem, scales_for: Callable[[LinearSystem], Array | None]
) -> LinearSystem:
    """The same objective from the rows that get a scale."""
    with contextlib.suppress(NonFiniteError):  # the solver will say so
        if (scales := scales_for(system)) is not None:
            kept = np.flatnonzero(scales)
            rows = kept if system.rows is None else system.rows[kept]
            return replace(reweighted(system, scales, system.b), rows=rows)
    return system


def _without_background(system: LinearSystem, background: Any) -> LinearSystem:
    entries = system.local_entries(background, "background")
    with system.comm.collectively():
        if entries.dtype.kind == "c" and not system.op.range.is_complex:
            raise ValueError("background is complex, but b and op are real.")
    return replace(system, b=(system.b - entries).astype(system.b.dtype))


def _with_real_unknowns(system: LinearSystem) -> LinearSystem:
    if not system.op.domain.is_complex:
        return system
    if system.x0 is not None and system.op.domain.count_nonzero(system.x0.imag):
        raise ValueError("x0 is complex, but within bounds the solution is real.")
    x0 = None if system.x0 is None else system.x0.real.copy()
    return replace(system, op=RealUnknowns(system.op), x0=x0)


def _in_double(op: Any) -> Any:
    """A matrix is converted once, rather than in every product."""
    if is_operator(op):
        return op
    matrix = finite_matrix(op, "op")
    return matrix.astype(np.result_type(matrix.dtype, float), copy=False)


def weighted(system: LinearSystem, weights: Any, accelerate: bool = True) -> LinearSystem:
    """`system.b` may hold NaN for missing data."""
    op, b, comm = system.op, system.b, system.comm
    is_missing = np.isnan(b)
    b = np.where(is_missing, 0, b)
    with comm.collectively():
        mixes_data = is_matrix(weights, system.data_shape)
        if mixes_data and system.is_distributed:
            raise TypeError("For a distributed problem, weights must be an array.")
    if mixes_data:
        op, b = _mixed(system, weights, b, is_missing, accelerate)
        entries = np.sign(op.row_norms())
    else:
        if type(weights) is pylops.Diagonal:
            weights = np.broadcast_to(weights.diag, weights.dims).ravel()
        entries = system.local_entries(weights, "weights")
        with comm.collectively(), np.errstate(over="ignore"):
            if entries.dtype.kind == "c" or (entries < 0).any():
                raise ValueError("weights must be real and not negative: 1 / sigma for each datum.")
            if entries[is_missing].any():
                raise ValueError(f"{_UNWEIGHTED_GAP} Set weights to 0 there.")
            entries = entries.astype(b.real.dtype)
    diagonal = _diagonal(op.range, entries)
    if diagonal.range.size == 0:
        raise ValueError("weights is zero everywhere, so there is no data to fit.")
    data = diagonal.range.empty()
    diagonal.update(b, data, 1.0, None, 0.0)
    if not np.isfinite(diagonal.range.norm(data)):
        raise ValueError("weights times b overflows. Scale one of them down.")
    rows = None if entries.all() else np.flatnonzero(entries)
    op = Weighted(diagonal, op)
    return replace(system, op=op, b=data, rows=rows, formula=no_formula)


def reweighted(system: LinearSystem, scales: Array, data: Array) -> LinearSystem:
    """With other `data`, and each row times one of the `scales`. Those of 0 are left out."""
    scales = scales.astype(real_type(system.b.dtype))
    b = (scales * data).astype(system.b.dtype)[scales > 0]
    precise = system.in_double
    return replace(
        system,
        op=with_rows_scaled(system.op, scales),
        b=b,
        data_unit=None,
        formula=no_formula,
        in_double=precise and (lambda: reweighted(precise(), scales, data)),
    )


def _mixed(
    system: LinearSystem, weights: Any, b: Array, is_missing: Array, accelerate: bool
) -> tuple[LinearMap, Array]:
    weight = as_map(weights, "weights", b.dtype, accelerate=accelerate)
    if weight.domain != replace(system.op.range, comm=weight.domain.comm):
        raise ValueError(
            f"weights has shape {weight.shape} and takes {weight.domain.dtype}, but b has "
            f"{b.size} entries of type {b.dtype}."
        )
    image = weight.range.empty()
    if is_missing.any():
        probe = weight.domain.noise()
        if weight.forward(probe * is_missing, image):
            raise ValueError(f"{_UNWEIGHTED_GAP} Leave them out of that operator.")
    weight.forward(b, image)
    return Composed(weight, system.op), image
