"""What is asked of a method for ``op x = b``, and what it reports."""

import math
from dataclasses import dataclass, field

import numpy as np

from .._checks import EPS
from .._kernels import vectors
from .._run.accuracy import rounding_limit
from .._typing import Array

# An estimate from one random sample is this much too small once in a dozen times.
SAFETY = 10
# A backward error of this many times the precision is all rounding.
ROUNDING_ERRORS = 50
# b may have been computed from numbers this much larger, as from a signal on a large constant.
_CANCELLATION = 1000
# Where rounding errors keep x from rtol, three digits still count as success.
_LEAST_ACCURACY = 1e-3
# If rounding the operator's entries moves x by this much, they do not determine it.
_LARGEST_SENSITIVITY = 0.1


@dataclass(frozen=True)
class Goal:
    rtol: float  # of x
    maxiter: int
    data_eps: float
    entry_eps: float  # of the operator's entries, as they are stored
    product_eps: float

    @property
    def negligible(self) -> float:
        """A relative residual that the rounding of the input explains, with a wide margin."""
        eps = max(self.data_eps, self.entry_eps, self.product_eps)
        return max(eps ** (2 / 3), _CANCELLATION * eps)

    @property
    def least_accuracy(self) -> float:
        return max(self.rtol, _LEAST_ACCURACY, rounding_limit(self.product_eps))

    def is_consistent(self, residual: Array, b: Array, terms: Array, weights: Array) -> bool:
        """Whether a negligible change in each entry of b removes a least-squares residual.

        `terms` is about ``|op| |x| + |b|``, and the `weights` even out the rows.
        """
        typical = vectors.norm(weights * terms) / math.sqrt(b.size) / weights
        rounding = ROUNDING_ERRORS * max(EPS, self.product_eps) * (terms + typical)
        # The rounding errors of long rows would hide the residual of short ones.
        excess = np.where(abs(residual) > rounding, abs(residual), 0)
        # Least squares moves errors from row to row, but keeps their part along the residual.
        size = vectors.norm(excess)
        return size == 0 or bool(size <= excess / size @ (self.negligible * abs(b) + rounding))


@dataclass(frozen=True)
class Outcome:
    x: Array
    residual: float  # the true norm
    how: str
    error: float = math.inf  # of x, relative: an estimate on the safe side
    condition: float = 0.0  # the relative change in x, over one in each entry of op and b
    is_least_norm: bool = False
    is_consistent: bool = True
    is_out_of_steps: bool = False
    history: list[float] = field(default_factory=list)  # an iteration's residual norms

    def is_determined(self, goal: Goal) -> bool:
        return self.condition * goal.entry_eps <= _LARGEST_SENSITIVITY

    def is_accurate(self, goal: Goal) -> bool:
        return self.error <= goal.least_accuracy and self.is_determined(goal)

    def is_precise(self, goal: Goal) -> bool:
        is_within_rtol = self.error <= max(goal.rtol, math.sqrt(goal.product_eps))
        return is_within_rtol and self.is_accurate(goal)

    def is_solved(self, goal: Goal) -> bool:
        return self.is_accurate(goal) and self.is_consistent
