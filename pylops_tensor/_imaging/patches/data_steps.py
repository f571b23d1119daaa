"""Minimising ``|H x - b|^2 + rho |x - u|^2`` for each component, with or without bounds."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ..completion import Completion
from ..noise.spectrum import Statistics
from .constraints import Constraints

# The constants were chosen on the cases that docs/benchmarks.md names.

_RHO_RANGE = 1e-7, 1e4
# Gaps are filled by how rho grows with the frequency, which its lower limit would level.
_LEAST_IN_GAPS = 3e-6
# rho is at least this many times the PSF's squared error, or its dips would raise ghosts.
_PSF_ERROR_DAMPING = 20.0

# The gaps are filled until the objective seems within this many sigma^2 a pixel of its least.
_TOLERANCE = 1e-3
# That estimate misses the slow modes of a small rho, so the tolerance has this power of rho.
_SLOW_MODES = 0.6
_MOST_STEPS = 30
# Beyond this many entries, accuracy gives way to time, by the square root of the excess.
_LARGE_IMAGE = 2**18

_FEWEST_ADMM_STEPS, _MOST_ADMM_STEPS = 4, 16
# The weight of ADMM's own penalty over the mean of rho, and its over-relaxation.
_ADMM_COUPLING, _RELAXATION = 5.0, 1.7
# On a canvas of this many frames or more, conjugate gradients are too costly for each step of ADMM.
_WIDE_MARGINS = 2.0

Rho = Callable[[int], Array]  # of a component, made on demand to save memory


def prior_weights(
    statistics: list[Statistics],
    precisions: Array,
    shapes: list[Array],
    strength: float,
    has_gaps: bool,
) -> Rho:
    """The noise's power over the prior's, whose inverse is each of `precisions` times its shape."""

    def rho(c: int) -> Array:
        factor = min(statistics[c].sigma ** 2 * float(precisions[c]), _RHO_RANGE[1])
        factor = max(factor, _LEAST_IN_GAPS * has_gaps)
        floor = strength * _PSF_ERROR_DAMPING * statistics[c].psf_error ** 2
        return np.clip(factor * shapes[c] + floor, *_RHO_RANGE)

    return rho


class FreeStep:
    """Without bounds, the step is linear."""

    def __init__(
        self, completions: list[Completion], statistics: list[Statistics], steps: int = _MOST_STEPS
    ) -> None:
        self._completions, self._statistics, self._steps = completions, statistics, steps

    def __call__(self, prior: Array, rho: Rho) -> Array:
        """The result takes the place of `prior`."""
        for c, completion in enumerate(self._completions):
            minimise = _prepare(completion, self._statistics[c], rho(c), self._steps)
            prior[c] = completion.solve(completion.canvas.transform(prior[c]), minimise)
        return prior


class BoundedStep:
    """Steps of ADMM on the split ``x = w``, with w within bounds. They go on from call to call."""

    def __init__(
        self,
        completions: list[Completion],
        statistics: list[Statistics],
        constraints: Constraints,
        start: Array,
    ) -> None:
        self._completions = completions
        self._statistics = statistics
        self._project = constraints.project
        self._bounded = self._project(start.copy())
        self._multiplier = np.zeros_like(start)
        self._steps = max(
            round(_MOST_ADMM_STEPS / _tolerance_factor(start.size)), _FEWEST_ADMM_STEPS
        )

    def __call__(self, prior: Array, rho: Rho) -> Array:
        canvas = self._completions[0].canvas
        has_wide_margins = canvas.size >= _WIDE_MARGINS * math.prod(canvas.frame)
        # One weight for all components makes clipping the channels the exact projection.
        coupling = _ADMM_COUPLING * float(rho(0).mean())
        shares, anchors, fillers = [], [], []
        for c, completion in enumerate(self._completions):
            total = rho(c) + coupling
            minimise = _prepare(completion, self._statistics[c], total, _MOST_STEPS)
            fillers.append(completion.relax if has_wide_margins else minimise)
            shares.append(coupling / total)
            anchors.append((1 - shares[c]) * canvas.transform(prior[c]))
        dual = self._multiplier / coupling
        for _ in range(self._steps):
            for c, completion in enumerate(self._completions):
                target = canvas.transform(self._bounded[c] - dual[c])
                target *= shares[c]
                target += anchors[c]
                x = completion.solve(target, fillers[c])
                dual[c] += _RELAXATION * x + (1 - _RELAXATION) * self._bounded[c]
            self._bounded = self._project(dual.copy())
            dual -= self._bounded
        self._multiplier = coupling * dual
        return self._bounded.copy()


def _prepare(
    completion: Completion, statistics: Statistics, rho: Array, steps: int
) -> Callable[[Array], None]:
    """Set `rho`, and return what fills the gaps well enough for it."""
    completion.weigh(rho)
    pixels = len(completion.spectrum) * math.prod(completion.canvas.frame)
    tolerance = _TOLERANCE * statistics.sigma**2 * pixels * _tolerance_factor(pixels)
    tolerance *= min(float(rho.mean()), 1) ** _SLOW_MODES
    return functools.partial(completion.minimise, tolerance=tolerance, steps=steps)


def _tolerance_factor(entries: int) -> float:
    return math.sqrt(max(entries / _LARGE_IMAGE, 1))
