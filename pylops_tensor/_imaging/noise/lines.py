"""Offsets of whole rows and columns, which the readout of a sensor adds after the blur.

The mean of each row is ``h * s + o + n``: the blurred profile of the scene, a random walk; the
offsets; and a little noise. Offsets show at the frequencies that the blur has removed. A few large
ones are fitted one by one, and then known at all frequencies. The rest are Wiener-filtered.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._typing import Array
from ..psf.checked import least_gain
from .flat_patches import robust_deviation

_SHORTEST, _MOST_SAMPLES = 32, 512  # of a line
_WINSOR = 3.0  # mean deviations, beyond which a step is a star or an edge, and counts no more
_SIGNIFICANT = 5.0  # deviations
_BANDING = 15.0  # the excess over the variance of the noise, times the root of its frequencies
_LEAST_BAND = 0.1  # of the frequencies, that the blur must have removed
_REMOVED = 0.15  # a gain
_LEAST_RATIO, _MOST_RATIO, _ROUGHER = 1e-3, 1e12, 30.0  # of the scene's steps; and a factor on one
_FLAT = 0.4  # of the variance of offsets, which the rougher scene must leave
_MOST_SINGLE = 100  # lines that are fitted one by one, or a fifth of all


def line_offsets(frames: Array, good: Array, kernel: Array) -> list[Array]:
    """Those of the rows and those of the columns, in shapes that broadcast against the `frames`."""
    if frames.ndim != 3 or min(frames.shape[1:]) < _SHORTEST:
        return [np.zeros((len(frames),) + (1,) * (frames.ndim - 1))] * 2
    kernel = kernel.astype(float)
    rows = _of_rows(frames, good, kernel.sum(axis=1))
    columns = _of_rows(frames.swapaxes(1, 2), good.swapaxes(1, 2), kernel.sum(axis=0))
    return [rows[:, :, None], columns[:, None]]


def _of_rows(frames: Array, good: Array, blur: Array) -> Array:
    offsets, stride = np.zeros(frames.shape[:2]), -(-frames.shape[2] // _MOST_SAMPLES)
    if least_gain(blur) > _REMOVED:
        return offsets
    for frame, is_good, found in zip(
        frames[..., ::stride], good[..., ::stride], offsets, strict=True
    ):
        unit = float(abs(frame).max())
        steps, counts = np.diff(frame / (unit or 1), axis=0), is_good[1:] & is_good[:-1]
        middle = np.median(steps, axis=1, keepdims=True)
        deviations = counts * (steps - middle)
        if counts.mean() > 1 / 2 and deviations.any():
            limit = _WINSOR * abs(deviations).mean()
            samples = counts.sum(axis=1).clip(1)
            clipped = deviations.clip(-limit, limit)
            plain, robust = (
                _profile(middle[:, 0] + each.sum(axis=1, dtype=float) / samples)
                for each in (deviations, clipped)
            )
            noises = np.sum(clipped**2, axis=1, dtype=float) / (2 * samples**2)
            single = _single_offsets(robust, noises, blur)
            banding = _banding(robust - single, plain - single, float(noises.mean()), blur)
            found[:] = unit * (single + banding)
    return offsets


def _profile(steps: Array) -> Array:
    return np.r_[0, np.cumsum(steps - np.median(steps))]


class _Steps:
    """The covariance of so many steps of a profile, over the variance of its offsets and noise.

    The steps of the scene have `ratio` times that variance before the `blur`.
    """

    def __init__(self, count: int, blur: Array, ratio: float) -> None:
        lags = min(ratio, _MOST_RATIO) * np.correlate(blur, blur, "full")[blur.size - 1 :]
        lags[:2] += 2, -1
        self._factor = scipy.linalg.cholesky_banded(lags[:count, None].repeat(count, 1), lower=True)

    def _solve(self, steps: Array) -> Array:
        return scipy.linalg.cho_solve_banded((self._factor, True), steps.T).T

    def unexplained(self, profiles: Array) -> Array:
        """What the scene leaves of each: a Wiener filter."""
        return -np.diff(self._solve(np.diff(profiles)), prepend=0, append=0)

    def deviance(self, steps: Array) -> float:
        """At the likeliest variance."""
        energy = steps @ self._solve(steps) + np.finfo(float).tiny
        return float(steps.size * np.log(energy) + 2 * np.log(self._factor[0]).sum())

    @functools.cached_property
    def trace(self) -> Array:
        """What is left of an offset in the middle. Its peak is the share of the frequencies."""
        n = self._factor.shape[1] + 1
        return self.unexplained(np.eye(1, n, n // 2)[0])

    def variance(self, profile: Array) -> float:
        """That of the offsets and the noise, whatever a few large ones are."""
        return robust_deviation(self.unexplained(profile)) ** 2 / float(np.sum(self.trace**2))


def _single_offsets(profile: Array, noises: Array, blur: Array) -> Array:
    """An edge of the scene may run along any row, so the highest one counts."""
    n = profile.size
    noise = float(noises.mean())
    offsets = np.zeros_like(profile)
    highest = abs(np.correlate(np.diff(profile), blur, "same")).max() / np.sum(blur**2)
    model = _Steps(n - 1, blur, highest**2 / noise)
    if model.trace.max() < _LEAST_BAND:
        return offsets
    variance = max(model.variance(profile), noise)
    model = _Steps(n - 1, blur, highest**2 / variance)
    own = np.maximum(variance, np.maximum(np.r_[noises, 0], np.r_[0, noises]))
    deviations = np.sqrt(own * model.trace.max())
    rows: list[int] = []
    left = whole = model.unexplained(profile)
    while abs(left / deviations).max() > _SIGNIFICANT and len(rows) < min(_MOST_SINGLE, n / 5):
        rows.append(int(abs(left / deviations).argmax()))
        spikes = 1.0 * (np.arange(n) == np.c_[rows])
        traces = model.unexplained(spikes)
        heights = np.linalg.lstsq(traces[:, rows], whole[rows])[0]
        offsets, left = heights @ spikes, whole - heights @ traces
    return offsets


def _banding(profile: Array, plain: Array, noise: float, blur: Array) -> Array:
    """Offsets in all rows, if they show under a much rougher scene than the likeliest, too.

    A robust mean of sharp shapes has detail that their `plain` mean lacks, so both must show them.
    """
    count, steps = profile.size - 1, np.diff(profile)
    likeliest = scipy.optimize.minimize_scalar(
        lambda log: _Steps(count, blur, np.exp(log)).deviance(steps),
        bounds=np.log([_LEAST_RATIO, _MOST_RATIO]),
        options={"xatol": 1.0},
    )
    usual, rough = (_Steps(count, blur, k * np.exp(likeliest.x)) for k in (1, _ROUGHER))
    variance = min(rough.variance(profile), rough.variance(plain))
    if variance < (1 + _BANDING / np.sqrt(count * rough.trace.max())) * noise:
        return np.zeros_like(profile)
    if variance < _FLAT * usual.variance(profile):
        return np.zeros_like(profile)
    return (1 - noise / variance) * usual.unexplained(profile)
