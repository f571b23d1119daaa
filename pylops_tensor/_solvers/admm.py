"""The alternating direction method of multipliers, for total variation and for bounds.

Each term that is not smooth gets a copy of its argument, ``z = D x`` or ``z = x``. A step moves x
towards the least-squares fit to data and copies, then updates each copy by its proximal map. In
Douglas and Rachford's form one array per term holds both the copy and its scaled multiplier u:
``t = z + u``, where u is the part of t that the proximal map takes away.
"""

from __future__ import annotations

import abc
import copy
import math
from dataclasses import dataclass

import numpy as np

from .._boundary.bounds import Bounds
from .._kernels import vectors
from .._kernels.differences import Differences
from .._typing import Array
from .pencil import Pencil
from .quadratic_step import ShiftedInverse

# All chosen on the problems of benchmarks/blocky.py with seed 0, by the products that they take.
_RELAXATION = 1.7
_INNER = 0.6, 4  # by how much conjugate gradients lower the gradient, in at most so many steps
_UNEVEN_INNER = 0.03, 12
_BALANCE = 1.5
_FIRST_RHO = 2.0


class _Split(abc.ABC):
    """One term. `rho` weighs the squared distance between its argument and the copy."""

    t: Array
    rho: float

    @abc.abstractmethod
    def parts(self) -> tuple[Array, Array]:
        """The copy z, and the scaled multiplier u."""

    @abc.abstractmethod
    def pull(self, x: Array, out: Array) -> None:
        """Add half of the descent direction of ``rho ||argument - z + u||^2``."""

    @abc.abstractmethod
    def update(self, x: Array) -> None: ...

    def reweigh(self, rho: float, growth: float = 1.0) -> None:
        """Change rho. The copy stays, and the true multiplier grows by `growth`."""
        z, u = self.parts()
        self.t, self.rho = z + u * (growth * self.rho / rho), rho

    def balance(self, before: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """Move rho towards the ratio of how far multiplier and copy have moved since `before`."""
        z, u = self.parts()
        u *= self.rho
        if before is not None:
            moved, turned = (vectors.norm(a - b) for a, b in zip((z, u), before, strict=True))
            if moved and turned:
                self.reweigh(
                    self.rho * min(max(_BALANCE * turned / moved / self.rho, 1e-2), 1e2) ** 0.5
                )
            elif turned or (moved and self.rho > 1e-8):
                self.reweigh(self.rho * (4 if turned else 0.25))
        return z, u


class _Variation(_Split):
    def __init__(self, differences: Differences, x: Array, mu: float, rho: float) -> None:
        self.differences, self.t, self.mu, self.rho = differences, differences.field(x), mu, rho
        self._shrink(differences.lengths(self.t))

    def parts(self) -> tuple[Array, Array]:
        u = self.share * self.t
        return self.t - u, u

    def pull(self, x: Array, out: Array) -> None:
        self.differences.add_adjoint(
            self.t, self.share, x, (self.rho, -2 * self.rho, -self.rho), out
        )

    def update(self, x: Array) -> None:
        self._shrink(self.differences.relax(self.t, self.share, x, _RELAXATION))

    def reweigh(self, rho: float, growth: float = 1.0) -> None:
        super().reweigh(rho, growth)
        self.mu *= growth
        self._shrink(self.differences.lengths(self.t))

    def _shrink(self, lengths: Array) -> None:
        """u is t, cut to the threshold's length."""
        threshold = max(self.mu / (2 * self.rho), 1e-30)
        np.maximum(lengths, threshold, out=lengths)
        self.share = self.differences.spread(np.divide(threshold, lengths, out=lengths))


class _Box(_Split):
    def __init__(self, bounds: Bounds, x: Array, rho: float) -> None:
        self.bounds, self.t, self.rho = bounds, x.copy(), rho

    def parts(self) -> tuple[Array, Array]:
        z = self.bounds.clip(self.t)
        return z, self.t - z

    def pull(self, x: Array, out: Array) -> None:
        z = self.bounds.clip(self.t)
        z += z - self.t - x
        vectors.add_multiple(self.rho, z, out)

    def update(self, x: Array) -> None:
        vectors.add_multiple(_RELAXATION, x - self.bounds.clip(self.t), self.t)


@dataclass(frozen=True)
class Model:
    """``||A x - b||^2 + mu P(x)`` within `bounds`. P is TV or else ``||L x||^2``.

    For TV the pencil's L is D, and is not scaled.
    """

    pencil: Pencil
    inverse: ShiftedInverse
    differences: Differences | None
    bounds: Bounds | None


class Admm:
    """The state for one right-hand side, which carries over from one mu to the next."""

    def __init__(self, model: Model, b: Array, x: Array) -> None:
        self.model, self.b, self.x, self.mu = model, b, x, 1.0
        self.variation: _Variation | None = None
        self.box = (
            None if model.bounds is None else _Box(model.bounds, x, model.pencil.typical_share)
        )
        if model.differences is not None:  # so that the threshold is a part of a typical entry
            rho = _FIRST_RHO * math.sqrt(x.size * model.inverse.peak)
            self.variation = _Variation(model.differences, x, 1.0, rho)
            if self.box:
                self.box.rho = rho
        self.change = 1.0  # of x in the last step, relative
        self._steps, self._next_balance = 0, 0
        self._marks: list[tuple[Array, Array] | None] = [None, None]
        self._earlier = self._recent = self.x.copy()
        self.refresh()

    @property
    def splits(self) -> list[_Split]:
        return [split for split in (self.variation, self.box) if split]

    def perturbed(self, change: Array) -> Admm:
        """The same state for the data ``b + change``."""
        twin = copy.copy(self)
        twin.b, twin.x, twin._marks = self.b + change, self.x.copy(), [None, None]  # noqa: SLF001
        twin.variation, twin.box = copy.copy(self.variation), copy.copy(self.box)
        for split in twin.splits:
            split.t = split.t.copy()
        twin.refresh()
        return twin

    def draw_towards(self, leader: Admm, share: float) -> None:
        """Keep only this `share` of a twin's difference from its `leader`."""
        self.b, self.x = (
            a + share * (own - a) for own, a in ((self.b, leader.b), (self.x, leader.x))
        )
        for own, other in zip(self.splits, leader.splits, strict=True):
            own.t = other.t + share * (own.t - other.t)
        self.refresh()

    def refresh(self) -> None:
        """The residual and its gradient anew; the steps only update them."""
        pencil = self.model.pencil
        self.r = self.b - pencil.forward(self.x)
        self._descent, self.residual = pencil.adjoint(self.r), vectors.norm(self.r)

    def set_mu(self, mu: float) -> None:
        growth, self.mu = float(mu) / self.mu, float(mu)  # NumPy's would promote single precision
        if self.variation:
            self.variation.reweigh(self.variation.rho * growth, growth)
        if self.box:
            rho = self.box.rho * (growth if self.variation else growth**0.5)
            # Far above A'A it would freeze x in the penalty's null space, which looks converged.
            self.box.reweigh(min(max(rho, 1e-8), max(self.box.rho, 100 * self.model.inverse.peak)))
        self._steps, self._next_balance, self._marks = 0, 0, [None, None]
        self._earlier = self._recent = self.x.copy()

    def step(self, leader: Admm | None = None) -> None:
        """A twin takes its weights from its `leader`, so that the two differ by the data alone."""
        if leader is not None:
            for own, other in zip(self.splits, leader.splits, strict=True):
                if own.rho != other.rho:
                    own.reweigh(other.rho)
        elif self._steps == self._next_balance:  # ever more rarely, so that the method converges
            self._next_balance += 4 + self._steps // 3
            self._marks = [
                split.balance(mark) for split, mark in zip(self.splits, self._marks, strict=False)
            ]
        self._steps += 1
        if self._steps.bit_count() == 1:
            self._earlier, self._recent = self._recent, self.x.copy()
        descent = self._descent.copy()
        for split in self.splits:
            split.pull(self.x, descent)
        self._add_penalty(self.x, descent, -self.mu)
        self._fit(descent)
        for split in self.splits:
            split.update(self.x)

    def solution(self) -> Array:
        """Within the bounds, and on them wherever they push back."""
        if self.box is None:
            return self.x.copy()
        z = self.box.bounds.clip(self.box.t)
        return np.where(z == self.box.t, self.box.bounds.clip(self.x), z)

    def is_optimal(self, tolerance: float, has_null_space: bool) -> bool:
        """By `_gap`, relative to the objective or, where noise makes up most of it, the penalty."""

        def is_small(gap: float, objective: float, penalty: float) -> bool:
            floor = (30 * self.model.pencil.op.eps) ** 2 * vectors.sum_of_squares(self.b)
            return gap <= tolerance * min(max(10 * penalty, objective / 100), objective) + floor

        if self.box is None and not is_small(
            *self._gap(has_null_space)
        ):  # the updated residual is free
            return False
        if self.box is None:
            self.refresh()
        return is_small(*self._gap(has_null_space))

    def _gap(self, has_null_space: bool) -> tuple[float, float, float]:
        """An estimate of how far the objective lies above its minimum; the objective, and mu P(x).

        For any multipliers p and q that are feasible, convexity gives the bound
        ``mu TV(x) - <p, D x> + <q, z - x> + <e, x - x*>``, where e is the Lagrangian's gradient.
        The distance to the minimiser x* is taken as the way that x has come in the latter steps,
        plus the step that e itself still calls for.
        """
        model, pencil, x = self.model, self.model.pencil, self.solution()
        r = self.b - pencil.forward(x) if self.box else self.r
        error = pencil.adjoint(r) if self.box else self._descent.copy()  # half of -e
        data_pull = vectors.norm(error)
        roughness = self._add_penalty(x, error, -self.mu)
        penalty, slack = self.mu * roughness**2, 0.0
        if (split := self.variation) and model.differences:
            field = model.differences.field(x)
            penalty = self.mu * float(model.differences.lengths(field).sum(dtype=float))
            slack = (
                penalty - 2 * split.rho * vectors.dot(split.parts()[1].ravel(), field.ravel()).real
            )
            model.differences.add_adjoint(split.t, split.share, x, (0, -split.rho, 0), error)
        if self.box:
            z, u = self.box.parts()
            slack += 2 * self.box.rho * vectors.dot(u, z - x).real
            vectors.add_multiple(-self.box.rho, u, error)
        slack += 2 * vectors.norm(error) * vectors.norm(x - self._earlier)
        slack += 2 * vectors.dot(error, model.inverse.cautious()(error)).real
        misfit = vectors.sum_of_squares(r)
        if has_null_space and misfit < penalty / 10:
            # x all but interpolates, and only the penalty moves it, however small mu is.
            slack += penalty * min(vectors.norm(error) / (data_pull or 1), 1) ** 2 / 10
        return slack, misfit + penalty, penalty

    def _add_penalty(self, x: Array, out: Array, weight: float) -> float:
        """Add ``weight L'L x`` if the penalty is quadratic, and return its norm."""
        pencil = self.model.pencil
        if self.variation:
            return 0.0
        return pencil.penalty.add_gradient(x, out, 1 / pencil.penalty_scale, weight)

    def _fit(self, descent: Array) -> None:
        """A few steps of preconditioned conjugate gradients, which update the residual too."""
        pencil, shift = self.model.pencil, self.box.rho if self.box else 0.0
        weight = self.variation.rho if self.variation else self.mu
        precondition = self.model.inverse.of(weight, shift)
        reduction, most_steps = _UNEVEN_INNER if pencil.is_uneven else _INNER
        goal, p, rho = reduction * vectors.norm(descent), descent, math.inf
        product, travelled = np.empty_like(descent), 0.0
        for count in range(most_steps):
            z = precondition(descent)
            previous, rho = rho, vectors.dot(descent, z).real
            size = (
                vectors.norm(z, vectors.combine(rho / previous, p, 1, z, z))
                if count
                else vectors.norm(z)
            )
            image, p = pencil.forward(z), z
            pencil.penalty.apply_gram(p, product, 1 / pencil.penalty_scale, weight)
            curvature = (
                vectors.sum_of_squares(image) + vectors.dot(p, product).real + shift * size**2
            )
            if not (rho > 0 and curvature > 0):
                return
            length, back = rho / curvature, pencil.adjoint(image)
            travelled += length * size
            self.change = travelled / (
                vectors.norm(self.x, vectors.combine(length, p, 1, self.x, self.x)) or 1
            )
            vectors.add_multiple(-length, back, self._descent)
            self.residual = vectors.norm(self.r, vectors.combine(-length, image, 1, self.r, self.r))
            product += back
            if shift:
                vectors.add_multiple(shift, p, product)
            if (
                vectors.norm(descent, vectors.combine(-length, product, 1, descent, descent))
                <= goal
            ):
                return
