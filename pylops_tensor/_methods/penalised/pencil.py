"""An operator A and a penalty L, as every penalised solver sees them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._kernels.grid import Grid
from ..._krylov.maps import LinearMap
from ..._problem.penalty import Penalty
from ..._run.probes import typical_gain
from ..._typing import Array
from .null_space import Ramps

# Rows or columns are uneven if the longest is so many times as long as the median. Two random
# probes of even ones give at most 5.
_UNEVEN = 20.0
# Or if a column is so short beside it. Chance gives that once in 1e10.
_SHORT = 1e-5
_VANISHING = 1e-14  # zero, but for the rounding errors of an FFT
_SHORT_QUANTILE = 0.1
_BELOW_PRECISION = 100  # sums of many terms resolve a little more than one does
# Beside A'A. With more rounding error than this, mu L'L goes by way of L, which squares it.
_GRAM_ROUNDING = 1e-4
_ALIKE = 2.0  # a ratio of gains
_FAINT_STEP = 1e-2  # the penalty of a unit step
_FEW_VALUES, _COHERENCE_PROBES = 20, 3  # the first is (sum s^2)^2 / sum s^4
LENGTH_PROBES = 16  # they give each length to 20%


@dataclass(frozen=True)
class Pencil:
    """A and L, each over its gain for a random vector."""

    op: LinearMap
    penalty: Penalty
    op_scale: float
    penalty_scale: float
    eps: float  # of the entries of A, which may have been given in less precision than it works in

    @classmethod
    def of(
        cls, op: LinearMap, penalty: Penalty, eps: float = 0.0, gain: float | None = None
    ) -> Pencil:
        """`gain` is that of L, if it is known."""
        gain = gain or typical_gain(penalty.parts) or 1.0
        return cls(op, penalty, typical_gain([op]) or 1.0, gain, max(eps, op.eps))

    def forward(self, x: Array) -> Array:
        return self.op.image(x, 1 / self.op_scale)

    def adjoint(self, y: Array) -> Array:
        return self.op.H.image(y, 1 / self.op_scale)

    def gram(self, x: Array) -> Array:
        """``A'A x``"""
        return self.adjoint(self.forward(x))

    def add_penalty(self, x: Array, out: Array, mu: float) -> float:
        """``out += mu L'L x``. Returns the `roughness`."""
        return self.penalty.add_gradient(x, out, 1 / self.penalty_scale, mu)

    def roughness(self, x: Array) -> float:
        return self.penalty.norm(x, 1 / self.penalty_scale)

    def normal_product(self, mu: float, image: Array, p: Array, out: Array) -> float:
        """Set ``image = A p`` and ``out = (A'A + mu L'L) p``. Returns ``p' out``."""
        a, ell = 1 / self.op_scale, 1 / self.penalty_scale
        if mu * self.op.eps < _GRAM_ROUNDING:
            self.penalty.apply_gram(p, out, ell, mu)
            curvature = self.op.domain.dot(p, out).real
        else:
            out.fill(0)
            curvature = mu * self.add_penalty(p, out, mu) ** 2
        curvature += self.op.forward(p, image, a) ** 2
        self.op.adjoint(image, out, a, out, 1.0)
        return curvature

    @property
    def is_distributed(self) -> bool:
        return self.penalty.layout.is_distributed

    @cached_property
    def grid(self) -> Grid:
        return self.penalty.layout.grid(self.penalty.dims)

    @property
    def is_wide(self) -> bool:
        return self.op.range.size < self.op.domain.size

    @property
    def cells_per_datum(self) -> float:
        """At least 1."""
        return max(self.op.domain.real_dimension / self.op.range.real_dimension, 1)

    @property
    def least_mu(self) -> float:
        """A smaller one is lost in the sum with A'A."""
        return self.op.eps / _BELOW_PRECISION

    def representable(self, mu: float) -> float:
        """Beyond these limits, mu changes nothing but may overflow."""
        return min(max(mu, self.op.eps**2), self.op.eps**-2)

    @cached_property
    def order(self) -> int:
        """Of the differences: 0 if the penalty sees a constant, 1 if it sees a ramp, and else 2."""
        domain = self.op.domain
        if self.roughness(domain.ones()) ** 2 >= domain.size / 4:
            return 0
        ramp = domain.zeros()
        ramp += np.arange(domain.held.start, domain.held.stop)
        return 1 if self.roughness(ramp) ** 2 >= _FAINT_STEP * domain.size else 2

    @cached_property
    def samples_a_picture(self) -> bool:
        """Whether x has several axes, and A passes fine detail as it does a constant."""
        domain = self.op.domain
        if sum(n > 1 for n in self.penalty.dims) < 2:
            return False
        gain = self.op.range.norm(self.forward(domain.ones())) / math.sqrt(domain.size)
        return 1 / _ALIKE < gain < _ALIKE

    @cached_property
    def ramps(self) -> Ramps:
        return Ramps(self)

    @cached_property
    def has_long_rows(self) -> bool:
        _, median, longest = self._range(self.op)
        return longest > _UNEVEN**2 * median

    @cached_property
    def is_uneven(self) -> bool:
        """Whether the lengths of A's rows, or of its columns, span decades."""
        shortest, median, longest = self._range(self.op.H)
        return self.has_long_rows or longest > _UNEVEN**2 * median or shortest < _SHORT**2 * median

    @cached_property
    def is_coherent(self) -> bool:
        """Whether the columns are nearly parallel: a few singular values hold most of A."""
        domain, squares = self.op.domain, np.zeros(2)
        for seed in range(_COHERENCE_PROBES):
            probe = domain.noise(seed)
            image = self.forward(probe)
            squares += (
                self.op.range.sum_of_squares(image),
                domain.sum_of_squares(self.adjoint(image)),
            )
        return bool(squares[0] ** 2 < _FEW_VALUES * _COHERENCE_PROBES * squares[1])

    @cached_property
    def typical_share(self) -> float:
        """The energy of a typical row over the mean; 1 unless A is uneven."""
        return self._share(self.op, 0.5)

    @cached_property
    def least_share(self) -> float:
        """The same for an entry in a short row and a short column."""
        return self._share(self.op, _SHORT_QUANTILE) * self._share(self.op.H, _SHORT_QUANTILE)

    def _share(self, side: LinearMap, quantile: float) -> float:
        if not self.is_uneven:
            return 1.0
        squares = self._squares(side, LENGTH_PROBES)
        mean = side.range.sum(float(squares.sum())) / side.range.sum(squares.size)
        return float(np.quantile(side.range.pooled(squares), quantile)) / mean

    def _range(self, side: LinearMap) -> tuple[float, float, float]:
        """The least, the median and the largest of the `_squares`."""
        squares, space = self._squares(side, 2), side.range
        return space.min(squares), float(np.median(space.pooled(squares))), space.max(squares)

    def _squares(self, side: LinearMap, probes: int) -> Array:
        """Of the lengths of the rows that this process holds, unless they vanish."""
        squares = np.square(side.row_norms(probes) / self.op_scale, dtype=float)
        squares = squares[squares > _VANISHING**2]
        return squares if side.range.sum(squares.size) else np.ones(1)
