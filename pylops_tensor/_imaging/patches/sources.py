"""Giving faint stars their flux back.

Any prior shrinks what is barely above the noise. So where the data shows a point on an even sky
beyond doubt, the flux that the result lacks there is fitted without a prior.
"""

import itertools
import math

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise.model import NoiseModel
from .channels import per_channel
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

_DETECTED, _BRIGHT = 5.0, 100.0  # deviations of the matched filter. A bright star has its flux
_NOT_SKEWED, _MOST_SKEWED = 0.3, 2.0  # Gaussian noise has its darkest pixel over 3 deviations down
_SKY = 3.0  # radii of the PSF, from a star to its sky
_ISOLATED, _QUIET = 0.5, 8.0  # the highest score on that sky: over the star's, and in deviations
_SPOT = 0.7  # pixels: the deviation of the spot that gets the flux
_HALO = 2.3  # the deviation of the halo that the prior has made, over the root of the PSF's radius
_APERTURE = 1.0  # radii of the PSF
_SAMPLE_ENTRIES = 2**14
_SEEN = 0.25  # of the pixels under a star. One with fewer is in a gap, or beyond the frame
_MOST_LACKING = 1.5
_TINY = 1e-7


def refit_faint_stars(scene: Array, observation: Observation, noise: NoiseModel | None) -> None:
    """`scene` is in scaled channels, and is changed in place. Without a model, `noise` is even."""
    blur, canvas = observation.blur, observation.canvas
    radius = float(np.sum(blur.kernel(0) ** 2)) ** (-1 / len(canvas.axes)) / 2
    residual = observation.data - blur.forward(scene)
    if noise is None:
        sigmas = list(map(_deviation, residual, observation.good))
        weights = observation.good / per_channel(sigmas, residual) ** 2
    else:
        weights = noise.weights(observation.data - residual).astype(np.float32)
    stars, whole_fluxes = _faint_stars(scene, observation, weights, noise is None, radius)
    if not whole_fluxes.size:
        return

    # Weights that fall with the brightness would measure a star's wings, and not its flux.
    weights /= scipy.ndimage.uniform_filter(weights, 3, axes=canvas.axes) + _TINY
    widths = _SPOT, _APERTURE * radius, _HALO * math.sqrt(radius)
    spot, aperture, halo = (np.exp(-(width**2) / 2 * canvas.laplacian()) for width in widths)

    def photometry(image: Array) -> Array:
        """A row for each star: in a narrow aperture, and in a wide one."""
        matched = canvas.transform(blur.adjoint(weights * image))
        return np.transpose([canvas.synthesise(matched * each)[stars] for each in (aperture, halo)])

    def drawn(fluxes: Array | float, profile: Array) -> Array:
        points = np.zeros_like(scene)
        points[stars] = fluxes
        return canvas.filter(points, profile)

    responses = np.stack([photometry(blur.forward(drawn(1.0, p))) for p in (spot, halo)], axis=2)
    fluxes = (np.linalg.pinv(responses) @ photometry(residual)[:, :, None])[:, :, 0].T
    # More than the star's whole flux cannot be lacking. The two were then not told apart.
    fluxes *= abs(fluxes[0]) < _MOST_LACKING * whole_fluxes
    scene += drawn(fluxes[0], spot)
    scene += drawn(fluxes[1], halo)


def _faint_stars(
    scene: Array, observation: Observation, weights: Array, are_even: bool, radius: float
) -> tuple[tuple[Array, ...], Array]:
    """Their indices, and the flux of each by the matched filter."""
    blur = observation.blur
    ndim = scene.ndim - 2
    reach = math.ceil(_SKY * radius)
    sky = scipy.ndimage.grey_opening(scene, (1, 1, *[reach | 1] * ndim))
    scores = blur.adjoint(weights * (observation.data - blur.forward(sky)))
    precision = blur.diagonal(weights)
    coverage = precision if are_even else blur.diagonal(observation.good.astype(np.float32))
    scores *= coverage > _SEEN * per_channel([each.max() for each in coverage], coverage)
    scores /= np.sqrt(precision / blur.views + _TINY)
    scores -= per_channel([np.median(_sample(each)) for each in blur.canvas.crop(scores)], scores)
    peaks, rings = _peaks(scores, _least_scores(scene, observation, weights), reach)
    fluxes = scores[peaks] / np.sqrt(precision[peaks] + _TINY)
    is_alone = scores.take(rings).max(axis=1) < np.minimum(_ISOLATED * scores[peaks], _QUIET)
    # Where the sky bulges by more than the peak's height in the data, it is the top of a hill.
    is_even = sky[peaks] - sky.take(rings).mean(axis=1) < fluxes / (2 * radius) ** ndim
    return tuple(index[is_alone & is_even] for index in peaks), fluxes[is_alone & is_even]


def _least_scores(scene: Array, observation: Observation, weights: Array) -> Array:
    """Few counts have a long tail, which raises the limit (Cornish and Fisher).

    Their skewness is their deviation over their height above the darkest pixel.
    """
    limits = []
    for c, frames in enumerate(observation.data):
        height = max(float(np.median(_sample(scene[c])) - frames.min()), _TINY)
        skewness = 1 / (height * math.sqrt(np.median(_sample(weights[c])) + _TINY)) - _NOT_SKEWED
        kernel = observation.blur.kernel(c)
        skewness *= np.sum(kernel**3) / np.sum(kernel**2) ** 1.5
        limits.append(_DETECTED + np.clip(skewness, 0, _MOST_SKEWED) * (_DETECTED**2 - 1) / 6)
    return per_channel(limits, scene)


def _deviation(residual: Array, good: Array) -> float:
    """Not by a median, which most of the pixels put at zero where the counts are sparse."""
    sample = _sample(residual)[_sample(good)]
    return float(np.sqrt(np.mean(sample**2))) + _TINY if sample.size else 1.0


def _sample(frames: Array) -> Array:
    return frames.flat[:: frames.size // _SAMPLE_ENTRIES | 1]


def _peaks(scores: Array, least: Array, reach: int) -> tuple[tuple[Array, ...], Array]:
    """The indices of those that may be faint stars, and the flat ones of a ring around each."""
    axes = range(2, scores.ndim)
    highest = scipy.ndimage.maximum_filter(scores, 2 * reach + 1, axes=axes)
    peaks = np.argwhere((scores == highest) & (scores > least) & (scores < _BRIGHT))
    directions = np.array(list(itertools.product(range(-2, 3), repeat=len(axes))))
    directions = directions[abs(directions).max(axis=1) == 2]
    ring = np.round(reach * directions / np.linalg.norm(directions, axis=1, keepdims=True))
    around = peaks.T[:, :, None] + np.pad(ring.astype(int), [(0, 0), (2, 0)]).T[:, None]
    return tuple(peaks.T), np.ravel_multi_index(tuple(around), scores.shape, mode="wrap")
