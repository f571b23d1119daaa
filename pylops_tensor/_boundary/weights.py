"""Data weights: ``W op x = W b``, without the rows that are missing."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from .._checks import real_type, with_precision
from .._krylov.maps import FusedMap, LinearMap
from .._krylov.spaces import Space
from .._operators.foreign import finite_matrix, is_operator
from .._structure.expressions import Elementwise, Expression, Product, Selection
from .._typing import Array
from .backends import is_distributed
from .penalty import needs_complex_unknowns
from .system import LinearSystem, as_map, check_system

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


class _Weighted(LinearMap):
    def __init__(self, weight: LinearMap, op: LinearMap) -> None:
        super().__init__(op.domain, weight.range)
        self._weight, self._op, self._between = weight, op, op.range.empty()
        self.eps, self.path = max(weight.eps, op.eps), op.path
        self.adjoint_is_wrong = weight.adjoint_is_wrong or op.adjoint_is_wrong

    @property
    def is_complex_linear(self) -> bool:  # type: ignore[override]
        return self._op.is_complex_linear and self._weight.is_complex_linear

    def residual(self, x: Array, b: Array, out: Array) -> float:
        self._op.residual(x, self._op.range.zeros(), self._between)
        return self._weight.forward(self._between, out, 1.0, b, 1.0)

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        first, second = (self._weight.H, self._op.H) if adjoint else (self._op, self._weight)
        first.update(x, self._between, a, None, 0.0)
        return second.update(self._between, out, 1.0, y, c)


def with_rows_scaled(op: LinearMap, scales: Array) -> LinearMap:
    """Rows with a scale of 0 are left out."""
    return _Weighted(_diagonal(op.range, scales.astype(real_type(op.range.dtype))), op)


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
    op: Any, b: Any, x0: Any, weights: Any, penalty: Any, accelerate: bool
) -> LinearSystem:
    """`check_system`, complex if the penalty or the weights make it so, and then `weighted`."""
    others = [penalty, weights if is_operator(weights) or scipy.sparse.issparse(weights) else None]
    is_complex = any(needs_complex_unknowns(each) for each in others if each is not None)

    def check(op: Any, precision: type) -> LinearSystem:
        least_type = with_precision(complex if is_complex else float, precision)
        system = check_system(op, b, x0, True, accelerate, weights is not None, least_type)
        return system if weights is None else weighted(system, weights, accelerate)

    system = check(op, np.float32)
    if np.finfo(system.b.dtype).bits == 64:
        return system
    return replace(system, in_double=lambda: check(_in_double(op), np.float64))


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
    if is_matrix(weights, system.data_shape):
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
    diagonal.update(b, data := diagonal.range.empty(), 1.0, None, 0.0)
    if not np.isfinite(diagonal.range.norm(data)):
        raise ValueError("weights times b overflows. Scale one of them down.")
    return replace(system, op=_Weighted(diagonal, op), b=data, is_diagonalisable=lambda: False)


def _mixed(
    system: LinearSystem, weights: Any, b: Array, is_missing: Array, accelerate: bool
) -> tuple[LinearMap, Array]:
    if system.is_distributed:
        raise TypeError("For a distributed problem, weights must be an array.")
    weight = as_map(weights, "weights", b.dtype, accelerate=accelerate)
    if weight.domain != replace(system.op.range, comm=weight.domain.comm):
        raise ValueError(
            f"weights has shape {weight.shape} and takes {weight.domain.dtype}, but b has "
            f"{b.size} entries of type {b.dtype}."
        )
    image = weight.range.empty()
    if is_missing.any():
        weight.domain.fill_with_noise(0, probe := weight.domain.empty())
        if weight.forward(probe * is_missing, image):
            raise ValueError(f"{_UNWEIGHTED_GAP} Leave them out of that operator.")
    weight.forward(b, image)
    return _Weighted(weight, system.op), image
