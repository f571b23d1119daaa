"""The inverses of many Hermitian positive definite Toeplitz matrices at once."""

import numpy as np
import scipy.fft

from .._kernels.fourier import fft_workers
from .._typing import Array


class ToeplitzInverse:
    """`columns` holds each matrix's first column along axis 0. The other axes count the matrices.

    By the Gohberg-Semencul formula, the inverse is ``A A' - B B'`` for two triangular Toeplitz
    matrices that its first column determines. Their products are convolutions.
    """

    def __init__(self, columns: Array) -> None:
        first = _levinson(columns.astype(np.complex128))
        first /= np.sqrt(first[0].real)
        shifted = np.concatenate([np.zeros_like(first[:1]), first[:0:-1].conj()])
        self._order = len(first)
        self._length = scipy.fft.next_fast_len(2 * len(first) - 1)
        self._factors = self._transform(first), self._transform(shifted)

    def __call__(self, right: Array) -> Array:
        spectrum = self._transform(right.astype(np.complex128))
        a, b = (f * self._transform(self._restore(f.conj() * spectrum)) for f in self._factors)
        return self._restore(a - b)

    def _transform(self, x: Array) -> Array:
        return scipy.fft.fft(x, self._length, axis=0, workers=fft_workers(x))

    def _restore(self, spectrum: Array) -> Array:
        workers = fft_workers(spectrum)
        return scipy.fft.ifft(spectrum, axis=0, overwrite_x=True, workers=workers)[: self._order]


def _levinson(columns: Array) -> Array:
    """The first column of each inverse. SciPy's version takes one matrix at a time."""
    first = np.zeros_like(columns)
    first[0] = 1 / columns[0]
    for n in range(1, len(columns)):
        reflection = np.einsum("i...,i...", columns[n:0:-1], first[:n])
        first[1 : n + 1] -= reflection * first[n - 1 :: -1].conj()
        first[: n + 1] *= 1 / (1 - np.abs(reflection) ** 2)
    return first
