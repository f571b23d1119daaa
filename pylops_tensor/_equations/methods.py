"""The choice of method for ``op x = b``. They are tried in the order of their cost.

1. GMRES with the caller's preconditioner; or without any, if its first steps show that it will
   cost less than a direct solve.
2. A direct solve, if the structure allows one.
3. GMRES, preconditioned by the nearest structure that has one.
4. LU of the matrix, which is assembled from factors or products. GMRES gets no run before an LU
   that costs less than its preconditioner, a short run before a cheap one, and else a long one.
5. LSQR, for what is left: it does not stall, and tends to the least-squares solution.
"""

from __future__ import annotations

import contextlib
import copy
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from .. import _memory
from .._checks import float_type
from .._kernels import vectors
from .._kernels.factor import Factor
from .._operators.base import is_plain, kernels_of
from .._operators.reading import read
from .._problem.structured_map import structured_map
from .._structure import costs
from .._structure.assembly import dense_matrix, sparse_matrix
from .._structure.direct import DirectInverse, DirectPlan
from .._structure.inverses import may_be_singular
from .._structure.kronecker_sum import KroneckerSum
from .._structure.lu import equilibrate, estimated_fill, reciprocal
from .._structure.preconditioning import approximate_inverse
from .._typing import Array
from .gmres import Gmres, steps_needed
from .lsqr import lsqr
from .outcome import Goal, Outcome
from .products import Products, Scaling, is_even, row_norms
from .refinement import refine

MAXITER = 5000
# The steps of GMRES that cost about as much as a cheap LU.
_SHORT_RUN = 300
_FEW_UNKNOWNS = 500  # for which such a run takes no time
# The entries of an LU that takes a fifth of a second, about a second, and minutes.
_SLIGHT_FILL, _CHEAP_FILL, _EXPENSIVE_FILL = 4e6, 1e7, 2e8
# For an entry of an LU with its index, and the room in which SuperLU lets it grow.
_BYTES_PER_ENTRY = 32
# After a direct solve has failed, LSQR is not going to converge either.
_LSQR_STEPS = 1000
# GMRES gets so many steps to show its pace, if a direct solve costs these seconds and such trials.
_TRIAL_STEPS, _WORTH_A_TRIAL, _TRIALS, _TYPICAL_BASIS = 10, 0.2, 8, 15
# A relative residual at which LSQR's short x is a better answer than one without a correct digit.
_GOOD_FIT = 1e-2

_KEPT: weakref.WeakKeyDictionary[Any, Structure] = weakref.WeakKeyDictionary()
Result = TypeVar("Result")


