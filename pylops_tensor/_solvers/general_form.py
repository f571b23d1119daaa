"""Tikhonov regularisation in general form: ``min ||A x - b||^2 + mu ||L (x - x0)||^2``.

The transformation to standard form would let Golub-Kahan serve all mu at once, but ruins the
conditioning. So each trial mu gets a rough solve by preconditioned conjugate gradients, which
starts from the last, and only the chosen one is solved accurately.
"""

import functools
import math
from collections.abc import Callable, Generator

import numpy as np

from .. import _memory
from .._boundary.penalty import Penalty
from .._kernels import vectors
from .._parameter.criteria import Criterion, search_grid
from .._parameter.curves import Curve
from .._parameter.discrepancy import match_residual
from .._parameter.sampled import SampledCurve, next_for_minimum, next_for_residual
from . import verdicts
from .accuracy import rounding_limit
from .generalised_svd import GeneralisedSvd
from .info import Status, Verdict
from .iterate import Iterate
from .normal_equations import NormalEquations, Pencil
from .null_space import remove_shared_null_vectors
from .preconditioners import choose_preconditioner
from .projection import probe_count
from .run import Run, Steps

WORK_VECTORS = 16

# Of x, where a rule has chosen mu: far below the error that the choice itself leaves.
_RULE_RTOL = 1e-4
# Of a trial solve, in the energy norm and relative to the residual. Chosen on inpainting and
# deblurring of one photograph.
_TRIAL_ACCURACY = 3e-3
_MOST_TRIALS = 40


def general_form_tikhonov(run: Run, penalty: Penalty) -> Steps:
    choice, op = run.choice, run.system.op
    _memory.recycle(8 * op.domain.vector_bytes)
    solver = _Solver(run, Pencil.of(op, penalty))
    criterion, ceiling = choice.criterion(run.system), choice.ceiling(run.system)
    if choice.mu is not None:
        mu = min(max(choice.mu / solver.scale / solver.scale, op.eps**2), op.eps**-2)
        error = yield from solver.solve(mu, run.stopping.accuracy(op.eps))
    elif ceiling is not None:
        error = yield from _match_noise(solver, ceiling / run.system.data_norm)
    else:
        assert criterion is not None
        error = yield from solver.solve((yield from _minimise(solver, criterion)), _RULE_RTOL)

    note = solver.settle_null_space()
    if choice.mu is None and solver.equations.mu * solver.floor >= 1 and op.eps > 1e-10:
        note += verdicts.LARGEST_SINGLE_MU
    iterate = run.history.latest
    if ceiling is not None and iterate.residual_norm > ceiling:
        return verdicts.unreachable(iterate, choice)
    if error > max(run.stopping.rtol or 0, rounding_limit(op.eps), 0 if choice.mu else 1e-2):
        return verdicts.spoiled_by_rounding(error, op.eps, choice, solver.equations.mu > 1)
    verdict: Verdict = verdicts.contradiction(iterate) or verdicts.success(iterate, choice)
    return verdict[0], verdict[1] + (note if verdict[0] is Status.CONVERGED else "")


def _match_noise(solver: "_Solver", ceiling: float) -> Generator[None, None, float]:
    """The discrepancy principle. "quadrature" aims at the noise itself, as in the exact solver."""
    choice, equations, op = solver.run.choice, solver.equations, solver.run.system.op
    band = ceiling * (1 - 1 / choice.eta) if choice.noise_norm else 0.9 * ceiling
    slack = (
        max(min(band / 2, 1e-3 * ceiling), 8 * op.margin * ceiling)
        if choice.noise_norm
        else band / 2
    )
    target = (
        min(ceiling - band + slack, ceiling - slack)
        if choice.rule == "quadrature"
        else ceiling - slack
    )
    curve, mu, is_close = SampledCurve(op.range.real_dimension), 1.0, False
    if exact := solver.exact_curve():
        mu, is_close = min(max(match_residual(exact, target), solver.floor), 1 / solver.floor), True
    for _ in range(_MOST_TRIALS):
        if not is_close:
            yield from solver.try_out(mu, _TRIAL_ACCURACY)
            is_close = abs(equations.residual - target) <= max(slack, 1e-3 * target) / 2
            if is_close:  # the accurate solves must not be mixed with rough ones in a secant
                curve.samples = {
                    m: s for m, s in curve.samples.items() if abs(s[0] ** 0.5 / target - 1) > 0.01
                }
        if is_close:
            error = yield from solver.solve(mu, min(_RULE_RTOL, slack))
        curve.add(mu, equations.residual**2, equations.roughness**2)
        solver.curve = exact or curve
        if is_close and abs(equations.residual - target) <= slack:
            return error
        if (
            following := next_for_residual(curve, target, solver.floor)
        ) is None or following in curve.samples:
            break
        mu = following
    return (yield from solver.solve(mu, _RULE_RTOL))


