"""The level of the noise, and its growth with the light, under any blur, mask and weights.

Each small neighbourhood of good pixels is taken to be Gaussian with covariance ``v (I + t K)``. K
is that of a blurred scene whose power falls like a photograph's, and each neighbourhood has its own
unknown t. So flat ones fix the variance v, and those with an edge or a star say next to nothing.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize

from ..._typing import Array, Shape
from ..canvas import Canvas
from .flat_patches import principal_parts, proven_deviation, sample_patches
from .model import Variance
from .periodogram import DECAY, LEAST_POWER

# The constants were chosen on the cases that docs/benchmarks.md names.

_PIXELS, _PIXELS_OF_SIGNALS = 49, 25  # in a neighbourhood
_COUNT = 256
_CANDIDATES, _LEVELS = 2**14, 12  # from which they are drawn, at so many levels of brightness
_RIM = 4  # pixels: the radius of a neighbourhood in a picture
_WIDEST = 2**12  # entries of the window in which a pixel's good neighbours are sought
_RATIOS = np.geomspace(1e-1, 1e11, 31)  # t
_POWERS = np.array([0.8, 1, 1.5, 2.5])  # of K: some places are rougher or smoother than the rule
_STEPS = 4.0, 1.4, 1.05  # of the variance, on its way down to the likeliest
# Twice the gain in log-likelihood, and the growth of the variance, that prove photon noise.
_EVIDENCE, _LEAST_GROWTH = 20.0, 2.0
_FIT_TOLERANCE = 0.01  # of the fourth roots that are fitted, which keep the variances positive
_NEGLIGIBLE = 60.0  # a deviance beyond the least, whose exponential would only be slow
_SHARP = 0.1  # of the finest texture, which the blur spares
_PATCHES, _FEWEST_PATCHES = 2**12, 2**8
_GRAIN = 0.01  # a deviation, where the range of the frames is about 1
_EVEN = Variance(1.0)


class Neighbourhoods:
    """Around flat `centres`, or a sample. `weights` are about 1, and 0 at bad pixels.

    The noise may grow with the `light`, which by default is in the `frames` themselves.
    """

    def __init__(
        self,
        frames: Array,
        weights: Array,
        kernel: Array,
        light: Array | None = None,
        centres: Array | None = None,
    ) -> None:
        self._frames, self._light = frames, frames if light is None else light
        self._all_weights, good = weights, weights > 0
        centres = _sample(frames, good) if centres is None else centres
        pixels, offsets = _nearest(good, centres)
        has_noise = np.ptp(frames.take(pixels), axis=1) > 0  # unlike a clipped or painted area
        pixels, self._offsets, self._kernel = pixels[has_noise], offsets[has_noise], kernel
        self._pixels, self.centres, self._freedom = pixels, pixels[:, 0], pixels.shape[1] - 1
        if not self.centres.size:
            return
        values, weights = frames.take(pixels).astype(float), weights.take(pixels).astype(float)
        self._weights = weights
        distinct, self._kinds = _distinct(self._offsets, weights)
        strengths, self._patterns = _patterns(self._offsets[distinct], weights[distinct], kernel)
        contrast = weights * (values - self._mean(frames)[:, None])
        self._parts = self._each(self._patterns, contrast)
        signals = strengths[:, None, None] ** _POWERS[:, None, None] * _RATIOS[:, None]
        self._precisions = 1 / (1 + signals.reshape(len(distinct), -1, self._freedom))
        self._energy = self._each(self._precisions.mT, self._parts**2).astype(np.float32)
        self._log_determinant = -np.log(self._precisions).sum(axis=2, dtype=np.float32)[self._kinds]

    def _mean(self, frames: Array) -> Array:
        return np.average(frames.take(self._pixels), 1, self._weights**2)

    def _each(self, matrices: Array, vectors: Array) -> Array:
        """Each neighbourhood's vector, times the matrix of its kind."""
        out = np.empty((len(vectors), matrices.shape[2]))
        for kind, matrix in enumerate(matrices):
            out[self._kinds == kind] = vectors[self._kinds == kind] @ matrix
        return out

    def _deviance(self, variances: Array | float) -> float:
        """Minus twice the log-likelihood of one variance, or of one for each neighbourhood."""
        v = np.reshape(variances, (-1, 1)) + LEAST_POWER
        each = self._energy / v.astype(np.float32) + self._log_determinant
        least = each.min(axis=1, keepdims=True)
        mixture = np.exp(np.maximum(least - each, -_NEGLIGIBLE) / 2).sum(axis=1, keepdims=True)
        return float(np.sum(least - 2 * np.log(mixture) + self._freedom * np.log(v)))

    def likeliest(self, relative: Array | float = 1.0) -> float:
        """The largest factor on the `relative` variances that is likelier than those near it."""
        if not self.centres.size:
            return LEAST_POWER
        v = np.median(self._energy.max(axis=1) / relative) / self._freedom + LEAST_POWER
        for step in _STEPS:
            v *= step
            deviance = self._deviance(relative * v)
            while v > LEAST_POWER and (lower := self._deviance(relative * v / step)) < deviance:
                v, deviance = v / step, lower
            v *= step
        return float(v / _STEPS[-1])

    def level(self, growth: Variance = _EVEN) -> float:
        """The factor on `growth` that flat places prove. What may be texture is left out."""
        if not self.centres.size:
            return LEAST_POWER
        usual = np.argmax(np.bincount(self._kinds)[self._kinds])
        spared = _spared(self._offsets[usual], self._kernel)
        if spared > _SHARP and (level := self._level_of_patches(growth)) is not None:
            return level
        relative = growth(self._mean(self._light))
        proven = proven_deviation(self._parts / relative[:, None] ** 0.5, spared)
        return min(self.likeliest(relative), proven**2) + LEAST_POWER

    def _level_of_patches(self, growth: Variance) -> float | None:
        """Without a blur K is nearly white, and the patterns that this picture lacks tell more.

        Its own grain may grow with the light too, so that much is not believed of the growth.
        None if too few patches have even weights and no gap.
        """
        values, weights, light = (
            sample_patches(each, _PATCHES)
            for each in (self._frames, self._all_weights, self._light)
        )
        is_whole = (weights == 1).all(axis=1) & (np.ptp(values, axis=1) > 0)
        if is_whole.sum() < _FEWEST_PATCHES:
            return None
        parts = principal_parts(values[is_whole])
        relative = growth(light[is_whole].mean(axis=1, keepdims=True))
        darkest, mean = (proven_deviation(each, 1.0) for each in (parts, parts / relative**0.5))
        return max(darkest**2, mean**2 - _GRAIN**2) + LEAST_POWER

    def growth(self) -> Variance:
        """The variance against the light, over that at its mean. It is even unless proved not."""
        if self.centres.size < _LEVELS or np.ptp(brightness := self._mean(self._light)) == 0:
            return _EVEN
        even = self.likeliest()
        dark = float(brightness.min())
        span = float(np.ptp(brightness))
        share = (brightness - dark) / span
        fit = scipy.optimize.minimize(
            lambda roots: self._deviance(even * (roots[0] ** 4 + roots[1] ** 4 * share)),
            [0.8, 1.2],
            method="Nelder-Mead",
            options={"xatol": _FIT_TOLERANCE, "fatol": 1.0},
        )
        least, rise = (fit.x**4 + LEAST_POWER / even).tolist()
        overlap = self._pixels.size / np.unique(self._pixels).size
        is_evident = fit.fun < self._deviance(even) - _EVIDENCE * overlap
        if not (is_evident and least + rise > _LEAST_GROWTH * least):
            return _EVEN
        line = Variance(least, rise / span, dark)
        return line.times(1 / float(line(self._light.mean())))


