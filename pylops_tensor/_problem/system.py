"""The one boundary where an operator, data and a first guess are checked and converted."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._checks import (
    array_with_gaps,
    finite_array,
    numeric_array,
    same_but_for_unit_axes,
    tensor_shape,
    with_precision,
)
from .._kernels import vectors
from .._kernels.formula import Formula
from .._krylov.maps import FusedMap, LinearMap, NonFiniteError
from .._krylov.spaces import Communicator, Space
from .._operators.base import formula_of, is_plain, kernels_of
from .._operators.foreign import actions, declares_complex, finite_matrix, is_operator
from .._rules.survey import Units
from .._typing import Array, Shape
from .backends import Layout, is_distributed
from .foreign_map import ForeignMap
from .structured_map import SMALLEST_READ, formula_behind, structured_map

HOW_TO_GIVE_DIMS = (
    "To give x a grid, pass its shape as dims; or use op @ pylops.Identity(dims), with a matrix in "
    "pylops.MatrixMult."
)
_FOR_GAPS = (
    "Replace those entries. If they are missing data, give weights=np.isfinite(b) to gkb_tikhonov, "
    "or to any other solver that takes weights."
)
_NOT_DISTRIBUTED = (
    "This solver runs on one machine: only gkb_tikhonov, total_variation, bounded_tikhonov and "
    "sparse_inversion take distributed problems."
)
FAINT = 0.05  # of the data: a weaker signal lies on a background


def no_formula() -> None:
    return None


@dataclass(frozen=True)
class LinearSystem:
    """``op x = b`` on flat vectors. `b` and `x0` may be the caller's, and are only read."""

    op: LinearMap
    b: Array
    x0: Array | None
    to_caller: Callable[[Array], Any]
    dims: Shape  # of x
    data_shape: Shape  # of b
    layout: Any = field(default_factory=Layout)  # a distributed one has more methods
    formula: Callable[[], tuple[complex, Formula] | None] = no_formula  # that op is a multiple of
    in_double: Callable[[], LinearSystem] | None = None  # the same problem, if this one is single
    data_unit: float | None = None  # stands for `data_norm`, where that is no measure of the data
    given_shape: Shape | None = None  # of the caller's b
    rows: Array | None = None  # of it that are here, if weights have left any out

    @classmethod
    def of(cls, op: LinearMap, b: Array, x0: Array | None, *rest: Any) -> LinearSystem:
        """Bring `b` and `x0` to the types of the operator's spaces."""
        if x0 is not None and x0.dtype.kind == "c" and not op.domain.is_complex:
            raise ValueError("x0 is complex, but this operator's solutions are real.")
        x0 = None if x0 is None else np.asarray(x0, op.domain.dtype)
        system = cls(op, np.asarray(b, op.range.dtype), x0, *rest)
        if system.b_norm == math.inf:
            raise ValueError("The norm of b overflows. Scale b down.")
        return system

    @property
    def is_distributed(self) -> bool:
        return self.layout.is_distributed

    @functools.cached_property
    def b_norm(self) -> float:
        return self.op.range.norm(self.b)

    @functools.cached_property
    def contrast(self) -> float:
        """The share of b that is left without its mean, if that is more than rounding errors."""
        space = self.op.range
        with np.errstate(over="ignore", invalid="ignore"):
            mean = space.sum(self.b.sum(dtype=np.result_type(self.b, float)).item()) / space.size
        level = abs(mean) / (self.b_norm or 1.0) * math.sqrt(space.size)
        if level < 1 - FAINT**2 or not math.isfinite(level):
            return 1.0
        share = space.norm(self.b - mean) / self.b_norm
        return share if share > self.op.eps else 1.0

    def local_entries(self, value: Any, name: str) -> Array:
        """This process's entries of an array that broadcasts to b, or is flat."""
        if self.is_distributed and is_distributed(value):
            return self.layout.local_data(value, name)
        with self.comm.collectively():
            array, held = finite_array(value, name), self.op.range.held
            whole = broadcast(array, self.data_shape, name, "b")
        return whole.ravel() if len(held) == whole.size else whole.flat[held.start : held.stop]

    def at_its_rows(self, value: Any, name: str) -> Array:
        """One entry for each datum here, of an array that broadcasts to the caller's b."""
        entries = broadcast(finite_array(value, name), self.data_shape, name, "b").ravel()
        return entries if self.rows is None else entries[self.rows]

    def in_shape_of_b(self, flags: Array) -> Array:
        """One for each datum here, as an array like the caller's b."""
        whole = np.zeros(self.given_shape or self.data_shape, bool)
        whole.reshape(-1)[slice(None) if self.rows is None else self.rows] = flags
        return whole

    @property
    def comm(self) -> Communicator:
        return self.op.range.comm

    @functools.cached_property
    def data_norm(self) -> float:
        """That of ``b - op x0``, the data that the solvers see. NaN if it is not finite."""
        if self.data_unit is not None:
            return self.data_unit
        try:
            return self.b_norm if self.x0 is None else self.first_residual(self.op.range.empty())
        except NonFiniteError:
            return math.nan

    @property
    def units(self) -> Units:
        size, eps = self.op.range.real_dimension, self.op.eps
        return Units(size, eps, self.data_norm, rounding=eps * self.b_norm)

    @functools.cached_property
    def x0_norm(self) -> float:
        return 0.0 if self.x0 is None else self.op.domain.norm(self.x0)

    def first_guess(self) -> Array:
        return self.op.domain.zeros() if self.x0 is None else self.x0.copy()

    def residual(self, x: Array, out: Array) -> float:
        """Set ``out = b - op x`` and return its norm."""
        return self.op.residual(x, self.b, out)

    def misfit(self, x: Array) -> Array:
        """``b - op x``, in a new array."""
        out = self.op.range.empty()
        self.residual(x, out)
        return out

    def first_residual(self, out: Array) -> float:
        if self.x0 is not None:
            return self.residual(self.x0, out)
        np.copyto(out, self.b)
        return self.b_norm

    def unit_data(self) -> tuple[Array, float]:
        """``b - op x0`` over its norm, in a new array; and that norm, or 1 if it is 0."""
        data = self.op.range.empty()
        norm = self.first_residual(data) or 1.0
        return vectors.divide(data, norm, data), norm

    def most_precise(self) -> LinearSystem:
        """In double precision, unless the operator insists on its own type."""
        with contextlib.suppress(Exception):
            return self.in_double() if self.in_double else self
        return self

    def solution(self, unit_step: Array, length: float) -> Array:
        """``x0 + length * unit_step``, in place of `unit_step`."""
        with np.errstate(over="ignore", invalid="ignore"):
            if 0 < length < math.inf:
                vectors.divide(unit_step, 1 / length, unit_step)
            else:
                unit_step *= length
            if self.x0 is not None:
                unit_step += self.x0
        if not math.isfinite(self.op.domain.norm(unit_step)):
            raise NonFiniteError
        return unit_step


