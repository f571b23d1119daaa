"""What the penalised solvers do along the axes of their unknowns' grid."""

import numpy as np
import scipy.fft
import scipy.ndimage

from .._typing import Array, Shape
from .threads import thread_count

_THREADED_SIZE = 2**15


class Grid:
    """This one is held whole. Vectors and spectra are flat.

    Where it is shared between processes, each holds the `frequencies` of a spectrum.
    """

    def __init__(self, dims: Shape) -> None:
        self.dims, self.frequencies = dims, [slice(None)] * len(dims)

    def summed(self, x: Array, axes: Shape) -> Array:
        """For each entry, the sum along these axes."""
        return np.broadcast_to(x.reshape(self.dims).sum(axes, keepdims=True), self.dims).flatten()

    def to_cosines(self, x: Array) -> Array:
        """The orthonormal cosine transform."""
        return cosines(x.reshape(self.dims), None, may_overwrite=False).reshape(-1)

    def from_cosines(self, spectrum: Array) -> Array:
        """It may overwrite `spectrum`."""
        return cosines(spectrum.reshape(self.dims), None, inverse=True).reshape(-1)

    def smoothed(self, spectrum: Array, axis: int, width: int) -> Array:
        return window_mean(spectrum.reshape(self.dims), axis, width).reshape(-1)


def cosines(
    x: Array, axes: Shape | None, inverse: bool = False, may_overwrite: bool = True
) -> Array:
    transform = scipy.fft.idctn if inverse else scipy.fft.dctn
    workers = thread_count() if x.size > _THREADED_SIZE else 1
    return transform(x, axes=axes, norm="ortho", workers=workers, overwrite_x=may_overwrite)


def difference_eigenvalues(n: int) -> Array:
    """Those of ``D'D`` for the forward differences of n entries. Its eigenvectors are cosines."""
    return (2 * np.sin(np.pi * np.arange(n) / n / 2)) ** 2


def window_mean(x: Array, axis: int, width: int) -> Array:
    """A running mean would lose the small entries beside the large."""
    return scipy.ndimage.correlate1d(x, np.ones(width) / width, axis)
