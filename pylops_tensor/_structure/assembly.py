"""The matrix of a square operator, from its products alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array

# Primes, so that the offsets of a stencil are unlikely to agree modulo all of them.
_PERIODS = (53, 101, 211)
# A column's number, as read from a quotient, is this near to a whole one.
_INDEX_ERROR = 0.05


def dense_matrix(product: Callable[[Array], Array], size: int) -> Array:
    return np.array([product(np.eye(1, size, column)[0]) for column in range(size)]).T


def sparse_matrix(product: Callable[[Array], Array], size: int, eps: float) -> Any:
    """That of an operator with few entries in each row, such as a stencil. Otherwise None."""
    x = np.random.default_rng(0).standard_normal(size)
    for period in _PERIODS:
        matrix = _read_with_combs(product, size, period)
        if matrix is not None:
            allowed = period * eps * (abs(matrix) @ abs(x))
            if (abs(matrix @ x - product(x)) <= allowed).all():
                return matrix
    return None


def _read_with_combs(product: Callable[[Array], Array], size: int, period: int) -> Any:
    """A comb sums every `period`-th column. None unless each row meets one tooth at most.

    The product with the comb then holds the entries, and a second one, with the teeth numbered,
    tells which column each is from.
    """
    entries, rows, columns = [], [], []
    for start in range(min(period, size)):
        numbered = np.zeros(size)
        count = len(numbered[start::period])
        numbered[start::period] = np.arange(1, count + 1)
        image = product(np.sign(numbered))
        (met,) = image.nonzero()
        quotients = product(numbered)[met] / image[met]
        teeth = np.clip(np.rint(quotients.real), 1, count)
        if not (abs(quotients - teeth) < _INDEX_ERROR).all():
            return None
        entries.append(image[met])
        rows.append(met)
        columns.append(start + period * (teeth.astype(int) - 1))
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(entries), places), (size, size))
