"""What the user asks of a solver: how to choose mu, and when to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from .. import _memory
from .._checks import one_of, real_number, whole_number
from .._rules import picard
from .._rules.bands import Bands
from .._rules.colour import ResidualsAt
from .._rules.criteria import Criterion, Gcv, LCurve, LimitTest, Upre
from .._rules.curves import Spectrum
from .._rules.discrepancy import match_residual
from .._rules.stated_noise import StatedNoise
from .system import FAINT, LinearSystem, less_memory

RESIDUAL_RULES = ("quadrature", "discrepancy")
CURVE_RULES = ("picard", "gcv", "upre", "lcurve")
RULES = RESIDUAL_RULES + CURVE_RULES


@dataclass(frozen=True)
class ParameterChoice:
    """A rule with what it needs, or no rule and a fixed `mu`."""

    rule: str | None
    mu: float | None
    noise_norm: float | None
    eta: float
    is_ill_posed: bool = False  # as the caller knows
    limit: LimitTest | None = None
    fit: picard.Fit | None = None  # of the Picard model, in the units of the iterates
    sigma: float | None = None  # that the model has found for a solver which is not linear
    stated_noise_norm: float | None = None  # if the data has shown `noise_norm` to be larger
    is_provisional: bool = False  # whether a later fit will look for any signal that this misses
    has_silent_data: bool = False  # whether some have no noise, although noise_norm counts them

    @classmethod
    def checked(
        cls,
        noise_norm: Any,
        eta: Any,
        rule: Any,
        mu: Any,
        offered: tuple[str, ...],
        untold: str = "picard",
    ) -> ParameterChoice:
        """`offered` are the solver's rules; the first is its default if told a `noise_norm`."""
        eta = real_number(eta, "eta", at_least=1)
        if noise_norm is not None:
            noise_norm = real_number(noise_norm, "noise_norm")
        if rule is not None:
            one_of(rule, "rule", RULES)
        if mu is not None:
            if rule is not None or noise_norm is not None:
                other = "noise_norm" if rule is None else "rule"
                raise ValueError(f"mu fixes the parameter, and {other} chooses it. Give only one.")
            return cls(None, real_number(mu, "mu"), None, eta)
        if rule is None:
            rule = untold if noise_norm is None and untold in offered else offered[0]
        if rule not in offered:
            raise ValueError(
                f"This solver has no rule {rule!r}. Use {' or '.join(map(repr, offered))}, "
                "or gkb_tikhonov."
            )
        if noise_norm is None and rule in (*RESIDUAL_RULES, "upre"):
            raise ValueError(
                f"rule={rule!r} needs noise_norm. Give it, or use gkb_tikhonov with rule='gcv' or "
                "'picard'."
            )
        if noise_norm == 0 and rule == "upre":
            raise ValueError("rule='upre' needs a positive noise_norm. For 0, leave rule out.")
        return cls(rule, None, noise_norm, eta)

    def ceiling(self, system: LinearSystem) -> float | None:
        """The largest true residual that counts as success, if the rule sets one."""
        if self.rule not in RESIDUAL_RULES or self.noise_norm is None:
            return None
        return self.eta * self.noise_norm or system.op.margin * system.data_norm

    def stated_noise(self, system: LinearSystem) -> StatedNoise | None:
        """What `noise_norm` says of the noise, unless the data has corrected that already."""
        if not self.noise_norm or self.stated_noise_norm:
            return None
        size = system.op.range.real_dimension
        norm = self.noise_norm / system.data_norm
        return StatedNoise(
            norm, self.eta, norm if self.rule == "quadrature" else self.eta * norm, size
        )

    def allowing_for_chance(
        self, curve: Spectrum, system: LinearSystem, residuals_at: ResidualsAt | None = None
    ) -> ParameterChoice:
        """With the noise that this whole curve shows, if the stated one is too small by chance."""
        noise = self.stated_noise(system)
        if not (
            noise and noise.is_in_doubt and noise.is_level(curve, match_residual(curve, noise.aim))
        ):
            return self
        drawn = noise.drawn_norm(
            curve, picard.fit(Bands.of_spectrum(curve), residuals_at, noise.sigma)
        )
        return self.with_noise(drawn, system) if drawn else self

    def with_noise(self, relative_norm: float, system: LinearSystem) -> ParameterChoice:
        noise_norm = relative_norm * system.data_norm
        return replace(self, noise_norm=noise_norm, stated_noise_norm=self.noise_norm)

    @property
    def is_gcv(self) -> bool:
        """By name, or in place of a model that does not fit the data."""
        knows_noise = self.fit or self.sigma or self.noise_norm
        return self.rule == "gcv" or (self.rule == "picard" and not knows_noise)

    def stated_sigma(self, system: LinearSystem) -> float | None:
        """Of a real datum, relative to the data."""
        size = system.op.range.real_dimension
        sigma = self.noise_norm / math.sqrt(size) if self.noise_norm else self.sigma
        return sigma and sigma / system.data_norm

    def criterion(self, system: LinearSystem) -> Criterion | None:
        """That of a classical rule, or the one that stands in for the model."""
        if self.rule not in CURVE_RULES:
            return None
        if self.rule == "lcurve":
            return LCurve(self.limit)
        if self.rule != "gcv" and (sigma := self.stated_sigma(system)):
            return Upre(self.limit, sigma**2)
        return Gcv(self.limit)


@dataclass(frozen=True)
class Stopping:
    maxiter: int
    xtol: float | None = None
    rtol: float | None = None
    max_memory: float | None = None

    @classmethod
    def checked(
        cls, choice: ParameterChoice, maxiter: Any, xtol: Any, rtol: Any, max_memory: Any
    ) -> Stopping:
        if rtol is not None and (choice.mu is None or xtol is not None):
            raise ValueError("rtol is the accuracy for a fixed mu. It needs mu, and excludes xtol.")
        if max_memory != math.inf and max_memory is not None:
            max_memory = real_number(max_memory, "max_memory")
        return cls(
            whole_number(maxiter, "maxiter"),
            None if xtol is None else real_number(xtol, "xtol"),
            None if rtol is None else real_number(rtol, "rtol"),
            max_memory,
        )

    def accuracy(self, system: LinearSystem) -> float:
        """By default half of the digits, of the signal if that lies on a large constant."""
        if self.rtol is not None:
            return self.rtol
        eps, contrast = system.op.eps, system.contrast
        return math.sqrt(eps) * (max(contrast, 10 * math.sqrt(eps)) if contrast < FAINT else 1)

    def basis_capacity(self, system: LinearSystem, work_vectors: int) -> int:
        """How many solution vectors may be stored, the same on every process."""
        comm, op = system.comm, system.op
        largest = max(op.domain.vector_bytes, op.range.vector_bytes)
        neighbours = comm.ranks_on_this_machine()
        with comm.collectively():
            _memory.require(4 * largest * neighbours, "The solver", less_memory(op.range.dtype))
        room = _memory.available_bytes() / neighbours - work_vectors * largest
        budget = room / 2 if self.max_memory is None else min(self.max_memory, 0.9 * room)
        return min(comm.allgather(max(0, int(budget // max(1, op.domain.vector_bytes)))))
