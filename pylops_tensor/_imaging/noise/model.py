"""The model of each datum's noise, which gives it its weight."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array


@dataclass(frozen=True)
class Variance:
    """``floor + gain (light - dark)``: the noise of the sensor, and that of counted photons."""

    floor: Array | float
    gain: Array | float = 0.0
    dark: Array | float = 0.0

    def __call__(self, light: Array) -> Array:
        return self.floor + self.gain * np.maximum(light - self.dark, 0)

    def times(self, factor: Array | float) -> Variance:
        return replace(self, floor=factor * self.floor, gain=factor * self.gain)

    def plus(self, floor: Array | float) -> Variance:
        return replace(self, floor=self.floor + floor)

    @property
    def has_photons(self) -> bool:
        return bool(np.any(self.gain))


@dataclass(frozen=True)
class NoiseModel:
    """The `variance` at the predicted data, plus ``(error * glare)^2``.

    That is an error of the operator in spreading the `glare` of bright sources. All broadcast
    against `data`, which says nothing where it is not `good`, and is only a lower bound where it is
    `clipped`.
    """

    data: Array
    good: Array
    variance: Variance
    error: float = 0.0
    clipped: Array | None = None

    def counts(self, predicted: Array) -> Array:
        """Whether each datum does."""
        if self.clipped is None:
            return self.good
        return self.good | (self.clipped & (predicted < self.data))

    def weights(self, predicted: Array, doubt: Array | float = 0.0) -> Array:
        """1 / variance. `doubt` is a deviation for the glare."""
        variance = self.variance(predicted) + np.square(doubt, dtype=np.float32)
        return self.counts(predicted) / variance
