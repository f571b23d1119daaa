"""Preconditioned conjugate gradients (Hestenes and Stiefel), for every method that needs them."""

import functools
import math
from collections.abc import Callable

from .._kernels import vectors
from .._typing import Array
from .spaces import Space


class ConjugateGradients:
    """For ``H x = g``. It updates `x` and ``descent = g - H x`` in place.

    ``times(p, out)`` sets ``out = H p`` and returns ``p' H p``.
    """

    def __init__(
        self,
        space: Space,
        times: Callable[[Array, Array], float],
        precondition: Callable[[Array], Array],
        x: Array,
        descent: Array,
    ) -> None:
        self._space, self._times, self._precondition = space, times, precondition
        self.x, self.descent = x, descent
        self._direction: Array | None = None
        self._product = space.empty()
        self.energy = math.inf  # of the descent, in the preconditioner's metric
        self.length = self.ratio = 0.0  # the alpha and the beta of the last step
        self.norm = self.step_norm = 0.0  # of x, and of that step
        self.descent_norm = math.inf

    @functools.cached_property
    def correction(self) -> Array:
        return self._precondition(self.descent)

    def step(self) -> bool:
        """False if there is none left to take."""
        space, p = self._space, self.correction
        del self.correction
        earlier, self.energy = self.energy, space.dot(self.descent, p).real
        if not self.energy > 0:
            return False
        self.ratio = self.energy / earlier
        if self._direction is not None:
            vectors.add_multiple(self.ratio, self._direction, p)
        self._direction = p
        curvature = self._times(p, self._product)
        if not curvature > 0:
            return False
        self.length = self.energy / curvature
        self.step_norm = self.length * space.norm(p)
        self.norm = self._add(self.length, p, self.x)
        self.descent_norm = self._add(-self.length, self._product, self.descent)
        return True

    def solve(self, goal: float, most_steps: int) -> bool:
        """Whether so many steps bring the norm of the `descent` down to the `goal`."""
        self.descent_norm = self._space.norm(self.descent)
        for _ in range(most_steps):
            if self.descent_norm <= goal or not self.step():
                break
        return self.descent_norm <= goal

    def _add(self, length: float, step: Array, out: Array) -> float:
        return self._space.norm(out, vectors.combine(length, step, 1, out, out))