class Structure:
    """What is known of an operator's inverse. For one of ours it is kept with the operator."""

    def __init__(self, op: Any) -> None:
        self.expression = read(op, expand=True) if is_plain(op) else None
        dtype = float_type(np.dtype(getattr(op, "dtype", None)))
        if self.expression is None and (found := structured_map(op, dtype, True, whole=False)):
            self.expression = found.expression
        self.eps = float(np.finfo(dtype).eps)
        self.scaling = Scaling()
        self.known = dict[Any, Any]()
        known = self.expression
        self._plan = DirectPlan(known) if isinstance(known, KroneckerSum) else None

    @classmethod
    def of(cls, op: Any) -> Structure:
        if not is_plain(op):
            return cls(op)
        if (key := kernels_of(op)[0]) not in _KEPT:
            _KEPT[key] = cls(op)
        return _KEPT[key]

    @cached_property
    def direct(self) -> DirectInverse | None:
        with contextlib.suppress(MemoryError):
            return self._plan.inverse(self.eps) if self._plan else None
        return None

    def cheaper_gmres(self, op: Products, b: Array) -> Gmres | None:
        """Without a preconditioner, if it promises to end before the decompositions would."""
        if self._plan is None or "direct" in vars(self) or self._plan.seconds < _WORTH_A_TRIAL:
            return None
        assert isinstance(self.expression, KroneckerSum)
        step = costs.of_krylov_step(self.expression.factors, b.size, _TYPICAL_BASIS)
        steps = int(min(self._plan.seconds / step, MAXITER))
        if self._plan.seconds == math.inf or steps < _TRIALS * _TRIAL_STEPS:
            return None
        if steps_needed(op, b, _TRIAL_STEPS) > steps:
            return None
        return self._once(
            "plain", lambda: Gmres(self.scaling.weights(op), lambda v: v, "by GMRES", steps)
        )

    def preconditioned_gmres(
        self, op: Products, inverse: Callable[[Array], Array], by: str, steps: int
    ) -> Gmres:
        """`inverse` acts on columns."""
        weights = self.scaling.weights(op)
        relative = weights.min() / weights

        def precondition(v: Array) -> Array:
            solved = inverse((relative * v)[:, None])[:, 0]
            return solved if v.dtype.kind == "c" else solved.real

        return Gmres(weights, precondition, f"by GMRES, preconditioned {by}", steps)

    @cached_property
    def adjoint(self) -> Structure:
        adjoint = copy.copy(self)
        adjoint.expression = self.expression and self.expression.adjoint()
        adjoint.direct = self.direct and self.direct.adjoint
        adjoint.scaling, adjoint.known = Scaling(), {}
        return adjoint

    def assembled(self, op: Products, largest_fill: float) -> DirectInverse | None:
        """The inverse of the operator's matrix, if its LU has no more entries than that."""
        size, sparse = op.shape[0], self._sparse(op)
        if sparse is None and size > costs.LARGEST_DENSE:
            return None
        fill = self._once("fill", lambda: size**2 if sparse is None else estimated_fill(sparse))
        if fill > largest_fill:
            return None

        def decompose() -> DirectInverse | None:
            _memory.require(_BYTES_PER_ENTRY * fill, "The LU", "")
            whole = KroneckerSum.product([size], {0: sparse or Factor(dense_matrix(op, size))})
            return DirectInverse.of(whole, max(self.eps, op.eps), math.inf)

        with contextlib.suppress(MemoryError):
            return self._once("assembled", decompose)
        return None

    @property
    def has_small_matrix(self) -> bool:
        """One that its factors give at once."""
        known = self.expression
        if not isinstance(known, KroneckerSum) or not all(f.is_explicit for f in known.factors):
            return False
        shares = ([f.csr.nnz / f.shape[1] for f in term.factors if f] for term in known.terms)
        return known.shape[1] * max(map(math.prod, shares), default=0) <= _SLIGHT_FILL / 2

    @property
    def is_assembled(self) -> bool:
        return "assembled" in self.known

    def short_gmres(self, op: Products) -> Gmres:
        return self._once("short", lambda: self._gmres(op, _SHORT_RUN))

    def long_gmres(self, op: Products, steps: int) -> Gmres:
        """With the columns equilibrated too, and a search for null vectors."""

        def build() -> Gmres:
            gmres = self._gmres(op, steps)
            if (scales := self.uneven_scales(op)) is not None:
                rows, columns = scales
                gmres = Gmres(rows, lambda v: columns * v, "by GMRES", steps)
            return replace(gmres, adjoint=lambda back: self.adjoint.long_gmres(back, steps))

        return self._once(("long", steps), build)

    def _gmres(self, op: Products, steps: int) -> Gmres:
        if (inverse := self._once("inverse", self._preconditioner)) is None:
            return Gmres(self.scaling.weights(op), lambda v: v, "by GMRES", steps)
        return self.preconditioned_gmres(op, inverse, "by the structured part", steps)

    def _preconditioner(self) -> Callable[[Array], Array] | None:
        with contextlib.suppress(MemoryError, TypeError):  # too large, or matrix-free
            return None if self.expression is None else approximate_inverse(self.expression)
        return None

    def uneven_scales(self, op: Products) -> tuple[Array, Array] | None:
        """Those of the rows and columns, from the matrix or the adjoint. None if they are even."""
        rows, adjoint = self.scaling.weights(op), op.adjoint
        if (sparse := self._sparse(op)) is not None:
            rows, columns = equilibrate(sparse.matrix)
        elif adjoint and not self._once("inverse", self._preconditioner):
            columns = reciprocal(row_norms(lambda y: adjoint(rows * y), op.shape[0]))
        else:
            return None
        return None if is_even(rows) and is_even(columns) else (rows, columns)

    def _sparse(self, op: Products) -> Factor | None:
        def assemble() -> Factor | None:
            if self.has_small_matrix and isinstance(self.expression, KroneckerSum):
                return Factor(scipy.sparse.csr_array(self.expression.sparse()))
            matrix = sparse_matrix(op, op.shape[0], op.eps)
            return None if matrix is None else Factor(matrix)

        return self._once("sparse", assemble)

    def _once(self, key: Any, compute: Callable[[], Result]) -> Result:
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]


