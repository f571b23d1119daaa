"""How ADMM serves the choice of mu.

Near its solution the estimator is linear in the data, with degrees of freedom that count flat
pieces or free entries. A twin solve with slightly changed data measures them (Ramani, Blu and
Unser), and GCV or UPRE then applies as it stands.
"""

import math
from collections.abc import Callable

from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._run.run import Stepping
from ..._typing import Array
from ..penalised.estimator import TYPICAL_NOISE, Estimator
from ..penalised.scaled_problem import ScaledProblem
from .admm import Admm
from .box import Box
from .quadratic_step import ShiftedInverse
from .squared_loss import SquaredLoss
from .terms import Prior

# All were chosen on the problems of benchmarks/blocky.py. There the true gap was at most about the
# estimate, so the first keeps the objective within 0.1%.
_GAP, _TRIAL_GAP, _ROUGH_GAP = 5e-4, 4e-3, 4e-2
_TRIAL_STEPS, _CONTINUATION_STEPS, _ROUGH_STEPS = 400, 100, 20  # at most
_ROUGH_FITS = 4
_QUIET_NOISE = 0.004  # of the data. Rough fits cannot measure less
_SMALLEST_RESIDUAL = 1e-5  # below it, the errors of a trial look like noise
_CONTINUATION, _FAR_ABOVE = (1e-2, 1e-3, 1e-4), 30  # noise levels, while their mu is so far above
_NUDGE, _LEAST_NUDGE = 0.3, 0.4  # of the twin's data: in sigmas, and as a power of the precision
# Steps before the gap is first estimated: from a cold start, a warm one, and for the last solve.
_COLD_WAIT, _WARM_WAIT, _FINAL_WAIT = 10, 8, 80
_CHECK_EVERY, _CHECK_SLOWING = 4, 12  # steps; and so many add one
_STEADY = 0.02  # the change of a trial's residual in its last steps


class Splitting(Estimator):
    """`prior_at` makes the prior from the first x and the largest eigenvalue of A'A."""

    def __init__(self, problem: ScaledProblem, prior_at: Callable[[Array, float], Prior]) -> None:
        super().__init__(problem)
        pencil, bounds, inverse = problem.pencil, problem.bounds, ShiftedInverse(problem.pencil)
        x = problem.first_guess()
        self._prior = prior = prior_at(x, inverse.peak)
        box = None if bounds is None else Box(bounds, pencil.op.domain, prior, x, inverse.peak)
        self._admm = Admm(pencil, inverse, SquaredLoss(pencil, problem.b, x), prior, box, x)
        self._twin: Admm | None = None
        self._op, self._least_row = pencil.op, math.sqrt(pencil.least_share)
        self._steps, self._noise, self._nudge = 0, TYPICAL_NOISE, 0.0
        self.span, self.resolved_residual = prior.span, _SMALLEST_RESIDUAL * self._least_row

    @property
    def x(self) -> Array:
        return self._admm.x

    def first_mu(self, noise: float) -> Stepping[float]:
        """A rough fit leaves about the noise. Quieter noise is approached by trials."""
        typical_row = math.sqrt(self.problem.pencil.typical_share)
        self._noise = noise or TYPICAL_NOISE * typical_row
        for _ in range(_ROUGH_FITS):
            yield from self._iterate(self._prior.mu_for(self._noise), _ROUGH_GAP, _ROUGH_STEPS)
            left = max(self._admm.loss.residual, _QUIET_NOISE * typical_row)
            if noise or 1 / 2 < left / self._noise < 2:
                break
            self._noise = left
        return self._prior.mu_for(self._noise)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        loss = self._admm.loss
        if not needs_trace:
            yield from self._iterate(mu, _TRIAL_GAP, _TRIAL_STEPS)
            return Sample(loss.residual**2, 1.0)
        twin, signs = self._nudged_twin()
        yield from self._iterate(mu, _TRIAL_GAP, _TRIAL_STEPS, twin)
        trace = self._op.range.dot(signs, twin.loss.r - loss.r).real / self._nudge
        return Sample(loss.residual**2, 1.0, max(trace, LEAST_ROUGH_TRACE))

    def _nudged_twin(self) -> tuple[Admm, Array]:
        """Its data differs by random signs, times a nudge that stays below the noise."""
        admm, space = self._admm, self._op.range
        space.fill_with_signs(2, signs := space.empty())
        noise = min(self._noise, 2 * admm.loss.residual)
        noise = max(noise, self._op.eps**_LEAST_NUDGE * self._least_row)
        nudge = _NUDGE * noise / math.sqrt(space.real_dimension)
        if self._twin is None:
            self._twin, self._nudge = admm.perturbed(nudge * signs), nudge
        elif nudge < self._nudge / 2:
            self._twin.draw_towards(admm, nudge / self._nudge)
            self._nudge = nudge
        return self._twin, signs

    def solve(self, mu: float, rtol: float) -> Stepping[float]:
        self._twin = None
        if self._prior.needs_continuation and not self._steps and self.problem.run.guess is None:
            for noise in _CONTINUATION:
                if (larger := self._prior.mu_for(noise * self._least_row)) > _FAR_ABOVE * mu:
                    yield from self._iterate(larger, _TRIAL_GAP, _CONTINUATION_STEPS)
        yield from self._iterate(mu, _GAP, math.inf)
        return 0.0

    def _iterate(
        self, mu: float, gap: float, most_steps: float, twin: Admm | None = None
    ) -> Stepping[None]:
        admm, loss, is_final = self._admm, self._admm.loss, gap <= _GAP
        for each in filter(None, (admm, twin)):
            each.set_mu(self.problem.pencil.representable(mu))
        next_check = _WARM_WAIT if self._steps else _COLD_WAIT
        if is_final:  # after a warm start, the first steps say little of the way ahead
            next_check = max(next_check, min(self._steps, _FINAL_WAIT))
        count, earlier = 0, math.inf
        while count < most_steps:
            yield
            admm.step()
            if twin is not None:
                twin.step(leader=admm)
            count, self._steps = count + 1, self._steps + 1
            self.problem.record(admm.solution, admm.mu, loss.residual, admm.change, is_step=True)
            if count == next_check:
                next_check += _CHECK_EVERY + count // _CHECK_SLOWING
                # Where the penalty is most of the objective, the gap says little of the residual.
                is_steady = math.isclose(loss.residual, earlier, rel_tol=_STEADY)
                is_due = is_final or is_steady or loss.residual < self.resolved_residual
                if is_due and admm.is_optimal(gap, is_final and self.problem.pencil.is_wide):
                    return
            if count == next_check - _CHECK_EVERY:
                earlier = loss.residual
