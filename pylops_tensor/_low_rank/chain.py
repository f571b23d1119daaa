"""A Kronecker sum as a chain of sparse cores, which acts on a train core by core.

Between two axes a term has not begun, is under way, or has ended. All that have not begun share one
state, and so do all that have ended. So a Sylvester operator only doubles the ranks, at any order.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.factor import Factor
from .._operators.reading import read
from .._structure.expressions import Expression, Product, Sum
from .._structure.kronecker_sum import KroneckerSum, Term
from .._typing import Array, Shape
from .cores import Cores, from_left, triangle_of
from .train import TensorTrain


class Link(NamedTuple):
    """From a state before its axis to one after it. None is the identity."""

    before: int
    after: int
    coefficient: complex
    factor: Factor | None


@dataclass(frozen=True)
class Chain:
    links: list[list[Link]]

    @classmethod
    def of(cls, op: KroneckerSum) -> Chain:
        states: list[dict[Any, int]] = [{} for _ in range(len(op.dims) + 1)]
        links: list[dict[Any, Link]] = [{} for _ in op.dims]
        for index, term in enumerate(op.terms):
            first = min(term.axes, default=0)
            last = max(term.axes, default=0)
            names = [
                "begun" if k <= first else "ended" if k > last else index
                for k in range(len(states))
            ]
            path = [
                known.setdefault(name, len(known))
                for known, name in zip(states, names, strict=True)
            ]
            for axis, (ends, factor) in enumerate(
                zip(itertools.pairwise(path), term.factors, strict=True)
            ):
                c = term.coefficient if op.is_complex else term.coefficient.real
                key = index if first <= axis <= last else ends
                links[axis][key] = Link(*ends, c if axis == first else 1.0, factor)
        return cls([list(each.values()) for each in links])

    def reversed(self) -> Chain:
        return Chain([[Link(b, a, c, f) for a, b, c, f in each] for each in self.links[::-1]])

    def times(self, cores: Cores) -> Iterator[Array]:
        for links, core in zip(self.links, cores, strict=True):
            images = [link.coefficient * along_middle(link.factor, core) for link in links]
            before, after = np.max([(link.before, link.after) for link in links], axis=0) + 1
            left, n, right = images[0].shape
            product = np.zeros((before, left, n, after, right), np.result_type(*images))
            for link, image in zip(links, images, strict=True):
                product[link.before, :, :, link.after] += image
            yield product.reshape(before * left, n, after * right)

    def residual(self, x: Cores, b: Cores) -> float:
        """The norm of ``b - op x``, by orthogonal transformations of both trains side by side."""
        triangle = np.array([[1.0, -1.0]])
        for axis, (image, core) in enumerate(zip(self.times(x), b, strict=True)):
            parts = (
                from_left(triangle[:, : len(image)], image),
                from_left(triangle[:, len(image) :], core),
            )
            if axis == len(b) - 1:
                break
            triangle = triangle_of(
                np.concatenate(parts, axis=2).reshape(-1, image.shape[2] + core.shape[2])
            )
        return vectors.norm(np.add(*parts).ravel())


def along_middle(factor: Factor | None, core: Array) -> Array:
    if factor is None:
        return core
    left, n, right = core.shape
    image = factor.matrix @ np.ascontiguousarray(core.swapaxes(0, 1)).reshape(n, left * right)
    return image.reshape(-1, left, right).swapaxes(0, 1)


def kronecker_sum(op: Any, shape: Shape) -> KroneckerSum:
    """That of an operator on trains of this `shape`."""
    if (found := _multiplied_out(read(op, expand=True))) is None:
        raise TypeError(
            "A TensorTrain needs a Sylvester, Stein or KroneckerProduct, or a sum or product of "
            "those. For an inverse, use solve(op, train); for any other, train.todense()."
        )
    if (aligned := found.on_axes(shape)) is None:
        raise ValueError(f"The train has shape {shape}, but the operator acts on {found.dims}.")
    return aligned


def at_unit_norm(op: KroneckerSum) -> tuple[KroneckerSum, float]:
    """With factors of about that norm too, and the logarithm of what it was divided by.

    Mass matrices on many axes have a product that would underflow once it is squared.
    """

    @functools.cache
    def normalised(factor: Factor) -> tuple[Factor, int, float]:
        """With the power of two that it was divided by, which rounds nothing, and its norm then."""
        factor = factor if factor.is_explicit else Factor(factor.dense())
        size, power = math.frexp(abs(factor.matrix).sum(axis=0).max())
        return factor.scaled(2.0**-power), power, size

    parts = [[normalised(f) for f in term.factors if f] for term in op.terms]
    powers = np.array([sum(power for _, power, _ in each) for each in parts])
    sizes = np.array([math.prod(size for _, _, size in each) for each in parts])
    coefficients = np.array([term.coefficient for term in op.terms], complex)
    coefficients *= np.exp2(powers - powers.max())
    norm = float(abs(coefficients) @ sizes) or 1.0
    terms = (
        Term(c / norm, tuple(f and normalised(f)[0] for f in term.factors))
        for c, term in zip(coefficients.tolist(), op.terms, strict=True)
    )
    return replace(op, terms=tuple(terms)), math.log(norm) + powers.max() * math.log(2)


def _multiplied_out(expression: Expression) -> KroneckerSum | None:
    """Reading stops at a few terms, since more would slow the product with an array."""
    if not isinstance(expression, Sum | Product):
        return expression if isinstance(expression, KroneckerSum) else None
    total, *others = map(_multiplied_out, expression.parts)
    for other in others:
        combined = KroneckerSum.plus if isinstance(expression, Sum) else KroneckerSum.times
        total = total and other and combined(total, other)
    return total and total.scaled(getattr(expression, "multiple", 1.0))


def product(op: Any, x: Any) -> TensorTrain:
    """``op @ x``, which is exact."""
    train = TensorTrain(x)
    cores = list(Chain.of(kronecker_sum(op, train.shape)).times(train.cores))
    dtype = np.result_type(op.dtype, train.dtype)
    return TensorTrain([core.astype(dtype, copy=False) for core in cores])
