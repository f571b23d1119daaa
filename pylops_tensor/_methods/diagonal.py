"""A problem in the basis that makes its operator diagonal."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._checks import with_precision
from .._kernels import vectors
from .._kernels.factor import Factor
from .._kernels.formula import Formula
from .._krylov.maps import LinearMap
from .._krylov.spaces import Space
from .._rules.curves import VANISHING, Histogram, Spectrum
from .._run.probes import white_probes
from .._structure.diagonalisation import Diagonalisation
from .._typing import Array
from .window import Window

_LONGEST_UNBINNED = 2**13


class DiagonalProblem:
    """The data's coefficients in the singular basis, scaled like a `Spectrum`."""

    def __init__(self, basis: Diagonalisation, unit_data: Array, is_damped: bool) -> None:
        self._basis, self.data_shape = basis, basis.synthesise_data.formula.dimsd
        self._values = functools.partial(basis.values, None if is_damped else unit_data.dtype)
        dtype = with_precision(complex, unit_data.dtype) if basis.is_complex else unit_data.dtype
        self._is_real = unit_data.dtype.kind != "c"
        data = np.asarray(unit_data, dtype)
        self._coefficients = basis.analyse_data(data)
        self._outside, self._unseen = 0.0, None
        self._outside_count = data.size - self._coefficients.size
        if self._outside_count:  # 1 - ||c||^2 would cancel
            self._outside = basis.synthesise_data.update(self._coefficients, data, -1.0, data, 1.0)
            self._unseen = data

    def spectrum(self) -> Spectrum:
        """With degrees of freedom counted over the reals."""
        if self._coefficients.size <= _LONGEST_UNBINNED:
            values = np.concatenate([_squared(piece) for _, piece in self._values()])
            inside = Spectrum(values, _squared(self._coefficients), np.ones(values.size))
        else:
            histogram = Histogram()
            for where, piece in self._values():
                histogram.add(_squared(piece), _squared(self._coefficients[where]))
            inside = histogram.spectrum()
        return Spectrum(
            np.r_[inside.values, 0],
            np.r_[inside.energies, self._outside],
            np.r_[inside.counts, self._outside_count] * (1 if self._is_real else 2),
        )

    def is_singular(self) -> bool:
        return not all(piece.all() for _, piece in self._values())

    def residual(self, mu: float) -> float:
        """The residual norm from the whole spectrum, not its histogram."""
        mu, squares = max(mu, VANISHING), self._outside
        for where, piece in self._values():
            left = mu / (_squared(piece) + mu)
            squares += vectors.sum_of_squares(left * self._coefficients[where])
        return math.sqrt(squares)

    def residuals(self, mu: Array, box: Sequence[slice], probes: int) -> tuple[Array, Array]:
        """In a `box` of the data, for each mu: its own residual, and those of white probes."""
        space = Space.whole(self._coefficients.size + self._outside_count, self._coefficients.dtype)
        own = self.left_in(box, mu)[:, 0]
        signs = white_probes(space, probes)
        if self._unseen is None:  # they are as white in one basis as in the other
            return own, self.left_in(box, mu, signs)
        others = (DiagonalProblem(self._basis, each, is_damped=True) for each in signs)
        return own, np.hstack([each.left_in(box, mu) for each in others])

    def left_in(self, box: Sequence[slice], mu: Array, data: Array | None = None) -> Array:
        """The residuals for each mu, and each row of coefficients in `data`; by default its own."""
        data, unseen = self._coefficients[None] if data is None else data, self._unseen
        lefts, rows = [part.left for part in self._basis.parts], []
        filtered = np.empty_like(data)
        for each in mu:
            for where, piece in self._values():
                filtered[:, where] = each / (_squared(piece) + each) * data[:, where]
            tensor = filtered.T.reshape(*self._basis.dims, -1)
            for left, part in zip(lefts, box, strict=True):
                cropped = tensor[part] if left is None else np.tensordot(left[part], tensor, 1)
                tensor = np.moveaxis(cropped, 0, -1)
            rows.append(tensor.reshape(len(data), -1).copy())
        outside = 0 if unseen is None else unseen.reshape(self.data_shape)[tuple(box)].ravel()
        return np.array(rows) + outside

    def solve(self, mu: float) -> tuple[Array, float]:
        """The solution over a gain that keeps it in range, and the gain. Uses up the data."""
        mu, gain = max(mu, VANISHING), 1 / (1 + mu)
        for where, piece in self._values():
            self._coefficients[where] *= piece.conj() / (gain * (_squared(piece) + mu))
        self._unseen = None
        x = self._basis.synthesise_solution(self._coefficients)
        del self._coefficients
        return np.ascontiguousarray(x.real) if self._is_real else x, gain


def residuals_of_rows(
    op: LinearMap, window: Window, data: Array, mu: Array, scale: float
) -> tuple[Array, Array]:
    """Those of a Kronecker product's rows in the `window`, which make a small problem."""
    assert op.formula is not None
    multiple, whole = op.formula
    rows = [
        each and Factor(each.matrix[part])
        for each, part in zip(whole.factors, window.box, strict=True)
    ]
    dims = tuple(
        n if each is None else each.shape[1] for each, n in zip(rows, window.shape, strict=True)
    )
    basis = Diagonalisation.of(multiple, Formula(whole.form, dims, tuple(rows)))
    problem = DiagonalProblem(basis, data.astype(op.range.dtype), is_damped=True)
    return problem.residuals(mu * (scale / basis.scale) ** 2, [slice(None)] * len(dims), 1)


def _squared(values: Array) -> Array:
    return np.square(np.abs(values) if values.dtype.kind == "c" else values, dtype=np.float64)
