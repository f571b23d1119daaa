"""The loop that all iterative solvers share: extend, choose mu, and verify."""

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
from .._typing import Array
from .goal import NO_CORNER, NON_FINITE, Goal, Verdict, contradiction, rounding_margin
from .info import Search, SolveInfo, Status
from .problem import Problem
from .subspace import Band, Estimate, Subspace

_MOST_CORRECTIONS = 6
_NO_ESTIMATE = Estimate(math.inf, np.zeros(0), 1.0)

_WRONG_ADJOINT: Verdict = (
    Status.WRONG_ADJOINT,
    "The operator's rmatvec is not the adjoint of its matvec. Check it with pylops.utils.dottest.",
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
            _memory.require(4 * largest * neighbours, "The solver", "Use single precision.")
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

    def advance(self, maxiter: int) -> None:
        """Take one step, and set the verdict if it settles the matter."""
        subspace = self._subspace
        if self.verdict is not None or subspace is None:
            return
        try:
            subspace.extend()
            self._record(subspace, subspace.steps >= maxiter)
            verdict = self._judge(subspace)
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
        if goal.mu is not None and not self._is_stationary(subspace, goal.mu):
            inaccurate = (
                "The solver can go no further, but x does not minimise the objective. Use "
                "gkb_tikhonov in double precision, with a larger mu."
            )
            return (Status.INACCURATE, inaccurate) if subspace.exhausted else None
        return self._contradiction() or goal.success()

    def _judge_residual(self, subspace: Subspace, ceiling: float) -> Verdict | None:
        residual = self._true_residual()
        if residual <= ceiling:
            return self.goal.success()
        hopeless = residual > 2 * ceiling or len(self._corrections) == _MOST_CORRECTIONS
        if hopeless or not self._estimate.satisfied:
            status, message = self.goal.unreachable(residual)
            return status, message + subspace.caveat
        # Rounding or lost orthogonality made the projected residual too small: aim lower.
        self._corrections.append((ceiling / residual) ** (1.5 + len(self._corrections)))
        self._record(subspace, is_last=False)
        return self._judge(subspace)

    def _is_stationary(self, subspace: Subspace, mu: float) -> bool:
        """Whether the objective's true gradient, over mu, bounds the error by rtol.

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
        return (
            gradient <= max(self.limits.accuracy(op.eps), 10 * op.eps) * unit_mu * size + rounding
        )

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
        message = f"maxiter was used up after {len(self.rows)} steps. Raise it"
        if self._ceiling is not None and self.limits.xtol is None:
            message += (
                f", or check noise_norm: the residual is {residual:.4g}, and the rule asks for "
                f"at most {self._ceiling:.4g}."
            )
        else:
            message += ", or use spectral_tikhonov if the operator allows it."
        return Status.MAXITER, message
