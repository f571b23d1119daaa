"""Any sum of Kronecker products, by alternating minimal energy (Dolgov and Savostyanov, 2014).

With all other cores orthonormal, the equation projects onto a small one for one core. That is again
a Kronecker sum, on three axes. Its solution is truncated, and enriched by a random sketch of the
residual, so that the ranks find their own size. Each sweep turns the train round.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._kernels.factor import Factor
from .._structure import costs
from .._structure.kronecker_sum import KroneckerSum, Term
from .._structure.nearest import nearest_solvable
from .._structure.preconditioning import leftover, regular_inverse
from .._typing import Array
from .chain import Link, along_middle
from .cores import Cores, from_left, orthogonalised, qr, ranks, reversed_train, scaled, svd
from .goal import Attempt, Goal

_MOST_SWEEPS, _PATIENCE, _PROGRESS = 100, 6, 0.9  # sweeps in which the residual must fall so far
_LEAST_ENRICHMENT, _GROWTH = 4, 0.5  # ranks, and a share of those that there are
_FORCING = 0.03  # the factor by which one visit lowers a core's residual
_RESTART, _CYCLES = 25, 4  # of GMRES
_RANKS_TRIED = 16  # in a truncation, by bisection
_TRIALS = 2  # of the preconditioners
_WORTH_STEPS, _AT_ONCE = 2000, 2.0  # the products or seconds that one of them may cost
_DENSE = 300  # unknowns


@dataclass(frozen=True)
class _Frame:
    """The axes on one side of a core, between a test train and x: for each state of the chain, a
    matrix; and one for b."""

    of_op: Array
    of_b: Array

    def extended(self, test: Array, links: list[Link], x: Array, b: Array) -> _Frame:
        """By one more axis."""
        back = test.reshape(-1, test.shape[2]).conj().T
        of_op = back @ self.image(links, x).reshape(-1, back.shape[1], x.shape[2])
        return _Frame(of_op, back @ from_left(self.of_b, b).reshape(back.shape[1], -1))

    def image(self, links: list[Link], x: Array) -> Array:
        """The core under the frame and the `links`, for each state after them."""
        turned = [from_left(matrix, x) for matrix in self.of_op]
        shape = (1 + max(link.after for link in links), *turned[0].shape)
        images = np.zeros(shape, x.dtype)
        for before, after, c, factor in links:
            images[after] += c * along_middle(factor, turned[before])
        return images


_END = _Frame(np.ones((1, 1, 1)), np.ones((1, 1)))


@dataclass(frozen=True)
class _Local:
    """The equation of one core."""

    left: _Frame
    links: list[Link]
    right: _Frame
    core_of_b: Array

    @property
    def b(self) -> Array:
        return from_left(self.left.of_b, self.core_of_b) @ self.right.of_b.T

    def times(self, x: Array) -> Array:
        images = self.left.image(self.links, x)
        rows = images.reshape(len(images), -1, x.shape[2])
        total = sum(each @ matrix.T for each, matrix in zip(rows, self.right.of_op, strict=True))
        return np.reshape(total, (*images.shape[1:3], -1))

    def operator(self, shape: tuple[int, ...]) -> KroneckerSum:
        lefts, rights = ([_as_factor(m) for m in side.of_op] for side in (self.left, self.right))
        terms = (Term(c, (lefts[a], f, rights[b])) for a, b, c, f in self.links)
        return KroneckerSum(shape, tuple(terms))

    def correction(self, residual: Array, rtol: float, preconditioner: _Preconditioner) -> Array:
        op = self.operator(residual.shape)
        shape = residual.shape
        size = residual.size
        if size <= _DENSE:
            step = scipy.linalg.lstsq(op.dense(), residual.ravel(), lapack_driver="gelsy")[0]
            return step.reshape(shape)
        inverse = preconditioner.of(op)

        def product(v: Array) -> Array:
            return self.times(inverse(v).reshape(shape)).ravel()

        matrix = scipy.sparse.linalg.LinearOperator(op.shape, product, dtype=residual.dtype)
        options = {"rtol": rtol, "restart": _RESTART, "maxiter": _CYCLES}
        step = scipy.sparse.linalg.gmres(matrix, residual.ravel(), **options)[0]
        return inverse(step).reshape(shape)


class _Preconditioner:
    """For one core: the kind of nearest solvable sum that has served best on its first visits."""

    def __init__(self) -> None:
        self._kind, self._trials = 0, 0

    def of(self, op: KroneckerSum) -> Callable[[Array], Array]:
        most_seconds = max(_WORTH_STEPS * costs.of_product(op.factors, op.shape[0]), _AT_ONCE)
        invert = functools.partial(regular_inverse, most_seconds=most_seconds)
        if self._trials >= _TRIALS:
            kind = itertools.islice(nearest_solvable(op), self._kind, self._kind + 1)
            if inverse := next(map(invert, kind), None):
                return inverse
        inverses = list(map(invert, [*nearest_solvable(op)] or [op]))
        if not any(inverses):
            return lambda v: v
        self._trials += 1
        self._kind = int(np.argmin([leftover(op, each) if each else np.inf for each in inverses]))
        return inverses[self._kind] or (lambda v: v)


def _as_factor(matrix: Array) -> Factor | None:
    """An identity or a symmetry that rounding has blurred is restored."""
    rounding = 1e-13 * abs(matrix).max()
    if abs(matrix - np.eye(len(matrix))).max() <= rounding:
        return None
    is_hermitian = abs(matrix - matrix.conj().T).max() <= rounding
    return Factor((matrix + matrix.conj().T) / 2 if is_hermitian else matrix)


class _Sweeps:
    """Between sweeps, all cores but the first have orthonormal rows."""

    def __init__(self, goal: Goal, start: Cores) -> None:
        self._chain = goal.chain
        self._b = list(goal.b)
        self._most_rank = goal.most_rank
        self._rng, self._is_turned = np.random.default_rng(0), False
        bases, logarithm = orthogonalised(reversed_train(start))
        self._x = reversed_train(bases)
        self._x[0] = self._x[0] * math.exp(logarithm)
        self._rights = self._frames(self._x)
        self._preconditioners = [_Preconditioner() for _ in start]

    @property
    def x(self) -> list[Array]:
        return reversed_train(self._x) if self._is_turned else list(self._x)

    def sweep(self, tolerance: float) -> float:
        """Returns the largest residual that a core had before its visit."""
        x, lefts, worst = self._x, [_END], 0.0
        sketches = self._frames(self._random_train())
        for k, (links, b) in enumerate(zip(self._chain.links, self._b, strict=True)):
            local = _Local(lefts[k], links, self._rights[k], b)
            residual = local.b - local.times(x[k])
            worst = max(worst, size := float(np.linalg.norm(residual)))
            if size > tolerance / 2:
                rtol = max(_FORCING, tolerance / 2 / size)
                x[k] = x[k] + local.correction(residual, rtol, self._preconditioners[k])
            if k + 1 < len(x):
                basis, rest = self._truncated(local, x[k], tolerance)
                sketched = _Local(lefts[k], links, sketches[k], b)
                sketch = sketched.b - sketched.times((basis @ rest).reshape(x[k].shape))
                room = self._most_rank + _LEAST_ENRICHMENT - len(rest)
                wider = np.hstack([basis, sketch.reshape(len(basis), -1)[:, :room]])
                basis, triangle = qr(wider)
                x[k] = basis.reshape(*x[k].shape[:2], -1)
                x[k + 1] = from_left(triangle[:, : len(rest)] @ rest, x[k + 1])
                lefts.append(lefts[k].extended(x[k], links, x[k], b))
        self._x = reversed_train(x)
        self._b = reversed_train(self._b)
        self._rights = lefts[::-1]
        self._chain, self._is_turned = self._chain.reversed(), not self._is_turned
        self._preconditioners.reverse()
        return worst

    def _truncated(self, local: _Local, core: Array, tolerance: float) -> tuple[Array, Array]:
        """Two factors, of the lowest rank that hardly raises the residual."""
        left, values, right = svd(core.reshape(-1, core.shape[2]))
        right, b = values[:, None] * right, local.b

        def residual(rank: int) -> float:
            return float(
                np.linalg.norm(b - local.times((left[:, :rank] @ right[:rank]).reshape(core.shape)))
            )

        allowed = max(tolerance, 2 * residual(len(values)))
        most = min(len(values), self._most_rank)
        trials = range(most, 0, -math.ceil(most / _RANKS_TRIED))[::-1]
        rank = trials[bisect.bisect_left(trials[:-1], True, key=lambda r: residual(r) <= allowed)]
        return left[:, :rank], right[:rank]

    def _frames(self, test: Cores) -> list[_Frame]:
        """For each core, that of all axes after it."""
        frames, links = [_END], self._chain.reversed().links
        for each in zip(
            reversed_train(test), links, *map(reversed_train, (self._x, self._b)), strict=True
        ):
            frames.append(frames[-1].extended(*each))
        return frames[-2::-1]

    def _random_train(self) -> list[Array]:
        sizes = [1, *(_LEAST_ENRICHMENT + int(_GROWTH * rank) for rank in ranks(self._x)[1:-1]), 1]
        shapes = ((sizes[k], core.shape[1], sizes[k + 1]) for k, core in enumerate(self._x))
        return [self._rng.standard_normal(shape) / math.sqrt(shape[0]) for shape in shapes]


def by_amen(goal: Goal, start: Cores) -> Attempt:
    best = goal.attempt(scaled(goal.b, 0, 0), "AMEn")
    sweeps = _Sweeps(goal, start)
    history = list[float]()
    tolerance, latest = goal.rtol / math.sqrt(2 * len(goal.b)), None
    for _ in range(_MOST_SWEEPS if goal.maxiter is None else goal.maxiter):
        history.append(sweeps.sweep(tolerance))
        rank = max(ranks(sweeps.x))
        goal.say(f"AMEn sweep {len(history)}: residual about {history[-1]:.1e} at rank {rank}")
        if not math.isfinite(history[-1]):
            break
        if history[-1] <= 2 * min(history[1:], default=math.inf):
            latest = sweeps.x
        if history[-1] <= 2 * goal.rtol and latest:
            found, latest = _judged(goal, latest, history), None
            best = min(best, found, key=lambda each: each.residual)
            if found.residual <= goal.rtol:
                break
            tolerance /= 2
        recent, earlier = history[-_PATIENCE:], history[1:-_PATIENCE]
        if min(recent) > _PROGRESS * min(earlier, default=math.inf):
            break
    if latest:
        best = min(best, _judged(goal, latest, history), key=lambda each: each.residual)
    return Attempt(best.x, best.residual, best.method, history)


def _judged(goal: Goal, x: list[Array], history: list[float]) -> Attempt:
    """The last enrichment has left ranks that hold nothing."""
    return goal.compressed(x, "AMEn", history)
