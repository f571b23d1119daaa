"""``A'A + mu L'L`` for a curve, where it is often a narrow band that Cholesky's method solves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._krylov.spaces import Space
from ..._typing import Array
from .normal_equations import Inverse, Preconditioner
from .null_space import Ramps, remove_shared_null_vectors
from .pencil import Pencil

# Diagonals above the main one. Reading a band takes twice as many products.
_NARROWEST, _WIDEST = 4, 32
_FIRST_JITTER, _JITTER_GROWTH = 4e-16, 10  # of the diagonal, against rounding errors
_HARMLESS_JITTER = 1e-2  # times mu. More outweighs the data on the penalty's null space
_ROUNDING = 100  # times the precision: an entry that is zero


@dataclass
class Banded(Preconditioner):
    """The two matrices, as LAPACK stores upper bands."""

    data: Array
    penalty: Array
    ramps: Ramps
    is_exact = True

    @classmethod
    def of(cls, pencil: Pencil) -> Banded | None:
        """None unless the unknowns lie along one axis, and the sum is banded and not singular."""
        domain, scale = pencil.op.domain, pencil.penalty_scale
        if max(pencil.penalty.dims) < domain.size:
            return None
        exact = 2.0 ** round(math.log2(scale))  # keeps the null space of whole-number differences

        def roughen(x: Array) -> Array:
            product = domain.zeros()
            pencil.penalty.add_gradient(x, product, 1 / exact, 1.0)
            return product

        data = _read_band(pencil.gram, domain, pencil.op.eps)
        penalty = None if data is None else _read_band(roughen, domain, pencil.op.eps)
        if data is None or penalty is None or remove_shared_null_vectors(pencil, domain.zeros()):
            return None
        rows = max(len(data), len(penalty))
        data, penalty = (np.pad(each, ((rows - len(each), 0), (0, 0))) for each in (data, penalty))
        return cls(data, penalty * (exact / scale) ** 2, pencil.ramps)

    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        band, jitter = self.data + mu * self.penalty, _FIRST_JITTER
        band[-1] += shift or 0
        while True:  # rounding may have made it indefinite
            band[-1] *= 1 + jitter
            try:
                factor = scipy.linalg.cholesky_banded(band, check_finite=False)
                break
            except np.linalg.LinAlgError:
                jitter *= _JITTER_GROWTH

        def apply(x: Array) -> Array:
            solved = scipy.linalg.cho_solve_banded((factor, False), x, check_finite=False)
            if mu * jitter > _HARMLESS_JITTER:
                solved += self.ramps.solve(x, mu)
            return solved.astype(x.dtype, copy=False)

        return apply


def _read_band(product: Callable[[Array], Array], space: Space, eps: float) -> Array | None:
    """Columns that do not overlap come from one product. A random vector checks the result."""
    n, comb = space.size, space.zeros()
    comb[n // 2] = 1
    column = abs(product(comb))
    reach = abs(np.flatnonzero(column > _ROUNDING * eps * column.max()) - n // 2)
    if (width := int(reach.max(initial=_NARROWEST))) > _WIDEST:
        return None
    band, period = np.zeros((width + 1, n), np.result_type(space.dtype, float)), 2 * width + 1
    for first in range(period):
        comb.fill(0)
        comb[first::period] = 1
        image = np.pad(product(comb), (width, 0))
        band[:, first::period] = image[np.arange(first, n, period) + np.arange(width + 1)[:, None]]
    upper = scipy.sparse.dia_array((band, np.arange(width, -1, -1)), (n, n)).tocsr()
    space.fill_with_noise(0, comb)
    expected = product(comb)
    found = upper @ comb + upper.conj().T @ comb - band[-1] * comb
    return band if space.norm(found - expected) <= _ROUNDING * eps * space.norm(expected) else None
