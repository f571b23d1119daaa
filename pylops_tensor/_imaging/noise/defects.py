"""Areas of a frame that hold no measurement: a filled margin, and highlights at the ceiling.

Both take one channel's frames.
"""

import numpy as np
import scipy.ndimage

from ..._typing import Array

# Pixels from a margin: just past an edge that resampling has softened, and well inside.
_NEAR, _FAR = 2, 6
# The step at a margin, over that far inside, and over the differences between neighbours there.
_ABRUPT, _CLEAR = 0.75, 3.0
_SOFT = 0.9  # of that step: a first row with less is partly margin
# Of the range. Compression and flat-fielding leave clipped pixels this far below the ceiling.
_NEAR_THE_CEILING = 0.03


def margin(frames: Array) -> Array | None:
    """A constant area along the border, from which the picture rises faster than a blur allows."""
    border = np.zeros(frames.shape, bool)
    for axis in range(1, frames.ndim):
        np.moveaxis(border, axis, 0)[[0, -1]] = True
    levels, counts = np.unique(frames[border], return_counts=True)
    level = levels[counts.argmax()]
    if not (frames[border] == level).sum() >= min(frames.shape[1:]) ** (frames.ndim > 2):
        return None
    is_level = frames == level
    cross = scipy.ndimage.generate_binary_structure(frames.ndim - 1, 1)[None]
    area = scipy.ndimage.binary_propagation(border & is_level, cross, is_level)
    layers, grown = [], area
    for _ in range(_FAR):
        wider = scipy.ndimage.binary_dilation(grown, cross)
        layers.append(wider & ~grown & ~np.isnan(frames))
        grown = wider
    if not layers[-1].any() or not layers[0].any() or not layers[_NEAR - 1].any():
        return None
    rim = (frames[layers[depth - 1]] / 2 - level / 2 for depth in (1, _NEAR, _FAR))
    first, near, far = rim
    step = np.median(abs(near))
    if step <= _ABRUPT * np.median(abs(far)):
        return None
    return area | layers[0] if np.median(abs(first)) < _SOFT * step else area


def clipped(frames: Array, is_bad: Array) -> Array | None:
    """The plateaus at the largest value, and what is nearly as bright around them."""
    high, low = frames.max(where=~is_bad, initial=-np.inf), frames.min()
    is_highest = (frames == high) & ~is_bad
    if high == low or np.count_nonzero(is_highest) < 2**frames.ndim:
        return None
    square = np.ones((1, *(min(2, n) for n in frames.shape[1:])), bool)
    plateaus = scipy.ndimage.binary_opening(is_highest, square)
    if not plateaus.any():
        return None
    is_near = frames >= high - 2 * _NEAR_THE_CEILING * (high / 2 - low / 2)
    return scipy.ndimage.binary_propagation(plateaus, mask=is_near & ~is_bad)
