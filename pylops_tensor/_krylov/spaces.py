"""Vector spaces whose vectors may be spread over several processes.

A vector is the flat NumPy array of the entries that this process holds.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._kernels import vectors
from .._typing import Array

Value = TypeVar("Value")

_POOLED = 2**18  # entries that stand for a vector on several processes


class Communicator:
    """The processes that solve one problem together, as in MPI. This one works alone."""

    rank, size = 0, 1

    def allgather(self, value: Value) -> list[Value]:
        """Every rank's `value`, in the same order for all."""
        return [value]

    def agree(self, value: Hashable) -> bool:
        """Whether all ranks have the same `value`."""
        return len(set(self.allgather(value))) == 1

    def ranks_on_this_machine(self) -> int:
        return 1

    @contextlib.contextmanager
    def collectively(self) -> Iterator[None]:
        """Raise on all ranks what the block raises on any. The block must not communicate."""
        yield


@dataclass(frozen=True)
class Space:
    """Vectors of `size` entries, of which this process holds those in `held`."""

    size: int
    held: range
    dtype: np.dtype
    comm: Communicator = field(default_factory=Communicator)
    is_replicated: bool = False

    @classmethod
    def whole(cls, size: int, dtype: DTypeLike) -> Space:
        return cls(int(size), range(size), np.dtype(dtype))

    def of_type(self, dtype: DTypeLike) -> Space:
        return replace(self, dtype=np.dtype(dtype))

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def real_dimension(self) -> int:
        return self.size * (1 + self.is_complex)

    @property
    def vector_bytes(self) -> int:
        return len(self.held) * self.dtype.itemsize

    def is_like(self, other: Space) -> bool:
        """Whether a vector of one is a vector of the other."""
        return all(self.comm.allgather((self.held, self.dtype) == (other.held, other.dtype)))

    def empty(self) -> Array:
        return np.empty(len(self.held), self.dtype)

    def zeros(self) -> Array:
        return np.zeros(len(self.held), self.dtype)

    def ones(self) -> Array:
        return np.ones(len(self.held), self.dtype)

    def signs(self, seed: int) -> Array:
        out = self.empty()
        self.fill_with_signs(seed, out)
        return out

    def noise(self, seed: int = 0) -> Array:
        out = self.empty()
        self.fill_with_noise(seed, out)
        return out

    def sum(self, share: Any) -> Any:
        return sum(self._shares(share))

    def max(self, values: Array) -> float:
        """The largest of the `values` of all processes."""
        return max(self._shares(float(np.max(values, initial=-math.inf))))

    def min(self, values: Array) -> float:
        return min(self._shares(float(np.min(values, initial=math.inf))))

    def count_nonzero(self, values: Array) -> int:
        return self.sum(int(np.count_nonzero(values)))

    def pooled(self, values: Array) -> Array:
        """Those of all processes, for a quantile. Between several, only a sample is sent."""
        if self.comm.size == 1:
            return values
        stride = self.sum(values.size) // _POOLED | 1
        return np.concatenate(self._shares(values[::stride]))

    def sum_of_squares(self, x: Array) -> float:
        return self.sum(vectors.sum_of_squares(x))

    def dot(self, x: Array, y: Array) -> complex:
        return self.sum(vectors.dot(x, y))

    def norm(self, x: Array, squares: float | None = None) -> float:
        return math.hypot(*self._shares(vectors.norm(x, squares)))

    def fill_with_signs(self, seed: int, out: Array) -> float:
        """Random signs that do not depend on how the vector is spread. Returns their norm."""
        parts = vectors.as_real(out)
        start = self.held.start * (1 + self.is_complex)
        bits = np.random.PCG64([0x6B6F6C75, seed])
        bits.advance(start // 64)
        words = bits.random_raw(parts.size // 64 + 2).astype("<u8")
        signs = np.unpackbits(words.view(np.uint8)).view(np.int8)[start % 64 :][: parts.size]
        signs *= 2
        np.subtract(signs, 1, out=parts)
        return math.sqrt(self.real_dimension)

    def fill_with_noise(self, seed: int, out: Array) -> float:
        """The same with uniform numbers of variance 1, whose sums do not cancel exactly."""
        parts = vectors.as_real(out)
        bits = np.random.PCG64([0x6E6F6973, seed])
        bits.advance(self.held.start * (1 + self.is_complex))
        for part in vectors.chunks(parts.size):
            parts[part] = np.random.Generator(bits).uniform(-1, 1, part.stop - part.start) * 3**0.5
        return self.norm(out)

    def _shares(self, share: Value) -> list[Value]:
        shares = self.comm.allgather(share)
        return shares[:1] if self.is_replicated else shares
