"""Counts: the deviance ``2 sum(m - b + b log(b / m))`` of the means ``m = op x``.

Each step minimises a quadratic model of it, with the prior. While mu is being chosen, the model is
Fisher's: least squares with the variances m, under which the noise has a known size.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize

from ..._problem.options import ParameterChoice
from ..._run.info import Status, Verdict
from ..._run.run import Steps
from ..._typing import Array
from .fits import Fits

_LEAST_MEAN = 0.01  # counts, or of the mean count if that is less. Below it the variance is held
# A first fit and a rule need more caution: a datum's weight would depend on its own noise.
_FIRST_ADDED, _LEAST_FOR_A_RULE = 30.0, 0.2  # counts; and a share of the count, or of 1
# On the chosen mu. The risk counts errors in deviations, and so gives little to the bright parts.
_RETREAT = 0.5
MOST_STEPS = 30
_GAIN = 3e-4  # of the deviance: the last step's
_ETA = 1.5  # Pearson's statistic scatters widely where counts are few

_UNSETTLED: Verdict = (
    Status.MAXITER,
    "The fit to the counts has not settled, as happens where op x would be negative. Give "
    "bounds=(0, None), or a larger mu.",
)
_NOT_COUNTS: Verdict = (
    Status.NOISE_UNREACHABLE,
    "b scatters more than counts do, or op cannot produce it. Divide b by the detector's gain, and "
    "let op account for any background; or use the squared loss with weights.",
)


def poisson_method(fits: Fits) -> Steps:
    counts, given = fits.system.b.astype(float), fits.run.choice
    unit = min(float(counts.mean()), 1.0)  # so that finer bins of the same events change nothing
    floor = _LEAST_MEAN * unit
    means = yield from fits.fit(choice := given, 1 / (counts + _FIRST_ADDED))
    if given.mu is None:
        noise_norm = math.sqrt(counts.size)
        rule = "evidence" if given.rule == "evidence" else "upre"
        choice = replace(given, rule=rule, noise_norm=noise_norm, eta=_ETA, has_silent_data=True)
        variances = np.maximum(means, _LEAST_FOR_A_RULE * unit * np.maximum(counts, 1))
        means = yield from fits.fit(choice, 1 / variances)
    if fits.info.status is Status.NOISE_UNREACHABLE:
        return _NOT_COUNTS
    if not (fits.info.converged and math.isfinite(fits.info.mu)):
        return fits.info.status, fits.info.message

    fixed = ParameterChoice(None, fits.info.mu * (_RETREAT if given.mu is None else 1), None, 1.0)
    verdict = yield from _minimise(fits, fixed, counts, means.astype(float), floor)
    fits.run.choice = choice
    return verdict


def _minimise(
    fits: Fits, choice: ParameterChoice, counts: Array, means: Array, floor: float
) -> Steps:
    for _ in range(MOST_STEPS):
        variances = np.maximum(means, floor)
        weights = np.maximum(counts / variances, 1) / variances  # the larger of two curvatures
        target = means - _slope(means, counts, floor) / weights
        fitted = yield from fits.fit(choice, weights, target)
        if not fits.info.converged:
            return fits.info.status, fits.info.message
        step = fitted - means
        if weights @ step**2 <= _GAIN * max(_pearson(fitted, counts, floor), 1):
            return Status.CONVERGED, "Solved for Poisson's deviance, with b as counts."
        means = means + _step_length(means, step, weights * (target - fitted), counts, floor) * step
    return _UNSETTLED


def _slope(means: Array, counts: Array, floor: float) -> Array:
    """Half of the deviance's derivative."""
    return (means - counts) / np.maximum(means, floor)


def _pearson(means: Array, counts: Array, floor: float) -> float:
    return float(np.sum((means - counts) ** 2 / np.maximum(np.maximum(means, counts), floor)))


def _step_length(means: Array, step: Array, pull: Array, counts: Array, floor: float) -> float:
    """At the step's end the prior balances the model's `pull`, which bounds its slope before."""

    def derivative(length: float) -> float:
        return float((_slope(means + length * step, counts, floor) + pull) @ step)

    return 1.0 if derivative(1) <= 0 else scipy.optimize.brentq(derivative, 0, 1, rtol=1e-2)
