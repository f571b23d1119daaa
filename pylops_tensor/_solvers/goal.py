"""What the user asks of a solver: how to choose mu, and when that has been achieved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import one_of, real_number
from .._parameter import criteria
from .._parameter.criteria import Criterion
from .info import HISTORY_KEYS, Search, SolveInfo, Status

RESIDUAL_RULES = ("quadrature", "discrepancy")
RULES = RESIDUAL_RULES + criteria.NAMES

Verdict = tuple[Status, str]

NON_FINITE: Verdict = (
    Status.NON_FINITE,
    "The operator returned NaN or infinity, or the solution overflowed. Check the operator, "
    "and that the number type can hold the solution.",
)
NO_CORNER: Verdict = (
    Status.NO_CORNER,
    "The L-curve has no corner, so the problem may not be ill-posed. Use rule='gcv'.",
)


@dataclass(frozen=True)
class Goal:
    """A rule with what it needs, or no rule and a fixed `mu`."""

    rule: str | None
    mu: float | None
    noise_norm: float | None
    eta: float

    @classmethod
    def checked(
        cls, noise_norm: Any, eta: Any, rule: Any, mu: Any, offered: tuple[str, ...]
    ) -> Goal:
        """`offered` are the solver's rules; the first is its default given a `noise_norm`."""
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
            rule = "gcv" if noise_norm is None and "gcv" in offered else offered[0]
        if rule not in offered:
            raise ValueError(
                f"This solver has no rule {rule!r}. Use {' or '.join(map(repr, offered))}, "
                "or gkb_tikhonov."
            )
        if noise_norm is None and rule in (*RESIDUAL_RULES, "upre"):
            raise ValueError(
                f"rule={rule!r} needs noise_norm. Give it, or use gkb_tikhonov with rule='gcv'."
            )
        if noise_norm == 0 and rule == "upre":
            raise ValueError("rule='upre' needs a positive noise_norm. Without noise, use mu=0.")
        return cls(rule, None, noise_norm, eta)

    def ceiling(self, data_norm: float, eps: float) -> float | None:
        """The largest true residual that counts as success, if the rule sets one."""
        if self.rule not in RESIDUAL_RULES or self.noise_norm is None:
            return None
        return self.eta * self.noise_norm or rounding_margin(eps) * data_norm

    def criterion(self, data_norm: float, dimension: int) -> Criterion | None:
        if self.rule is None or self.rule in RESIDUAL_RULES:
            return None
        return Criterion(self.rule, ((self.noise_norm or 0.0) / data_norm) ** 2 / dimension)

    def already_met(self, data_norm: float) -> Verdict | None:
        if data_norm == 0:
            return Status.NOTHING_TO_SOLVE, "x0 (zero by default) fits b exactly."
        allowed = (self.noise_norm or 0.0) * (self.eta if self.rule in RESIDUAL_RULES else 1)
        if data_norm <= allowed:
            return Status.NOTHING_TO_SOLVE, (
                f"x0 (zero by default) leaves a residual of {data_norm:.4g}, which noise_norm "
                "already explains. noise_norm is the absolute 2-norm of the noise in b."
            )
        return None

    def success(self, removed: float = 0.0) -> Verdict:
        """`removed` is the residual norm over that of x0."""
        if self.rule is None:
            return Status.CONVERGED, "Solved for the given mu."
        if self.rule in RESIDUAL_RULES:
            return Status.CONVERGED, "The residual meets the discrepancy principle."
        return Status.CONVERGED, (
            f"Solved for the mu that rule={self.rule!r} chose, which takes {removed:.2%} of b "
            "for noise."
        )

    def unreachable(self, residual: float) -> Verdict:
        return Status.NOISE_UNREACHABLE, (
            f"The residual stops at {residual:.4g}, above eta * noise_norm = "
            f"{self.eta * (self.noise_norm or 0):.4g}. noise_norm must cover all noise, model "
            "error and rounding error: raise it, or use gkb_tikhonov without it."
        )

    def report(
        self,
        verdict: Verdict,
        damp: float,
        residual: float,
        rows: list[tuple[float, ...]] | None = None,
        search: Search | None = None,
    ) -> SolveInfo:
        """The record of a solve. `rows` holds each step's history."""
        status, message = verdict
        table = np.array(rows or [], float).reshape(-1, len(HISTORY_KEYS))
        table.flags.writeable = False
        return SolveInfo(
            mu=damp * damp if self.mu is None else self.mu,
            damp=damp if self.mu is None else math.sqrt(self.mu),
            iterations=len(table),
            residual_norm=residual,
            converged=status in (Status.CONVERGED, Status.NOTHING_TO_SOLVE),
            status=status,
            message=message,
            rule=self.rule,
            history=dict(zip(HISTORY_KEYS, table.T, strict=True)),
            _search=search,
        )


def overdamped(removed: float, exact_solve: str) -> Verdict:
    return Status.OVERDAMPED, (
        f"GCV has removed {100 * removed:.3g}% of b as noise, but the equation looks well-posed, "
        f"so that part may be signal. For its exact solution use {exact_solve}. If b is noisy, "
        "give noise_norm."
    )


def rounding_margin(eps: float) -> float:
    """A relative size that is safely above rounding errors, and still negligible."""
    return eps ** (2 / 3)


def contradiction(
    residual: float, predicted: float, data_norm: float, eps: float
) -> Verdict | None:
    """The verdict if the true residual norm is not the one that the solver worked with."""
    if abs(residual - predicted) <= 0.05 * predicted + math.sqrt(eps) * data_norm:
        return None
    return Status.INACCURATE, (
        f"The true residual is {residual:.4g}, but the solver expected {predicted:.4g}. Use a "
        "larger mu or double precision, and check the operator with pylops.utils.dottest."
    )
