"""Giving faint stars their flux back.

Any prior shrinks what is barely above the noise. So where the data shows a point on an even sky
beyond doubt, the flux that the result lacks there is fitted without a prior.
"""

import itertools
import math

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..arrangement import over_views
from ..noise.estimate import robust_deviation
from .channels import per_channel
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

_DETECTED, _BRIGHT = 5.0, 40.0  # deviations of the matched filter. A bright star has its flux
_SKY = 3.0  # radii of the PSF, from a star to its sky
_ISOLATED = 0.5  # of a star's score: the most that anything on that sky may have
_SPOT = 0.7  # pixels: the deviation of the spot that gets the flux
_HALO = 1.0  # the deviation of the halo from which it is taken, over the distance of the sky
_APERTURE = 2.0  # radii of the PSF
_SAMPLE_ENTRIES = 2**14
_TINY = 1e-7


def refit_faint_stars(scene: Array, observation: Observation) -> None:
    """`scene` is in scaled channels, and is changed in place."""
    blur, good, axes = observation.blur, observation.good, observation.canvas.axes
    energy = float(np.sum(blur.kernel(0) ** 2))
    radius = energy ** (-1 / len(axes)) / 2
    reach = math.ceil(_SKY * radius)
    residual = good * (observation.data - blur.forward(scene))
    sky = scipy.ndimage.grey_opening(scene, reach | 1, axes=axes)
    scores = blur.adjoint(good * (observation.data - blur.forward(sky)))
    noise = [robust_deviation(_sample(each)) for each in residual]
    scores /= (
        math.sqrt(energy / blur.views) * over_views(per_channel(noise, scores), blur.views) + _TINY
    )
    scores -= per_channel([np.median(_sample(each)) for each in blur.canvas.crop(scores)], scores)
    stars = _isolated_peaks(scores, reach)
    if not stars[0].size:
        return

    def photometry(image: Array) -> Array:
        """A row for each star: in a narrow aperture, and in a wide one."""
        matched = blur.adjoint(image)
        return np.transpose(
            [_smooth(matched, w)[stars] for w in (_APERTURE * radius, _HALO * reach)]
        )

    def drawn(fluxes: Array | float, width: float) -> Array:
        points = np.zeros_like(scene)
        points[stars] = fluxes
        return _smooth(points, width)

    widths = _SPOT, _HALO * reach
    responses = np.stack([photometry(good * blur.forward(drawn(1.0, w))) for w in widths], axis=2)
    fluxes = np.linalg.pinv(responses) @ photometry(residual)[:, :, None]
    for each, width in zip(fluxes[:, :, 0].T, widths, strict=True):
        scene += drawn(each, width)


def _sample(frames: Array) -> Array:
    return frames.flat[:: frames.size // _SAMPLE_ENTRIES | 1]


def _smooth(stack: Array, width: float) -> Array:
    return scipy.ndimage.gaussian_filter(stack, width, axes=range(2, stack.ndim))


def _isolated_peaks(scores: Array, reach: int) -> tuple[Array, ...]:
    """The indices of those that stand out from the sky at this `reach`, all around."""
    axes = range(2, scores.ndim)
    highest = scipy.ndimage.maximum_filter(scores, 2 * reach + 1, axes=axes)
    peaks = np.argwhere((scores == highest) & (scores > _DETECTED) & (scores < _BRIGHT))
    directions = np.array(list(itertools.product(range(-2, 3), repeat=len(axes))))
    directions = directions[abs(directions).max(axis=1) == 2]
    ring = np.round(reach * directions / np.linalg.norm(directions, axis=1, keepdims=True))
    around = peaks.T[:, :, None] + np.pad(ring.astype(int), [(0, 0), (2, 0)]).T[:, None]
    on_the_sky = scores.take(np.ravel_multi_index(tuple(around), scores.shape, mode="wrap"))
    return tuple(peaks[on_the_sky.max(axis=1) < _ISOLATED * scores[tuple(peaks.T)]].T)
