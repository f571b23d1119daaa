"""How ADMM serves the choice of mu: rough solves, with a `Probe` beside them for the trace."""

import math

import numpy as np

from ..._rules.bracketing import Span, span_of_a_norm
from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._run.diagnosis import End, Result
from ..._run.run import History, Stepping
from ..._typing import Array
from ..penalised.dense_pair import is_small
from ..penalised.estimator import TYPICAL_NOISE, Estimator
from ..penalised.scaled_problem import ScaledProblem
from .admm import Admm
from .probe import Probe

# All were chosen on the problems of benchmarks/blocky.py. There the true gap was at most about the
# estimate, so the first keeps the objective within 0.1%.
_GAP, _TRIAL_GAP, _ROUGH_GAP = 5e-4, 4e-3, 4e-2
_SMALL_GAP, _POLISHING_STEPS = 1e-7, 1000  # where steps cost next to nothing
_TRIAL_STEPS, _CONTINUATION_STEPS, _ROUGH_STEPS = 400, 100, 20  # at most
_ROUGH_FITS = 4
_SPARSE = 3  # unknowns for each datum
_QUIET_NOISE = 0.004  # of the data. Rough fits cannot measure less
_SMALLEST_RESIDUAL = 1e-5  # below it, the errors of a trial look like noise
_CONTINUATION, _FAR_ABOVE = (1e-2, 1e-3, 1e-4), 30  # noise levels, while their mu is so far above
# Steps before the gap is first estimated: from a cold start, a warm one, and for the last solve.
_COLD_WAIT, _WARM_WAIT, _FINAL_WAIT = 10, 8, 80
_CHECK_EVERY, _CHECK_SLOWING = 4, 12  # steps; and so many add one
_FEW_DEGREES, _FEW_SHARE = 10, 0.05
_STEADY = 0.02  # the change of a trial's residual in its last steps
_FIRST_QUADRATIC_MU = 100  # times the squared relative noise
# Times the precision and the peak. Below it, the rounding errors of many steps pile up in x.
_LEAST_QUADRATIC_MU = 100


class Splitting(Estimator):
    """ADMM. `shares` are the weights of the terms, over mu."""

    name = "ADMM"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil, op = self.pencil, self.pencil.op
        self._admm, self.shares = Admm(scaled, scaled.first_guess()), scaled.shares
        if scaled.is_quadratic:
            lowest = _LEAST_QUADRATIC_MU * op.eps * self._admm.peak * pencil.least_share
            self.span = Span(lowest, 1 / pencil.least_mu, is_rough=True)
        else:
            lowest = self._mu_for(op.margin) * pencil.least_share
            self.span = span_of_a_norm(lowest, op.domain.real_dimension)
        self.span = self.span if scaled.sole_term else self.span.with_less_caution()
        self._probe: Probe[Admm] | None = None
        self._steps = 0
        self._noise = TYPICAL_NOISE
        self._least_row = math.sqrt(pencil.least_share)
        self.resolved_residual = _SMALLEST_RESIDUAL * self._least_row

    @property
    def x(self) -> Array:
        return self._admm.x

    def first_mu(self, noise: float) -> Stepping[float]:
        """A rough fit leaves about the noise. Quieter noise is approached by trials."""
        typical_row = math.sqrt(self.pencil.typical_share)
        self._noise = max(noise, self.resolved_residual) if noise else TYPICAL_NOISE * typical_row
        yield from self._fill_gaps(self._mu_for(self._noise))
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
        if is_cold:
            yield from self._fill_gaps(mu)
        if is_cold and (self.pencil.is_wide or not self.scaled.is_quadratic):
            for noise in _CONTINUATION:  # a tiny mu is best approached from larger ones
                if (larger := self._mu_for(noise * self._least_row)) > _FAR_ABOVE * mu:
                    yield from self._iterate(larger, _TRIAL_GAP, _CONTINUATION_STEPS)
        yield from self._iterate(mu, _GAP, math.inf)
        if is_small(self.pencil):
            left = self.history.limit - len(self.history.rows) - 1
            yield from self._iterate(mu, _SMALL_GAP, min(_POLISHING_STEPS, left))
        return 0.0

    def ended(self, end: End) -> Result:
        """The solution may be a prior's or the bounds' copy of x, whose residual differs."""
        if end is End.EXACT_DATA or not self.scaled.sole_term:
            latest = self.history.latest
            residual = self._admm.loss.at(self._admm.solution()).residual
            self.record(self._admm.solution, latest.mu, residual, latest.change, is_step=False)
        return super().ended(end)

    def typical_weights(self) -> Array:
        """Of each term by itself, for the noise that `first_mu` has found."""
        terms = self.scaled.terms
        return np.array(
            [self._mu_for(self._noise, t.is_quadratic) * (not t.given.is_constraint) for t in terms]
        )

    def _fill_gaps(self, mu: float) -> Stepping[None]:
        """Between few data, a small mu would take thousands of steps to level the first spikes."""
        sparseness = self.pencil.cells_per_datum
        larger = self._mu_for(min(TYPICAL_NOISE * sparseness, 1))
        if sparseness > _SPARSE and self.pencil.order and larger > mu:
            yield from self._iterate(larger, _TRIAL_GAP, _CONTINUATION_STEPS)

    def _mu_for(self, noise: float, is_quadratic: bool | None = None) -> float:
        """A first guess, for noise of this norm relative to the data."""
        if self.scaled.is_quadratic if is_quadratic is None else is_quadratic:
            return _FIRST_QUADRATIC_MU * noise**2
        return noise / math.sqrt(self.pencil.op.range.real_dimension)

    def _iterate(self, mu: float, gap: float, most_steps: float) -> Stepping[None]:
        admm, loss, is_final = self._admm, self._admm.loss, gap <= _GAP
        perturbed = self._probe.state if self._probe else None
        mu = self.pencil.representable(float(mu))  # NumPy's would promote single precision
        for each in filter(None, (admm, perturbed)):
            each.reweigh(mu * self.shares if self.shares.any() else np.ones(1))
        next_check = _WARM_WAIT if self._steps else _COLD_WAIT
        if is_final:  # after a warm start, the first steps say little of the way ahead
            next_check = max(next_check, min(self._steps, _FINAL_WAIT))
        count, earlier = 0, np.full(2, np.inf)
        while count < most_steps:
            yield
            admm.step()
            if perturbed:
                perturbed.step(leader=admm)
            count, self._steps = count + 1, self._steps + 1
            self.record(admm.solution, mu, loss.residual, admm.change, is_step=True)
            if count == next_check:
                next_check += _CHECK_EVERY + count // _CHECK_SLOWING
                # Where the penalty is most of the objective, the gap says little of a trial.
                is_steady = np.allclose(self._watched(), earlier, _STEADY, 0)
                is_due = is_final or is_steady or loss.residual < self.resolved_residual
                if is_due and admm.is_optimal(gap, is_final and self.pencil.is_wide):
                    return
            if count == next_check - _CHECK_EVERY:
                earlier = self._watched()

    def _watched(self) -> Array:
        """The residual, and the degrees of freedom that x takes. A few of those are no change."""
        size = self.pencil.op.range.real_dimension
        taken = size - self._probe.trace() if self._probe else 0.0
        return np.array([self._admm.loss.residual, taken + _FEW_DEGREES + _FEW_SHARE * size])
