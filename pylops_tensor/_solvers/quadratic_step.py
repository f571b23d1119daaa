"""Approximate inverses of ``A'A + weight L'L + shift I``, the matrix of ADMM's smooth step."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .generalised_svd import dense_matrix, is_small
from .normal_equations import Pencil
from .preconditioners import Cosine


class ShiftedInverse:
    """Exact for a small problem, and diagonal in the cosine basis for any other."""

    def __init__(self, pencil: Pencil) -> None:
        self._cosine = None if is_small(pencil) else Cosine(pencil)
        if self._cosine is None:
            top = dense_matrix(pencil.op, pencil.op_scale)
            rest = np.vstack(
                [dense_matrix(part, pencil.penalty_scale) for part in pencil.penalty.parts]
            )
            self._data, self._penalty = top.T @ top, rest.T @ rest
        # About the largest eigenvalue of A'A.
        self.peak = (
            float(self._cosine.data.max() if self._cosine else abs(self._data).sum(0).max()) or 1.0
        )
        self._key = np.nan, np.nan
        self._apply: Callable[[Array], Array] = np.copy

    def of(self, weight: float, shift: float) -> Callable[[Array], Array]:
        if (weight, shift) != self._key:
            self._key, self._apply = (weight, shift), self._build(weight, shift)
        return self._apply

    def _build(self, weight: float, shift: float) -> Callable[[Array], Array]:
        if self._cosine is not None:
            return self._cosine.inverse(weight, shift)
        matrix = self._data + weight * self._penalty
        matrix[np.diag_indices_from(matrix)] += shift + 1e-10 * matrix.diagonal().max()
        inverse = np.linalg.inv(matrix)
        return lambda x: (inverse @ x).astype(x.dtype)
