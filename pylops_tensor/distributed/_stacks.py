"""pylops-mpi's stacked arrays, seen as one distributed vector."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pylops_mpi import StackedDistributedArray

from .._typing import Array
from ._ranks import Distribution, Ranks


def leaves(array: Any) -> list[Any]:
    """The plain arrays in a stack, which may be nested."""
    if not isinstance(array, StackedDistributedArray):
        return [array]
    return [leaf for part in array.distarrays for leaf in leaves(part)]


class Stack:
    """The layout of a stack. A rank's share of the vector is its share of each part in turn."""

    def __init__(self, ranks: Ranks, array: Any) -> None:
        self._ranks, self._nesting = ranks, _nesting(array)
        self._given = [Distribution.of(ranks, leaf) for leaf in leaves(array)]
        # A broadcast part is shared out, so that each entry counts once in a norm.
        self._shared = [
            Distribution(ranks, ranks.even_split(part.size)) if part.is_broadcast else part
            for part in self._given
        ]
        self._ends = np.cumsum([len(part.held[ranks.rank]) for part in self._shared])
        self.space = Distribution.of_sizes(ranks, ranks.allgather(int(self._ends[-1]))).space

    def unwrap(self, array: Any, dtype: np.dtype | None = None) -> Array:
        if len(leaves(array)) != len(self._shared):
            raise ValueError(f"The operator takes a stack of {len(self._shared)} arrays.")
        parts = zip(self._shared, leaves(array), strict=True)
        return np.concatenate([shared.unwrap(leaf, dtype) for shared, leaf in parts])

    def wrap(self, local: Array) -> Any:
        parts = zip(self._given, self._shared, np.split(local, self._ends[:-1]), strict=True)
        arrays = [given.wrap(given.adopt(piece, shared)) for given, shared, piece in parts]
        return self._nest(self._nesting, iter(arrays))

    def _nest(self, nesting: list[Any] | None, arrays: Iterator[Any]) -> Any:
        if nesting is None:
            return next(arrays)
        parts = [self._nest(part, arrays) for part in nesting]
        return StackedDistributedArray(parts, self._ranks.comm)


def layout_of(ranks: Ranks, array: Any) -> Distribution | Stack:
    is_stack = isinstance(array, StackedDistributedArray)
    return Stack(ranks, array) if is_stack else Distribution.of(ranks, array)


def _nesting(array: Any) -> list[Any] | None:
    is_stack = isinstance(array, StackedDistributedArray)
    return list(map(_nesting, array.distarrays)) if is_stack else None
