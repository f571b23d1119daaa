"""How the channels of an image are related, which decides how they can help each other."""

import enum
import functools
import math

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..psf.flaws import MOST_COLOURS

# The constants were chosen on the cases that docs/benchmarks.md names.

_SAMPLE_ENTRIES = 2**16
_SMOOTHING = 2.0
# More channels than colours may be frames, if their means and deviations differ by less than this
# share of a deviation.
_ALIKE = 0.7
# In a cube, or a still scene, this share of the principal components holds that of the edges.
_LEADING, _COMPACT = 1 / 8, 0.97
# Channels whose edges all correlate less than this have nothing to tell each other.
_UNRELATED = 0.25
_LEAST_GOOD = 0.02  # of the pixels around one, for their mean to be known


class ChannelRelation(enum.Enum):
    ALIGNED = "aligned"  # colours, bands, or exposures of a still scene
    MOVING = "moving"  # frames of a video
    UNRELATED = "unrelated"


def channel_relation(stack: Array) -> ChannelRelation:
    """Estimated from the middle of each channel's first frame. Bad pixels are NaN."""
    if len(stack) == 1:
        return ChannelRelation.ALIGNED
    side = round(_SAMPLE_ENTRIES ** (1 / (stack.ndim - 2)))
    middle = [slice(max(0, (n - side) // 2), (n + side) // 2) for n in stack.shape[2:]]
    sample = stack[:, 0][(slice(None), *middle)]
    sample = np.divide(sample, np.abs(np.nan_to_num(sample)).max() or 1, dtype=np.float64)
    edges, means, deviations = map(np.array, zip(*map(_describe, sample), strict=True))
    correlations = edges @ edges.T
    if (
        len(stack) > MOST_COLOURS
        and max(np.ptp(means), np.ptp(deviations)) < _ALIKE * deviations.min()
    ):
        strengths = np.linalg.eigvalsh(correlations)
        if strengths[-math.ceil(len(stack) * _LEADING) :].sum() < _COMPACT * strengths.sum():
            return ChannelRelation.MOVING
    is_related = np.abs(np.triu(correlations, 1)).max() > _UNRELATED
    return ChannelRelation.ALIGNED if is_related else ChannelRelation.UNRELATED


def _describe(frame: Array) -> tuple[Array, float, float]:
    """Of the smoothed good pixels: the gradient as a unit vector, the mean and the deviation."""
    good = ~np.isnan(frame)
    smoothed = functools.partial(scipy.ndimage.gaussian_filter, sigma=_SMOOTHING, output=float)
    sums = smoothed(np.where(good, frame, 0))
    counts = np.ones_like(sums) if good.all() else smoothed(good)
    is_known = counts > _LEAST_GOOD
    smooth = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=is_known)
    steps = np.nan_to_num(
        np.concatenate([np.diff(smooth, axis=a).ravel() for a in range(frame.ndim)])
    )
    known = smooth[is_known] if is_known.any() else np.zeros(1)
    return steps / (np.linalg.norm(steps) or 1), float(known.mean()), float(known.std())
