"""How far rounding errors can move a Tikhonov solution."""

import math
from dataclasses import dataclass

from .goal import Verdict
from .info import Status

# A rule knows mu to within a factor at best, which moves x by more than this.
RULE_ACCURACY = 0.05


def rounding_limit(eps: float) -> float:
    """The relative error that rounding may cause without a warning: a third of the digits stay."""
    return eps ** (1 / 3)


@dataclass(frozen=True)
class Sensitivity:
    """The norms that perturbation bounds need, in units where data and operator have size 1."""

    eps: float
    mu: float
    largest: float  # singular value
    data: float
    solution: float
    residual: float

    def error(self, smallest: float) -> float:
        """Relative to x, if operator and data err by eps and no singular value is below this."""
        return self.error_from(
            smallest,
            residual=self.eps * (self.largest * self.solution + self.data),
            gradient=self.eps * self.largest * self.residual,
        )

    def error_from(self, smallest: float, residual: float = 0.0, gradient: float = 0.0) -> float:
        """Relative to x, the most that errors of these norms in residual and gradient can cause."""
        if smallest**2 + self.mu == 0:
            return math.inf
        worst = min(max(math.sqrt(self.mu), smallest), self.largest)
        error = residual * worst / (worst**2 + self.mu) + gradient / (smallest**2 + self.mu)
        # Data that is orthogonal to the range gives x = 0, which has no digits to lose.
        size = max(self.solution, self.data * self.largest / (self.largest**2 + self.mu))
        return error / size if size else 0.0


def spoiled_by_rounding(error: float, eps: float, mu: float | None) -> Verdict:
    """`mu` is the fixed parameter, if there is one."""
    is_single = eps > 1e-10
    cause = f"Rounding errors in {'single' if is_single else 'double'} precision may have changed x"
    remedy = "Use double precision for b and the operator" if is_single else "Rescale the unknowns"
    if mu == 0 and error >= 0.1:
        return singular(is_single)
    amount = f"by {error:.1g} of its norm" if error < 1 else "entirely"
    return Status.INACCURATE, (
        f"{cause} {amount}: mu is too small for an operator this ill-conditioned. {remedy}, or "
        "give a larger mu."
    )


def singular(is_single: bool) -> Verdict:
    remedy = "use double precision for b and the operator, or " if is_single else ""
    return Status.SINGULAR, (
        f"The equation is singular to working precision ({'single' if is_single else 'double'}), "
        f"so x is at best the least-squares solution nearest to x0. If it is only badly scaled, "
        f"{remedy}rescale its rows and columns. If not, give mu > 0 or noise_norm."
    )
