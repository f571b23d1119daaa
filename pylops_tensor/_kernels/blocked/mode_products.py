"""One factor along one axis, with NumPy.

A mode sees its tensor as (before, n, after), so no axis is ever moved.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided

from ..._typing import Array
from ..factor import SHORT_AXIS, Factor, Structure, cut_tiles, tile_windows
from ..threads import SMALL_PRODUCT
from ..vectors import chunks

Mode: TypeAlias = Callable[[Array, Array], object]  # (x, out)

# Both heights were timed on the shapes of benchmarks/speed.py, against half and twice as much.
TILE_HEIGHT = 8
# A multiple of every narrow length, so that the tiles of merged axes are evenly spaced.
_MERGED_TILE_HEIGHT = 24
# With fewer entries than this behind an axis, the two are multiplied as one.
NARROW = 5


def make_mode(factor: Factor, after: int, dtype: np.dtype) -> Mode:
    """The fastest way to apply `factor` to an axis that has `after` entries behind it."""
    structure = factor.structure
    if structure in (Structure.IDENTITY, Structure.DIAGONAL):
        diagonal = factor.matrix.diagonal().astype(dtype)[:, None]
        return lambda x, out: np.multiply(x, diagonal, out=out)
    if structure is Structure.MATRIX_FREE:
        return _by_columns(factor.matrix)
    if not factor.is_light:
        if structure is Structure.SPARSE:
            return _by_columns(factor.csr.astype(dtype))
        return _dense(np.asarray(factor.dense(), dtype), after)
    if after >= NARROW:
        tiles = Tiles(factor.csr, dtype, TILE_HEIGHT)
    else:
        widened = scipy.sparse.kron(factor.csr, scipy.sparse.eye_array(after), format="csr")
        tiles = Tiles(widened, dtype, _MERGED_TILE_HEIGHT)
    if not tiles.is_regular:
        return _by_columns(factor.csr.astype(dtype))
    return tiles.from_left if after >= NARROW else tiles.from_right


def _dense(matrix: Array, after: int) -> Mode:
    if after == 1:
        return lambda x, out: np.matmul(x[:, :, 0], matrix.T, out=out[:, :, 0])
    if after < 16:
        return _by_columns(matrix)
    return lambda x, out: np.matmul(matrix, x, out=out)


def _by_columns(matrix: Any) -> Mode:
    """For a matrix that wants all fibres as the columns of one array."""

    def apply(x: Array, out: Array) -> None:
        before, n, after = x.shape
        product = matrix @ x.transpose(1, 0, 2).reshape(n, before * after)
        out[...] = product.reshape(-1, before, after).transpose(1, 0, 2)

    return apply


class Tiles:
    """A band as small dense tiles. Evenly spaced tiles go through one batched product."""

    def __init__(self, csr: Any, dtype: np.dtype, height: int) -> None:
        rows = csr.shape[0]
        fills_axis = 5 * tile_windows(csr, height)[1] > 3 * csr.shape[1]
        if rows < height or (rows <= SHORT_AXIS and fills_axis):
            height = rows  # tiles would save too little
        tiles, starts = cut_tiles(csr, height, dtype)
        whole = rows // height
        steps = np.diff(starts[:whole], append=-csr.shape[1])
        edges = [0, *(np.flatnonzero(np.diff(steps)) + 1), whole]
        self._runs = [
            (tiles[first:last], first * height, starts[first], steps[first])
            for first, last in pairwise(edges)
        ]
        if rows % height:
            self._runs.append((tiles[whole:, : rows % height], whole * height, starts[whole], 0))
        self.is_regular = len(self._runs) <= 16
        self._piece = max(64, SMALL_PRODUCT // tiles[0].size // 16 * 16)

    def from_left(self, x: Array, out: Array) -> None:
        """``tile @ window``: for a long stretch of entries behind the axis."""
        for tiles, windows, target in self._views(x, out):
            for part in chunks(x.shape[2], self._piece):
                np.matmul(tiles, windows[..., part], out=target[..., part])

    def from_right(self, x: Array, out: Array) -> None:
        """``window @ tile.T``: for the last axis, or axes merged into it."""
        before = x.shape[0]
        flat = x.reshape(before, -1, 1), out.reshape(before, -1, 1)
        for tiles, windows, target in self._views(*flat):
            windows, target = windows[..., 0].swapaxes(0, 1), target[..., 0].swapaxes(0, 1)
            for part in chunks(before, self._piece):
                np.matmul(windows[:, part], tiles.swapaxes(1, 2), out=target[:, part])

    def _views(self, x: Array, out: Array) -> list[tuple[Array, Array, Array]]:
        """Per run: its tiles, and input and output as (before, tile, row, after)."""
        before, _, after = x.shape
        outer, row, inner = x.strides
        views = []
        for tiles, first_row, first_column, step in self._runs:
            count, height, width = tiles.shape
            shape, strides = (before, count, width, after), (outer, step * row, row, inner)
            windows = as_strided(x[:, first_column:], shape, strides, writeable=False)
            target = out[:, first_row : first_row + count * height]
            views.append((tiles, windows, target.reshape(before, count, height, after)))
        return views
