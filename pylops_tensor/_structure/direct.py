"""The inverse of a Kronecker sum, by the cheapest decomposition that its factors allow.

Triangular forms serve if each axis has at most two different factors. That takes in Sylvester,
Stein and Kronecker operators with their shifts, any two Kronecker products, and finite elements
with mass matrices. An axis with one factor is solved by LU. On each other axis a change of basis
makes both factors triangular, and back substitution does the rest. The operator is the Kronecker
product of these blocks, and its pseudo-inverse that of theirs.

Eigenvectors serve for any number of terms that share them, at any order, and beside one long
sparse axis; but only if they are well conditioned.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._checks import EPS
from .._kernels.factor import Factor, Structure
from .._typing import Array, Shape
from . import costs
from .eigenbases import good_bases, in_eigenbases, may_commute
from .inverses import Inverse, may_be_singular
from .kronecker_sum import KroneckerSum
from .lu import by_parts, can_take_svd, estimated_fill, inverse_of
from .pencils import triangularise
from .triangular_form import TriangularForm

# The entries of an LU that takes some seconds: that of a grid of 550^2, or of 35^3.
_LARGEST_FILL = 4e7
_SHORT = 16  # an order at which eigenvectors are tried before a plan relies on them

Blocks = dict[tuple[int, ...], Inverse]


@dataclass(frozen=True)
class DirectInverse:
    """It works in double precision. Each block acts on some axes."""

    _blocks: Blocks
    _shapes: tuple[Shape, Shape]  # of b and of x
    is_complex: bool
    _is_adjoint: bool = False

    @classmethod
    def of(
        cls, op: KroneckerSum, eps: float | None = None, largest_fill: float | None = None
    ) -> DirectInverse | None:
        """None if the terms do not fit, or a factor is too large to decompose.

        Given the precision `eps` of its entries, a singular operator gets its pseudo-inverse.
        """
        return DirectPlan(op, largest_fill).inverse(eps)

    @property
    def adjoint(self) -> DirectInverse:
        return replace(self, _shapes=self._shapes[::-1], _is_adjoint=not self._is_adjoint)

    @property
    def condition(self) -> float:
        return math.prod(float(block.condition) for block in self._blocks.values())

    @property
    def norm(self) -> float:
        return math.prod(float(block.norm) for block in self._blocks.values())

    @property
    def is_rank_deficient(self) -> bool:
        return any(block.is_rank_deficient for block in self._blocks.values())

    @property
    def is_reliable(self) -> bool:
        return all(block.is_reliable for block in self._blocks.values())

    @property
    def is_equilibrated(self) -> bool:
        """An LU is. The rows of a sum over several axes cannot be scaled one by one."""
        return all(len(axes) <= 1 for axes in self._blocks)

    def __call__(self, columns: Array) -> Array:
        """The solutions for the `columns`, which are flat tensors; or for one vector."""
        if columns.ndim == 1:
            return self(columns[:, None])[:, 0]
        if columns.dtype.kind == "c" and not self.is_complex:
            return by_parts(self, columns)
        x = np.asarray(columns, np.result_type(columns, float)).reshape(*self._shapes[0], -1)
        for axes, block in self._blocks.items():
            front = range(len(axes))
            x = np.moveaxis(x, axes, front)
            rest = x.shape[len(axes) :]
            x = block.apply(x.reshape(-1, math.prod(rest)), self._is_adjoint)
            x = np.moveaxis(x.reshape(*(self._shapes[1][n] for n in axes), *rest), front, axes)
        return np.ascontiguousarray(x if self.is_complex else x.real).reshape(-1, columns.shape[1])


class DirectPlan:
    """The decompositions that may serve for `op`, the cheapest for so many `solves` first."""

    def __init__(
        self, op: KroneckerSum, largest_fill: float | None = None, solves: int = 1
    ) -> None:
        self._op = op = _as_one_term(op)
        self._coefficients = np.array([term.coefficient for term in op.terms])
        self._kinds = {}
        self._uses = {}
        seen = list[Factor]()
        for axis in range(len(op.dims)):
            given = [term.factors[axis] for term in op.terms]
            given = [f and next((g for g in seen if g.equals(f)), f) for f in given]
            seen += [f for f in given if f]
            self._kinds[axis], self._uses[axis], multiples = _distinct(given)
            self._coefficients = self._coefficients * multiples

        self._routes: list[tuple[float, Callable[[float | None], Blocks | None]]] = []
        kinds = list(self._kinds.values())
        if all(_can_decompose(each, largest_fill or _LARGEST_FILL) for each in kinds):
            self._routes.append(
                (costs.of_triangular_forms(op.dims, kinds, solves), self._triangular)
            )
        is_coupled = sum(len(each) > 1 for each in kinds) > 1
        if is_coupled and op.dims == op.dimsd and self.seconds > costs.NEGLIGIBLE:
            unshared = [
                axis for axis, each in enumerate(kinds) if each[2:] and not may_commute(each)
            ]
            choices: list[int | None] = [*unshared] or [None, int(np.argmax(op.dims))]
            for kept in choices if len(unshared) <= 1 else []:
                seconds = costs.of_eigenbases(op.dims, kinds, kept, solves)
                short = [axis for axis, n in enumerate(op.dims) if axis != kept and n <= _SHORT]
                if seconds < costs.PROHIBITIVE and good_bases(op, short) is not None:
                    self._routes.append((seconds, functools.partial(self._diagonal, kept)))
        self._routes.sort(key=lambda route: route[0])

    @property
    def seconds(self) -> float:
        """For the cheapest."""
        return self._routes[0][0] if self._routes else math.inf

    def inverse(self, eps: float | None, most_seconds: float = math.inf) -> DirectInverse | None:
        op, routes = self._op, (route for seconds, route in self._routes if seconds <= most_seconds)
        with np.errstate(all="ignore"):  # the solves of a singular block may overflow
            blocks = next(filter(None, (decompose(eps) for decompose in routes)), None)
        return DirectInverse(blocks, (op.dimsd, op.dims), op.is_complex) if blocks else None

    def _triangular(self, eps: float | None) -> Blocks:
        op = self._op
        blocks = Blocks()
        pencils = {}
        for axis, (first, *others) in self._kinds.items():
            if first and others:
                pencils[axis] = triangularise(first, others[0])
            elif first:
                blocks[(axis,)] = inverse_of(first, eps)
        form = TriangularForm(
            tuple(op.dims[axis] for axis in pencils),
            self._coefficients if op.is_complex else self._coefficients.real,
            dict(enumerate(pencils.values())),
            dict(enumerate(self._uses[axis] for axis in pencils)),
        )
        return blocks | {tuple(pencils): form.inverse(eps)}

    def _diagonal(self, kept: int | None, eps: float | None) -> Blocks | None:
        inverse = in_eigenbases(self._op, kept)
        if inverse is None or may_be_singular(inverse.condition, eps or EPS):
            return None
        return {tuple(range(len(self._op.dims))): inverse}


def _as_one_term(op: KroneckerSum) -> KroneckerSum:
    """A matrix and its shift are added up, since one LU costs far less than a Schur form."""
    axes = {axis for term in op.terms for axis in term.axes}
    if len(axes) != 1 or len(op.terms) == 1 or not all(f.is_explicit for f in op.factors):
        return op
    (axis,) = axes
    shift = sum(term.coefficient for term in op.terms if not term.axes)
    parts = [f.scaled(c) for c, factors in op.terms if (f := factors[axis])]
    total = functools.reduce(Factor.plus, parts).scaled(1, shift)
    return KroneckerSum.product(op.dims, {axis: total})


def _distinct(factors: list[Factor | None]) -> tuple[list[Factor | None], list[int], list[complex]]:
    """The factors that are no multiples of each other; and which each is, times what.

    The identity comes last, or else the most frequent, which is the mass matrix.
    """
    kinds: list[Factor | None] = []
    found = []
    for factor in factors:
        ratios = (1.0 if factor is kind else _ratio(factor, kind) for kind in kinds)
        found.append(next((pair for pair in enumerate(ratios) if pair[1]), (len(kinds), 1.0)))
        if found[-1][0] == len(kinds):
            kinds.append(factor)
    uses = [index for index, _ in found]
    order = sorted(range(len(kinds)), key=lambda i: (kinds[i] is None, uses.count(i)))
    return [kinds[i] for i in order], [order.index(i) for i in uses], [ratio for _, ratio in found]


def _ratio(factor: Factor | None, other: Factor | None) -> complex:
    """The number by which `other` becomes `factor`, or 0."""
    if not (factor and other and factor.is_explicit and other.is_explicit):
        return 0
    one, two = factor.csr, other.csr
    patterns = (one.indptr, two.indptr), (one.indices, two.indices)
    if not (one.nnz and all(np.array_equal(*pair) for pair in patterns)):
        return 0
    with np.errstate(all="ignore"):
        ratios = np.divide(one.data, two.data, dtype=np.result_type(one.dtype, two.dtype, float))
        is_constant = abs(ratios - ratios[0]).max() <= 4 * EPS * abs(ratios[0])
    return ratios[0].item() if is_constant else 0


def _can_decompose(kinds: list[Factor | None], largest_fill: float) -> bool:
    """Whether the different factors on one axis are few and small enough."""
    factors = [f for f in kinds if f and f.structure is not Structure.DIAGONAL]
    if len(kinds) > 2 or not factors:
        return len(kinds) <= 2
    first = factors[0]
    if first.shape[0] != first.shape[1]:
        return len(kinds) == 1 and can_take_svd(first)
    if len(kinds) == 2 or not first.is_explicit:
        return first.shape[0] <= costs.LARGEST_DENSE
    if first.structure is not Structure.SPARSE or first.shape[0] ** 2 <= largest_fill:
        return True
    return estimated_fill(first) <= largest_fill
