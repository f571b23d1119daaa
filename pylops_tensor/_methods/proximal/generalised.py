"""Total generalised variation in ADMM: ``min f(D x - w) + bend f(D w)`` over the field w.

Each component of w lives between the entries of x, and enters the least-squares step with it. Its
block of that step is diagonal in the cosine basis, so it is eliminated exactly.
"""

import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._kernels import vectors
from ..._kernels.grid import cosines, difference_eigenvalues
from ..._problem.penalty import Penalty
from ..._terms.functions import Norms
from ..._typing import Array, Shape
from ..penalised.scaled_terms import ScaledTerm
from .splits import Split


class _Jacobian:
    """The differences of each component of a field along each axis, as a `Penalty` has them."""

    square = 0.0

    def __init__(self, differences: Penalty, axes: Shape) -> None:
        self.parts, self._dims, self._axes = differences.parts, differences.dims, axes

    def components(self, field: Array) -> list[Array]:
        """Views, without the difference that would cross the border."""
        rows = zip(field, self._axes, strict=True)
        return [row.reshape(self._dims)[_cut(axis, 0, -1)] for row, axis in rows]

    def apply(self, field: Array, a: float) -> Array:
        image = np.zeros((len(self._axes), *field.shape), field.dtype)
        for rows, axis in zip(image, self._axes, strict=True):
            for steps, w in zip(self.components(rows), self.components(field), strict=True):
                steps[_cut(axis, 0, -1)] = a * np.diff(w, axis=axis)
        return image.reshape(-1, field.shape[1])

    def add_adjoint(self, image: Array, out: Array, a: float) -> None:
        for rows, axis in zip(image.reshape(-1, *out.shape), self._axes, strict=True):
            for steps, w in zip(self.components(rows), self.components(out), strict=True):
                w[_cut(axis, 1, None)] += (flow := a * steps[_cut(axis, 0, -1)])
                w[_cut(axis, 0, -1)] -= flow

    def solve(self, right: Array, shift: float, weight: float) -> Array:
        """With ``shift I + weight J'J``."""
        result = np.zeros_like(right)
        pairs = zip(self.components(result), self.components(right), self._eigenvalues, strict=True)
        for w, part, values in pairs:
            spectrum = cosines(part, self._axes, may_overwrite=False)
            spectrum /= shift + weight * values
            w[...] = cosines(spectrum, self._axes, inverse=True)
        return result

    @functools.cached_property
    def _eigenvalues(self) -> list[Array]:
        """Of ``J'J`` on each component, which is one shorter along its own axis."""
        spectra = []
        for own in self._axes:
            lines = (
                difference_eigenvalues(n - (axis == own)) if axis in self._axes else np.zeros(1)
                for axis, n in enumerate(self._dims)
            )
            spectra.append(functools.reduce(np.add.outer, lines))
        return spectra


class Generalised(Split):
    leaves_ramps_free = True

    def __init__(self, term: ScaledTerm, x: Array, rho: float) -> None:
        bend, norms = term.given.bend, term.function
        assert bend is not None and isinstance(norms, Norms)
        jacobian: Any = _Jacobian(term.operator, bend.axes)
        self._jacobian: _Jacobian = jacobian
        self._w = np.zeros((len(bend.axes), x.size), x.dtype)
        super().__init__(norms, term.operator, term.gain, term.offset, x, rho)
        heavier = replace(norms, weights=bend.weight * norms.weights)
        self._bend = Split(heavier, jacobian, 1.0, None, self._w, bend.weight**2 * rho)

    def response(self, values: Array) -> Array:
        stiffness = self._bend.rho * values
        return self.rho * values * stiffness / (self.rho + stiffness)

    def times(self, p: Array, out: Array) -> None:
        image = self.operator.apply(p, 1 / self.gain)
        image -= self._jacobian.solve(image, 1.0, self._bend.rho / self.rho)
        out.fill(0)
        self.operator.add_adjoint(image, out, self.rho / self.gain)

    def pull(self, x: Array, descent: Array) -> None:
        self._fit_field(x)
        super().pull(x, descent)

    def update(self, x: Array) -> None:
        self._fit_field(x)
        super().update(x)
        self._bend.update(self._w)

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        on_w = self.rho * (self.t - self.z)
        value, gap = np.add(super().certify(x, descent), self._bend.certify(self._w, on_w))
        step = self._jacobian.solve(on_w, self.rho, self._bend.rho)
        return float(value), float(gap) + 2 * vectors.dot(on_w.ravel(), step.ravel()).real

    def reweigh(self, weight: float) -> None:
        super().reweigh(weight)
        self._bend.reweigh(weight)

    def balance(self) -> None:
        super().balance()
        self._bend.balance()

    def copy(self) -> Self:
        other = super().copy()
        other._bend = self._bend.copy()  # noqa: SLF001
        return other

    def follow(self, leader: Self, share: float = 1.0) -> None:
        super().follow(leader, share)
        self._bend.follow(leader._bend, share)

    def _image(self, x: Array, factor: float = 1.0) -> Array:
        return super()._image(x, factor) - factor * self._w

    def _fit_field(self, x: Array) -> None:
        descent = -self.rho * self._miss(x)
        self._bend.pull(self._w, descent)
        self._w = self._w + self._jacobian.solve(descent, self.rho, self._bend.rho)


def _cut(axis: int, start: int, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))
