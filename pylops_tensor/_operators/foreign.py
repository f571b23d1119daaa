"""Other people's operators, applied so that none of their habits can hurt."""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._checks import finite_array, float_type, numeric_array, require_finite
from .._typing import Array

Action: TypeAlias = Callable[[Array], Array]

_CASTS: contextvars.ContextVar[list[type] | None] = contextvars.ContextVar("casts", default=None)


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def declares_complex(op: Any) -> bool:
    return np.dtype(getattr(op, "dtype", None)).kind == "c"


def finite_matrix(value: Any, name: str) -> Any:
    """A finite floating-point matrix, dense or CSR. It may share memory with `value`."""
    if not scipy.sparse.issparse(value):
        flip = isinstance(value, np.ndarray) and value.flags.f_contiguous
        matrix = finite_array(value.T, name).T if flip else finite_array(value, name)
    elif value.ndim == 2:
        # Converting the type first keeps duplicate integer entries from wrapping around.
        matrix = scipy.sparse.csr_array(value.astype(float_type(value.dtype), copy=False))
        require_finite(matrix.data, name)
    else:
        matrix = value
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{name} must be a non-empty matrix or a linear operator, but has shape {matrix.shape}."
        )
    return matrix


def actions(op: Any) -> tuple[Action, Action]:
    """The products of an operator or matrix, and of its adjoint, with a flat vector."""
    return functools.partial(_forward, op), functools.partial(_backward, op)  # these can be pickled


def _forward(op: Any, x: Array) -> Array:
    return np.asarray(op.matvec(x)).ravel() if is_operator(op) else op @ x


def _backward(op: Any, y: Array) -> Array:
    return np.asarray(adjoint_product(op, y)).ravel() if is_operator(op) else (y.conj() @ op).conj()


def adjoint_product(op: Any, y: Any) -> Any:
    missing = (
        "The operator has no adjoint. Give it an rmatvec, and check that with pylops.utils.dottest."
    )
    if not hasattr(op, "rmatvec"):
        raise TypeError(missing)
    try:
        return op.rmatvec(y)
    except NotImplementedError as error:
        raise TypeError(missing) from error
    except AttributeError as error:
        if error.obj is None or error.name in ("Op", "_rmatvec"):  # PyLops' ways to say so
            raise TypeError(missing) from error
        raise


def dot_test_tolerance(eps: float) -> float:
    """Relative to the typical size of the two inner products, in which rounding errors cancel."""
    return max(1e-5, 1e4 * eps)


class _WhileProbing(type):
    def __subclasscheck__(cls, category: type) -> bool:
        if (casts := _CASTS.get()) is not None and category is np.exceptions.ComplexWarning:
            casts.append(category)
        return casts is not None


class _ProbeWarning(Warning, metaclass=_WhileProbing):
    """To a filter, this is every warning within `complex_casts`, and none elsewhere."""


@contextlib.contextmanager
def complex_casts() -> Iterator[list[type]]:
    """Collects NumPy's warnings that the block has dropped an imaginary part, and hides the rest.

    `catch_warnings` would also hide those of other threads, and for good those of their children.
    """
    # Either way this forgets which warnings were shown, but to append leaves the filter in place.
    is_first = any(each[2] is _ProbeWarning for each in warnings.filters[:1])
    warnings.simplefilter("ignore", _ProbeWarning, append=is_first)
    casts: list[type] = []
    token = _CASTS.set(casts)
    try:
        yield casts
    finally:
        _CASTS.reset(token)


def by_columns(product: Action, columns: Any) -> Array:
    """The `product` may change its input, and reuse its output."""
    return np.array([np.array(product(each.copy())) for each in numeric_array(columns, "x").T]).T


def by_parts(action: Action) -> Action:
    """Extend a real operator to complex vectors; many would drop the imaginary part."""
    return functools.partial(_by_parts, action)


def _by_parts(action: Action, x: Array) -> Array:
    if x.dtype.kind != "c":
        return action(x)
    result = action(x.real.copy()).astype(x.dtype)
    result.imag = action(x.imag.copy())
    return result
