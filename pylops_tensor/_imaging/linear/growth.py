"""A limit on mu from the discrete Picard condition, for noise that is not white.

Lowering mu lets in the components of ever smaller singular values. Those of a picture are about
equally strong, or weaker; those of any noise grow like 1 / mu. The constants were chosen on
photographs, textures and star fields under white noise, correlated noise and JPEG compression.
"""

import numpy as np

from ..._rules.criteria import Limit
from ..._rules.curves import Curve
from ..._typing import Array

# `benchmarks/deblurring.py` checks these constants.

# Above this mu, the first guess has taken most of the picture out of the data.
_LARGEST_MU = 0.03
# A picture's components grow more slowly than 1 / mu to this power, give or take a factor.
_GROWTH = 0.4
_LEEWAY = 1.6
_FEWEST_COMPONENTS = 10


def growth_limit(curve: Curve, grid: Array) -> Limit | None:
    """Where along a falling `grid` the solution first grows like noise, if it does."""
    mu = grid[grid <= _LARGEST_MU]
    if mu.size == 0:
        return None
    entering = curve.trace(mu) - curve.white_residual(mu)
    mu, entering = mu[entering > _FEWEST_COMPONENTS], entering[entering > _FEWEST_COMPONENTS]
    if mu.size == 0:
        return None
    strength = curve.norms(mu).slope / mu / entering * mu**_GROWTH
    growing = np.flatnonzero(strength > _LEEWAY * np.minimum.accumulate(strength))
    if growing.size == 0:
        return None
    return Limit(float(mu[strength[: growing[0]].argmin()]), float(mu[growing[0]]))
