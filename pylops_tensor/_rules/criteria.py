"""The classical rules, each of which minimises a criterion over mu: GCV, UPRE and the L-curve.

Of several minima, that at the largest mu counts, unless it fails a test of `guards`.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from .._typing import Array
from .curves import Curve, Norms
from .guards import MOSTLY_NOISE, gain_by_chance, is_blind, is_white
from .sampled import LEAST_TRACE

_POINTS_PER_DECADE = 6
_ZOOMS, _ZOOM_POINTS = 6, 9  # each shrinks the interval around a minimum to a quarter
_END_OF_THE_CURVE = 1e-8  # the L-curve's speed against log(mu)
_STEEP_LEG = 1e8  # a factor in the squared norm of x
_CLEARLY_LESS = 1.5  # a factor in the squared residual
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
    def _best_point(self, curve: Curve, grid: Array) -> int: ...

    def minimise(self, curve: Curve, grid: Array) -> float:
        """The best mu on a falling `grid` or between its points. An end means no minimum."""
        best = self._best_point(curve, grid)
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
        return self._of(curve.norms(mu), mu)

    def _of(self, norms: Norms, mu: Array) -> Array:
        residual, solution, slope = norms
        with np.errstate(all="ignore"):
            tangent, speed = mu * solution / residual, slope / (mu * solution)
            turn = tangent * (1 - speed - tangent * speed) / (1 + tangent**2) ** (3 / 2)
            return np.where(speed > _END_OF_THE_CURVE, -2 * turn / speed, 0)

    def _best_point(self, curve: Curve, grid: Array) -> int:
        residual, solution, _ = norms = curve.norms(grid)
        values = self._of(norms, grid)
        # A corner bends towards the origin, and the end of the curve is none.
        corners = [i for i in local_minima(values) if 0 < i < grid.size - 1 and values[i] < 0]
        # Noise makes sharp kinks at tiny mu. So take the first corner of any strength, and none
        # that lies up the steep leg, where x has grown by decades and the residual has not halved.
        is_inside = grid <= curve.top
        levels = ((i, is_inside & (residual < 2 * residual[i])) for i in corners)
        corners = [i for i, level in levels if (solution[i] < _STEEP_LEG * solution[level]).all()]
        strong = (i for i in corners if values[i] <= max(-1, values[[*corners, -1]].min() / 2))
        return int(next(strong, grid.size - 1))


@dataclass(frozen=True)
class Risk(Criterion):
    """An estimate of the error of prediction. `variance` is that of the noise, if it is known."""

    variance: float = 0.0
    has_a_floor: bool = False  # whether the small singular values were seen to hold only noise

    @abc.abstractmethod
    def of(self, residual: Array, trace: Array) -> Array:
        """From the squared residual and its degrees of freedom."""

    @abc.abstractmethod
    def gains(self, values: Array, trace: Array) -> Array:
        """By how many variances each later value beats the first."""

    def __call__(self, curve: Curve, mu: Array) -> Array:
        return self.of(curve.norms(mu).residual, curve.trace(mu))

    def is_beaten(self, values: Array, trace: Array) -> bool:
        """Whether any of the later `values`, at smaller mu, beats the first by more than chance."""
        return bool((self.gains(values, trace) > gain_by_chance(trace[0] - trace[1:])).any())

    def best_dip(self, residual: Array, trace: Array, white: Array) -> int:
        """As mu falls, the first local minimum that leaves white noise, and that none beats."""
        values = self.of(residual, trace)
        for dip in local_minima(values):
            is_noise = self.variance or is_white(residual[dip:], trace[dip:], white[dip:])
            if is_noise and not self.is_beaten(values[dip:], trace[dip:]):
                return int(dip)
        return values.size - 1

    def _best_point(self, curve: Curve, grid: Array) -> int:
        residual = curve.norms(grid).residual
        trace = curve.trace(grid)
        values = self.of(residual, trace)
        is_tested = not self.variance and residual[local_minima(values)[0]] > MOSTLY_NOISE
        return self.best_dip(residual, trace, curve.white_residual(grid) if is_tested else trace)

    def wants_more_digits(self, curve: Curve, mu: float, eps: float) -> bool:
        """Whether, but for rounding errors, a far smaller mu than this choice would fit signal."""
        if not curve.top:
            return False
        bottom = search_grid(curve.top, eps)[-1]

        def is_clearly_better(smaller: float) -> bool:
            chosen, wider = curve.norms(np.array([mu, smaller])).residual
            return bool(wider < chosen / _CLEARLY_LESS)

        def is_testable(smaller: float) -> bool:
            return bool(self.variance or curve.trace(np.array([smaller]))[0] >= 1)

        grid = search_grid(curve.top, eps**2)
        if not (is_testable(bottom) and is_clearly_better(grid[-1])):  # which spares the search
            return False
        best = self.minimise(curve, grid)
        return best < bottom and is_testable(best) and is_clearly_better(best)


class Upre(Risk):
    """The unbiased estimate of the predictive risk, up to a constant."""

    name = "upre"

    def of(self, residual: Array, trace: Array) -> Array:
        return residual - 2 * self.variance * trace

    def gains(self, values: Array, trace: Array) -> Array:
        return (values[0] - values[1:]) / self.variance


class Gcv(Risk):
    """Generalised cross-validation."""

    name = "gcv"

    def of(self, residual: Array, trace: Array) -> Array:
        return residual / np.maximum(trace, LEAST_TRACE) ** 2

    def gains(self, values: Array, trace: Array) -> Array:
        """The variance is estimated, from ever fewer degrees of freedom."""
        return np.log(values[0] / values[1:]) * np.sqrt(trace[0] * trace[1:])

    def _best_point(self, curve: Curve, grid: Array) -> int:
        best = super()._best_point(curve, grid)
        if self.limit:
            return best
        points = grid[[0, best, -1]]
        return grid.size - 1 if is_blind(curve, points, self(curve, points)) else best


def local_minima(values: Array) -> Array:
    has_fallen = np.r_[True, values[1:] < values[:-1]]
    return np.flatnonzero(has_fallen & np.r_[values[:-1] <= values[1:], True])


def search_grid(top: float, eps: float) -> Array:
    """Values of mu from well above the largest squared singular value down to rounding level."""
    return grid_between(_ABOVE_THE_TOP * top, (_ROUNDING * eps) ** 2 * top)


def grid_between(highest: float, lowest: float) -> Array:
    count = round(_POINTS_PER_DECADE * math.log10(highest / lowest))
    return np.geomspace(highest, lowest, max(count, 2))
