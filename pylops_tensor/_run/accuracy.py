"""How far rounding errors can move a Tikhonov solution."""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import ROUNDING
from .._kernels import vectors
from .._krylov.golub_kahan import NEGLIGIBLE_POWER
from .._krylov.maps import LinearMap
from .._rules.criteria import Criterion, Risk
from .._rules.curves import VANISHING
from .._typing import Array
from .iterate import Iterate, Subspace
from .probes import smallest_singular_value

# A rule knows mu to within a factor at best, which moves x by more than this.
RULE_ACCURACY = 0.05
_ROW_SLACK = 2  # on rtol, since the length of a row is only estimated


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

    @classmethod
    def of(cls, iterate: Iterate, largest: float) -> "Sensitivity":
        system, unit = iterate.system, iterate.system.data_norm
        solution = max(system.op.domain.norm(iterate.x), system.x0_norm) / unit * iterate.scale
        sizes = max(1.0, system.b_norm / unit), solution, iterate.residual_norm / unit
        return cls(system.op.eps, min(iterate.mu, 1 / VANISHING), largest, *sizes)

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


def error_under_a_rule(iterate: Iterate, criterion: Criterion | None, largest: float) -> float:
    """For a mu that was chosen on the iterate's curve, given the largest singular value."""
    op, curve = iterate.system.op, iterate.curve
    if curve is None or criterion is None:
        return 0.0
    norms = Sensitivity.of(iterate, largest)
    if norms.residual <= op.margin * norms.data:
        return 0.0
    if isinstance(criterion, Risk) and criterion.wants_more_digits(curve, iterate.mu, op.eps):
        return math.inf
    return norms.error(curve.extreme_singular_values()[0])


class ErrorBound:
    """How far an iterate can be from the minimiser for a fixed mu."""

    def __init__(self, subspace: Subspace, rtol: float, maxiter: int) -> None:
        self._subspace, self._system, self._maxiter = subspace, subspace.system, maxiter
        self._rtol = rtol
        self._probed: float | None = None  # the smallest singular value
        self.tolerance = max(self._rtol, rounding_limit(subspace.system.op.eps))

    def gradient(self, iterate: Iterate, mu: float) -> tuple[float, bool]:
        """The norm of the objective's true gradient, and whether over mu it is within rtol.

        For a tiny mu that would take a gradient below its own rounding errors, and those decide.
        """
        system, scale, norm = self._system, self._subspace.scale, self._subspace.operator_norm
        op, residual = system.op, system.op.range.empty()
        iterate.measure(residual)
        vectors.divide(residual, system.data_norm, residual)
        step = iterate.x.copy() if system.x0 is None else iterate.x - system.x0
        size = op.domain.norm(vectors.divide(step, system.data_norm / scale, step))
        gradient = op.adjoint(residual, step, 1.0, step, -mu / scale) / scale
        unit_mu = mu / scale / scale
        # A good x0 leaves a residual so small that the rounding errors of op(x0) show.
        guess = ROUNDING * op.eps * system.x0_norm / system.data_norm * scale
        rounding = op.margin * (norm + norm**2 * size) + (norm**2 + unit_mu) * guess
        return gradient, gradient <= max(self._rtol, ROUNDING * op.eps) * unit_mu * size + rounding

    def forward_error(self, iterate: Iterate, gradient: float, mu: float) -> float:
        """A bound on the relative error of x, refined only until it meets the tolerance."""
        op, subspace, tolerance = self._system.op, self._subspace, self.tolerance
        is_equation, system = mu == 0 and op.shape[0] <= op.shape[1], self._system
        by_row = max(_ROW_SLACK * self._rtol, op.margin)
        if is_equation and not solves_every_row(op, iterate.x, system.b, system.x0_norm, by_row):
            return math.inf
        if iterate.curve is None:
            return 0.0
        norms = Sensitivity.of(iterate, subspace.operator_norm)

        def error(smallest: float) -> float:
            by_gradient = norms.error_from(smallest, gradient=gradient)
            if subspace.is_backward_stable:
                return min(norms.error(smallest), by_gradient)
            by_residual = norms.error_from(smallest, norms.residual, norms.mu * norms.solution)
            return max(norms.error(smallest), min(by_residual, by_gradient))

        if error(0) <= tolerance:
            return error(0)
        known = iterate.curve.extreme_singular_values()[0]
        # A singular value that the process has not seen shows in the residual, or counts as zero.
        fits = norms.residual <= op.eps**NEGLIGIBLE_POWER * (
            norms.largest * norms.solution + norms.data
        )
        if error(known) > tolerance or (fits and subspace.is_backward_stable):
            return error(known)
        if norms.mu == 0:
            is_small = norms.residual <= op.margin * norms.data
            is_final = subspace.exhausted and (is_small or subspace.is_backward_stable)
            return error(known) if fits or is_final else math.inf
        if self._probed is None:
            too_small = known
            while too_small and error(too_small) <= tolerance:
                too_small /= 2
            self._probed = smallest_singular_value(op, too_small * subspace.scale, self._maxiter)
        return error(min(known, self._probed / subspace.scale))


def solves_every_row(op: LinearMap, x: Array, b: Array, x0_norm: float, tolerance: float) -> bool:
    """The backward error row by row, which a small residual norm hides for short rows."""
    size = tolerance * max(op.domain.norm(x), x0_norm)
    with np.errstate(over="ignore"):
        allowed = size * op.row_norms() + tolerance * np.abs(b)
    residual = op.range.empty()
    op.forward(x, residual, -1.0, b, 1.0)
    return all(op.range.comm.allgather(bool((np.abs(residual) <= allowed).all())))