def check_system(
    op: Any,
    b: Any,
    x0: Any = None,
    needs_adjoint: bool = True,
    accelerate: bool = True,
    has_gaps: bool = False,
    least_type: DTypeLike = np.float32,
    grid: Any = None,
) -> LinearSystem:
    """Check a problem on one machine. The data's precision becomes that of the solve.

    If it `has_gaps`, b keeps a NaN for each missing datum, for the weights to remove. The
    solve is complex, or in double precision, if the `least_type` is. A `grid` replaces `op.dims`.
    """
    if any(map(is_distributed, (op, b, x0))):
        raise TypeError(_NOT_DISTRIBUTED)
    if not is_operator(op):
        op = finite_matrix(op, "op")
    rows, columns = map(int, op.shape)
    dims, dimsd = declared_shape(op, "dims", columns), declared_shape(op, "dimsd", rows)
    b = array_with_gaps(b, "b") if has_gaps else numeric_array(b, "b")
    if grid is not None and len(dimsd) == 1 and b.size == rows:  # it may have a grid too
        dimsd = b.shape
    shape, data_shape = solution_shape(b.shape, dims, dimsd), b.shape if b.ndim > 1 else dimsd
    given_shape = b.shape
    if grid is not None:
        shape = dims = checked_grid(grid, columns)
    b = (b if has_gaps else finite_array(b, "b", _FOR_GAPS)).reshape(-1)
    if x0 is not None:
        x0 = numeric_array(x0, "x0")
        check_shape(x0.shape, dims, "x0", "input")
        x0 = finite_array(x0, "x0").reshape(-1)

    guess_type = b.dtype if x0 is None else x0.dtype
    dtype = working_type(np.result_type(b.dtype, least_type), guess_type, b.dtype)
    linear_map = as_map(op, "op", dtype, needs_adjoint, accelerate)
    system = LinearSystem.of(linear_map, b, x0, lambda x: x.reshape(shape), dims, data_shape)
    formula = functools.partial(_formula, op, linear_map)
    return replace(system, formula=formula, given_shape=given_shape)


def checked_grid(dims: Any, size: int) -> Shape:
    if math.prod(grid := tensor_shape(dims)) != size:
        raise ValueError(f"dims is {grid}, but op has {size} columns.")
    return grid


def as_map(
    op: Any,
    name: str,
    dtype: np.dtype,
    needs_adjoint: bool = True,
    accelerate: bool = True,
    keeps_type: bool = False,
) -> LinearMap:
    """`op` on vectors of `dtype`. Unless it `keeps_type`, a complex operator makes them complex."""
    op = op if is_operator(op) else finite_matrix(op, name)
    rows, columns = map(int, op.shape)
    may_run_fused = not (keeps_type and declares_complex(op)) or dtype.kind == "c"
    if is_plain(op) and may_run_fused:
        dtype = working_type(dtype, dtype, op.dtype)
        fused = FusedMap(op, kernels_of(op), Space.whole(columns, dtype), Space.whole(rows, dtype))
        fused.formula = 1.0, formula_of(op)
        return fused
    is_worth_reading = accelerate and may_run_fused and max(rows, columns) >= SMALLEST_READ
    if is_worth_reading and (found := structured_map(op, dtype, expand=False)):
        return found
    forward, adjoint = actions(op)
    spaces = Space.whole(columns, dtype), Space.whole(rows, dtype)
    return ForeignMap(forward, adjoint if needs_adjoint else None, *spaces, declares_complex(op))


