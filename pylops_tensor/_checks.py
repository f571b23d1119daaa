"""Checks and conversions of the arrays and numbers that users pass in."""

import inspect
import math
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ._typing import Array, Shape

EPS = float(np.finfo(float).eps)
ROUNDING = 16  # times the precision: what a product or a decomposition may err by
_CHUNK = 2**18
_REPLACE = "Replace those entries first."


def float_type(dtype: DTypeLike) -> np.dtype:
    """The native type, single or double, real or complex, in which `dtype` is computed."""
    given = np.dtype(dtype)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)


def real_type(dtype: DTypeLike) -> np.dtype:
    return np.finfo(float_type(dtype)).dtype


def is_single(eps: float) -> bool:
    """Whether this precision is nearer to single than to double."""
    return eps**2 > float(np.finfo(np.float32).eps) * float(np.finfo(np.float64).eps)


def with_precision(dtype: DTypeLike, precision: DTypeLike) -> np.dtype:
    """Real or complex like `dtype`, single or double like `precision`."""
    real = real_type(precision)
    return np.result_type(real, np.complex64) if np.dtype(dtype).kind == "c" else real


def numeric_array(value: Any, name: str) -> Array:
    """`value` as a plain array of numbers, without a copy where none is needed."""
    loaded = _load_unmasked(value, name)
    try:
        array = loaded.toarray() if scipy.sparse.issparse(loaded) else np.asarray(loaded)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, not {type(value).__name__} "
            f"with dtype {array.dtype}."
        )
    return array


def _load_unmasked(value: Any, name: str) -> Any:
    """`value` with its lazy arrays in memory. Converting it to an array would drop any mask."""
    if type(value) in (float, int, np.ndarray):
        return value
    if isinstance(value, list | tuple):
        return [_load_unmasked(item, name) for item in value]
    value, mask = _load(value)
    if np.any(mask):
        raise ValueError(
            f"{name} has masked entries. Fill them in, or leave them out of the problem "
            "by weights of 0 or with pylops.Restriction."
        )
    return value


def _load(value: Any) -> tuple[Any, Any]:
    """`value` in memory, and its mask."""
    if hasattr(value, "__dask_graph__"):
        value = value.compute()
    # A static look, because a table may offer a column of that name as an attribute.
    mask = None if inspect.getattr_static(value, "mask", None) is None else value.mask
    if hasattr(value, "__array__"):
        value = np.asanyarray(value)
    return value, np.ma.getmask(value) if mask is None or callable(mask) else np.asarray(mask, bool)


def masked_array(value: Any, name: str) -> Array:
    """As `numeric_array`, but with any mask that `value` has."""
    if isinstance(value, list | tuple):
        value = np.ma.array([np.ma.asanyarray(item) for item in value]) if value else np.zeros(0)
    value, mask = _load(value)
    array = numeric_array(np.ma.getdata(value) if np.ma.isMaskedArray(value) else value, name)
    return np.ma.array(array, mask=np.broadcast_to(mask, array.shape)) if np.any(mask) else array


def array_with_gaps(value: Any, name: str) -> Array:
    """As `finite_array`, but with NaN for each entry that is masked or not finite."""
    given = masked_array(value, name)
    array = np.array(np.ma.getdata(given), float_type(given.dtype), order="C")
    array[~np.isfinite(array) | np.ma.getmask(given)] = np.nan
    return array


def require_finite(array: Array, name: str, remedy: str = _REPLACE) -> None:
    flat = array.ravel(order="K")
    if not all(np.isfinite(flat[i : i + _CHUNK]).all() for i in range(0, flat.size, _CHUNK)):
        raise ValueError(f"{name} contains NaN or infinity. {remedy}")


def finite_array(value: Any, name: str, remedy: str = _REPLACE) -> Array:
    """`value` as a finite, aligned floating-point array in C order. It may be a view."""
    array = numeric_array(value, name)
    array = np.require(array, float_type(array.dtype), ["C", "A"])
    require_finite(array, name, remedy)
    return array


def real_number(value: Any, name: str, at_least: float = 0.0) -> float:
    if getattr(value, "ndim", None) == 0:  # JAX's scalars too
        value = np.asarray(value).item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not (math.isfinite(value) and float(value) >= at_least):
        raise ValueError(f"{name} must be finite and at least {at_least:g}, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, at_least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, not {number}.")
    return number


def axis_index(axis: Any, ndim: int, name: str = "axis", names: Sequence[Any] = ()) -> int:
    """The axes may have `names`."""
    if isinstance(axis, str):
        if axis in names:
            return names.index(axis)
        if names:
            raise ValueError(f"{name} names {axis!r}, which is not among {tuple(names)}.")
        raise TypeError(
            f"{name} names {axis!r}, but the axes have no names, so it must be an integer. Names "
            "come from xarray data; for a solution on other axes, from x0 or dims={name: length}."
        )
    try:
        return np.lib.array_utils.normalize_axis_index(operator.index(axis), ndim, name)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {axis!r}.") from None


def tensor_shape(dims: Any) -> Shape:
    dims = dims.values() if isinstance(dims, Mapping) else dims
    lengths = tuple(dims) if np.iterable(dims) else (dims,)
    if not lengths:
        raise ValueError("dims must give the length of at least one axis.")
    return tuple(whole_number(n, "each entry of dims", at_least=1) for n in lengths)


def same_but_for_unit_axes(one: Shape, other: Shape) -> bool:
    """Whether two shapes order their entries alike: an axis of length 1 cannot be transposed."""
    return [n for n in one if n != 1] == [n for n in other if n != 1]


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")


def is_low_rank(value: Any) -> bool:
    """Whether it is a train of ours, or a train or CP tensor of TensorLy."""
    return any(c.__name__ in ("TensorTrain", "TTTensor", "CPTensor") for c in type(value).__mro__)
