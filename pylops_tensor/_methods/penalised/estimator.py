"""What the methods on a `ScaledProblem` share: the record, the trials, and the last checks."""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._checks import is_single
from ..._problem.penalty import is_named_penalty
from ..._rules import picard
from ..._rules.bracketing import EXACT_STEPS, Span
from ..._rules.colour import ResidualsAt
from ..._rules.criteria import Gcv
from ..._rules.curves import VANISHING, Curve
from ..._rules.guards import MOSTLY_NOISE
from ..._rules.rules import Discrepancy, Fixed, Picard, Rule
from ..._rules.sampled import Sample, SampledCurve
from ..._rules.survey import Choice
from ..._rules.trials import Trials
from ..._run import verdicts
from ..._run.accuracy import rounding_limit
from ..._run.diagnosis import End, Result
from ..._run.info import Verdict
from ..._run.iterate import Iterate
from ..._run.overdamping import NEARLY_ALL
from ..._run.run import History, Stepping, Value, at_most
from ..._terms.priors import Quadratic, TotalVariation
from ..._typing import Array
from ..search import EarlyEnd, Method
from .null_space import remove_shared_null_vectors
from .run_off import NOT_BLOCKY, RUNS_OFF, has_run_off
from .scaled_problem import ScaledProblem

TYPICAL_NOISE = 0.02  # of the data: where a search starts if it knows no better
_FIRST_NOISE = 1e-2  # exact data is first solved as if it had this much, which fills any gaps
_RULE_ROUNDING = 1e-2  # of x: what rounding errors may add where a rule has chosen mu


class ScaledMethod(Method):
    """It solves for one mu at a time."""

    span: Span
    curve: Curve | None = None  # on which mu is being chosen

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled.given, history)
        self.scaled, self.pencil = scaled, scaled.pencil
        self._solved_for, self._error = math.nan, 0.0

    @property
    @abc.abstractmethod
    def x(self) -> Array:
        """The array from which the latest iterate is formed."""

    @abc.abstractmethod
    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        """Solve fully. Returns the relative error that rounding has left in x."""

    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]:
        if choice.mu != self._solved_for:
            self._error = yield from self.minimise(choice.mu, self.problem.rtol)
        result, op = self.ended(End.SOLVED), self.pencil.op
        tolerance = max(self.problem.stopping.rtol or 0, rounding_limit(self.problem.system.op.eps))
        if rule.name is not None:
            tolerance = max(tolerance, _RULE_ROUNDING)
            if choice.mu >= self.span.highest and is_single(op.eps):
                result = replace(result, note=verdicts.LARGEST_SINGLE_MU + result.note)
        return replace(result, error=self._error, tolerance=tolerance)

    def ended(self, end: End) -> Result:
        note = verdicts.SHARED_NULL_VECTOR if self.settle_null_space() else ""
        return Result(self.history.latest, end, note=note)

    def settle_null_space(self) -> bool:
        """Of all minimisers, take the nearest to the origin. Returns whether there are several."""
        is_constrained = any(term.given.is_constraint for term in self.scaled.terms)
        if (
            self.scaled.bounds
            or is_constrained
            or not remove_shared_null_vectors(self.pencil, self.x)
        ):
            return False
        self.history.record(replace(self.history.latest))  # which forms it anew
        return True

    def objection(self, choice: Choice) -> Verdict | None:
        iterate, system = self.history.latest, self.problem.at_first
        leaves_nearly_all = iterate.residual_norm > NEARLY_ALL * max(
            system.b_norm, system.data_norm
        )
        if leaves_nearly_all and self._finds_no_signal(choice):
            return verdicts.no_signal(iterate)
        prior, rule = self.problem.prior, self.history.rule
        if self.problem.bounds or isinstance(rule, Fixed) or not self.scaled.sole_term:
            return None
        if isinstance(prior, Quadratic) and is_named_penalty(prior.penalty):
            return RUNS_OFF if has_run_off(self.scaled, iterate) else None
        if isinstance(prior, TotalVariation) and system.x0_norm:
            return NOT_BLOCKY if has_run_off(self.scaled, iterate) else None
        return None

    def _finds_no_signal(self, choice: Choice) -> bool:
        """The model finds it buried everywhere, or GCV gives up what a smaller mu would fit."""
        if not isinstance(choice.criterion, Gcv):
            return False
        if choice.fit:
            return bool((choice.fit.signal < choice.fit.noise).all())
        return bool(self.survey.curve.norms(np.array([VANISHING])).residual[0] < MOSTLY_NOISE)

    def record(
        self, form: Callable[[], Array], mu: float, residual: float, change: float, is_step: bool
    ) -> None:
        """Note the iterate of a new step, or replace the last. `form` gives y in a new array."""
        scaled, steps = self.scaled, len(self.history.rows) + is_step
        iterate = Iterate(scaled.system, lambda: scaled.unscaled(form()), steps, scaled.scale, mu)
        iterate.predicted, iterate.change, iterate.curve = residual, change, self.curve
        self.history.record(iterate)

    def fitter(self, residuals_at: ResidualsAt) -> picard.Fitter | None:
        """Of the Picard model. Under a sampled picture it could not tell noise from texture."""
        rule, pencil = self.problem.rule, self.pencil
        if not isinstance(rule, Picard | Discrepancy):  # no other asks for it
            return None
        if pencil.order and not rule.noise_norm and pencil.samples_a_picture:
            return None
        return functools.partial(picard.fit, residuals_at=residuals_at, order=pencil.order)


