"""What the exact methods in general form share: a basis in which A'A and L'L are both diagonal."""

import abc

import numpy as np

from ..._rules.colour import Residuals
from ..._rules.criteria import grid_between
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.rules import Fixed
from ..._rules.survey import Exact
from ..._run.probes import probe_count, white_probes
from ..._run.run import History, Stepping
from ..._typing import Array
from ..window import Window
from .estimator import ScaledMethod
from .scaled_problem import ScaledProblem

_HARMLESS = 1e-9  # the ends of a search, beside the squared singular values


class Decomposed(ScaledMethod):
    """`spectrum` is that of the problem in standard form. The null space of L fits its part."""

    survey: Exact
    takes_a_step: bool

    def __init__(self, scaled: ScaledProblem, history: History, spectrum: Spectrum) -> None:
        super().__init__(scaled, history)
        smallest, largest = spectrum.extreme_singular_values()
        ends = (self.span.clip(mu) for mu in (largest**2 / _HARMLESS, smallest**2 * _HARMLESS))
        grid = grid_between(*ends)
        self.survey = Exact(scaled.units, spectrum, self.fitter(self._residuals), grid)
        self.curve = None if isinstance(self.problem.rule, Fixed) else spectrum

    @abc.abstractmethod
    def _solution(self, mu: float) -> tuple[Array, float, float]:
        """With the norm of its residual, and that of the Newton step which is left."""

    @abc.abstractmethod
    def _misfits(self, data: Array, mu: Array, window: Window) -> Array:
        """In the `window`, for each mu and each row of `data`."""

    @property
    def x(self) -> Array:
        return self._y

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        if self.takes_a_step:
            yield
        mu = min(max(mu, VANISHING), self.span.highest)
        self._y, residual, error = self._solution(mu)
        self.record(self._y.copy, mu, residual, 1.0, self.takes_a_step)
        size = self.pencil.op.domain.norm(self._y)
        return error / max(size, self.scaled.origin_norm, 1 / (1 + mu))

    def _residuals(self, mu: Array) -> Residuals:
        op, window = self.pencil.op, Window(self.scaled.system)
        data = np.vstack([self.scaled.b, white_probes(op.range, probe_count(op))])
        entries = window.joined(self._misfits(data, mu, window))
        return window.residuals(mu, entries[:, 0], entries[:, 1:])
