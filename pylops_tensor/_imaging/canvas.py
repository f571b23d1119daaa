"""The periodic grid that holds a frame and its margins, on which a blur is diagonal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.fft

from .._kernels.fourier import fft_workers
from .._typing import Array, Shape

# The boundaries, each with its name in numpy.pad.
PADDING: dict[str, Any] = {
    "unknown": "symmetric",
    "zero": "constant",
    "reflect": "symmetric",
    "periodic": "wrap",
}

# For each axis, whether its first and its last side cuts through the scene, as a tile's may.
Cuts: TypeAlias = tuple[tuple[bool, bool], ...]


@dataclass(frozen=True)
class Canvas:
    """The frame lies in the middle. Methods act on an array's last axes, and broadcast."""

    frame: Shape
    shape: Shape
    cuts: Cuts = ()

    @classmethod
    def around(cls, frame: Shape, margins: Sequence[int], cuts: Cuts = ()) -> Canvas:
        """With at least `margins` between the end of the frame and its next repetition."""
        lengths = (n + margin for n, margin in zip(frame, margins, strict=True))
        return cls(frame, tuple(scipy.fft.next_fast_len(n, real=True) for n in lengths), cuts)

    @property
    def axes(self) -> Shape:
        return tuple(range(-len(self.shape), 0))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def padding(self) -> list[tuple[int, int]]:
        spare = (whole - n for whole, n in zip(self.shape, self.frame, strict=True))
        return [(n // 2, n - n // 2) for n in spare]

    def crop(self, x: Array) -> Array:
        """A view of the frame."""
        sides = zip(self.padding, self.frame, strict=True)
        inside = [slice(before, before + n) for (before, _), n in sides]
        return x[(*[slice(None)] * (x.ndim - len(inside)), *inside)]

    def pad(self, x: Array, mode: str) -> Array:
        widths = [(0, 0)] * (x.ndim - len(self.shape)) + self.padding
        return np.pad(x, widths, mode)  # type: ignore[call-overload]

    def continued(self, x: Array, mode: str, **options: Any) -> Array:
        """x with its margins made anew, as by numpy.pad. Those beyond a cut stay."""
        widths = [(0, 0)] * (x.ndim - len(self.shape)) + at_borders(self.padding, self.cuts)
        kept = (
            slice(before, n - after) for (before, after), n in zip(widths, x.shape, strict=True)
        )
        return np.pad(x[tuple(kept)], widths, mode, **options)  # type: ignore[call-overload]

    def transform(self, x: Array) -> Array:
        return scipy.fft.rfftn(x, axes=self.axes, workers=fft_workers(x))

    def synthesise(self, spectrum: Array) -> Array:
        """The inverse of `transform`. It overwrites `spectrum`, to save a copy."""
        workers = fft_workers(spectrum)
        if others := self.axes[:-1]:
            spectrum = scipy.fft.ifftn(spectrum, axes=others, overwrite_x=True, workers=workers)
        return scipy.fft.irfft(spectrum, self.shape[-1], workers=workers)

    def filter(self, x: Array, response: Array) -> Array:
        spectrum = self.transform(x)
        spectrum *= response
        return self.synthesise(spectrum)

    def transfer(self, weights: Array, centre: Sequence[int], dtype: np.dtype) -> Array:
        """The eigenvalues of the convolution with `weights`, which may wrap around."""
        places = (
            (np.arange(n) - middle) % whole
            for n, middle, whole in zip(weights.shape, centre, self.shape, strict=True)
        )
        wrapped = np.zeros(self.shape, dtype)
        np.add.at(wrapped, np.ix_(*places), weights.astype(dtype))
        return self.transform(wrapped)

    def frequencies(self) -> tuple[Array, ...]:
        """In radians per sample: one open grid for each axis of a spectrum."""
        cycles = *map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])
        return np.ix_(*(2 * np.pi * each for each in cycles))

    def laplacian(self) -> Array:
        """The eigenvalues of minus the Laplacian: squared frequencies, but smooth and periodic."""
        terms = ((4 * np.sin(angle / 2) ** 2).astype(np.float32) for angle in self.frequencies())
        return sum(terms, np.zeros((), np.float32))

    def multiplicity(self) -> Array:
        """How many frequencies each entry along a spectrum's last axis stands for."""
        n = self.shape[-1]
        return np.where(2 * np.arange(n // 2 + 1) % n, 2, 1)


def at_borders(widths: Sequence[tuple[int, int]], cuts: Cuts) -> list[tuple[int, int]]:
    """The `widths` of the margins, with 0 for those beyond a cut."""
    pairs = zip(widths, cuts or [(False, False)] * len(widths), strict=True)
    return [(0 if cut[0] else width[0], 0 if cut[1] else width[1]) for width, cut in pairs]
