"""What penalties, total variation and bounds share: choose mu by trial solves, and verify it."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..._checks import is_single
from ..._problem.options import RESIDUAL_RULES
from ..._rules.criteria import MOSTLY_NOISE, Risk
from ..._rules.picard import Fit
from ..._rules.sampled import Sample, SampledCurve
from ..._rules.search import Minimum, Span, looks_exact, next_for_residual, next_on_ladder
from ..._rules.stated_noise import StatedNoise
from ..._run import verdicts
from ..._run.accuracy import rounding_limit
from ..._run.info import Status, Verdict
from ..._run.overdamping import NEARLY_ALL
from ..._run.run import Result, Stepping, Steps, at_most
from . import dense_pair
from .estimator import Estimator, LinearEstimator
from .scaled_problem import ScaledProblem
from .surveys import CornerSurvey, Known, ModelSurvey, Survey, samples_a_picture

# Of x, where a rule has chosen mu: far below the error that the choice itself leaves.
_RULE_RTOL = 1e-4
_RULE_ROUNDING = 1e-2  # what rounding errors may add to that
_RESIDUAL_RTOL = 1e-3  # how closely a residual is matched
_MARGINS = 8  # of rounding errors, by which it stays inside its band
_NEAR_THE_TARGET = 1e-2  # where the errors of rough solves would mislead a secant
_MOST_MATCHES, _FEW_TRIALS = 40, 4
_FIRST_NOISE = 1e-2  # exact data is first solved as if it had this much, which fills any gaps
_FIRST_REACH = 0.0, 5.0  # of mu, before a rule has a say
_HARMLESS = 1e-9  # a mu, over the least squared singular value


class _ExactData(Exception):
    """No noise has come to light within the steps that exact data may take."""


def iterate_or_decompose(
    problem: ScaledProblem,
    iterative: Callable[[], Estimator],
    exact: Callable[[], Estimator],
    most_unknowns: int,
    patience: int,
    iterates_if_small: bool = False,
) -> Steps:
    """The exact method, up to `most_unknowns`, takes what is small, uneven, or slow to converge."""
    pencil, choice = problem.pencil, problem.run.choice
    is_feasible = dense_pair.fits(pencil, most_unknowns)
    is_small = dense_pair.is_small(pencil) and (not iterates_if_small or pencil.is_uneven)
    is_cold = problem.run.guess is None
    if not (is_small or (is_feasible and is_cold and pencil.is_uneven)):
        steps = at_most(patience if is_feasible else math.inf, regularise(iterative()))
        if verdict := (yield from steps):
            return verdict
        problem.run.choice = choice
    return (yield from regularise(exact()))


def regularise(estimator: Estimator) -> Steps:
    if not estimator.problem.signal:
        return estimator.problem.stay_at_the_origin()
    search = _Search(estimator)
    try:
        verdict = yield from search.solve()
    except _ExactData:
        verdict = verdicts.exact_data(search.run.history.latest)
    if verdict[0] is Status.CONVERGED and estimator.settle_null_space():
        return verdict[0], verdict[1] + verdicts.SHARED_NULL_VECTOR
    return verdict


class _Search:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._problem = estimator, estimator.problem
        self.run, self._system = estimator.problem.run, estimator.problem.system
        self._mu, self._error = math.nan, 0.0
        self._least_mu = 0.0  # down to which the curve is known
        self._is_exact = self._is_cut_short = self._is_overdamped = False
        self._last_exact_step = len(self.run.history.rows) + estimator.exact_steps

    @property
    def _span(self) -> Span:
        return self._estimator.span

    def solve(self) -> Steps:
        choice = self.run.choice = replace(self.run.choice, fit=None)  # it was another method's
        problem = self._problem
        ceiling = choice.ceiling(self.run.system)
        if choice.mu is not None:
            rtol = self.run.stopping.accuracy(self.run.system)
            yield from self._solve(choice.mu / problem.scale / problem.scale, rtol)
        elif choice.rule == "lcurve":
            yield from self._survey(corner := CornerSurvey(self._system.op.eps))
            yield from self._solve(corner.mu or self._least_mu)
            if not corner.mu:
                return verdicts.NO_CORNER
        elif choice.rule == "picard" and (fit := (yield from self._fit_model())):
            self.run.choice = replace(choice, fit=fit)
            yield from self._within_budget(self._solve(max(fit.mu, self._least_mu)))
            is_buried = not choice.noise_norm and (fit.signal < fit.noise).all()
            self._is_overdamped = bool(is_buried) and self._leaves_nearly_all()
        elif isinstance(criterion := choice.criterion(self._system), Risk):
            ceiling = yield from self._minimise(criterion)
        elif choice.noise_norm:
            ceiling = yield from self._meet_discrepancy()
        else:
            yield from self._fit_exactly()
        return self._verdict(ceiling)

    def _verdict(self, ceiling: float | None) -> Verdict:
        iterate, choice, eps = self.run.history.latest, self.run.choice, self._system.op.eps
        if self._is_exact and self._error <= _RULE_ROUNDING:
            return verdicts.contradiction(iterate) or verdicts.exact_data(iterate)
        if ceiling is not None and iterate.residual_norm > ceiling:
            return verdicts.unreachable(iterate, choice, self._problem.bounds is not None)
        allowed = max(self.run.stopping.rtol or 0, rounding_limit(eps))
        if self._error > (allowed if choice.mu else max(allowed, _RULE_ROUNDING)):
            return verdicts.spoiled_by_rounding(
                self._error, self._problem.pencil.op.eps, choice, self._mu > 1
            )
        if self._is_cut_short:
            return verdicts.edge_of_search(iterate, self._problem.pencil.op.eps)
        if self._is_overdamped:
            return verdicts.no_signal(iterate)
        if verdict := verdicts.contradiction(iterate):
            return verdict
        is_capped = choice.mu is None and self._mu >= self._span.highest
        status, message = verdicts.success(iterate, choice)
        if is_capped and is_single(self._problem.pencil.op.eps):
            message += verdicts.LARGEST_SINGLE_MU
        return status, message

    def _gives_up_signal(self, minimum: Minimum) -> bool:
        """Whether GCV leaves most of b as noise, although a smaller mu fits most of it."""
        squares = minimum.curve.columns()[1]
        is_most = self._leaves_nearly_all() or minimum.hides_signal
        return self.run.choice.is_gcv and is_most and bool(squares[0] < MOSTLY_NOISE)

    def _leaves_nearly_all(self) -> bool:
        size = max(self.run.system.b_norm, self.run.system.data_norm)
        return self.run.history.latest.residual_norm > NEARLY_ALL * size

    def _solve(self, mu: float, rtol: float = _RULE_RTOL) -> Stepping[float]:
        """Returns the true residual, relative to the data."""
        self._mu = mu
        self._error = yield from self._estimator.solve(mu, rtol)
        return self.run.history.latest.residual_norm / self._system.data_norm

    def _new_curve(self) -> SampledCurve:
        pencil = self._problem.pencil
        return SampledCurve(
            self._system.op.range.real_dimension, pencil.op.margin, pencil.least_share
        )

    def _within_budget(self, steps: Stepping[Result]) -> Stepping[Result]:
        """Exact data would draw mu down for ever."""
        budget = self._last_exact_step - len(self.run.history.rows) if self._is_exact else math.inf
        if (result := (yield from at_most(budget, steps))) is None:
            raise _ExactData
        return result

    def _note_exactness(self, curve: SampledCurve, is_exact: bool) -> None:
        residual = math.sqrt(curve.columns()[1][0])
        if self._is_exact and not is_exact and residual <= self._estimator.resolved_residual:
            raise _ExactData
        if is_exact and residual <= self._estimator.close_fit:
            raise _ExactData
        self._is_exact = is_exact

    def _survey(self, rule: Survey) -> Stepping[Known]:
        """The whole curve if it is known, and else trials until they surround the rule's choice."""
        estimator = self._estimator
        if isinstance(estimator, LinearEstimator) and (spectrum := estimator.spectrum):
            self._problem.curve = spectrum
            self._least_mu = self._span.clip(_HARMLESS * spectrum.extreme_singular_values()[0] ** 2)
            rule.look(spectrum)
            return spectrum
        self._problem.curve = curve = self._new_curve()
        mu: float | None = self._span.clip(1.0)
        while mu is not None:
            curve.samples[mu] = yield from self._within_budget(
                estimator.trial(mu, rule.needs_trace)
            )
            self._least_mu = min(curve.samples)
            reach = rule.look(curve) if len(curve.samples) >= _FEW_TRIALS else _FIRST_REACH
            # Far enough below any choice, a well-conditioned operator fits its noise exactly too.
            sinks = reach is not None and reach[0] < self._least_mu
            self._note_exactness(curve, sinks and looks_exact(curve))
            mu = next_on_ladder(curve, *reach, self._span) if reach else None
        return curve

    def _fit_model(self) -> Stepping[Fit | None]:
        if not isinstance(self._estimator, LinearEstimator):
            return None
        if self.run.choice.is_gcv and samples_a_picture(self._problem.pencil):
            return None
        yield from self._survey(model := ModelSurvey(self._estimator))
        return model.fit

    def _best_minimum(self, criterion: Risk) -> Stepping[Minimum]:
        curve = self._new_curve()
        noise = math.sqrt(criterion.variance * curve.size)
        mu: float | None = self._span.clip((yield from self._estimator.first_mu(noise)))
        while mu is not None:
            trial = self._estimator.trial(mu, needs_trace=True)
            curve.samples[mu] = yield from self._within_budget(trial)
            self._problem.curve, minimum = curve, Minimum(criterion, curve, self._span)
            mu = minimum.next_trial()
            is_swamped = minimum.residual > MOSTLY_NOISE and len(curve.samples) >= _FEW_TRIALS
            mu = None if is_swamped and self.run.choice.is_provisional else mu
            self._note_exactness(curve, minimum.finds_no_noise)
        return minimum

    def _minimise(self, criterion: Risk) -> Stepping[float | None]:
        """GCV or UPRE. Returns the largest residual that may count as success, if there is one."""
        minimum = yield from self._best_minimum(criterion)
        mu, curve = minimum.choice(), minimum.curve
        residual = yield from self._within_budget(self._solve(mu))
        is_at_the_edge = minimum.is_at_the_bottom and min(curve.samples) <= self._span.lowest
        is_at_the_edge &= not self._span.has_harmless_end
        self._is_cut_short = is_at_the_edge and not self._is_exact and residual > curve.rounding
        self._is_overdamped = self._gives_up_signal(minimum)
        noise = self.run.choice.stated_noise(self._system)
        if noise is None or not self.run.choice.is_ill_posed:
            return None
        # The risk says nothing of a noise_norm that is too small, so the residual is held to it.
        ceiling = noise.eta * noise.norm
        if minimum.residual > ceiling**2:
            ceiling = noise.ceiling
        if residual > ceiling:
            slack = _RESIDUAL_RTOL * ceiling
            yield from self._match(minimum.curve, mu, ceiling - 3 * slack, 3 * slack)
        return ceiling * self._system.data_norm

    def _aim(self) -> tuple[float, float]:
        """The residual that the discrepancy principle asks for, and how far it may be missed."""
        choice = self.run.choice
        assert choice.noise_norm and choice.rule in RESIDUAL_RULES
        noise = choice.noise_norm / self._system.data_norm
        ceiling = choice.eta * noise
        slack = min((ceiling - noise) / 2, _RESIDUAL_RTOL * ceiling)
        slack = max(slack, _MARGINS * self._system.op.margin * ceiling)
        highest = ceiling - slack
        return min(noise + slack, highest) if choice.rule == "quadrature" else highest, slack

    def _meet_discrepancy(self) -> Stepping[float | None]:
        noise = self.run.choice.stated_noise(self._system)
        assert noise is not None
        mu, is_level = yield from self._approach(curve := self._new_curve(), 1.0, noise)
        if is_level:
            fit, whole = (yield from self._fit_model()), self._problem.curve
            if fit and whole and (drawn := noise.drawn_norm(whole, fit)):
                self.run.choice, mu = self.run.choice.with_noise(drawn, self._system), fit.mu
            mu, _ = yield from self._approach(curve := self._new_curve(), mu)
        yield from self._match(curve, mu, *self._aim())
        return self.run.choice.ceiling(self.run.system)

    def _approach(
        self, curve: SampledCurve, mu: float, noise: StatedNoise | None = None
    ) -> Stepping[tuple[float, bool]]:
        """Rough solves, to near the aim. With True they have ended early, as chance may matter."""
        target, slack = self._aim()
        for _ in range(_MOST_MATCHES):
            curve.samples[mu] = yield from self._estimator.trial(mu, needs_trace=False)
            self._problem.curve, residual = curve, math.sqrt(curve.samples[mu].residual)
            is_near = abs(residual - target) <= max(slack, _RESIDUAL_RTOL * target) / 2
            if noise and (is_near or residual > target) and noise.is_level(curve, mu):
                return mu, True
            if is_near or (following := next_for_residual(curve, target, self._span)) is None:
                break
            mu = following
        return mu, False

    def _match(self, rough: SampledCurve, mu: float, target: float, slack: float) -> Stepping[None]:
        """Accurate solves, until the true residual is within `slack` of the `target`."""
        curve = self._new_curve()
        for known, sample in rough.samples.items():
            if abs(math.sqrt(sample.residual) / target - 1) > _NEAR_THE_TARGET and known != mu:
                curve.samples[known] = sample
        for _ in range(_MOST_MATCHES):
            residual = yield from self._solve(mu, min(_RULE_RTOL, slack))
            curve.samples[mu] = Sample(residual**2, 1.0)
            following = next_for_residual(curve, target, self._span)
            if following is None or abs(residual - target) <= slack:
                return
            mu = following

    def _fit_exactly(self) -> Stepping[None]:
        """Lower mu until the residual is at rounding level."""
        ceiling = (self.run.choice.ceiling(self.run.system) or 0.0) / self._system.data_norm
        curve, span = self._new_curve(), self._span
        mu = span.clip((yield from self._estimator.first_mu(_FIRST_NOISE)))
        while True:
            trial = self._estimator.trial(mu, needs_trace=False)
            sample = curve.samples[mu] = yield from self._within_budget(trial)
            self._problem.curve = curve
            self._note_exactness(curve, looks_exact(curve))
            if sample.residual <= (ceiling / 2) ** 2 or mu <= span.lowest:
                break
            mu = span.clip(mu / span.stride**2)
        self._is_exact &= (yield from self._within_budget(self._solve(mu))) > ceiling
