"""What is asked of a method for trains, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .. import _memory
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array
from .chain import Chain
from .cores import Cores, log_norm, orthogonalised, ranks, scaled, truncated

_COPIES = 40  # of the solution, beside those that the operator's ranks make
_FINEST = 1e-16  # rounding
_TYPICAL_GAIN = 0.3  # of the operator on the error of a rounding, over its norm
_ROUNDING, _LEAST_ACCURACY = 1e-14, 1e-5
_SPARE = 3.0  # by which a further rounding aims below rtol


@dataclass(frozen=True)
class Attempt:
    x: list[Array]
    residual: float  # the true norm
    method: str
    history: list[float] = field(default_factory=list)  # an estimate for each step

    @property
    def rank(self) -> int:
        return max(ranks(self.x))


@dataclass(frozen=True)
class Goal:
    """``||b - op x|| <= rtol``, in double precision. b has norm 1, and `op` about that."""

    op: KroneckerSum
    b: Cores
    rtol: float
    max_rank: float
    maxiter: int | None
    say: Callable[[str], None]  # shows progress

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.op)

    @cached_property
    def affordable_rank(self) -> int:
        entries = _memory.available_bytes() / self.b[0].itemsize
        states = [max(link.after for link in links) + 1 for links in self.chain.links]
        dims, widest = self.op.dims, max(states)
        at_the_ends = entries / ((_COPIES / 4 + 3 * widest) * (dims[0] + dims[-1]))
        inside = entries / ((_COPIES + 3 * widest**2) * (sum(dims[1:-1]) or 1))
        return max(int(min(at_the_ends, math.sqrt(inside))), 1)

    @property
    def most_rank(self) -> int:
        return int(min(self.max_rank, self.affordable_rank))

    def is_at_rounding(self, found: Attempt) -> bool:
        """Whether the rounding errors of x alone explain its residual."""
        floor = _ROUNDING * float(np.exp(log_norm(found.x)))
        return found.residual <= min(floor, _LEAST_ACCURACY)

    def attempt(self, x: list[Array], method: str, history: list[float] | None = None) -> Attempt:
        return Attempt(x, self.chain.residual(x, self.b), method, history or [])

    def compressed(self, x: Cores, method: str, history: list[float] | None = None) -> Attempt:
        """With about the lowest ranks that meet the goal, or else as accurate as it can be.

        The residual grows in proportion to the tolerance of a rounding, so a few trials find it.
        """
        bases, logarithm = orthogonalised(x)

        def trial(tolerance: float) -> Attempt:
            cores = scaled(truncated(bases, tolerance, self.most_rank), logarithm)
            return self.attempt(cores, method, history)

        stretch = _TYPICAL_GAIN * math.exp(logarithm)
        tolerance = max(self.rtol / max(stretch, _SPARE), _FINEST)
        found = trial(tolerance)
        while found.residual > self.rtol and tolerance > _FINEST and found.rank < self.most_rank:
            tolerance = max(tolerance * self.rtol / found.residual / _SPARE, _FINEST)
            coarser, found = found, trial(tolerance)
            if not found.residual < coarser.residual / _SPARE**0.5:  # the rounding is not to blame
                return found if found.residual <= self.rtol else coarser
        return found
