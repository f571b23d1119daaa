"""Whether the estimates of a sample hold in a tile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..._typing import Array
from .sample import Sample

# The constants were chosen on the cases that docs/benchmarks.md names.

# A tile with this much more detail than any window shows what the sample has missed.
_UNFORESEEN = 2.0
_DETAIL = 3, 9  # the widths of two running means, whose difference has little noise and no trend
# Weights of the penalty. Pure noise gives more than the first; the second is that of a clear scene.
_ONLY_NOISE, _USUAL = 30.0, 0.01


@dataclass(frozen=True)
class Foresight:
    """The most `detail` of any window, and the `weight` of a penalty on the scene's gradient.

    A sample that `is_empty` says nothing of the contrast elsewhere, where a faint object would be
    smoothed away with the noise.
    """

    detail: float
    weight: float
    is_empty: bool = False

    @classmethod
    def of(cls, sample: Sample, frames: Array, weight: float) -> Foresight:
        """`frames` are those of the sample, which has chosen the `weight`."""
        if weight > _ONLY_NOISE and sample.share < 1:
            return cls(0.0, _USUAL, is_empty=True)
        return cls(float(_detail(frames).max()), weight)

    def misses(self, frames: Array) -> bool:
        """Whether the tile with these `frames` needs estimates of its own."""
        typical = np.hypot.reduce(_detail(frames)) / len(frames) ** 0.5
        return bool(typical > _UNFORESEEN * self.detail)


def _detail(frames: Array) -> Array:
    """The contrast of each frame's fine detail."""
    axes = tuple(range(1, frames.ndim))
    fine, coarse = (scipy.ndimage.uniform_filter(frames, width, axes=axes) for width in _DETAIL)
    fine -= coarse
    unit = float(abs(fine).max()) or 1.0
    return unit * np.sqrt(np.mean(np.square(fine / unit), axis=axes, dtype=float))