class AtTheOrigin(ScaledMethod):
    """What the prior leaves free fits the data, so every mu gives the same x."""

    name = ""

    @property
    def x(self) -> Array:
        return self.pencil.op.domain.zeros()

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        yield from ()
        self.record(lambda: self.x, mu, 0.0, 0.0, is_step=False)
        return 0.0

    def begin(self, rule: Rule) -> Stepping[None]:
        yield from self.minimise(0.0, 0.0)
        raise EarlyEnd(End.AT_THE_ORIGIN)

    def settle_null_space(self) -> bool:
        return False


class Estimator(ScaledMethod):
    """It learns the curve by trials. With `residuals_at`, its x is linear in the data."""

    survey: Trials
    residuals_at: ResidualsAt | None = None
    resolved_residual = 0.0  # below which its trials cannot show noise
    close_fit = 0.0  # a residual at which exact data has no more to give

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        self._looks_exact, self._last_exact_step = False, len(history.rows) + EXACT_STEPS

    def first_mu(self, noise: float) -> Stepping[float]:
        """Where a search starts, given the relative norm of the noise or 0."""
        yield from ()
        return 1.0

    @abc.abstractmethod
    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        """Solve as accurately as a rule needs it."""

    def begin(self, rule: Rule) -> Stepping[None]:
        units, first = self.scaled.units, 1.0
        if not isinstance(rule, Fixed):
            sigma = rule.sigma(units) if rule.name != "gcv" else None
            noise = _FIRST_NOISE if rule.noise_norm == 0 else (sigma or 0) * math.sqrt(units.size)
            first = yield from self.first_mu(noise)
        least_share = self.pencil.least_share if rule.name else 1.0
        curve = SampledCurve(units.size, self.pencil.op.margin, least_share)
        fit = self.fitter(self.residuals_at) if self.residuals_at else None
        self.survey = Trials(units, self.span, first, curve, fit)

    def explore(self, choice: Choice) -> Stepping[bool]:
        self._note_exactness(choice.finds_no_noise)
        is_unresolved = choice.is_at_the_edge and choice.least_residual <= self.resolved_residual
        if is_unresolved and not self.problem.rule.noise_norm:  # the model has found only rounding
            raise EarlyEnd(End.EXACT_DATA)
        if choice.is_settled:
            return False
        if choice.rtol is None:  # a rough solve will do
            sample = yield from self._within_budget(self.trial(choice.mu, choice.needs_trace))
            self.survey.add(choice.mu, sample, choice.needs_trace)
            self.survey.span, self.curve, self._solved_for = self.span, self.survey.curve, math.nan
        else:
            self._error = yield from self.minimise(choice.mu, choice.rtol)
            residual = self.history.latest.residual_norm / self.survey.units.data
            self.survey.add_accurate(choice.mu, residual)
            self._solved_for = choice.mu
        return True

    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]:
        return self._within_budget(super().solve(rule, choice))

    def _within_budget(self, steps: Stepping[Value]) -> Stepping[Value]:
        """Exact data would draw mu down for ever."""
        left = self._last_exact_step - len(self.history.rows) if self._looks_exact else math.inf
        if (result := (yield from at_most(left, steps))) is None:
            raise EarlyEnd(End.EXACT_DATA)
        return result

    def _note_exactness(self, looks_exact: bool) -> None:
        if looks_exact or self._looks_exact:
            residual = math.sqrt(self.survey.curve.columns()[1][0])
            if residual <= (self.close_fit if looks_exact else self.resolved_residual):
                raise EarlyEnd(End.EXACT_DATA)
        self._looks_exact = looks_exact
