"""The white noise that small neighbourhoods of good pixels show, under any mask and weights.

Each neighbourhood is taken to be Gaussian with covariance ``v (I + t K)``. K is that of a blurred
scene whose power falls like a photograph's, and every neighbourhood has its own unknown t. So flat
ones fix the variance v, and those with an edge or a star say next to nothing.
"""

import functools
import math

import numpy as np
import scipy.optimize

from ..._typing import Array, Shape
from ..canvas import Canvas
from .periodogram import DECAY, LEAST_POWER

_PIXELS, _PIXELS_OF_SIGNALS = 49, 25  # in a neighbourhood
_COUNT = 256
_CANDIDATES = 2**14  # from which they are drawn, so as to cover all levels of brightness
_LEVELS = 12
_WIDEST = 2**12  # entries of the window in which a pixel's good neighbours are sought
_RATIOS = np.geomspace(1e-1, 1e11, 31)  # t
_POWERS = 0.8, 1.0, 1.5  # of K, as some places are rougher or smoother than the rule
# Twice the gain in log-likelihood, and the growth of the variance, that prove photon noise.
_EVIDENCE, _LEAST_GROWTH = 30.0, 2.0
_STEPS = 4.0, 1.4, 1.05  # of the variance, on its way down
_FIT_TOLERANCE = 0.02  # of a log variance


class Neighbourhoods:
    """`weights` are 1 / sigma up to a factor, and 0 at bad pixels. `kernel` is the PSF."""

    def __init__(self, frames: Array, weights: Array, kernel: Array) -> None:
        pixels, offsets = _draw(frames, weights > 0)
        values, weights = frames[pixels].astype(float), weights[pixels].astype(float)
        has_noise = np.ptp(values, axis=1) > 0  # unlike a clipped or painted area
        values, weights, offsets = values[has_noise], weights[has_noise], offsets[has_noise]
        self.count, self._freedom = len(values), values.shape[1] - 1
        if not self.count:
            return
        self.brightness = np.average(values, 1, weights**2)
        strengths, patterns = _patterns(offsets, weights, kernel)
        parts = np.einsum("ni,nij->nj", weights * (values - self.brightness[:, None]), patterns)
        signals = [strengths[:, None] ** power * _RATIOS[:, None] for power in _POWERS]
        spread = 1 + np.hstack(signals)
        self._energy = np.einsum("nj,ntj->nt", parts**2, 1 / spread)
        self._log_determinant = np.log(spread).sum(axis=2)

    def deviance(self, variances: Array | float) -> float:
        """Minus twice the log-likelihood of one variance, or of one for each neighbourhood."""
        v = np.reshape(variances, (-1, 1)) + LEAST_POWER
        each = self._energy / v + self._freedom * np.log(v) + self._log_determinant
        least = each.min(axis=1, keepdims=True)
        return float(np.sum(least[:, 0] - 2 * np.log(np.exp((least - each) / 2).sum(axis=1))))

    @functools.cached_property
    def variance(self) -> float:
        """The likeliest one, if it is the same everywhere."""
        if not self.count:
            return LEAST_POWER
        variance = np.median(self._energy.max(axis=1)) / self._freedom + LEAST_POWER
        for step in _STEPS:
            while variance > LEAST_POWER and self.deviance(variance / step) < self.deviance(variance):
                variance /= step
            variance *= step
        return variance / _STEPS[-1]

    def photon_line(self) -> tuple[float, float, float]:
        """The least variance, its slope against the brightness or 0, and where that begins."""
        if self.count < _LEVELS or np.ptp(self.brightness) == 0:
            return self.variance, 0.0, 0.0
        dark, span = self.brightness.min(), np.ptp(self.brightness)
        share = (self.brightness - dark) / span
        fit = scipy.optimize.minimize(
            lambda logs: self.deviance(np.exp(logs[0]) + np.exp(logs[1]) * share),
            np.log([self.variance / 2, self.variance]),
            method="Nelder-Mead",
            options={"xatol": _FIT_TOLERANCE, "fatol": 1.0},
        )
        least, growth = np.exp(fit.x)
        is_evident = fit.fun < self.deviance(self.variance) - _EVIDENCE
        if is_evident and least + growth > _LEAST_GROWTH * least:
            return float(least), float(growth / span), float(dark)
        return self.variance, 0.0, 0.0


