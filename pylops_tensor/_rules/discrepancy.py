"""The discrepancy principle: choose mu so that the residual has a given norm."""

import math

import numpy as np

from .curves import VANISHING, Curve

_MOST_NEWTON_STEPS = 400
# Relative misses of the target: beyond rounding errors; and within them after one more step.
_OVERSHOT, _NEARLY = -1e-10, 1e-9


def match_residual(curve: Curve, target: float, above: float | None = None) -> float:
    """The mu whose residual norm is `target`: 0 if all are larger, and infinite if none is.

    As a function of ``nu = 1 / mu`` the reciprocal of the residual norm is increasing and
    concave, and nearly linear. So Newton's method from the left converges monotonically and
    fast. `above` is a mu known to lie at or above the root, such as that of an earlier step.
    """
    # The largest is below 1 if a penalty leaves a part of the data's fit free.
    least, largest = np.sqrt(curve.norms(np.array([VANISHING, 1 / VANISHING])).residual).tolist()
    if not least < target < largest:
        return 0.0 if target <= least else math.inf
    mu = above or curve.top * target / (largest - target)
    for _ in range(_MOST_NEWTON_STEPS):
        residual, _, slope = (float(value[0]) for value in curve.norms(np.array([mu])))
        excess = math.sqrt(residual) / target - 1
        if excess < _OVERSHOT:  # the hint was on the wrong side
            return match_residual(curve, target) if above else mu
        if slope <= 0:
            break
        mu /= 1 + 2 * excess * residual / slope
        if excess <= _NEARLY:
            break
    return mu
