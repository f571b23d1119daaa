"""The curve under which the prior gives way at bright sources.

A patch prior has one contrast, and would spread a star over the sky. So it is applied to the scene
below a knee, and to its logarithm above.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array

_SAMPLE_ENTRIES = 2**16
_DARK, _KNEE = 0.05, 0.95  # quantiles
_LEAST_SPAN = 5.0  # times the noise
_LARGEST_EXPONENT = 20.0


@dataclass(frozen=True)
class Tone:
    """Each channel has a `knee`, and a `span` from its dark level up to that. They broadcast."""

    knee: Array
    span: Array

    @classmethod
    def of(cls, stack: Array, sigmas: Array) -> Tone:
        flat = stack.reshape(len(stack), -1)
        sample = flat[:, :: flat.shape[1] // _SAMPLE_ENTRIES | 1]
        dark, knee = np.quantile(sample, [_DARK, _KNEE], axis=1)
        span = np.maximum(knee - dark, _LEAST_SPAN * sigmas)
        shape = (-1,) + (1,) * (stack.ndim - 1)
        return cls(*(each.astype(np.float32).reshape(shape) for each in (dark + span, span)))

    def reach(self, stack: Array, good: Array | bool = True) -> float:
        """How many spans the brightest good pixel is above the knee."""
        return float(((stack - self.knee) / self.span).max(where=good, initial=0))

    def excess(self, x: Array) -> Array:
        return np.maximum(x - self.knee, 0)

    def compress(self, x: Array) -> Array:
        return np.minimum(x, self.knee) + self.span * np.log1p(self.excess(x) / self.span)

    def expand(self, x: Array) -> Array:
        exponent = np.minimum(self.excess(x) / self.span, _LARGEST_EXPONENT)
        return np.minimum(x, self.knee) + self.span * np.expm1(exponent)

    def slope(self, x: Array) -> Array:
        """That of `compress`."""
        return self.span / (self.span + self.excess(x))
