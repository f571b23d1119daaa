"""A convolution that is not separable: by a direct loop where that is faster, or by FFT."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.fft

from .._typing import Array, Shape
from . import vectors
from .fused import StencilPlan, numba_works
from .kernel import NUMBA_SIZE
from .threads import thread_count

# Non-zero weights. Discs on a 512x512x3 picture break even here, on two Zen 3 cores.
_MOST_DIRECT_TAPS = 450


@dataclass(frozen=True)
class Convolution:
    """``out[i] = sum(weights[k] * x[i + k - origin])``, where x is zero beyond its ends."""

    weights: Array  # with an axis for each of the tensor's
    origin: Shape
    dims: Shape
    dimsd: Shape
    _plans: dict[np.dtype, Any] = field(default_factory=dict, init=False, repr=False)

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
        if (plan := self._plans.get(x.dtype)) is None:
            plan = self._plans[x.dtype] = self._plan(x.dtype)
        if x.dtype.kind == "c" and not self.is_complex:
            x, out = vectors.as_real(x), vectors.as_real(out)
            y = None if y is None else vectors.as_real(y)
        return plan(x, out, a, y, c)

    def _plan(self, dtype: np.dtype) -> Any:
        kind = StencilPlan if self.is_direct else FourierPlan
        if dtype.kind == "c" and not self.is_complex:  # the two parts are one more axis
            weights = self.weights[..., None].astype(np.finfo(dtype).dtype)
            return kind(weights, (*self.origin, 0), (*self.dims, 2), (*self.dimsd, 2))
        return kind(self.weights.astype(dtype), self.origin, self.dims, self.dimsd)


class FourierPlan:
    """The axes without a blur go first, so that each transform reads contiguous memory."""

    def __init__(self, weights: Array, origin: Shape, dims: Shape, dimsd: Shape) -> None:
        self._dims, self._dimsd = dims, dimsd
        axes = [n for n, width in enumerate(weights.shape) if width > 1 or dims[n] != dimsd[n]] or [
            0
        ]
        self._order = [n for n in range(len(dims)) if n not in axes] + axes
        self._axes = tuple(range(-len(axes), 0))
        # Long enough that what wraps around falls outside the output.
        reach = [
            max(dims[n] + origin[n], dimsd[n] + weights.shape[n] - 1 - origin[n]) for n in axes
        ]
        needed = (
            max(r, dims[n], dimsd[n], weights.shape[n]) for r, n in zip(reach, axes, strict=True)
        )
        self._lengths = [scipy.fft.next_fast_len(n, real=True) for n in needed]
        self._forward, self._backward = scipy.fft.rfftn, scipy.fft.irfftn
        if weights.dtype.kind == "c":
            self._forward, self._backward = scipy.fft.fftn, scipy.fft.ifftn
        flipped = np.flip(weights).transpose(self._order)
        padded = np.zeros((*flipped.shape[: -len(axes)], *self._lengths), weights.dtype)
        padded[tuple(map(slice, flipped.shape))] = flipped
        shifts = [origin[n] + 1 - weights.shape[n] for n in axes]
        self._response = self._forward(np.roll(padded, shifts, self._axes), axes=self._axes)

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        options = {"s": self._lengths, "axes": self._axes, "workers": thread_count()}
        spectrum = self._forward(x.reshape(self._dims).transpose(self._order), **options)
        spectrum *= self._response
        padded = self._backward(spectrum, overwrite_x=True, **options).transpose(
            np.argsort(self._order)
        )
        result = np.ascontiguousarray(padded[tuple(map(slice, self._dimsd))])
        return vectors.combine(a, result.reshape(-1), c, y, out)
