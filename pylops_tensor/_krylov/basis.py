"""Storage for the vectors of a Krylov basis."""

from collections.abc import Iterator

import numpy as np

from .._kernels import threads
from .._kernels.vectors import CHUNK, chunks
from .._typing import Array
from .spaces import Space

_LARGEST_BLOCK_BYTES = 2**27
_PARTS_PER_THREAD = 4


class BasisFullError(Exception):
    """The basis may not grow any further."""


class Basis:
    """Up to `capacity` vectors, held as rows of a few blocks so that BLAS can combine them.

    A vector is stored unscaled, with its divisor beside it: that saves a pass over memory.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self.space = space
        self.capacity = capacity
        self._blocks: list[Array] = []
        self._divisors: list[float] = []

    def __len__(self) -> int:
        return len(self._divisors)

    def next_slot(self) -> Array:
        """Room for one more vector. It joins the basis with `accept`."""
        count = len(self)
        if count >= self.capacity:
            raise BasisFullError
        allocated = sum(map(len, self._blocks))
        if count == allocated:
            most = max(1, _LARGEST_BLOCK_BYTES // max(1, self.space.vector_bytes))
            rows = min(count + 8, most, self.capacity - count)
            self._blocks.append(np.empty((rows, len(self.space.held)), self.space.dtype))
            allocated += rows
        return self._blocks[-1][count - allocated]

    def accept(self, divisor: float = 1.0) -> None:
        self._divisors.append(divisor)

    def dots(self, x: Array) -> Array:
        """The inner product of each vector with `x`, in double precision."""
        blocks, parts = self._pieces(len(self))
        dots = np.zeros((len(parts), len(self)), np.result_type(x, np.float64))

        def work(tasks: Iterator[tuple[int, slice]]) -> None:
            for index, part in tasks:
                conjugate = x[part].conj()
                for rows, block in blocks:
                    dots[index, rows] = block[:, part] @ conjugate

        threads.share(work, list(enumerate(parts)), len(parts) // _PARTS_PER_THREAD)
        return self.space.sum(dots.sum(axis=0).conj()) / self._divisors

    def add_combination(self, coefficients: Array, out: Array) -> None:
        """Add the first vectors, each times its coefficient, to `out`."""
        count = len(coefficients)
        weights = (coefficients / self._divisors[:count]).astype(out.dtype)
        blocks, parts = self._pieces(count)

        def work(tasks: Iterator[slice]) -> None:
            for part in tasks:
                for rows, block in blocks:
                    out[part] += weights[rows] @ block[:, part]

        threads.share(work, parts, len(parts) // _PARTS_PER_THREAD)

    def orthogonalise(self, x: Array, over_reals: bool) -> float:
        """Remove from `x` its part in this orthonormal basis, and return the norm left."""
        norm = self.space.norm(x)
        for _ in range(2):  # a second round is needed only after heavy cancellation
            dots = self.dots(x)
            self.add_combination(-(dots.real if over_reals else dots), x)
            before, norm = norm, self.space.norm(x)
            if norm >= 0.7 * before:
                break
        return norm

    def as_matrix(self) -> Array:
        """The vectors as columns."""
        matrix = np.empty((len(self), len(self.space.held)), self.space.dtype)
        for rows, block in self._filled(len(self)):
            np.divide(block, np.array(self._divisors[rows])[:, None], out=matrix[rows])
        return matrix.T

    def entries(self, positions: list[int]) -> Array:
        """Row ``i`` holds entry ``positions[i]`` of each vector."""
        rows = [block[:, positions] for _, block in self._filled(len(self))]
        return np.concatenate(rows).T / self._divisors

    def _pieces(self, count: int) -> tuple[list[tuple[slice, Array]], list[slice]]:
        """The blocks of the first `count` vectors, and stretches that BLAS takes on one thread."""
        blocks = list(self._filled(count))
        tallest = max((len(block) for _, block in blocks), default=1)
        length = min(max(threads.SMALL_PRODUCT // tallest, 256), CHUNK)
        return blocks, list(chunks(len(self.space.held), length))

    def _filled(self, count: int) -> Iterator[tuple[slice, Array]]:
        start = 0
        for block in self._blocks:
            stop = min(start + len(block), count)
            if start < stop:
                yield slice(start, stop), block[: stop - start]
            start = stop
