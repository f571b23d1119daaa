"""Least squares without the outliers: the data that the other data contradict.

A linear smoother, whose mu GCV chooses, predicts each datum from the rest. That never suspects a
datum which alone determines a part of x. But it does suspect those beside an edge, so a prior that
allows edges has the last word, in a fit under Huber's loss.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ..._problem.options import ParameterChoice
from ..._run.info import Status
from ..._run.probes import typical_gain
from ..._run.run import Method, Stepping, Steps
from ..._typing import Array
from .fits import Fits

# The constants were chosen on curves, pictures and spikes with 8% of outliers.

_LIMIT = 4.0  # deviations. One normal error in 16,000 is larger
_HUBER = 1.5  # deviations, beyond which an error pulls no harder
_DOUBT = 0.6  # of the limit. From there on a datum is left out, so that it cannot hide others
# The limit falls by at most this factor in a stage, or a peak would be cut off before it is fitted.
_COOLING = 3.0
_FIRST_LIMIT, _STRONG = 10.0, 0.9  # it starts at a multiple of this quantile of the errors
_FLICKER = 0.15  # times the root of their number: good data that cross the limit by chance
MOST_STAGES, _CLEAN_STAGES = 20, 3  # the last are those with no gross outlier left in the fit
_ABSURD = 1e4  # times the limit
_HUBER_STEPS = 100  # at most
_SETTLED = 0.02  # of the suspects, that may still change
_STEADY = 0.9  # a factor in the limit
_LEAST_SHARE = 1e-3  # of the degrees of freedom
_LEAST_LIMIT, _ROUNDING = 1e-3, 100  # of the data's spread; and times its precision
_MOST_OUTLIERS = 0.4

_GCV = ParameterChoice("gcv", None, None, 1.0, is_provisional=True)


@dataclass(frozen=True)
class Judges:
    """The linear `smoother`, if one suits the prior. A prior that is a norm has `mu_per_sigma`.

    That is the mu which just keeps it from fitting noise, for an operator with a gain of 1.
    """

    smoother: Method | None
    mu_per_sigma: float | None = None


def robust_method(fits: Fits, judges: Judges) -> Steps:
    run, choice, b = fits.run, fits.run.choice, fits.system.b
    suspects, limit = yield from find_outliers(fits, judges)
    count = int(suspects.sum())
    if choice.noise_norm:
        choice = replace(choice, noise_norm=choice.noise_norm * math.sqrt(1 - count / b.size))
    run.assumed.update(outliers=fits.system.in_shape_of_b(suspects), outlier_threshold=limit)
    yield from fits.fit(choice, ~suspects)
    found = f"Set aside {count} of the {b.size} data as outliers"
    if fits.info.converged and count > _MOST_OUTLIERS * b.size:
        return Status.INACCURATE, (
            f"{found}, too many to trust the rest. If the noise differs from datum to datum, give "
            "weights."
        )
    return fits.info.status, f"{fits.info.message} {found}."


def find_outliers(fits: Fits, judges: Judges) -> Stepping[tuple[Array, float]]:
    """Which data are outliers, and the error that makes one."""
    suspects, limit = np.ones(fits.system.b.size, bool), 0.0
    if judges.smoother:
        errors, limit = yield from _by_smoother(fits, judges.smoother)
        suspects = errors > (_DOUBT if judges.mu_per_sigma else 1) * limit
    if judges.mu_per_sigma and suspects.any():
        return (yield from _by_prior(fits, judges.mu_per_sigma, suspects, limit))
    return suspects, limit


def _by_smoother(fits: Fits, smoother: Method) -> Stepping[tuple[Array, float]]:
    """The error of each datum when the others predict it, and the one that makes an outlier."""
    b, is_kept, limit = fits.system.b, np.ones(fits.system.b.size, bool), math.inf
    patience = _CLEAN_STAGES
    for _ in range(MOST_STAGES):
        predicted = yield from fits.fit(_GCV, is_kept, method=smoother)
        # A datum draws the fit towards itself. Without it, its error would be this large.
        free = max(fits.free_share(), _LEAST_SHARE)
        errors = np.abs(b - predicted).astype(float) / np.where(is_kept, free, 1)
        final, was_kept = _limit_for(errors, b), is_kept
        limit = min(limit, _FIRST_LIMIT * float(np.quantile(errors, _STRONG)))
        while True:
            limit = max(limit / _COOLING, final)
            is_kept = errors <= _DOUBT * limit
            if limit == final or not _agree(~is_kept, ~was_kept):
                break
        is_clean = limit == final and errors[was_kept].max() <= _COOLING * limit
        patience -= is_clean
        if is_clean and (not patience or _agree(~is_kept, ~was_kept, _FLICKER * math.sqrt(b.size))):
            break
    return errors, limit


def _by_prior(
    fits: Fits, mu_per_sigma: float, suspects: Array, known: float
) -> Stepping[tuple[Array, float]]:
    """Only `suspects` may lose weight. The limit follows the residual, unless it is `known`."""
    system, b = fits.system, fits.system.b
    gain, guilty, predicted = typical_gain([system.op]), suspects, system.op.range.empty()
    system.op.forward(system.first_guess() if fits.x is None else fits.x, predicted)
    errors = np.abs(b - predicted).astype(float)
    limit = known or max(_LIMIT * float(np.quantile(errors, _STRONG)), _limit_for(errors, b))
    for _ in range(MOST_STAGES):
        sigma = limit / _LIMIT
        # Huber's loss is the same for all large errors, and the solver is spared the absurd ones.
        tamed = np.minimum(errors, _ABSURD * limit)
        data = np.where(
            tamed < errors, predicted + (b - predicted) * (tamed / np.maximum(errors, limit)), b
        )
        weights = np.where(suspects, _HUBER * sigma / np.maximum(tamed, _HUBER * sigma), 1)
        choice = ParameterChoice(None, mu_per_sigma * sigma * gain, None, 1.0)
        predicted = yield from fits.fit(choice, weights, data, most_steps=_HUBER_STEPS)
        earlier, errors = errors, np.abs(b - predicted).astype(float)
        before, limit = limit, known or max(_limit_for(errors, b), limit / _COOLING)
        accused, guilty = guilty, suspects & (errors > limit)
        is_steady = _agree(guilty, guilty & (errors > _STEADY * earlier))
        if is_steady and limit > _STEADY * before and _agree(guilty, accused):
            break
    return guilty, limit


def _limit_for(errors: Array, b: Array) -> float:
    deviation = float(np.median(errors) / scipy.special.ndtri(0.75))
    return max(_LIMIT * deviation, _least_limit(b))


def _least_limit(b: Array) -> float:
    """Exact data has no outliers, although the errors of a fit to it have long tails."""
    size = float(np.median(abs(b))) or float(np.mean(abs(b)))
    spread = float(np.median(abs(b - np.median(b.real)))) or size
    return max(_LEAST_LIMIT * spread, _ROUNDING * float(np.finfo(b.dtype).eps) * size)


def _agree(one: Array, other: Array, slack: float = 0.0) -> bool:
    return bool(np.count_nonzero(one != other) <= _SETTLED * np.count_nonzero(one) + slack)
