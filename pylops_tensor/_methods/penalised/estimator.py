"""What the choice of mu asks of a method: a trial, and a full solve."""

import abc
from dataclasses import replace

from ..._rules.colour import Residuals
from ..._rules.curves import Spectrum
from ..._rules.sampled import Sample
from ..._rules.search import EXACT_STEPS, Span
from ..._run.run import Stepping
from ..._typing import Array
from .null_space import remove_shared_null_vectors
from .scaled_problem import ScaledProblem

TYPICAL_NOISE = 0.02  # of the data: where a search starts if it knows no better


class Estimator(abc.ABC):
    """Solves a problem for one mu after another, and records each step."""

    span: Span
    resolved_residual = 0.0  # below which its trials cannot show noise
    exact_steps: float = EXACT_STEPS  # that it may take once the data looks exact
    close_fit = 0.0  # a residual at which exact data has no more to give

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem

    @property
    @abc.abstractmethod
    def x(self) -> Array:
        """The array from which the latest iterate is formed."""

    def first_mu(self, noise: float) -> Stepping[float]:
        """Where a search starts, given the relative norm of the noise or 0."""
        yield from ()
        return 1.0

    @abc.abstractmethod
    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        """Solve as accurately as a rule needs it."""

    @abc.abstractmethod
    def solve(self, mu: float, rtol: float) -> Stepping[float]:
        """Solve fully. Returns the relative error that rounding has left in x."""

    def settle_null_space(self) -> bool:
        """Of all minimisers, take the nearest to the origin. Returns whether there are several."""
        problem, history = self.problem, self.problem.run.history
        if problem.bounds is not None or not remove_shared_null_vectors(problem.pencil, self.x):
            return False
        history.record(replace(history.latest))  # which forms it anew
        return True


class LinearEstimator(Estimator):
    """One whose x is linear in the data, so that the Picard model can choose its mu."""

    spectrum: Spectrum | None = None  # if the whole curve is known without trials

    @abc.abstractmethod
    def residuals(self, mu: Array) -> Residuals:
        """At these values of mu, or at the nearest trials."""
