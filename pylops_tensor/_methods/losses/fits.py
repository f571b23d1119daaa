"""One weighted fit after another, as the steps of one solve."""

import math
from dataclasses import replace

from ..._problem.options import ParameterChoice
from ..._problem.weights import reweighted
from ..._run.info import SolveInfo
from ..._run.iterate import Iterate
from ..._run.run import Method, Run, Stepping
from ..._typing import Array


class Fits:
    """Each starts from `x`, the solution of the last. `maxiter` holds for each alone."""

    info: SolveInfo

    def __init__(self, run: Run, method: Method, maxiter: int) -> None:
        self.run, self.system, self._method, self._maxiter = run, run.system, method, maxiter
        self.x: Array | None = None

    def fit(
        self,
        choice: ParameterChoice,
        weights: Array,
        data: Array | None = None,
        method: Method | None = None,
        most_steps: float = math.inf,
    ) -> Stepping[Array]:
        """`weights` multiply the squares of the misfit. Returns the data that x predicts."""
        system = reweighted(self.system, weights**0.5, self.system.b if data is None else data)
        stopping = replace(self.run.stopping, maxiter=int(min(self._maxiter, most_steps)))
        if choice.mu is None:
            stopping = replace(stopping, rtol=None)
        inner = Run(method or self._method, system, choice, stopping, guess=self.x)
        earlier = len(self.run.history.rows)
        while inner.is_running:
            yield
            inner.advance()
            self._record(inner.history.latest, earlier)
        x, self.info = inner.finish()
        self._record(replace(inner.history.latest, form=x.copy), earlier)
        self.x, self.run.choice = x, inner.choice
        self.run.assumed.update(inner.assumed)
        self.system.op.forward(x, predicted := self.system.op.range.empty())
        return predicted

    def free_share(self) -> float:
        """Of the degrees of freedom, that the last fit has left to its residual, if it is known."""
        iterate = self.run.history.latest
        return iterate.trace() / iterate.system.op.range.real_dimension

    def _record(self, iterate: Iterate, earlier: int) -> None:
        self.run.history.record(replace(iterate, steps=earlier + iterate.steps))
