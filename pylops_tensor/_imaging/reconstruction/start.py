"""Where `reconstruct` starts: Tikhonov's estimate, with a penalty on the gradient."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._kernels import vectors
from ..._krylov.maps import NonFiniteError
from ..._methods.losses.fits import Fits
from ..._methods.losses.robust import find_outliers
from ..._methods.penalised.estimator import AtTheOrigin
from ..._methods.penalised.general_form import GeneralForm
from ..._methods.penalised.scaled_problem import ScaledProblem
from ..._methods.proximal.splitting import Splitting
from ..._methods.search import search
from ..._methods.solve import least_squares
from ..._problem.problem import Problem
from ..._problem.stopping import Stopping
from ..._problem.system import LinearSystem
from ..._rules.rules import Classical
from ..._run.info import Status
from ..._run.probes import typical_gain
from ..._run.run import History, Run, Solve, Steps
from ..._terms.base import Prior
from ..._terms.losses import Robust
from ..._terms.priors import Quadratic, TotalVariation
from ..._typing import Array
from .gauge import Leftover, noise_over_probe
from .layout import Layout

_MOST_STEPS, _MOST_EDGE_STEPS, _STEPS_TO_SCREEN = 30, 400, 2000
_LOOK_EVERY, _AT_REST = 8, 0.004  # steps; and the relative change in them
_DONE = Status.CONVERGED, ""


class Smoother:
    """Its mu is relative to the operator's gain."""

    def __init__(self, system: LinearSystem, layout: Layout) -> None:
        self.system = system
        self._layout = layout
        self._gain = typical_gain([system.op]) or 1.0
        self._axes = layout.arrangement.frame_axes

    def fit(self, mu: float, guess: Array | None = None) -> Array:
        def solve(problem: Problem, history: History) -> Steps:
            if not (scaled := ScaledProblem(problem)).signal:
                return (yield from search(problem.rule, AtTheOrigin(scaled, history)))
            yield from GeneralForm(scaled, history).trial(mu, needs_trace=False)
            return _DONE

        return self._complete(solve, Quadratic("gradient", self._axes), _MOST_STEPS, guess)

    def fit_with_edges(self, mu: float, guess: Array) -> Array:
        """Total variation's estimate, until its large scales rest. This mu is in caller's units."""

        def solve(problem: Problem, history: History) -> Steps:
            if not (scaled := ScaledProblem(problem)).signal:
                return (yield from search(problem.rule, AtTheOrigin(scaled, history)))
            splitting = Splitting(scaled, history)
            earlier = self._layout.large_scales(splitting.x)
            for count, _ in enumerate(splitting.minimise(mu / scaled.scale / scaled.scale, 0.0)):
                if count and not count % _LOOK_EVERY:
                    latest = self._layout.large_scales(splitting.x)
                    if np.std(latest - earlier) < _AT_REST * np.std(latest):
                        break
                    earlier = latest
                yield
            return _DONE

        return self._complete(solve, TotalVariation(self._axes), _MOST_EDGE_STEPS, guess)

    def noise(self, x: Array, mu: float) -> float:
        """At most this deviation is in each real datum, given x as `fit` has found it."""
        space = self.system.op.range
        signs = space.signs(0)
        white = Smoother(replace(self.system, b=signs, x0=None, in_double=None), self._layout)
        size = self.system.residual(x, space.empty()) or 1.0
        probe = white._left_over(white.fit(mu), 1.0)
        return size * noise_over_probe(self._left_over(x, size), probe)

    def outliers(self) -> tuple[Array, float]:
        """Those that `total_variation` would find, and the error that makes one."""
        found = [(np.zeros(self.system.b.size, bool), 0.0)]

        def solve(problem: Problem, history: History) -> Steps:
            found.append((yield from find_outliers(Fits(problem, history, least_squares))))
            return _DONE

        self._complete(solve, TotalVariation(self._axes), _STEPS_TO_SCREEN, loss=Robust())
        return found[-1]

    def _left_over(self, x: Array, unit: float) -> Leftover:
        op = self.system.op
        residual = self.system.misfit(x)
        vectors.divide(residual, unit, residual)
        picture = op.H.image(residual, 1 / self._gain)
        return Leftover(residual, self._layout.stack(picture))

    def _complete(
        self, solve: Solve, prior: Prior, steps: int, guess: Array | None = None, **options: Any
    ) -> Array:
        system = replace(self.system, in_double=None)
        rule = Classical(name="gcv")
        problem = Problem(system, rule, Stopping(steps), prior, start=guess, **options)
        x, info = Run(problem, solve).complete()
        if info.status is Status.NON_FINITE:
            raise NonFiniteError
        return x
