"""From a finished result to its verdict. Nothing here changes the result."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

from .._problem.problem import Problem
from .._rules.criteria import LCurve
from .._rules.rules import Fixed, Rule
from .._rules.survey import Choice
from . import verdicts
from .info import Status, Verdict
from .iterate import Iterate


class End(enum.Enum):
    SOLVED = enum.auto()
    EXACT_DATA = enum.auto()  # no noise has come to light in the steps that exact data may take
    AT_THE_ORIGIN = enum.auto()  # what the prior leaves free fits the data
    STEADY = enum.auto()  # by xtol
    STALLED = enum.auto()  # short of the minimiser


@dataclass(frozen=True)
class Result:
    """Rounding may have left this relative `error` in x, of which `tolerance` may stay."""

    iterate: Iterate
    end: End = End.SOLVED
    error: float = 0.0
    tolerance: float = 0.0
    note: str = ""  # to be added to a success


def diagnose(
    problem: Problem,
    rule: Rule,
    choice: Choice,
    result: Result,
    objection: Callable[[], Verdict | None],
) -> Verdict:
    """The first finding counts. The last is an `objection` that only the method can see."""
    iterate, eps = result.iterate, problem.system.op.eps
    ceiling, is_spoiled = rule.ceiling(problem.at_first.units), result.error > result.tolerance
    is_within = ceiling is not None and iterate.residual_norm <= ceiling
    is_exact = result.end is End.EXACT_DATA or (choice.finds_no_noise and not is_within)

    if result.end is End.AT_THE_ORIGIN:
        return verdicts.FREE_FIT
    if result.end is End.STALLED:
        return verdicts.NOT_STATIONARY
    if result.end is End.STEADY:
        return verdicts.contradiction(iterate) or verdicts.steady(problem.stopping.xtol)
    if is_exact and not is_spoiled:
        failure = verdicts.contradiction(iterate)
        if failure and problem.count_constraints():
            return verdicts.UNMET_CONSTRAINTS
        return failure or objection() or _noted(verdicts.exact_data(iterate), result)
    if ceiling is not None and not is_within:
        return verdicts.unreachable(
            iterate,
            rule,
            problem.is_ill_posed or isinstance(rule, Fixed),
            problem.count_constraints() > 0,
        )
    if isinstance(choice.criterion, LCurve) and (choice.is_at_the_edge or not choice.is_settled):
        return verdicts.NO_CORNER
    if choice.criterion and not choice.is_settled:
        return verdicts.unsettled(iterate)
    if is_spoiled:
        return verdicts.spoiled_by_rounding(result.error, eps, rule, iterate.mu > 1)
    if choice.criterion and choice.is_at_the_edge:
        return verdicts.edge_of_search(iterate, eps, rule)
    failure = (None if is_within else verdicts.contradiction(iterate)) or objection()
    has_no_weight = not problem.is_plain and all(term.is_constraint for term in problem.terms)
    success = verdicts.CONSTRAINED if has_no_weight else verdicts.success(iterate, rule, choice)
    return failure or _noted(success, result)


def _noted(verdict: Verdict, result: Result) -> Verdict:
    return Status.CONVERGED, verdict[1] + result.note
