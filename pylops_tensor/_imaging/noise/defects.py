"""Areas that hold no measurement: fill values, dead lines, a margin, and clipped highlights.

Each search takes one channel's frames, with a guess at the bad pixels. It gives a mask or None.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array

_SAMPLE_ENTRIES = 2**16
_ABSURD = 1e7  # times the range of 98% of the pixels. Single precision cannot hold both

# Pixels from a margin: just past an edge that resampling has softened, and well inside.
_NEAR, _FAR = 2, 6
_SHORTEST_STRETCH = 12  # pixels of the border
_ABRUPT = 0.6  # the step at a margin, over that far inside
_ALONG = 0.5, 0.75  # quantiles of that step, since the picture may be dark along half of the edge
_SOFT = 0.9  # of that step: a first row with less is partly margin
_SOLID = 0.4  # the far row's length over the first one's. A speckled dark sky has much less
_LEAST_COUNTS = 4  # in that step, or in that beside a line

# A dead line is so many pixels wide at most, and shows in so many samples at this stride.
_WIDEST_LINE, _SAMPLES, _STRIDE = 3, 4, 3

# Of the range. Compression and flat-fielding leave clipped pixels this far below the ceiling.
_NEAR_THE_CEILING = 0.03
_SMALLEST_PLATEAU, _UNLIKELY = 3, 1e-3  # pixels; and the probability of as many by chance
_MOST_HOT, _PAIRS = 0.02, 0.1  # of the pixels; and of those, the share with a hot neighbour
_NOT_HOT = 0.9  # a quantile of the clipped pixels
_QUIET = 0.25  # of the pixels: if so many equal the next one, a plateau may well be the scene's own
_STEEPER = 1.2  # it is then clipped only if its rim is so much steeper than a blurred edge


def fill_values(frames: Array) -> Array | None:
    """Huge numbers, by which file formats mark missing data."""
    low, high = np.quantile(
        frames.flat[:: frames.size // _SAMPLE_ENTRIES | 1] / _ABSURD, [0.01, 0.99]
    )
    return abs(frames / _ABSURD - low) / _ABSURD > high - low if high > low else None


def dead_lines(frames: Array) -> Array | None:
    """Thin stretches of one value along a row or column, which stand out between two that vary."""
    if frames.ndim != 3 or min(frames.shape[1:]) < _SAMPLES * _STRIDE:
        return None
    return _dead_columns(frames) | _dead_columns(frames.swapaxes(1, 2)).swapaxes(1, 2)


def _dead_columns(frames: Array) -> Array:
    rows = frames[:, ::_STRIDE] / 2
    steps = abs(np.diff(rows, axis=1))
    is_stuck = np.all(sliding_window_view(steps == 0, _SAMPLES - 1, axis=1), axis=-1)
    seeds = np.zeros(frames.shape, bool)
    if not (is_stuck.any() and steps.any()):
        return seeds
    least = _LEAST_COUNTS * np.quantile(steps[steps > 0][:_SAMPLE_ENTRIES], 1 / 4)
    across = np.ones((1, 1, _WIDEST_LINE + 1), bool)
    frame, row, column = np.nonzero(is_stuck & ~scipy.ndimage.binary_opening(is_stuck, across))
    stretches, sides = sliding_window_view(rows, _SAMPLES, axis=1), []
    for direction in -1, 1:
        side = column
        for _ in range(_WIDEST_LINE):  # on to the first column that varies
            side = np.clip(side + direction * is_stuck[frame, row, side], 0, frames.shape[2] - 1)
        sides.append(stretches[frame, row, side] - stretches[frame, row, column])
    gaps = np.hstack(sides)
    stands_out = (gaps > least).all(axis=1) | (gaps < -least).all(axis=1)
    seeds[frame, _STRIDE * (row + 1), column] = stands_out
    if not seeds.any():
        return seeds
    repeats = np.pad(frames[:, 1:] == frames[:, :-1], [(0, 0), (1, 1), (0, 0)])
    along = np.pad(np.ones((1, 3, 1), bool), [(1, 1), (0, 0), (1, 1)])
    return scipy.ndimage.binary_propagation(seeds, along, repeats[:, 1:] | repeats[:, :-1])


def margin(frames: Array, is_bad: Array, known: float | None = None) -> Array | None:
    """A constant area along the border, from which the picture rises faster than a blur allows.

    A short edge may not show that. It need not, where the image is `known` to have this margin.
    """
    border = np.zeros(frames.shape, bool)
    for axis in range(1, frames.ndim):
        np.moveaxis(border, axis, 0)[[0, -1]] = True
    if (level := _margin_level(frames, is_bad, border)) is None:
        return None
    is_level = frames == level
    cross = scipy.ndimage.generate_binary_structure(frames.ndim - 1, 1)[None]
    area = grown = scipy.ndimage.binary_propagation(border & is_level, cross, is_level)
    rows = []
    for _ in range(_FAR):
        grown, before = scipy.ndimage.binary_dilation(grown, cross), grown
        rows.append(grown & ~before)
    first, near, far = (abs(frames[rows[depth - 1]] / 2 - level / 2) for depth in (1, _NEAR, _FAR))
    if area.sum() < _FAR or not 0 < _SOLID * first.size <= min(near.size, far.size):
        return None
    step = np.median(near)
    count = np.min(abs(frames[~is_level] / 2 - level / 2))
    is_counted = np.all(first % count == 0) and step / _LEAST_COUNTS < count
    is_abrupt = np.any(np.quantile(near, _ALONG) > _ABRUPT * np.quantile(far, _ALONG))
    if is_counted or not (is_abrupt or level == known):
        return None
    return area | rows[0] if np.median(first) < _SOFT * step else area


def _margin_level(frames: Array, is_bad: Array, border: Array) -> Any:
    """The value of a long stretch of the border, or of a short one that reaches well inside."""
    levels, counts = np.unique(frames[border], return_counts=True)
    deep = []
    for axis in range(1, frames.ndim):
        for way in 1, -1:
            rim, is_guess = (np.moveaxis(x, axis, 0)[::way][:_FAR] for x in (frames, is_bad))
            deep.append(rim[0][((rim == rim[0]) & ~is_guess).all(axis=0)])
    deep_levels, deep_counts = np.unique(np.concatenate(deep), return_counts=True)
    if deep_counts.max(initial=0) >= _SHORTEST_STRETCH:
        return deep_levels[deep_counts.argmax()]
    is_long = counts.max() >= (min(frames.shape[1:]) // 2 if frames.ndim > 2 else 1)
    return levels[counts.argmax()] if is_long else None


def clipped(
    frames: Array, is_bad: Array, kernel: Array, known: tuple[float, float] | None = None
) -> Array | None:
    """The plateaus at the largest value, and what is nearly as bright around them.

    The guess at a bad pixel may close a plateau, but cannot make one. For a part of an image that
    has such plateaus, the range of its values is `known`.
    """
    low, high = known or (frames.min(), _ceiling(frames, is_bad))
    is_highest = frames >= high
    if high == low or np.count_nonzero(is_highest) < _SMALLEST_PLATEAU:
        return None
    square = np.ones((1, *(min(2, n) for n in frames.shape[1:])), bool)
    corners = scipy.ndimage.binary_erosion(is_highest, square)
    by_chance = frames.size * is_highest.mean() ** square.size  # as among sparse counts
    if not known and scipy.special.gammainc(corners.sum(), by_chance) > _UNLIKELY:
        return None
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_dilation(corners, square))
    is_plateau = np.bincount(labels[~is_bad], minlength=count + 1) >= _SMALLEST_PLATEAU
    is_plateau[0] = False
    if not is_plateau.any():
        return None
    depth = (high / 2 - frames / 2) / (high / 2 - low / 2)
    has_neighbour = ~is_bad[..., 1:] & ~is_bad[..., :-1]
    if not known and (
        np.sum(frames[..., 1:] == frames[..., :-1], where=has_neighbour)
        > _QUIET * has_neighbour.sum()
    ):
        cross = scipy.ndimage.generate_binary_structure(frames.ndim - 1, 1)[None]
        rims = scipy.ndimage.grey_dilation(labels, footprint=cross) * ~is_highest
        falls = np.bincount(rims.ravel(), depth.ravel()) / np.bincount(rims.ravel()).clip(1)
        if falls[1:].max(initial=0) <= _STEEPER * _first_fall(kernel):
            return None
    is_near = depth <= _NEAR_THE_CEILING
    return scipy.ndimage.binary_propagation(is_plateau[labels], mask=is_near) & ~is_bad


def above_the_ceiling(frames: Array, clipped: Array) -> Array | None:
    """Hot pixels in a plateau or next to it, which are no bounds on the light."""
    if not clipped.any():
        return None
    ceiling = np.quantile(frames[clipped], _NOT_HOT, method="lower") / 2
    return clipped & (frames / 2 - ceiling > _NEAR_THE_CEILING * (ceiling - frames.min() / 2))


def _ceiling(frames: Array, is_bad: Array) -> float:
    """The largest value; or a common one, above which there are only a few lone hot pixels."""
    values = frames[~is_bad]
    count = math.ceil(_MOST_HOT * values.size)
    if not count:
        return -np.inf
    candidates, repeats = np.unique(np.partition(values, -count)[-count:], return_counts=True)
    common = candidates[repeats.argmax()]
    is_above = (frames > common) & ~is_bad
    is_lone = np.sum(is_above[..., 1:] & is_above[..., :-1]) <= _PAIRS * is_above.sum()
    is_plateau = np.sum(values == common) > max(is_above.sum(), _SMALLEST_PLATEAU**2)
    return common if is_lone and is_plateau else candidates[-1]


def _first_fall(kernel: Array) -> float:
    """The first clear step by which a blurred edge leaves its plateau, as a share of the edge."""
    profiles = [
        np.moveaxis(kernel, a, 0).reshape(n, -1).sum(axis=1) for a, n in enumerate(kernel.shape)
    ]
    edges = [np.cumsum(each[::way]) for each in profiles if each.size > 1 for way in (1, -1)]
    return max((edge[edge > _NEAR_THE_CEILING][0] for edge in edges), default=1.0)


def in_each_channel(find: Callable[..., Array | None], stack: Array, *others: Any) -> Array:
    found = np.zeros(stack.shape, bool)
    for c, arguments in enumerate(zip(stack, *others, strict=True)):
        if (area := find(*arguments)) is not None:
            found[c] = area
    return found


def fill_from_nearest(stack: Array, gaps: Array) -> None:
    for frames, gap in zip(stack, gaps, strict=True):
        if gap.any():
            nearest = scipy.ndimage.distance_transform_edt(gap, None, False, True)
            frames[gap] = frames[tuple(nearest[:, gap])]
