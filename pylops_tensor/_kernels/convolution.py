"""A convolution that is not separable: by a direct loop where that is faster, or by FFT."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.fft

from .._typing import Array, Shape
from . import vectors
from .fourier import FourierFilter
from .fused import EngineError, StencilPlan, numba_works
from .kernel import NUMBA_SIZE

# Non-zero weights. Discs on a 576x787x3 picture break even here, on two Zen 3 cores.
_MOST_DIRECT_TAPS = 320


@dataclass(frozen=True)
class Convolution:
    """``out[i] = sum(weights[k] * x[i + k - origin])``, where x is zero beyond its ends."""

    weights: Array  # with an axis for each of the tensor's
    origin: Shape
    dims: Shape
    dimsd: Shape
    _plans: dict[np.dtype, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Convolution, (self.weights, self.origin, self.dims, self.dimsd)  # without its plans

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dimsd), math.prod(self.dims)

    @property
    def is_complex(self) -> bool:
        return self.weights.dtype.kind == "c"

    @property
    def is_direct(self) -> bool:
        is_small = int(np.count_nonzero(self.weights)) <= _MOST_DIRECT_TAPS and not self.is_complex
        return is_small and math.prod(self.dims) >= NUMBA_SIZE and numba_works()

    def adjoint(self) -> Convolution:
        origin = tuple(n - 1 - o for n, o in zip(self.weights.shape, self.origin, strict=True))
        return Convolution(np.flip(self.weights).conj(), origin, self.dimsd, self.dims)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        if (plan := self._plans.get(dtype := x.dtype)) is None:
            plan = self._plans[dtype] = self._plan(dtype)
        if x.dtype.kind == "c" and not self.is_complex:
            x, out = vectors.as_real(x), vectors.as_real(out)
            y = None if y is None else vectors.as_real(y)
        try:
            return plan(x, out, a, y, c)
        except EngineError:  # it is direct no longer
            plan = self._plans[dtype] = self._plan(dtype)
        return plan(x, out, a, y, c)

    def _plan(self, dtype: np.dtype) -> Any:
        kind = StencilPlan if self.is_direct else _by_fft
        if dtype.kind == "c" and not self.is_complex:  # the two parts are one more axis
            weights = self.weights[..., None].astype(np.finfo(dtype).dtype)
            return kind(weights, (*self.origin, 0), (*self.dims, 2), (*self.dimsd, 2))
        return kind(self.weights.astype(dtype), self.origin, self.dims, self.dimsd)


def _by_fft(weights: Array, origin: Shape, dims: Shape, dimsd: Shape) -> FourierFilter:
    widths, is_real = weights.shape, weights.dtype.kind != "c"
    axes = tuple(n for n, width in enumerate(widths) if width > 1 or dims[n] != dimsd[n]) or (0,)
    # Long enough that what wraps around falls outside the output.
    needed = (
        max(dims[n] + origin[n], dimsd[n] + widths[n] - 1 - origin[n], widths[n]) for n in axes
    )
    lengths = tuple(scipy.fft.next_fast_len(n, real=True) for n in needed)
    padding = dict(zip(axes, lengths, strict=True))
    padded = np.pad(np.flip(weights), [(0, padding.get(n, w) - w) for n, w in enumerate(widths)])
    centred = np.roll(padded, [origin[n] + 1 - widths[n] for n in axes], axes)
    response = (scipy.fft.rfftn if is_real else scipy.fft.fftn)(centred, axes=axes)
    return FourierFilter(response, lengths, axes, dims, dimsd, is_real)
