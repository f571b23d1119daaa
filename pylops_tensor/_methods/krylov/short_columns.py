"""Columns so short that an iteration finds their signal last, or never."""

import math

import numpy as np

from ..._kernels import vectors
from ..._run.iterate import Iterate
from ..._structure.product_norms import columns_are_even

_SHORT_COLUMN = 1e-2  # of the longest
_CANDIDATES = 3
_SIGNIFICANT = 20.0  # a squared score, beyond the largest that chance gives so many columns
# Rows or columns, and entries: cheap to decompose. No score is significant in so few data, nor for
# an intercept that is nearly parallel to a column of years.
_FEW, _FEW_ENTRIES = 100, 2**22


def misses_a_column(iterate: Iterate) -> bool:
    """A score test of the residual against each short column."""
    system, op = iterate.system, iterate.system.op
    if system.is_distributed or iterate.residual_norm <= op.margin * system.data_norm:
        return False
    if op.formula and columns_are_even(op.formula[1], _SHORT_COLUMN):
        return False
    lengths = op.H.row_norms()
    limit = _SHORT_COLUMN * float(lengths.max())
    if not (short := np.flatnonzero((lengths > 0) & (lengths < limit))).size:
        return False
    if op.range.size <= _FEW or (op.domain.size <= _FEW and math.prod(op.shape) <= _FEW_ENTRIES):
        return True
    residual, column, unit = op.range.empty(), op.range.empty(), op.domain.empty()
    vectors.divide(residual, system.residual(iterate.x, residual), residual)
    op.adjoint(residual, unit)
    overlaps = abs(unit[short])
    threshold = (_SIGNIFICANT + 2 * math.log(short.size)) / op.range.size
    for index in np.argsort(overlaps / lengths[short])[-_CANDIDATES:]:
        unit.fill(0)
        unit[short[index]] = 1
        length = op.forward(unit, column)
        if length < limit and overlaps[index] > length * math.sqrt(threshold):
            return True
    return False
