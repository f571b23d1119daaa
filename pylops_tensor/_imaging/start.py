"""Where `restore` starts: the noise, and the linear estimate for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .data_steps import FreeStep, prior_weights
from .observation import Observation
from .spectrum import Levels

# The constants were chosen on the cases that docs/restoring.md names.

# Of the differences between neighbours in the scene, over its squared contrast.
_VARIANCE = 9.0
_MOST_STEPS = 300
# Bad pixels are filled again until the noise falls by less than this factor.
_MOST_JUDGEMENTS, _SETTLED = 4, 0.85


@dataclass(frozen=True)
class Start:
    levels: list[Levels]
    scene: Array

    @classmethod
    def judged(cls, seen: Observation, strength: float) -> Start:
        """A crude filling of bad pixels looks like noise, so each better one is judged again."""
        start = cls.for_levels(seen, seen.judge(is_filled=False), strength)
        for _ in range(_MOST_JUDGEMENTS if seen.has_bad_pixels else 0):
            before, start = start.levels, cls.for_levels(seen, seen.judge(is_filled=True), strength)
            pairs = zip(start.levels, before, strict=True)
            if all(new.sigma > _SETTLED * old.sigma for new, old in pairs):
                break
        return start

    @classmethod
    def for_levels(cls, seen: Observation, levels: list[Levels], strength: float) -> Start:
        """Tikhonov's estimate, with a penalty on the gradient of all but the trend."""
        laplacian = seen.canvas.laplacian()
        shapes = [each.colour(laplacian) * (laplacian + 1e-3) for each in levels]
        variances = _VARIANCE * np.array([each.contrast**2 for each in levels])
        rho = prior_weights(levels, variances, shapes, strength)
        return cls(levels, FreeStep(seen.completions, levels, _MOST_STEPS)(seen.trend(), rho))
