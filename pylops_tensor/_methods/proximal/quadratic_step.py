"""Approximate inverses of ``A'A + weight L'L + shift I``, the matrix of ADMM's smooth step."""

import math

import numpy as np

from ..penalised.deflation import preconditioner_for
from ..penalised.normal_equations import Inverse
from ..penalised.pencil import Pencil
from ..penalised.preconditioners import Cosine

_STALE = 2.0  # a factor in the weights, up to which a costly inverse is not built again


class ShiftedInverse:
    """`peak` is about the largest eigenvalue of A'A, or of its typical rows if they are uneven."""

    def __init__(self, pencil: Pencil) -> None:
        if pencil.is_uneven:
            self._method, self.peak = preconditioner_for(pencil), pencil.typical_share
        else:
            self._method = cosine = Cosine(pencil, is_sharp=True)  # hundreds of steps repay it
            self.peak = pencil.op.domain.max(cosine.data) or 1.0
        self._tolerance = _STALE if pencil.is_uneven else 1.0
        self._key = math.nan, math.nan
        self._inverse: Inverse = np.copy

    def of(self, weight: float, shift: float) -> Inverse:
        pairs = zip((weight, shift), self._key, strict=True)
        if not all(old / self._tolerance <= new <= old * self._tolerance for new, old in pairs):
            self._key, self._inverse = (weight, shift), self._method.inverse(weight, shift)
        return self._inverse

    def cautious(self) -> Inverse:
        """The last inverse, made large enough to estimate an error from a gradient."""
        return self._method.cautious_inverse(*self._key) or self._inverse