def _draw(frames: Array, good: Array) -> tuple[tuple[Array, ...], Array]:
    """Indices with a row for each neighbourhood, and their offsets from its centre."""
    rng, frame = np.random.default_rng(0), frames.shape[1:]
    size = _PIXELS if len(frame) > 1 else _PIXELS_OF_SIGNALS
    candidates = rng.choice(good.size, min(good.size, _CANDIDATES), replace=False)
    candidates = candidates[good.flat[candidates]]
    if not candidates.size:
        candidates = np.flatnonzero(good)
    levels = frames.flat[candidates]
    # Even steps in the square root give a few bright objects in the dark levels of their own.
    levels = (_LEVELS * np.sqrt((levels - levels.min()) / (np.ptp(levels) or 1))).astype(int)
    rarity = 1 / np.bincount(levels)[levels]
    count = min(_COUNT, candidates.size)
    centres = rng.choice(candidates, count, replace=False, p=rarity / rarity.sum())
    which, *centre = np.unravel_index(centres, good.shape)

    window = _window(frame, min(4 * size / good.mean(), _WIDEST))
    places = np.transpose(centre)[:, None] + window
    inside = places.clip(0, np.array(frame) - 1)
    is_good = good[(which[:, None], *np.moveaxis(inside, -1, 0))] & (places == inside).all(axis=2)
    size = min(size, int(np.median(is_good.sum(axis=1))))
    is_full = is_good.sum(axis=1) >= size
    offsets = window[np.argsort(~is_good[is_full], axis=1, kind="stable")[:, :size]]
    places = np.transpose(centre)[is_full, None] + offsets
    return (which[is_full, None], *np.moveaxis(places, -1, 0)), offsets


def _window(frame: Shape, entries: float) -> Array:
    """About so many offsets that fit into the frame, the nearest first."""
    reach = 1
    while math.prod(min(2 * reach + 1, n) for n in frame) < entries and reach < max(frame):
        reach += 1
    half = np.minimum(reach, np.array(frame) - 1)
    offsets = np.indices(2 * half + 1).reshape(len(frame), -1).T - half
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def _patterns(offsets: Array, weights: Array, kernel: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of each weighted K, without those of the mean."""
    lengths = 4 * np.abs(offsets).max(axis=(0, 1)) + 1
    canvas = Canvas.around(kernel.shape, (2 * lengths).tolist())
    laplacian = canvas.laplacian().astype(float)
    laplacian.flat[0] = np.inf
    gain = np.abs(canvas.transfer(kernel, [0] * kernel.ndim, np.dtype(float))) ** 2
    covariance = canvas.synthesise(gain / laplacian ** ((kernel.ndim + DECAY) / 2) + 0j)

    keys = np.hstack([offsets.reshape(len(offsets), -1), weights])
    _, distinct, kind = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    offsets, weights = offsets[distinct], weights[distinct]
    lags = offsets[:, :, None] - offsets[:, None]
    matrices = covariance[tuple(np.moveaxis(lags, -1, 0))] * weights[:, None] * weights[:, :, None]
    mean = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    centring = np.eye(mean.shape[1]) - mean[:, None] * mean[:, :, None]
    strengths, patterns = np.linalg.eigh(centring @ matrices @ centring - (np.eye(mean.shape[1]) - centring))
    strengths = np.maximum(strengths[:, 1:], 0) / strengths[:, -1:]
    return strengths[kind.ravel()], patterns[kind.ravel(), :, 1:]
