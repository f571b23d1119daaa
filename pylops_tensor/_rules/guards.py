"""The three tests that a minimum of GCV or UPRE must pass. The Picard model needs none of them.

Arrays go along a falling grid of mu, from the minimum in question.
"""

import math

import numpy as np
import scipy.special

from .._typing import Array
from .curves import Curve

SIGNIFICANCE = 3.0  # standard deviations
# A squared residual, relative to the data, that GCV must not put down to noise untested.
MOSTLY_NOISE = 0.25
# Relative to the operator. A mu this small leaves a well-conditioned problem nearly unchanged.
SMALL_MU = 1e-3
FEW_DAMPED = 0.05  # of the singular values, at SMALL_MU

# A variance is not that of white noise if it is off by this factor, and beyond that by chance.
_FACTOR, _UNLIKELY = 1.15, 1e-7
_HARMLESS_GAIN = 10.0  # of the plain inverse on the data, relative to the operator's scale


def gain_by_chance(freedom: Array) -> Array:
    """Significance: the variances that fitting so many more degrees of freedom may gain on noise.

    The gain is chi-squared, with a standard deviation of sqrt(2 n). Now and then it digs a deeper
    minimum at a tiny mu, whose solution is all noise.
    """
    return SIGNIFICANCE * np.sqrt(2 * np.maximum(freedom, 0) + 2)


def is_white(residual: Array, trace: Array, white: Array) -> bool:
    """Whiteness: a chi-squared test that no smaller mu leaves a louder rest of the residual.

    `white` is the squared residual of unit white noise. GCV has a false minimum at a huge mu if the
    signal sits at small singular values, as anything smooth does under a Stein operator.
    """
    variance, freedom = residual / white, trace**2 / white
    chances = scipy.special.chdtrc(freedom, freedom * variance / variance[0] / _FACTOR)
    return bool(residual[0] <= MOSTLY_NOISE or not (chances < _UNLIKELY).any())


def is_blind(curve: Curve, mu: Array, values: Array) -> bool:
    """Contrast: the operator is well-conditioned, and GCV's minimum is within chance of its ends.

    GCV knows noise as what the operator cannot have produced. One that produces everything gives
    it nothing to go by, and needs no regularisation either. `mu` is the search's top, the
    minimum and the search's bottom.
    """
    dimension, damped, freedom = curve.trace(np.array([mu[0], SMALL_MU * curve.top, mu[1]]))
    if freedom < 1:  # no variance can be estimated, and every singular value is above sqrt(mu)
        return True
    residual, solution, _ = curve.norms(mu[1:])
    if damped > FEW_DAMPED * dimension or solution[1] * curve.top > _HARMLESS_GAIN**2:
        return False
    rival = min(values[0], values[-1]) if residual[0] > MOSTLY_NOISE else values[-1]
    return values[1] * (1 + SIGNIFICANCE / math.sqrt(dimension)) > rival
