"""The weights of several priors, or of one that has no cheap trace.

Rough solves by ADMM are scored by the rule's risk, or by how well they predict data that was left
out. The risk sets the proportions alone, and the usual search then finds their common factor.
"""

import math
from dataclasses import replace

import numpy as np

from .._problem.problem import Problem
from .._problem.system import LinearSystem
from .._problem.weights import reweighted
from .._rules.coordinates import least_score
from .._rules.criteria import Risk
from .._rules.rules import Classical, Fixed, Holdout
from .._rules.sampled import Sample
from .._run import verdicts
from .._run.info import Status
from .._run.run import History, Solve, Stepping, Steps
from .._terms.base import Sum, parts_of
from .._terms.foreign import Foreign
from .._typing import Array
from .penalised.scaled_problem import ScaledProblem
from .proximal.splitting import Splitting

SHARES = "shares"  # the key under which the fits of a loss hand them on

_ENOUGH_LEFT_OUT, _MOST_FOLDS, _LEAST_SHARE = 400, 5, 0.1  # data; and the share of one fold
_CHANCE = 1.0  # variances of the noise
_CAUTION = 0.3  # of the degrees of freedom that x takes, which GCV counts twice
_ALIKE = 2e-3  # of the error on data that was left out
_BUMP = 0.15  # of it too. Where the weights are far too small, it is level, and rough
_NEGLIGIBLE = 0.02
_EXACT = 1e-8  # of their energy: an error that needs no smaller weights


def with_chosen_weights(problem: Problem, history: History, solve: Solve) -> Steps:
    rule = problem.rule
    history.method = Splitting.name
    if isinstance(rule, Holdout):
        method, weights = yield from _by_holdout(problem, history)
    else:
        method, weights = yield from _by_risk(problem, history)
    weights = weights * method.scaled.scales**2
    mu = float(weights[weights > 0][0])
    prior = Sum(parts_of(problem.prior), tuple((weights / mu).tolist()))
    history.assumed[SHARES] = prior.shares
    rule = rule.settled_at(mu) if isinstance(rule, Holdout) else rule
    start = history.latest.x
    del method
    verdict = yield from solve(replace(problem, prior=prior, rule=rule, start=start), history)
    may_be_empty = verdict[0] is Status.CONVERGED and isinstance(rule, Fixed)
    if may_be_empty and _fits_nothing(problem.system, history.latest.x):
        return verdicts.no_signal(history.latest)
    return verdict


def _fits_nothing(system: LinearSystem, x: Array) -> bool:
    """Beside the typical residual, since outliers may hold most of its norm."""
    residual = system.misfit(x)
    fitted = system.op.forward(x - system.first_guess(), system.op.range.empty())
    return fitted <= _NEGLIGIBLE * math.sqrt(residual.size) * float(np.median(abs(residual)))


def _by_risk(problem: Problem, history: History) -> Stepping[tuple[Splitting, Array]]:
    method, rule = Splitting(ScaledProblem(problem), history), problem.rule
    units = method.scaled.units
    start = yield from _first_weights(method, (rule.sigma(units) or 0) * math.sqrt(units.size))
    if not (isinstance(rule, Classical) and isinstance(risk := rule.criterion(units), Risk)):
        return method, start

    def score(weights: Array) -> Stepping[float]:
        """In variances of the noise, it is about the number of data."""
        residual, _, trace, _ = yield from _trial(method, start, weights, needs_trace=True)
        if not risk.variance:  # close to interpolation, GCV is a ratio of two errors
            trace = max(trace - _CAUTION * (units.size - trace), trace / units.size)
        return float(risk.of(np.array(residual), np.array(trace))) + 2 * risk.variance * units.size

    weights = yield from least_score(score, start[start > 0], _CHANCE / units.size)
    return method, _spread(start, weights)


def _by_holdout(problem: Problem, history: History) -> Stepping[tuple[Splitting, Array]]:
    """The steps of the first fold are those of the solve."""
    size = problem.system.b.size
    share = max(min(_ENOUGH_LEFT_OUT / size, 1 / _MOST_FOLDS), _LEAST_SHARE)
    count = min(math.ceil(_ENOUGH_LEFT_OUT / size / share - 1e-9), _MOST_FOLDS, size)
    fold_of = np.random.default_rng(0).permutation(size) // math.ceil(share * size)
    folds = [
        _Fold(problem, fold_of == n, History(problem) if n else history)
        for n in range(min(count, fold_of.max() + 1))
    ]
    lead = folds[0].method
    start = yield from _first_weights(lead, 0.0)

    def score(weights: Array) -> Stepping[float]:
        yield from _trial(lead, start, weights, needs_trace=False)
        for fold in folds[1:]:
            own = (lead.scaled.scales / fold.method.scaled.scales)[start > 0] ** 2
            list(_trial(fold.method, start, own * weights, needs_trace=False))
        return sum(fold.error() for fold in folds)

    weights = yield from least_score(score, start[start > 0], _ALIKE, _BUMP)
    return lead, _spread(start, weights)


class _Fold:
    def __init__(self, problem: Problem, is_left_out: Array, history: History) -> None:
        self._problem, self._is_left_out, self._history = problem, is_left_out, history
        system, loss = problem.system, problem.loss
        if isinstance(loss, Foreign):
            loss = replace(loss, places=np.arange(loss.size)[loss.places][~is_left_out])
        rest = replace(problem, system=reweighted(system, ~is_left_out, system.b), loss=loss)
        self.method = Splitting(ScaledProblem(rest), history)

    def error(self) -> float:
        system, loss = self._problem.system, self._problem.loss
        misfit = system.misfit(self._history.latest.x)
        misfit *= self._is_left_out
        if isinstance(loss, Foreign):
            return loss(-misfit) - loss(0 * misfit)
        exact = _EXACT * self._is_left_out.mean()
        return (system.op.range.norm(misfit) / self._problem.at_first.data_norm) ** 2 + exact


def _first_weights(method: Splitting, noise: float) -> Stepping[Array]:
    """The priors share the work evenly."""
    method.shares = method.typical_weights() / method.typical_weights().max()
    yield from method.first_mu(noise)
    weights = method.typical_weights()
    return weights / np.count_nonzero(weights)


def _trial(method: Splitting, start: Array, weights: Array, needs_trace: bool) -> Stepping[Sample]:
    method.shares = _spread(start, weights / weights.max())
    return method.trial(float(weights.max()), needs_trace)


def _spread(like: Array, weights: Array) -> Array:
    """With a zero for each constraint."""
    spread = np.zeros(like.size)
    spread[like > 0] = weights
    return spread
