"""When a rule that works on the curve has seen enough of a Golub-Kahan subspace."""

import numpy as np

from ..._rules import picard
from ..._rules.criteria import Criterion, search_grid
from ..._rules.curves import Bidiagonal
from ..._rules.quadrature import bounds_are_tight, minimise_between
from ..._run.accuracy import RULE_ACCURACY, rounding_limit
from .projection import Projection

# Of the data. Chosen, with the steps below, on the spectra with gaps of tests/differential.py.
_LOUD_NOISE = 0.3
_SEARCHES_PER_DOUBLING = 16  # of the steps
# Of looking further: the entries of all its steps together, and the fewest and most steps.
_FURTHER_ENTRIES, _FEWEST_FURTHER, _MOST_FURTHER = 2**13, 10, 200
# Of extrapolating. Chosen on the seismic problems of PyLops' tutorials.
_LONG_RUN, _SHORT_RUN = 100, 16  # the fewest steps with probes, and with an exact trace
_REACH = 3  # a multiple of the steps
_MANY_FITTED, _MOST_FITTED = 1000, 0.8  # degrees of freedom, and their share of the data
_LEVEL = 0.8  # the residual, over that at half the steps
_REFIT = 1.5  # a factor on the steps


class Model:
    """The Picard model on a growing subspace. A fit costs SVDs, so it waits for news."""

    def __init__(self, krylov: Projection, sigma: float | None) -> None:
        self._krylov, self._sigma, self._steps = krylov, sigma, 0
        self.fit: picard.Fit | None = None

    def update(self, is_last: bool = False) -> bool:
        """Returns whether the bounds are tight at its choice."""
        krylov, bounds = self._krylov, self._krylov.bounds()
        is_stale = is_last or krylov.exhausted or krylov.steps >= _REFIT * self._steps
        if not (is_stale or self._is_resolved(*bounds)):
            return False
        self.fit, self._steps = (
            picard.fit(krylov.bands(), krylov.residuals, self._sigma),
            krylov.steps,
        )
        return self._is_resolved(*bounds)

    @property
    def mu(self) -> float:
        assert self.fit is not None
        return max(
            self.fit.mu, search_grid(self._krylov.operator_norm**2, self._krylov.system.op.eps)[-1]
        )

    def _is_resolved(self, lower: Bidiagonal, upper: Bidiagonal) -> bool:
        if self.fit is None:
            return False
        return bounds_are_tight(lower, upper, self.mu / self.fit.depth)


class CriterionSearch:
    """The `criterion` chooses unless there is a `model`, and that fits."""

    def __init__(self, krylov: Projection, criterion: Criterion, model: Model | None) -> None:
        self._krylov, self._criterion, self._model = krylov, criterion, model
        self._mu, self.is_settled = 0.0, False
        self._next_search = self._first_settled = 0

    def minimise(self, is_last: bool) -> float:
        """The criterion's choice. A search costs many solves, so it waits for k to grow."""
        krylov, self.is_settled = self._krylov, False
        if krylov.steps >= self._next_search or is_last or krylov.exhausted:
            self._next_search = krylov.steps + 1 + krylov.steps // _SEARCHES_PER_DOUBLING
            self._mu, self.is_settled = self._search(is_last)
        return self._mu

    def _search(self, is_last: bool) -> tuple[float, bool]:
        krylov, eps = self._krylov, self._krylov.system.op.eps
        krylov.extrapolates_to = length = _REACH * krylov.steps if self._may_extrapolate() else 0
        if length and krylov.probes:
            krylov.probes.advance_until_steady(krylov.scale, length, self._mu, krylov.steps)
        while True:
            lower, upper = krylov.bounds()
            settled = self._model is not None and self._model.update(is_last)
            if self._model and self._model.fit:
                mu = self._model.mu
            elif length:
                return minimise_between(
                    self._criterion, lower, upper, eps, likely=upper.continued(length)
                )
            else:
                mu, settled = minimise_between(
                    self._criterion, lower, upper, eps, krylov.trace_lags
                )
            if not self._criterion.needs_trace:
                return mu, settled
            if not krylov.exhausted:
                if is_last:
                    return mu, settled or _has_solved_exactly(mu, lower, upper, eps)
                return mu, settled and self._has_looked_further(mu, upper)
            if settled or krylov.probes is None or krylov.probes.exhausted:
                return mu, True
            # Smooth data can exhaust its space long before the probes have found the trace.
            if not krylov.probes.double():
                y, undamped = upper.solution(mu)[0], upper.solution(0)[0]
                return mu, bool(np.linalg.norm(y - undamped) <= RULE_ACCURACY * np.linalg.norm(y))

    def _may_extrapolate(self) -> bool:
        """Whether the residual has levelled off at the noise, and the spectrum looks continuous."""
        krylov, criterion = self._krylov, self._criterion
        if not criterion.needs_trace or criterion.limit or krylov.exhausted or not self._mu:
            return False
        if krylov.probes and any(each.exhausted for each in krylov.probes.processes):
            return False
        if krylov.steps < (_LONG_RUN if krylov.probes else _SHORT_RUN):
            return False
        curve, size = krylov.bounds()[1], krylov.system.op.range.real_dimension
        residual = curve.solution(self._mu)[1]
        earlier = Bidiagonal(curve.entries[: krylov.steps // 2 * 2]).solution(self._mu)[1]
        fitted = size - float(curve.trace(np.array([self._mu]))[0])
        is_continuous = max(_MANY_FITTED, 2 * krylov.steps) <= fitted <= _MOST_FITTED * size
        return is_continuous and _LEVEL * earlier < residual < _LOUD_NOISE

    def _has_looked_further(self, mu: float, upper: Bidiagonal) -> bool:
        """What seems loud noise may be signal behind a gap in the spectrum, a few steps on."""
        if self._criterion.limit is not None or upper.solution(mu)[1] < _LOUD_NOISE:
            return True
        self._first_settled = self._first_settled or self._krylov.steps
        size = self._krylov.system.op.range.real_dimension
        further = np.clip(_FURTHER_ENTRIES // size, _FEWEST_FURTHER, _MOST_FURTHER)
        return bool(self._krylov.steps >= self._first_settled + further)


def _has_solved_exactly(mu: float, lower: Bidiagonal, upper: Bidiagonal, eps: float) -> bool:
    """Whether the rule damps nothing, and further steps would only polish x."""
    smallest, (y, residual) = upper.extreme_singular_values()[0], upper.solution(mu)
    is_undamped = max(curve.trace(np.array([mu]))[0] for curve in (lower, upper)) < 1
    return bool(is_undamped and residual <= rounding_limit(eps) * smallest * np.linalg.norm(y))
