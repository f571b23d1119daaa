"""A sum of 2-norms of groups of entries of ``D x``, for the interior-point method."""

import abc
import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._typing import Array, Shape


class Groups(abc.ABC):
    """`matrix` is D, and `group` numbers the norm that each of its rows belongs to."""

    def __init__(self, matrix: Any, group: Array) -> None:
        self.matrix, self.group = scipy.sparse.csr_array(matrix), group
        self.size, self.count = matrix.shape[1], int(group.max()) + 1
        members = scipy.sparse.csr_array((np.ones(group.size), (np.arange(group.size), group)))
        self.pairs = (members @ members.T).nonzero()  # of rows under one norm

    def of(self, x: Array) -> Array:
        return self.matrix @ x

    def dot(self, one: Array, other: Array) -> Array:
        """Within each group."""
        return np.bincount(self.group, one * other)

    def lengths(self, x: Array) -> Array:
        return np.sqrt(self.dot(slope := self.of(x), slope))

    @abc.abstractmethod
    def flattened(self, x: Array, is_flat: Array) -> Array:
        """The nearest vector for which these groups vanish."""


class Edges(Groups):
    """Differences along some axes. Those of one place share a norm, across the other axes too."""

    def __init__(self, dims: Shape, axes: Shape) -> None:
        index = np.arange(math.prod(dims)).reshape(dims)
        first_channel = index[tuple(slice(None if n in axes else 1) for n in range(len(dims)))]
        place = np.broadcast_to(first_channel, dims).ravel()
        self._tail = np.concatenate([np.delete(index, -1, axis).ravel() for axis in axes])
        self._head = np.concatenate([np.delete(index, 0, axis).ravel() for axis in axes])
        eye = scipy.sparse.eye_array(index.size, format="csr")
        group = np.unique(place[self._tail], return_inverse=True)[1]
        super().__init__(eye[self._head] - eye[self._tail], group)

    def flattened(self, x: Array, is_flat: Array) -> Array:
        joins = is_flat[self.group]
        ends = self._head[joins], self._tail[joins]
        graph = scipy.sparse.coo_array((np.ones(joins.sum()), ends), (self.size, self.size))
        piece = connected_components(graph, directed=False)[1]
        return (np.bincount(piece, x) / np.bincount(piece))[piece]


class Entries(Groups):
    """The unknowns themselves, times their `weights`. Each has so many real `parts`."""

    def __init__(self, weights: Array, parts: int) -> None:
        matrix = scipy.sparse.diags_array(np.repeat(weights.astype(float), parts))
        super().__init__(matrix, np.repeat(np.arange(weights.size), parts))

    def flattened(self, x: Array, is_flat: Array) -> Array:
        return np.where(is_flat[self.group], 0.0, x)
