"""The rounds that any picture takes: how many, at which levels, and in which components."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from ..._typing import Array


@dataclass(frozen=True)
class Pace:
    """The level s falls from the `first` to the `last`. Each has shares of contrast and of sigma.

    Patches are matched on the start, and then on x of each of the `guiding_rounds`. `ridge` is a
    factor on the denoiser's variance.
    """

    rounds: int
    first: tuple[float, float]
    last: tuple[float, float]
    momentum: float
    guiding_rounds: Container[int]
    ridge: float = 1.0

    def levels(self, contrasts: Array, sigmas: Array | float) -> Array:
        """For each round, and each component. A faint one starts lower, whatever the noise."""
        noise = sigmas * contrasts / contrasts.max()
        first = np.hypot(self.first[0] * contrasts, self.first[1] * noise)
        last = np.hypot(self.last[0] * contrasts, self.last[1] * sigmas)
        return np.geomspace(np.maximum(first, last), last, self.rounds)


# The first two were chosen on the cases that docs/benchmarks.md names, and the last by judgement.
# Under a blur, x of later rounds would only confirm its own groups.
UNDER_A_BLUR = Pace(12, first=(1.4, 0), last=(0.12, 0.1), momentum=0.75, guiding_rounds=(3,))
UNDER_ANY_OPERATOR = Pace(20, (1, 0.5), (0.05, 0.05), momentum=0.8, guiding_rounds=(8,), ridge=0.5)
DENOISING = Pace(6, first=(0, 1.5), last=(0, 0.3), momentum=0.5, guiding_rounds=())


@dataclass(frozen=True)
class Plan:
    """None of it belongs to a place, so tiles can share it.

    `levels` holds s for each round and component. The first component guides all if they
    `are_aligned`, and the prior sees them after a further `rotation`.
    """

    pace: Pace
    levels: Array
    strength: float = 1.0
    are_aligned: bool = True
    rotation: Array | None = None
