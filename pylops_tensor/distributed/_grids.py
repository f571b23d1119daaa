"""Differences and cosine transforms on a grid whose rows are split between ranks."""

import math

import numpy as np

from .._kernels.differences import Differences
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
        self._ranks, self._given, self._slabs = ranks, given, given.in_rows(dims[0])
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

    def differences(self, axes: Shape, is_complex: bool) -> Differences:
        given = self._given.times(1 + is_complex)
        return SplitDifferences(self.real_dims(is_complex), axes, given)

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


class SplitDifferences(Differences):
    """The field lies in slabs. The difference across a cut belongs to the row before it."""

    def __init__(self, dims: Shape, axes: Shape, given: Distribution) -> None:
        self._ranks, self._given, self._slabs = given.ranks, given, given.in_rows(dims[0])
        row = math.prod(dims[1:])
        super().__init__((len(self._slabs.own) // row, *dims[1:]), axes)
        slabs, nothing = self._slabs.held, range(0)
        self._firsts = [each[:row] if each.start else nothing for each in slabs]
        self._nexts = [
            range(each.stop, each.stop + row) if each and each.stop < given.size else nothing
            for each in slabs
        ]

    def total(self, lengths: Array) -> float:
        shares = self._ranks.allgather(super().total(lengths))
        return sum(shares) if 0 in self.axes else shares[0]

    def add_adjoint(
        self, field: Array, share: Array, x: Array, weights: tuple[float, ...], out: Array
    ) -> None:
        x, is_moved = self._slabs.adopt(x, self._given), self._slabs.held != self._given.held
        total = np.zeros_like(x) if is_moved else out
        super().add_adjoint(field, share, x, weights, total)
        if 0 in self.axes:
            (a, b, c), (last, step) = map(float, weights), self._across_the_cut(x)
            flux = (a + b * share[last]) * field[self.axes.index(0), last] + c * step
            total[last] -= flux
            incoming = self._ranks.fetch(flux, self._nexts, self._firsts)
            total[: incoming.size] += incoming
        if is_moved:
            out += self._given.adopt(total, self._slabs)

    def _relaxed(self, field: Array, share: Array, x: Array, rate: float) -> Array:
        x = self._slabs.adopt(x, self._given)
        squares = super()._relaxed(field, share, x, rate)
        if 0 in self.axes:
            last, step = self._across_the_cut(x)
            t = field[self.axes.index(0), last]
            t += rate * (step - t + share[last] * t)
            squares[last] += t * t
        return squares

    def _over_channels(self, squares: Array) -> Array:
        squares = super()._over_channels(squares)
        return squares if 0 in self.axes else np.sum(self._ranks.allgather(squares), axis=0)

    def _across_the_cut(self, x: Array) -> tuple[slice, Array]:
        """The slab's last row, and the step from it to the next. Both are empty at the border."""
        following = self._ranks.fetch(x, self._slabs.held, self._nexts)
        last = slice(x.size - following.size, x.size)
        return last, following - x[last]
