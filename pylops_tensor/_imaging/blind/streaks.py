"""A kernel read off the picture: at night, each small lamp draws it."""

import numpy as np
import scipy.ndimage
import scipy.signal

from ..._typing import Array, Shape
from . import kernels
from .picture import Picture

_WIDEST, _SHORTEST = 15, 5  # pixels
_BRIGHT = 0.5  # of the contrast
_FAINT = 0.2  # of a streak's peak: what the scene may add
_MOST_STREAKS = 24
_TWINS, _ALIKE = 2, 0.75  # so many others must correlate so well with a streak


def repeated_streak(picture: Picture, largest: Shape) -> Array | None:
    """The thin, bright shape that recurs most faithfully, if one does."""
    smooth = scipy.ndimage.gaussian_filter(picture.pixels, 1.0)
    light = scipy.ndimage.white_tophat(smooth, _WIDEST) - _BRIGHT * picture.contrast
    labels, _ = scipy.ndimage.label(light > 0, np.ones((3,) * light.ndim))
    boxes = enumerate(scipy.ndimage.find_objects(labels), 1)
    spots = (np.where(labels[box] == label, light[box], 0) for label, box in boxes)
    spots = (spot for spot in spots if _SHORTEST <= max(spot.shape) < min(largest))
    streaks = [
        kernels.reframed((spot - _FAINT * spot.max()).clip(0), 0, 0)
        for spot in sorted(spots, key=np.max)[-_MOST_STREAKS:]
    ]
    if len(streaks) <= _TWINS:
        return None
    units = [streak / np.linalg.norm(streak) for streak in streaks]
    likeness = [[scipy.signal.correlate(a, b, method="fft").max() for b in units] for a in units]
    twins = np.sort(likeness, axis=1)[:, -1 - _TWINS]
    # A part of the path recurs as well as the whole does, so the smaller ones drop out.
    areas = np.where(twins >= _ALIKE, [1 / kernels.level(each) for each in streaks], 0)
    merits = np.where(areas >= areas.max() / 2, twins, 0)
    return streaks[merits.argmax()] if areas.any() else None
