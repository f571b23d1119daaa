"""One iterative solve: its history, and the steps of its method one at a time.

A method is a generator. It records its iterates, yields before each step, and returns a verdict.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from .._krylov.basis import BasisFullError
from .._krylov.maps import NonFiniteError
from .._problem.options import ParameterChoice, Stopping
from .._problem.system import LinearSystem
from .._typing import Array
from . import verdicts
from .info import SolveInfo, Verdict, report
from .iterate import Iterate

Steps: TypeAlias = Generator[None, None, Verdict]

Method: TypeAlias = Callable[["Run"], Steps]

Result = TypeVar("Result")
Stepping: TypeAlias = Generator[None, None, Result]

WORK_VECTORS = 7


def at_most(count: float, steps: Stepping[Result]) -> Stepping[Result | None]:
    """The result of `steps`, or None if it takes more than `count` of them."""
    try:
        next(steps)
        while count > 0:
            yield
            count -= 1
            next(steps)
    except StopIteration as end:
        return end.value
    finally:
        steps.close()
    return None


class History:
    """A row for each step, in the order of `SolveInfo.history`, and the latest iterate."""

    def __init__(self, system: LinearSystem, limit: int) -> None:
        self.rows: list[tuple[float, ...]] = []
        self.latest = Iterate(system)
        self.limit = limit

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


class Run:
    """It is over when `verdict` is set. `capacity` is how many vectors a basis may hold.

    An iteration may start from the `guess`, which has no part in the problem.
    """

    def __init__(
        self,
        method: Method,
        system: LinearSystem,
        choice: ParameterChoice,
        stopping: Stopping,
        work_vectors: int = WORK_VECTORS,
        guess: Array | None = None,
    ) -> None:
        self.guess, self.assumed = guess, dict[str, Any]()
        self.system, self.choice, self.stopping = system, choice, stopping
        self.capacity = stopping.basis_capacity(system, work_vectors)
        self.history = History(system, stopping.maxiter)
        self.verdict = verdicts.at_the_start(system, choice)
        self._steps = method(self)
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
        except StopIteration as end:  # without a value if an exception has ended the method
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
        x, iterate = self.solution(), self.history.latest
        try:
            iterate.residual_norm  # noqa: B018
        except NonFiniteError:
            iterate.residual_norm, self.verdict = math.nan, verdicts.NON_FINITE
        verdict = self.verdict or verdicts.out_of_steps(iterate, self.choice, self.stopping)
        info = report(iterate, self.choice, verdict, self.history.rows)
        return x, replace(info, assumed=info.assumed | self.assumed)

    def complete(self) -> tuple[Array, SolveInfo]:
        while self.is_running:
            self.advance()
        return self.finish()
