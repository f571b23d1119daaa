"""Minimising a criterion of the full problem, known only between two quadrature rules."""

import numpy as np

from .criteria import Criterion, search_grid
from .curves import Curve

GAP = 0.01
MARGIN = 2.0


def minimise_between(
    criterion: Criterion, lower: Curve, upper: Curve, eps: float
) -> tuple[float, bool]:
    grid = search_grid(upper.top, eps)
    gap = 1 - lower.norms(grid).residual / upper.norms(grid).residual
    if criterion.needs_trace:
        gap = np.maximum(gap, 1 - lower.trace(grid) / upper.trace(grid))
    trusted = grid[: max(2, int(np.argmax(np.r_[gap > GAP, True])))]
    mu = criterion.minimise(upper, trusted)
    return mu, mu >= MARGIN * trusted[-1]
