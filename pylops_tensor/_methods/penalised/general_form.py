"""Tikhonov regularisation in general form: ``min ||A x - b||^2 + mu ||L (x - x0)||^2``.

The transformation to standard form would let Golub-Kahan serve all mu at once, but ruins the
conditioning. So each trial mu gets a rough solve by preconditioned conjugate gradients, which
starts from the last, and only the chosen one is solved accurately.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._checks import ROUNDING, with_precision
from ..._kernels import vectors
from ..._rules.bracketing import Span
from ..._rules.colour import Residuals
from ..._rules.sampled import LEAST_TRACE, Sample
from ..._run.probes import probe_starts
from ..._run.run import History, Stepping
from ..._typing import Array
from ..window import Window
from .deflation import preconditioner_for
from .estimator import Estimator
from .normal_equations import NormalEquations, inverses_of
from .scaled_problem import ScaledProblem

# Of a trial solve, in the energy norm and relative to the residual. Chosen on inpainting and
# deblurring of one photograph.
_TRIAL_ACCURACY = 3e-3
_PROBE_ACCURACY = 10 * _TRIAL_ACCURACY**2  # of its objective, which is less certain than that
_FIRST_SHARE = 1e-2  # tried from 1e-4 to 1 on integral equations, with little difference


class GeneralForm(Estimator):
    """On the normal equations. The least objective for random data is the trace that rules need."""

    name = "conjugate gradients"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil, self._op = self.pencil, self.pencil.op
        self._window = Window(scaled.system)
        self._glimpses = dict[float, Array]()
        self._equations_for = functools.partial(
            NormalEquations, pencil, inverses_of(preconditioner_for(pencil)), window=self._window
        )
        self._equations = self._equations_for(functools.partial(_copy, scaled.b))
        self._equations.x = scaled.first_guess()
        lowest = pencil.least_mu * max(pencil.least_share, self._op.margin)
        self.span = Span(lowest, 1 / pencil.least_mu)

    @property
    def x(self) -> Array:
        return self._equations.x

    @functools.cached_property
    def _probes(self) -> list[NormalEquations]:
        return list(map(self._equations_for, probe_starts(self._op)))

    def first_mu(self, noise: float) -> Stepping[float]:
        """Somewhat below the mu that damps what A typically passes, or that bridges its data.

        That is huge for a smooth kernel on a fine grid, and far below it the steps would stall.
        """
        yield from ()
        pencil, axes = self.pencil, sum(n > 1 for n in self.pencil.penalty.dims) or 1
        passed = pencil.adjoint(self._op.range.signs(0))
        damp = self._op.range.norm(pencil.forward(passed)) / (pencil.roughness(passed) or math.inf)
        damp = max(damp, pencil.cells_per_datum ** (pencil.order / axes))
        return 10.0 ** math.floor(math.log10(max(_FIRST_SHARE * damp**2, 1)))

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
            for _ in zip(range(self.history.limit), probe.steps(mu), strict=False):
                if probe.has_gained(_PROBE_ACCURACY * probe.objective):
                    break
        glimpses = [each.glimpse for each in (equations, *self._probes)]
        self._glimpses[mu] = np.array(glimpses, with_precision(glimpses[0].dtype, np.float32))
        shares = np.mean([(probe.objective, probe.residual**2) for probe in self._probes], axis=0)
        return Sample(
            squares, roughness, *np.maximum(self._op.range.real_dimension * shares, LEAST_TRACE)
        )

    def residuals_at(self, mu: Array) -> Residuals:  # type: ignore[override]
        """At the nearest trials."""
        tried = np.array(list(self._glimpses))
        nearest = np.unique(tried[abs(np.log(tried / mu[:, None])).argmin(axis=1)])[::-1]
        entries = self._window.joined(np.array([self._glimpses[each] for each in nearest]))
        return self._window.residuals(nearest, entries[:, 0], entries[:, 1:])

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        """Refine from the true gradient until that finds nothing to mend."""
        equations, xtol, eps = self._equations, self.problem.stopping.xtol, self._op.eps
        mu = self.pencil.representable(mu)
        rtol = max(rtol, ROUNDING * eps)
        error = math.inf

        def size() -> float:
            """That of the step from the origin, unless rounding x would lose it."""
            return max(equations.norm, eps / rtol * self.scaled.origin_norm)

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
        size = max(self._equations.norm, self.scaled.origin_norm)
        return self._equations.step_norm / (size or 1.0)

    def _record(self, is_step: bool) -> None:
        equations = self._equations
        self.record(
            lambda: equations.x.copy(), equations.mu, equations.residual, self._change(), is_step
        )


def _copy(data: Array, out: Array) -> float:
    np.copyto(out, data)
    return 1.0
