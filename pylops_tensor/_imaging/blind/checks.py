"""Whether a picture can show its blur, and whether an estimate explains it."""

import itertools

import numpy as np
import scipy.ndimage

from ..._run.info import Status, Verdict
from ..._typing import Array
from . import kernels
from .picture import Picture
from .search import alternate

# The constants were chosen on the cases that docs/benchmarks.md names.

_FEWEST_PIXELS = {1: 2**8, 2: 2**11, 3: 2**12}  # by the number of axes
_LEAST_CONTRAST = 4.0  # deviations of the noise, which alone has 2.3
_ROUNDING = 1e-6  # as a contrast, where the picture's range is 1
_LEAST_KURTOSIS = 3.3  # of the gradient. A Gaussian field has 3
_TWO_LEVELS = 2.0  # a kurtosis of the pixels. Black and white in equal shares have 1
_LEAST_ACROSS = 0.01  # the energy of the gradient in its weakest direction, over the strongest
_SMOOTHING = 1.5
# The steepest slopes, over those of a picture reduced so many times. A step would give 1.
_STEEPEST, _REDUCTION, _SOFT = 0.995, 4, 0.55
_MOST_DISAGREEMENT = 0.3
_SLIGHT = 0.25  # of the mean weight: a part with less has no say
_MOST_DISTANCE = 0.35
_MOST_LOST = 0.1


def featureless(picture: Picture) -> Verdict | None:
    if (lack := _lack(picture.best_part((1,) * picture.pixels.ndim))) is None:
        return None
    return Status.FEATURELESS, (
        f"The picture has too little structure to show its blur: {lack}. Estimate the PSF from a "
        "larger part, or from another picture with the same blur and clear edges."
    )


def _lack(picture: Picture) -> str | None:
    if np.count_nonzero(picture.good) < (fewest := _FEWEST_PIXELS[picture.pixels.ndim]):
        return f"it has fewer than {fewest} good pixels"
    if picture.contrast <= max(_LEAST_CONTRAST * picture.sigma, _ROUNDING):
        return "nothing in it stands out from the noise"
    slopes = _slopes(scipy.ndimage.gaussian_filter(picture.pixels, _SMOOTHING), picture.good)
    slopes -= slopes.mean(axis=1, keepdims=True)
    energies = np.linalg.eigvalsh(slopes @ slopes.T)
    if energies[0] <= _LEAST_ACROSS * energies[-1]:
        return "all of its edges run one way"
    is_two_level = _kurtosis(picture.pixels[picture.good]) < _TWO_LEVELS
    if max(map(_kurtosis, slopes)) < _LEAST_KURTOSIS and not is_two_level:
        return "it is an even texture without edges, which any blur would explain"
    return None


def soft(picture: Picture) -> Verdict | None:
    """For a picture in which no blur was found."""
    fine, coarse = (
        np.quantile(np.linalg.norm(_slopes(each.pixels, each.good), axis=0), _STEEPEST)
        for each in (picture, picture.reduced(min(_REDUCTION, min(picture.pixels.shape) // 4)))
    )
    if fine >= _SOFT * coarse:
        return None
    return Status.SUSPECT_PSF, (
        "The picture has no sharp edges, but no one PSF explains that. The blur may change from "
        "place to place, or the scene is smooth. Crop it to a part with one blur, or give psf0."
    )


def disputed(picture: Picture, kernel: Array) -> Verdict | None:
    """Each quarter of the picture searches on from `kernel`. They must leave it about as it is."""
    kernel = np.pad(kernel, 1)
    parts = _quarters(picture)
    weights = np.array([part.good.sum() * part.pixels.std() for part in parts])
    weights *= (weights >= _SLIGHT * weights.mean()) & [part.contrast > 0 for part in parts]
    disagreement = 0.0
    for part, weight in zip(parts, weights, strict=True):
        if weight:
            own = alternate(part, kernel)
            disagreement += weight / weights.sum() * kernels.distance(kernel, own)
    if disagreement <= _MOST_DISAGREEMENT:
        return None
    return Status.SUSPECT_PSF, (
        f"The estimated PSF does not explain the picture: its parts would change it by "
        f"{disagreement:.0%}. The blur may differ from place to place, or the edges be too few. "
        "Use as large a part with one blur as there is, or give model or psf0."
    )


def unlike(model: str, distance: float) -> Verdict | None:
    if distance <= _MOST_DISTANCE:
        return None
    return Status.SUSPECT_PSF, (
        f"model={model!r} does not explain the picture: the blur that it shows differs from the "
        f"nearest such PSF by {distance:.0%}. Use model='auto'."
    )


def outgrown(lost: float) -> Verdict | None:
    if lost <= _MOST_LOST:
        return None
    return Status.SUSPECT_PSF, (
        f"The blur is larger than size, which cuts off at least {lost:.0%} of it. Leave size out."
    )


def _kurtosis(samples: Array) -> float:
    squares = (samples - samples.mean(dtype=float)) ** 2
    return float(np.mean(squares**2) / np.mean(squares) ** 2)


def _slopes(pixels: Array, good: Array) -> Array:
    return np.array([np.gradient(pixels, axis=axis)[good] for axis in range(pixels.ndim)], float)


def _quarters(picture: Picture) -> list[Picture]:
    """Halved along its two longest axes, without those that have no good pixel."""
    shape = picture.pixels.shape
    cuts = [
        [slice(n // 2), slice(n // 2, None)] if axis in np.argsort(shape)[-2:] else [slice(None)]
        for axis, n in enumerate(shape)
    ]
    parts = (Picture(picture.pixels[box], picture.good[box]) for box in itertools.product(*cuts))
    return [part for part in parts if part.good.any()]
