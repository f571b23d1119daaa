"""An operator's products in double precision, whatever that of the data, and its scaling."""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import EPS, float_type, with_precision
from .._kernels import vectors
from .._krylov.maps import NonFiniteError
from .._operators.base import is_plain
from .._operators.foreign import (
    actions,
    by_parts,
    complex_casts,
    declares_complex,
    dot_test_tolerance,
)
from .._operators.reading import Unread
from .._structure.expressions import Expression, leaves
from .._structure.inverses import ROUNDING_LEVEL
from .._structure.lu import reciprocal
from .._typing import Array

# With this many random vectors, the norms of a million equal rows differ by a factor of about 20.
_NORM_SAMPLES = 8
# Sizes within this factor count as even: it is well above that scatter.
_EVEN_SPREAD = 100
SINGLE_EPS = float(np.finfo(np.float32).eps)


class Products:
    """`eps` is the precision of the products.

    `expression` is what was read of a foreign operator. It is faster, and more precise than one
    that rounds to single precision.
    """

    def __init__(self, op: Any, expression: Expression | None, is_adjoint: bool = False) -> None:
        self._op, self._actions = op, actions(op)
        self._is_adjoint, self._is_ours = is_adjoint, is_plain(op)
        self._expression = None if self._is_ours else expression
        self.shape = tuple(map(int, op.shape))[:: -1 if is_adjoint else 1]
        self.is_complex = declares_complex(op) or bool(expression and expression.is_complex)
        self._precision = np.dtype(float)
        self._rounds = False
        self.eps = EPS
        if not self._is_ours:
            self._find_types(op)

    @cached_property
    def adjoint(self) -> Products | None:
        """None if the operator has none, or a wrong one."""
        expression = self._expression and self._expression.adjoint()
        adjoint = Products(self._op, expression, not self._is_adjoint)
        x, y = noise(self.shape[1], Seed.DOMAIN), noise(self.shape[0], Seed.RANGE)
        try:
            image = self(x)
            back = adjoint(y)
        except TypeError:
            return None
        gap = abs(vectors.dot(y, image) - vectors.dot(back, x))
        return adjoint if gap <= dot_test_tolerance(self.eps) * vectors.norm(image) else None

    def __call__(self, x: Array) -> Array:
        if self._expression is None:
            return self.own(x)
        x = np.ascontiguousarray(x, complex if self.is_complex else x.dtype)
        self._expression.update(x, image := np.empty(self.shape[0], x.dtype), 1.0, None, 0.0)
        return _finite(image)

    def own(self, x: Array) -> Array:
        """By the operator as the user gave it."""
        action = self._actions[self._is_adjoint]
        dtype = np.dtype(complex if self.is_complex else x.dtype)
        if self._is_ours:
            return _finite(action(x))
        action = action if self.is_complex else by_parts(action)
        image = action(x.astype(with_precision(dtype, self._precision)))
        return _finite(np.array(image, dtype))

    def residual(self, x: Array, b: Array) -> Array:
        image = self(x) if self._rounds and self._expression else self.own(x)
        return np.subtract(b, image, out=image)

    def residuals(self, x: Array, b: Array) -> Array:
        """For several columns, which our operators take at once."""
        if self._is_ours and b.shape[1] > 1:
            return b - (self._op.rmatmat if self._is_adjoint else self._op.matmat)(x)
        columns = [self.residual(*pair) for pair in zip(x.T, b.T, strict=True)]
        return columns[0][:, None] if len(columns) == 1 else np.array(columns).T

    def term_sizes(self, x: Array, b: Array) -> Array:
        """An estimate of ``|op| |x| + |b|``, which rounding errors are proportional to."""
        return abs(self(x * noise(x.size, Seed.TERMS))) + abs(b)

    def _find_types(self, op: Any) -> None:
        """Declared types are often wrong, and some operators take no other than their own."""
        probe = noise(op.shape[1]).astype(complex if self.is_complex else float)

        def product(x: Array) -> Array:
            return np.array(self._actions[0](x.astype(with_precision(x.dtype, self._precision))))

        with complex_casts():
            try:
                image = product(probe)
            except (TypeError, ValueError, RuntimeError):
                self._precision = float_type(np.dtype(getattr(op, "dtype", None)))
                image = product(probe)
            # Rounding shows as a lack of linearity, even if the result comes in double precision.
            gap = vectors.norm(3.0 * product(probe / 3).astype(complex) - image)
        self.is_complex |= image.dtype.kind == "c"
        gap /= vectors.norm(image.astype(complex)) or 1.0
        self._rounds = gap > ROUNDING_LEVEL
        if self._rounds and not (self._expression and _is_wholly_read(self._expression)):
            self.eps = min(2 * gap, SINGLE_EPS)


class Scaling:
    """The sizes of an operator and of its rows, each estimated when it is first needed."""

    def __init__(self) -> None:
        self._gain: float | None = None
        self._weights: Array | None = None

    def gain(self, op: Products) -> float:
        """For a random vector: at most the norm, so that backward errors are not flattered."""
        if self._gain is None:
            x = noise(op.shape[1])
            self._gain = vectors.norm(op(x / vectors.norm(x)))
        return self._gain

    def weights(self, op: Products) -> Array:
        """They bring the rows to length 1. Even rows share one, which keeps a symmetry."""
        if self._weights is None:
            weights = reciprocal(row_norms(op, op.shape[1]))
            self._weights = np.median(weights, keepdims=True) if is_even(weights) else weights
        return self._weights

    def is_even(self, op: Products) -> bool:
        return self.weights(op).size == 1


def _is_wholly_read(expression: Expression) -> bool:
    return not any(isinstance(leaf, Unread) for leaf in leaves(expression))


def is_even(scales: Array) -> bool:
    return bool(scales.max() <= _EVEN_SPREAD * scales.min())


class Seed(enum.IntEnum):
    """Of the random vectors that must be independent of each other."""

    DOMAIN, RANGE, TERMS, DATA, IMAGE = 1, 2, 3, 6, 9
    ROUNDING, ROW_NORMS, NULL_VECTORS = 4, 10, 20  # each begins a series


def noise(size: int, seed: int = 0) -> Array:
    return np.random.default_rng([seed, size]).standard_normal(size)


def row_norms(product: Callable[[Array], Array], columns: int) -> Array:
    """Estimates, from the images of random vectors."""
    norms = abs(product(noise(columns, Seed.ROW_NORMS)))
    for seed in range(1, _NORM_SAMPLES):
        norms = np.hypot(norms, abs(product(noise(columns, Seed.ROW_NORMS + seed))))
    return norms / _NORM_SAMPLES**0.5


def _finite(image: Array) -> Array:
    if not np.isfinite(vectors.norm(image)):
        raise NonFiniteError
    return image
