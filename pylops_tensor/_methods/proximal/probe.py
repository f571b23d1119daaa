"""The degrees of freedom of an estimator that is not linear (Ramani, Blu and Unser, 2008).

Near its solution it is linear in the data. So a second iteration, on data that differs by small
random signs, gives Hutchinson's estimate of the trace that GCV and UPRE need.
"""

import math
from typing import Generic, Protocol, Self, TypeVar

from ..._run.probes import white_probes
from ..._typing import Array
from ..penalised.pencil import Pencil

_PERTURBATION = 0.25  # in deviations of the noise
_LEAST_POWER = 0.4  # of the precision: the least noise that is believed


class State(Protocol):
    @property
    def residual(self) -> Array: ...

    def perturbed(self, change: Array) -> Self:
        """The same state for the data ``b + change``."""

    def draw_towards(self, leader: Self, share: float) -> None:
        """Keep only this `share` of the difference from the `leader`."""


Iteration = TypeVar("Iteration", bound=State)


class Probe(Generic[Iteration]):
    """Its `state` must take each step that the `leader` takes. `noise` is relative to the data."""

    def __init__(self, leader: Iteration, pencil: Pencil, noise: float) -> None:
        self._leader, self._space = leader, pencil.op.range
        self._least = pencil.op.eps**_LEAST_POWER * math.sqrt(pencil.least_share)
        self._size = self._size_for(noise)
        self.state = leader.perturbed(self._size * self._signs())

    def stay_below(self, noise: float) -> None:
        if (size := self._size_for(noise)) < self._size / 2:
            self.state.draw_towards(self._leader, size / self._size)
            self._size = size

    def trace(self) -> float:
        """The degrees of freedom that are left to the residual."""
        response = self.state.residual - self._leader.residual
        return self._space.dot(self._signs(), response).real / self._size

    def _size_for(self, noise: float) -> float:
        return _PERTURBATION * max(noise, self._least) / math.sqrt(self._space.real_dimension)

    def _signs(self) -> Array:
        return white_probes(self._space, 1)[0]
