"""Tikhonov regularisation in general form: ``min ||A x - b||^2 + mu ||L (x - x0)||^2``.

The transformation to standard form would let Golub-Kahan serve all mu at once, but ruins the
conditioning. So each trial mu gets a rough solve by preconditioned conjugate gradients, which
starts from the last, and only the chosen one is solved accurately.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .. import _memory
from .._kernels import vectors
from .._parameter.sampled import Sample
from .._parameter.search import Span
from .._typing import Array
from . import dense_pair
from .choosing import Estimator, regularise
from .deflation import preconditioner_for
from .generalised_svd import MOST_UNKNOWNS, GeneralisedSvd
from .normal_equations import NormalEquations, inverses_of
from .null_space import remove_shared_null_vectors
from .preconditioners import choose_preconditioner
from .projection import probe_count
from .run import Run, Stepping, Steps, at_most
from .scaled_problem import Prior, ScaledProblem

WORK_VECTORS = 16

# Of a trial solve, in the energy norm and relative to the residual. Chosen on inpainting and
# deblurring of one photograph.
_TRIAL_ACCURACY = 3e-3
_PATIENCE = 600  # steps, after which a problem is decomposed if it can be


def general_form_tikhonov(run: Run, prior: Prior) -> Steps:
    _memory.recycle(8 * run.system.op.domain.vector_bytes)
    problem = ScaledProblem(run, prior)
    pencil, choice = problem.pencil, run.choice
    can_decompose = not run.system.is_distributed and dense_pair.fits(pencil, MOST_UNKNOWNS)
    if not (dense_pair.is_small(pencil) or (can_decompose and pencil.is_uneven)):
        steps = regularise(ConjugateGradients(problem))
        verdict = yield from at_most(_PATIENCE if can_decompose else math.inf, steps)
        if verdict is not None:
            return verdict
        run.choice = choice
    return (yield from regularise(GeneralisedSvd(problem)))


class ConjugateGradients(Estimator):
    """On the normal equations. The least objective for random data is the trace that rules need."""

    def __init__(self, problem: ScaledProblem) -> None:
        super().__init__(problem)
        pencil, self._op = problem.pencil, problem.pencil.op
        if problem.system.is_distributed or not pencil.is_uneven:
            preconditioner = choose_preconditioner(pencil, problem.system.is_distributed)
        else:
            preconditioner = preconditioner_for(pencil)
        self._equations_for = functools.partial(
            NormalEquations, pencil, inverses_of(preconditioner)
        )
        self._equations = self._equations_for(self._copy_data)
        floor = self._op.eps / 100  # a smaller mu is lost in the sum with A'A
        self.span = Span(floor * max(pencil.least_share, self._op.margin), 1 / floor)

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
        return Sample(squares, roughness, self._trace(mu) if needs_trace else 1.0)

    def _trace(self, mu: float) -> float:
        for probe in self._probes:
            for _ in zip(range(self.problem.run.history.limit), probe.steps(mu), strict=False):
                if probe.has_gained(10 * _TRIAL_ACCURACY**2 * probe.objective):
                    break
        share = float(np.mean([probe.objective for probe in self._probes]))
        return max(self._op.range.real_dimension * share, 1e-100)

    def solve(self, mu: float, rtol: float) -> Stepping[float]:
        """Refine from the true gradient until that finds nothing to mend."""
        equations, xtol, eps = self._equations, self.problem.run.stopping.xtol, self._op.eps
        mu, rtol, error = min(max(mu, eps**2), eps**-2), max(rtol, 10 * eps), math.inf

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

    def settle_null_space(self) -> bool:
        is_shared = remove_shared_null_vectors(self.problem.pencil, self._equations.x)
        self._record(is_step=False)
        return is_shared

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
