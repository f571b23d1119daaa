"""The rules for mu. Each reads a `Survey` of the curve, and makes a `Choice`."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, field, replace
from typing import Any

from .._checks import one_of, real_number
from .criteria import Criterion, Gcv, LCurve, LimitTest, Upre
from .stated_noise import StatedNoise
from .survey import Band, Choice, Survey, Units

RULES = "quadrature", "discrepancy", "picard", "gcv", "upre", "lcurve"

_EXACT_BAND = 100  # from its top to its bottom, where there is no noise
_ROUNDINGS = 4  # of b: the least top of that band
_MOST_CORRECTIONS = 6
_FIRST_OVERSHOOT = 1.5  # the power of the first correction; each further one has one more
_GROWTH = 4  # of the least correction, since one below the last digit of x changes nothing


@dataclass(frozen=True, kw_only=True)
class Rule(abc.ABC):
    """`name` is what the record shows. Norms are in the caller's units."""

    name: str | None
    noise_norm: float | None = None
    eta: float = 1.0
    limit: LimitTest | None = None  # on mu, from a caller who knows how its solutions behave

    @property
    def merges_repeats(self) -> bool:
        """Whether a reading that is listed twice counts once. A textbook rule takes b as it is."""
        return False

    @abc.abstractmethod
    def choose(self, survey: Survey) -> Choice: ...

    def after(self, choice: Choice, residual: float, units: Units) -> Rule | None:
        """The rule to choose by once more, if the solution's true `residual` will not do."""
        return None

    def ceiling(self, units: Units) -> float | None:
        """The largest true residual that counts as success, if there is one."""
        return None

    def settled_at(self, mu: float) -> Fixed:
        """For a mu that was found outside the search. The residual is still held to the noise."""
        return Fixed(mu, name=self.name, noise_norm=self.noise_norm, eta=self.eta)

    def explains(self, units: Units) -> bool:
        """Whether the noise alone accounts for the data."""
        return units.data <= (self.noise_norm or 0.0)

    def sigma(self, units: Units) -> float | None:
        """Of a real datum, relative to the data."""
        return self.noise_norm / units.data / math.sqrt(units.size) if self.noise_norm else None

    def stated_noise(self, units: Units) -> StatedNoise | None:
        if not self.noise_norm:
            return None
        norm = self.noise_norm / units.data
        return StatedNoise(norm, self.eta, self.eta * norm, units.size)


@dataclass(frozen=True)
class Fixed(Rule):
    """The caller's `mu` or, if it has a name, one that an earlier solve has chosen."""

    mu: float
    name: str | None = field(default=None, kw_only=True)

    def choose(self, survey: Survey) -> Choice:
        return Choice(self.mu / survey.units.operator / survey.units.operator)

    def ceiling(self, units: Units) -> float | None:
        noise = self.stated_noise(units)
        return noise.ceiling * units.data if noise else None


@dataclass(frozen=True, kw_only=True)
class Discrepancy(Rule):
    """Morozov's principle: the residual is ``eta * noise_norm``.

    By the name "quadrature" it may be, but aims at `noise_norm` itself.
    """

    noise_norm: float = 0.0
    stated_norm: float | None = None  # once `noise_norm` has been held against the data
    corrections: tuple[float, ...] = ()  # factors on the aim, for rounding errors

    def choose(self, survey: Survey) -> Choice:
        choice = survey.match(self._band(survey.units))
        noise = self.stated_noise(survey.units)
        if not (noise and noise.is_in_doubt and survey.is_level(noise, choice)):
            return choice
        # The drawn noise may exceed the stated one by chance. That excess must not be fitted.
        model = survey.model(noise.sigma)
        if model and not model.is_settled:
            return model if model.needs_trace else choice
        if not (model and (drawn := noise.drawn_norm(survey.curve, model.fit))):
            return choice
        revised = replace(self, noise_norm=drawn * survey.units.data, stated_norm=self.noise_norm)
        return replace(revised.choose(survey), revised=revised)

    def after(self, choice: Choice, residual: float, units: Units) -> Rule | None:
        """Rounding or lost orthogonality can make the curve's residual too small: aim lower."""
        ceiling = self.ceiling(units)
        count = len(self.corrections)
        has_root = choice.is_settled and not choice.is_at_the_edge
        if not (has_root and ceiling < residual <= 2 * ceiling) or count == _MOST_CORRECTIONS:
            return None
        by_excess = (ceiling / residual) ** (_FIRST_OVERSHOOT + count)
        correction = min(by_excess, 1 - units.margin * _GROWTH**count)
        return replace(self, corrections=(*self.corrections, correction))

    def ceiling(self, units: Units) -> float:
        exact = max(units.margin * units.data, _ROUNDINGS * units.rounding)
        return self.eta * self.noise_norm or exact

    def explains(self, units: Units) -> bool:
        return units.data <= self.ceiling(units)

    def stated_noise(self, units: Units) -> StatedNoise | None:
        noise = None if self.stated_norm else super().stated_noise(units)
        return replace(noise, aim=noise.norm) if noise and self.name == "quadrature" else noise

    def _band(self, units: Units) -> Band:
        """Just inside ``[noise_norm, eta * noise_norm]``, so that rounding stays inside too."""
        ceiling = self.ceiling(units)
        unit = math.prod(self.corrections) / units.data
        high = ceiling * unit * (1 - units.margin)
        is_exact = not self.noise_norm and units.rounding < ceiling / _EXACT_BAND
        noise = ceiling / _EXACT_BAND if is_exact else self.noise_norm or units.rounding
        low = noise * unit * (1 + units.margin)
        low = min(low, high * (1 - 2 * units.margin))
        return Band(low, high, self.name == "quadrature", is_exact)


