"""Giving faint stars their flux back.

Any prior shrinks what is barely above the noise. So where the data shows a point on an even sky
beyond doubt, the flux that the result lacks there is fitted without a prior.
"""

import itertools
import math

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise.estimate import robust_deviation
from ..noise.model import NoiseModel
from .channels import per_channel
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

_DETECTED, _BRIGHT = 5.0, 100.0  # deviations of the matched filter. A bright star has its flux
_SKY = 3.0  # radii of the PSF, from a star to its sky
_ISOLATED = 0.5  # of a star's score: the most that anything on that sky may have
_SPOT = 0.7  # pixels: the deviation of the spot that gets the flux
_HALO = 2.3  # the deviation of the halo that the prior has made, over the root of the PSF's radius
_APERTURE = 1.0  # radii of the PSF
_SAMPLE_ENTRIES = 2**14
_SEEN = 0.25  # of the pixels under a star. One with fewer is in a gap, or beyond the frame
_MOST_LACKING = 1.5
_TINY = 1e-7


def refit_faint_stars(scene: Array, observation: Observation, noise: NoiseModel | None) -> None:
    """`scene` is in scaled channels, and is changed in place. Without a model, `noise` is even."""
    blur, axes = observation.blur, observation.canvas.axes
    radius = float(np.sum(blur.kernel(0) ** 2)) ** (-1 / len(axes)) / 2
    reach = math.ceil(_SKY * radius)
    predicted = blur.forward(scene)
    residual = observation.data - predicted
    if noise is None:
        sigmas = [robust_deviation(_sample(each)) + _TINY for each in observation.good * residual]
        weights = observation.good / per_channel(sigmas, residual) ** 2
    else:
        weights = noise.weights(predicted).astype(np.float32)
    sky = scipy.ndimage.grey_opening(scene, (1, 1, *[reach | 1] * len(axes)))
    scores = blur.adjoint(weights * (observation.data - blur.forward(sky)))
    information = blur.diagonal(weights)
    coverage = information if noise is None else blur.diagonal(observation.good.astype(np.float32))
    is_seen = coverage > _SEEN * per_channel([each.max() for each in coverage], coverage)
    scores *= is_seen / np.sqrt(information / blur.views + _TINY)
    scores -= per_channel([np.median(_sample(each)) for each in blur.canvas.crop(scores)], scores)
    whole_fluxes = scores / np.sqrt(information + _TINY)
    stars = _isolated_peaks(scores, whole_fluxes / (2 * radius) ** len(axes), sky, reach)
    if not stars[0].size:
        return

    halo = _HALO * math.sqrt(radius)

    # Weights that fall with the brightness would measure a star's wings, and not its flux.
    shares = weights / (scipy.ndimage.uniform_filter(weights, 3, axes=axes) + _TINY)

    def smooth(stack: Array, width: float) -> Array:
        return blur.canvas.filter(stack, np.exp(-(width**2) / 2 * blur.canvas.laplacian()))

    def photometry(image: Array) -> Array:
        """A row for each star: in a narrow aperture, and in a wide one."""
        matched = blur.adjoint(shares * image)
        return np.transpose([smooth(matched, w)[stars] for w in (_APERTURE * radius, halo)])

    def drawn(fluxes: Array | float, width: float) -> Array:
        points = np.zeros_like(scene)
        points[stars] = fluxes
        return smooth(points, width)

    widths = _SPOT, halo
    responses = np.stack([photometry(blur.forward(drawn(1.0, w))) for w in widths], axis=2)
    fluxes = np.linalg.pinv(responses) @ photometry(residual)[:, :, None]
    # More than the star's whole flux cannot be lacking. The two were then not told apart.
    fluxes = fluxes[:, :, 0].T
    fluxes *= abs(fluxes[0]) < _MOST_LACKING * whole_fluxes[stars]
    for each, width in zip(fluxes, widths, strict=True):
        scene += drawn(each, width)


def _sample(frames: Array) -> Array:
    return frames.flat[:: frames.size // _SAMPLE_ENTRIES | 1]


def _isolated_peaks(scores: Array, heights: Array, sky: Array, reach: int) -> tuple[Array, ...]:
    """The indices of those that stand out from an even sky at this `reach`, all around.

    Where the `sky` bulges by more than the peak's height in the data, it is the top of a hill.
    """
    axes = range(2, scores.ndim)
    highest = scipy.ndimage.maximum_filter(scores, 2 * reach + 1, axes=axes)
    peaks = np.argwhere((scores == highest) & (scores > _DETECTED) & (scores < _BRIGHT))
    directions = np.array(list(itertools.product(range(-2, 3), repeat=len(axes))))
    directions = directions[abs(directions).max(axis=1) == 2]
    ring = np.round(reach * directions / np.linalg.norm(directions, axis=1, keepdims=True))
    around = peaks.T[:, :, None] + np.pad(ring.astype(int), [(0, 0), (2, 0)]).T[:, None]
    rings, centres = np.ravel_multi_index(tuple(around), scores.shape, mode="wrap"), tuple(peaks.T)
    is_alone = scores.take(rings).max(axis=1) < _ISOLATED * scores[centres]
    is_even = sky[centres] - sky.take(rings).mean(axis=1) < heights[centres]
    return tuple(peaks[is_alone & is_even].T)
