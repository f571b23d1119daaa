"""The ways in which a PSF, as people have it, differs from the blur that it stands for.

The constants leave alone boxes, discs, rings, streaks from the centre, Gaussian, Airy and Moffat
profiles, eight measured camera shakes, and the PSFs of two microscopes and a telescope.
"""

import functools

import numpy as np

from ..._typing import Array, Shape

# Of the PSF's sum. A background of this share takes as much of the contrast.
_BACKGROUND_SHARE = 0.05
# The outer rim over the one inside it. A Lorentzian, the slowest real decay, has 0.7.
_LEVEL_RIM = 0.85
_CORE = 0.03  # of the peak

MOST_COLOURS = 4
_SHORTEST_IN_FFT_ORDER, _SHORTEST_WITH_A_RIM = 5, 9
# Of its spread, what rolling must leave of a PSF: if it peaks at the origin, and if not.
_COMPACT_AT_THE_ORIGIN, _COMPACT = 0.8, 0.5
_RIMS, _RIM_WIDTH = (0.8, 0.6), 0.2  # where they begin, from the centre to the edge
_PEAK_OVER_RIM = 1.5  # over its upper quartile, as a box or streak has not


def diagnose(weights: Array) -> str | None:
    """What seems to be wrong, and the remedy. Any of these spoils a result in silence."""
    weights = np.squeeze(weights)
    if weights.size == 1:
        return None
    return _fft_order(weights) or _background(weights) or _off_centre(weights)


def colour_axis(extent: Shape, shape: Shape) -> int | None:
    """A blurred axis that looks like the colours of an image, if there is one.

    One that is not the last may also be a thin stack, which a deep PSF gives away.
    """
    for axis in reversed(range(len(shape) if len(shape) > 2 else 0)):
        is_stack = axis < len(shape) - 1 and shape[axis] != 3 and extent[axis] > MOST_COLOURS
        if 1 < shape[axis] <= MOST_COLOURS and extent[axis] > 1 and not is_stack:
            return axis
    return None


def mixed_colours(shape: Shape, axis: int) -> str:
    return (
        f"image has shape {shape}, like a colour picture, and psf would blur its colours together. "
        f"Give channel_axis={axis}, or view_axis for views of one scene. If it is a thin volume, "
        "pass image[None] and channel_axis=0."
    )


def _moments(weights: Array) -> tuple[Array, Array]:
    """The mean offset from the centre, and the spread, of the bright part along each axis."""
    places = np.argwhere(weights >= _CORE * weights.max())
    mass = weights[tuple(places.T)]
    mean = np.average(places, 0, mass)
    return mean - np.array(weights.shape) // 2, np.average((places - mean) ** 2, 0, mass) ** 0.5


def _fft_order(weights: Array) -> str | None:
    """Such a PSF runs on across the edges of its array, and is more compact once rolled."""
    rolled = np.fft.fftshift(weights)
    spread, rolled_spread = (np.linalg.norm(_moments(each)[1]) for each in (weights, rolled))
    peaks_at_origin = (
        weights.flat[0] == weights.max() > weights.flat[-1]
        and min(weights.shape) >= _SHORTEST_IN_FFT_ORDER
    )
    # The two ends of a ghost or a double exposure are compact when rolled too.
    is_blob = np.count_nonzero(weights > _CORE * weights.max()) > 2
    if (
        not is_blob
        or rolled_spread >= (_COMPACT_AT_THE_ORIGIN if peaks_at_origin else _COMPACT) * spread
    ):
        return None
    return (
        "psf seems to be in FFT order, with its centre at index 0 and the rest wrapped around. "
        "Pass np.fft.fftshift(psf). If it is only cropped tightly, pass np.pad(psf, len(psf))."
    )


def _background(weights: Array) -> str | None:
    """A blur fades towards the edges of its array. A background stays level."""
    if max(weights.shape) < _SHORTEST_WITH_A_RIM:
        return None
    axes = [abs(np.linspace(-1, 1, n)) * (n >= _SHORTEST_WITH_A_RIM) for n in weights.shape]
    reach = functools.reduce(np.maximum.outer, axes)
    rims = [weights[(low < reach) & (reach <= low + _RIM_WIDTH)] for low in _RIMS]
    outer, inner = (float(np.median(rim)) for rim in rims)
    share = outer * weights.size / weights.sum()
    is_level = _LEVEL_RIM * abs(inner) <= abs(outer) <= abs(inner) / _LEVEL_RIM
    stands_out = weights.max() >= _PEAK_OVER_RIM * np.quantile(rims[0], 3 / 4)
    if not (is_level and stands_out) or abs(share) < _BACKGROUND_SHARE:
        return None
    return (
        f"psf seems to sit on a background (pedestal) of {outer / weights.max():.2g} times its "
        f"peak, which makes up {abs(share):.0%} of its sum. Subtract that level from it."
    )


def _off_centre(weights: Array) -> str | None:
    """A streak or shake that starts from the centre, or winds around it, is left alone."""
    offset, spread = _moments(weights)
    is_lit = weights[tuple(n // 2 for n in weights.shape)] >= _CORE * weights.max()
    if is_lit or (abs(offset) <= 2 * np.maximum(spread, 1)).all():
        return None
    shift = tuple(-round(each) for each in offset)
    return (
        f"psf is off centre by {np.linalg.norm(offset):.0f} pixels, and shifts the result as far. "
        f"If that is not meant, crop it around its peak, or np.roll it by {shift} along its axes."
    )
