"""Minimising a criterion of the full problem, which is known only through two quadrature rules."""

import math

import numpy as np

from .criteria import Criterion, Gcv, Risk, Upre, search_grid
from .curves import Curve
from .guards import MOSTLY_NOISE, SIGNIFICANCE, SMALL_MU

# The bounds are tight where their gap amounts to no more than this shift in log(mu).
# The scoreboard checks it.
_LARGEST_SHIFT = 0.3
_ROUNDING = 1e-9
_KNOWN = 0.9  # a lower bound over the upper one
_STEP = 1.5  # a ratio of mu, for a slope
_NEARBY = _STEP ** np.arange(1.0, -4, -1)  # factors on mu


def bounds_are_tight(lower: Curve, upper: Curve, mu: float, with_trace: bool = True) -> bool:
    # The L-curve's curvature is a second derivative, and needs tight bounds further out.
    near = mu * np.array([1.0, _STEP]) / (1 if with_trace else 3)
    bounds = [(lower.norms(near).residual, upper.norms(near).residual)]
    if with_trace:
        bounds.append((lower.trace(near), upper.trace(near)))
    return all(
        high[0] - low[0]
        <= _LARGEST_SHIFT * (high[1] - high[0]) / math.log(_STEP) + _ROUNDING * high[0]
        for low, high in np.sort(bounds, axis=1)
    )


def minimise_between(
    criterion: Criterion,
    lower: Curve,
    upper: Curve,
    eps: float,
    trace_lags: bool = False,
    likely: Curve | None = None,
) -> tuple[float, bool]:
    """The choice by the `upper` bounds, and whether the `lower` ones confirm it.

    Both err more as mu falls, and in opposite directions. So a minimum is that of the full
    problem if the bounds are tight there, and the criterion rises to its left by both.

    If the `trace_lags` behind the residual, each curve comes with the opposite bound on it, and
    the search keeps to where it is known. If a `likely` curve between the bounds is given, it
    refines and confirms the choice, which takes fewer steps than the lower bounds do.
    """

    def are_tight(mu: float) -> bool:
        return bounds_are_tight(lower, upper, mu, criterion.needs_trace)

    grid = search_grid(upper.top or 1.0, eps)
    whole, bottom = grid, grid[-1]
    if trace_lags and criterion.needs_trace:
        is_known = upper.white_residual(grid) >= _KNOWN * lower.white_residual(grid)
        grid = grid[: max(2, np.logical_and.accumulate(is_known).sum())]
    mu, limit = criterion.choose(upper, grid)
    if limit:
        return mu, are_tight(limit.evidence)
    if likely is not None and are_tight(mu):
        near = mu * _NEARBY
        mu = criterion.minimise(likely, near)
        return mu, near[-1] < mu < near[0] and are_tight(mu)
    if not are_tight(mu) or (mu == grid[-1] and (mu > bottom or not criterion.needs_trace)):
        return mu, False
    if grid.size < whole.size and isinstance(criterion, Risk):
        unknown = np.r_[mu, whole[grid.size :]]
        if criterion.is_beaten(criterion(upper, unknown), upper.trace(unknown)):
            return mu, False
    # Whether so much is really noise shows only further down the curve.
    residual = upper.norms(np.array([mu])).residual[0]
    if (
        isinstance(criterion, Gcv)
        and residual > MOSTLY_NOISE
        and not are_tight(SMALL_MU * upper.top)
    ):
        return mu, False
    if (
        isinstance(criterion, Upre)
        and residual > SIGNIFICANCE**2 * criterion.variance * upper.trace(grid[:1])[0]
    ):
        return mu, False
    left, here = criterion(lower, mu * np.array([0.5, 1.0]))
    return mu, bool(left >= here - _ROUNDING * abs(here))
