"""Minimising ``|H x - b|^2 + rho |x - u|^2`` for each component, with or without bounds."""

import functools
from collections.abc import Callable

import numpy as np

from .._typing import Array
from .completion import Completion
from .constraints import Constraints

# The constants were chosen on the cases that docs/restoring.md names.

# The gaps are filled until the objective seems within this many sigma^2 a pixel of its least.
_TOLERANCE = 1e-3
# That estimate misses the slow modes of a small rho, so the tolerance has this power of rho.
_SLOW_MODES = 0.6
# Large frames have a smaller share of borders and dearer steps, so it has this one of their size.
_THRIFT = 0.5
# The weight of ADMM's own penalty over the mean of rho, and its over-relaxation.
_ADMM_COUPLING = 5.0
_RELAXATION = 1.7

Rho = Callable[[int], Array]  # for a component


class FreeStep:
    """Without bounds, the step is linear. `sigmas` are the components' noise."""

    def __init__(self, completions: list[Completion], sigmas: Array, steps: int) -> None:
        self._completions, self._sigmas, self._steps = completions, sigmas, steps

    def __call__(self, prior: Array, rho: Rho) -> Array:
        """The result takes the place of `prior`."""
        for c, completion in enumerate(self._completions):
            completion.weigh(weights := rho(c))
            pixels = completion.canvas.crop(prior[c]).size
            tolerance = _TOLERANCE * float(self._sigmas[c]) ** 2 * pixels
            tolerance *= min(float(weights.mean()), 1) ** _SLOW_MODES
            tolerance *= max(pixels / 2**18, 1) ** _THRIFT
            minimise = functools.partial(completion.minimise, tolerance=tolerance, steps=self._steps)
            prior[c] = completion.solve(completion.canvas.transform(prior[c]), minimise)
        return prior


class BoundedStep:
    """Steps of ADMM on the split ``x = w``, with w within bounds. They go on from call to call."""

    def __init__(
        self, completions: list[Completion], constraints: Constraints, start: Array, steps: int
    ) -> None:
        self._completions, self._project, self._steps = completions, constraints.project, steps
        self._bounded, self._multiplier = self._project(start.copy()), np.zeros_like(start)

    def __call__(self, prior: Array, rho: Rho) -> Array:
        transform = self._completions[0].canvas.transform
        # One weight for all components makes clipping the channels the exact projection.
        coupling = _ADMM_COUPLING * float(rho(0).mean())
        shares, anchors = [], []
        for c, completion in enumerate(self._completions):
            total = rho(c) + coupling
            completion.weigh(total)
            shares.append(coupling / total)
            anchors.append((1 - shares[c]) * transform(prior[c]))
        dual = self._multiplier / coupling
        for _ in range(self._steps):
            for c, completion in enumerate(self._completions):
                target = transform(self._bounded[c] - dual[c])
                target *= shares[c]
                target += anchors[c]
                x = completion.solve(target, completion.relax)
                dual[c] += _RELAXATION * x + (1 - _RELAXATION) * self._bounded[c]
            self._bounded = self._project(dual.copy())
            dual -= self._bounded
        self._multiplier = coupling * dual
        return self._bounded.copy()
