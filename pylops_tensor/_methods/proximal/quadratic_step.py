"""Approximate inverses of ``A'A + sum(rho L'L)``, the matrix of ADMM's least-squares step."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._problem.penalty import Penalty
from ..._typing import Array
from ..penalised.deflation import preconditioner_for
from ..penalised.dense_pair import gather, is_small, matrix_of, operator_matrix, scatter
from ..penalised.normal_equations import Inverse
from ..penalised.pencil import Pencil
from ..penalised.preconditioners import Cosine
from .splits import Part

_STALE = 2.0  # a factor in a rho, up to which a costly inverse is not built again
_LOOKED_AT = np.array([1e-2, 1.0])  # eigenvalues of an L'L
_HEAVY = 10.0  # a rho, beside A'A
_JITTER = 1e-13  # of the diagonal
_DIAGONAL = 1e-4  # what may be left beside the diagonal of A'A


class StepInverse:
    """`peak` is about the largest eigenvalue of A'A, or of its typical rows if they are uneven.

    `floor` is about the least one, if that is known, and else 0.
    """

    def __init__(self, pencil: Pencil, operators: Sequence[Penalty]) -> None:
        self._pencil, self._tolerance = pencil, _STALE
        self._spectra: dict[int, Any] = {}  # of each part's L'L, by its place
        self._key = np.zeros(0)
        self._inverse: Inverse = np.copy
        self._build: Callable[[Sequence[Part], float], Inverse]
        self._cautious: Inverse | None = None
        self.floor = 0.0
        is_diagonal = all(each.square for each in operators)
        if is_diagonal and (diagonal := _diagonal_of(pencil)) is not None:
            self._data, self._build, self._tolerance = diagonal, self._entrywise, 1.0
            self.peak = pencil.op.domain.max(diagonal) * pencil.typical_share
            self.floor = pencil.op.domain.min(diagonal)
        elif is_small(pencil) and not pencil.is_distributed:
            matrix = operator_matrix(pencil)
            self._data, self._build = matrix.T @ matrix, self._dense
            self.floor, self.peak = map(float, np.linalg.eigvalsh(self._data)[[0, -1]])
            self.peak *= pencil.typical_share
        elif pencil.is_uneven:
            self._method, self._build = preconditioner_for(pencil), self._uneven
            self.peak = pencil.typical_share
        else:
            self._cosine = Cosine(pencil, is_sharp=True)  # hundreds of steps repay it
            self._build, self._tolerance = self._by_cosines, 1.0
            self.peak = pencil.op.domain.max(self._cosine.data)
        self.peak = self.peak or 1.0

    def of(self, parts: Sequence[Part], unit: float) -> Inverse:
        """A'A has the weight `unit`, by which the whole matrix is divided."""
        key = np.array([part.response(_LOOKED_AT) for part in parts]) / unit
        older = self._key if self._key.size else 0 * key
        if not ((older / self._tolerance <= key) & (key <= older * self._tolerance)).all():
            self._key, self._inverse = key, self._build(parts, unit)
            if any(part.leaves_ramps_free and part.rho > _HEAVY * unit for part in parts):
                self._inverse = functools.partial(
                    self._with_ramps, self._inverse, _shift(parts) / unit
                )
        return self._inverse

    def cautious(self) -> Inverse:
        """The last inverse, made large enough to estimate an error from a gradient."""
        return self._cautious or self._inverse

    def _with_ramps(self, inverse: Inverse, shift: float, x: Array) -> Array:
        return inverse(x) + self._pencil.ramps.solve(x, 0.0) / (1 + shift)

    def _entrywise(self, parts: Sequence[Part], unit: float) -> Inverse:
        return functools.partial(np.multiply, 1 / (self._data + _shift(parts) / unit))

    def _by_cosines(self, parts: Sequence[Part], unit: float) -> Inverse:
        diagonal = self._cosine.data + _shift(parts) / unit
        for place, part in _with_differences(parts):
            if place not in self._spectra:
                self._spectra[place] = self._cosine.diagonal_of(part.operator, part.gain)
            diagonal = diagonal + part.response(self._spectra[place]) / unit
        return self._cosine.inverse_of(diagonal, min(float(parts[0].rho / unit), 1.0))

    def _dense(self, parts: Sequence[Part], unit: float) -> Inverse:
        domain = self._pencil.op.domain
        matrix = self._data + _shift(parts) / unit * np.eye(len(self._data))
        for place, part in _with_differences(parts):
            if place not in self._spectra:
                rows = np.vstack([matrix_of(each, domain) for each in part.operator.parts])
                self._spectra[place] = np.linalg.eigh(rows.T @ rows / part.gain**2)
            values, basis = self._spectra[place]
            matrix += (basis * part.response(values.clip(0)) / unit) @ basis.T
        matrix.flat[:: len(matrix) + 1] += _JITTER * matrix.diagonal().max()
        inverse = np.linalg.inv(matrix)
        return lambda x: scatter(domain, inverse @ gather(domain, x))

    def _uneven(self, parts: Sequence[Part], unit: float) -> Inverse:
        weight = sum(float(part.response(np.ones(1))[0]) for _, part in _with_differences(parts))
        weight, shift = weight / unit, _shift(parts) / unit
        if self._pencil.penalty.square or not weight:
            weight, shift = shift / 2, shift / 2
        self._cautious = self._method.cautious_inverse(weight, shift)
        return self._method.inverse(weight, shift)


def _shift(parts: Sequence[Part]) -> float:
    return sum(part.rho * part.operator.square / part.gain**2 for part in parts)


def _with_differences(parts: Sequence[Part]) -> list[tuple[int, Part]]:
    return [(place, part) for place, part in enumerate(parts) if not part.operator.square]


def _diagonal_of(pencil: Pencil) -> Array | None:
    """A'A, if it is diagonal, as for denoising and for filling gaps."""
    domain = pencil.op.domain
    diagonal = pencil.gram(domain.ones()).real
    noise = domain.noise()
    product = pencil.gram(noise)
    error = domain.norm(product - diagonal * noise)
    return diagonal if error <= _DIAGONAL * domain.norm(product) else None
