"""Total variation and bounds: which method solves them, and how ADMM serves the choice of mu.

Near its solution each of these estimators is linear in the data, with degrees of freedom that count
flat pieces or free entries. A twin solve with slightly changed data measures them (Ramani, Blu and
Unser), and GCV or UPRE then applies as it stands.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _memory
from .._kernels import vectors
from .._kernels.differences import Differences
from .._kernels.formula import Formula
from .._parameter.sampled import Sample
from .._parameter.search import Span
from .._typing import Array
from . import dense_pair, interior_point, verdicts
from .active_set import ActiveSet
from .admm import Admm, Model
from .choosing import Estimator, regularise
from .compression import Compressed
from .info import Status
from .null_space import remove_shared_null_vectors
from .probes import equilibrated, is_blind_to
from .quadratic_step import ShiftedInverse
from .run import Run, Stepping, Steps, at_most
from .scaled_problem import Prior, ScaledProblem

WORK_VECTORS = 40

# Estimated gaps, relative to the objective. On the problems of benchmarks/blocky.py the true gap
# was at most about the estimate, so this keeps it within 0.1%.
_GAP = 5e-4
_TRIAL_GAP = 4e-3
_STEADY = 0.02  # the change of a trial's residual in its last steps
_MOST_TRIAL_STEPS = 400
# The first mu, from which the search goes on. For TV it is sigma; otherwise this times the squared
# relative noise.
_QUADRATIC_START = 100
_TYPICAL_NOISE, _QUIET_NOISE = 0.02, 0.004
_SMALLEST_RESIDUAL = 1e-5  # below it, the errors of a trial look like noise
_NUDGE = 0.3  # of the twin's data, in sigmas


def total_variation_method(run: Run, prior: Prior) -> Steps:
    _memory.recycle(16 * run.system.op.domain.vector_bytes)
    problem = ScaledProblem(run, prior)
    pencil = problem.pencil
    can_decompose = dense_pair.fits(pencil, interior_point.MOST_UNKNOWNS)
    if not (dense_pair.is_small(pencil) or (can_decompose and pencil.is_uneven)):
        if verdict := (
            yield from at_most(3000 if can_decompose else math.inf, regularise(Splitting(problem)))
        ):
            return verdict
    data = Compressed.by_qr(pencil, np.asarray(problem.b, float))
    return (yield from regularise(interior_point.InteriorPoint(problem, data)))


def bounded_method(
    run: Run, prior: Prior, is_standard: bool, formula: Callable[[], tuple[complex, Formula] | None]
) -> Steps:
    """The penalty is the identity if it `is_standard`. `formula` gives the operator's, if any."""
    _memory.recycle(16 * run.system.op.domain.vector_bytes)
    problem = ScaledProblem(run, prior)
    is_judged_by_gcv = is_standard and run.choice.rule == "gcv"
    if not (is_judged_by_gcv and is_blind_to(run.system.op)):
        verdict = yield from _solve_bounded(problem, is_standard, formula)
        found_no_signal = is_judged_by_gcv and verdict[0] is Status.OVERDAMPED
        if not (found_no_signal and is_blind_to(equilibrated(problem.pencil.op))):
            return verdict
    run.choice = replace(run.choice, rule=None, mu=0.0)
    verdict = yield from _solve_bounded(problem, is_standard, formula)
    return verdicts.UNDAMPED if verdict[0] is Status.CONVERGED else verdict


def _solve_bounded(
    problem: ScaledProblem, is_standard: bool, formula: Callable[[], tuple[complex, Formula] | None]
) -> Steps:
    pencil, data, b = problem.pencil, None, np.asarray(problem.b, float)
    is_small, can_decompose = dense_pair.is_small(pencil), dense_pair.fits(pencil)
    if is_standard and not is_small:
        data = Compressed.of_low_rank(pencil, b, formula())
    if data is None and not (is_small or (can_decompose and pencil.is_uneven)):
        # By then ADMM has taken about as long as the active-set method will.
        patience = min(max(pencil.op.domain.size, 500), 2000) if can_decompose else math.inf
        if verdict := (yield from at_most(patience, regularise(Splitting(problem)))):
            return verdict
    estimator = ActiveSet(problem, data or Compressed.by_qr(pencil, b), is_standard)
    return (yield from regularise(estimator))


