"""A point-spread function, checked and lined up with the axes of an image."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import finite_array
from ..._typing import Array, Shape
from .flaws import diagnose

# A PSF that was computed or stored in single precision still counts as separable.
_SEPARABLE_WITHIN = 1e-6
_LEAST_SUM = 1e-6  # of the moduli: less is a derivative, but for rounding errors


@dataclass(frozen=True)
class Psf:
    """Weights that sum to 1, with one axis per axis of the image.

    `margins` says how far the scene that one frame sees reaches before and after it. `flaw` says
    why the array that was given may not be the blur that was meant.
    """

    weights: Array
    margins: tuple[tuple[int, int], ...]
    flaw: str | None

    @classmethod
    def checked(
        cls, psf: ArrayLike, shape: Shape, channel_axis: int | None, oversampling: Any = 1
    ) -> Psf:
        """`oversampling` is a factor for all of the image's axes, or one for each."""
        weights = finite_array(psf, "psf")
        if weights.dtype.kind == "c":
            raise TypeError("psf must be real.")
        weights = _line_up(weights.astype(np.float64), len(shape), channel_axis)
        if not weights.any():
            raise ValueError("psf has no non-zero entry, so the image holds nothing to restore.")
        weights /= np.abs(weights).max()
        if weights.sum() <= _LEAST_SUM * np.abs(weights).sum():
            raise ValueError(
                "psf sums to zero or less, so it is no blur. For other convolutions, pass a "
                "PyLops operator to gkb_tikhonov."
            )
        for axis, factor in enumerate(np.broadcast_to(oversampling, len(shape)).tolist()):
            weights = binned(weights, axis, factor)
        flaw = diagnose(weights)
        # Borders of zeros are cut, but never the centre, which is that of scipy.ndimage.
        centres = [n // 2 for n in weights.shape]
        spans = [
            (min(int(used.min()), centre), max(int(used.max()), centre))
            for used, centre in zip(weights.nonzero(), centres, strict=True)
        ]
        weights = weights[tuple(slice(first, last + 1) for first, last in spans)]
        if _dwarfs(weights, shape):
            raise ValueError(
                f"Along the image's axes psf spans {weights.shape}, more than the image of shape "
                f"{shape}. Check the order of the arguments, and channel_axis."
            )
        margins = ((last - c, c - first) for (first, last), c in zip(spans, centres, strict=True))
        return cls(weights / weights.sum(), tuple(margins), flaw)

    @property
    def blurred_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, width in enumerate(self.weights.shape) if width > 1)

    @property
    def kernel(self) -> tuple[Array, list[int]]:
        """The weights, and the index of their centre."""
        return self.weights, [after for _, after in self.margins]

    def rearranged(self, axes: Sequence[int | None]) -> Psf:
        """For an image that has these of the `axes`, the blurred ones in order; None is new."""
        margins = tuple((0, 0) if axis is None else self.margins[axis] for axis in axes)
        return Psf(self.weights.reshape([sum(pair) + 1 for pair in margins]), margins, self.flaw)

    def profiles(self) -> list[Array] | None:
        """One kernel per axis whose outer product is the PSF, if there are such."""
        axes = range(self.weights.ndim)
        sums = [self.weights.sum(tuple(a for a in axes if a != axis)) for axis in axes]
        misfit = np.abs(functools.reduce(np.multiply.outer, sums) - self.weights).sum()
        return sums if misfit <= _SEPARABLE_WITHIN else None


def require_picture(image: Any) -> None:
    if np.iscomplexobj(image):
        raise TypeError("image must be real. Restore its real and imaginary parts in turn.")
    if 0 in image.shape or not image.shape:
        raise ValueError(f"image has shape {image.shape}, which holds no picture.")


def binned(weights: Array, axis: int, factor: int) -> Array:
    """The sums over pixels of `factor` samples, with the middle one centred on the middle sample.

    Under an even factor, the border between two pixels halves a sample of an odd PSF.
    """
    n = weights.shape[axis]
    if factor == 1 or n == 1:
        return weights
    centre = n // 2 if factor % 2 else (n - 1) / 2
    reach = math.ceil((centre + 1 / 2) / factor - 1 / 2)
    distances = abs(np.arange(n) - centre - factor * np.arange(-reach, reach + 1)[:, None])
    shares = np.clip((factor + 1) / 2 - distances, 0, 1)
    return np.moveaxis(np.tensordot(shares, weights, (1, axis)), 0, axis)


def _dwarfs(weights: Array, shape: Shape) -> bool:
    """Whether the PSF is larger than the image by more than the faint ends of a measured one."""
    outgrown = [axis for axis, n in enumerate(shape) if weights.shape[axis] > n]
    is_everywhere = len(outgrown) == np.count_nonzero(np.array(weights.shape) > 1)
    for axis in outgrown:
        energy = (np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1) ** 2).sum(axis=1)
        fits = np.convolve(energy, np.ones(shape[axis])).max() >= energy.sum() / 2
        fades = max(energy[0], energy[-1]) < energy.max() / 4
        if not fits and (is_everywhere or not fades):
            return True
    return False


def for_all_channels(array: Array, ndim: int, channel_axis: int) -> Array:
    """A PSF or mask of one frame, with axes of length 1 for an image's frames and channels."""
    frames = (1,) * (ndim - 1 - array.ndim)
    return np.expand_dims(array.reshape(frames + array.shape), channel_axis)


def _line_up(weights: Array, ndim: int, channel_axis: int | None) -> Array:
    if channel_axis is None:
        if weights.ndim == ndim:
            return weights
        remedy = "Give channel_axis for an axis of colours, bands or frames."
        if weights.ndim > ndim:
            remedy = "For PSFs at several places, give psf_positions."
    elif weights.ndim == ndim:
        return weights
    elif min(2, ndim - 1) <= weights.ndim < ndim and weights.ndim > 0:
        return for_all_channels(weights, ndim, channel_axis)
    else:
        remedy = "It needs one axis for each of the image's, the channels aside."
    raise ValueError(f"psf has shape {weights.shape}, but the image has {ndim} axes. {remedy}")


def least_gain(weights: Array) -> float:
    """The factor by which the most damped spatial frequency is multiplied."""
    lengths = [1 if n == 1 else 4 * n for n in weights.shape]
    return float(np.abs(np.fft.rfftn(weights, lengths, range(weights.ndim))).min())
