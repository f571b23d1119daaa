"""Bounded Tikhonov problems that are small or of low rank, solved exactly by an active-set method.

A step minimises on one face of the box. Newton's method for the multipliers then frees and binds
all unknowns that ask for it at once, and ends in a few steps if mu has not moved far. Where it
cycles, a method that lowers the objective in every step takes over.
"""

import math

import numpy as np

from ..._rules.bracketing import Span
from ..._rules.sampled import Sample
from ..._run.run import History, Stepping
from ..._typing import Array
from ..penalised.dense_pair import bounds_of, own_part, penalty_matrix, unseen_directions
from ..penalised.estimator import Estimator
from ..penalised.scaled_problem import ScaledProblem
from .compression import Compressed
from .faces import FaceMinimiser, LeastSquares

# Rounding errors in the penalty would outweigh the data above this range, and the reverse below.
_SPAN = Span(1e-30, 1e20, is_exact=True, is_cheap=True, is_rough=True)
_PATIENCE = 5  # Newton steps that do not leave fewer unknowns on the wrong side
_TIE_BREAK = 1e-4  # the penalty on what neither term sees, which makes the minimiser unique
_SEARCHED_POINTS = 6
_HALVINGS = 2  # of the way in log(mu), before Newton's method is given up


class ActiveSet(Estimator):
    """A `side` is -1 or 1 for each unknown that is on its lower or upper bound, and else 0."""

    name, span = "active set", _SPAN
    _x: Array  # the best so far that is within the bounds

    def __init__(
        self, scaled: ScaledProblem, history: History, data: Compressed | None = None
    ) -> None:
        super().__init__(scaled, history)
        data = data or Compressed.by_qr(self.pencil, scaled.b)
        self._squares, self._outside = LeastSquares(data.matrix, data.data), data.outside
        if not self.pencil.penalty.is_identity:
            unseen = _TIE_BREAK * unseen_directions(self.pencil)
            ell = np.vstack([penalty_matrix(self.pencil), unseen])
            self._squares = self._squares.with_penalty(ell)
        self._low, self._high = bounds_of(scaled.bounds, self.pencil.op.domain)
        self._move_to(np.clip(0, self._low, self._high))
        self._solved: dict[float, Array] = {}

    @property
    def x(self) -> Array:
        return own_part(self.pencil.op.domain, self._x)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        face = yield from self._follow_path(mu)
        trace = face.trace(self.pencil.op.range.real_dimension)
        return Sample(self._residual**2, self._roughness, trace)

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        yield from self._follow_path(self.span.clip(mu))
        return 0.0

    def _follow_path(self, mu: float) -> Stepping[FaceMinimiser]:
        """From the nearest solution, in strides."""
        here, stride = max(mu, 1.0), self.span.stride
        if self._solved:
            here = min(self._solved, key=lambda known: abs(math.log(known / mu)))
            self._move_to(self._solved[here])
        while True:
            start = here
            here = min(max(mu, here / stride), here * stride) if self._solved else here
            here = mu if math.isclose(here, mu) else here
            face = yield from self._advance(start, here, _HALVINGS)
            self._solved[here] = self._x
            if here == mu:
                return face

    def _advance(self, start: float, mu: float, halvings: int) -> Stepping[FaceMinimiser]:
        if face := (yield from self._newton(mu)):
            return face
        if not halvings or start == mu:
            return (yield from self._descend(mu))
        middle = math.sqrt(start * mu)
        yield from self._advance(start, middle, halvings - 1)
        return (yield from self._advance(middle, mu, halvings - 1))

    def _newton(self, mu: float) -> Stepping[FaceMinimiser | None]:
        """The primal-dual active-set method. None if it makes no headway."""
        side = self._side(self._x)
        fewest = math.inf
        patience = _PATIENCE
        while patience:
            face = yield from self._minimise_on(side, mu)
            is_outside = (face.x < self._low) | (face.x > self._high)
            is_pulled = self._is_pulled_in(side, face)
            if not (count := int((is_outside | is_pulled).sum())):
                self._accept(face.x, mu)
                return face
            side = np.where(is_outside, self._side(face.x), np.where(is_pulled, 0, side))
            fewest, patience = min(count, fewest), _PATIENCE if count < fewest else patience - 1
        return None

    def _descend(self, mu: float) -> Stepping[FaceMinimiser]:
        """Lawson and Hanson's method, which here frees and binds several unknowns at a time."""
        side, least = self._side(self._x), math.inf
        while True:
            face = yield from self._minimise_on(side, mu)
            is_outside = (face.x < self._low) | (face.x > self._high)
            is_blocked = is_outside & (self._side(face.x) == self._side(self._x))
            if is_blocked.any():  # freed, but would leave the box at once
                side = np.where(is_blocked, self._side(self._x), side)
            elif is_outside.any():
                self._accept(self._projected_search(face.x, is_outside, mu), mu)
                side = self._side(self._x)
            else:
                self._accept(face.x, mu)
                is_pulled = self._is_pulled_in(side, face)
                value = self._objective(face.x, mu)
                if not is_pulled.any() or value >= least - self._squares.rounding:
                    return face
                side, least = np.where(is_pulled, 0, side), value

    def _projected_search(self, goal: Array, is_outside: Array, mu: float) -> Array:
        """The best of a few points from the first bound on the way, to the projection of `goal`."""
        x, inside = self._x, np.clip(goal, self._low, self._high)
        reach = np.full(x.size, np.inf)
        reach[is_outside] = (inside - x)[is_outside] / (goal - x)[is_outside]
        lengths = np.geomspace(max(reach.min(), np.finfo(float).tiny), 1, _SEARCHED_POINTS)
        points = (np.where(reach <= t, inside, x + t * (goal - x)) for t in lengths)
        return min(points, key=lambda point: self._objective(point, mu))

    def _minimise_on(self, side: Array, mu: float) -> Stepping[FaceMinimiser]:
        yield
        fixed = np.where(side < 0, self._low, np.where(side > 0, self._high, 0.0))
        face = self._squares.minimise(fixed, np.flatnonzero(side == 0), mu)
        self.record(self.x.copy, mu, self._residual, 0.0, is_step=True)
        return face

    def _side(self, x: Array) -> Array:
        return np.where(x <= self._low, -1, np.where(x >= self._high, 1, 0))

    def _is_pulled_in(self, side: Array, face: FaceMinimiser) -> Array:
        return (side * face.descent < 0) & (self._low < self._high)

    def _objective(self, x: Array, mu: float) -> float:
        misfit, roughness = self._squares.terms(x)
        return misfit + mu * roughness

    def _accept(self, x: Array, mu: float) -> None:
        change = float(np.linalg.norm(x - self._x) / (np.linalg.norm(x) or 1.0))
        self._move_to(x)
        self.record(self.x.copy, mu, self._residual, change, is_step=False)

    def _move_to(self, x: Array) -> None:
        self._x, (misfit, self._roughness) = x, self._squares.terms(x)
        self._residual = math.sqrt(misfit + self._outside)
