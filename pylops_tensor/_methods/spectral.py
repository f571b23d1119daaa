"""Exact Tikhonov regularisation in a basis that makes the operator diagonal."""

import functools
import math
from dataclasses import replace

import numpy as np

from .._problem.problem import Problem
from .._problem.system import LinearSystem
from .._rules import picard
from .._rules.colour import Residuals
from .._rules.curves import VANISHING
from .._rules.discrepancy import match_residual
from .._rules.rules import Classical, Fixed, Rule
from .._rules.survey import Band, Choice, Exact
from .._run import verdicts
from .._run.accuracy import RULE_ACCURACY, Sensitivity, error_under_a_rule, rounding_limit
from .._run.diagnosis import Result
from .._run.info import SolveInfo, Verdict
from .._run.iterate import Iterate
from .._run.overdamping import has_plateau, overdamps
from .._run.probes import probe_count
from .._run.run import History, Run, Stepping, Steps
from .._structure.diagonalisation import Diagonalisation
from .._typing import Array
from .diagonal import DiagonalProblem
from .search import Method, search
from .window import Window

TENSORS = 7  # that a change of basis takes at most
_REFINEMENTS = 3  # of a root. Each removes the histogram's error to first order


def solve_diagonalised(problem: Problem, basis: Diagonalisation) -> tuple[Array, SolveInfo]:
    """The flat solution and its record, without a warning."""

    def solve(problem: Problem, history: History) -> Steps:
        return search(problem.rule, Spectral(problem, history, basis))

    return Run(problem, solve).complete()


class Spectral(Method):
    """It takes no steps."""

    name = "spectral"
    survey: Exact

    def __init__(self, problem: Problem, history: History, basis: Diagonalisation) -> None:
        super().__init__(problem, history)
        self._basis = basis

    def begin(self, rule: Rule) -> Stepping[None]:
        yield from ()
        is_damped = isinstance(rule, Classical) or (isinstance(rule, Fixed) and rule.mu > 0)
        self.survey = self._data = _Binned(self.problem.system, self._basis, is_damped)

    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]:
        yield from ()
        system, spectrum, scale = self.problem.system, self.survey.curve, self._basis.scale
        mu = min(choice.mu, 1 / VANISHING)
        is_fixed = isinstance(rule, Fixed)
        is_singular = is_fixed and self._data.diagonal.is_singular()
        step, gain = self._data.diagonal.solve(mu)
        del self._data.diagonal  # which the solve has used up
        x = system.solution(step, gain * (system.data_norm / scale))
        predicted = math.sqrt(spectrum.norms(np.array([max(mu, VANISHING)])).residual[0])
        steps = len(self.history.rows)  # of an iteration that has given way
        iterate = Iterate(system, lambda: x, steps, scale, mu, predicted, curve=spectrum)
        self.history.record(iterate)

        smallest, largest = spectrum.extreme_singular_values()
        if is_fixed:
            error = Sensitivity.of(iterate, largest).error(0 if is_singular else smallest)
            return Result(iterate, error=error, tolerance=rounding_limit(system.op.eps))
        error = error_under_a_rule(iterate, choice.criterion, largest)
        return Result(iterate, error=error, tolerance=RULE_ACCURACY)

    def objection(self, choice: Choice) -> Verdict | None:
        spectrum, iterate = self.survey.curve, self.history.latest
        plateau = functools.partial(has_plateau, spectrum, iterate.mu)
        choice = replace(choice, mu=iterate.mu)
        if not self.problem.is_ill_posed and overdamps(iterate.system, choice, spectrum, plateau):
            return verdicts.overdamped(iterate)
        return None


class _Binned(Exact):
    """A long spectrum is known as a histogram, and the data's coefficients correct that."""

    def __init__(self, system: LinearSystem, basis: Diagonalisation, is_damped: bool) -> None:
        self._system, self._basis, self._is_damped = system, basis, is_damped
        units = system.units._replace(operator=basis.scale)
        super().__init__(units, self.diagonal.spectrum())

    @functools.cached_property
    def diagonal(self) -> DiagonalProblem:
        data, _ = self._system.unit_data()
        return DiagonalProblem(self._basis, data, self._is_damped)

    def match(self, band: Band) -> Choice:
        return Choice(0.0, is_settled=False) if band.is_exact else super().match(band)

    def _root(self, target: float) -> float:
        aim = target
        for _ in range(_REFINEMENTS):
            mu = match_residual(self.curve, aim)
            ratio = target / self.diagonal.residual(mu) if mu else 1.0
            if abs(ratio - 1) <= self.units.margin / 2:
                break
            aim = min(aim * ratio, np.nextafter(1, 0))
        return mu

    def residuals(self, mu: Array) -> Residuals:
        diagonal = self.diagonal
        window = Window(self._system)
        probes = probe_count(self._system.op)
        if window.whole == diagonal.data_shape:
            return window.residuals(mu, *diagonal.residuals(mu, window.box, probes))
        everything = [slice(None)] * len(diagonal.data_shape)
        return window.residuals(mu, *map(window, diagonal.residuals(mu, everything, probes)))

    def model(self, sigma: float | None) -> Choice | None:
        fit = functools.partial(picard.fit, residuals_at=self.residuals)
        return Exact(self.units, self.curve, fit).model(sigma)