def _minimise(solver: "_Solver", criterion: Criterion) -> Generator[None, None, float]:
    """GCV or UPRE. The least objective for random data is the trace that they need."""
    op, equations = solver.run.system.op, solver.equations
    if exact := solver.exact_curve():
        solver.curve, grid = exact, search_grid(exact.top or 1.0, op.eps)
        smallest = max(solver.floor, 1e-4 * exact.extreme_singular_values()[0] ** 2)
        return min(
            max(criterion.minimise(exact, grid) if exact.top else 1.0, smallest), 1 / solver.floor
        )
    starts = (functools.partial(op.range.fill_with_signs, 2 + i) for i in range(probe_count(op)))
    probes = list(map(solver.equations_for, starts))
    curve, mu, is_done = SampledCurve(op.range.real_dimension), 1.0, False
    while not is_done:
        yield from solver.try_out(mu, _TRIAL_ACCURACY)
        for probe in probes:
            for _ in zip(range(solver.run.history.limit), probe.steps(mu), strict=False):
                if probe.has_gained(10 * _TRIAL_ACCURACY**2 * probe.objective):
                    break
        trace = curve.size * float(np.mean([probe.objective for probe in probes]))
        curve.add(mu, equations.residual**2, equations.roughness**2, max(trace, 1e-100))
        solver.curve = curve
        mu, is_done = next_for_minimum(criterion, curve, solver.floor)
    return mu


class _Solver:
    """The normal equations for the user's data, with each step recorded."""

    def __init__(self, run: Run, pencil: Pencil) -> None:
        self.run, self._pencil = run, pencil
        self._preconditioner = choose_preconditioner(pencil, run.system.is_distributed)
        self.equations_for = functools.partial(NormalEquations, pencil, self._preconditioner)
        self.equations = self.equations_for(run.system.first_residual)
        self.scale = pencil.op_scale / pencil.penalty_scale
        self.floor = pencil.op.eps / 100  # a smaller mu is lost in the sum with A'A
        self.curve: Curve | None = None
        self._unit = run.system.data_norm / pencil.op_scale
        self._steps = 0

    def exact_curve(self) -> Curve | None:
        if not isinstance(self._preconditioner, GeneralisedSvd):
            return None
        data = self._pencil.op.range.empty()
        return self._preconditioner.spectrum(
            vectors.divide(data, self.run.system.first_residual(data), data)
        )

    def try_out(self, mu: float, accuracy: float) -> Generator[None, None, None]:
        equations = self.equations
        yield from self._iterate(
            mu, lambda: equations.has_gained((accuracy * equations.residual) ** 2)
        )
        equations.roughness = math.sqrt(max(equations.objective - equations.residual**2, 0) / mu)

    def solve(self, mu: float, rtol: float) -> Generator[None, None, float]:
        """Refine from the true gradient until that finds nothing to mend. Returns the error."""
        equations, domain, xtol = self.equations, self._pencil.op.domain, self.run.stopping.xtol
        rtol, error = max(rtol, 10 * self._pencil.op.eps), math.inf

        def size() -> float:
            return max(equations.norm, self.run.system.x0_norm / self._unit)

        def is_done() -> bool:
            return equations.is_within(rtol * size()) or (xtol is not None and has_settled())

        def has_settled() -> bool:
            return len(equations.gains) > 1 and equations.step_norm <= (xtol or 0) * size()

        while True:
            before = equations.x.copy()
            yield from self._iterate(mu, is_done)
            previous, error = (
                error,
                domain.norm(before, vectors.combine(-1, equations.x, 1, before, before))
                / (size() or 1.0),
            )
            if not is_done():  # the iteration has broken down, which is no sign of being close
                error = max(error, equations.correction / (size() or equations.correction or 1.0))
            if error <= rtol or error > previous / 2 or xtol is not None:
                return error if xtol is None else 0.0

    def settle_null_space(self) -> str:
        """Of all minimisers, take the nearest to x0. Returns what the message is to say."""
        if isinstance(self._preconditioner, GeneralisedSvd):
            is_shared = self._preconditioner.is_singular  # its inverse never leaves the row space
        else:
            is_shared = remove_shared_null_vectors(self._pencil, self.equations.x)
        self._record()
        return is_shared * verdicts.SHARED_NULL_VECTOR

    def _iterate(self, mu: float, is_done: Callable[[], bool]) -> Generator[None, None, None]:
        steps = self.equations.steps(mu)
        next(steps)
        while not is_done():
            yield
            is_over = next(steps, True)
            self._steps += 1
            self._record()
            if is_over:
                return

    def _record(self) -> None:
        equations, system = self.equations, self.run.system
        size = max(equations.norm, system.x0_norm / self._unit) or 1.0
        iterate = Iterate(
            system,
            lambda: system.solution(equations.x.copy(), self._unit),
            self._steps,
            self.scale,
            equations.mu,
            equations.residual,
            change=equations.step_norm / size,
            curve=self.curve,
        )
        self.run.history.record(iterate)
