"""Approximate inverses of ``A'A + mu L'L``, each from a model of the pair.

Narrow bands are decomposed outright. A blur or a projection is nearly diagonal
in the cosine basis, as differences are. Sampling is diagonal as it is, with gaps of all sizes.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from ..._checks import with_precision
from ..._kernels.factor import Factor
from ..._kernels.grid import Grid
from ..._krylov.maps import LinearMap
from ..._problem.penalty import Penalty
from ..._structure.kronecker_sum import KroneckerSum
from ..._typing import Array, Shape
from .banded import Banded
from .normal_equations import Inverse, Preconditioner
from .pencil import Pencil

# Squares of a periodogram that are averaged, which leaves an error of 15%.
_AVERAGED = 81
# Of the mean weight that the data gives an unknown. Below it, the unknown lies in a gap.
_GAP = 0.02
_PROBED_ENTRIES, _MOST_PROBES, _FIRST_SEED = 2**15, 16, 20
_SHORT_AXIS = 8  # of channels, along which a spectrum is not smooth
_SAFE_SCALE = 1e150  # has a square
_LEAST_GAIN, _SINGLE_RANGE = 1e-6, 1e5  # that single precision holds with digits to spare
_HEAVY_MU = 10  # beside A'A
_SMALL_GRID = 200  # unknowns, whose energies need three probes
_SMOOTHER = 0.97  # a roughness that averaging has lowered by more than chance


def choose_preconditioner(pencil: Pencil, is_precise: bool = False) -> Preconditioner:
    if not pencil.is_distributed and (banded := Banded.of(pencil)):
        return banded
    domain = pencil.op.domain
    coverage = pencil.gram(domain.ones()).real
    mean = domain.sum(float(coverage.sum(dtype=float))) / domain.size
    least = domain.min(coverage)
    deviation = domain.norm(coverage - mean) / math.sqrt(domain.size)
    # The row sums of A'A stand for its diagonal if A has no negative entries to speak of.
    is_lumped = mean > 0.5 and least >= -_GAP * mean
    if is_lumped and (least < _GAP * mean or (mean < 3 and deviation > mean)):
        axes = () if pencil.is_distributed else _smoothed_axes(pencil)
        return Multilevel(pencil, coverage.clip(0) / mean, axes)
    return Cosine(pencil, is_precise)


def cosine_diagonal(
    parts: list[LinearMap], scale: float, grid: Grid, is_sharp: bool = False
) -> Array:
    """That of ``sum(part' part) / scale^2`` in the cosine basis, as a smoothed periodogram.

    If it `is_sharp`, more probes stand in for most of the smoothing, which would fill the gaps
    between the spokes of a tomography.
    """
    size = math.prod(grid.dims)
    count = _MOST_PROBES if is_sharp else min(max(_PROBED_ENTRIES // size, 1), _MOST_PROBES)
    power: Any = 0
    for seed in range(count):
        for part in parts:
            noise = part.range.signs(_FIRST_SEED + seed)
            image = part.H.image(noise, 1 / scale)
            power += np.abs(grid.to_cosines(image)) ** 2 / count
    long_axes = [axis for axis, n in enumerate(grid.dims) if n > _SHORT_AXIS]
    width = round((_AVERAGED / count) ** (1 / max(1, len(long_axes)))) // 2 * 2 + 1
    for axis in long_axes:
        power = grid.smoothed(power, axis, width)
    return power


def _known_diagonal(gram: KroneckerSum | None, grid: Grid) -> Array | None:
    """The same from the factors of a Kronecker sum."""
    if gram is None or gram.dims != grid.dims or not all(f.is_narrow for f in gram.factors):
        return None

    def symbol(factor: Factor | None, n: int) -> Array:
        if factor is None:
            return np.ones(n)
        # A product of two cosines is one cosine in i - j and one in i + j + 1.
        entries = factor.csr.tocoo()
        lags = np.r_[abs(entries.row - entries.col), entries.row + entries.col + 1]
        sums = np.fft.rfft(np.bincount(lags, np.tile(entries.data.real, 2), 2 * n)).real[:n] / n
        return np.r_[sums[0] / 2, sums[1:]]

    def product(factors: Sequence[Factor | None]) -> Array:
        symbols = zip(map(symbol, factors, grid.dims), grid.frequencies, strict=True)
        return functools.reduce(np.multiply.outer, (line[own] for line, own in symbols))

    return np.ravel(sum(c.real * product(factors) for c, factors in gram.terms)).clip(0)


class Cosine(Preconditioner):
    """Unless it `is_precise`, it may work in single precision, which is twice as fast."""

    def __init__(self, pencil: Pencil, is_precise: bool = False, is_sharp: bool = False) -> None:
        self._is_precise = is_precise
        self._grid, self._eps, self._pencil = pencil.grid, pencil.op.eps, pencil
        self.data = cosine_diagonal([pencil.op], pencil.op_scale, self._grid, is_sharp)

    @functools.cached_property
    def penalty(self) -> Array:
        return self.diagonal_of(self._pencil.penalty, self._pencil.penalty_scale)

    def diagonal_of(self, penalty: Penalty, scale: float) -> Array:
        is_safe = 1 / _SAFE_SCALE < scale < _SAFE_SCALE
        if is_safe and (known := _known_diagonal(penalty.gram, self._grid)) is not None:
            return (known / scale**2).astype(self.data.dtype)
        return cosine_diagonal(penalty.parts, scale, self._grid)

    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        inverse = self.inverse_of(self.data + mu * self.penalty + (shift or 0), min(mu, 1))
        if mu < _HEAVY_MU or shift is not None:
            return inverse
        # Cosines charge a ramp for its ends, which a heavy penalty on curvature does not.
        return lambda x: inverse(x) + self._pencil.ramps.solve(x, mu)

    def inverse_of(self, diagonal: Array, size: float) -> Inverse:
        """Entries that are lost beside this `size` are raised."""
        gain, space = 1 / np.maximum(diagonal, self._eps * size), self._pencil.op.domain
        if not self._is_precise and _LEAST_GAIN < space.max(gain) < _SINGLE_RANGE * space.min(gain):
            gain = gain.astype(np.float32)

        def apply(x: Array) -> Array:
            spectrum = self._grid.to_cosines(np.asarray(x, with_precision(x.dtype, gain.dtype)))
            spectrum *= gain
            return np.asarray(self._grid.from_cosines(spectrum), x.dtype)

        return apply


class Multilevel(Preconditioner):
    """Diagonal scaling on ever coarser grids of quadratic splines, after Bramble, Pasciak and Xu.

    `coverage` is how much the data says of each unknown. Without `axes` to coarsen it is Jacobi's.
    """

    def __init__(self, pencil: Pencil, coverage: Array, axes: tuple[int, ...]) -> None:
        self._eps, dims = pencil.op.eps, pencil.penalty.dims
        self._grids, self._data, self._penalty, self._mass = [dims], [coverage], [1.0], [1.0]
        while any(dims[axis] > 3 for axis in axes):
            dims = tuple(
                (n + 3) // 2 if axis in axes and n > 3 else n for axis, n in enumerate(dims)
            )
            coverage = _coarsen(coverage, self._grids[-1], dims)
            self._grids.append(dims)
            # The mean diagonal entries on this grid, from the energies of random splines.
            count, energies = 3 if coverage.size < _SMALL_GRID else 1, np.zeros(3)
            for seed in range(count):
                x = (
                    np.random.default_rng(seed)
                    .choice([-1.0, 1.0], coverage.size)
                    .astype(pencil.op.domain.dtype)
                )
                for coarse, fine in itertools.pairwise(self._grids[::-1]):
                    x = _refine(x, coarse, fine)
                norms = (
                    pencil.op.range.norm(pencil.forward(x)),
                    pencil.roughness(x),
                    pencil.op.domain.norm(x),
                )
                energies += np.square(norms) / (count * coverage.size)
            self._data.append(coverage * float(energies[0] / coverage.mean()))
            self._penalty.append(float(energies[1]))
            self._mass.append(float(energies[2]))

    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        gains = []
        for level, (data, penalty) in enumerate(zip(self._data, self._penalty, strict=True)):
            data = data + (shift or 0) * self._mass[level]
            gain = 1 / (data + max(mu * penalty, self._eps**2))
            if level:  # where the data already holds the finer grid, this one adds nothing
                finer = mu * self._penalty[level - 1] * self._mass[level] / self._mass[level - 1]
                gain *= finer / (data + max(finer, self._eps**2))
            gains.append(gain)

        def apply(x: Array, level: int = 0) -> Array:
            result = gains[level] * x
            if level + 1 < len(gains):
                fine, coarse = self._grids[level : level + 2]
                result += _refine(apply(_coarsen(x, fine, coarse), level + 1), coarse, fine)
            return result

        return apply


def _refine(x: Array, coarse: Shape, fine: Shape) -> Array:
    """To a grid twice as fine, by cutting corners. Straight lines stay so, up to the borders."""
    x = x.reshape(coarse)
    for axis in np.flatnonzero(np.subtract(fine, coarse))[::-1]:
        source, n = x.swapaxes(0, axis), fine[axis]
        x = np.empty((*x.shape[:axis], n, *x.shape[axis + 1 :]), x.dtype)
        target, quarter = x.swapaxes(0, axis), (source[1:] - source[:-1]) / 4
        np.add(source[:-1], quarter, out=target[::2])
        np.subtract(source[1 : n // 2 + 1], quarter[: n // 2], out=target[1::2])
    return x.reshape(-1)


def _coarsen(x: Array, fine: Shape, coarse: Shape) -> Array:
    """The adjoint of `_refine`."""
    x = x.reshape(fine)
    for axis in np.flatnonzero(np.subtract(fine, coarse)):
        source, half = x.swapaxes(0, axis), fine[axis] // 2
        x = np.zeros((*x.shape[:axis], coarse[axis], *x.shape[axis + 1 :]), x.dtype)
        target, quarter = x.swapaxes(0, axis), source[::2] / 4
        quarter[:half] -= source[1::2] / 4
        np.subtract(source[::2], quarter, out=target[:-1])
        target[1:] += quarter
        target[1 : half + 1] += source[1::2]
    return x.reshape(-1)


def _smoothed_axes(pencil: Pencil) -> tuple[int, ...]:
    """Those along which the penalty prefers smooth vectors."""
    domain, dims = pencil.op.domain, pencil.penalty.dims
    noise = domain.noise()
    rough = pencil.roughness(noise) / domain.norm(noise)
    smoothed = (
        scipy.ndimage.uniform_filter1d(noise.reshape(dims), 4, axis).reshape(-1)
        for axis in range(len(dims))
    )
    return tuple(
        n
        for n, x in enumerate(smoothed)
        if pencil.roughness(x) < _SMOOTHER * rough * domain.norm(x)
    )
