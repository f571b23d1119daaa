"""All that the products of a PyLops operator depend on, as a value that can be compared."""

import functools
import hashlib
import numbers
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from .base import formula_of, is_plain
from .reading import PRODUCTS

_CONSTANTS = numbers.Number, np.generic, np.dtype, str, type, types.NoneType, types.EllipsisType


def fingerprint(op: Any) -> Hashable | None:
    """Its code, attributes and arrays, and those of its parts. None if any could hide a change."""
    try:
        return _state(op, None)
    except (TypeError, RecursionError):
        return None


def _state(value: Any, owner: Any) -> Any:
    if is_plain(value):
        return formula_of(value)  # nothing can change it
    if isinstance(value, pylops.LinearOperator):
        held = {name: each for name, each in vars(value).items() if not name.endswith("_count")}
        code = tuple(getattr(type(value), name) for name in sorted(PRODUCTS))
        return type(value), code, _state(held, value)
    if isinstance(value, dict):
        return _state(list(value.items()), owner)
    if isinstance(value, tuple | list):
        return tuple(_state(each, owner) for each in value)
    if scipy.sparse.issparse(value):
        rows = value.tocsr()
        return _state((type(value), rows.shape, rows.data, rows.indices, rows.indptr), owner)
    if type(value) is np.ndarray and not value.dtype.hasobject:
        digest = hashlib.sha256(np.ascontiguousarray(value).data).digest()
        return value.dtype, value.shape, digest
    if isinstance(value, functools.partial):
        return _state((value.func, value.args, value.keywords), owner)
    if isinstance(value, types.MethodType) and value.__self__ is owner:
        return value.__func__
    if isinstance(value, slice):
        return _state((value.start, value.stop, value.step), owner)
    if isinstance(value, _CONSTANTS) or (
        isinstance(value, types.FunctionType) and not value.__closure__
    ):
        return type(value), value
    raise TypeError
