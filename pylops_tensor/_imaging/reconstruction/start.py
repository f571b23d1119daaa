"""Where `reconstruct` starts: Tikhonov's estimate, with a penalty on the gradient."""

import functools
from dataclasses import replace

import numpy as np

from ..._kernels import vectors
from ..._krylov.maps import NonFiniteError
from ..._methods.losses import robust
from ..._methods.losses.fits import Fits
from ..._methods.penalised.general_form import ConjugateGradients
from ..._methods.penalised.scaled_problem import Regulariser, ScaledProblem
from ..._methods.proximal.methods import total_variation_method, variation_judges
from ..._methods.proximal.splitting import Splitting
from ..._methods.proximal.variation import Variation
from ..._problem.options import ParameterChoice, Stopping
from ..._problem.penalty import difference_penalty
from ..._problem.system import LinearSystem
from ..._run.info import Status
from ..._run.probes import typical_gain
from ..._run.run import Method, Run, Steps
from ..._typing import Array
from .gauge import Leftover, noise_over_probe
from .layout import Layout

_MOST_STEPS, _MOST_EDGE_STEPS, _STEPS_TO_SCREEN = 30, 400, 2000
_LOOK_EVERY, _AT_REST = 8, 0.004  # steps; and the relative change in them
_DONE = Status.CONVERGED, ""


class Smoother:
    """Its mu is relative to the operator's gain."""

    def __init__(self, system: LinearSystem, layout: Layout) -> None:
        self.system, self._layout, self._gain = system, layout, typical_gain([system.op]) or 1.0
        axes = layout.arrangement.frame_axes
        penalty_for = functools.partial(difference_penalty, 1, axes=axes)
        self._regulariser = Regulariser(penalty_for(system), penalty_for, system.x0)

    def fit(self, mu: float, guess: Array | None = None) -> Array:
        def method(run: Run) -> Steps:
            if (problem := ScaledProblem(run, self._regulariser)).signal:
                yield from ConjugateGradients(problem).trial(mu, needs_trace=False)
                return _DONE
            return problem.stay_at_the_origin()

        return self._complete(method, _MOST_STEPS, guess)

    def fit_with_edges(self, mu: float, guess: Array) -> Array:
        """Total variation's estimate, until its large scales rest. This mu is in caller's units."""

        def method(run: Run) -> Steps:
            problem = ScaledProblem(run, replace(self._regulariser, degree=1))
            if not problem.signal:
                return problem.stay_at_the_origin()
            axes = self._layout.arrangement.frame_axes
            splitting = Splitting(problem, functools.partial(Variation, problem.pencil, axes))
            earlier = self._layout.large_scales(splitting.x)
            for count, _ in enumerate(splitting.solve(mu / problem.scale / problem.scale, 0.0)):
                if count and not count % _LOOK_EVERY:
                    latest = self._layout.large_scales(splitting.x)
                    if np.std(latest - earlier) < _AT_REST * np.std(latest):
                        break
                    earlier = latest
                yield
            return _DONE

        return self._complete(method, _MOST_EDGE_STEPS, guess)

    def noise(self, x: Array, mu: float) -> float:
        """At most this deviation is in each real datum, given x as `fit` has found it."""
        space = self.system.op.range
        space.fill_with_signs(0, signs := space.empty())
        twin = Smoother(replace(self.system, b=signs, x0=None, in_double=None), self._layout)
        size = self.system.residual(x, space.empty()) or 1.0
        probe = twin._left_over(twin.fit(mu), 1.0)
        return size * noise_over_probe(self._left_over(x, size), probe)

    def outliers(self) -> tuple[Array, float]:
        """Those that `total_variation` would find, and the error that makes one."""
        found = [(np.zeros(self.system.b.size, bool), 0.0)]
        blocky, axes = replace(self._regulariser, degree=1), self._layout.arrangement.frame_axes

        def method(run: Run) -> Steps:
            variation = functools.partial(total_variation_method, regulariser=blocky, axes=axes)
            fits = Fits(run, variation, _STEPS_TO_SCREEN)
            found.append((yield from robust.find_outliers(fits, variation_judges(blocky))))
            return _DONE

        self._complete(method, 2 * robust.MOST_STAGES * _STEPS_TO_SCREEN)
        return found[-1]

    def _left_over(self, x: Array, unit: float) -> Leftover:
        op = self.system.op
        self.system.residual(x, residual := op.range.empty())
        vectors.divide(residual, unit, residual)
        op.adjoint(residual, picture := op.domain.empty(), 1 / self._gain)
        return Leftover(residual, self._layout.stack(picture))

    def _complete(self, method: Method, steps: int, guess: Array | None = None) -> Array:
        choice = ParameterChoice("gcv", None, None, 1.0)
        system = replace(self.system, in_double=None)
        x, info = Run(method, system, choice, Stopping(steps), guess=guess).complete()
        if info.status is Status.NON_FINITE:
            raise NonFiniteError
        return x
