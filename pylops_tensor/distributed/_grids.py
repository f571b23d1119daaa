"""Sums and cosine transforms on a grid whose rows are split between ranks."""

import numpy as np

from .._kernels.grid import Grid, cosines, window_mean
from .._typing import Array, Shape
from ._ranks import Distribution


class SplitGrid(Grid):
    """Vectors are spread as `given`, and worked on in slabs of whole rows.

    A spectrum is split across the longest other axis instead, which saves half of the messages.
    """

    def __init__(self, dims: Shape, given: Distribution) -> None:
        super().__init__(dims)
        ranks, shape = given.ranks, dims if len(dims) > 1 else (*dims, 1)
        self._ranks = ranks
        self._given = given
        self._slabs = given.in_rows(dims[0])
        self._axis = axis = 1 + int(np.argmax(shape[1:]))
        self._rows, self._columns = (ranks.even_split(shape[each]) for each in (0, axis))
        rows, columns = self._rows[ranks.rank], self._columns[ranks.rank]
        self._slab = len(rows), *shape[1:]
        self._pencil = *shape[:axis], len(columns), *shape[axis + 1 :]
        self._others = tuple(range(1, len(shape)))
        if len(dims) > 1:
            self.frequencies[axis] = slice(columns.start, columns.stop)
        elif not columns:
            self.frequencies[0] = slice(0)

    def summed(self, x: Array, axes: Shape) -> Array:
        sums = self._slabs.adopt(x, self._given).reshape(self._slab).sum(axes, keepdims=True)
        if 0 in axes:
            sums = np.sum(self._ranks.allgather(sums), axis=0)
        return self._given.adopt(np.broadcast_to(sums, self._slab).flatten(), self._slabs)

    def to_cosines(self, x: Array) -> Array:
        slab = self._slabs.adopt(x, self._given).reshape(self._slab)
        pencil = self._to_pencil(cosines(slab, self._others, may_overwrite=False))
        return cosines(pencil, (0,)).reshape(-1)

    def from_cosines(self, spectrum: Array) -> Array:
        slab = self._to_slab(cosines(spectrum.reshape(self._pencil), (0,), inverse=True))
        return self._given.adopt(cosines(slab, self._others, inverse=True).reshape(-1), self._slabs)

    def smoothed(self, spectrum: Array, axis: int, width: int) -> Array:
        pencil = spectrum.reshape(self._pencil)
        if axis != self._axis:
            return window_mean(pencil, axis, width).reshape(-1)
        return self._to_pencil(window_mean(self._to_slab(pencil), axis, width)).reshape(-1)

    def _to_pencil(self, slab: Array) -> Array:
        pencil = np.empty(self._pencil, slab.dtype)
        self._ranks.trade(self._by_columns(slab), self._by_rows(pencil))
        return pencil

    def _to_slab(self, pencil: Array) -> Array:
        slab = np.empty(self._slab, pencil.dtype)
        self._ranks.trade(self._by_rows(pencil), self._by_columns(slab))
        return slab

    def _by_rows(self, pencil: Array) -> list[Array]:
        return np.split(pencil, [rows.start for rows in self._rows[1:]])

    def _by_columns(self, slab: Array) -> list[Array]:
        return np.split(slab, [columns.start for columns in self._columns[1:]], self._axis)
