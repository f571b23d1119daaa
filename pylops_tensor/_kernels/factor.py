"""One factor, and the structure that decides how it is applied."""

from __future__ import annotations

import enum
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from .._typing import Array

# Above these shares of non-zero entries, dense BLAS beats tiles and CSR respectively.
_BAND_SHARE = 1 / 3
_SPARSE_SHARE = 1 / 20
# A factor up to this size is cheap whatever its structure.
SHORT_AXIS = 48
MOST_DIAGONALS = 96


class MatrixFree(Protocol):
    """A factor known only by its action on the columns of a matrix."""

    shape: tuple[int, int]
    dtype: np.dtype

    def __matmul__(self, columns: Array) -> Array: ...

    def adjoint(self) -> MatrixFree: ...


class Structure(enum.Enum):
    IDENTITY = enum.auto()
    DIAGONAL = enum.auto()
    BANDED = enum.auto()
    SPARSE = enum.auto()
    DENSE = enum.auto()
    MATRIX_FREE = enum.auto()


@dataclass(frozen=True, eq=False)
class Factor:
    """A dense array, a canonical CSR array or a `MatrixFree` that nobody else changes."""

    matrix: Any
    # If it is ``multiple * base + shift * I``, the base's decompositions serve for it too.
    origin: tuple[Factor, complex, complex] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.matrix, np.ndarray) or scipy.sparse.issparse(self.matrix)

    @cached_property
    def csr(self) -> Any:
        return scipy.sparse.csr_array(self.matrix)

    @cached_property
    def structure(self) -> Structure:
        if not self.is_explicit:
            return Structure.MATRIX_FREE
        rows, columns = self.shape
        is_dense = isinstance(self.matrix, np.ndarray)
        filled = np.count_nonzero(self.matrix if is_dense else self.matrix.data)
        if rows == columns and filled == np.count_nonzero(diagonal := self.matrix.diagonal()):
            return Structure.IDENTITY if (diagonal == 1).all() else Structure.DIAGONAL
        if filled > _BAND_SHARE * rows * columns:
            return Structure.DENSE
        # A band may slope, as in a resampling, but neighbouring rows must share their columns.
        height = 8
        width = tile_windows(self.csr, height)[1]
        if width <= 4 * (filled / rows + height):
            return Structure.BANDED
        return Structure.SPARSE if filled < _SPARSE_SHARE * rows * columns else Structure.DENSE

    @cached_property
    def is_hermitian(self) -> bool:
        return self.is_explicit and self.equals(self.adjoint())

    @property
    def is_light(self) -> bool:
        """Whether its products are small, so that our threads serve better than BLAS's."""
        cheap = (Structure.IDENTITY, Structure.DIAGONAL, Structure.BANDED)
        return self.structure in cheap or (self.is_explicit and max(self.shape) <= SHORT_AXIS)

    @cached_property
    def is_narrow(self) -> bool:
        """Whether it is light and spans few diagonals, the main one included."""
        if self.structure in (Structure.IDENTITY, Structure.DIAGONAL) or not self.is_light:
            return self.is_light
        entries = self.csr.tocoo()
        offsets = entries.col - entries.row
        return bool(offsets.max(initial=0) - offsets.min(initial=0) < MOST_DIAGONALS)

    def scaled(self, multiple: complex, shift: complex = 0) -> Factor:
        if multiple == 1 and shift == 0:
            return self
        multiple, shift = (z if z.imag else z.real for z in (multiple, shift))
        matrix = self._entries() * multiple
        if shift:
            matrix = matrix + shift * scipy.sparse.eye_array(self.shape[0])
        return replace(_canonical(matrix), origin=(self, multiple, shift))

    def plus(self, other: Factor) -> Factor:
        return _canonical(self._entries() + other._entries())

    def times(self, other: Factor) -> Factor:
        return _canonical(self._entries() @ other._entries())

    def _entries(self) -> Any:
        """In double precision, and sparse if that pays."""
        if not self.is_explicit:
            raise TypeError("A matrix-free factor has no entries to compute with.")
        matrix = self.matrix if self.structure is Structure.DENSE else self.csr
        return matrix.astype(np.result_type(matrix.dtype, float), copy=False)

    def dense(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        return self.matrix.toarray() if self.is_explicit else self.matrix @ np.eye(self.shape[1])

    def equals(self, other: Factor | None) -> bool:
        if other is None or self.shape != other.shape:
            return False
        if not (self.is_explicit and other.is_explicit):
            return self.matrix is other.matrix
        return self is other or not (self.matrix != other.matrix).sum()

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for copies of one factor in different processes."""
        places: list[Array] = []
        if not self.is_explicit:
            probe = np.random.default_rng(0).integers(1, 2**10, (self.shape[1], 1))
            entries = self.matrix @ probe.astype(self.dtype)
        elif isinstance(self.matrix, np.ndarray):
            entries = self.matrix
        else:
            entries, places = self.matrix.data, [self.matrix.indices, self.matrix.indptr]
        # Single precision forgives the last bits, in which two machines' libraries may differ.
        fractions, powers = np.frexp([entries.real, entries.imag])
        parts = [np.rint(fractions * 2**24), powers, *places]
        return *self.shape, *(zlib.crc32(np.ascontiguousarray(p, np.int64).data) for p in parts)

    def adjoint(self) -> Factor:
        if not self.is_explicit:
            return Factor(self.matrix.adjoint())
        flipped = self.matrix.conj().T
        return Factor(flipped if isinstance(flipped, np.ndarray) else flipped.tocsr())


def _canonical(matrix: Any) -> Factor:
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return Factor(matrix)


def identity(n: int, dtype: np.dtype) -> Factor:
    return Factor(scipy.sparse.eye_array(n, dtype=dtype, format="csr"))


def tile_windows(csr: Any, height: int) -> tuple[Array, int]:
    """First columns and common width of windows that cover each group of `height` rows."""
    rows, columns = csr.shape
    edges = csr.indptr[np.minimum(np.arange(0, rows + height, height), rows)]
    occupied = edges[:-1] < edges[1:]
    starts = np.zeros(occupied.size, np.intp)
    if not occupied.any():
        return starts, 1
    starts[occupied] = np.minimum.reduceat(csr.indices, edges[:-1][occupied])
    lasts = np.maximum.reduceat(csr.indices, edges[:-1][occupied])
    width = int((lasts - starts[occupied]).max()) + 1
    return np.minimum(starts, columns - width), width


def cut_tiles(csr: Any, height: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Cut a band into dense tiles, shaped (count, height, width), and give their first columns."""
    starts, width = tile_windows(csr, height)
    entries = csr.tocoo()
    tile, row = np.divmod(entries.row, height)
    tiles = np.zeros((starts.size, height, width), dtype)
    tiles[tile, row, entries.col - starts[tile]] = entries.data
    return tiles, starts
