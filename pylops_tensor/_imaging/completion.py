"""Linear deblurring of a frame with unknown borders and bad pixels, by completing the data.

If the whole canvas were observed, ``|H x - b|^2 + rho |x - v|^2`` would have its minimum at one
division of spectra, with the value ``e' G e``. Here ``e = b - H v``, ``G = rho / (|H|^2 + rho)``,
and ``G e`` is the residual. Missing data is right when it leaves no residual, so conjugate
gradients minimise that value over the missing entries alone (S. J. Reeves, 2005).

Along each axis, the margin is a slab on which G is Toeplitz across and circulant along. The exact
inverses on these slabs are an additive Schwarz preconditioner.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from .._kernels.vectors import dot
from .._krylov.conjugate_gradients import ConjugateGradients
from .._krylov.spaces import Space
from .._structure.toeplitz import ToeplitzInverse
from .._typing import Array
from .canvas import Canvas

# The preconditioner serves until rho has changed by this factor.
_STALE = 3.0
_ROUNDING = 8  # times the precision, by which rounding must leave a kernel definite


class Gaps:
    """Where data is missing on a stack of canvases. `good` marks the pixels of their frames."""

    def __init__(self, canvas: Canvas, good: Array) -> None:
        self.canvas, self.shape = canvas, (len(good), *canvas.shape)
        self.is_missing = ~canvas.pad(good, "constant")
        self.indices = np.flatnonzero(self.is_missing)
        self.holes = np.flatnonzero(canvas.pad(np.ones_like(good), "constant").flat[self.indices])
        self.slabs = {}
        for axis, (before, after) in zip(canvas.axes, canvas.padding, strict=True):
            if before + after:
                lines = [np.arange(n) for n in self.shape]
                lines[axis] = np.arange(-after, before) % self.shape[axis]
                flat = np.moveaxis(np.ravel_multi_index(np.ix_(*lines), self.shape), axis, 0)
                self.slabs[axis] = np.searchsorted(self.indices, flat)

    def take(self, x: Array) -> Array:
        return x.reshape(-1)[self.indices]

    def spread(self, values: Array) -> Array:
        x = np.zeros(self.shape, values.dtype)
        x.reshape(-1)[self.indices] = values
        return x


class Schwarz:
    """An approximate inverse of G on the gaps. Bad pixels get the inverse of its diagonal."""

    def __init__(self, gaps: Gaps, symbol: Array) -> None:
        self._gaps = gaps
        kernel = gaps.canvas.synthesise(symbol.astype(np.result_type(symbol, np.complex64)))
        kernel.flat[0] *= 1 + _ROUNDING * np.finfo(kernel.dtype).eps
        self._diagonal = kernel.flat[0]
        self._inverses = {
            axis: ToeplitzInverse(_along(np.moveaxis(kernel, axis, 0)[: len(places), None]))
            for axis, places in gaps.slabs.items()
        }

    def __call__(self, residual: Array) -> Array:
        out = np.zeros_like(residual)
        out[self._gaps.holes] = residual[self._gaps.holes] / self._diagonal
        for axis, places in self._gaps.slabs.items():
            solved = self._inverses[axis](_along(residual[places]))
            if lengths := places.shape[2:]:
                solved = scipy.fft.irfftn(solved, lengths, range(2, places.ndim))
            out[places] += solved.real
        return out


def _along(slab: Array) -> Array:
    """The transform along a slab, whose first axes are its thickness and the frames."""
    return scipy.fft.rfftn(slab, axes=range(2, slab.ndim)) if slab.ndim > 2 else slab


class Completion:
    """Data on the canvas, as its spectrum. Each solve improves what stands in the gaps."""

    def __init__(self, gaps: Gaps, transfer: Array, first_guess: Array) -> None:
        self.canvas, self.gaps, self.transfer = gaps.canvas, gaps, transfer
        self.spectrum = self.canvas.transform(first_guess)
        self.steps, self.excess = 0, 0.0
        self._schwarz: Schwarz | None = None
        self._rho_of_schwarz = np.full(2, np.nan)

    def weigh(self, rho: Array) -> None:
        """Set the weight of the prior at each frequency."""
        total = np.abs(self.transfer)
        total *= total
        total += rho
        self._inverse = np.reciprocal(total, out=total)
        self.symbol = rho * self._inverse
        ends = rho.flat[[0, rho.size // 2]]  # the lowest frequency, and a high one
        if not np.abs(np.log(ends / self._rho_of_schwarz)).max() < math.log(_STALE):
            self._schwarz, self._rho_of_schwarz = None, ends

    def solve(self, prior: Array, complete: Callable[[Array], None]) -> Array:
        """The scene x for the spectrum of v, which is overwritten. `complete` updates that of e."""
        expected = self.transfer * prior
        innovation = np.subtract(self.spectrum, expected, out=self.spectrum)
        complete(innovation)
        self.spectrum = np.add(expected, innovation, out=expected)
        innovation *= self._inverse
        innovation *= self.transfer.conj()
        prior += innovation
        return self.canvas.synthesise(prior)

    def relax(self, innovation: Array) -> None:
        """Replace the missing data by its prediction: a cheap step, for outer loops with many."""
        if self.gaps.indices.size:
            residual = self.canvas.synthesise(self.symbol * innovation)
            residual *= self.gaps.is_missing
            innovation -= self.canvas.transform(residual)

    def minimise(self, innovation: Array, tolerance: float, steps: int) -> None:
        """Conjugate gradients, until the estimated `excess` over the least value is tolerable."""
        if self.gaps.indices.size == 0:
            return
        canvas, gaps = self.canvas, self.gaps
        self._schwarz = self._schwarz or Schwarz(gaps, self.symbol)
        descent = -gaps.take(canvas.synthesise(self.symbol * innovation))
        changes = []  # the spectrum of each direction, until it is used

        def times(direction: Array, out: Array) -> float:
            changes.append(canvas.transform(gaps.spread(direction)))
            out[:] = gaps.take(canvas.synthesise(self.symbol * changes[0]))
            return dot(direction, out).real

        space = Space.whole(descent.size, descent.dtype)
        cg = ConjugateGradients(space, times, self._schwarz, space.zeros(), descent)
        for step in itertools.count():
            self.excess = dot(descent, cg.correction).real
            if step >= steps or not self.excess > tolerance or not cg.step():
                return
            changes[0] *= cg.length
            innovation += changes.pop()
            self.steps += 1

    def energies(self) -> Array:
        """The data's sum of squares at each frequency, over all frames."""
        squares = sum(np.abs(each) ** 2 for each in self.spectrum)
        return squares * (self.canvas.multiplicity() / self.canvas.size)

    def objective(self) -> float:
        """``b' G b``, the value for v = 0."""
        return float(np.sum(self.energies() * self.symbol))

    def data(self) -> Array:
        return self.canvas.synthesise(self.spectrum.copy())

    def of(self, frames: Array, tolerance: float, steps: int) -> Array:
        """Other data, with its gaps filled as these would be."""
        spectrum = self.canvas.transform(self.canvas.pad(frames, "constant"))
        self.minimise(spectrum, tolerance, steps)
        return self.canvas.crop(self.canvas.synthesise(spectrum))
