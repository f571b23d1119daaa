"""What `posterior` asks of a method for ``H = A'A + mu L'L``, where the noise has size 1."""

import abc
import contextlib
from typing import Any

import numpy as np

from .._typing import Array


class Covariance(abc.ABC):
    """The pseudo-inverse of H. Counts and determinants are over the real numbers."""

    method: str
    accuracy = 0.0  # the relative error of a deviation
    has_converged = True
    has_null_space = False  # as far as is known
    lock: Any = (
        contextlib.nullcontext
    )  # ``with lock():`` around each use, if threads must take turns

    @abc.abstractmethod
    def solve(self, right: Array) -> Array: ...

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """A deviation from the mean."""

    @abc.abstractmethod
    def variances(self, roots: list[Array] | None) -> Array:
        """Of x or, given `roots`, of their Kronecker product with it. Infinite if unconstrained."""

    @abc.abstractmethod
    def freedom(self) -> float:
        """What the fit takes from the data."""

    @abc.abstractmethod
    def volume(self) -> tuple[float, int]:
        """``log |H| - log |mu L'L|`` without their null spaces, and the difference in rank."""
