"""Least squares without the outliers: the data that the other data contradict.

A linear smoother, whose mu GCV chooses, predicts each datum from the rest. That never suspects a
datum which alone determines a part of x. But it does suspect those beside an edge, so a prior that
allows edges has the last word, in a fit under Huber's loss.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from ..._problem.stopping import Stopping
from ..._rules.rules import Classical, Fixed, Picard
from ..._run.info import Status
from ..._run.run import Stepping, Steps
from ..._terms.base import Prior, parts_of
from ..._terms.losses import Squared
from ..._terms.priors import Quadratic, TotalVariation
from ..._typing import Array
from ..penalised.scaled_problem import ScaledProblem
from .error_scale import ErrorScale
from .fits import Fits

# The constants were chosen on curves, pictures and spikes with 8% of outliers.

_LIMIT = 4.0  # deviations. One normal error in 16,000 is larger
_HUBER = 1.5  # deviations, beyond which an error pulls no harder
_DOUBT = 0.6  # of the limit. From there on a datum is left out, so that it cannot hide others
# The limit falls by at most this factor in a stage, or a peak would be cut off before it is fitted.
_COOLING = 3.0
_FIRST_LIMIT, _STRONG = 10.0, 0.9  # it starts at a multiple of this quantile of the errors
_FLICKER = 0.15  # times the root of their number: good data that cross the limit by chance
_MOST_STAGES, _CLEAN_STAGES = 20, 3  # the last are those with no gross outlier left in the fit
_ABSURD = 1e4  # times the limit
_HUBER_STEPS = 100  # at most
_SETTLED = 0.02  # of the suspects, that may still change
_STEADY = 0.9  # a factor in the limit
_LEAST_SHARE = 1e-3  # of the degrees of freedom
_MOST_OUTLIERS = 0.4
_EDGE_MU = 1.4  # in deviations: total variation then flattens a lone outlier, but no edge
_CHANCE_NON_ZEROS = 0.45  # for each datum, that noise alone may give a sparse x

_GCV = Classical(name="gcv")


def with_robust_loss(fits: Fits) -> Steps:
    rule, size = fits.problem.rule, fits.system.b.size
    outliers, limit = yield from find_outliers(fits)
    count = int(outliers.sum())
    if rule.noise_norm:
        rule = replace(rule, noise_norm=rule.noise_norm * math.sqrt(1 - count / size))
    fits.history.assumed.update(
        outliers=fits.system.in_shape_of_b(outliers), outlier_threshold=limit
    )
    yield from fits.fit(rule, ~outliers)
    found = f"Set aside {count} of the {size} data as outliers"
    if fits.info.converged and count > _MOST_OUTLIERS * size:
        return Status.INACCURATE, (
            f"{found}, too many to trust the rest. If the noise differs from datum to datum, give "
            "weights."
        )
    return fits.info.status, f"{fits.info.message} {found}."


def find_outliers(fits: Fits) -> Stepping[tuple[Array, float]]:
    """Which data are outliers, and the error that makes one."""
    problem, scale = fits.problem, ErrorScale(fits.system)
    pairs = zip(parts_of(problem.prior), problem.terms, strict=True)
    weighted = [part for part, term in pairs if not term.is_constraint]
    prior = next((each for each in weighted if not isinstance(each, Quadratic)), None)
    if prior is None:
        smooth: Any = weighted[0] if weighted else Quadratic()
        if len(weighted) < len(problem.terms) and smooth.penalty is None:  # a shape says more
            smooth = Quadratic("curvature" if max(problem.system.dims) > 2 else "gradient")
        errors, limit = yield from _by_smoother(fits, scale, prior=smooth)
        return errors > limit, limit
    if isinstance(prior, TotalVariation):
        smooth = Quadratic("gradient", prior.axes)
        errors, limit = yield from _by_smoother(fits, scale, prior=smooth, bounds=None)
        return (yield from _by_huber(fits, scale, prior, _EDGE_MU, errors > _DOUBT * limit, limit))
    rows, columns = fits.system.op.shape
    mu = -2 * float(scipy.special.ndtri(_CHANCE_NON_ZEROS / 2 * min(rows / columns, 1 / 3)))
    return (yield from _by_huber(fits, scale, prior, mu, np.ones(rows, bool), 0.0))


def _by_smoother(fits: Fits, scale: ErrorScale, **smoother: Any) -> Stepping[tuple[Array, float]]:
    """The error of each datum when the others predict it, and the one that makes an outlier."""
    b, limit, patience = fits.system.b, math.inf, _CLEAN_STAGES
    is_kept = np.ones(b.size, bool)
    is_signal = np.zeros(b.size, bool)
    for _ in range(_MOST_STAGES):
        misfit = b - (yield from fits.fit(_GCV, is_kept, **smoother))
        if fits.history.choice.finds_no_noise:  # data that were kept for fitting can fool GCV
            misfit = b - (yield from fits.fit(Picard(), is_kept, **smoother))
        # A datum draws the fit towards itself. Without it, its error would be this large.
        errors = abs(scale.centred(misfit)) / np.where(
            is_kept, max(fits.free_share(), _LEAST_SHARE), 1
        )
        final, was_kept = _LIMIT * scale.deviation(errors), is_kept
        errors[is_signal] = 0
        limit = min(limit, _FIRST_LIMIT * float(np.quantile(errors, _STRONG)))
        while True:
            limit = max(limit / _COOLING, final)
            is_kept = errors <= _DOUBT * limit
            if limit == final or not _agree(~is_kept, ~was_kept):
                break
        is_clean = limit == final and errors[was_kept].max() <= _COOLING * limit
        patience -= is_clean
        if is_clean and (
            patience <= 0 or _agree(~is_kept, ~was_kept, _FLICKER * math.sqrt(b.size))
        ):
            if not (is_peak := scale.smooth_peaks(misfit, ~is_kept, limit)).any():
                break
            is_signal, is_kept, patience = is_signal | is_peak, is_kept | is_peak, _CLEAN_STAGES
    return errors, limit


def _by_huber(
    fits: Fits, scale: ErrorScale, prior: Prior, mu_per_sigma: float, suspects: Array, known: float
) -> Stepping[tuple[Array, float]]:
    """Only `suspects` may lose weight. The limit follows the residual, unless it is `known`."""
    if not suspects.any():
        return suspects, known
    system, b = fits.system, fits.system.b
    stopping = Stopping(min(fits.problem.stopping.maxiter, _HUBER_STEPS))
    scaled = ScaledProblem(replace(fits.problem, prior=prior, loss=Squared()))
    gain = scaled.scale / scaled.system.data_norm * scaled.scale
    del scaled
    outliers, predicted = suspects, system.op.range.empty()
    system.op.forward(fits.problem.at_first.first_guess() if fits.x is None else fits.x, predicted)
    errors = np.abs(b - predicted).astype(float)
    limit = known or _LIMIT * max(float(np.quantile(errors, _STRONG)), scale.deviation(errors))
    for _ in range(_MOST_STAGES):
        sigma = limit / _LIMIT
        # Huber's loss is the same for all large errors, and the solver is spared the absurd ones.
        capped = np.minimum(errors, _ABSURD * limit)
        nearer = predicted + (b - predicted) * (capped / np.maximum(errors, limit))
        data = np.where(capped < errors, nearer, b)
        weights = np.where(suspects, _HUBER * sigma / np.maximum(capped, _HUBER * sigma), 1)
        rule = Fixed(mu_per_sigma * sigma * gain)
        predicted = yield from fits.fit(rule, weights, data, stopping=stopping, prior=prior)
        earlier_errors, errors = errors, np.abs(b - predicted).astype(float)
        earlier_limit = limit
        limit = known or max(_LIMIT * scale.deviation(errors), limit / _COOLING)
        earlier, outliers = outliers, suspects & (errors > limit)
        is_steady = _agree(outliers, outliers & (errors > _STEADY * earlier_errors))
        if is_steady and limit > _STEADY * earlier_limit and _agree(outliers, earlier):
            break
    return outliers, limit


def _agree(one: Array, other: Array, slack: float = 0.0) -> bool:
    return bool(np.count_nonzero(one != other) <= _SETTLED * np.count_nonzero(one) + slack)
