"""The alternating direction method of multipliers, for any loss and priors, within any bounds.

A step moves x towards the least-squares fit to the data and to the parts' copies, and then updates
each copy by its proximal map.
"""

from __future__ import annotations

import copy
import itertools
import math

import numpy as np

from ..._krylov.conjugate_gradients import ConjugateGradients
from ..._typing import Array
from ..penalised.scaled_problem import ScaledProblem
from ..penalised.scaled_terms import ScaledTerm
from .generalised import Generalised
from .quadratic_step import StepInverse
from .splits import Constraint, Misfit, Part, Smooth, Split
from .squared_loss import SquaredLoss

# Chosen on the problems of benchmarks/blocky.py with seed 0, by the products that they take.
_INNER = 0.6, 4  # by how much conjugate gradients lower the gradient, in at most so many steps
_UNEVEN_INNER = 0.03, 12
_FIRST_RHO = 2.0  # makes a norm's threshold a part of a typical entry
_BALANCE_EVERY, _BALANCE_SLOWING = 4, 3  # steps; and so many add one, so that the method converges
# A gap is relative to ten times the penalty, but to between this share of the objective and all.
_PENALTIES, _LEAST_SHARE = 10, 0.01


class Admm:
    """The state for one right-hand side, which carries over from one mu to the next."""

    def __init__(self, scaled: ScaledProblem, x: Array) -> None:
        pencil, bounds = scaled.pencil, scaled.bounds
        self._pencil, self._space, self.x = pencil, pencil.op.domain, x
        self._inverse = StepInverse(pencil, [term.operator for term in scaled.terms])
        self.peak = peak = self._inverse.peak
        rho = _FIRST_RHO * math.sqrt(self._space.real_dimension * peak)
        self.parts = [_part_for(term, x, rho) for term in scaled.terms]
        if bounds is not None:
            self.parts.append(Constraint(bounds, scaled.identity(), 1.0, None, x, rho))
        for part in self.parts:
            if isinstance(part, Constraint):
                part.peak = peak
                if scaled.is_quadratic:
                    part.rho, part.power = pencil.typical_share, 0.5
            elif isinstance(part, Split) and part.operator.square:
                part.least_rho = self._inverse.floor * part.gain**2 / part.operator.square / 2
        self._bounds, self.loss = bounds, SquaredLoss(pencil, scaled.b, x)
        self._misfit = [Misfit(scaled.loss, pencil, scaled.b, x)] if scaled.loss else []
        self.change = 1.0  # of x in the last step, relative
        self._restart()

    def _restart(self) -> None:
        self._steps = self._next_balance = 0
        self._earlier = self._recent = self.x.copy()

    @property
    def _all_parts(self) -> list[Part]:
        return [*self.parts, *self._misfit]

    @property
    def residual(self) -> Array:
        return self.loss.r

    def perturbed(self, change: Array) -> Admm:
        other = copy.copy(self)
        other.x = self.x.copy()
        other.loss = self.loss.at(self.x, self.loss.b + change)
        other.parts = [part.copy() for part in self.parts]
        return other

    def draw_towards(self, leader: Admm, share: float) -> None:
        self.x = leader.x + share * (self.x - leader.x)
        self.loss = self.loss.at(self.x, leader.loss.b + share * (self.loss.b - leader.loss.b))
        for own, other in zip(self.parts, leader.parts, strict=True):
            own.follow(other, share)

    def reweigh(self, weights: Array) -> None:
        """One for each term. The constraints go by the largest."""
        for part, weight in itertools.zip_longest(self.parts, weights.tolist()):
            part.reweigh(float(weights.max()) if isinstance(part, Constraint) else weight)
        self._restart()

    def step(self, leader: Admm | None = None) -> None:
        """A probe takes each rho from its `leader`, so that the two differ by the data alone."""
        if leader is not None:
            for own, other in zip(self.parts, leader.parts, strict=True):
                own.follow(other)
        elif self._steps == self._next_balance:
            self._next_balance += _BALANCE_EVERY + self._steps // _BALANCE_SLOWING
            for part in self._all_parts:
                part.balance()
        self._steps += 1
        if self._steps.bit_count() == 1:
            self._earlier, self._recent = self._recent, self.x.copy()
        descent = self._first_descent(self.loss)
        for part in self._all_parts:
            part.pull(self.x, descent)
        self._fit(descent)
        for part in self._all_parts:
            part.update(self.x)

    def solution(self) -> Array:
        """A prior's own copy of x has its zeros, or its rank. Bounds hold it where they push."""
        x = self.x
        for part in self.parts:
            if isinstance(part, Split) and part.is_copy and not isinstance(part, Constraint):
                x = part.z[0] if part.offset is None else part.z[0] - part.offset
        if self._bounds is None:
            return x.copy()
        box = self.parts[-1]
        assert isinstance(box, Constraint)
        return np.where(box.z[0] == box.t[0], self._bounds.clip(x), box.z[0])

    def is_optimal(self, tolerance: float, has_null_space: bool) -> bool:
        x = self.solution()
        if self._space.count_nonzero(x != self.x):
            return self._is_gap_small(x, self.loss.at(x), tolerance, has_null_space)
        if not self._is_gap_small(x, self.loss, tolerance, has_null_space):  # this one is free
            return False
        self.loss.refresh(x)
        return self._is_gap_small(x, self.loss, tolerance, has_null_space)

    @property
    def _unit(self) -> float:
        """The weight of A'A in the least-squares step."""
        return self._misfit[0].rho if self._misfit else 1.0

    def _first_descent(self, loss: SquaredLoss) -> Array:
        return self._space.zeros() if self._misfit else loss.descent.copy()

    def _is_gap_small(
        self, x: Array, loss: SquaredLoss, tolerance: float, has_null_space: bool
    ) -> bool:
        """By an estimate of how far the objective lies above its minimum.

        For feasible multipliers, convexity bounds that by the parts' gaps plus ``<e, x - x*>``,
        where e is the Lagrangian's gradient. The distance to the minimiser x* is taken as the way
        that x has come in the latter steps, plus the step that e itself still calls for.
        """
        space = self._space
        descent = self._first_descent(loss)  # which becomes -e / 2
        count = len(self.parts)
        values, gaps = zip(*(part.certify(x, descent) for part in self._all_parts), strict=True)
        misfit = values[-1] if self._misfit else loss.value()
        penalty = sum(values[:count])
        size = space.norm(descent)
        margin = self._pencil.op.margin
        if misfit <= margin**2 and penalty <= margin * max(part.weight for part in self.parts):
            return True  # an exact fit that the priors leave free: no gap is small beside 0
        gap = sum(gaps) + 2 * size * space.norm(x - self._earlier)
        gap += 2 * space.dot(descent, self._inverse.cautious()(descent)).real / self._unit
        if has_null_space and misfit < penalty / _PENALTIES:
            # x all but interpolates, and only the penalty moves it, however small mu is.
            imbalance = min(size / (space.norm(loss.descent) or 1), 1)
            gap += penalty * imbalance**2 / _PENALTIES
        objective = misfit + penalty
        reference = min(max(_PENALTIES * penalty, _LEAST_SHARE * objective), objective)
        return gap <= tolerance * reference + loss.rounding

    def _fit(self, descent: Array) -> None:
        """A few steps of preconditioned conjugate gradients."""
        unit, product = self._unit, self._space.empty()

        def times(p: Array, out: Array) -> float:
            self.parts[0].times(p, out)
            for part in self.parts[1:]:
                part.times(p, product)
                out += product
            if unit != 1:
                out /= unit
            return self._space.dot(p, out).real + self.loss.add_hessian_times(p, out)

        if unit != 1:
            descent /= unit
        reduction, most_steps = _UNEVEN_INNER if self._pencil.is_uneven else _INNER
        goal, travelled = reduction * self._space.norm(descent), 0.0
        cg = ConjugateGradients(
            self._space, times, self._inverse.of(self.parts, unit), self.x, descent
        )
        for _ in range(most_steps):
            if not cg.step():
                return
            self.loss.advance(cg.length)
            travelled += cg.step_norm
            self.change = travelled / (cg.norm or 1)
            if cg.descent_norm <= goal:
                return


def _part_for(term: ScaledTerm, x: Array, rho: float) -> Part:
    if term.is_quadratic:
        return Smooth(term.operator, term.gain, term.offset)
    if term.given.bend:
        return Generalised(term, x, rho)
    kind = Constraint if term.given.is_constraint else Split
    return kind(term.function, term.operator, term.gain, term.offset, x, rho)
