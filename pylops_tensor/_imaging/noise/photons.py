"""Noise whose variance grows linearly with the brightness, as that of counted photons does."""

from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class PhotonNoise:
    """Its variance is proportional to the light above `dark`, whose `mean` is known."""

    dark: np.float32
    mean: float = 1.0

    def light(self, frames: Array) -> Array:
        axes = tuple(range(1, frames.ndim))
        return np.maximum(
            scipy.ndimage.uniform_filter(frames, _side(frames), axes=axes) - self.dark, 0
        )

    def relative_variance(self, frames: Array) -> Array:
        """At each pixel, over its mean."""
        return (self.light(frames) / self.mean + _FLOOR) / (1 + _FLOOR)


def photon_noise(frames: Array, good: Array) -> PhotonNoise | None:
    """None if brightness does not explain the noise."""
    side = _side(frames)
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
    noise = PhotonNoise(np.float32(-intercept / slope))
    mean = float(noise.light(frames).mean())
    return replace(noise, mean=mean) if mean else None


def _side(frames: Array) -> int:
    return round(_BLOCK_ENTRIES ** (1 / (frames.ndim - 1)))


def _block_means(frames: Array, side: int) -> Array:
    """Over the whole blocks of each frame, as a flat array."""
    for axis in range(1, frames.ndim):
        length = min(side, frames.shape[axis])
        blocks = np.moveaxis(frames, axis, 0)[: frames.shape[axis] // length * length]
        frames = np.moveaxis(blocks.reshape(-1, length, *blocks.shape[1:]).mean(axis=1), 0, axis)
    return frames.reshape(-1)
