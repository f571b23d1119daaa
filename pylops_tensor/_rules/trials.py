"""The survey of a method that solves for one mu at a time."""

import math
from dataclasses import replace

from . import picard
from .bands import Bands
from .bracketing import Minimum, Span, looks_exact, next_for_residual, next_on_ladder
from .criteria import Criterion, LCurve, Risk, search_grid
from .sampled import Sample, SampledCurve
from .stated_noise import StatedNoise
from .survey import Band, Choice, Survey, Units

# Of x, where a rule has chosen mu: far below the error that the choice itself leaves.
RULE_RTOL = 1e-4
_RESIDUAL_RTOL, _ROUGH_RESIDUAL_RTOL = 1e-3, 3e-3  # how closely a residual is matched
_MARGINS = 8  # of rounding errors, by which it stays inside its band
_NEAR_THE_TARGET = 1e-2  # where the errors of rough solves would mislead a secant
_MOST_MATCHES = 40
_FEW_TRIALS, _FIRST_REACH = 4, 50.0  # before a rule has a say, and how far above the first they go
_BELOW, _ABOVE = 5, 200  # factors on a choice, within which the curve must be known
# A ratio of expected errors. The model knows no singular value below the trials, and so sees no
# harm in a tiny mu: of those that are as good, the largest is taken.
_AS_GOOD = 1.002


