"""The alternating direction method of multipliers, for any loss and prior, within any bounds.

A step moves x towards the least-squares fit to the data and to the terms' copies, and then updates
each copy by its proximal map.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from ..._kernels import vectors
from ..._typing import Array
from ..penalised.pencil import Pencil
from .box import Box
from .quadratic_step import ShiftedInverse
from .squared_loss import SquaredLoss
from .terms import Prior, Term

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
        prior: Prior,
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
    def terms(self) -> list[Term]:
        return [self.prior] if self.box is None else [self.prior, self.box]

    def perturbed(self, change: Array) -> Admm:
        """A twin: the same state for the data ``b + change``."""
        twin = copy.copy(self)
        twin.x, twin.loss = self.x.copy(), self.loss.at(self.x, self.loss.b + change)
        twin.prior, twin.box = self.prior.twin(), self.box and self.box.twin()
        return twin

    def draw_towards(self, leader: Admm, share: float) -> None:
        """Keep only this `share` of a twin's difference from its `leader`."""
        self.x = leader.x + share * (self.x - leader.x)
        self.loss = self.loss.at(self.x, leader.loss.b + share * (self.loss.b - leader.loss.b))
        for own, other in zip(self.terms, leader.terms, strict=True):
            own.follow(other, share)

    def set_mu(self, mu: float) -> None:
        growth, self.mu = float(mu) / self.mu, float(mu)  # NumPy's would promote single precision
        for term in self.terms:
            term.scale_mu(growth)
        self._restart()

    def step(self, leader: Admm | None = None) -> None:
        """A twin takes its weights from its `leader`, so that the two differ by the data alone."""
        if leader is not None:
            for own, other in zip(self.terms, leader.terms, strict=True):
                own.follow(other)
        elif self._steps == self._next_balance:
            self._next_balance += _BALANCE_EVERY + self._steps // _BALANCE_SLOWING
            for term in self.terms:
                term.balance(self._space)
        self._steps += 1
        if self._steps.bit_count() == 1:
            self._earlier, self._recent = self._recent, self.x.copy()
        descent = self.loss.descent.copy()
        for term in self.terms:
            term.pull(self.x, descent)
        self._fit(descent)
        for term in self.terms:
            term.update(self.x)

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

        For feasible multipliers, convexity bounds that by the terms' gaps plus ``<e, x - x*>``,
        where e is the Lagrangian's gradient. The distance to the minimiser x* is taken as the way
        that x has come in the latter steps, plus the step that e itself still calls for.
        """
        space = self._space
        descent, misfit = loss.descent.copy(), loss.value()  # the first becomes half of -e
        values, gaps = zip(*(term.certify(x, descent) for term in self.terms), strict=True)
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
        pencil, space, weight = self._pencil, self._space, self.prior.rho
        shift = self.box.rho if self.box else 0.0
        precondition = self._inverse.of(weight, shift)
        reduction, most_steps = _UNEVEN_INNER if pencil.is_uneven else _INNER
        goal, product = reduction * space.norm(descent), np.empty_like(descent)
        p, energy, travelled = None, math.inf, 0.0
        for _ in range(most_steps):
            z = precondition(descent)
            previous, energy = energy, space.dot(descent, z).real
            squares = None if p is None else vectors.combine(energy / previous, p, 1, z, z)
            p, size = z, space.norm(z, squares)
            image, curvature = self.loss.along(p)
            pencil.penalty.apply_gram(p, product, 1 / pencil.penalty_scale, weight)
            curvature = curvature + space.dot(p, product).real + shift * size**2
            if not (energy > 0 and curvature > 0):
                return
            length = energy / curvature
            travelled += length * size
            squares = vectors.combine(length, p, 1, self.x, self.x)
            self.change = travelled / (space.norm(self.x, squares) or 1)
            product += self.loss.advance(length, image)
            if shift:
                vectors.add_multiple(shift, p, product)
            squares = vectors.combine(-length, product, 1, descent, descent)
            if space.norm(descent, squares) <= goal:
                return
