"""Counts: Poisson's deviance, by iteratively reweighted least squares.

Each step minimises a quadratic model of it, with the prior. While mu is being chosen, the model is
Fisher's: least squares with the variances m, under which the noise has a known size.
"""

import math

import numpy as np
import scipy.optimize

from ..._rules.rules import Classical, Evidence, Fixed, Holdout
from ..._run.info import Status, Verdict
from ..._run.run import Stepping, Steps
from ..._terms.losses import Poisson
from ..._typing import Array
from .fits import Fits

# A first fit and a rule need more caution: a datum's weight would depend on its own noise.
_FIRST_ADDED, _LEAST_FOR_A_RULE = 30.0, 0.2  # counts; and a share of the count, or of 1
_MOST_STEPS = 30
_GAIN = 3e-4  # of the deviance: the last step's
_UNDERDISPERSED = 0.5  # of the variance of counts
_ETA = 1.5  # Pearson's statistic scatters widely where counts are few

_UNSETTLED: Verdict = (
    Status.MAXITER,
    "The fit to the counts has not settled, as happens where op x would be negative. Give "
    "bounds=(0, None), or a larger mu.",
)
_NOT_COUNTS: Verdict = (
    Status.NOISE_UNREACHABLE,
    "b scatters more than counts do, or op cannot produce it. Divide b by the detector's gain, and "
    "give any background; or use the squared loss with weights.",
)


def with_poisson_loss(fits: Fits, loss: Poisson) -> Steps:
    counts, rule = loss.counts, fits.problem.rule
    means = loss.background + (yield from fits.fit(rule, 1 / (counts + _FIRST_ADDED)))
    are_counts = True
    if isinstance(rule, Classical):
        are_counts = not _are_scaled_down(loss, means, fits.free_share())
        if are_counts:
            rule = _knowing_the_noise(rule, counts.size)
        variances = np.maximum(means, _LEAST_FOR_A_RULE * loss.unit * np.maximum(counts, 1))
        means = loss.background + (yield from fits.fit(rule, 1 / variances))
    if fits.info.status is Status.NOISE_UNREACHABLE:
        return _NOT_COUNTS
    if not (fits.info.converged and math.isfinite(fits.info.mu)):
        return fits.info.status, fits.info.message

    fixed = rule if isinstance(rule, Fixed) else Fixed(fits.info.mu, name=rule.name)
    failure = yield from _minimise(fits, loss, fixed, means.astype(float))
    taken_as = "as counts" if are_counts else "as a multiple of counts, since it scatters less"
    return failure or (Status.CONVERGED, f"Solved for Poisson's deviance, with b {taken_as}.")


def _are_scaled_down(loss: Poisson, means: Array, free_share: float) -> bool:
    """Whether b holds rates, or was normalised. Its noise is then known but for a factor."""
    is_whole = np.allclose(loss.counts, loss.counts.round(), rtol=1e-6, atol=0)
    return not is_whole and loss.pearson(means) < _UNDERDISPERSED * free_share * means.size


def _knowing_the_noise(rule: Classical, size: int) -> Classical:
    kind, name = (
        (type(rule), rule.name) if isinstance(rule, Evidence | Holdout) else (Classical, "upre")
    )
    holds = rule.holds_the_residual
    return kind(
        name=name,
        noise_norm=math.sqrt(size),
        eta=_ETA,
        holds_the_residual=holds,
        noise_is_nominal=True,
    )


def _minimise(fits: Fits, loss: Poisson, rule: Fixed, means: Array) -> Stepping[Verdict | None]:
    """Newton's method. Returns a verdict only if it fails."""
    for _ in range(_MOST_STEPS):
        weights = loss.curvature(means)
        target = means - loss.slope(means) / weights
        fitted = loss.background + (yield from fits.fit(rule, weights, target - loss.background))
        if not fits.info.converged:
            return fits.info.status, fits.info.message
        step = fitted - means
        if weights @ step**2 <= _GAIN * max(loss.pearson(fitted), loss.unit):
            return None
        means = means + _step_length(loss, means, step, weights * (target - fitted)) * step
    return _UNSETTLED


def _step_length(loss: Poisson, means: Array, step: Array, pull: Array) -> float:
    """At the step's end the prior balances the model's `pull`, which bounds its slope before."""

    def derivative(length: float) -> float:
        return float((loss.slope(means + length * step) + pull) @ step)

    return 1.0 if derivative(1) <= 0 else scipy.optimize.brentq(derivative, 0, 1, rtol=1e-2)
