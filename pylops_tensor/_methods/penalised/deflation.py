"""Preconditioning where the rows or columns of A span decades.

A few long rows, such as those of very precise data, are taken out and inverted exactly. For the
rest, one model stands for long and short alike, and so overstates what the data says of some
unknowns. A test of convergence must allow for that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..._problem.weights import with_rows_scaled
from ..._typing import Array
from .normal_equations import Inverse, Preconditioner
from .pencil import LENGTH_PROBES, Pencil
from .preconditioners import choose_preconditioner

_LONG = 5.0  # times the median
_MOST_LONG_ROWS = 400  # each costs a step whenever the inverse is built
_DAMPING = 1e-13  # of the diagonal, so that rounding errors cannot make the inverse indefinite


def preconditioner_for(pencil: Pencil) -> Preconditioner:
    if not pencil.is_uneven:
        return choose_preconditioner(pencil)
    if pencil.is_distributed:
        return _with_caution(pencil)
    lengths = pencil.op.row_norms(LENGTH_PROBES)
    is_long = lengths > _LONG * np.median(lengths[lengths > 0])
    if 0 < is_long.sum() <= _MOST_LONG_ROWS:
        return Deflated(pencil, is_long)
    return _with_caution(pencil)


def _with_caution(pencil: Pencil) -> Preconditioner:
    preconditioner = choose_preconditioner(pencil, is_precise=True)
    preconditioner.least_share = 1.0 if preconditioner.is_exact else pencil.least_share
    return preconditioner


class Deflated(Preconditioner):
    """Woodbury's formula for the long rows, around a preconditioner for the others."""

    def __init__(self, pencil: Pencil, is_long: Array) -> None:
        self._pencil, self._long = pencil, np.flatnonzero(is_long)
        rest = Pencil.of(with_rows_scaled(pencil.op, ~is_long), pencil.penalty)
        self._rest = _with_caution(replace(rest, penalty_scale=pencil.penalty_scale))
        self._share = (rest.op_scale / pencil.op_scale) ** 2
        self.least_share = self._rest.least_share

    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        share = self._share
        rest = self._rest.inverse(mu / share, None if shift is None else shift / share)
        units = np.eye(self._long.size)
        coupling = np.array([self._on_long_rows(rest(self._from_long_rows(u))) for u in units]).T
        solve = _hermitian_solver(coupling + share * units)

        def apply(x: Array) -> Array:
            guess = rest(x)
            return (guess - rest(self._from_long_rows(solve(self._on_long_rows(guess))))) / share

        return apply

    def _on_long_rows(self, x: Array) -> Array:
        return self._pencil.forward(x)[self._long]

    def _from_long_rows(self, values: Array) -> Array:
        data = self._pencil.op.range.zeros()
        data[self._long] = values
        return self._pencil.adjoint(data)


def _hermitian_solver(matrix: Array) -> Callable[[Array], Array]:
    factor = scipy.linalg.lu_factor(matrix + np.diag(_DAMPING * matrix.diagonal()))
    return lambda values: scipy.linalg.lu_solve(factor, values)