def _sample(frames: Array, good: Array) -> Array:
    rng = np.random.default_rng(0)
    count = min(good.size, _CANDIDATES * good.size // max(int(np.count_nonzero(good)), 1))
    candidates = rng.choice(good.size, count, replace=False, shuffle=False)
    if good.all():  # then one kind serves, away from the borders
        rims = [0, *(min(_RIM, n // _RIM**2) for n in good.shape[1:])]
        places = zip(np.unravel_index(candidates, good.shape), rims, good.shape, strict=True)
        inside = [place.clip(rim, n - 1 - rim) for place, rim, n in places]
        candidates = np.ravel_multi_index(inside, good.shape)
    candidates = candidates[good.take(candidates)]
    if not candidates.size:
        return candidates
    heights = frames.take(candidates) - frames.take(candidates).min()
    # Even steps in the square root give a few bright objects in the dark levels of their own.
    levels = (_LEVELS * np.sqrt(heights / (heights.max() or 1))).astype(int)
    rarity = 1 / np.bincount(levels)[levels]
    count = min(_COUNT, candidates.size)
    return rng.choice(candidates, count, replace=False, p=rarity / rarity.sum())


def _nearest(good: Array, centres: Array) -> tuple[Array, Array]:
    """The flat indices and offsets of the good pixels around each centre that has enough."""
    frame = good.shape[1:]
    size = _PIXELS if len(frame) > 1 else _PIXELS_OF_SIGNALS
    window = _window(frame, min(4 * size * good.size / max(good.sum(), 1), _WIDEST))
    places = np.transpose(np.unravel_index(centres, good.shape))[:, None] + window
    pixels = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), good.shape, mode="clip")
    is_good = good.take(pixels) & ((places >= 0) & (places < good.shape)).all(axis=2)
    counts = is_good.sum(axis=1)
    size = min(size, int(np.median(counts))) if centres.size else 1
    order = np.argsort(~is_good[counts >= size], axis=1, kind="stable")[:, :size]
    return np.take_along_axis(pixels[counts >= size], order, 1), window[order, 1:]


def _window(frame: Shape, entries: float) -> Array:
    """About so many offsets within a frame, the nearest first. Their first index is the frame's."""
    reach = 1
    while math.prod(min(2 * reach + 1, n) for n in frame) < entries and reach < max(frame):
        reach += 1
    half = np.minimum(reach, np.array((1, *frame)) - 1)
    offsets = np.indices(2 * half + 1).reshape(len(half), -1).T - half
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def _distinct(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """The first neighbourhood of each kind, and the kind of each. Without gaps there are few."""
    keys = [one.tobytes() + other.tobytes() for one, other in zip(offsets, weights, strict=True)]
    _, firsts, kinds = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    return firsts, kinds


def _covariances(offsets: Array, kernel: Array, decay: float) -> Array:
    """Within each neighbourhood, of a blurred scene whose power falls at this rate."""
    canvas = Canvas.around(kernel.shape, (8 * abs(offsets).max(axis=(0, 1)) + 2).tolist())
    laplacian = canvas.laplacian().astype(float)
    laplacian.flat[0] = np.inf
    gain = abs(canvas.transfer(kernel, [0] * kernel.ndim, np.dtype(float))) ** 2
    covariance = canvas.synthesise(gain / laplacian ** (decay / 2) + 0j)
    lags = offsets[:, :, None] - offsets[:, None]
    return covariance[tuple(np.moveaxis(lags, -1, 0))]


def _spared(offsets: Array, kernel: Array) -> float:
    """Of a white scene: the weakest pattern of a neighbourhood, over the strongest."""
    strengths = np.linalg.eigvalsh(_covariances(offsets[None], kernel, 0.0)[0])
    return max(float(strengths[0] / strengths[-1]), 0.0)


def _patterns(offsets: Array, weights: Array, kernel: Array) -> tuple[Array, Array]:
    """The relative eigenvalues and the eigenvectors of each weighted K, without the mean's."""
    matrices = _covariances(offsets, kernel, kernel.ndim + DECAY)
    matrices *= weights[:, None] * weights[:, :, None]
    mean = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    along_mean = mean[:, None] * mean[:, :, None]
    centring = np.eye(mean.shape[1]) - along_mean
    centred = centring @ matrices @ centring
    centred /= np.einsum("nii->n", centred)[:, None, None] + np.finfo(float).tiny
    strengths, patterns = np.linalg.eigh(centred - along_mean)  # the mean comes first
    strengths = strengths[:, 1:].clip(0) / strengths[:, -1:].clip(LEAST_POWER)
    return strengths, patterns[:, :, 1:]
