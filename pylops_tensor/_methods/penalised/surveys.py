"""The rules that choose from a stretch of the curve: the Picard model, and the L-curve."""

import abc
import math
from typing import TypeAlias

import numpy as np

from ..._rules import picard
from ..._rules.bands import Bands
from ..._rules.criteria import LCurve, search_grid
from ..._rules.curves import Spectrum
from ..._rules.sampled import SampledCurve
from .estimator import LinearEstimator
from .pencil import Pencil

_BELOW, _ABOVE = 5, 200  # factors on a choice, within which the curve must be known
_ALIKE = 2.0  # a ratio of gains
_FAINT = 1e-2  # the penalty of a unit step

Known: TypeAlias = Spectrum | SampledCurve


class Survey(abc.ABC):
    needs_trace: bool

    @abc.abstractmethod
    def look(self, curve: Known) -> tuple[float, float] | None:
        """Choose. Returns the mu between which trials must confirm that, or None to give up."""


class ModelSurvey(Survey):
    needs_trace = True

    def __init__(self, estimator: LinearEstimator) -> None:
        problem, self._residuals = estimator.problem, estimator.residuals
        self._sigma = problem.run.choice.stated_sigma(problem.system)
        self._order = _order_of_differences(problem.pencil)
        self.fit: picard.Fit | None = None

    def look(self, curve: Known) -> tuple[float, float] | None:
        bands = Bands.of_spectrum(curve) if isinstance(curve, Spectrum) else Bands.of_samples(curve)
        self.fit = fit = picard.fit(bands, self._residuals, self._sigma, self._order)
        if fit is None:
            return None
        return fit.mu / max(fit.depth, _BELOW), max(fit.mu * _ABOVE, fit.mu_range[1])


def samples_a_picture(pencil: Pencil) -> bool:
    """Whether x has several axes, and the operator passes fine detail as it does a constant.

    Then no floor of noise shows, and the model cannot tell noise from texture.
    """
    domain = pencil.op.domain
    if sum(n > 1 for n in pencil.penalty.dims) < 2:
        return False
    gain = pencil.op.range.norm(pencil.forward(domain.zeros() + 1)) / math.sqrt(domain.size)
    return 1 / _ALIKE < gain < _ALIKE


def _order_of_differences(pencil: Pencil) -> int:
    """0 if the penalty sees a constant, 1 if it sees a ramp, and else 2."""
    domain = pencil.op.domain
    if pencil.roughness(domain.zeros() + 1) ** 2 >= domain.size / 4:
        return 0
    ramp = domain.zeros()
    ramp += np.arange(domain.held.start, domain.held.stop)
    return 1 if pencil.roughness(ramp) ** 2 >= _FAINT * domain.size else 2


class CornerSurvey(Survey):
    """`mu` is 0 if there is no corner."""

    needs_trace = False

    def __init__(self, eps: float) -> None:
        self._eps, self.mu = eps, 0.0

    def look(self, curve: Known) -> tuple[float, float] | None:
        grid = search_grid(curve.top or 1.0, self._eps)
        if isinstance(curve, SampledCurve):
            grid = grid[(min(curve.samples) <= grid) & (grid < curve.top / 2)]
        mu = LCurve().minimise(curve, grid)
        self.mu = mu if grid[-1] < mu < grid[0] else 0.0
        return self.mu / _ABOVE, math.inf  # the first corner counts
