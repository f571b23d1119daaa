"""Candidate solutions, which are formed only when someone looks at them."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels import vectors
from .._problem.system import LinearSystem
from .._rules.curves import Curve
from .._typing import Array

_LEAST_SQUARE = 1e-32  # of a norm that has cancelled
_CLOSE_FIT = 1e-2  # of the data. What is left of exact data has long tails too
# Outliers are plain if they are so many times the median, and hold this share of the energy.
_PLAIN, _PLAIN_SHARE, _SAMPLED = 10.0, 0.5, 2**12
_FEW = 0.2  # of the data


@dataclass
class Iterate:
    """By default x0. Numbers are in units where the data has size 1 and the operator `scale`."""

    system: LinearSystem
    form: Callable[[], Array] | None = None
    steps: int = 0
    scale: float = 1.0
    mu: float = math.inf
    predicted: float = 1.0  # the residual norm, by the small problem
    lower_bound: float = 0.0  # on the exact minimiser's
    length: float = 0.0  # of x - x0
    change: float = 1.0  # from the last step, relative
    curve: Curve | None = None
    outliers: int = 0  # in the residual, once that is known

    @cached_property
    def x(self) -> Array:
        return (self.form or self.system.first_guess)()

    @cached_property
    def residual_norm(self) -> float:
        """The true one, in the caller's units."""
        if self.form is None and self.system.data_unit is None:
            return self.system.data_norm
        return self.measure(self.system.op.range.empty())

    def measure(self, residual: Array) -> float:
        """Set the true `residual`, and return its norm. While it is at hand, count its outliers."""
        self.residual_norm = norm = self.system.residual(self.x, residual)
        if not self.system.is_distributed and norm > _CLOSE_FIT * self.system.data_norm:
            self.outliers = plain_outliers(residual, norm)
        return norm

    def trace(self) -> float:
        """The degrees of freedom that are left to the residual; all, unless a rule knows better."""
        if self.curve is None or not 0 < self.mu < math.inf:
            return self.system.op.range.real_dimension
        return float(self.curve.trace(np.array([self.mu]))[0])

    @property
    def damp(self) -> float:
        return math.sqrt(self.mu) * self.scale


def plain_outliers(residual: Array, norm: float) -> int:
    typical = float(np.median(abs(residual[:: residual.size // _SAMPLED | 1])))
    if norm / math.sqrt(residual.size) < 2 * typical:  # as for normal errors, which have 1.5
        return 0
    parts = (residual[part] for part in vectors.chunks(residual.size))
    wild = np.concatenate([part[abs(part) > _PLAIN * typical] for part in parts])
    are_few = 0 < wild.size <= _FEW * residual.size
    return wild.size if are_few and (vectors.norm(wild) / norm) ** 2 > _PLAIN_SHARE else 0


class Subspace(abc.ABC):
    """A growing Krylov space, whose iterates are given by coordinates in an orthonormal basis."""

    steps = 0
    exhausted = False
    scale = 1.0  # the operator's unit
    operator_norm = 1.0  # in that unit, as far as the process has seen
    is_backward_stable = False  # whether a converged x solves a problem within rounding errors

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self._overlaps: list[complex] = []  # of the basis with x0
        self._y, self._change = np.zeros(0), 1.0

    @abc.abstractmethod
    def overlap(self, x: Array) -> complex:
        """The inner product of the newest basis vector with `x`."""

    @abc.abstractmethod
    def add_combination(self, y: Array, out: Array) -> None:
        """Add the vector with coordinates `y` to `out`."""

    def iterate(
        self, mu: float, y: Array, residual: float, curve: Curve, lower_bound: float = 0.0
    ) -> Iterate:
        """The iterate with coordinates `y`. Called at least once in each step."""
        system, length = self.system, vectors.norm(y)
        if len(y) > len(self._y):
            if system.x0 is not None and system.x0_norm:
                self._overlaps.append(self.overlap(system.x0) / system.x0_norm)
            self._change = self._relative_change(self._y, y)
        self._y = y

        def form() -> Array:
            step = system.op.domain.zeros()
            self.add_combination(y / length, step)
            return system.solution(step, length * (system.data_norm / self.scale))

        sizes = mu, residual, lower_bound, length, self._change
        return Iterate(system, form if length else None, self.steps, self.scale, *sizes, curve)

    def _relative_change(self, old: Array, new: Array) -> float:
        """``||x_new - x_old|| / ||x_old||`` from the coordinates alone; 1 if x_old is 0."""
        x0_norm = self.system.x0_norm / self.system.data_norm * self.scale
        unit = max(x0_norm, float(np.linalg.norm(old)))
        if unit == 0:
            return 1.0
        old, x0_norm = old / unit, x0_norm / unit
        cross = float(np.vdot(self._overlaps[: old.size], old).real) if x0_norm else 0.0
        size = math.sqrt(
            max(x0_norm**2 + 2 * x0_norm * cross + vectors.sum_of_squares(old), _LEAST_SQUARE)
        )
        return float(np.linalg.norm(new / unit - np.append(old, 0))) / size
