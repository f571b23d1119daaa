"""``A X F' + E X B' = W T'`` with two long axes, by the factored ADI iteration.

That takes in Sylvester, Lyapunov and Stein equations, with mass matrices too. A step with the
shifts s and t solves ``V = (A + s E)^-1 W`` and ``S = (B + t F)^-1 T``, and adds ``(s + t) V S'``
to X. The residual keeps its rank (Benner and Kürschner, 2014). The shifts are the Ritz values that
promise to lower it most for their cost, and one whose LU is at hand costs little.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .. import _memory
from .._kernels.factor import Factor, identity
from .._structure.kronecker_sum import KroneckerSum, Term, collected
from .._structure.lu import by_parts, sparse_lu
from .._typing import Array
from .cores import qr, triangle_of
from .goal import Attempt, Goal

_MOST_STEPS, _PATIENCE = 500, 25  # the second without a new least residual
_AIM = 0.5  # of rtol. The rest is for the rounding
_RECENT_COLUMNS = 6  # on which the pencils are projected, beside the residual's
_BEST_PROMISE = 0.1  # a factor on the residual. A small projection promises more than holds
_LU_IN_STEPS = 1 / 60  # for each of its uses, with one column, over the root of the order
_REAL = 1e-8  # of a shift, in its imaginary part
_DIVERGED = 1e8
_BYTES_PER_FILL, _SLIGHT_FILL = 24, 1e5


class _Projection(NamedTuple):
    """A residual's squared norm is ``f' gram f``, once its parts at the values are times f."""

    values: Array
    gram: Array

    def left_over(self, zeros: Array, poles: Array) -> Array:
        """The share of the norm after ``(value - zero) / (value + pole)``, for each pair."""
        f = (self.values - zeros[:, None]) / (self.values + poles[:, None])
        return np.sqrt(abs(np.sum(f.conj() * (f @ self.gram.T), axis=1) / self.gram.sum()))


class _Side:
    """The pencil ``matrix + shift * mass`` of one axis, and its factor of the residual."""

    def __init__(self, matrix: Factor, mass: Factor, residual: Array) -> None:
        self._matrix, self._mass = (
            f.csr.astype(np.result_type(f.dtype, float)) for f in (matrix, mass)
        )
        self.residual, self.blocks = residual, list[Array]()
        self.lus: dict[complex, Any] = {}
        self._recent: deque[Array] = deque(maxlen=-(-_RECENT_COLUMNS // residual.shape[1]))

    @property
    def is_real(self) -> bool:
        return "c" not in (self._matrix.dtype.kind, self._mass.dtype.kind)

    @property
    def known_shifts(self) -> list[complex]:
        return [*self.lus, *(s.conjugate() for s in self.lus if self.is_real and s.imag)]

    def projection(self) -> _Projection:
        columns = np.hstack([self.residual, *self._recent])
        if self.is_real and columns.dtype.kind == "c":
            columns = np.hstack([columns.real, columns.imag])
        basis = np.ascontiguousarray(qr(columns)[0])
        back = basis.conj().T
        matrix, mass = back @ (self._matrix @ basis), back @ (self._mass @ basis)
        values, vectors = scipy.linalg.eig(matrix, mass, check_finite=False)
        images = mass @ vectors
        parts = np.linalg.lstsq(images, back @ self.residual)[0]
        gram = (images.conj().T @ images) * (parts.conj() @ parts.T)
        is_finite = np.isfinite(values)
        return _Projection(values[is_finite], gram[np.ix_(is_finite, is_finite)])

    def step(self, own: complex, total: complex) -> None:
        block = self._solve(own, self.residual)
        self.residual = self.residual - total * (self._mass @ block)
        self.blocks.append(block)
        self._recent.append(block)

    def _solve(self, shift: complex, columns: Array) -> Array:
        if shift not in self.lus and shift in self.known_shifts:
            return self._solve(shift.conjugate(), columns.conj()).conj()
        if shift not in self.lus:
            fill = max((lu.nnz for lu in self.lus.values()), default=0)
            if fill > _SLIGHT_FILL and 4 * _BYTES_PER_FILL * fill > _memory.available_bytes():
                self.lus.clear()
            self.lus[shift] = sparse_lu(self._matrix + shift * self._mass)
        solve = self.lus[shift].solve
        return by_parts(solve, columns) if self.is_real and not shift.imag else solve(columns + 0j)


class _Iteration:
    """Without a right side, that is the conjugate of the left one, and ``W T' = W middle W^H``."""

    def __init__(self, terms: list[tuple[Factor, Factor]], w: Array, t: Array) -> None:
        (a, f), (e, b) = terms
        middle = _mirror(w, t) if a.equals(_conjugate(b)) and e.equals(_conjugate(f)) else None
        self._left = _Side(a, e, w)
        self._right = _Side(b, f, t) if middle is None else None
        self._middle = np.eye(w.shape[1]) if middle is None else middle
        self._totals = list[complex]()

    def step(self) -> float:
        """Returns the norm of the residual."""
        left, right = self._left, self._right
        own, other = _shifts(left, right)
        self._totals.append(total := _plain(own + other))
        left.step(own, total)
        if right:
            right.step(other, total)
        one = triangle_of(left.residual)
        two = triangle_of(right.residual) if right else one.conj()
        return float(np.linalg.norm(one @ self._middle @ two.T))

    def factors(self, steps: int) -> tuple[Array, Array]:
        """Those of X after so many."""
        blocks = self._left.blocks[:steps]
        u = [total * each @ self._middle for total, each in zip(self._totals, blocks, strict=False)]
        v = self._right.blocks[:steps] if self._right else [each.conj() for each in blocks]
        return np.hstack(u), np.hstack(v)


