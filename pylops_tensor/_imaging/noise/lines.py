"""Offsets of whole rows and columns, which the readout of a sensor adds after the blur.

The mean of each row is ``h * s + o + n``: the blurred profile of the scene, a random walk; the
offsets; and a little noise. Offsets show at the frequencies that the blur has removed. A few large
ones are fitted one by one, and then known at all frequencies. The rest are Wiener-filtered.
"""

import numpy as np
import scipy.fft

from ..._typing import Array
from .flat_patches import robust_deviation

_SHORTEST, _MOST_SAMPLES = 32, 512  # of a line
_WINSOR = 3.0  # mean deviations, beyond which a step is a star or an edge, and counts no more
_SIGNIFICANT = 5.0  # deviations
_BANDING = 15.0  # the excess over the variance of the noise, times the root of its frequencies
_LEAST_BAND = 0.1  # of the frequencies, that the blur must have removed
_RIM = 3  # lines
_MOST_SINGLE = 100  # lines that are fitted one by one, or a fifth of all


def line_offsets(frames: Array, good: Array, kernel: Array) -> list[Array]:
    """Those of the rows and those of the columns, in shapes that broadcast against the `frames`."""
    if frames.ndim != 3 or min(frames.shape[1:]) < _SHORTEST:
        return [np.zeros((len(frames),) + (1,) * (frames.ndim - 1))] * 2
    rows = _of_rows(frames, good, kernel.sum(axis=1))
    columns = _of_rows(frames.swapaxes(1, 2), good.swapaxes(1, 2), kernel.sum(axis=0))
    return [rows[:, :, None], columns[:, None]]


def _of_rows(frames: Array, good: Array, blur: Array) -> Array:
    offsets, stride = np.zeros(frames.shape[:2]), -(-frames.shape[2] // _MOST_SAMPLES)
    for frame, is_good, found in zip(
        frames[..., ::stride], good[..., ::stride], offsets, strict=True
    ):
        unit = float(abs(frame).max())
        steps, counts = np.diff(frame / (unit or 1), axis=0), is_good[1:] & is_good[:-1]
        middle = np.median(steps, axis=1, keepdims=True)
        deviations = counts * (steps - middle)
        if counts.mean() > 1 / 2 and deviations.any():
            limit = _WINSOR * abs(deviations).mean()
            deviations, samples = deviations.clip(-limit, limit), counts.sum(axis=1).clip(1)
            mean_steps = middle[:, 0] + deviations.sum(axis=1, dtype=float) / samples
            noise = np.sum(deviations**2, axis=1, dtype=float) / (2 * samples**2)
            found[:] = unit * _unmixed(mean_steps, noise, blur)
    return offsets


def _unmixed(steps: Array, noises: Array, blur: Array) -> Array:
    """The offsets in the profile that has these `steps`, and these variances of noise."""
    n, noise = steps.size + 1, float(noises.mean())
    profile = np.r_[0, np.cumsum(steps - np.median(steps))]
    angles = np.pi * np.arange(n) / n
    gain = abs(np.exp(-1j * np.outer(angles, np.arange(blur.size))) @ blur) ** 2
    walk = gain / (4 * np.sin(np.maximum(angles, angles[1] / n) / 2) ** 2)
    edges = np.correlate(steps, blur, "same") / np.sum(blur**2)

    def unexplained(x: Array, variance: float, edge: float) -> Array:
        """What a scene with steps of about this `edge` leaves of each row of x."""
        return scipy.fft.idct(scipy.fft.dct(x) * (variance / (variance + edge**2 * walk)))

    # An edge of the scene may run along any row, so the highest counts at first.
    highest, spike = abs(edges).max(), np.eye(1, n, n // 2)[0]
    if (trace := unexplained(spike, noise, highest))[n // 2] < _LEAST_BAND:
        return np.zeros(n)
    # The transform mirrors the profile at its ends, where any slope then looks like offsets. So
    # those of the rim are always fitted, and never believed.
    is_inside = np.minimum(np.arange(n), np.arange(n)[::-1]) >= _RIM
    rows = np.flatnonzero(~is_inside).tolist()

    def fit(variance: float) -> tuple[Array, Array]:
        """The offsets of the `rows`, and what they and the scene leave."""
        spikes = 1.0 * (np.arange(n) == np.c_[rows])
        whole, traces = (unexplained(each, variance, highest) for each in (profile, spikes))
        heights = np.linalg.lstsq(traces[:, rows], whole[rows])[0]
        return heights @ spikes, whole - heights @ traces

    variance = robust_deviation(fit(noise)[1][is_inside]) ** 2 / np.sum(trace**2)
    has_banding = variance > (1 + _BANDING / np.sqrt(n * trace[n // 2])) * noise
    variance = max(variance, noise)
    own = np.maximum(variance, np.maximum(np.r_[noises, 0], np.r_[0, noises]))
    deviations = np.sqrt(own * unexplained(spike, variance, highest)[n // 2])
    offsets, left = fit(variance)
    while abs(left / deviations).max() > _SIGNIFICANT and len(rows) < min(_MOST_SINGLE, n / 5):
        rows.append(int(abs(left / deviations).argmax()))
        offsets, left = fit(variance)
    if has_banding:
        usual = float(np.sqrt(np.mean(edges**2) * np.sum(blur**2)))
        offsets += (1 - noise / variance) * unexplained(profile - offsets, variance, usual)
    return is_inside * offsets
