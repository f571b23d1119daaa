"""The alternating direction method of multipliers, for any loss and prior, within any bounds.

A step moves x towards the least-squares fit to the data and to the parts' copies, and then updates
each copy by its proximal map.
"""

from __future__ import annotations

import copy

from ..._kernels import vectors
from ..._krylov.conjugate_gradients import ConjugateGradients
from ..._typing import Array
from ..penalised.pencil import Pencil
from .quadratic_step import ShiftedInverse
from .splits import Box, Part
from .squared_loss import SquaredLoss

# Chosen on the problems of benchmarks/blocky.py with seed 0, by the products that they take.
_INNER = 0.6, 4  # by how much conjugate gradients lower the gradient, in at most so many steps
_UNEVEN_INNER = 0.03, 12
_BALANCE_EVERY, _BALANCE_SLOWING = 4, 3  # steps; and so many add one, so that the method converges
# A gap is relative to ten times the penalty, but to between this share of the objective and all.
_PENALTIES, _LEAST_SHARE = 10, 0.01


class Admm:
    """The state for one right-hand side, which carries over from one mu to the next."""

    def __init__(
        self,
        pencil: Pencil,
        inverse: ShiftedInverse,
        loss: SquaredLoss,
        prior: Part,
        box: Box | None,
        x: Array,
    ) -> None:
        self._pencil, self._inverse, self._space = pencil, inverse, pencil.op.domain
        self.loss, self.prior, self.box, self.x = loss, prior, box, x
        self.mu = self.change = 1.0  # the change of x in the last step, relative
        self._restart()

    def _restart(self) -> None:
        self._steps = self._next_balance = 0
        self._earlier = self._recent = self.x.copy()

    @property
    def parts(self) -> list[Part]:
        return [self.prior] if self.box is None else [self.prior, self.box]

    @property
    def residual(self) -> Array:
        return self.loss.r

    def perturbed(self, change: Array) -> Admm:
        other = copy.copy(self)
        other.x, other.loss = self.x.copy(), self.loss.at(self.x, self.loss.b + change)
        other.prior, other.box = self.prior.copy(), self.box and self.box.copy()
        return other

    def draw_towards(self, leader: Admm, share: float) -> None:
        self.x = leader.x + share * (self.x - leader.x)
        self.loss = self.loss.at(self.x, leader.loss.b + share * (self.loss.b - leader.loss.b))
        for own, other in zip(self.parts, leader.parts, strict=True):
            own.follow(other, share)

    def set_mu(self, mu: float) -> None:
        growth, self.mu = float(mu) / self.mu, float(mu)  # NumPy's would promote single precision
        for part in self.parts:
            part.scale_mu(growth)
        self._restart()

    def step(self, leader: Admm | None = None) -> None:
        """A probe takes each rho from its `leader`, so that the two differ by the data alone."""
        if leader is not None:
            for own, other in zip(self.parts, leader.parts, strict=True):
                own.follow(other)
        elif self._steps == self._next_balance:
            self._next_balance += _BALANCE_EVERY + self._steps // _BALANCE_SLOWING
            for part in self.parts:
                part.balance()
        self._steps += 1
        if self._steps.bit_count() == 1:
            self._earlier, self._recent = self._recent, self.x.copy()
        descent = self.loss.descent.copy()
        for part in self.parts:
            part.pull(self.x, descent)
        self._fit(descent)
        for part in self.parts:
            part.update(self.x)

    def solution(self) -> Array:
        return self.x.copy() if self.box is None else self.box.project(self.x)

    def is_optimal(self, tolerance: float, has_null_space: bool) -> bool:
        x = self.solution()
        if self.box is not None:
            return self._is_gap_small(x, self.loss.at(x), tolerance, has_null_space)
        if not self._is_gap_small(x, self.loss, tolerance, has_null_space):  # this one is free
            return False
        self.loss.refresh(x)
        return self._is_gap_small(x, self.loss, tolerance, has_null_space)

    def _is_gap_small(
        self, x: Array, loss: SquaredLoss, tolerance: float, has_null_space: bool
    ) -> bool:
        """By an estimate of how far the objective lies above its minimum.

        For feasible multipliers, convexity bounds that by the parts' gaps plus ``<e, x - x*>``,
        where e is the Lagrangian's gradient. The distance to the minimiser x* is taken as the way
        that x has come in the latter steps, plus the step that e itself still calls for.
        """
        space = self._space
        descent, misfit = loss.descent.copy(), loss.value()  # the first becomes half of -e
        values, gaps = zip(*(part.certify(x, descent) for part in self.parts), strict=True)
        penalty, size = sum(values), space.norm(descent)
        gap = sum(gaps) + 2 * size * space.norm(x - self._earlier)
        gap += 2 * space.dot(descent, self._inverse.cautious()(descent)).real
        if has_null_space and misfit < penalty / _PENALTIES:
            # x all but interpolates, and only the penalty moves it, however small mu is.
            imbalance = min(size / (space.norm(loss.descent) or 1), 1)
            gap += penalty * imbalance**2 / _PENALTIES
        objective = misfit + penalty
        reference = min(max(_PENALTIES * penalty, _LEAST_SHARE * objective), objective)
        return gap <= tolerance * reference + loss.rounding

    def _fit(self, descent: Array) -> None:
        """A few steps of preconditioned conjugate gradients."""
        pencil, weight, shift = self._pencil, self.prior.rho, self.box.rho if self.box else 0.0

        def times(p: Array, out: Array) -> float:
            pencil.penalty.apply_gram(p, out, 1 / pencil.penalty_scale, weight)
            if shift:
                vectors.add_multiple(shift, p, out)
            return self._space.dot(p, out).real + self.loss.add_hessian_times(p, out)

        reduction, most_steps = _UNEVEN_INNER if pencil.is_uneven else _INNER
        goal, travelled = reduction * self._space.norm(descent), 0.0
        cg = ConjugateGradients(
            self._space, times, self._inverse.of(weight, shift), self.x, descent
        )
        for _ in range(most_steps):
            if not cg.step():
                return
            self.loss.advance(cg.length)
            travelled += cg.step_norm
            self.change = travelled / (cg.norm or 1)
            if cg.descent_norm <= goal:
                return
