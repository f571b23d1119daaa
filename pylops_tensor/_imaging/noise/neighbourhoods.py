"""What small neighbourhoods of good pixels show of the noise, under any mask and weights.

Each neighbourhood is taken to be Gaussian with covariance ``v (I + t K)``. K is that of a blurred
scene whose power falls like a photograph's, and every neighbourhood has its own unknown t. So flat
ones fix the variance v, and those with an edge or a star say next to nothing.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.optimize

from ..._typing import Array, Shape
from ..canvas import Canvas
from .periodogram import DECAY, LEAST_POWER

# The constants were chosen on the cases that docs/benchmarks.md names.

_PIXELS, _PIXELS_OF_SIGNALS = 49, 25  # in a neighbourhood
_COUNT = 256
_CANDIDATES, _LEVELS = 2**14, 12  # from which they are drawn, at so many levels of brightness
_WIDEST = 2**12  # entries of the window in which a pixel's good neighbours are sought
_RATIOS = np.geomspace(1e-1, 1e11, 31)  # t
_POWERS = 0.8, 1.0, 1.5  # of K, as some places are rougher or smoother than the rule
_STEPS = 4.0, 1.4, 1.05  # of the variance, on its way down to the likeliest
# Twice the gain in log-likelihood, and the growth of the variance, that prove photon noise.
_EVIDENCE, _LEAST_GROWTH = 30.0, 2.0
_FIT_TOLERANCE = 0.01  # of the fourth roots that are fitted, which keep the variances positive
_QUIETEST = 0.9  # a quantile of the neighbourhoods


class Neighbourhoods:
    """Around flat `centres`, or a sample. `weights` are about 1, and 0 at bad pixels."""

    def __init__(
        self, frames: Array, weights: Array, kernel: Array, centres: Array | None = None
    ) -> None:
        good = weights > 0
        centres = _sample(frames, good) if centres is None else centres
        pixels, offsets = _nearest(good, centres)
        has_noise = np.ptp(frames.take(pixels), axis=1) > 0  # unlike a clipped or painted area
        pixels, self._offsets, self._kernel = pixels[has_noise], offsets[has_noise], kernel
        self.centres, self._freedom = pixels[:, 0], pixels.shape[1] - 1
        if not self.centres.size:
            return
        values, weights = frames.take(pixels).astype(float), weights.take(pixels).astype(float)
        self._weights = weights
        self._brightness = np.average(values, 1, weights**2)
        strengths, self._patterns = _patterns(self._offsets, weights, kernel)
        contrast = weights * (values - self._brightness[:, None])
        self._parts = np.einsum("ni,nij->nj", contrast, self._patterns)
        signals = [strengths[:, None] ** power * _RATIOS[:, None] for power in _POWERS]
        self._precisions = 1 / (1 + np.hstack(signals))
        self._energy = self._products(self._parts, self._parts)
        self._log_determinant = -np.log(self._precisions).sum(axis=2)

    def _products(self, one: Array, other: Array) -> Array:
        """Inner products under the inverse covariance, for each neighbourhood and each t."""
        return np.einsum("nj,ntj->nt", one * other, self._precisions)

    def _deviance(self, variances: Array | float) -> float:
        """Minus twice the log-likelihood of one variance, or of one for each neighbourhood."""
        v = np.reshape(variances, (-1, 1)) + LEAST_POWER
        each = self._energy / v + self._freedom * np.log(v) + self._log_determinant
        least = each.min(axis=1, keepdims=True)
        return float(np.sum(least[:, 0] - 2 * np.log(np.exp((least - each) / 2).sum(axis=1))))

    @functools.cached_property
    def variance(self) -> float:
        """The largest that is likelier than those near it, if it is the same everywhere."""
        if not self.centres.size:
            return LEAST_POWER
        v = np.median(self._energy.max(axis=1)) / self._freedom + LEAST_POWER
        for step in _STEPS:
            v *= step
            while v > LEAST_POWER and self._deviance(v / step) < self._deviance(v):
                v /= step
            v *= step
        return float(v / _STEPS[-1])

    def certainty(self) -> float:
        """The noise's share in the quietest places and patterns. Texture has the rest."""
        if not self.centres.size:
            return 1.0
        likeliest = np.argmin(self._energy / self.variance + self._log_determinant, axis=1)
        shares = self._precisions[np.arange(likeliest.size), likeliest]
        return float(np.quantile(shares[:, : self._freedom // 4 + 1].mean(axis=1), _QUIETEST))

    def photon_line(self) -> tuple[float, float, float]:
        """The least variance, its slope against the brightness or 0, and where that begins."""
        if self.centres.size < _LEVELS or np.ptp(self._brightness) == 0:
            return self.variance, 0.0, 0.0
        dark, span = self._brightness.min(), np.ptp(self._brightness)
        share = (self._brightness - dark) / span
        fit = scipy.optimize.minimize(
            lambda roots: self._deviance(self.variance * (roots[0] ** 4 + roots[1] ** 4 * share)),
            [0.8, 1.2],
            method="Nelder-Mead",
            options={"xatol": _FIT_TOLERANCE, "fatol": 1.0},
        )
        least, growth = self.variance * fit.x**4 + LEAST_POWER
        is_evident = fit.fun < self._deviance(self.variance) - _EVIDENCE
        if not (is_evident and least + growth > _LEAST_GROWTH * least):
            return self.variance, 0.0, 0.0
        return least, growth / span, dark

    def surprise(self) -> tuple[Array, Array]:
        """Student's t of each centre, given the others; and the best one for a point near it."""
        spike = self._patterns[:, 0]
        weight = self._products(spike, spike)
        gain = self._products(spike, self._parts) ** 2 / weight
        rest = np.maximum(self._energy - gain, LEAST_POWER) / (self._freedom - 1)
        deviance = (self._freedom - 1) * np.log(rest) + self._log_determinant + np.log(weight)
        likeliest = np.arange(len(rest)), deviance.argmin(axis=1)

        ndim, padded = self._kernel.ndim, np.pad(self._kernel, 1)
        brightest = np.array(np.unravel_index(padded.argmax(), padded.shape))
        precisions, as_source = self._precisions[likeliest], np.zeros(len(rest))
        for shift in np.ndindex((3,) * ndim):
            places = np.moveaxis(self._offsets + brightest + shift - 1, -1, 0)
            image = padded.take(np.ravel_multi_index(tuple(places), padded.shape, mode="clip"))
            source = np.einsum("ni,nij->nj", self._weights * image, self._patterns)
            overlap, energy = (
                np.sum(source * each * precisions, 1) for each in (self._parts, source)
            )
            as_source = np.maximum(as_source, overlap**2 / (energy + np.finfo(float).tiny))
        return np.sqrt(gain / rest)[likeliest], np.sqrt(as_source / rest[likeliest])


def _sample(frames: Array, good: Array) -> Array:
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(good)
    if not candidates.size:
        return candidates
    candidates = rng.choice(candidates, min(candidates.size, _CANDIDATES), replace=False)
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


def _patterns(offsets: Array, weights: Array, kernel: Array) -> tuple[Array, Array]:
    """The relative eigenvalues and the eigenvectors of each weighted K, without the mean's."""
    canvas = Canvas.around(kernel.shape, (8 * abs(offsets).max(axis=(0, 1)) + 2).tolist())
    laplacian = canvas.laplacian().astype(float)
    laplacian.flat[0] = np.inf
    gain = abs(canvas.transfer(kernel, [0] * kernel.ndim, np.dtype(float))) ** 2
    covariance = canvas.synthesise(gain / laplacian ** ((kernel.ndim + DECAY) / 2) + 0j)

    keys = np.hstack([offsets.reshape(len(offsets), -1), weights])
    _, distinct, kind = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    offsets, weights = offsets[distinct], weights[distinct]
    lags = offsets[:, :, None] - offsets[:, None]
    matrices = covariance[tuple(np.moveaxis(lags, -1, 0))] * weights[:, None] * weights[:, :, None]
    mean = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    along_mean = mean[:, None] * mean[:, :, None]
    centring = np.eye(mean.shape[1]) - along_mean
    centred = centring @ matrices @ centring
    centred /= np.einsum("nii->n", centred)[:, None, None] + np.finfo(float).tiny
    strengths, patterns = np.linalg.eigh(centred - along_mean)  # the mean comes first
    strengths = strengths[:, 1:].clip(0) / strengths[:, -1:].clip(LEAST_POWER)
    return strengths[kind.ravel()], patterns[kind.ravel(), :, 1:]
