"""One iterative solve: its history, and its steps one at a time.

A solve is a generator. It records its iterates, yields before each step, and returns a verdict.
"""

import itertools
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from .._krylov.basis import BasisFullError
from .._krylov.maps import NonFiniteError
from .._problem.problem import Problem
from .._rules.survey import Choice
from .._typing import Array
from . import verdicts
from .info import SolveInfo, Verdict, report
from .iterate import Iterate

Steps: TypeAlias = Generator[None, None, Verdict]

Value = TypeVar("Value")
Stepping: TypeAlias = Generator[None, None, Value]


def at_most(count: float, steps: Stepping[Value]) -> Stepping[Value | None]:
    """The result of `steps`, or None if it takes more than `count` of them."""
    return until(lambda taken: taken >= count, steps)


def until(is_spent: Callable[[int], bool], steps: Stepping[Value]) -> Stepping[Value | None]:
    """The result of `steps`, or None once the number that was taken `is_spent`."""
    try:
        next(steps)
        for taken in itertools.count():
            if is_spent(taken):
                break
            yield
            next(steps)
    except StopIteration as end:
        return end.value
    finally:
        steps.close()
    return None


class History:
    """A row for each step, in the order of `SolveInfo.history`, and the latest of all else."""

    def __init__(self, problem: Problem) -> None:
        self.rows: list[tuple[float, ...]] = []
        self.limit = problem.most_steps
        self.latest = Iterate(problem.at_first)
        self.rule, self.choice = problem.rule, Choice(math.inf)
        self.method = ""
        self.assumed: dict[str, Any] = {}

    def record(self, iterate: Iterate) -> Iterate:
        """A second iterate in one step replaces the first."""
        unit = iterate.system.data_norm
        bounds = iterate.predicted * unit, iterate.lower_bound * unit
        if iterate.steps:
            self.rows[iterate.steps - 1 :] = [
                (iterate.damp * iterate.damp, *bounds, iterate.change)
            ]
        self.latest = iterate
        return iterate


Solve: TypeAlias = Callable[[Problem, History], Steps]


class Run:
    """It is over when `verdict` is set. An earlier one may have `assumed` something."""

    def __init__(self, problem: Problem, solve: Solve, assumed: Mapping[str, Any] = {}) -> None:
        self.problem = problem
        self.system = problem.at_first
        self.history = History(problem)
        self.history.assumed.update(assumed)
        self.verdict = verdicts.at_the_start(self.system, problem.rule)
        self._steps = solve(problem, self.history)
        self.advance()  # as far as the first step

    @property
    def is_running(self) -> bool:
        return self.verdict is None and len(self.history.rows) < self.history.limit

    def advance(self) -> None:
        """Take one step, and set the verdict if it settles the matter."""
        if self.verdict is not None:
            return
        try:
            next(self._steps)
        except StopIteration as end:  # without a value if an exception has ended the solve
            self.verdict = end.value or verdicts.INTERRUPTED
        except NonFiniteError:
            self.verdict = verdicts.NON_FINITE
        except BasisFullError:
            self.verdict = verdicts.MEMORY_LIMIT

    def solution(self) -> Array:
        """The latest iterate or, if that overflows, x0."""
        try:
            return self.history.latest.x
        except NonFiniteError:
            self.history.latest, self.verdict = Iterate(self.system), verdicts.NON_FINITE
            return self.history.latest.x

    def finish(self) -> tuple[Array, SolveInfo]:
        """The solution and its record. Without a verdict, the steps ran out."""
        self._steps.close()  # it refers back to this run, which would keep the basis alive
        x, history = self.solution(), self.history
        iterate = history.latest
        try:
            iterate.residual_norm  # noqa: B018
        except NonFiniteError:
            iterate.residual_norm, self.verdict = math.nan, verdicts.NON_FINITE
        verdict = self.verdict or verdicts.out_of_steps(self.problem, history.rule, iterate)
        verdict = verdicts.despite_the_adjoint(self.system.op, verdict)
        info = report(iterate, history.rule, verdict, history.rows, history.choice)
        return x, replace(info, method=history.method, assumed=info.assumed | history.assumed)

    def complete(self) -> tuple[Array, SolveInfo]:
        while self.is_running:
            self.advance()
        return self.finish()
