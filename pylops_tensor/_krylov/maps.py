"""How a Krylov process sees an operator: through the step ``out = a op(x) + c y``."""

from __future__ import annotations

import abc
import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._kernels import vectors
from .._kernels.formula import Formula
from .._typing import Array
from .spaces import Space


class NonFiniteError(ArithmeticError):
    """The operator returned NaN or infinity."""


class Updater(Protocol):
    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float: ...


class LinearMap(abc.ABC):
    """An operator between two spaces. Each step returns the norm of `out`, which may be `y`."""

    is_complex_linear = True
    adjoint_is_wrong = False
    path = "our kernels"  # what computes the products
    formula: tuple[complex, Formula] | None = None  # a multiple and a formula, if it is one
    matrix: Array | None = None  # of a small one, once that has been read

    def __init__(self, domain: Space, range: Space) -> None:
        self.domain = domain
        self.range = range
        self.eps = float(np.finfo(range.dtype).eps)

    def __getstate__(self) -> dict[str, Any]:
        """Work arrays stay behind: joblib and Dask may deliver arrays that are read-only."""
        return {key: value for key, value in vars(self).items() if key not in ("_work", "matrix")}

    @property
    def shape(self) -> tuple[int, int]:
        return self.range.size, self.domain.size

    def forward(
        self, x: Array, out: Array, a: float = 1.0, y: Array | None = None, c: float = 0.0
    ) -> float:
        return self._checked(self.range, out, self._update(False, x, out, a, y, c))

    def adjoint(
        self, x: Array, out: Array, a: float = 1.0, y: Array | None = None, c: float = 0.0
    ) -> float:
        return self._checked(self.domain, out, self._update(True, x, out, a, y, c))

    def image(self, x: Array, a: float = 1.0) -> Array:
        """``a op x``, in a new array."""
        out = self.range.empty()
        self.forward(x, out, a)
        return out

    @property
    def margin(self) -> float:
        """A relative size that is safely above rounding errors, and still negligible."""
        return self.eps ** (2 / 3)

    @property
    def H(self) -> LinearMap:
        return _AdjointMap(self)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        """`forward` as a kernel has it: unchecked, with this process's sum of squares."""
        return self._update(False, x, out, a, y, c)

    def residual(self, x: Array, b: Array, out: Array) -> float:
        """``out = b - op x``, by the operator as the user gave it."""
        return self.forward(x, out, -1.0, b, 1.0)

    def row_norms(self, probes: int = 4) -> Array:
        """Estimates, to within a small factor, from the images of a few random vectors."""
        probe, image = self.domain.empty(), self.range.empty()
        norms = np.zeros(image.size, image.real.dtype)
        for seed in range(probes):
            self.domain.fill_with_noise(seed, probe)
            self.forward(probe, image, probes**-0.5)
            for part in vectors.chunks(norms.size):
                norms[part] = np.hypot(norms[part], np.abs(image[part]))
        return norms

    @abc.abstractmethod
    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        """Set `out` and return this process's sum of squares."""

    @staticmethod
    def _checked(space: Space, out: Array, squares: float) -> float:
        norm = space.norm(out, squares)
        if not math.isfinite(norm):
            raise NonFiniteError
        return norm


class _AdjointMap(LinearMap):
    def __init__(self, op: LinearMap) -> None:
        super().__init__(op.range, op.domain)
        self._op, self.eps = op, op.eps

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        return self._op._update(not adjoint, x, out, a, y, c)


class FusedMap(LinearMap):
    """One of our operators, whose kernels do the whole step in one pass."""

    def __init__(
        self, op: Any, kernels: tuple[Updater, Updater], domain: Space, range: Space
    ) -> None:
        super().__init__(domain, range)
        self._op = op
        self._kernels = kernels

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        counter = "rmatvec_count" if adjoint else "matvec_count"  # kept as PyLops keeps them
        if self._op is not None:
            setattr(self._op, counter, getattr(self._op, counter, 0) + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._kernels[adjoint].update(x, out, a, y, c)


class Composed(LinearMap):
    """``outer @ inner``."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        super().__init__(inner.domain, outer.range)
        self.outer, self.inner = outer, inner
        self.eps, self.path = max(outer.eps, inner.eps), inner.path
        self.adjoint_is_wrong = outer.adjoint_is_wrong or inner.adjoint_is_wrong

    @cached_property
    def _work(self) -> Array:
        return self.inner.range.empty()

    @property
    def is_complex_linear(self) -> bool:  # type: ignore[override]
        return self.inner.is_complex_linear and self.outer.is_complex_linear

    def residual(self, x: Array, b: Array, out: Array) -> float:
        self.inner.residual(x, self.inner.range.zeros(), self._work)
        return self.outer.forward(self._work, out, 1.0, b, 1.0)

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        first, second = (self.outer.H, self.inner.H) if adjoint else (self.inner, self.outer)
        first.update(x, self._work, a, None, 0.0)
        return second.update(self._work, out, 1.0, y, c)


class Weighted(Composed):
    """Its `outer` map scales each datum, or leaves it out."""


class RealUnknowns(LinearMap):
    """A complex operator on real vectors. Its adjoint keeps the real part."""

    is_complex_linear = False

    def __init__(self, op: LinearMap) -> None:
        self._op, self._complex = op, op.domain.empty()
        super().__init__(op.domain.of_type(self._complex.real.dtype), op.range)
        self.eps, self.path, self.adjoint_is_wrong = op.eps, op.path, op.adjoint_is_wrong

    def residual(self, x: Array, b: Array, out: Array) -> float:
        self._complex[:] = x
        return self._op.residual(self._complex, b, out)

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        if adjoint:
            self._op.H.update(x, self._complex, a, None, 0.0)
            return vectors.combine(1, self._complex.real, c, y, out)
        self._complex[:] = x
        return self._op.update(self._complex, out, a, y, c)