@dataclass(frozen=True, kw_only=True)
class Classical(Rule):
    """The minimum of GCV, of UPRE or of the L-curve's bend.

    A risk says nothing of a `noise_norm` that is too small, so it may hold the residual to that.
    """

    holds_the_residual: bool = False
    noise_is_nominal: bool = False  # whether it also counts data that have none, as empty bins do

    @property
    def merges_repeats(self) -> bool:
        return self.holds_the_residual

    def choose(self, survey: Survey) -> Choice:
        criterion = self.criterion(survey.units)
        return replace(survey.minimum(criterion), criterion=criterion)

    def criterion(self, units: Units) -> Criterion:
        if self.name == "lcurve":
            return LCurve(self.limit)
        if self.name != "gcv" and (sigma := self.sigma(units)):
            return Upre(self.limit, sigma**2)
        return Gcv(self.limit)

    def after(self, choice: Choice, residual: float, units: Units) -> Rule | None:
        noise = self.stated_noise(units)
        if not (noise and self.holds_the_residual):
            return None
        allowed = noise.aim if choice.least_residual <= noise.aim else noise.ceiling
        if residual <= allowed * units.data:
            return None
        norm = allowed * units.data / self.eta
        return Discrepancy(
            name=self.name, noise_norm=norm, eta=self.eta, stated_norm=self.noise_norm
        )

    def explains(self, units: Units) -> bool:
        return not self.noise_is_nominal and super().explains(units)


@dataclass(frozen=True, kw_only=True)
class Picard(Classical):
    """The model of `picard`. Where it does not fit, UPRE if the noise is known, and else GCV."""

    name: str | None = "picard"
    found_sigma: float | None = None  # by the model of the plain problem, for a nonlinear prior

    @property
    def merges_repeats(self) -> bool:
        return True

    def choose(self, survey: Survey) -> Choice:
        criterion = self.criterion(survey.units)
        choice = survey.model(self.sigma(survey.units)) or survey.minimum(criterion)
        return replace(choice, criterion=criterion)

    def criterion(self, units: Units) -> Criterion:
        if self.found_sigma and (sigma := self.sigma(units)):
            return Upre(self.limit, sigma**2, has_a_floor=True)
        return super().criterion(units)

    def sigma(self, units: Units) -> float | None:
        return self.found_sigma / units.data if self.found_sigma else super().sigma(units)


@dataclass(frozen=True, kw_only=True)
class Evidence(Picard):
    """The mu that comes with the most probable penalty. For exact data, the model's."""

    name: str | None = "evidence"


@dataclass(frozen=True, kw_only=True)
class Holdout(Classical):
    """The weights that best predict data which was left out, as `_methods.weighing` finds them."""

    name: str | None = "holdout"


_KINDS: dict[str, Any] = {
    "quadrature": Discrepancy,
    "discrepancy": Discrepancy,
    "picard": Picard,
    "holdout": Holdout,
}


def check_rule(
    noise_norm: Any, eta: Any, rule: Any, mu: Any, offered: tuple[str, ...], untold: str = "picard"
) -> Rule:
    """`offered` are the solver's rules; the first is its default if told a `noise_norm`."""
    eta = real_number(eta, "eta", at_least=1)
    if noise_norm is not None:
        noise_norm = real_number(noise_norm, "noise_norm")
    if rule is not None and not (isinstance(rule, str) and rule in RULES):
        one_of(rule, "rule", offered)
    if mu is not None:
        if rule is not None or noise_norm is not None:
            other = "noise_norm" if rule is None else "rule"
            raise ValueError(f"mu fixes the parameter, and {other} chooses it. Give only one.")
        return Fixed(real_number(mu, "mu"))
    if rule is None:
        rule = untold if noise_norm is None and untold in offered else offered[0]
    if rule not in offered:
        raise ValueError(
            f"This solver has no rule {rule!r}. Use {' or '.join(map(repr, offered))}, "
            "or gkb_tikhonov."
        )
    kind = _KINDS.get(rule, Classical)
    if noise_norm is None and (kind is Discrepancy or rule == "upre"):
        raise ValueError(
            f"rule={rule!r} needs noise_norm. Give it, or use gkb_tikhonov with rule='gcv' or "
            "'picard'."
        )
    if noise_norm == 0 and rule == "upre":
        raise ValueError("rule='upre' needs a positive noise_norm. For 0, leave rule out.")
    return kind(name=rule, noise_norm=noise_norm, eta=eta)
