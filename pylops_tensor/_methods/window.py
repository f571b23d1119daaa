"""A small part of the data's grid, in which the colour of a residual is measured."""

import math

import numpy as np

from .._kernels import vectors
from .._problem.system import LinearSystem
from .._rules.colour import Residuals, is_smooth
from .._typing import Array

_ENTRIES = 2**11  # they give the roughness to 2%
_LONG_AXIS, _MOST_LINES = 32, 4


class Window:
    """A box in the middle. Its grid has the data's long axes, and the others count its lines.

    Data with no long axis, or with gaps, counts as flat.
    """

    def __init__(self, system: LinearSystem) -> None:
        self._space, shape = system.op.range, system.data_shape
        if math.prod(shape) != self._space.size or max(shape) < _LONG_AXIS:
            shape = (self._space.size,)
        self._long = [axis for axis, n in enumerate(shape) if n >= min(_LONG_AXIS, max(shape))]
        lengths = [0] * len(shape)
        room = float(_ENTRIES)
        for axis in sorted(range(len(shape)), key=shape.__getitem__):
            waiting = sum(not lengths[each] for each in self._long)
            most = room ** (1 / waiting) if axis in self._long else _MOST_LINES * room / _ENTRIES
            lengths[axis] = max(min(shape[axis], int(most)), 1)
            room /= lengths[axis]
        self.shape, self.whole = tuple(lengths), shape
        self.box = tuple(
            np.s_[(n - m) // 2 : (n + m) // 2] for n, m in zip(shape, lengths, strict=True)
        )
        places = np.ravel_multi_index(tuple(np.mgrid[self.box]), shape).ravel()
        held = self._space.held
        self._places = places[(held.start <= places) & (places < held.stop)] - held.start

    def __call__(self, vector: Array) -> Array:
        """This process's entries in it."""
        return vector[..., self._places]

    def joined(self, parts: Array) -> Array:
        """All entries, from each process's along the last axis."""
        shares = self._space.comm.allgather(parts)
        is_whole = self._space.is_replicated or len(shares) == 1
        return shares[0] if is_whole else np.concatenate(shares, axis=-1)

    def residuals(self, mu: Array, data: Array, white: Array) -> Residuals:
        """From all entries, of the data for each mu, and of the probes for each mu and probe."""
        return Residuals(mu, self._lines(data), self._lines(white))

    def is_smooth(self, residual: Array) -> bool:
        return is_smooth(self._lines(self.joined(self(residual))[None])[0])

    def _lines(self, entries: Array) -> Array:
        """With the axes mu, line and then the grid, from the axes mu, any others and entry."""
        boxes = entries.reshape(len(entries), -1, *self.shape)
        grid = [self.shape[axis] for axis in self._long]
        last = range(-len(grid), 0)
        return np.moveaxis(boxes, np.add(self._long, 2), last).reshape(len(entries), -1, *grid)


def leaves_smooth_noise(system: LinearSystem, x: Array) -> bool:
    residual = system.misfit(x)
    norm = system.op.range.norm(residual)
    return norm > 0 and Window(system).is_smooth(vectors.divide(residual, norm, residual))
