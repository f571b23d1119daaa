"""Signs that what GCV calls noise is a part of a well-posed equation's right-hand side.

GCV assumes an equation of the first kind: singular values that pile up at zero, where only noise
is left of the data. Those of a differential operator lie mostly near the largest, and those of
``K + s I`` pile up at s. The constants were chosen on Poisson, heat, convection and kernel
equations with twelve right-hand sides each, against integral equations and blurs with up to 30%
noise; the scoreboard checks them on others.
"""

import math
from collections.abc import Callable

import numpy as np

from .._problem.system import LinearSystem
from .._rules.criteria import Gcv
from .._rules.curves import VANISHING, Curve, Spectrum
from .._rules.guards import SIGNIFICANCE
from .._rules.survey import Choice

# Between the residual and its preimage. Differentiation and inverse source problems reach 0.96.
SECOND_KIND_COSINE = 0.97

# Relative to the data: GCV's estimates of the noise, and of its own error of prediction.
_LOUD_NOISE = 0.15
_POOR_PREDICTION = 0.4
NEARLY_ALL = 0.8
WEAK = 1 / 16  # of the largest squared singular value
_LARGE_NULLITY = 0.2  # of the data: then GCV sees the noise by itself


def takes_signal_for_noise(curve: Curve, mu: float, share: float) -> bool:
    """Whether GCV finds no signal at all, or loud noise under an operator that does not smooth.

    The curve's data is this `share` of b; a first guess has explained the rest.
    """
    if not (largest := curve.extreme_singular_values()[1]):
        return False
    size, damped, weak, null = curve.trace(
        np.array([1 / VANISHING, mu, WEAK * largest**2, VANISHING])
    )
    if damped < 1 or null > _LARGE_NULLITY * size:
        return False
    residual = share * math.sqrt(curve.norms(np.array([mu])).residual[0])
    prediction = residual * size / damped
    if residual > NEARLY_ALL and prediction**2 * (1 + SIGNIFICANCE / math.sqrt(size)) > 1:
        return True
    noise = residual * math.sqrt(size / curve.white_residual(np.array([mu]))[0])
    return bool(weak < size / 2 and noise > _LOUD_NOISE and prediction > _POOR_PREDICTION)


def damps_the_bulk(curve: Curve, mu: float) -> bool:
    """Whether `mu` is large enough to spoil a solution whose singular values pile up anywhere."""
    size, damped = curve.trace(np.array([1 / VANISHING, mu]))
    return bool(damped > size / 2)


def piles_up_at_zero(spectrum: Spectrum) -> bool:
    """Whether half of the values are weak, and half of those are weak beside the others."""
    order = np.argsort(spectrum.values)
    below = np.cumsum(spectrum.counts[order]) / spectrum.counts.sum()
    quartile, median = spectrum.values[order][np.searchsorted(below, [1 / 4, 1 / 2])]
    return bool(quartile <= WEAK * median and median <= WEAK * spectrum.top)


def has_plateau(spectrum: Spectrum, mu: float) -> bool:
    """Whether the residual lies at one singular value, as under an equation of the second kind."""
    values, energies = spectrum.values, spectrum.energies * (mu / (spectrum.values + mu)) ** 2
    if spectrum.counts[values == 0].any():
        return False
    values, energies = values[values > 0], energies[values > 0]
    inner = np.sum(energies / np.sqrt(values))
    return bool(inner**2 > SECOND_KIND_COSINE**2 * energies.sum() * np.sum(energies / values))


def overdamps(
    system: LinearSystem, choice: Choice, curve: Curve, has_plateau: Callable[[], bool]
) -> bool:
    """Whether a rule that knew no noise has taken a part of a well-posed equation for it."""
    rows, columns = system.op.shape
    if not isinstance(choice.criterion, Gcv) or rows > columns:
        return False
    share = system.data_norm / max(system.data_norm, system.b_norm)
    if choice.is_by_gcv and takes_signal_for_noise(curve, choice.mu, share):
        return True
    return rows == columns and damps_the_bulk(curve, choice.mu) and has_plateau()
