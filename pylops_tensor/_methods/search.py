"""The one search for mu: a rule chooses on what a method knows, until the method knows enough."""

import abc
from typing import ClassVar

from .._problem.problem import Problem
from .._rules.rules import Rule
from .._rules.survey import Choice, Survey
from .._run.diagnosis import End, Result, diagnose
from .._run.info import Verdict
from .._run.run import History, Stepping, Steps


class EarlyEnd(Exception):
    """The latest iterate is the result, although the rule has not settled."""

    def __init__(self, end: End) -> None:
        self.end = end


class Method(abc.ABC):
    """It learns the Tikhonov curve of one problem, solves for a mu, and records each step."""

    name: ClassVar[str]
    survey: Survey

    def __init__(self, problem: Problem, history: History) -> None:
        self.problem, self.history = problem, history

    def begin(self, rule: Rule) -> Stepping[None]:
        """Make the `survey`, if that takes steps."""
        yield from ()

    def explore(self, choice: Choice) -> Stepping[bool]:
        """Learn more of the curve. False if this choice needs no more, or there is no more."""
        yield from ()
        return False

    @abc.abstractmethod
    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]: ...

    def ended(self, end: End) -> Result:
        return Result(self.history.latest, end)

    def objection(self, choice: Choice) -> Verdict | None:
        """To a result that has passed all other checks."""
        return None

    def hand_over(self, verdict: Verdict) -> Rule | None:
        """The rule under which an exact method would do better, if it would."""
        return None


def search(rule: Rule, method: Method) -> Steps:
    """The rule may be replaced twice: if the data corrects its noise, or the result misses it."""
    history = method.history
    history.method, history.rule = method.name, rule
    try:
        yield from method.begin(rule)
        while True:
            choice = history.choice = rule.choose(method.survey)
            rule = history.rule = choice.revised or rule
            if (yield from method.explore(choice)):
                continue
            result = yield from method.solve(rule, choice)
            stricter = rule.after(choice, result.iterate.residual_norm, method.survey.units)
            if stricter is None:
                break
            rule = stricter
    except EarlyEnd as early:
        choice, result = history.choice, method.ended(early.end)
    return diagnose(method.problem, rule, choice, result, lambda: method.objection(choice))
