"""Tikhonov regularisation in general form: ``min ||A x - b||^2 + mu ||L (x - x0)||^2``.

The transformation to standard form would let Golub-Kahan serve all mu at once, but ruins the
conditioning. So each trial mu gets a rough solve by preconditioned conjugate gradients, which
starts from the last, and only the chosen one is solved accurately.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._kernels import vectors
from ..._rules.colour import Residuals
from ..._rules.sampled import LEAST_TRACE, Sample
from ..._rules.search import Span
from ..._run.accuracy import ROUNDING
from ..._run.info import Status
from ..._run.probes import probe_count
from ..._run.run import Run, Stepping, Steps
from ..._typing import Array
from ..window import Window
from .choice_of_mu import iterate_or_decompose
from .deflation import preconditioner_for
from .dense_pair import MOST_UNKNOWNS_TO_DECOMPOSE
from .estimator import LinearEstimator
from .generalised_svd import GeneralisedSvd
from .normal_equations import NormalEquations, inverses_of
from .run_off import RUNS_OFF, has_run_off
from .scaled_problem import Regulariser, ScaledProblem

WORK_VECTORS = 16

# Of a trial solve, in the energy norm and relative to the residual. Chosen on inpainting and
# deblurring of one photograph.
_TRIAL_ACCURACY = 3e-3
_PROBE_ACCURACY = 10 * _TRIAL_ACCURACY**2  # of its objective, which is less certain than that
_PATIENCE = 600  # steps, after which a problem is decomposed if it can be


def general_form_tikhonov(run: Run, regulariser: Regulariser, is_named: bool = False) -> Steps:
    problem = ScaledProblem(run, regulariser)
    methods = (lambda: ConjugateGradients(problem)), (lambda: GeneralisedSvd(problem))
    limits = MOST_UNKNOWNS_TO_DECOMPOSE, _PATIENCE
    verdict = yield from iterate_or_decompose(problem, *methods, *limits)
    is_in_doubt = is_named and verdict[0] is Status.CONVERGED and run.choice.mu is None
    return RUNS_OFF if is_in_doubt and has_run_off(problem) else verdict


class ConjugateGradients(LinearEstimator):
    """On the normal equations. The least objective for random data is the trace that rules need."""

    def __init__(self, problem: ScaledProblem) -> None:
        super().__init__(problem)
        pencil, self._op = problem.pencil, problem.pencil.op
        preconditioner = preconditioner_for(pencil)
        self._window, self._glimpses = Window(problem.system), dict[float, Array]()
        self._equations_for = functools.partial(
            NormalEquations, pencil, inverses_of(preconditioner), window=self._window
        )
        self._equations = self._equations_for(self._copy_data)
        if problem.run.guess is not None:
            self._equations.x = problem.first_guess()
        lowest = pencil.least_mu * max(pencil.least_share, self._op.margin)
        self.span = Span(lowest, 1 / pencil.least_mu)

    @property
    def x(self) -> Array:
        return self._equations.x

    def _copy_data(self, out: Array) -> float:
        np.copyto(out, self.problem.b)
        return 1.0

    @functools.cached_property
    def _probes(self) -> list[NormalEquations]:
        seeds = range(2, 2 + probe_count(self._op))
        starts = (functools.partial(self._op.range.fill_with_signs, seed) for seed in seeds)
        return list(map(self._equations_for, starts))

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        equations = self._equations
        yield from self._iterate(
            mu, lambda: equations.has_gained((_TRIAL_ACCURACY * equations.residual) ** 2)
        )
        squares = equations.residual**2
        roughness = max(equations.objective - squares, 0) / mu
        if not needs_trace:
            return Sample(squares, roughness)
        for probe in self._probes:
            for _ in zip(range(self.problem.run.history.limit), probe.steps(mu), strict=False):
                if probe.has_gained(_PROBE_ACCURACY * probe.objective):
                    break
        self._glimpses[mu] = np.array([each.glimpse for each in (equations, *self._probes)])
        shares = np.mean([(probe.objective, probe.residual**2) for probe in self._probes], axis=0)
        return Sample(
            squares, roughness, *np.maximum(self._op.range.real_dimension * shares, LEAST_TRACE)
        )

    def residuals(self, mu: Array) -> Residuals:
        tried = np.array(list(self._glimpses))
        nearest = np.unique(tried[abs(np.log(tried / mu[:, None])).argmin(axis=1)])[::-1]
        entries = self._window.joined(np.array([self._glimpses[each] for each in nearest]))
        return self._window.residuals(nearest, entries[:, 0], entries[:, 1:])

    def solve(self, mu: float, rtol: float) -> Stepping[float]:
        """Refine from the true gradient until that finds nothing to mend."""
        equations, xtol, eps = self._equations, self.problem.run.stopping.xtol, self._op.eps
        mu, rtol, error = self.problem.pencil.representable(mu), max(rtol, ROUNDING * eps), math.inf

        def size() -> float:
            """That of the step from the origin, unless rounding x would lose it."""
            return max(equations.norm, eps / rtol * self.problem.origin_norm)

        def has_settled() -> bool:
            return xtol is not None and len(equations.gains) > 1 and self._change() <= xtol

        def is_done() -> bool:
            return equations.is_within(rtol * size()) or has_settled()

        while True:
            moved = equations.x.copy()
            yield from self._iterate(mu, is_done)
            squares = vectors.combine(-1, equations.x, 1, moved, moved)
            previous, error = error, self._op.domain.norm(moved, squares) / (size() or 1.0)
            if not is_done():  # the iteration has broken down, which is no sign of being close
                error = max(error, equations.correction / (size() or equations.correction or 1.0))
            if xtol is not None or error <= rtol or error > previous / 2:
                self._record(is_step=False)
                return error if xtol is None else 0.0

    def _iterate(self, mu: float, is_done: Callable[[], bool]) -> Stepping[None]:
        steps = self._equations.steps(mu)
        next(steps)
        while not is_done():
            yield
            is_over = next(steps, True)
            self._record(is_step=True)
            if is_over:
                return

    def _change(self) -> float:
        size = max(self._equations.norm, self.problem.origin_norm)
        return self._equations.step_norm / (size or 1.0)

    def _record(self, is_step: bool) -> None:
        equations = self._equations
        self.problem.record(
            lambda: equations.x.copy(), equations.mu, equations.residual, self._change(), is_step
        )
