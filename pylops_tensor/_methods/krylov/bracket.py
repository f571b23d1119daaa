"""The survey of a Golub-Kahan subspace: the curve between the Gauss and Gauss-Radau rules."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._rules import picard
from ..._rules.criteria import Criterion, search_grid
from ..._rules.curves import Bidiagonal
from ..._rules.discrepancy import match_residual
from ..._rules.quadrature import bounds_are_tight, minimise_between
from ..._rules.stated_noise import StatedNoise
from ..._rules.survey import Band, Choice, Survey
from ..._run.accuracy import RULE_ACCURACY
from ..._run.run import History
from .projection import Projection

# Of the data. Chosen, with the steps below, on the spectra with gaps of tests/differential.py.
_LOUD_NOISE = 0.3
# Of looking further: the entries of all its steps together, and the fewest and most steps.
_FURTHER_ENTRIES, _FEWEST_FURTHER, _MOST_FURTHER = 2**13, 10, 200
# Of extrapolating. Chosen on the seismic problems of PyLops' tutorials.
_LONG_RUN, _SHORT_RUN = 100, 16  # the fewest steps with probes, and with an exact trace
_REACH = 3  # a multiple of the steps
_MANY_FITTED, _MOST_FITTED = 1000, 0.8  # degrees of freedom, and their share of the data
_LEVEL = 0.8  # the residual, over that at half the steps
_FAR_BELOW = 100.0  # a ratio of mu: bounds that are tight there leave nothing to hide
_REFIT = 1.5  # a factor on the steps. A fit of the model costs SVDs, so it waits for news
_FIRST_LOOK = 16  # steps, at which a stated noise is checked; each further look waits twice as long


class Bracket(Survey):
    def __init__(self, krylov: Projection, history: History) -> None:
        self._krylov, self._history = krylov, history
        self.units = krylov.system.units._replace(operator=krylov.scale)
        self._mu = 0.0  # the last choice
        self._fit: picard.Fit | None = None
        self._fitted_at = self._first_settled = 0  # steps
        self._next_look, self._is_a_check = _FIRST_LOOK, False  # of a stated noise

    @property
    def curve(self) -> Bidiagonal:  # type: ignore[override]
        return self._krylov.bounds()[1]

    @property
    def _is_last(self) -> bool:
        return self._krylov.steps >= self._history.limit

    def match(self, band: Band) -> Choice:
        (gauss, radau), exhausted = self._krylov.bounds(), self._krylov.exhausted
        mu = 0.0
        if band.aims_low:  # Algorithm 2: the lower bound meets the noise, at a mu that falls with k
            mu = self._mu = match_residual(gauss, band.low, above=self._mu)
        if not band.aims_low or (
            exhausted and mu == 0
        ):  # Algorithm 3: the upper meets eta times it
            mu = match_residual(radau, band.high)
        has_root = mu > 0 and (exhausted or not band.aims_low)
        return Choice(mu, is_settled=has_root or radau.solution(mu)[1] <= band.high)

    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        """The probes that the model needs start only once the residual levels off."""
        krylov = self._krylov
        is_last = choice.is_settled or krylov.exhausted or self._is_last
        if not is_last and krylov.steps < self._next_look:
            return False
        self._next_look, self._fitted_at, self._is_a_check = 2 * krylov.steps, 0, True
        lower, upper = krylov.bounds()
        return noise.is_level(upper, match_residual(lower, noise.aim))

    def model(self, sigma: float | None) -> Choice | None:
        self._krylov.need_trace()
        return self._settled(lambda: self._by_model(sigma), may_extrapolate=not self._is_a_check)

    def minimum(self, criterion: Criterion) -> Choice:
        if not criterion.needs_trace:
            return self._by_criterion(criterion)
        choice = self._settled(lambda: self._by_criterion(criterion), not criterion.limit)
        assert choice is not None
        return choice

    def _by_model(self, sigma: float | None) -> Choice | None:
        krylov = self._krylov
        is_stale = self._is_last or krylov.exhausted or krylov.steps >= _REFIT * self._fitted_at
        if is_stale or (self._fit and self._of_fit(self._fit).is_settled):
            self._fit = picard.fit(krylov.bands(), krylov.residuals, sigma)
            self._fitted_at = krylov.steps
        return self._of_fit(self._fit) if self._fit else None

    def _of_fit(self, fit: picard.Fit) -> Choice:
        mu = max(fit.mu, search_grid(self._krylov.operator_norm**2, self.units.eps)[-1])
        return Choice(mu, self._is_a_check or self._bears_out(mu, fit.depth), fit=fit)

    def _bears_out(self, mu: float, depth: float) -> bool:
        """Whether the steps have gone far enough to show that what lies below mu is noise.

        Signal in a cluster of small singular values passes for that until they reach it.
        """
        bounds = self._krylov.bounds()
        if not bounds_are_tight(*bounds, mu / depth):
            return False
        return self._krylov.fits_like_noise(mu) or bounds_are_tight(*bounds, mu / _FAR_BELOW)

    def _by_criterion(self, criterion: Criterion) -> Choice:
        krylov, (lower, upper) = self._krylov, self._krylov.bounds()
        likely = upper.continued(krylov.extrapolates_to) if krylov.extrapolates_to else None
        found = minimise_between(criterion, lower, upper, self.units.eps, krylov.trace_lags, likely)
        return Choice(*found, criterion=criterion)

    def _settled(self, choose: Callable[[], Choice | None], may_extrapolate: bool) -> Choice | None:
        """A choice that needs the trace, with the probes taken as far as that takes."""
        krylov = self._krylov
        length = _REACH * krylov.steps if may_extrapolate and self._may_extrapolate() else 0
        krylov.extrapolates_to = length
        if length and krylov.probes:
            krylov.probes.advance_until_steady(krylov.scale, length, self._mu, krylov.steps)
        while choice := choose():
            mu = choice.mu
            is_settled = choice.is_settled
            upper = krylov.bounds()[1]
            if not krylov.exhausted:
                is_settled = is_settled and (self._is_last or self._has_looked_further(mu, upper))
            elif is_settled or krylov.probes is None or krylov.probes.exhausted:
                is_settled = True
            elif krylov.probes.double():  # smooth data can exhaust its space long before they do
                continue
            else:
                y, undamped = upper.solution(mu)[0], upper.solution(0)[0]
                is_settled = bool(np.linalg.norm(y - undamped) <= RULE_ACCURACY * np.linalg.norm(y))
            self._mu = mu
            return replace(choice, is_settled=is_settled)
        return None

    def _may_extrapolate(self) -> bool:
        """Whether the residual has levelled off at the noise, and the spectrum looks continuous."""
        krylov = self._krylov
        if krylov.exhausted or not self._mu:
            return False
        if krylov.probes and any(each.exhausted for each in krylov.probes.processes):
            return False
        if krylov.steps < (_LONG_RUN if krylov.probes else _SHORT_RUN):
            return False
        curve, size = krylov.bounds()[1], krylov.system.op.range.real_dimension
        residual = curve.solution(self._mu)[1]
        earlier = curve.first_half().solution(self._mu)[1]
        fitted = size - float(curve.trace(np.array([self._mu]))[0])
        is_continuous = max(_MANY_FITTED, 2 * krylov.steps) <= fitted <= _MOST_FITTED * size
        return is_continuous and _LEVEL * earlier < residual < _LOUD_NOISE

    def _has_looked_further(self, mu: float, upper: Bidiagonal) -> bool:
        """What seems loud noise may be signal behind a gap in the spectrum, a few steps on."""
        if upper.solution(mu)[1] < _LOUD_NOISE:
            return True
        self._first_settled = self._first_settled or self._krylov.steps
        size = self._krylov.system.op.range.real_dimension
        further = np.clip(_FURTHER_ENTRIES // size, _FEWEST_FURTHER, _MOST_FURTHER)
        return bool(self._krylov.steps >= self._first_settled + further)
