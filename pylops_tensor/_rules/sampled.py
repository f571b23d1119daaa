"""A curve of which each point costs a solve."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from .._typing import Array
from .curves import Norms

TINY = 1e-300  # has a logarithm
# A ratio of mu. Through closer samples a spline would magnify the errors of their solves.
_DISTINCT = 1.005
_STEP = 0.01  # of a finite difference in log(mu)
# A criterion divides by the trace. One that comes from a difference is known less exactly.
LEAST_TRACE, LEAST_ROUGH_TRACE = 1e-100, 1e-3


def distinct(mus: Iterable[float], ratio: float) -> Array:
    """In rising order, and without those that the next does not exceed by this `ratio`."""
    rising = np.array(sorted(mus))
    return rising[np.r_[rising[1:] > ratio * rising[:-1], True]]


class Sample(NamedTuple):
    residual: float  # squared
    roughness: float  # the penalty, without mu
    trace: float = 1.0  # the degrees of freedom left to the residual, if they were asked for
    white: float = 1.0  # the squared residual of white noise of variance 1, if the method is linear


@dataclass
class SampledCurve:
    """A `Curve` that interpolates between solves. The residual has `size` degrees of freedom."""

    size: int
    rounding: float = 0.0  # a residual norm below which nothing can be told apart
    least_share: float = 1.0  # of the data's energy in its short rows, beside the mean
    samples: dict[float, Sample] = field(default_factory=dict)

    def columns(self) -> tuple[Array, Array, Array]:
        """The sampled mu in rising order, with the squared residual and the trace at each."""
        mu = sorted(self.samples)
        residual, _, trace, _ = np.transpose([self.samples[each] for each in mu])
        return np.array(mu), np.maximum(residual, TINY), trace

    @property
    def top(self) -> float:
        return max(self.samples)

    def extreme_singular_values(self) -> tuple[float, float]:
        return math.sqrt(min(self.samples)), math.sqrt(self.top)

    def norms(self, mu: Array) -> Norms:
        residual, roughness = self._interpolate(mu)[:2]
        slope = (self._interpolate((1 + _STEP) * mu)[0] - residual) / _STEP
        return Norms(residual, roughness, slope)

    def trace(self, mu: Array) -> Array:
        return self._interpolate(mu)[2]

    def white_residual(self, mu: Array) -> Array:
        return self.trace(mu) - (self.trace((1 + _STEP) * mu) - self.trace(mu)) / _STEP

    def _interpolate(self, mu: Array) -> Array:
        """A cubic in the logarithms, kept between the two nearest samples as all are monotonic."""
        known = distinct(self.samples, _DISTINCT)
        logs = np.log(np.maximum([self.samples[each] for each in known], TINY))
        if known.size == 1:
            return np.exp(logs.T) * np.ones(mu.size)
        mu = np.clip(mu, known[0], known[-1])
        values = make_interp_spline(np.log(known), logs, min(3, known.size - 1))(np.log(mu))
        above = np.searchsorted(known, mu).clip(1)
        low, high = np.sort([logs[above - 1], logs[above]], axis=0)
        return np.exp(values.clip(low, high).T)
