"""Half-quadratic splitting with a denoiser as the prior, for any way to fit the data.

A round fits the data near the last estimate u, and denoises the result at a level s:

    x = argmin |W (op x - b)|^2 + rho |x - u|^2,    u = denoise(x, s).

s falls from round to round, and ``rho`` is proportional to ``1 / s^2``. A last fit restores what
the data knows better than the denoiser does.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import real_number
from ..._kernels.patches import denoise
from ..._kernels.vectors import combine
from ..._typing import Array
from .channels import mix
from .plan import Plan

# The constants were chosen on the cases that docs/benchmarks.md names.

# rho times s^2. With much less, the denoiser would take the noise of x for detail.
_COUPLING = 0.35
# So any strength below this goes to the last fit alone, down to that fraction of it.
LEAST_STRENGTH, _MOST_SHARPENING = 0.6, 10
# The denoiser's variance over s^2. In a signal, the error of x crowds into fewer patterns.
_RIDGE, _RIDGE_OF_SIGNALS = 1.25, 4.0
# The pilot is u, with this share of what the data has just added to it.
_PILOT_DATA_SHARE = 0.27


@dataclass
class Rounds:
    """Iterating updates `scene`, a stack of components, and yields each round's rho.

    `fit` takes u, which it may overwrite, and a rho for each component; `project` enforces what is
    known of the scene. `spread` is a factor on the square of s at each pixel. A `denoiser` of x
    and s replaces ours.
    """

    plan: Plan
    scene: Array
    fit: Callable[[Array, Array], Array]
    project: Callable[[Array], Array]
    spread: Array | None = None
    denoiser: Callable[[Array, Array], Array] | None = None

    def __len__(self) -> int:
        return len(self.plan.levels)

    def __iter__(self) -> Iterator[Array]:
        plan, pace, rotation = self.plan, self.plan.pace, self.plan.rotation
        back = None if rotation is None else rotation.T
        guiding = slice(1 if plan.are_aligned else None)
        ridge = pace.ridge * (_RIDGE if self.scene.ndim > 3 else _RIDGE_OF_SIGNALS)
        strength = max(plan.strength, LEAST_STRENGTH)

        ahead, pilot = self.scene.copy(), mix(rotation, self.scene).copy()
        guides = pilot[guiding].copy()
        for turn, s in enumerate(plan.levels):
            rho = strength * _COUPLING / s**2
            fitted = mix(rotation, self.fit(ahead, rho))
            if turn in pace.guiding_rounds:
                guides = fitted[guiding].copy()
            if self.denoiser:
                fitted = self.denoiser(fitted, s)
            else:
                _blend(mix(rotation, self.scene), fitted, _PILOT_DATA_SHARE, out=pilot)
                denoise(fitted, pilot, guides, ridge * s**2, self.spread, turn, out=fitted)
            previous, self.scene = self.scene, self.project(mix(back, fitted))
            ahead = _blend(self.scene, previous, -pace.momentum, out=previous)
            if turn == len(self) - 1:
                uncertainty = s * min(strength / plan.strength, _MOST_SHARPENING)
                self.scene = self.project(self.fit(self.scene, strength / uncertainty**2))
            yield rho


def check_strength(strength: Any) -> float:
    if (strength := real_number(strength, "strength", at_least=-math.inf)) <= 0:
        raise ValueError("strength must be positive. 1 is the default, and 0.5 is already sharp.")
    return strength


def with_progress(rounds: Any) -> Iterator[Any]:
    """`rounds` has a length, and yields once for each."""
    times = [time.perf_counter()]
    for done, rho in enumerate(rounds, 1):
        times.append(time.perf_counter())
        # The first round may have compiled the loops, so the latest ones are the better guide.
        left = (len(rounds) - done) * float(np.median(np.diff(times)[min(done - 1, 1) :]))
        spent = times[-1] - times[0]
        print(
            f"round {done:2d} of {len(rounds)}: {spent:.1f} s, about {left:.1f} s left", flush=True
        )
        yield rho


def _blend(start: Array, end: Array, share: float, out: Array) -> Array:
    combine(1 - share, start.reshape(-1), share, end.reshape(-1), out.reshape(-1))
    return out
