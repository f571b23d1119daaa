"""Terms in the units of a `ScaledProblem`, where one mu means about the same for all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels import vectors
from ..._krylov.spaces import Space
from ..._problem.penalty import Penalty
from ..._run.probes import typical_gain
from ..._terms.base import Term
from ..._terms.foreign import Foreign
from ..._terms.functions import Function, Norms, Rescaled, Squares
from ..._typing import Array
from .pencil import Pencil

_TYPICAL = 0.05  # the size, beside the data, at which a function's slope is measured
_NEAR_ONE = 0.3, 4.0  # gains and slopes that are not worth a pass over memory


@dataclass(frozen=True)
class ScaledTerm:
    """``function(operator (y + offset) / gain)``. The caller's mu is ours times ``scale**2``."""

    given: Term
    function: Function
    gain: float
    offset: Array | None
    scale: float

    @classmethod
    def of(cls, term: Term, pencil: Pencil, origin: Array | None, data_unit: float) -> ScaledTerm:
        operator, function, unit = term.operator, term.function, data_unit / pencil.op_scale
        gain = pencil.penalty_scale if operator is pencil.penalty else gain_of(term)
        offset = None
        if origin is not term.about:
            offset = pencil.op.domain.zeros() + (0 if origin is None else origin)
            vectors.divide(offset - (0 if term.about is None else term.about), unit, offset)
        if isinstance(function, Squares):
            return cls(term, function, gain, offset, pencil.op_scale / gain)
        size = unit * gain if isinstance(function, Foreign) else 1.0
        strength = 1.0 if term.is_constraint else _slope(term, size)
        if isinstance(function, Norms):
            function = replace(function, weights=function.weights / strength)
        elif (size, strength) != (1, 1):
            function = Rescaled(function, size, strength)
        scale = math.sqrt(data_unit) * math.sqrt(pencil.op_scale / gain / strength)
        return cls(term, function, gain, offset, scale)

    @property
    def operator(self) -> Penalty:
        return self.given.operator

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.function, Squares)


def gain_of(term: Term) -> float:
    gain = typical_gain(term.operator.parts) or 1.0
    return gain if isinstance(term.function, Squares) else _unless_near_one(gain)


def scaled_loss(loss: Foreign, pencil: Pencil, data_unit: float) -> tuple[Function, float]:
    """Of about the size of the squared norm, and the root of the caller's values over that."""
    space = pencil.op.range
    noise = _noise(space, 1) * data_unit
    rise = loss(noise) - loss(0 * noise)
    strength = rise / data_unit / _TYPICAL**2 if 0 < rise < math.inf else data_unit
    return Rescaled(loss, data_unit, strength), math.sqrt(strength / data_unit)


def _slope(term: Term, size: float) -> float:
    """The typical entry of a subgradient, where the argument is noise."""
    function, parts = term.function, term.operator.parts
    noise = _noise(parts[0].range, len(parts)) * size
    count = len(parts) * parts[0].range.real_dimension
    deviation = size * _TYPICAL / math.sqrt(count)
    slope = (function(noise) - function(0 * noise)) / deviation / count
    if not 0 < slope < math.inf:  # a denoiser has no value, and a barrier none here
        moved = vectors.norm((noise - function.prox(noise, deviation**2)).ravel())
        slope = moved / deviation**2 / math.sqrt(count) or 1.0
    return _unless_near_one(slope) if isinstance(function, Norms) else slope


def _noise(space: Space, rows: int) -> Array:
    noise = np.empty((rows, len(space.held)), space.dtype)
    norms = [space.fill_with_noise(seed, row) for seed, row in enumerate(noise)]
    return noise * (_TYPICAL / math.hypot(*norms))


def _unless_near_one(factor: float) -> float:
    return 1.0 if _NEAR_ONE[0] < factor < _NEAR_ONE[1] else factor
