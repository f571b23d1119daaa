"""Which mu to try next, where each point of the curve costs a solve.

It rests on two facts. The residual and its degrees of freedom both grow with mu, which bounds GCV
and UPRE above the samples and in any gap between them. And noise is white: below the samples there
is nothing left to find, once a smaller mu has fitted only what looks like the rest of the residual.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._typing import Array
from .criteria import Risk
from .guards import MOSTLY_NOISE, gain_by_chance
from .sampled import TINY, SampledCurve, distinct

# A ratio of mu. The error of x is flat around its best mu, which need not be known more closely.
_NEAR = 1.6
# In variances of the noise: criteria that differ by less may do so by chance. Of 0, 1, 2 and 4 it
# left the smallest errors on seeds 0 to 3 of benchmarks/blocky.py.
_CHANCE = 4.0
_MOST_CHANCE = 0.05  # of the energy of the noise, which few data would exceed
_NEGLIGIBLE = 0.1  # variances, or degrees of freedom
# Slopes of the squared residual against mu, in logarithms. Exact data has at least 1, and white
# noise under a blur at most 1/2.
_EXACT_SLOPE = 0.7
_TYPICAL_SLOPE = 0.4
_CLOSE_FIT = 1e-4  # of the data's energy: louder noise would not go unnoticed
# Exact data ends after so many steps. Twice as many would gain a few percent of accuracy.
EXACT_STEPS = 390
_POINTS_NEAR_THE_BEST, _POINTS_PER_SAMPLE = 81, 50  # at which the interpolant is looked at
_INTERPOLATED = 1000  # data for each degree of freedom that is left
_FLAT_MU = 100.0  # for each unknown: a norm has vanished long before
_TIED = 1e-9  # variances
_SAME = 1e-13  # values of mu that differ by rounding errors


@dataclass(frozen=True)
class Span:
    """The values of mu that a solver can try. Within a `stride` a cubic follows its curve well."""

    lowest: float
    highest: float
    stride: float = 10.0
    is_exact: bool = False  # whether trials are, so that a large mu costs little
    is_cheap: bool = False  # whether a small mu costs no more than a large one
    is_rough: bool = False  # whether the degrees of freedom jump, or are noisy
    descends_first: bool = False  # whether rough trials are more accurate on the way down
    chance: float = _CHANCE  # variances by which a rough curve may dip in vain
    retreat: float = 1.0  # a ratio of mu, from the largest that is as good but for chance
    has_harmless_end: bool = False  # whether x is as good at the lowest mu as at any below

    def clip(self, mu: float) -> float:
        return min(max(float(mu), self.lowest), self.highest)

    def with_less_caution(self) -> "Span":
        """Where the error rises steeply above its best mu, as it does for curves and for sums."""
        return replace(self, chance=_CHANCE / 2, retreat=_NEAR)


def span_of_a_norm(lowest: float, unknowns: int) -> Span:
    """The residual grows like mu, not like its root, so the stride is the root of the usual one."""
    return Span(lowest, _FLAT_MU * unknowns, stride=3.0, is_rough=True)


def falls_like_exact_data(residual: float, earlier: float, ratio: float) -> bool:
    """For two squared residuals, the `earlier` at a mu that was larger by this `ratio`."""
    return bool(residual <= _CLOSE_FIT and earlier >= residual * ratio**_EXACT_SLOPE)


def looks_exact(curve: SampledCurve) -> bool:
    mu, residual, _ = curve.columns()
    residual = residual / curve.least_share
    return mu.size > 1 and falls_like_exact_data(residual[0], residual[1], mu[1] / mu[0])


class Minimum:
    """What the samples so far say of the best minimum of GCV or UPRE."""

    def __init__(self, criterion: Risk, curve: SampledCurve, span: Span) -> None:
        self._criterion, self.curve, self._span = criterion, curve, span
        self._mu, self._residual, self._trace = curve.columns()
        self._values = values = criterion.of(self._residual, self._trace)
        falling = self._residual[::-1], self._trace[::-1], self._trace[::-1]
        self._best = best = self._mu.size - 1 - criterion.best_dip(*falling)
        self._least = float(values[best])
        freedom = max(self._trace[best], curve.size / 2)
        self._variance = criterion.variance or self._least / freedom  # in the criterion's units
        self._excess = (values - self._least) / self._variance
        # GCV is positive, and with few data cannot fall by many variances.
        self._clear_gain = _CHANCE if criterion.variance else min(_CHANCE, freedom / 2)

    @property
    def is_at_the_bottom(self) -> bool:
        """Whether the criterion was still falling when it came to the smallest mu."""
        return self._best == 0 and self._mu.size > 1 and bool(self._excess[1] > _CHANCE)

    @property
    def residual(self) -> float:
        """The squared one at the best sample."""
        return float(self._residual[self._best])

    @property
    def finds_no_noise(self) -> bool:
        return not self._criterion.variance and self.is_at_the_bottom and looks_exact(self.curve)

    def next_trial(self) -> float | None:
        """None once the minimum is bracketed, and known well enough."""
        if self.finds_no_noise:
            return self._below()
        if self._mu.size == 1 and self._span.descends_first and (mu := self._below()):
            return mu
        return self._above() or self._below() or self._in_a_gap() or self._beside_the_choice()

    def choice(self) -> float:
        """The minimum or, on a rough curve, the largest mu that is as good but for chance."""
        mu, best = self._mu, self._best
        between = np.geomspace(
            mu[max(best - 1, 0)], mu[min(best + 1, mu.size - 1)], _POINTS_NEAR_THE_BEST
        )
        values = self._criterion(self.curve, between)
        # The interpolant can have a flat bottom, on which rounding errors must not decide.
        bottom = between[values <= values.min() + _TIED * self._variance]
        least = bottom[abs(np.log(bottom / mu[best])).argmin()]
        chosen = least if 0 < best < mu.size - 1 else mu[best]
        if self._span.is_rough:
            chance = min(self._span.chance, _MOST_CHANCE * self.curve.size) * self._variance
            above = np.geomspace(least, mu[-1], _POINTS_PER_SAMPLE * mu.size)
            is_worse = self._criterion(self.curve, above) > values.min() + chance
            chosen = above[max(is_worse.argmax() - 1, 0)] if is_worse.any() else mu[-1]
            chosen = max(chosen / self._span.retreat, above[0]) if is_worse.any() else chosen
        return float(min(chosen, self._saturation()))

    def _saturation(self) -> float:
        """The mu beyond which x no longer changes, but for its rounding errors."""
        change = abs(self._excess - self._excess[-1]) + abs(self._trace - self._trace[-1])
        is_level = np.logical_and.accumulate(change[::-1] < _NEGLIGIBLE**4)
        return float(self._mu[-is_level.sum()])

    def _could_compete(self, residual: Array | float, trace: Array | float) -> Array:
        """Whether a mu with at least this residual and at most this trace might be chosen.

        Above the best sample it would be unless that beats it, and below if it is clearly better.
        """
        bound = self._criterion.of(np.asarray(residual), np.asarray(trace))
        given_up = np.asarray(trace) - self._trace[self._best]
        allowed = np.where(given_up > 0, gain_by_chance(given_up), -self._clear_gain)
        return (bound - self._least) / self._variance < allowed

    def _above(self) -> float | None:
        mu, residual, trace = self._mu, self._residual, self._trace
        if mu[-1] >= self._span.highest:
            return None
        is_level = mu.size > 1 and _keeps_its_freedom(trace)
        if is_level and trace[-1] >= 1 and residual[-1] > MOSTLY_NOISE:
            return None  # x has come to what the penalty leaves free
        is_contender = self._excess[-1] <= _CHANCE
        if not is_contender and not self._could_compete(residual[-1], self.curve.size):
            return None
        # Where x fits less than half of the data, a rise beyond chance is signal that is given up.
        is_beaten = self._criterion.is_beaten(self._values[::-1], trace[::-1])
        if trace[-1] >= self.curve.size / 2 and is_beaten and not self._span.is_exact:
            return None
        return self._span.clip(mu[-1] * self._stride(mu[-2:], is_level or not is_contender))

    def _below(self) -> float | None:
        mu, trace = self._mu, self._trace
        # Unknowns that come to rest on a bound give their freedom back, so one sample is no proof.
        witnesses = 2 if self._span.is_exact else 1
        is_interpolated = trace[:witnesses].max() < max(1, self.curve.size / _INTERPOLATED)
        if self._criterion.variance:  # UPRE can still tell whether what is left is noise
            is_interpolated &= self._residual[0] <= (_CHANCE + trace[0]) * self._variance
        is_fitted = is_interpolated or self._residual[0] <= self.curve.rounding**2
        if mu[0] <= self._span.lowest or is_fitted or self._has_found_noise():
            return None
        is_far = mu.size > 1 and not self.is_at_the_bottom and self._best != 1
        is_far |= mu.size > 1 and abs(trace[1] - trace[0]) < _NEGLIGIBLE
        longest = math.inf if self._span.is_exact else self._span.stride**2
        return self._span.clip(mu[0] / min(self._stride(mu[:2], is_far), longest))

    def _has_found_noise(self) -> bool:
        """Signal that hides at a smaller mu would make the residual louder than what was fitted."""
        residual, trace, best = self._residual, self._trace, self._best
        rise = self._excess[0] * min(2 * trace[best] / self.curve.size, 1)  # few degrees prove less
        # Under short rows or columns it lies at a tiny mu, which may be cheap to look at.
        may_hide = self._span.is_cheap and self.curve.least_share < 1
        if rise <= _CHANCE or residual[best] > MOSTLY_NOISE or may_hide:
            return False
        fitted = (residual[best] - residual[0]) / max(trace[best] - trace[0], _NEGLIGIBLE)
        return self._criterion.has_a_floor or bool(fitted > residual[0] / trace[0] / 2)

    def _stride(self, last_two: Array, is_far: bool) -> float:
        """Where the minimum is not near, each stride is twice as long as the last."""
        return max(self._span.stride, (last_two[-1] / last_two[0]) ** 2 if is_far else 0)

    def _wide_gaps(self) -> Array:
        """Those of more than a stride, across which anything changes."""
        is_uneven = abs(np.diff(self._excess)) + abs(np.diff(self._trace)) > _NEGLIGIBLE
        return is_uneven & (self._mu[1:] > _NEAR * self._span.stride * self._mu[:-1])

    def _middle(self, gap: int) -> float:
        return math.sqrt(self._mu[gap]) * math.sqrt(self._mu[gap + 1])

    def _in_a_gap(self) -> float | None:
        """A long stride may have passed over a better minimum."""
        could_compete = self._could_compete(self._residual[:-1], self._trace[1:])
        gaps = np.flatnonzero(self._wide_gaps() & could_compete)
        return self._middle(gaps[-1]) if gaps.size else None

    def _beside_the_choice(self) -> float | None:
        mu, choice = self._mu, self.choice()
        is_beside = (mu[:-1] <= choice * _NEAR) & (choice <= mu[1:] * _NEAR)
        if (gaps := np.flatnonzero(self._wide_gaps() & is_beside)).size:
            return self._middle(gaps[0])
        is_known = self._span.is_rough or abs(np.log(mu / choice)).min() <= math.log(_NEAR)
        return None if is_known else choice


def _keeps_its_freedom(trace: Array) -> bool:
    """Between the two largest mu."""
    return bool(trace[-1] - trace[-2] < _NEGLIGIBLE**2)


def next_on_ladder(curve: SampledCurve, low: float, high: float, span: Span) -> float | None:
    """One stride beyond the samples, until they reach from `low` to `high` or x is at its limit."""
    mu, residual, trace = curve.columns()
    is_level = mu.size > 1 and residual[-1] - residual[-2] < _NEGLIGIBLE**4 * residual[-1]
    is_at_its_limit = is_level and residual[-1] > MOSTLY_NOISE and _keeps_its_freedom(trace)
    if mu[-1] < min(high, span.highest) and not is_at_its_limit:
        return span.clip(mu[-1] * span.stride)
    is_fitted = residual[0] <= curve.rounding**2
    is_interpolated = 1 != trace[0] < max(1, curve.size / _INTERPOLATED)
    if mu[0] > max(low, span.lowest) and not (is_fitted or is_interpolated):
        # A trial costs more the lower it lies, so half a stride is taken where that will do.
        half = mu[0] / math.sqrt(span.stride)
        return span.clip(half if half < low else mu[0] / span.stride)
    return None


def next_for_residual(residuals: dict[float, float], target: float, span: Span) -> float | None:
    """Towards the mu whose residual norm is `target`. None if the span holds none."""
    mus = distinct(residuals, 1 + _SAME)
    places = np.log(mus)
    excess = np.log(np.maximum([(residuals[mu] / target) ** 2 for mu in mus], TINY))
    if (crossings := np.flatnonzero(excess[:-1] * excess[1:] <= 0)).size:
        low, high = places[crossings[-1] :][:2]
        roots = PchipInterpolator(places, excess).roots()
        mu = math.exp(next((root for root in roots if low < root < high), (low + high) / 2))
    else:
        end, inner = (0, 1) if excess[0] > 0 else (-1, -2)
        slope, longest = _TYPICAL_SLOPE, 2 * math.log(span.stride)
        if mus.size > 1:
            slope = max((excess[end] - excess[inner]) / (places[end] - places[inner]), TINY)
        mu = span.clip(mus[end] * math.exp(-np.clip(excess[end] / slope, -longest, longest)))
    return None if np.isclose(mu, mus, _SAME, 0).any() else mu
