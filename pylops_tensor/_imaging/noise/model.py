"""A stated model of each datum's noise, which gives it its weight."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array


@dataclass(frozen=True)
class NoiseModel:
    """``variance = floor + gain (m - dark) + (error * glare)^2``, for the predicted data m.

    The terms are the noise of the sensor, that of counted photons, and an error of the operator
    in spreading the `glare` of bright sources. All broadcast against `data`, which says nothing
    where it is not `good`, and is only a lower bound where it is `clipped`.
    """

    data: Array
    good: Array
    floor: Array
    gain: Array | float = 0.0
    dark: Array | float = 0.0
    error: float = 0.0
    clipped: Array | None = None

    def variance(self, predicted: Array) -> Array:
        """Without the operator's error."""
        return self.floor + self.gain * np.maximum(predicted - self.dark, 0)

    def counts(self, predicted: Array) -> Array:
        """Whether each datum does."""
        if self.clipped is None:
            return self.good
        return self.good | (self.clipped & (predicted < self.data))

    def weights(self, predicted: Array, doubt: Array | float = 0.0) -> Array:
        """1 / variance. `doubt` is a deviation for the glare."""
        variance = self.variance(predicted) + np.square(doubt, dtype=np.float32)
        return self.counts(predicted) / variance