def broadcast(array: Array, shape: Shape, name: str, like: str) -> Array:
    """A view of `array` in `shape`, which it broadcasts to or holds as a flat vector."""
    if array.shape == (math.prod(shape),):
        return array.reshape(shape)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to that of {like}, {shape}."
        ) from None


def _formula(op: Any, linear_map: LinearMap) -> tuple[complex, Formula] | None:
    """As far as can be told without reading a large operator again."""
    return linear_map.formula or (formula_behind(op) if max(op.shape) < SMALLEST_READ else None)


def check_square_system(
    op: Any, b: Any, x0: Any = None, needs_adjoint: bool = False, accelerate: bool = True
) -> LinearSystem:
    shape = getattr(op, "shape", None) or np.shape(op)
    if len(shape) == 2 and shape[0] != shape[1]:
        raise ValueError(
            f"The Hessenberg process needs a square operator, not one of shape {shape}. "
            "Use gkb_tikhonov."
        )
    system = check_system(op, b, x0, needs_adjoint, accelerate)
    if not system.op.is_complex_linear:
        raise ValueError("The operator is linear over the reals only. Use gkb_tikhonov.")
    return system


def check_square(op: Any) -> Any:
    if is_distributed(op):
        raise TypeError(_NOT_DISTRIBUTED)
    op = op if is_operator(op) else finite_matrix(op, "op")
    if op.shape[0] != op.shape[1]:
        raise ValueError(
            f"op has shape {op.shape}, but only a square operator has an inverse. For least "
            "squares, use gkb_tikhonov or spectral_tikhonov with mu=0."
        )
    return op


def check_equation(op: Any, b: Any) -> tuple[LinearSystem, Array, Shape]:
    """The system for the first right-hand side, all of them as columns, and the shape of x."""
    size = int(op.shape[0])
    dims, dimsd = declared_shape(op, "dims", size), declared_shape(op, "dimsd", size)
    b = b if is_distributed(b) else finite_array(b, "b")
    is_batch = (
        not is_distributed(b)
        and b.shape != dimsd
        and b.shape[:-1] in (dimsd, (size,))
        and b.size > 0
    )
    system = check_system(op, b[..., 0] if is_batch else b, needs_adjoint=False)
    if not system.op.is_complex_linear:
        raise ValueError("The operator is linear over the reals only. Use gkb_tikhonov with mu=0.")
    shape = (
        solution_shape(b.shape[:-1], dims, dimsd) + b.shape[-1:]
        if is_batch
        else solution_shape(b.shape, dims, dimsd)
    )
    return system, np.asarray(b, system.b.dtype).reshape(size, -1), shape


def working_type(data: np.dtype, guess: np.dtype, operator: np.dtype) -> np.dtype:
    """As precise as the data, and complex if anything is."""
    return with_precision(np.result_type(data, guess, operator), data)


def declared_shape(op: Any, name: str, size: int) -> Shape:
    """`op.dims` or `op.dimsd`. PyLops sometimes leaves an integer there, or a parent's shape."""
    declared = getattr(op, name, None)
    shape = (size,) if declared is None else tuple(map(int, np.ravel(declared)))
    return shape if math.prod(shape) == size else (size,)


def check_shape(shape: Shape, expected: Shape, name: str, side: str) -> None:
    shape, expected = tuple(map(int, shape)), tuple(map(int, expected))
    size = math.prod(expected)
    if shape in ((size,), (size, 1)) or same_but_for_unit_axes(shape, expected):
        return
    if math.prod(shape) == size:
        remedy = f"If its axes are in the right order, pass {name}.ravel(); if not, transpose it."
        if len(expected) == 1:
            remedy += f" Penalties then see one long axis. {HOW_TO_GIVE_DIMS}"
    elif name == "b" and shape[:-1] in (expected, (size,)):
        remedy = (
            f"For {shape[-1]} right-hand sides, solve for each b[..., i] in turn; or with one mu "
            f"for all, as KroneckerProduct([op, np.eye({shape[-1]})]) and b.reshape({size}, -1)."
        )
    else:
        remedy = f"Pass that shape, or a flat vector of {size} entries."
    raise ValueError(
        f"{name} has shape {shape}, but the operator's {side} has shape {expected}. {remedy}"
    )


def solution_shape(data_shape: Shape, dims: Shape, dimsd: Shape) -> Shape:
    """Check the shape of `b`, and give the matching one of `x`: tensor, flat or column."""
    check_shape(data_shape, dimsd, "b", "output")
    if len(data_shape) == 1:
        return (math.prod(dims),)
    if data_shape != dimsd and data_shape == (math.prod(dimsd), 1):
        return math.prod(dims), 1
    return data_shape if dims == dimsd else dims


def less_memory(dtype: np.dtype) -> str:
    """The remedy for a solve that does not fit."""
    several = "several machines: see pylops_tensor.distributed."
    return f"Use {'single precision for b, or ' if np.finfo(dtype).bits > 32 else ''}{several}"
