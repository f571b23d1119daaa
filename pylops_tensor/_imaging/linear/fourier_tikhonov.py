"""Tikhonov's method for any PSF, where the borders are unknown or periodic.

With its margins completed, the data has a spectrum on which every rule is cheap. The completion
depends on mu in turn, so the two alternate until mu settles.
"""

import math
from dataclasses import replace

import numpy as np

from ..._krylov.maps import NonFiniteError
from ..._methods.search import EarlyEnd, Method
from ..._problem.problem import Problem
from ..._rules.bracketing import Span, next_for_residual
from ..._rules.criteria import Criterion, LCurve, search_grid
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.rules import Classical, Fixed, Rule
from ..._rules.stated_noise import StatedNoise
from ..._rules.survey import Band, Choice, Exact, Units
from ..._run.diagnosis import End, Result
from ..._run.iterate import Iterate
from ..._run.run import History, Stepping
from ..._typing import Array
from ..psf.checked import Psf
from .fourier_problem import FourierProblem

# `benchmarks/deblurring.py` checks these constants.

# Relative to the operator. No picture is clean enough for a smaller mu.
_SPAN = Span(1e-12, 1 / VANISHING)
# How far the objective may be above its least value, relatively: under a rule, and for a given mu.
_RULE_ACCURACY, _GIVEN_ACCURACY = 1e-6, 1e-14
_SETTLED = 1.05  # a factor by which a criterion's mu may still move
_REACH = 30.0
_MOST_TRIALS = 40
_LARGEST_CORNER = 1e2  # a larger mu is the end of the L-curve


def suits_completion(boundary: str, rule: Rule) -> bool:
    """An exact fit is left to Golub-Kahan, since the completion's matrix vanishes with mu."""
    is_exact = rule.noise_norm == 0 or (isinstance(rule, Fixed) and rule.mu < _SPAN.lowest)
    return boundary in ("unknown", "periodic") and not is_exact


class Completing(Method):
    """For a system that has the blur by this `psf`, from a scene with margins, as its operator."""

    name = "Fourier completion"
    survey: "_Completed"

    def __init__(self, problem: Problem, history: History, psf: Psf, is_periodic: bool) -> None:
        super().__init__(problem, history)
        system, rule = problem.system, problem.rule
        needs_trace = isinstance(rule, Classical) and rule.name != "lcurve"
        misfit = system.b.reshape(system.data_shape)
        self._canvas = FourierProblem(misfit, system.data_norm, psf, is_periodic, needs_trace)
        units = system.units._replace(operator=self._canvas.scale)
        self.survey = _Completed(units, self._canvas.curve())

    def explore(self, choice: Choice) -> Stepping[bool]:
        survey, mu = self.survey, min(choice.mu, _SPAN.highest)
        if (survey.trials and choice.is_settled) or len(survey.trials) == _MOST_TRIALS:
            return False
        accuracy = _RULE_ACCURACY if self.problem.rule.name else _GIVEN_ACCURACY
        is_complete = self._canvas.complete(mu, accuracy, self.history.limit)
        residual = survey.completed(mu, self._canvas.curve())
        iterate = Iterate(self.problem.system, self._solution, 0, self._canvas.scale, mu, residual)
        iterate.curve, iterate.change = survey.curve, math.nan
        for steps in range(len(self.history.rows), self._canvas.steps + 1):
            self.history.record(replace(iterate, steps=steps))
        if not is_complete:
            yield  # which ends the run if maxiter is used up
            raise EarlyEnd(End.STALLED)
        return True

    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]:
        yield from ()
        return Result(self.history.latest)

    def _solution(self) -> Array:
        with np.errstate(over="ignore"):
            x = self._canvas.correction().astype(self.problem.system.b.dtype, copy=False)
        if not np.isfinite(x).all():
            raise NonFiniteError
        return x.reshape(-1)


class _Completed(Exact):
    """Its curve is exact at the last of the `trials`, which holds the residual norm of each mu."""

    def __init__(self, units: Units, spectrum: Spectrum) -> None:
        super().__init__(units, spectrum)
        self.trials: list[tuple[float, float]] = []

    def completed(self, mu: float, spectrum: Spectrum) -> float:
        self.curve, residual = spectrum, math.sqrt(spectrum.norms(np.array([mu])).residual[0])
        self.trials.append((mu, residual))
        return residual

    def match(self, band: Band) -> Choice:
        """The curve holds the margins fixed, and so misjudges the slope. The trials do not."""
        target, (last, residual) = (band.low + band.high) / 2, [(0.0, math.inf), *self.trials][-1]
        if abs(residual - target) <= (band.high - band.low) / 3:
            return Choice(last)
        mu: float | None = _SPAN.clip(self._root(target))
        if len(self.trials) > 1:
            mu = next_for_residual(dict(self.trials), target, _SPAN)
        return Choice(last) if mu is None or mu == last else Choice(mu, is_settled=False)

    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        return False  # no probe has counted the degrees of freedom

    def minimum(self, criterion: Criterion) -> Choice:
        # Margins that were completed for one mu distort the curve at much larger ones.
        highest = _REACH * self.trials[-1][0] if self.trials else math.inf
        grid = search_grid(1.0, self.units.eps)
        mu = criterion.choose(self.curve, grid[(_SPAN.lowest <= grid) & (grid <= highest)])[0]
        is_inside = 2 * _SPAN.lowest < mu < _LARGEST_CORNER
        is_cornerless = isinstance(criterion, LCurve) and not is_inside
        return replace(self._settled(mu), is_at_the_edge=is_cornerless)

    def model(self, sigma: float | None) -> Choice | None:
        choice = super().model(sigma)
        return choice and replace(self._settled(_SPAN.clip(choice.mu)), fit=choice.fit)

    def _settled(self, mu: float) -> Choice:
        """A return to an earlier mu is a cycle between near ties. The larger is the safer."""
        is_known = any(each / _SETTLED <= mu <= each * _SETTLED for each, _ in self.trials)
        if is_known and mu <= self.trials[-1][0] * _SETTLED:
            return Choice(self.trials[-1][0])
        return Choice(mu, is_settled=False)
