"""What an iterative solver needs from its growing subspace."""

import abc
from typing import NamedTuple

from .._parameter.curves import Curve
from .._typing import Array


class Estimate(NamedTuple):
    """A solution of the projected problem, in units where data and operator have size 1."""

    mu: float
    y: Array  # coordinates in an orthonormal basis
    residual: float
    lower_bound: float = 0.0
    satisfied: bool = False  # by the rule
    curve: Curve | None = None
    lower_curve: Curve | None = None


class Band(NamedTuple):
    """Where the residual norm is to land, in the same units."""

    low: float
    high: float


class Subspace(abc.ABC):
    """A Krylov process together with the way that it chooses mu."""

    scale = 1.0  # the operator's unit
    operator_norm = 1.0  # in that unit, as far as the process has seen
    is_backward_stable = False  # whether a converged x solves a problem within rounding errors
    caveat = ""  # another reason why the residual may stop falling

    @property
    @abc.abstractmethod
    def steps(self) -> int: ...

    @property
    @abc.abstractmethod
    def exhausted(self) -> bool: ...

    def look_ahead(self) -> None:  # noqa: B027
        """Begin the next step, if that can show the space to be exhausted."""

    @abc.abstractmethod
    def extend(self) -> None:
        """Take one step, or find that the space is exhausted."""

    def is_needlessly_long(self, step: float, residual: float) -> bool:
        """Whether a far shorter step from x0, outside the space, has this relative residual."""
        return False

    def release(self) -> None:  # noqa: B027
        """Free the vectors. No step or combination will follow."""

    @abc.abstractmethod
    def estimate(self, band: Band | None, is_last: bool) -> Estimate:
        """Choose mu for the present space. `is_last` says that no more steps will follow."""

    @abc.abstractmethod
    def overlap(self, x: Array) -> complex:
        """The inner product of the newest orthonormal basis vector with `x`. Called each step."""

    @abc.abstractmethod
    def add_combination(self, y: Array, out: Array) -> None:
        """Add the vector with coordinates `y` to `out`."""
