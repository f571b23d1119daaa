"""From what users call a factor to a checked, private `Factor`."""

from __future__ import annotations

import contextlib
import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import DTypeLike

from .._checks import float_type, numeric_array, require_finite, with_precision
from .._kernels import vectors
from .._kernels.factor import Factor
from .._kernels.locks import Lock
from .._typing import Array
from .foreign import (
    actions,
    by_parts,
    complex_casts,
    declares_complex,
    dot_test_tolerance,
    finite_matrix,
    is_operator,
)

# Reading an operator this small into a matrix costs about one application to a tensor.
_READABLE_ENTRIES = 2**22
# A foreign operator may keep a work space, so only one thread at a time applies one.
_FOREIGN_LOCK = Lock()
_OVER_REALS = (
    " over the complex numbers, as FFT(real=True) is not. Build each of its parts with a complex "
    "dtype; or give it the whole tensor's dims and an axis, and pass it to gkb_tikhonov itself."
)


@dataclass(frozen=True, eq=False)
class OperatorFactor:
    """An operator as a matrix-free factor."""

    op: Any
    dtype: np.dtype
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self.op.shape)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    def adjoint(self) -> OperatorFactor:
        return replace(self, is_adjoint=not self.is_adjoint)

    def __matmul__(self, columns: Array) -> Array:
        action = actions(self.op)[self.is_adjoint]
        if self.dtype.kind != "c":
            action = by_parts(action)
        result = np.empty((columns.shape[1], self.shape[0]), np.result_type(columns, self.dtype))
        with _FOREIGN_LOCK():  # not matmat, which collects results that may all be one buffer
            for column, row in zip(columns.T, result, strict=True):
                row[:] = action(column.astype(result.dtype))
        return result.T


def as_factors(values: Any, dtype: DTypeLike | None) -> tuple[tuple[Factor, ...], np.dtype]:
    """Private copies of the factors in one precision, and the type of their operator."""
    is_one_matrix = getattr(values, "ndim", None) == 2
    if is_one_matrix or is_operator(values) or not np.iterable(values):
        raise TypeError("factors must be a list with one matrix per axis, such as [A] or [A, B].")
    given = list(values)
    if not given:
        raise ValueError("factors is empty. Give one matrix per axis.")
    read = [_read(value, f"Factor {axis}") for axis, value in enumerate(given)]
    found = np.result_type(*(matrix.dtype for matrix, _ in read))
    if dtype is None:
        # Integers fit either precision, so they leave the choice to the other factors.
        precisions = [matrix.dtype for matrix, is_integer in read if not is_integer]
        chosen = with_precision(found, np.result_type(*precisions or [np.float64]))
    elif np.dtype(dtype).kind not in "fc":
        raise TypeError(f"dtype must be a floating-point type, not {np.dtype(dtype)}.")
    else:
        chosen = float_type(dtype)
        if found.kind == "c" and chosen.kind != "c":
            raise ValueError(f"dtype={chosen} would drop the imaginary part of a complex factor.")
    copies = (_private(matrix, chosen, f"Factor {axis}") for axis, (matrix, _) in enumerate(read))
    return tuple(map(Factor, copies)), chosen


def public_view(factor: Factor) -> Any:
    """The factor in a form through which it cannot be changed."""
    if isinstance(factor.matrix, OperatorFactor):
        op = _snapshot(factor.matrix.op)
        return op.H if factor.matrix.is_adjoint else op
    if scipy.sparse.issparse(factor.matrix):
        return factor.matrix.copy()
    view = factor.matrix.view()
    view.flags.writeable = False
    return view


def _read(value: Any, name: str) -> tuple[Any, bool]:
    """A checked matrix or `OperatorFactor`, and whether it was given in integers."""
    if type(value) is pylops.MatrixMult and value.A.shape == value.shape:
        value = value.A
    if is_operator(value):
        return _read_operator(value, name), False
    if not scipy.sparse.issparse(value):
        value = numeric_array(value, name)
    return finite_matrix(value, name), value.dtype.kind in "biu"


def _read_operator(op: Any, name: str) -> Any:
    declared = float_type(np.dtype(getattr(op, "dtype", None)))
    forward, _ = actions(op)
    try:
        with complex_casts():
            image = forward(np.ones(op.shape[1], declared))
    except TypeError:  # a real FFT declares a complex type, but refuses complex input
        raise TypeError(f"{name} cannot be applied to vectors of its own dtype.") from None
    require_finite(image, name)
    is_complex = declares_complex(op) or np.iscomplexobj(image)
    dtype = with_precision(complex if is_complex else float, declared)
    factor = OperatorFactor(op, dtype)
    is_large = math.prod(op.shape) > _READABLE_ENTRIES or op.shape[1] ** 2 > 4 * _READABLE_ENTRIES
    is_adjoint_wrong = is_large and _fails_dot_test(factor)
    _check_linear(factor, name)
    if is_adjoint_wrong:  # the solvers trust our operators
        raise ValueError(
            f"{name}'s rmatvec is not the adjoint of its matvec. Check it with "
            "pylops.utils.dottest."
        )
    if is_large:
        return OperatorFactor(_snapshot(op), dtype)
    return finite_matrix(factor @ np.eye(op.shape[1], dtype=dtype), name)


def _check_linear(factor: OperatorFactor, name: str) -> None:
    """No matrix stands for an operator that is affine, or linear over the reals only."""
    x, y = np.random.default_rng(0).standard_normal((2, factor.shape[1])).astype(factor.dtype)
    weight = 2j if factor.dtype.kind == "c" else -2
    with complex_casts():
        one, other, both = (factor @ np.stack([x, y, x + weight * y], axis=1)).T
    tolerance = dot_test_tolerance(float(np.finfo(factor.dtype).eps))
    if vectors.norm(both - one - weight * other) > tolerance * vectors.norm(np.r_[one, other]):
        raise ValueError(f"{name} is not linear{_OVER_REALS if weight == 2j else '.'}")


def _fails_dot_test(factor: OperatorFactor) -> bool:
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal((n, 1)).astype(factor.dtype) for n in factor.shape)
    with complex_casts():
        image, back = factor @ x, factor.adjoint() @ y
    gap = abs(vectors.dot(y[:, 0], image[:, 0]) - vectors.dot(back[:, 0], x[:, 0]))
    size = max(vectors.norm(image[:, 0]), vectors.norm(back[:, 0]))
    return gap > dot_test_tolerance(float(np.finfo(factor.dtype).eps)) * size


def _snapshot(op: Any) -> Any:
    with contextlib.suppress(TypeError, copy.Error):  # it may hold a plan or a file
        return copy.deepcopy(op)
    return op


def _private(matrix: Any, precision: np.dtype, name: str) -> Any:
    dtype = with_precision(matrix.dtype, precision)
    if isinstance(matrix, OperatorFactor):
        return replace(matrix, dtype=dtype)
    with np.errstate(over="ignore"):
        own = matrix.astype(dtype, copy=True)
    if scipy.sparse.issparse(own):
        own.sum_duplicates()
        own.eliminate_zeros()
    if not np.isfinite(own.data if scipy.sparse.issparse(own) else own).all():
        raise ValueError(f"{name} has entries too large for {dtype}. Use double precision.")
    return own