class Equation:
    """The caller's `preconditioner` acts on columns."""

    def __init__(
        self,
        op: Products,
        structure: Structure,
        preconditioner: Callable[[Array], Array] | None = None,
    ) -> None:
        self.op, self.structure, self._preconditioner = op, structure, preconditioner

    @property
    def adjoint(self) -> Equation:
        if self.op.adjoint is None:
            raise TypeError(
                "The operator has no adjoint, or a wrong one. Give it an rmatvec, and check that "
                "with pylops.utils.dottest."
            )
        return Equation(self.op.adjoint, self.structure.adjoint)

    def solve(self, columns: Array, goal: Goal, may_iterate: bool = True) -> Iterator[Outcome]:
        """For each of the `columns`, which are in double precision, of moderate size and not zero.

        Unless it `may_iterate`, a direct solve that fails is not followed by LSQR.
        """
        while columns.shape[1] and (first := self._before_decomposing(columns, goal)):
            yield first
            columns = columns[:, 1:]
        if not columns.shape[1]:
            return
        direct, scaling = self.structure.direct, self.structure.scaling
        refined = None if direct is None else refine(self.op, scaling, direct, columns, goal)
        for b in map(np.ascontiguousarray, columns.T):
            if direct and refined:
                outcome = self._checked_by_lu(next(refined), direct, b, goal)
            else:
                outcome = self._without_structure(b, goal)
            if may_iterate and not (outcome.error < 1 or _is_cut_short(outcome, goal)):
                outcome = self._by_lsqr(b, outcome, goal)
            if self._preconditioner:
                outcome = replace(outcome, how=f"{outcome.how} (the given preconditioner failed)")
            yield outcome

    def _before_decomposing(self, columns: Array, goal: Goal) -> Outcome | None:
        """For the first column, if GMRES solves it. Several columns are worth a decomposition."""
        b = np.ascontiguousarray(columns[:, 0])
        if gmres := self._given_gmres:
            outcome = gmres.solve(self.op, b, goal, np.zeros_like(b))
            if _is_cut_short(outcome, goal):
                return outcome
        elif columns.shape[1] == 1 and (gmres := self.structure.cheaper_gmres(self.op, b)):
            limited = replace(goal, maxiter=min(goal.maxiter, gmres.probe_steps))
            outcome = gmres.solve(self.op, b, limited, np.zeros_like(b))
        else:
            return None
        is_regular = not may_be_singular(outcome.condition, goal.entry_eps)
        return outcome if outcome.is_precise(goal) and is_regular else None

    @cached_property
    def _given_gmres(self) -> Gmres | None:
        if self._preconditioner is None:
            return None
        return self.structure.preconditioned_gmres(
            self.op, self._preconditioner, "as given", MAXITER
        )

    def _checked_by_lu(
        self, outcome: Outcome, direct: DirectInverse, b: Array, goal: Goal
    ) -> Outcome:
        """A second opinion, if the decomposition could not equilibrate the rows."""
        if direct.is_equilibrated or outcome.is_solved(goal):
            return outcome
        weights = self.structure.scaling.weights(self.op)
        if is_even(weights) and outcome.is_accurate(goal):
            return outcome
        # Beside long rows, the short ones may have passed for rounding errors.
        costs_half_the_digits = weights.min() < math.sqrt(goal.entry_eps) * weights.max()
        second = self._by_lu(b, goal, _EXPENSIVE_FILL if costs_half_the_digits else _CHEAP_FILL)
        if second and (second.is_accurate(goal) or second.error < outcome.error):
            return second
        return outcome

    def _without_structure(self, b: Array, goal: Goal) -> Outcome:
        op, structure = self.op, self.structure
        if structure.is_assembled and (outcome := self._by_lu(b, goal, _EXPENSIVE_FILL)):
            return outcome
        is_free = goal.maxiter >= MAXITER and b.size > _FEW_UNKNOWNS
        if (
            is_free
            and structure.has_small_matrix
            and (outcome := self._by_lu(b, goal, _SLIGHT_FILL))
        ):
            return outcome
        short = replace(goal, maxiter=min(goal.maxiter, _SHORT_RUN))
        outcome = structure.short_gmres(op).solve(op, b, short, np.zeros_like(b))
        history = outcome.history
        is_done = outcome.is_accurate(goal) and not outcome.is_out_of_steps
        is_done &= not may_be_singular(outcome.condition, goal.entry_eps)
        if (is_done and outcome.is_precise(goal)) or (
            outcome.is_out_of_steps and len(history) == goal.maxiter
        ):
            return outcome
        if by_lu := self._by_lu(b, goal, _CHEAP_FILL):
            return replace(by_lu, history=history)
        if is_done and structure.uneven_scales(op) is None:
            return outcome
        rest = replace(goal, maxiter=goal.maxiter - len(history))
        first = outcome
        start = first.x if first.is_out_of_steps or is_done else np.zeros_like(b)
        outcome = structure.long_gmres(op, max(goal.maxiter, MAXITER)).solve(op, b, rest, start)
        if is_done and first.error < outcome.error:
            return first
        # Under even scales and with steps to spare, only rounding keeps GMRES from rtol.
        is_at_rounding = not outcome.is_out_of_steps and structure.uneven_scales(op) is None
        is_done = outcome.is_accurate(goal) if is_at_rounding else outcome.is_precise(goal)
        if not (is_done or _is_cut_short(outcome, goal)):
            by_lu = self._by_lu(b, goal, _EXPENSIVE_FILL)
        return replace(by_lu or outcome, history=history + outcome.history)

    def _by_lu(self, b: Array, goal: Goal, largest_fill: float) -> Outcome | None:
        direct = self.structure.assembled(self.op, largest_fill)
        if direct is None:
            return None
        (outcome,) = refine(self.op, self.structure.scaling, direct, b[:, None], goal)
        return replace(outcome, how="by LU of the assembled matrix")

    def _by_lsqr(self, b: Array, failed: Outcome, goal: Goal) -> Outcome:
        """LSQR's outcome, if it is better than the `failed` one."""
        op, structure = self.op, self.structure
        if op.adjoint is None:
            return failed
        steps = goal.maxiter if structure.direct is None else min(goal.maxiter, _LSQR_STEPS)
        outcome = lsqr(op, op.adjoint, structure.scaling, b, replace(goal, maxiter=steps))
        was_decomposed = structure.direct is not None or structure.is_assembled
        if was_decomposed and outcome.is_least_norm and not failed.is_least_norm:
            outcome = replace(outcome, error=math.inf)  # ill-conditioned, as the pivots have shown
        if not outcome.is_accurate(goal):
            if outcome.residual > max(2 * failed.residual, _GOOD_FIT * vectors.norm(b)):
                return failed
            # More steps are a remedy only if no method has come to its end.
            outcome = replace(
                outcome, is_out_of_steps=outcome.is_out_of_steps and failed.is_out_of_steps
            )
        return replace(outcome, history=failed.history)


def _is_cut_short(outcome: Outcome, goal: Goal) -> bool:
    """Whether the caller has limited the work, so that nothing expensive may follow."""
    return outcome.is_out_of_steps and goal.maxiter < MAXITER
