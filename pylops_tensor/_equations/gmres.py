"""GMRES on the equation with its rows equilibrated, and a bound on the error of its solution.

The error is at most the norm of the inverse times the residual. That norm is estimated by solving
once for a random vector, which has a part along every singular vector. If that cannot be solved,
the operator is singular, and its null vectors are sought.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from .._kernels import vectors
from .._structure.inverses import RANK_GAP, ROUNDING_LEVEL, null_level, project_out
from .._typing import Array
from .outcome import ROUNDING_ERRORS, SAFETY, Goal, Outcome
from .products import Products, Seed, noise

# Entries of the basis. Small equations need no restart at all; large ones get the fewest steps.
_BASIS_ENTRIES, _FEWEST_STEPS, _MOST_STEPS = 2**22, 30, 300
# A cycle that leaves more of the residual has stalled; so has one that leaves half of a tiny one.
_STALLED = 0.999
# Until the norm of the inverse is known, the residual is aimed this far below rtol.
_FIRST_AIM = 1e-3
# The residual left of the random vector. Its part along a given vector is smaller once in 10,000.
PROBE_RESIDUAL = 1e-4
_FINAL_RESIDUAL = 1e-12  # relative, of a usual solve
# Centred differences on a periodic grid in three dimensions have so many null vectors.
_LARGEST_NULLITY = 8


class NullSpaces(NamedTuple):
    """Orthonormal bases, or None: for the adjoint, and for the operator."""

    left: Array | None = None
    right: Array | None = None


class Run(NamedTuple):
    x: Array
    residual: Array  # with the rows equilibrated, and without the left null space
    history: list[float]
    is_out_of_steps: bool


class Probe(NamedTuple):
    inverse_norm: float  # in the Frobenius norm, with the rows equilibrated; infinite if unknown
    null: NullSpaces
    is_out_of_steps: bool = False


_REGULAR = NullSpaces()


@dataclass
class Gmres:
    """`precondition` maps an equilibrated residual to a step in x, up to a multiple."""

    weights: Array
    precondition: Callable[[Array], Array]
    how: str
    probe_steps: int
    adjoint: Callable[[Products], Gmres] | None = None  # given if null vectors are to be sought
    probe: Probe | None = None  # kept for the next b

    def solve(self, op: Products, b: Array, goal: Goal, start: Array) -> Outcome:
        probe, b_norm = self.probe, vectors.norm(self.weights * b)
        null = probe.null if probe else _REGULAR
        run = self._iterate(op, null, b, start, _FIRST_AIM * goal.rtol * b_norm, goal.maxiter)
        backward_error = vectors.norm(run.residual) / (vectors.norm(run.x) + b_norm)
        if run.is_out_of_steps and backward_error > max(goal.negligible, goal.rtol):
            return self._outcome(op, b, run)
        if probe is None:
            probe = self.probe = self._probe(op, goal)
            if probe.null is not _REGULAR:
                rest = replace(goal, maxiter=goal.maxiter - len(run.history))
                outcome = self.solve(op, b, rest, run.x)
                return replace(outcome, history=self._outcome(op, b, run).history + outcome.history)
        if probe.inverse_norm == math.inf:
            return self._outcome(op, b, run._replace(is_out_of_steps=probe.is_out_of_steps))
        # Without its mean, so that a small signal on a large constant gets its digits too.
        target = goal.rtol * vectors.norm(run.x - run.x.mean()) / (SAFETY * probe.inverse_norm)
        more = self._iterate(op, null, b, run.x, target, goal.maxiter - len(run.history))
        return self._bounded(op, b, more._replace(history=run.history + more.history), probe, goal)

    def with_null_vector(self, op: Products, basis: Array | None, eps: float) -> Array | None:
        """The basis, extended by what is left of a random vector after solving ``op x = 0``."""
        known = [] if basis is None else list(basis.T)
        x = noise(op.shape[1], Seed.NULL_VECTORS + len(known)).astype(
            complex if op.is_complex else float
        )
        target = max(eps / 2, SAFETY * op.eps)
        for _ in range(2):  # again at unit length, as little may be left
            run = self._iterate(op, _REGULAR, np.zeros_like(x), x, target, self.probe_steps)
            x = project_out(basis, run.x)
            x /= vectors.norm(x) or 1
        return np.column_stack([*known, x]) if self.is_null_vector(op, x, eps) else None

    def is_null_vector(self, op: Products, x: Array, eps: float) -> bool:
        return vectors.norm(self.weights * op(x)) < null_level(eps) * vectors.norm(x)

    def _iterate(
        self, op: Products, null: NullSpaces, b: Array, x: Array, target: float, maxiter: int
    ) -> Run:
        """SciPy's cycles, preconditioned from the right so that they minimise the true residual."""
        size, history = b.size, list[float]()
        restart = min(size, max(_FEWEST_STEPS, min(_MOST_STEPS, _BASIS_ENTRIES // size)))

        def step_for(v: Array) -> Array:
            return project_out(null.right, self.precondition(v))

        def equilibrated(image: Array) -> Array:
            return self.weights * project_out(null.left, image)

        def product(v: Array) -> Array:
            # After a pivot of zero, SciPy's own check of the residual comes with NaN.
            return equilibrated(op(step_for(v))) / unit if np.isfinite(v).all() else v

        matrix = scipy.sparse.linalg.LinearOperator((size, size), product, dtype=b.dtype)
        x = project_out(null.right, x)
        residual = equilibrated(op.residual(x, b))
        while (before := vectors.norm(residual)) > target:
            if len(history) >= maxiter:
                return Run(x, residual, history, True)
            floor = op.eps * vectors.norm(self.weights * op.term_sizes(x, b))
            unit = vectors.norm(equilibrated(op(step_for(residual / before)))) or 1.0
            step = scipy.sparse.linalg.gmres(
                matrix,
                residual / before,
                rtol=max(max(target, floor) / before / 2, ROUNDING_ERRORS * op.eps),
                restart=min(restart, maxiter - len(history)),
                maxiter=1,
                callback=lambda norm, before=before: history.append(float(norm) * before),
                callback_type="pr_norm",
            )[0]
            if not math.isfinite(vectors.norm(step)):
                break
            trial = x + step_for(step) * (before / unit)
            trial_residual = equilibrated(op.residual(trial, b))
            after = vectors.norm(trial_residual)
            if after < before:
                x, residual = trial, trial_residual
            progress = 1 / 2 if before <= ROUNDING_ERRORS * floor else _STALLED
            if after > progress * before and len(history) < maxiter:
                break
        return Run(x, residual, history, False)

    def _probe(self, op: Products, goal: Goal) -> Probe:
        eps = max(op.eps, goal.entry_eps)
        regular = probe = self._solve_for_noise(op, _REGULAR)
        if self.adjoint is None or probe.inverse_norm * RANK_GAP * eps < 1:
            return regular
        for _ in range(0 if probe.is_out_of_steps else _LARGEST_NULLITY):
            right = self.with_null_vector(op, probe.null.right, eps)
            if right is None or (left := self._left_basis(op, probe.null, right, eps)) is None:
                break
            probe = self._solve_for_noise(op, NullSpaces(left, right))
            dropped = max(vectors.norm(self.weights * op(right[:, -1])), ROUNDING_LEVEL)
            if probe.inverse_norm * RANK_GAP * dropped < 1:
                is_singular = self._reach(op, probe.null, eps) * regular.inverse_norm > 1
                return probe if regular.inverse_norm == math.inf or is_singular else regular
        return regular._replace(is_out_of_steps=probe.is_out_of_steps)

    def _reach(self, op: Products, null: NullSpaces, eps: float) -> float:
        """How far rounding the entries can move the least singular values.

        A Toeplitz matrix can have a tiny one that they hardly move, as its vectors do not overlap.
        """
        assert null.left is not None and null.right is not None
        left, right = abs(null.left).sum(axis=1), abs(null.right).sum(axis=1)
        overlap = left @ op.term_sizes(right, np.zeros(1)) / vectors.norm(left / self.weights)
        return SAFETY * null_level(eps) * float(overlap)

    def _left_basis(self, op: Products, old: NullSpaces, right: Array, eps: float) -> Array | None:
        """One with as many vectors as `right`, which itself serves a symmetric operator."""
        adjoint = op.adjoint
        if adjoint is None or self.adjoint is None:
            return right  # for a consistent b, any complement of the range will do
        gmres = self.adjoint(adjoint)
        if old.left is old.right and gmres.is_null_vector(adjoint, right[:, -1], eps):
            return right
        return gmres.with_null_vector(adjoint, old.left, eps)

    def _solve_for_noise(self, op: Products, null: NullSpaces) -> Probe:
        b = noise(op.shape[0], Seed.DATA).astype(complex if op.is_complex else float)
        if null.left is not None:
            b = project_out(np.linalg.qr(null.left / self.weights[:, None])[0], b)
        b /= self.weights
        run = self._iterate(op, null, b, np.zeros_like(b), PROBE_RESIDUAL, self.probe_steps)
        norm = vectors.norm(run.x)
        rounding = min(SAFETY * op.eps * norm, 1 / SAFETY)
        if vectors.norm(run.residual) <= max(PROBE_RESIDUAL, rounding):
            return Probe(norm, null)
        return Probe(math.inf, null, run.is_out_of_steps)

    def _bounded(self, op: Products, b: Array, run: Run, probe: Probe, goal: Goal) -> Outcome:
        """The outcome, with the bound on its error."""
        x, weights, left = run.x, self.weights, probe.null.left
        terms = weights * op.term_sizes(x, b)
        residual = vectors.norm(run.residual)
        if residual <= SAFETY * op.eps * vectors.norm(terms):
            residual = abs(run.residual).max()  # rounding errors are random, and do not add up
        growth = probe.inverse_norm / (vectors.norm(x) or vectors.norm(weights * b))
        error = SAFETY * growth * max(residual, op.eps * terms.max())
        outcome = replace(self._outcome(op, b, run), error=error, condition=growth * terms.max())
        if left is None:
            return outcome
        unreachable = weights * op.residual(x, b) - run.residual
        is_consistent = goal.is_consistent(unreachable / weights, b, terms / weights, weights)
        if op.adjoint is None:  # the residual may not be that of least squares, so it must be small
            is_consistent &= vectors.norm(unreachable) <= goal.negligible * vectors.norm(terms)
        if is_consistent:
            return replace(outcome, is_least_norm=True)
        # The least-squares solution errs as far as the range leans towards `left`.
        image = op(noise(x.size, Seed.IMAGE))
        lean = vectors.norm(image.conj() @ left) / vectors.norm((left / weights[:, None]).ravel())
        error = max(error, SAFETY * growth * lean * vectors.norm(unreachable))
        return replace(outcome, error=error, is_least_norm=True, is_consistent=False)

    def _outcome(self, op: Products, b: Array, run: Run) -> Outcome:
        unit = vectors.norm(b) / vectors.norm(self.weights * b)
        return Outcome(
            run.x,
            vectors.norm(op.residual(run.x, b)),
            self.how,
            is_out_of_steps=run.is_out_of_steps,
            history=[unit * norm for norm in run.history],
        )


def steps_needed(op: Products, b: Array, trial: int) -> float:
    """For a solve with its bound on the error, at the pace of the second half of a `trial`."""
    norms: list[float] = []
    matrix = scipy.sparse.linalg.LinearOperator(op.shape, op, dtype=b.dtype)
    options = {"restart": trial, "maxiter": 1, "callback_type": "pr_norm"}
    scipy.sparse.linalg.gmres(matrix, b, rtol=_FINAL_RESIDUAL, callback=norms.append, **options)
    if len(norms) < trial:
        return len(norms)
    pace = math.log(norms[-1] / norms[trial // 2 - 1]) / (trial - trial // 2)
    return math.log(_FINAL_RESIDUAL * PROBE_RESIDUAL) / pace if pace < 0 else math.inf
