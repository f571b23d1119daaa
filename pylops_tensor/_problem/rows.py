"""Rows that bring no noise of their own. Left in, they would pass for exact data."""

import numpy as np

from .._typing import Array
from .system import LinearSystem

_MOST_SORTED = 2**18  # data
_ROUNDING = 64  # times the precision


def scales_without_empty_rows(system: LinearSystem) -> Array | None:
    """0 for each row that reads 0 = 0, as a mask in the operator makes it."""
    space = system.op.range
    if space.count_nonzero(system.b) == space.size:
        return None
    is_used = (system.b != 0) | (_image(system, 0) != 0)
    return is_used if 0 < space.count_nonzero(is_used) < space.size else None


def scales_without_repeats(system: LinearSystem) -> Array | None:
    """If equal rows always have equal data: the root of their number for one, 0 for the rest."""
    b = system.b
    if system.is_distributed or b.size > _MOST_SORTED or np.unique(b).size == b.size:
        return None
    first = _image(system, 0).real
    order = np.argsort(first, kind="stable")
    if not (is_repeat := _are_equal(first[order], system.op.eps)).any():
        return None
    is_repeat &= _are_equal(_image(system, 1)[order], system.op.eps)
    if not is_repeat.any() or np.diff(b[order])[is_repeat].any():
        return None
    starts = np.flatnonzero(np.r_[True, ~is_repeat])
    scales = np.zeros(b.size)
    scales[order[starts]] = np.sqrt(np.diff(starts, append=b.size))
    return scales


def _are_equal(entries: Array, eps: float) -> Array:
    """Each to the next, beside its own size: rows may be of any length."""
    return abs(np.diff(entries)) <= _ROUNDING * eps * abs(entries[1:])


def _image(system: LinearSystem, seed: int) -> Array:
    """That of a random vector, which tells rows apart."""
    return system.op.image(system.op.domain.noise(seed))
