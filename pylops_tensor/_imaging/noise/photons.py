"""Noise whose variance grows linearly with the brightness, as that of counted photons does."""

import numpy as np
import scipy.ndimage

from ..._typing import Array
from .estimate import fine_detail

# The constants were chosen on the cases that docs/benchmarks.md names.

_BLOCK_ENTRIES = 64
_LEVELS = 12
_FEWEST_BLOCKS = 4
# Of the scatter of the levels' log variances, what a line may leave.
_MOST_UNEXPLAINED = 0.6
# From the darkest level to the brightest. Less is not worth a model.
_LEAST_GROWTH = 2.0
# Of the mean variance.
_FLOOR = 0.05


def relative_variance(frames: Array, good: Array) -> Array | None:
    """The noise's variance at each pixel over its mean; None if brightness does not explain it."""
    side = round(_BLOCK_ENTRIES ** (1 / (frames.ndim - 1)))
    axes = tuple(range(1, frames.ndim))
    energy = np.stack([fine_detail(frame) for frame in frames]) ** 2
    lost = [n - m for n, m in zip(frames.shape, energy.shape, strict=True)]
    centred = tuple(slice(k // 2, k // 2 + m) for k, m in zip(lost, energy.shape, strict=True))
    is_clean = _block_means(good[centred], side) == 1
    brightness, energy = (_block_means(x, side)[is_clean] for x in (frames[centred], energy))
    if brightness.size < _LEVELS * _FEWEST_BLOCKS or np.ptp(brightness) == 0:
        return None
    # Even steps in the square root give a few bright objects in the dark levels of their own.
    root = np.sqrt((brightness - brightness.min()) / np.ptp(brightness))
    level = np.minimum(root * _LEVELS, _LEVELS - 1).astype(int)
    used = np.flatnonzero(np.bincount(level) >= _FEWEST_BLOCKS)
    # Detail of the scene can only add to the energy, hence the lower quartile.
    x, y = (
        np.array([np.quantile(values[level == each], quantile) for each in used], float)
        for values, quantile in ((brightness, 1 / 2), (energy, 1 / 4))
    )
    if used.size < 2 or np.ptp(y) == 0:
        return None
    slack = _FLOOR * y.mean()
    slope, intercept = np.polyfit(x, y, 1, w=1 / (y + slack))
    line = np.maximum(slope * x + intercept, 0)
    unexplained = np.std(np.log((y + slack) / (line + slack))) / np.std(np.log(y + slack))
    if line[-1] <= _LEAST_GROWTH * line[0] or unexplained > _MOST_UNEXPLAINED:
        return None
    variance = scipy.ndimage.uniform_filter(frames, side, axes=axes)
    variance = np.maximum(variance + np.float32(intercept / slope), 0)
    if not variance.any():
        return None
    return (variance / variance.mean() + _FLOOR) / (1 + _FLOOR)


def _block_means(frames: Array, side: int) -> Array:
    """Over the whole blocks of each frame, as a flat array."""
    for axis in range(1, frames.ndim):
        length = min(side, frames.shape[axis])
        blocks = np.moveaxis(frames, axis, 0)[: frames.shape[axis] // length * length]
        frames = np.moveaxis(blocks.reshape(-1, length, *blocks.shape[1:]).mean(axis=1), 0, axis)
    return frames.reshape(-1)
