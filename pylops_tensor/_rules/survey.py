"""What a rule asks of a method's knowledge of the Tikhonov curve, and what it answers.

That knowledge is of three kinds: a whole spectrum (here), two quadrature bounds
(`_methods.krylov.bracket`), or some trial solves (`trials`). Each rule is written once for all.
"""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._typing import Array
from . import picard
from .bands import Bands
from .criteria import Criterion, Gcv, LCurve, search_grid
from .curves import Curve, Spectrum
from .discrepancy import match_residual
from .stated_noise import StatedNoise

if TYPE_CHECKING:
    from .rules import Rule


class Units(NamedTuple):
    """On a curve the data has norm 1, and the operator a norm near 1."""

    size: int  # of the data, in real numbers
    eps: float
    data: float  # its norm, for the caller
    rounding: float = 0.0  # that of b, which may be far larger than what x0 or a background leave
    operator: float = 1.0  # the caller's mu is the curve's times the square of this

    @property
    def margin(self) -> float:
        """A relative size that is safely above rounding errors, and still negligible."""
        return self.eps ** (2 / 3)


class Band(NamedTuple):
    """Where the residual norm is to land, relative to the data."""

    low: float
    high: float
    aims_low: bool
    is_exact: bool  # whether it lies at rounding level, because the data has no noise


@dataclass(frozen=True)
class Choice:
    """A rule's `mu` so far. Until it `is_settled`, the method must learn more of the curve."""

    mu: float
    is_settled: bool = True
    criterion: Criterion | None = None
    fit: picard.Fit | None = None  # of the Picard model, if that has chosen
    is_at_the_edge: bool = False  # of the search, which holds no mu that the rule would accept
    finds_no_noise: bool = False
    least_residual: float = 1.0  # norm, at the minimum from which a rough curve's choice retreats
    needs_trace: bool = False  # of the next trial
    rtol: float | None = None  # of the next trial, if a rough one will not do
    revised: Rule | None = None  # the rule from now on, if the data has corrected its noise

    @property
    def is_by_gcv(self) -> bool:
        """By name, or in place of a model that does not fit the data."""
        return isinstance(self.criterion, Gcv) and self.fit is None


class Survey(abc.ABC):
    units: Units
    curve: Curve  # the best estimate

    @abc.abstractmethod
    def match(self, band: Band) -> Choice:
        """The mu whose residual lies in the band."""

    @abc.abstractmethod
    def minimum(self, criterion: Criterion) -> Choice: ...

    @abc.abstractmethod
    def model(self, sigma: float | None) -> Choice | None:
        """That of the Picard model, or None if the model does not fit."""

    @abc.abstractmethod
    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        """Whether it is time to ask the model if this `choice` of the residual would fit noise."""


class Exact(Survey):
    """`grid` has the values of mu that the method can solve for; by default, all it resolves.

    `fit` fits the Picard model as the method's penalty and residuals call for, if it applies.
    """

    curve: Spectrum

    def __init__(
        self,
        units: Units,
        spectrum: Spectrum,
        fit: picard.Fitter | None = picard.fit,
        grid: Array | None = None,
    ) -> None:
        self.units, self.curve, self._fit = units, spectrum, fit
        self._grid = search_grid(spectrum.top or 1.0, units.eps) if grid is None else grid

    def match(self, band: Band) -> Choice:
        mu = self._root(band.low) if band.aims_low else 0.0
        mu = mu or self._root(band.high)
        return Choice(mu, is_settled=mu > 0)

    def _root(self, target: float) -> float:
        return match_residual(self.curve, target)

    def minimum(self, criterion: Criterion) -> Choice:
        mu = criterion.choose(self.curve, self._grid)[0] if self.curve.top else math.inf
        is_cornerless = isinstance(criterion, LCurve) and not self._grid[-1] < mu < self._grid[0]
        return Choice(mu, is_at_the_edge=is_cornerless)

    def model(self, sigma: float | None) -> Choice | None:
        fit = self._fit(Bands.of_spectrum(self.curve), sigma=sigma) if self._fit else None
        return Choice(max(fit.mu, float(np.min(self._grid))), fit=fit) if fit else None

    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        return noise.is_level(self.curve, choice.mu)


def without_signal(units: Units) -> Exact:
    """For data that is orthogonal to the operator's range."""
    return Exact(units, Spectrum(np.zeros(1), np.ones(1), np.full(1, units.size)))
