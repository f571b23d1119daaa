"""From a `Problem` to its verdict. Each layer poses simpler problems to the next."""

from dataclasses import replace

import numpy as np

from .._problem.penalty import is_automatic
from .._problem.problem import Problem
from .._rules.rules import Classical, Fixed, Holdout
from .._run import verdicts
from .._run.info import Status
from .._run.probes import equilibrated, is_well_conditioned
from .._run.run import History, Run, Steps, until
from .._terms.base import Sum
from .._terms.losses import Poisson, Robust, Squared
from .._terms.priors import Quadratic, ReweightedL1
from .losses.fits import Fits
from .losses.poisson import with_poisson_loss
from .losses.robust import with_robust_loss
from .penalised.automatic import with_automatic_penalty
from .proximal.noise_level import if_correlated, with_noise_level
from .proximal.sparsity import with_reweighting
from .search import search
from .select import select_method
from .weighing import SHARES, with_chosen_weights


def start(problem: Problem) -> Run:
    run = Run(problem, _under_any_loss)
    if isinstance(problem.loss, Robust):  # also if there is nothing to solve
        none = problem.system.in_shape_of_b(np.zeros(problem.system.b.size, bool))
        run.history.assumed.setdefault("outliers", none)
    return run


def _under_any_loss(problem: Problem, history: History) -> Steps:
    if isinstance(problem.loss, Robust):
        return (yield from with_robust_loss(Fits(problem, history, least_squares)))
    if isinstance(problem.loss, Poisson) and problem.loss.counts.any():
        return (yield from with_poisson_loss(Fits(problem, history, least_squares), problem.loss))
    status, message = yield from least_squares(problem, history)
    if not isinstance(problem.loss, Squared):
        return status, message
    if status is Status.CONVERGED and (revised := if_correlated(problem, history)):
        status, message = yield from least_squares(revised, history)
    return status, message + verdicts.outliers(history.latest)


def least_squares(problem: Problem, history: History) -> Steps:
    """With any prior. What must be known before mu is chosen is found first."""
    prior = problem.prior
    if isinstance(prior, Quadratic) and is_automatic(prior.penalty) and not problem.is_plain:
        return (yield from with_automatic_penalty(problem, history, least_squares))
    if isinstance(prior, ReweightedL1):
        return (yield from with_reweighting(problem, history, least_squares))
    if problem.bounds is not None or not isinstance(prior, Quadratic):
        problem = with_noise_level(problem, history)
    if isinstance(prior, Sum) and prior.shares is None and isinstance(problem.rule, Fixed):
        problem = replace(problem, prior=replace(prior, shares=history.assumed.get(SHARES)))
    elif isinstance(problem.rule, Holdout) or _has_open_shares(problem):
        return (yield from with_chosen_weights(problem, history, _by_plan))
    if _may_need_no_damping(problem):
        return (yield from _undamped_if_blind(problem, history))
    status, message = yield from _by_plan(problem, history)
    if status is Status.CONVERGED and problem.is_plain and not problem.is_ill_posed:
        message += verdicts.untouched_unknowns(history.latest) + verdicts.background(history.latest)
    return status, message


def _by_plan(problem: Problem, history: History) -> Steps:
    plan = select_method(problem)
    method = plan.method(history)
    verdict = yield from until(plan.is_spent, search(problem.rule, method))
    if verdict is None:
        assert plan.successor is not None
        del method
        method = plan.successor(history)
        verdict = yield from search(problem.rule, method)
    for fallback in plan.fallbacks:
        rule = method.hand_over(verdict)
        del method
        if not (rule and (other := fallback(history))):
            break
        method = other
        verdict = yield from search(rule, method)
    return verdict


def _has_open_shares(problem: Problem) -> bool:
    is_open = isinstance(problem.prior, Sum) and problem.prior.shares is None
    return is_open and sum(not term.is_constraint for term in problem.terms) > 1


def _may_need_no_damping(problem: Problem) -> bool:
    rule, prior = problem.rule, problem.prior
    is_bounded = (
        problem.bounds is not None and isinstance(prior, Quadratic) and prior.penalty is None
    )
    return is_bounded and isinstance(rule, Classical) and not rule.sigma(problem.at_first.units)


def _undamped_if_blind(problem: Problem, history: History) -> Steps:
    """Under a well-conditioned operator GCV has nothing to go by, and the bounds will do."""
    if not is_well_conditioned(op := problem.system.op):
        verdict = yield from _by_plan(problem, history)
        if verdict[0] is not Status.OVERDAMPED or not is_well_conditioned(equilibrated(op)):
            return verdict
    verdict = yield from _by_plan(replace(problem, rule=Fixed(0.0)), history)
    return verdicts.UNDAMPED if verdict[0] is Status.CONVERGED else verdict
