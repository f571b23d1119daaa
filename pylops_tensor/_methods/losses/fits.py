"""One weighted fit after another, as the steps of one solve."""

from dataclasses import replace
from typing import Any

from ..._problem.problem import Problem
from ..._problem.weights import reweighted
from ..._rules.rules import Rule
from ..._run.info import SolveInfo
from ..._run.iterate import Iterate
from ..._run.run import History, Run, Solve, Stepping
from ..._terms.losses import Squared
from ..._typing import Array


class Fits:
    """Each starts from `x`, the solution of the last. `maxiter` holds for each alone."""

    info: SolveInfo

    def __init__(self, problem: Problem, history: History, solve: Solve) -> None:
        self.problem = problem
        self.system = problem.system
        self.history = history
        self._solve = solve
        self.x: Array | None = None

    def fit(
        self, rule: Rule, weights: Array, data: Array | None = None, **changes: Any
    ) -> Stepping[Array]:
        """`weights` multiply the squares of the misfit. Returns the data that x predicts."""
        history, stopping = self.history, self.problem.stopping
        system = reweighted(self.system, weights**0.5, self.system.b if data is None else data)
        changes.setdefault(
            "stopping", stopping if rule.name is None else replace(stopping, rtol=None)
        )
        posed = replace(
            self.problem, system=system, rule=rule, loss=Squared(), start=self.x, **changes
        )
        inner = Run(posed, self._solve, history.assumed)
        earlier = len(history.rows)
        while inner.is_running:
            yield
            inner.advance()
            self._record(inner.history.latest, earlier)
        self.x, self.info = inner.finish()
        self._record(replace(inner.history.latest, form=self.x.copy), earlier)
        history.rule, history.choice = inner.history.rule, inner.history.choice
        history.method, history.assumed = inner.history.method, inner.history.assumed
        return self.system.op.image(self.x)

    def free_share(self) -> float:
        """Of the degrees of freedom, that the last fit has left to its residual, if it is known."""
        iterate = self.history.latest
        return iterate.trace() / iterate.system.op.range.real_dimension

    def _record(self, iterate: Iterate, earlier: int) -> None:
        self.history.record(replace(iterate, steps=earlier + iterate.steps))
