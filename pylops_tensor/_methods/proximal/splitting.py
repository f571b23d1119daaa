"""How ADMM serves the choice of mu: rough solves, with a `Probe` beside them for the trace."""

import math
from dataclasses import replace

from ..._rules.bracketing import Span, span_of_a_norm
from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._run.run import History, Stepping
from ..._typing import Array
from ..penalised.estimator import TYPICAL_NOISE, Estimator
from ..penalised.scaled_problem import ScaledProblem
from .admm import Admm
from .probe import Probe
from .quadratic_step import ShiftedInverse
from .splits import Box, Part, Smooth, Split
from .squared_loss import SquaredLoss

# All were chosen on the problems of benchmarks/blocky.py. There the true gap was at most about the
# estimate, so the first keeps the objective within 0.1%.
_GAP, _TRIAL_GAP, _ROUGH_GAP = 5e-4, 4e-3, 4e-2
_TRIAL_STEPS, _CONTINUATION_STEPS, _ROUGH_STEPS = 400, 100, 20  # at most
_ROUGH_FITS = 4
_QUIET_NOISE = 0.004  # of the data. Rough fits cannot measure less
_SMALLEST_RESIDUAL = 1e-5  # below it, the errors of a trial look like noise
_CONTINUATION, _FAR_ABOVE = (1e-2, 1e-3, 1e-4), 30  # noise levels, while their mu is so far above
# Steps before the gap is first estimated: from a cold start, a warm one, and for the last solve.
_COLD_WAIT, _WARM_WAIT, _FINAL_WAIT = 10, 8, 80
_CHECK_EVERY, _CHECK_SLOWING = 4, 12  # steps; and so many add one
_STEADY = 0.02  # the change of a trial's residual in its last steps
_FIRST_RHO = 2.0  # makes a norm's threshold a part of a typical entry
_FIRST_QUADRATIC_MU = 100  # times the squared relative noise
# Times the precision and the peak. Below it, the rounding errors of many steps pile up in x.
_LEAST_QUADRATIC_MU = 100


class Splitting(Estimator):
    name = "ADMM"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil, inverse, x = self.pencil, ShiftedInverse(self.pencil), scaled.first_guess()
        op, peak = pencil.op, inverse.peak
        if scaled.is_quadratic:
            prior: Part = Smooth(pencil)
            rho, power = pencil.typical_share, 0.5
            lowest = _LEAST_QUADRATIC_MU * op.eps * peak * pencil.least_share
            self.span = Span(lowest, 1 / pencil.least_mu, is_rough=True)
        else:
            rho, power = _FIRST_RHO * math.sqrt(op.domain.real_dimension * peak), 1.0
            prior = Split(scaled.term.function, scaled.term.operator, x, rho)
            lowest = self._mu_for(op.margin) * pencil.least_share
            self.span = replace(span_of_a_norm(lowest, op.domain.real_dimension), climbs_first=True)
        box = Box(scaled.bounds, scaled.identity(), x, rho, power, peak) if scaled.bounds else None
        self._admm = Admm(pencil, inverse, SquaredLoss(pencil, scaled.b, x), prior, box, x)
        self._probe: Probe[Admm] | None = None
        self._steps, self._noise, self._least_row = 0, TYPICAL_NOISE, math.sqrt(pencil.least_share)
        self.resolved_residual = _SMALLEST_RESIDUAL * self._least_row

    @property
    def x(self) -> Array:
        return self._admm.x

    def first_mu(self, noise: float) -> Stepping[float]:
        """A rough fit leaves about the noise. Quieter noise is approached by trials."""
        typical_row = math.sqrt(self.pencil.typical_share)
        self._noise = noise or TYPICAL_NOISE * typical_row
        for _ in range(_ROUGH_FITS):
            yield from self._iterate(self._mu_for(self._noise), _ROUGH_GAP, _ROUGH_STEPS)
            left = max(self._admm.loss.residual, _QUIET_NOISE * typical_row)
            if noise or 1 / 2 < left / self._noise < 2:
                break
            self._noise = left
        return self._mu_for(self._noise)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        loss = self._admm.loss
        if not needs_trace:
            self._probe = None
            yield from self._iterate(mu, _TRIAL_GAP, _TRIAL_STEPS)
            return Sample(loss.residual**2, 1.0)
        noise = min(self._noise, 2 * loss.residual)
        self._probe = probe = self._probe or Probe(self._admm, self.pencil, noise)
        probe.stay_below(noise)
        yield from self._iterate(mu, _TRIAL_GAP, _TRIAL_STEPS)
        return Sample(loss.residual**2, 1.0, max(probe.trace(), LEAST_ROUGH_TRACE))

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        self._probe = None
        is_cold = not self._steps and self.problem.start is None
        if is_cold and (self.pencil.is_wide or not self.scaled.is_quadratic):
            for noise in _CONTINUATION:  # a tiny mu is best approached from larger ones
                if (larger := self._mu_for(noise * self._least_row)) > _FAR_ABOVE * mu:
                    yield from self._iterate(larger, _TRIAL_GAP, _CONTINUATION_STEPS)
        yield from self._iterate(mu, _GAP, math.inf)
        return 0.0

    def _mu_for(self, noise: float) -> float:
        """A first guess, for noise of this norm relative to the data."""
        if self.scaled.is_quadratic:
            return _FIRST_QUADRATIC_MU * noise**2
        return noise / math.sqrt(self.pencil.op.range.real_dimension)

    def _iterate(self, mu: float, gap: float, most_steps: float) -> Stepping[None]:
        admm, loss, is_final = self._admm, self._admm.loss, gap <= _GAP
        perturbed = self._probe.state if self._probe else None
        for each in filter(None, (admm, perturbed)):
            each.set_mu(self.pencil.representable(mu))
        next_check = _WARM_WAIT if self._steps else _COLD_WAIT
        if is_final:  # after a warm start, the first steps say little of the way ahead
            next_check = max(next_check, min(self._steps, _FINAL_WAIT))
        count, earlier = 0, math.inf
        while count < most_steps:
            yield
            admm.step()
            if perturbed:
                perturbed.step(leader=admm)
            count, self._steps = count + 1, self._steps + 1
            self.record(admm.solution, admm.mu, loss.residual, admm.change, is_step=True)
            if count == next_check:
                next_check += _CHECK_EVERY + count // _CHECK_SLOWING
                # Where the penalty is most of the objective, the gap says little of the residual.
                is_steady = math.isclose(loss.residual, earlier, rel_tol=_STEADY)
                is_due = is_final or is_steady or loss.residual < self.resolved_residual
                if is_due and admm.is_optimal(gap, is_final and self.pencil.is_wide):
                    return
            if count == next_check - _CHECK_EVERY:
                earlier = loss.residual