class Splitting(Estimator):
    """ADMM for the user's data, and for a twin of it."""

    def __init__(self, problem: ScaledProblem) -> None:
        super().__init__(problem)
        pencil, axes, bounds = problem.pencil, problem.prior.axes, problem.bounds
        self._op, self._is_variation = pencil.op, axes is not None
        differences = None if axes is None else Differences(pencil.penalty.dims, axes)
        model = Model(pencil, ShiftedInverse(pencil), differences, bounds)
        x = pencil.op.domain.zeros()
        self._admm = Admm(model, problem.b, x if bounds is None else bounds.clip(x))
        self._twin: Admm | None = None
        self._steps, self._level, self._nudge = 0, _TYPICAL_NOISE, 0.0
        self._is_wide = self._op.range.size < self._op.domain.size
        self._least_row = math.sqrt(pencil.least_share)
        self.resolved_residual = _SMALLEST_RESIDUAL * self._least_row
        if self._is_variation:  # x is constant long before the upper end
            self.span = Span(
                self._mu_for(self._op.margin) * pencil.least_share,
                100.0 * x.size,
                3.0,
                is_rough=True,
            )
        else:
            self.span = Span(
                self._op.eps / 100 * pencil.least_share, 100 / self._op.eps, is_rough=True
            )

    def _mu_for(self, level: float) -> float:
        """A first guess, for noise of this norm relative to the data."""
        if self._is_variation:
            return level / math.sqrt(self._op.range.size)
        return _QUADRATIC_START * level**2

    def first_mu(self, noise: float) -> Stepping[float]:
        """A rough fit leaves about the noise. Quieter noise is approached by trials."""
        typical_row = math.sqrt(self.problem.pencil.typical_share)
        level = noise or _TYPICAL_NOISE * typical_row
        for _ in range(1 if noise else 4):
            yield from self._iterate(self._mu_for(level), 10 * _TRIAL_GAP, most_steps=20)
            left = max(self._admm.residual, _QUIET_NOISE * typical_row)
            if noise or 0.5 < left / level < 2:
                break
            level = left
        self._level = level
        return self._mu_for(level)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        admm = self._admm
        if not needs_trace:
            yield from self._iterate(mu, _TRIAL_GAP, most_steps=_MOST_TRIAL_STEPS)
            return Sample(admm.residual**2, 1.0)
        twin, signs = self._nudged_twin()
        yield from self._iterate(mu, _TRIAL_GAP, twin, _MOST_TRIAL_STEPS)
        trace = vectors.dot(signs, twin.r - admm.r).real / self._nudge
        return Sample(admm.residual**2, 1.0, max(trace, 1e-3))

    def _nudged_twin(self) -> tuple[Admm, Array]:
        """Its data differs by random signs, times a nudge that stays below the noise."""
        admm, space = self._admm, self._op.range
        space.fill_with_signs(2, signs := space.empty())
        level = max(min(self._level, 2 * admm.residual), self._op.eps**0.4 * self._least_row)
        nudge = _NUDGE * level / math.sqrt(space.size)
        if self._twin is None:
            self._twin, self._nudge = admm.perturbed(nudge * signs), nudge
        elif nudge < self._nudge / 2:
            self._twin.draw_towards(admm, nudge / self._nudge)
            self._nudge = nudge
        return self._twin, signs

    def solve(self, mu: float, rtol: float) -> Stepping[float]:
        self._twin = None
        if not self._steps:  # a tiny mu alone fills gaps very slowly
            for level in (1e-2, 1e-3, 1e-4):
                if (larger := self._mu_for(level * self._least_row)) > 30 * mu and (
                    self._is_variation or self._is_wide
                ):
                    yield from self._iterate(larger, _TRIAL_GAP, most_steps=100)
        yield from self._iterate(mu, _GAP)
        return 0.0

    def _iterate(
        self, mu: float, tolerance: float, twin: Admm | None = None, most_steps: float = math.inf
    ) -> Stepping[None]:
        admm, eps = self._admm, self._op.eps
        for each in filter(None, (admm, twin)):
            each.set_mu(min(max(mu, eps**2), eps**-2))
        count, next_check = 0, 10 if self._steps == 0 else 8
        residual, is_final = math.inf, tolerance <= _GAP
        if is_final:  # after a warm start, the first steps say little of the way ahead
            next_check = max(next_check, min(self._steps, 80))
        while count < most_steps:
            yield
            admm.step()
            if twin is not None:
                twin.step(leader=admm)
            count += 1
            self._steps += 1
            self._record(is_step=True)
            if count == next_check:
                next_check += 4 + count // 12
                # Where the penalty is most of the objective, a small gap says little of the residual.
                is_steady = math.isclose(admm.residual, residual, rel_tol=_STEADY)
                if is_final or is_steady or admm.residual < self.resolved_residual:
                    if admm.is_optimal(tolerance, is_final and self._is_wide):
                        return
            if count == next_check - 4:
                residual = admm.residual

    def settle_null_space(self) -> bool:
        if self.problem.bounds is not None:
            return False
        is_shared = remove_shared_null_vectors(self.problem.pencil, self._admm.x)
        self._record(is_step=False)
        return is_shared

    def _record(self, is_step: bool) -> None:
        admm = self._admm
        self.problem.record(admm.solution, admm.mu, admm.residual, admm.change, is_step)
