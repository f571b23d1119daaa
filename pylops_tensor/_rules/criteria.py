"""The classical rules, each of which minimises a criterion over mu: GCV, UPRE and the L-curve.

The constants are set by judgement, not fitted. The scoreboard checks them.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from .._typing import Array
from .curves import Curve

# A squared residual, relative to the data, that GCV must not put down to noise lightly.
MOSTLY_NOISE = 0.25
# Relative to the operator. A mu this small leaves a well-conditioned problem nearly unchanged.
SMALL_MU = 1e-3

_POINTS_PER_DECADE = 6
# A dip at smaller mu must be this many standard deviations deep to count as signal.
SIGNIFICANCE = 3.0
# Of the plain inverse on the data, relative to the operator's scale.
_HARMLESS_GAIN = 10.0
_ZOOMS, _ZOOM_POINTS = 6, 9  # each shrinks the interval around a minimum to a quarter
_END_OF_THE_CURVE = 1e-8  # the L-curve's speed against log(mu)
_CLEARLY_LESS = 1.5  # a factor in the squared residual
# The variance of white noise stays in these limits: polynomials in the scatter of its estimate.
_WHITE_LOW, _WHITE_HIGH = Polynomial([0.75, -6]), Polynomial([1.15, 7, 20])
FEW_DAMPED = 0.05  # of the singular values, at SMALL_MU
_ABOVE_THE_TOP, _ROUNDING = 1e3, 8  # the ends of a search: over the top, and times the precision


class Limit(NamedTuple):
    mu: float  # below which the solution's components grow like noise
    evidence: float  # the smaller mu at which that has become clear


LimitTest: TypeAlias = Callable[[Curve, Array], Limit | None]  # along a falling grid


@dataclass(frozen=True)
class Criterion(abc.ABC):
    """`limit` comes from a caller who knows that the problem is ill-posed, and how its solutions
    behave. The data may then well be all noise."""

    name: ClassVar[str]
    needs_trace: ClassVar[bool] = True
    limit: LimitTest | None = None

    @abc.abstractmethod
    def __call__(self, curve: Curve, mu: Array) -> Array:
        """The value to be minimised."""

    @abc.abstractmethod
    def _best_point(self, curve: Curve, grid: Array, values: Array) -> int: ...

    def minimise(self, curve: Curve, grid: Array) -> float:
        """The best mu on a falling `grid` or between its points. An end means no minimum."""
        best = self._best_point(curve, grid, self(curve, grid))
        mu = float(grid[best])
        if 0 < best < grid.size - 1:
            reach = math.log(grid[0] / grid[1])
            for _ in range(_ZOOMS):
                around = mu * np.exp(np.linspace(-reach, reach, _ZOOM_POINTS))
                mu, reach = float(around[self(curve, around).argmin()]), reach / 4
        return mu

    def choose(self, curve: Curve, grid: Array) -> tuple[float, Limit | None]:
        """The minimum, unless a limit above it overrules that."""
        mu = self.minimise(curve, grid)
        limit = self.limit(curve, grid[grid >= mu]) if self.limit else None
        return limit.mu if limit else mu, limit


class LCurve(Criterion):
    """Minus the curvature of (log residual norm, log solution norm)."""

    name, needs_trace = "lcurve", False

    def __call__(self, curve: Curve, mu: Array) -> Array:
        residual, solution, slope = curve.norms(mu)
        with np.errstate(all="ignore"):
            tangent, speed = mu * solution / residual, slope / (mu * solution)
            turn = tangent * (1 - speed - tangent * speed) / (1 + tangent**2) ** (3 / 2)
            return np.where(speed > _END_OF_THE_CURVE, -2 * turn / speed, 0)

    def _best_point(self, curve: Curve, grid: Array, values: Array) -> int:
        # A corner bends towards the origin, and the end of the curve is none.
        corners = [i for i in local_minima(values) if 0 < i < grid.size - 1 and values[i] < 0]
        # Noise makes sharp kinks at tiny mu, so take the first corner of any strength.
        strong = (i for i in corners if values[i] <= max(-1, values[[*corners, -1]].min() / 2))
        return int(next(strong, grid.size - 1))


@dataclass(frozen=True)
class Risk(Criterion):
    """An estimate of the error of prediction. `variance` is that of the noise, if it is known."""

    variance: float = 0.0

    @abc.abstractmethod
    def of(self, residual: Array, trace: Array) -> Array:
        """From the squared residual and its degrees of freedom."""

    @abc.abstractmethod
    def gains(self, values: Array, trace: Array) -> Array:
        """By how many variances each later value beats the first."""

    def __call__(self, curve: Curve, mu: Array) -> Array:
        return self.of(curve.norms(mu).residual, curve.trace(mu))

    def is_beaten(self, values: Array, trace: Array) -> bool:
        """Whether any of the later `values`, at smaller mu, beats the first by more than luck."""
        return bool((self.gains(values, trace) > luck(trace[0] - trace[1:])).any())

    def best_dip(self, values: Array, trace: Array, dips: Array) -> int:
        """As mu falls, the first local minimum that no later value beats by more than chance."""
        unbeaten = (i for i in dips if not self.is_beaten(values[i:], trace[i:]))
        return int(next(unbeaten, dips[-1]))

    def wants_more_digits(self, curve: Curve, mu: float, eps: float) -> bool:
        """Whether, but for rounding errors, a far smaller mu than this choice would fit signal."""
        if not curve.top:
            return False
        both = np.array([mu, self.minimise(curve, search_grid(curve.top, eps**2))])
        chosen, wider = curve.norms(both).residual
        is_beyond = both[1] < search_grid(curve.top, eps)[-1]
        is_testable = self.variance or curve.trace(both)[1] >= 1
        return bool(is_beyond and is_testable and wider < chosen / _CLEARLY_LESS)


class Upre(Risk):
    """The unbiased estimate of the predictive risk, up to a constant."""

    name = "upre"

    def of(self, residual: Array, trace: Array) -> Array:
        return residual - 2 * self.variance * trace

    def gains(self, values: Array, trace: Array) -> Array:
        return (values[0] - values[1:]) / self.variance

    def _best_point(self, curve: Curve, grid: Array, values: Array) -> int:
        return self.best_dip(values, curve.trace(grid), local_minima(values))


class Gcv(Risk):
    """Generalised cross-validation."""

    name = "gcv"

    def of(self, residual: Array, trace: Array) -> Array:
        return residual / trace**2

    def gains(self, values: Array, trace: Array) -> Array:
        """The variance is estimated, from ever fewer degrees of freedom."""
        return np.log(values[0] / values[1:]) * np.sqrt(trace[0] * trace[1:])

    def _best_point(self, curve: Curve, grid: Array, values: Array) -> int:
        dips = _without_false_noise(local_minima(values), curve, grid)
        best = self.best_dip(values, curve.trace(grid), dips)
        return grid.size - 1 if not self.limit and _is_blind(curve, grid, values, best) else best


def luck(freedom: Array) -> Array:
    """The variances that fitting so many more degrees of freedom to pure noise may gain.

    The gain is chi-squared, with a standard deviation of sqrt(2 n). Now and then it digs a deeper
    minimum at a tiny mu, whose solution is all noise.
    """
    return SIGNIFICANCE * np.sqrt(2 * np.maximum(freedom, 0) + 2)


def local_minima(values: Array) -> Array:
    has_fallen = np.r_[True, values[1:] < values[:-1]]
    return np.flatnonzero(has_fallen & np.r_[values[:-1] <= values[1:], True])


def _without_false_noise(dips: Array, curve: Curve, grid: Array) -> Array:
    """Drop the dips that call most of the data noise, although it is plainly not white.

    GCV has one at a huge mu if the signal sits at small singular values, as anything smooth does
    under a Stein operator or a Laplacian.
    """
    residual = curve.norms(grid[dips]).residual
    suspects = dips[residual > MOSTLY_NOISE]
    if suspects.size == 0:
        return dips
    white = curve.white_residual(grid)
    variance = curve.norms(grid).residual / white
    # For white noise the variance is the same at every mu, but for a skewed scatter.
    scatter = np.sqrt(white) / curve.trace(grid)
    low, high = _WHITE_LOW(scatter), _WHITE_HIGH(scatter)
    ratios = ((i, variance[i:] / variance[i]) for i in suspects)
    false = [i for i, ratio in ratios if ((ratio < low[i:]) | (ratio > high[i:])).any()]
    return np.setdiff1d(dips, false) if len(false) < dips.size else np.array([grid.size - 1])


def _is_blind(curve: Curve, grid: Array, values: Array, best: int) -> bool:
    """Whether the operator is well-conditioned, and GCV has no clear minimum between its ends.

    GCV knows noise as what the operator cannot have produced. One that produces everything gives
    it nothing to go by, and needs no regularisation either.
    """
    dimension, damped, freedom = curve.trace(np.array([grid[0], SMALL_MU * curve.top, grid[best]]))
    if freedom < 1:  # no variance can be estimated, and every singular value is above sqrt(mu)
        return True
    residual, solution, _ = curve.norms(grid[[best, -1]])
    if damped > FEW_DAMPED * dimension or solution[1] * curve.top > _HARMLESS_GAIN**2:
        return False
    rival = min(values[0], values[-1]) if residual[0] > MOSTLY_NOISE else values[-1]
    return values[best] * (1 + SIGNIFICANCE / math.sqrt(dimension)) > rival


def search_grid(top: float, eps: float) -> Array:
    """Values of mu from well above the largest squared singular value down to rounding level."""
    highest, lowest = _ABOVE_THE_TOP * top, (_ROUNDING * eps) ** 2 * top
    return np.geomspace(highest, lowest, round(_POINTS_PER_DECADE * math.log10(highest / lowest)))
