"""What ``rule="picard"`` has learnt of the noise, in the caller's units."""

import math
from typing import Any

import numpy as np

from .._rules.criteria import Risk
from .._rules.survey import Choice
from .iterate import Iterate

_AROUND = np.geomspace(1e-2, 1e2, 41)  # factors on mu
_CHANCE = 2.0  # variances, by which a criterion may exceed its minimum


def noise_found(iterate: Iterate, choice: Choice) -> dict[str, Any]:
    system, fit, criterion = iterate.system, choice.fit, choice.criterion
    if not isinstance(criterion, Risk) or iterate.curve is None or not 0 < iterate.mu < math.inf:
        return {}
    sigma, correlation, ends = (
        (fit.sigma, fit.correlation, fit.mu_range) if fit else _by_risk(iterate, criterion)
    )
    return {
        "sigma": sigma * math.sqrt(1 + system.op.range.is_complex) * system.data_norm,
        "correlation": correlation,
        "mu_range": tuple(
            float(end(*ends, iterate.mu)) * iterate.scale * iterate.scale for end in (min, max)
        ),
    }


def _by_risk(iterate: Iterate, criterion: Risk) -> tuple[float, float, tuple[float, float]]:
    """Where GCV or UPRE has chosen in the model's place, for white noise."""
    curve, mu = iterate.curve, iterate.mu * _AROUND
    assert curve is not None
    trace = max(iterate.trace(), 1)
    values = criterion(curve, mu)
    here = _AROUND.size // 2
    variance = criterion.variance or values[here] / trace  # in the criterion's units
    good = mu[values <= values[here] + _CHANCE * variance]
    return (
        iterate.predicted / math.sqrt(trace),
        0.0,
        (good.min(initial=mu[here]), good.max(initial=0)),
    )
