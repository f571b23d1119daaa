"""Choosing mu where each point of the curve costs a solve: which mu to try next."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from .._typing import Array
from .criteria import Criterion
from .curves import Norms

# In log(mu). A decade keeps a warm start useful, and a cubic through such points follows GCV well.
_STRIDE = math.log(10)
# The error of x is flat around its best mu, so a minimum need not be known more closely.
_NEAR = math.log(1.6)
# In variances of the noise. Of 0, 1, 2 and 4 it left the smallest errors on seeds 0 to 3 of
# benchmarks/blocky.py.
_CHANCE = 4.0


@dataclass
class SampledCurve:
    """A `Curve` that interpolates between solves. The residual has `size` degrees of freedom."""

    size: int
    samples: dict[float, tuple[float, float, float]] = field(default_factory=dict)

    def add(self, mu: float, residual: float, solution: float, trace: float = 1.0) -> None:
        """The norms are squared."""
        self.samples[mu] = residual, solution, trace

    @property
    def top(self) -> float:
        return max(self.samples)

    def extreme_singular_values(self) -> tuple[float, float]:
        return math.sqrt(min(self.samples)), math.sqrt(self.top)

    def norms(self, mu: Array) -> Norms:
        residual, solution, _ = self._interpolate(mu)
        return Norms(residual, solution, (self._interpolate(1.01 * mu)[0] - residual) / 0.01)

    def trace(self, mu: Array) -> Array:
        return self._interpolate(mu)[2]

    def white_residual(self, mu: Array) -> Array:
        return self.trace(mu) - (self.trace(1.01 * mu) - self.trace(mu)) / 0.01

    def _interpolate(self, mu: Array) -> Array:
        """Beyond the samples, the values at their ends."""
        known = sorted(self.samples)
        apart = [
            m
            for m, following in zip(known, [*known[1:], math.inf], strict=True)
            if following > 1.05 * m
        ]
        logs = np.log(np.maximum([self.samples[m] for m in apart], 1e-300))
        where = np.log(np.clip(mu, known[0], known[-1]))
        if len(apart) == 1:
            return np.exp(logs.T + 0 * where)
        values = make_interp_spline(np.log(apart), logs, min(3, len(apart) - 1))(where)
        return np.exp(values.clip(logs.min(axis=0), logs.max(axis=0)).T)


def next_for_residual(curve: SampledCurve, target: float, floor: float) -> float | None:
    """Interpolate the logarithms, inside the bracket. None if no mu gives that residual."""
    points = [
        (math.log(mu), math.log(max(each[0], 1e-300) / target**2) / 2)
        for mu, each in curve.samples.items()
    ]
    here, excess = points[-1]
    slope = 0.2  # typical of the first step
    if len(points) > 1:
        slope = (excess - points[-2][1]) / (here - points[-2][0])
    below = max((x for x, value in points if value < 0), default=-math.inf)
    above = min((x for x, value in points if value > 0), default=math.inf)
    guess = here - excess / slope if slope > 0 else here - math.copysign(math.inf, excess)
    if math.isfinite(above - below):
        if abs(above - below) > _NEAR:  # too far apart for a straight line
            roots = PchipInterpolator(*np.transpose(sorted(dict(points).items()))).roots()
            guess = next((root for root in roots if below < root < above), guess)
        return math.exp(guess if below < guess < above else (below + above) / 2)
    # Far out, the residual levels off: at the fit within the penalty's null space, or at the best.
    is_level = (
        len(points) > 2
        and abs(slope) < 1e-4 * min(1, abs(excess))
        and (excess < 0 or here < -4 * _STRIDE)
    )
    if is_level or not math.log(floor) < here < -math.log(floor):
        return None
    return max(math.exp(here + min(max(guess - here, -2 * _STRIDE), 2 * _STRIDE)), floor)


def next_for_minimum(
    criterion: Criterion, curve: SampledCurve, floor: float, stride: float = 10.0
) -> tuple[float, bool]:
    """Go downhill by strides until the criterion rises, then interpolate. True ends the search."""
    known = np.array(sorted(curve.samples))
    values, trace = criterion(curve, known), curve.trace(known)
    # While x fits most of the data exactly the criterion is flat, and its slope means nothing.
    is_level = known.size > 1 and 0.5 < trace[-1] < 1.05 * trace[-2]
    if trace[-1] < curve.size / 2 and not is_level and known[-1] < 1 / floor:
        return float(known[-1]) * stride ** (1 if trace[-1] > curve.size / 100 else 2), False
    best = int(values.argmin())
    for dip in range(known.size - 1, best, -1):  # a deeper minimum at a smaller mu may be luck
        is_dip = values[dip] < values[dip - 1] and values[dip] <= values[dip : dip + 2].min()
        if is_dip and not criterion.is_beaten(curve, known[dip], known[:dip]):
            best = dip
            break
    if best == 0:
        is_end = known[0] <= floor or trace[0] < max(1, 1e-3 * curve.size)  # x interpolates
        is_end |= known.size > 2 and trace[1] - trace[0] < 0.01 and known[0] < 1e-4
        return (float(known[0]), True) if is_end else (max(float(known[0]) / stride, floor), False)
    if best == known.size - 1:
        is_end = trace[-1] - trace[-2] < 0.05 or known[-1] >= 1 / floor  # x is in the null space
        return float(known[-1]) * (1 if is_end else stride), bool(is_end)
    between = np.geomspace(known[best - 1], known[best + 1], 81)
    mu = float(between[criterion(curve, between).argmin()])
    return mu, bool(np.abs(np.log(known / mu)).min() <= _NEAR)


def next_within_chance(
    criterion: Criterion, curve: SampledCurve, floor: float, stride: float
) -> tuple[float, bool]:
    """The same for an uncertain trace: the largest mu that is as good but for chance."""
    mu, is_done = next_for_minimum(criterion, curve, floor, stride)
    known = np.array(sorted(curve.samples))
    if not (is_done or known[0] < mu < known[-1]):
        return mu, False
    above, here = np.geomspace(mu, known[-1], 100), np.array([mu])
    variance = criterion.variance or criterion(curve, here)[0] / max(
        curve.trace(here)[0], curve.size / 2
    )
    is_worse = criterion(curve, above) > criterion(curve, here) + _CHANCE * variance
    if is_worse.any():
        return float(above[max(int(is_worse.argmax()) - 1, 0)]), True
    is_end = known[-1] > 1e4 * mu or mu == known[-1]
    return float(known[-1]) * (1 if is_end else stride), bool(is_end)
