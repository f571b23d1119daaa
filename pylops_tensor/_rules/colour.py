"""Noise whose neighbours are correlated: an autoregression of order 1 along each axis of the data.

The cosine transform nearly diagonalises its covariance. So the residuals of white noise, in a
window of the data, tell what any such noise would leave.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft

from .._typing import Array, Shape

CORRELATIONS = np.array([0, 0.3, 0.6, 0.85])
_STRIDE, _MOST_RUNGS = 10.0, 12  # of the ladder of mu that sorts the singular values


class Residuals(NamedTuple):
    """In the window, for each of some values of mu: that of the data, and those of white probes.

    `data` has the axes mu, line and then the window's grid; `white` has several probes' lines.
    """

    mu: Array
    data: Array
    white: Array


ResidualsAt: TypeAlias = Callable[[Array], Residuals]  # at those values of mu, or near them


class Roughness(NamedTuple):
    """Of a residual: half the mean squared step between neighbours, over the mean square."""

    observed: float
    expected: Array  # for each correlation
    spread: Array  # the variance of that for one degree of freedom
    share: float  # of the data that lies in the window


def roughness(residuals: Residuals, size: int) -> Roughness:
    """At their first mu."""
    variances, steps = _by_frequency(residuals.data.shape[2:])
    observed, white = _power(residuals.data[0]), _power(residuals.white[0])
    shares = variances * white / (variances @ white)[:, None]
    expected = shares @ steps
    spread = np.sum(shares * (steps - expected[:, None]) ** 2, axis=1)
    share = min(residuals.data[0].size * (1 + np.iscomplexobj(residuals.data)) / size, 1)
    return Roughness(float(observed @ steps), expected, spread, share)


def is_smooth(lines: Array) -> bool:
    """Whether neighbours in a residual's window are correlated, clearly and beyond chance."""
    correlation = 1 - _power(lines) @ _by_frequency(lines.shape[1:])[1]
    return bool(correlation > max(CORRELATIONS[1] / 2, 3 / math.sqrt(lines.size)))


def gains(residuals_at: ResidualsAt, mu: float, values: Array) -> Array:
    """The variance of each kind of noise along the singular vectors with these squared `values`.

    The difference of two residuals lies at the values between their two mu.
    """
    rungs = min(round(math.log(max(values.max() / mu, 1), _STRIDE)) + 3, _MOST_RUNGS)
    found = residuals_at(np.geomspace(max(values.max(), mu), mu / _STRIDE**2, rungs))
    whites = [*found.white, np.zeros(1)]
    passed = [_power(upper - lower) for upper, lower in itertools.pairwise(whites)]
    places = np.r_[np.sqrt(found.mu[:-1] * found.mu[1:]), found.mu[-1] / 10]
    table = passed[::-1] @ _by_frequency(found.white.shape[2:])[0].T
    wanted = np.log(np.maximum(values, places[-1]))
    return np.array([np.interp(wanted, np.log(places[::-1]), each) for each in table.T])


def _power(lines: Array) -> Array:
    """The share of each frequency. A window that is zero counts as white."""
    grid = tuple(range(1, lines.ndim))
    power = np.square(abs(scipy.fft.dctn(lines, axes=grid, norm="ortho")), dtype=float)
    power = power.sum(axis=0).ravel() + np.finfo(float).tiny
    return power / power.sum()


@functools.lru_cache(8)
def _by_frequency(grid: Shape) -> tuple[Array, Array]:
    """The variance of unit noise with each correlation, and the roughness."""
    cosines = np.cos(np.pi * np.indices(grid).reshape(len(grid), -1) / np.c_[list(grid)])
    rho = CORRELATIONS[:, None, None]
    variances = np.prod(1 / (1 + rho**2 - 2 * rho * cosines), axis=1)
    return variances / variances.mean(axis=1, keepdims=True), 1 - cosines.mean(axis=0)