class Trials(Survey):
    """With a way to `fit` it, the Picard model applies: x must be linear in the data.

    `first` is the mu to start from, and `curve` is empty.
    """

    curve: SampledCurve

    def __init__(
        self,
        units: Units,
        span: Span,
        first: float,
        curve: SampledCurve,
        fit: picard.Fitter | None = None,
    ) -> None:
        self.units = units
        self.span = span
        self._first = span.clip(first)
        self._fit = fit
        self._rough, self._traced = curve, replace(curve, samples={})
        self.curve = self._rough
        self._accurate: dict[float, float] = {}  # true residual norms
        self._fitted: tuple[int, picard.Fit | None] = 0, None  # after so many trials

    def add(self, mu: float, sample: Sample, has_trace: bool) -> None:
        self._rough.samples[mu] = sample
        if has_trace:
            self._traced.samples[mu], self.curve = sample, self._traced

    def add_accurate(self, mu: float, residual: float) -> None:
        self._accurate[mu] = residual

    def match(self, band: Band) -> Choice:
        """Rough solves to near the aim, and then accurate ones."""
        if not self._rough.samples:
            return Choice(self._first, is_settled=False)
        if band.is_exact:
            return self._descend(band.high)
        rtol = _ROUGH_RESIDUAL_RTOL if self.span.is_rough else _RESIDUAL_RTOL
        slack = min(
            math.inf if self.span.is_rough else (band.high - band.low) / 2, rtol * band.high
        )
        slack = max(slack, _MARGINS * self.units.margin * band.high)
        target = min(band.low + slack if band.aims_low else math.inf, band.high - slack)

        known = {mu: math.sqrt(sample.residual) for mu, sample in self._rough.samples.items()}
        if self._accurate:
            known = {mu: r for mu, r in known.items() if abs(r / target - 1) > _NEAR_THE_TARGET}
            known |= self._accurate
        following = next_for_residual(known, target, self.span)
        nearest = min(self._accurate or known, key=lambda mu: abs(known[mu] - target))
        miss = abs(known[nearest] - target)
        is_stuck = len(known) >= 2 * _MOST_MATCHES
        accuracy = min(RULE_RTOL, slack)
        if not self._accurate:
            if following and miss > max(slack, rtol * target) / 2 and len(known) < _MOST_MATCHES:
                return Choice(following, is_settled=False)
            return Choice(nearest, is_settled=False, rtol=accuracy)
        if following and miss > slack and not is_stuck:
            return Choice(following, is_settled=False, rtol=accuracy)
        return Choice(nearest, is_at_the_edge=known[nearest] > band.high)

    def _descend(self, ceiling: float) -> Choice:
        """Lower mu until the residual is at rounding level."""
        mu = min(self._rough.samples)
        is_exact = looks_exact(self._rough)
        if self._rough.samples[mu].residual <= (ceiling / 2) ** 2 or mu <= self.span.lowest:
            return Choice(mu, is_at_the_edge=True, finds_no_noise=is_exact)
        return Choice(self.span.clip(mu / self.span.stride**2), False, finds_no_noise=is_exact)

    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        is_above = any(each.residual > noise.aim**2 for each in self._rough.samples.values())
        is_due = is_above or choice.rtol is not None
        return bool(self._traced.samples) or (is_due and noise.is_level(self._rough, choice.mu))

    def minimum(self, criterion: Criterion) -> Choice:
        if not isinstance(criterion, Risk):
            return self._corner()
        if not self._traced.samples:
            return Choice(self._first, is_settled=False, needs_trace=True)
        minimum = Minimum(criterion, self._traced, self.span)
        if mu := minimum.next_trial():
            return Choice(mu, False, finds_no_noise=minimum.finds_no_noise, needs_trace=True)
        is_at_the_edge = minimum.is_at_the_bottom and min(self._traced.samples) <= self.span.lowest
        is_at_the_edge &= minimum.residual > self._traced.rounding**2
        return Choice(
            minimum.choice(),
            is_at_the_edge=is_at_the_edge and not self.span.has_harmless_end,
            finds_no_noise=minimum.finds_no_noise,
            least_residual=math.sqrt(minimum.residual),
        )

    def _corner(self) -> Choice:
        """The first counts, so the ladder reaches to the top."""
        curve, mu = self._rough, 0.0
        if len(curve.samples) >= _FEW_TRIALS:
            grid = search_grid(curve.top, self.units.eps)
            grid = grid[(min(curve.samples) <= grid) & (grid < curve.top / 2)]
            mu = LCurve().minimise(curve, grid)
            mu = mu if grid[-1] < mu < grid[0] else 0.0
        rung = self._next_rung(curve, mu / _ABOVE, math.inf)
        return rung or Choice(mu or min(curve.samples), is_at_the_edge=not mu)

    def model(self, sigma: float | None) -> Choice | None:
        curve, (count, fit) = self._traced, self._fitted
        if self._fit is None:
            return None
        if len(curve.samples) < _FEW_TRIALS:
            return self._next_rung(curve)
        if count < len(curve.samples):
            fit = self._fit(Bands.of_samples(curve), sigma=sigma)
            self._fitted = len(curve.samples), fit
        if fit is None:
            self._fit = None
            return None
        mu = fit.largest_mu(_AS_GOOD)
        low = mu / max(fit.depth, _BELOW)
        high = max(mu * _ABOVE, fit.mu_range[1])
        mu = max(mu, min(curve.samples))
        is_exact = _sinks(curve, low)
        return self._next_rung(curve, low, high) or Choice(mu, fit=fit, finds_no_noise=is_exact)

    def _next_rung(self, curve: SampledCurve, low: float = 0, high: float = 0) -> Choice | None:
        """Of a ladder of trials, which is to reach from `low` to `high` after the first few."""
        needs_trace = curve is self._traced
        if not curve.samples:
            return Choice(self._first, is_settled=False, needs_trace=needs_trace)
        if len(curve.samples) < _FEW_TRIALS:
            low, high = 0.0, _FIRST_REACH * self._first
        if (mu := next_on_ladder(curve, low, high, self.span)) is None:
            return None
        is_exact = mu < min(curve.samples) and _sinks(curve, low)
        return Choice(mu, False, finds_no_noise=is_exact, needs_trace=needs_trace)


def _sinks(curve: SampledCurve, low: float) -> bool:
    """Far enough below any choice, a well-conditioned operator fits its noise exactly too."""
    return low < min(curve.samples) and looks_exact(curve)
