"""A kernel read off the picture: each star or small lamp draws it."""

import numpy as np
import scipy.ndimage
import scipy.signal

from ..._typing import Array, Shape
from . import kernels
from .picture import Picture

_WIDEST, _SHORTEST = 15, 5  # pixels
_SMOOTHING = 0.7
_BRIGHT = 0.5  # of the contrast
_FAINT = 0.2  # of a streak's peak: what the scene may add
_MOST_STREAKS = 24
_WHOLE = 0.5  # of the largest area
_TWINS, _ALIKE = 2, 0.85  # so many others must correlate so well with a streak
# In a star field, this share of the streaks correlates so well with one.
_MOST_STARS, _SAME, _FEWEST_STARS = 0.5, 0.93, 6
_SKEWED = 2.5  # a skewness of the pixels: few are bright


def repeated_streak(picture: Picture, largest: Shape) -> Array | None:
    """The thin, bright shape that recurs most faithfully, if one does."""
    streaks, likeness = _streaks(picture, largest)
    if len(streaks) <= _TWINS:
        return None
    twins = np.sort(likeness, axis=1)[:, -1 - _TWINS]
    # A part of the path recurs as well as the whole does, so the smaller ones drop out.
    areas = np.where(twins >= _ALIKE, [1 / kernels.level(each) for each in streaks], 0)
    merits = np.where(areas >= _WHOLE * areas.max(), twins, 0)
    return streaks[merits.argmax()] if areas.any() else None


def is_star_field(picture: Picture, largest: Shape) -> bool:
    """Copies of one shape on an empty ground. Their steep sides would pass for a sharp scene."""
    light = picture.pixels[picture.good] - picture.pixels.mean(where=picture.good)
    if np.mean(light**3) <= _SKEWED * light.std() ** 3:
        return False
    streaks, likeness = _streaks(picture, largest)
    copies = np.sum(likeness >= _SAME, axis=-1).max(initial=0)
    return bool(copies >= max(_MOST_STARS * len(streaks), _FEWEST_STARS))


def _streaks(picture: Picture, largest: Shape) -> tuple[list[Array], Array]:
    """The brightest ones, and the correlation of each pair."""
    smooth = scipy.ndimage.gaussian_filter(picture.pixels, _SMOOTHING)
    light = scipy.ndimage.white_tophat(smooth, _WIDEST)
    is_lit = light > _BRIGHT * Picture(smooth, picture.good).contrast
    labels, _ = scipy.ndimage.label(is_lit, np.ones((3,) * light.ndim))
    boxes = enumerate(scipy.ndimage.find_objects(labels), 1)
    spots = (np.where(labels[box] == label, light[box], 0) for label, box in boxes)
    spots = (spot for spot in spots if _SHORTEST <= max(spot.shape) < min(largest))
    streaks = [
        kernels.reframed((spot - _FAINT * spot.max()).clip(0), 0, 0)
        for spot in sorted(spots, key=np.max)[-_MOST_STREAKS:]
    ]
    units = [streak / np.linalg.norm(streak) for streak in streaks]
    likeness = [[scipy.signal.correlate(a, b, method="fft").max() for b in units] for a in units]
    return streaks, np.array(likeness)
