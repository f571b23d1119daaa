"""What a caller states of each pixel: a mask and weights, and the usual mistakes in them."""

from typing import Any

import numpy as np
import scipy.ndimage

from ..._checks import array_with_gaps, numeric_array
from ..._problem.system import broadcast
from ..._run.info import Status, Verdict
from ..._typing import Array, Shape
from ..psf.checked import for_all_channels

_WINDOW = 25  # pixels, over which a variance is averaged
_FROM_COUNTS = 0.5  # a correlation of the variances' steps with the pixels' own
_MOST_PRECISE = 6.0  # a weight over those around it. A few steps of a fit cannot honour more
_SAMPLE_ENTRIES = 2**16
_FEW_GOOD = 0.1  # of the pixels


def good_pixels(mask: Any, shape: Shape, optional_axis: int | None) -> Array:
    good = numeric_array(mask, "mask")
    if good.dtype != bool and not np.isin(good, (0, 1)).all():
        raise ValueError("mask must hold only True, where a pixel is good, and False.")
    return _for_each_pixel(good.astype(bool, copy=False), shape, optional_axis, "mask")


def checked_weights(weights: Any, pixels: Array, optional_axis: int | None) -> Array:
    given = array_with_gaps(weights, "weights")
    entries = _for_each_pixel(given, pixels.shape, optional_axis, "weights")
    is_pixel = ~np.isnan(pixels)
    if entries.dtype.kind == "c" or not (entries >= 0).all(where=is_pixel):
        raise ValueError(
            "weights must be real, finite and not negative: 1 / sigma for each pixel, and 0 for a "
            "bad one."
        )
    return np.where(is_pixel, entries, 0)


def _for_each_pixel(values: Array, shape: Shape, optional_axis: int | None, name: str) -> Array:
    if optional_axis is not None and 0 < values.ndim < len(shape):
        values = for_all_channels(values, len(shape), optional_axis)
    return broadcast(values, shape, name, "the image")


def inverted_mask(image: Any, mask: Any, optional_axis: int | None) -> Verdict | None:
    """If it keeps hardly any pixels, though the others hold a picture too."""
    if mask is None or (good := good_pixels(mask, image.shape, optional_axis)).mean() >= _FEW_GOOD:
        return None
    dropped = array_with_gaps(image, "image")[~good]
    if np.mean(abs(np.diff(dropped)) > 0) < _FEW_GOOD:
        return None
    return Status.INACCURATE, (
        f"mask keeps only {good.mean():.1%} of the pixels. It must be True where a pixel is good: "
        "for one of NumPy or Astropy, pass ~mask. If it is right, set the others to NaN instead."
    )


def usable_weights(weights: Array, stack: Array) -> Array:
    """Both are stacks. Error bars that come from the counts themselves are averaged.

    They would trust a pixel the more, the lower its noise has made it, and so lose light.
    """
    axes, is_good = tuple(range(2, stack.ndim)), weights > 0
    side = round(_WINDOW ** (1 / len(axes))) | 1

    def around(values: Array) -> Array:
        sums, counts = (
            scipy.ndimage.uniform_filter(each, side, output=float, axes=axes)
            for each in (is_good * values, is_good)
        )
        return sums / np.maximum(counts, side ** -len(axes))

    unit = np.median(weights[is_good])
    logs = np.log(np.where(is_good, weights / unit, 1))
    usual = np.exp(around(logs))
    relative = np.minimum(np.exp(logs), _MOST_PRECISE * usual)
    if _step_correlation(-logs, stack) > _FROM_COUNTS:
        is_doubted = relative < usual / _MOST_PRECISE
        variances = np.where(is_doubted, usual, relative) ** -2.0
        relative = np.where(is_doubted | ~is_good, relative, around(variances).clip(1e-300) ** -0.5)
    return (is_good * unit * relative).astype(weights.dtype)


def _step_correlation(one: Array, other: Array) -> float:
    """Of the signs of their second differences, in which noise outweighs a blurred scene."""
    places = np.arange(0, one.size - 2, one.size // _SAMPLE_ENTRIES | 1)
    bends = (
        x.take(places) / 4 + x.take(places + 2) / 4 - x.take(places + 1) / 2 for x in (one, other)
    )
    first, second = (np.nan_to_num(np.sign(each)) for each in bends)
    return float(np.sum(first * second) / max(np.count_nonzero(second), 1))
