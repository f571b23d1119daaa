"""Where `restore` starts: the noise, and the linear estimate for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..noise.spectrum import Statistics
from .data_steps import FreeStep, prior_weights
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

# Of the differences between neighbours in the scene, over its squared contrast.
_VARIANCE = 9.0
_MOST_STEPS = 300
# Bad pixels are filled again until the noise falls by less than this factor.
_MOST_ESTIMATES, _SETTLED = 4, 0.85
_LEAST_LAPLACIAN = 1e-3  # holds the mean too


@dataclass(frozen=True)
class Start:
    statistics: list[Statistics]
    scene: Array

    @classmethod
    def from_data(cls, observation: Observation, strength: float) -> Start:
        """A crude filling of bad pixels looks like noise, so each better one is estimated again."""
        start = cls.for_statistics(
            observation, observation.estimate_statistics(is_filled=False), strength
        )
        for _ in range(_MOST_ESTIMATES if observation.needs_filling else 0):
            before = start.statistics
            start = cls.for_statistics(
                observation, observation.estimate_statistics(is_filled=True), strength
            )
            pairs = zip(start.statistics, before, strict=True)
            if all(new.sigma > _SETTLED * old.sigma for new, old in pairs):
                break
        return start

    @classmethod
    def for_statistics(
        cls, observation: Observation, statistics: list[Statistics], strength: float
    ) -> Start:
        """Tikhonov's estimate, with a penalty on the gradient of all but the trend."""
        laplacian = observation.canvas.laplacian()
        shapes = [each.colour(laplacian) * (laplacian + _LEAST_LAPLACIAN) for each in statistics]
        variances = _VARIANCE * np.array([each.contrast**2 for each in statistics])
        rho = prior_weights(
            statistics, strength / variances, shapes, strength, observation.has_gaps
        )
        return cls(
            statistics,
            FreeStep(observation.completions, statistics, _MOST_STEPS)(observation.trend(), rho),
        )


def gradient_weight(statistics: Statistics) -> float:
    """That of the start's penalty, beside the data's of 1."""
    return statistics.sigma**2 / (_VARIANCE * statistics.contrast**2)