def by_adi(goal: Goal) -> Attempt | None:
    if len(goal.op.dims) != 2 or (terms := _two_terms(goal.op)) is None:
        return None
    w, t = goal.b[0][0], goal.b[1][:, :, 0].T
    iteration = _Iteration(terms, w, t)
    history = list[float]()
    most = min(
        _MOST_STEPS if goal.maxiter is None else goal.maxiter,
        4 * goal.affordable_rank // w.shape[1],
    )
    with contextlib.suppress(RuntimeError, ValueError, np.linalg.LinAlgError):  # a singular shift
        for _ in range(most):
            history.append(iteration.step())
            goal.say(f"ADI step {len(history)}: residual {history[-1]:.1e}")
            is_stuck = len(history) - np.argmin(history) > _PATIENCE or not history[-1] < _DIVERGED
            if history[-1] <= _AIM * goal.rtol or is_stuck:
                break
    if not np.nanmin([1, *history]) < 1:
        return None
    u, v = iteration.factors(int(np.nanargmin(history)) + 1)
    del iteration
    if w.dtype.kind != "c" and np.result_type(u, v).kind == "c":  # X is real
        u, v = np.hstack([u.real, u.imag]), np.hstack([v.real, -v.imag])
    return goal.compressed([u[None], v.T[:, :, None]], "ADI", history)


def _shifts(left: _Side, right: _Side | None) -> tuple[complex, complex]:
    """That of each side is near an eigenvalue of the other."""
    ours = left.projection()
    if right is None:
        known = left.known_shifts
        own = np.r_[known, ours.values.conj()]
        other = own.conj()
        new_lus = 1.0 * (np.arange(own.size) >= len(known))
        promise = ours.left_over(other, own) ** 2
    else:
        theirs = right.projection()
        choices = np.r_[left.known_shifts, theirs.values], np.r_[right.known_shifts, ours.values]
        i, j = np.indices([each.size for each in choices]).reshape(2, -1)
        own, other = choices[0][i], choices[1][j]
        new_lus = (1.0 * (i >= len(left.known_shifts)) + (j >= len(right.known_shifts))) / 2
        promise = ours.left_over(other, own) * theirs.left_over(own, other)
    rows, columns = left.residual.shape
    cost = 1 + new_lus * _LU_IN_STEPS * math.sqrt(rows) / columns
    floor = _BEST_PROMISE + promise
    merit = -np.log(floor / (1 + _BEST_PROMISE)) / np.where(promise < 1, cost, 1)
    best = np.nan_to_num(merit, nan=-np.inf).argmax()  # without Ritz values, the first shifts again
    return _plain(own[best]), _plain(other[best])


def _plain(z: complex) -> complex:
    return complex(z) if abs(z.imag) > _REAL * abs(z) else float(z.real)


def _two_terms(op: KroneckerSum) -> list[tuple[Factor, Factor]] | None:
    """The operator as two Kronecker products, with their coefficients in both factors alike."""
    if not all(factor.is_explicit for factor in op.factors):
        return None
    units = [identity(n, np.dtype(float)) for n in op.dims]
    terms = [Term(c, (first or units[0], second or units[1])) for c, (first, second) in op.terms]
    merged = collected(op.dims, terms) if len(terms) > 2 else terms
    if len(merged) != 2:
        return None
    pairs = []
    for c, (first, second) in merged:
        assert first is not None and second is not None
        root = math.sqrt(abs(c))
        phase = c / (abs(c) or 1)
        pairs.append((first.scaled(phase * root), second.scaled(root)))
    return pairs


def _conjugate(factor: Factor) -> Factor:
    return Factor(factor.matrix.conj())


def _mirror(w: Array, t: Array) -> Array | None:
    """The D for which ``W T' = W D W^H``, as in a Lyapunov equation."""
    middle = np.linalg.lstsq(w.conj(), t)[0]
    is_exact = np.linalg.norm(w.conj() @ middle - t) <= 1e-14 * np.linalg.norm(t)
    return middle.T if is_exact else None
