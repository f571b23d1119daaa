"""The loop that all iterative solvers share: extend, choose mu, and verify."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _memory
from .._checks import real_number, whole_number
from .._kernels import vectors
from .._krylov.basis import BasisFullError
from .._krylov.maps import NonFiniteError
from .._krylov.probes import inverse_keeps_direction, smallest_singular_value
from .._parameter import well_posed
from .._parameter.curves import VANISHING
from .._typing import Array
from .accuracy import RULE_ACCURACY, Sensitivity, rounding_limit, spoiled_by_rounding
from .goal import NO_CORNER, NON_FINITE, Goal, Verdict, contradiction, overdamped, rounding_margin
from .info import Search, SolveInfo, Status
from .problem import Problem, less_memory
from .subspace import Band, Estimate, Subspace

_MOST_CORRECTIONS = 6
_NO_ESTIMATE = Estimate(math.inf, np.zeros(0), 1.0)

_WRONG_ADJOINT: Verdict = (
    Status.WRONG_ADJOINT,
    "The operator's rmatvec is not the adjoint of its matvec. Check it with pylops.utils.dottest.",
)
_TOO_LONG: Verdict = (
    Status.INACCURATE,
    "x fits b, but so does a solution of less than half its norm, which this subspace does not "
    "hold. Use gkb_tikhonov.",
)
_MEMORY_LIMIT: Verdict = (
    Status.MEMORY_LIMIT,
    "The basis has filled the memory that it may use. Raise max_memory, or use gkb_tikhonov "
    "without reorth and callbacks: it then needs no basis.",
)


@dataclass(frozen=True)
class Limits:
    maxiter: int
    xtol: float | None
    rtol: float | None
    max_memory: float | None

    @classmethod
    def checked(cls, goal: Goal, maxiter: Any, xtol: Any, rtol: Any, max_memory: Any) -> "Limits":
        if rtol is not None and (goal.mu is None or xtol is not None):
            raise ValueError("rtol is the accuracy for a fixed mu. It needs mu, and excludes xtol.")
        if max_memory != math.inf and max_memory is not None:
            max_memory = real_number(max_memory, "max_memory")
        return cls(
            whole_number(maxiter, "maxiter"),
            None if xtol is None else real_number(xtol, "xtol"),
            None if rtol is None else real_number(rtol, "rtol"),
            max_memory,
        )

    def accuracy(self, eps: float) -> float:
        return math.sqrt(eps) if self.rtol is None else self.rtol

    def basis_capacity(self, problem: Problem, work_vectors: int) -> int:
        """How many solution vectors may be stored, the same on every process."""
        team, op = problem.team, problem.op
        largest = max(op.domain.vector_bytes, op.range.vector_bytes)
        neighbours = team.members_on_this_machine()
        with team.together():
            _memory.require(4 * largest * neighbours, "The solver", less_memory(op.range.dtype))
        room = _memory.available_bytes() / neighbours - work_vectors * largest
        budget = room / 2 if self.max_memory is None else min(self.max_memory, 0.9 * room)
        return min(team.gather(max(0, int(budget // max(1, op.domain.vector_bytes)))))


class Iteration:
    """One solve. It is over when `verdict` is set."""

    def __init__(
        self, problem: Problem, goal: Goal, limits: Limits, build: Callable[[float], Subspace]
    ) -> None:
        self.problem, self.goal, self.limits = problem, goal, limits
        self.verdict: Verdict | None = None
        self.rows: list[tuple[float, ...]] = []
        self.data_norm = problem.b_norm
        self._subspace: Subspace | None = None
        self._estimate = _NO_ESTIMATE
        self._x: Array | None = None
        self._residual_norm: float | None = None
        self._overlaps: list[complex] = []
        self._corrections: list[float] = []
        try:
            if problem.x0 is not None:
                self.data_norm = problem.first_residual(problem.op.range.empty())
        except NonFiniteError:
            self.data_norm, self.verdict = math.nan, NON_FINITE
        self._residual_norm = self.data_norm
        self._ceiling = goal.ceiling(self.data_norm, problem.op.eps)
        self.verdict = self.verdict or goal.already_met(self.data_norm)
        if self.verdict is None and problem.op.adjoint_is_wrong:
            self.verdict = _WRONG_ADJOINT
        if self.verdict is None:
            self._subspace = build(self.data_norm)
        self._x0_norm = 0.0
        if problem.x0 is not None:
            self._x0_norm = problem.op.domain.norm(problem.x0)
        self._smallest: float | None = None  # singular value, by a probe
        if limits.maxiter:
            self._attempt(self._look_ahead)

    def advance(self, maxiter: int) -> None:
        """Take one step, and set the verdict if it settles the matter."""

        def step(subspace: Subspace) -> Verdict | None:
            subspace.look_ahead()
            subspace.extend()
            self._record(subspace, subspace.steps >= maxiter)
            return self._judge(subspace)

        self._attempt(step)
        if len(self.rows) < maxiter:
            self._attempt(self._look_ahead)

    def _look_ahead(self, subspace: Subspace) -> Verdict | None:
        """An exhausted space belongs to the step that filled it, and is no step of its own."""
        subspace.look_ahead()
        if not subspace.exhausted:
            return None
        self._record(subspace, is_last=True)
        return self._judge(subspace)

    def _attempt(self, work: Callable[[Subspace], Verdict | None]) -> None:
        if self.verdict is not None or self._subspace is None:
            return
        try:
            verdict = work(self._subspace)
            self.verdict = self.verdict or verdict  # forming x may have failed meanwhile
        except NonFiniteError:
            self.verdict = NON_FINITE
        except BasisFullError:
            self.verdict = _MEMORY_LIMIT

    def iterate(self) -> Array:
        """The present solution, formed at most once per estimate. If that fails, it is x0."""
        subspace, y = self._subspace, self._estimate.y
        if self._x is None and subspace is not None and y.any():
            step, size = self.problem.op.domain.zeros(), vectors.norm(y)
            try:
                subspace.add_combination(y / size, step)
                self._x = self.problem.solution(step, size * (self.data_norm / subspace.scale))
            except NonFiniteError:
                self._estimate, self.verdict = _NO_ESTIMATE, NON_FINITE
        if self._x is None:
            self._x = self.problem.first_guess()
        return self._x

    def finish(self) -> tuple[Array, SolveInfo]:
        """The solution and its record. Without a verdict, the steps ran out."""
        try:
            residual = self._true_residual()
        except NonFiniteError:
            residual, self.verdict = math.nan, NON_FINITE
        scale = self._subspace.scale if self._subspace else 1.0
        search = None
        if self._estimate.curve is not None:
            criterion = self.goal.criterion(self.data_norm, self.problem.op.range.real_dimension)
            search = Search(self._estimate.curve, criterion, scale, self.data_norm, self._ceiling)
        damp = math.sqrt(self._estimate.mu) * scale
        verdict = self.verdict or self._out_of_steps(residual)
        return self.iterate(), self.goal.report(verdict, damp, residual, self.rows, search)

    def _record(self, subspace: Subspace, is_last: bool) -> None:
        if subspace.steps == 0:
            return
        previous = self._estimate.y
        is_new = subspace.steps > len(self.rows)
        if is_new and self._x0_norm:
            assert self.problem.x0 is not None
            self._overlaps.append(subspace.overlap(self.problem.x0) / self._x0_norm)
        estimate = self._estimate = subspace.estimate(self._band(), is_last or subspace.exhausted)
        self._x = self._residual_norm = None
        change = (
            self._change(previous, estimate.y, subspace.scale) if is_new else self.rows.pop()[3]
        )
        damp = math.sqrt(estimate.mu) * subspace.scale
        bounds = estimate.residual * self.data_norm, estimate.lower_bound * self.data_norm
        self.rows.append((damp * damp, *bounds, change))

    def _band(self) -> Band | None:
        """Just inside ``[noise_norm, eta * noise_norm]``, so that rounding stays inside too."""
        if self._ceiling is None:
            return None
        margin = rounding_margin(self.problem.op.eps)
        unit = math.prod(self._corrections) / self.data_norm
        high = self._ceiling * unit * (1 - margin)
        low = (self.goal.noise_norm or self._ceiling / 100) * unit * (1 + margin)
        return Band(min(low, high * (1 - 2 * margin)), high)

    def _change(self, old: Array, new: Array, scale: float) -> float:
        """``||x_new - x_old|| / ||x_old||`` from the coordinates alone; 1 if x_old is 0."""
        x0_norm = self._x0_norm / self.data_norm * scale
        unit = max(x0_norm, float(np.linalg.norm(old)))
        if unit == 0:
            return 1.0
        old, x0_norm = old / unit, x0_norm / unit
        cross = float(np.vdot(self._overlaps[: old.size], old).real) if x0_norm else 0.0
        size = math.sqrt(max(x0_norm**2 + 2 * x0_norm * cross + vectors.sum_of_squares(old), 1e-32))
        return float(np.linalg.norm(new / unit - np.append(old, 0))) / size

    def _judge(self, subspace: Subspace) -> Verdict | None:
        goal, xtol, team = self.goal, self.limits.xtol, self.problem.team
        if xtol is not None and not subspace.exhausted:
            if len(self.rows) < 2 or not team.gather(0 < self.rows[-1][3] <= xtol)[0]:
                return None
            settled = f"The iterate changed by less than xtol = {xtol:g}; no rule was enforced."
            return self._contradiction() or (Status.CONVERGED, settled)
        if not team.gather(self._estimate.satisfied or subspace.exhausted)[0]:
            return None
        if self._ceiling is not None:
            return self._judge_residual(subspace, self._ceiling)
        if goal.rule == "lcurve" and not self._estimate.satisfied:
            return NO_CORNER
        if goal.mu is not None:
            return self._judge_minimiser(subspace, goal.mu)
        return self._contradiction() or self._judge_choice(subspace)

    def _judge_choice(self, subspace: Subspace) -> Verdict:
        """For the mu of GCV, UPRE or the L-curve."""
        op, estimate = self.problem.op, self._estimate
        removed = self._true_residual() / self.data_norm
        if estimate.curve is None or estimate.lower_curve is None:  # b is orthogonal to the range
            return self.goal.success(removed)
        if not estimate.satisfied:
            return Status.MAXITER, (
                f"rule={self.goal.rule!r} could not settle on a mu. For a well-posed equation use "
                f"{self._exact_solve()}. If b is noisy, give noise_norm and no rule."
            )
        sensitivity = self._sensitivity(subspace)
        error = sensitivity.error(estimate.curve.extreme_singular_values()[0])
        criterion = self.goal.criterion(self.data_norm, op.range.real_dimension)
        if criterion and criterion.wants_more_digits(estimate.curve, estimate.mu, op.eps):
            error = math.inf
        if error > RULE_ACCURACY and removed > rounding_margin(op.eps) * sensitivity.data:
            return spoiled_by_rounding(error, op.eps, None)
        if self._criterion_doubts_noise(subspace):
            return overdamped(removed, self._exact_solve())
        return self.goal.success(removed)

    def _criterion_doubts_noise(self, subspace: Subspace) -> bool:
        op, curve, mu = self.problem.op, self._estimate.lower_curve, self._estimate.mu
        criterion = self.goal.criterion(self.data_norm, op.range.real_dimension)
        if curve is None or criterion is None or not criterion.may_overdamp(op.shape):
            return False
        if well_posed.takes_signal_for_noise(curve, mu):
            return True
        if not (well_posed.damps_the_bulk(curve, mu) and op.domain.is_like(op.range)):
            return False
        residual, steps = functools.partial(self.problem.residual, self.iterate()), subspace.steps
        subspace.release()
        return inverse_keeps_direction(op, residual, well_posed.SECOND_KIND_COSINE, 2 * steps + 20)

    def _judge_minimiser(self, subspace: Subspace, mu: float) -> Verdict | None:
        """For a fixed mu: the true gradient must vanish, and rounding errors must leave enough."""
        op = self.problem.op
        gradient, is_stationary = self._gradient(subspace, mu)
        if not is_stationary:
            inaccurate = (
                "The solver can go no further, but x does not minimise the objective. Use "
                "gkb_tikhonov in double precision, with a larger mu."
            )
            return (Status.INACCURATE, inaccurate) if subspace.exhausted else None
        tolerance = max(self.limits.accuracy(op.eps), rounding_limit(op.eps))
        error = self._forward_error(subspace, gradient, tolerance)
        if mu == 0 and op.shape[0] <= op.shape[1] and not self._solves_every_row(tolerance):
            error = math.inf
        if error <= tolerance:
            return self._contradiction() or self.goal.success()
        if subspace.exhausted or subspace.is_backward_stable:
            return spoiled_by_rounding(error, op.eps, mu)
        return None

    def _forward_error(self, subspace: Subspace, gradient: float, tolerance: float) -> float:
        """A bound on the relative error of x, refined only until it meets `tolerance`."""
        op, curve, norms = self.problem.op, self._estimate.curve, self._sensitivity(subspace)
        if curve is None:
            return 0.0

        def error(smallest: float) -> float:
            if subspace.is_backward_stable:
                return min(norms.error(smallest), norms.error_from(smallest, gradient=gradient))
            by_residual = norms.error_from(smallest, norms.residual, norms.mu * norms.solution)
            by_gradient = norms.error_from(smallest, gradient=gradient)
            return max(norms.error(smallest), min(by_residual, by_gradient))

        if error(0) <= tolerance:
            return error(0)
        seen = curve.extreme_singular_values()[0]
        # A singular value that the process has not seen shows in the residual, or counts as zero.
        fits = norms.residual <= op.eps**0.85 * (norms.largest * norms.solution + norms.data)
        if error(seen) > tolerance or (fits and subspace.is_backward_stable):
            return error(seen)
        if norms.mu == 0:
            is_small = norms.residual <= rounding_margin(op.eps) * norms.data
            is_final = subspace.exhausted and (is_small or subspace.is_backward_stable)
            return error(seen) if fits or is_final else math.inf
        if self._smallest is None:
            too_small = next(s for s in seen / 2.0 ** np.arange(200) if error(s) > tolerance)
            found = smallest_singular_value(op, too_small * subspace.scale, self.limits.maxiter)
            self._smallest = found / subspace.scale
        return error(min(seen, self._smallest))

    def _solves_every_row(self, tolerance: float) -> bool:
        """The backward error row by row, which a small residual norm hides for short rows."""
        op, x = self.problem.op, self.iterate()
        size = max(op.domain.norm(x), self._x0_norm)
        with np.errstate(over="ignore"):
            allowed = tolerance * size * op.row_norms() + tolerance * np.abs(self.problem.b)
        self.problem.residual(x, residual := op.range.empty())
        return all(self.problem.team.gather(bool((np.abs(residual) <= allowed).all())))

    def _sensitivity(self, subspace: Subspace) -> Sensitivity:
        op, unit = self.problem.op, self.data_norm
        return Sensitivity(
            op.eps,
            min(self._estimate.mu, 1 / VANISHING),
            subspace.operator_norm,
            data=max(1.0, self.problem.b_norm / unit),
            solution=max(op.domain.norm(self.iterate()), self._x0_norm) / unit * subspace.scale,
            residual=self._true_residual() / unit,
        )

    def _judge_residual(self, subspace: Subspace, ceiling: float) -> Verdict | None:
        residual = self._true_residual()
        if residual <= ceiling:
            step = vectors.norm(self._estimate.y) * (self.data_norm / subspace.scale)
            if subspace.is_needlessly_long(step, ceiling / self.data_norm):
                return _TOO_LONG
            return self.goal.success()
        hopeless = residual > 2 * ceiling or len(self._corrections) == _MOST_CORRECTIONS
        if hopeless or not self._estimate.satisfied:
            status, message = self.goal.unreachable(residual)
            return status, message + subspace.caveat
        # Rounding or lost orthogonality made the projected residual too small: aim lower.
        self._corrections.append((ceiling / residual) ** (1.5 + len(self._corrections)))
        self._record(subspace, is_last=False)
        return self._judge(subspace)

    def _gradient(self, subspace: Subspace, mu: float) -> tuple[float, bool]:
        """The norm of the objective's true gradient, and whether over mu it is within rtol.

        For a tiny mu that would take a gradient below its own rounding errors, and those decide.
        """
        op, x, x0 = self.problem.op, self.iterate(), self.problem.x0
        residual = op.range.empty()
        self._residual_norm = self.problem.residual(x, residual)
        vectors.divide(residual, self.data_norm, residual)
        step = x.copy() if x0 is None else x - x0
        vectors.divide(step, self.data_norm / subspace.scale, step)
        size, norm = op.domain.norm(step), subspace.operator_norm
        gradient = op.adjoint(residual, step, 1.0, step, -mu / subspace.scale) / subspace.scale
        unit_mu = mu / subspace.scale / subspace.scale
        # A good x0 leaves a residual so small that the rounding errors of op(x0) show.
        guess = 10 * op.eps * self._x0_norm / self.data_norm * subspace.scale
        rounding = rounding_margin(op.eps) * (norm + norm**2 * size) + (norm**2 + unit_mu) * guess
        wanted = max(self.limits.accuracy(op.eps), 10 * op.eps) * unit_mu * size
        return gradient, gradient <= wanted + rounding

    def _true_residual(self) -> float:
        x = self.iterate()
        if self._residual_norm is None:
            self._residual_norm = self.problem.residual(x, self.problem.op.range.empty())
        return self._residual_norm

    def _contradiction(self) -> Verdict | None:
        predicted = self._estimate.residual * self.data_norm
        size = max(self.data_norm, self.problem.b_norm)
        return contradiction(self._true_residual(), predicted, size, self.problem.op.eps)

    def _out_of_steps(self, residual: float) -> Verdict:
        message = f"maxiter was used up after {len(self.rows)} steps. "
        if self._ceiling is not None and self.limits.xtol is None:
            message += (
                f"Raise it, or check noise_norm: the residual is {residual:.4g}, and the rule asks "
                f"for at most {self._ceiling:.4g}."
            )
        elif getattr(self.goal.criterion(1, 1), "for_picture", False):
            message += "The noise may not be white, or the PSF not exact: give noise_norm, or mu."
        elif self.goal.mu is None and self.limits.xtol is None:
            message += (
                f"So far x leaves {100 * residual / self.data_norm:.3g}% of b as noise. If the "
                "noise is not white or the operator not exact, the rule will never settle: give "
                f"noise_norm and no rule. For a well-posed equation use {self._exact_solve()}. "
                "Otherwise raise maxiter"
            )
            message += ", or use spectral_tikhonov." if self.problem.is_diagonalisable() else "."
        else:
            is_direct = self.problem.is_diagonalisable()
            message += "Raise it, or use spectral_tikhonov." if is_direct else "Raise it."
        return Status.MAXITER, message

    def _exact_solve(self) -> str:
        if self.problem.is_diagonalisable():
            return "spectral_tikhonov with mu=0"
        return "mu=0, with as large a maxiter as it takes"
