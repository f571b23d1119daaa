"""Areas that hold no measurement: a filled margin, dead lines, and highlights at the ceiling.

Each function takes one channel's frames, and returns a mask or None.
"""

import numpy as np
import scipy.ndimage

from ..._typing import Array

# Pixels from a margin: just past an edge that resampling has softened, and well inside.
_NEAR, _FAR = 2, 6
_ABRUPT = 0.6  # the step at a margin, over that far inside
_SOFT = 0.9  # of that step: a first row with less is partly margin
_SOLID = 0.4  # the far row's length over the first one's. A speckled dark sky has much less
_LEAST_COUNTS = 4  # in that step
_SHORTEST_LINE = 16
# Of the range. Compression and flat-fielding leave clipped pixels this far below the ceiling.
_NEAR_THE_CEILING = 0.03
_SMALLEST_PLATEAU = 3


def margin(frames: Array) -> Array | None:
    """A constant area along the border, from which the picture rises faster than a blur allows."""
    border = np.zeros(frames.shape, bool)
    for axis in range(1, frames.ndim):
        np.moveaxis(border, axis, 0)[[0, -1]] = True
    levels, counts = np.unique(frames[border], return_counts=True, equal_nan=False)
    level = levels[counts.argmax()]
    if counts.max() < (min(frames.shape[1:]) // 2 if frames.ndim > 2 else 1):
        return None
    is_level = frames == level
    cross = scipy.ndimage.generate_binary_structure(frames.ndim - 1, 1)[None]
    area = grown = scipy.ndimage.binary_propagation(border & is_level, cross, is_level)
    rows = []
    for _ in range(_FAR):
        grown, before = scipy.ndimage.binary_dilation(grown, cross), grown
        rows.append(grown & ~before & ~np.isnan(frames))
    first, near, far = (abs(frames[rows[depth - 1]] / 2 - level / 2) for depth in (1, _NEAR, _FAR))
    if area.sum() < _FAR or not 0 < _SOLID * first.size <= min(near.size, far.size):
        return None
    step = np.median(near)
    count = np.nanmin(abs(frames[~is_level] / 2 - level / 2))
    is_counted = np.all(first % count == 0) and step / _LEAST_COUNTS < count
    if step <= _ABRUPT * np.median(far) or is_counted:
        return None
    return area | rows[0] if np.median(first) < _SOFT * step else area


def dead_lines(frames: Array) -> Array | None:
    """Rows or columns of one value, between two that vary."""
    if frames.ndim != 3 or min(frames.shape[1:]) < _SHORTEST_LINE:
        return None
    dead = np.zeros(frames.shape, bool)
    for along, across in (1, 2), (2, 1):
        is_constant = frames.max(along, keepdims=True) == frames.min(along, keepdims=True)
        varies = frames.max(along, keepdims=True) > frames.min(along, keepdims=True)
        dead |= is_constant & np.roll(varies, 1, across) & np.roll(varies, -1, across)
    return dead


def clipped(frames: Array, is_bad: Array) -> Array | None:
    """The plateaus at the largest value, and what is nearly as bright around them.

    Bad pixels hold a guess, which may close a plateau but cannot make one.
    """
    high, low = frames.max(where=~is_bad, initial=-np.inf), frames.min()
    is_highest = frames >= high
    if high == low or np.count_nonzero(is_highest) < _SMALLEST_PLATEAU:
        return None
    square = np.ones((1, *(min(2, n) for n in frames.shape[1:])), bool)
    labels, _ = scipy.ndimage.label(scipy.ndimage.binary_opening(is_highest, square))
    is_plateau = np.bincount(labels[~is_bad], minlength=labels.max() + 1) >= _SMALLEST_PLATEAU
    is_plateau[0] = False
    if not is_plateau.any():
        return None
    is_near = frames >= high - 2 * _NEAR_THE_CEILING * (high / 2 - low / 2)
    return scipy.ndimage.binary_propagation(is_plateau[labels], mask=is_near) & ~is_bad
