"""The grey picture on which a blur is estimated, its reductions, and its best part."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..._typing import Array, Shape
from ..canvas import Canvas
from ..completion import Completion, Gaps
from ..noise.flat_patches import robust_deviation

_ANTIALIAS = 0.45  # the deviation of a pixel's own blur, in its widths
_LEAST_COVER = 0.5  # of a reduced pixel, by good ones
_SURROUND, _BOLDEST = 33, 0.98  # pixels, and a quantile
_ACTIVE = 0.15  # of the boldest relief. Emptier parts would dilute the contrast
_COARSEST_NOISE = 4.0  # its variance at half size, over that of white noise
_LEAST_NOISE = 0.014  # over the contrast
_BLOCK = 8
_BLOCK_NOISE = 0.15  # its variance, over the square of what the steps add to third differences
_PATCH, _QUIET = 6, 0.25
_SURVEY_ENTRIES = 2**16
# A kernel needs a window so many times as wide as itself, within these numbers of pixels.
_WINDOW_OVER_KERNEL, _FEWEST_ENTRIES, _MOST_ENTRIES = 10, 2**18, 2**20


@dataclass(frozen=True)
class Picture:
    """`pixels` are in single precision, and hold a guess where they are not `good`."""

    pixels: Array
    good: Array

    @functools.cached_property
    def contrast(self) -> float:
        """By how much the boldest features stand out from their surroundings."""
        relief = abs(self.pixels - scipy.ndimage.uniform_filter(self.pixels, _SURROUND))
        activity = scipy.ndimage.uniform_filter(relief, _SURROUND // 2)[self.good]
        is_active = activity >= _ACTIVE * np.quantile(activity, _BOLDEST)
        return float(np.quantile(relief[self.good][is_active], _BOLDEST))

    @functools.cached_property
    def sigma(self) -> float:
        """The deviation of white noise."""
        detail = _detail(self.pixels)
        inside = (slice(1, -1),) * detail.ndim
        is_measured = scipy.ndimage.minimum_filter(self.good, 3)[inside]
        if not is_measured.any():
            is_measured = np.ones_like(is_measured)
        return robust_deviation(detail[is_measured])

    def noise(self, white: float) -> float:
        """The variance of all that a blurred scene leaves unexplained, given that of `white` noise.

        A camera's noise is coarser than its pixels, so the quiet patches at half size count too.
        """
        coarse, blockiness = self._artefacts
        least = (_LEAST_NOISE * self.contrast) ** 2
        return max(white + blockiness, coarse, least)

    @functools.cached_property
    def _artefacts(self) -> tuple[float, float]:
        squares = _detail(_block_means(self.pixels, 2)) ** 2 * 2**self.pixels.ndim
        patches = _block_means(squares, min(_PATCH, *squares.shape) or 1)
        coarse = float(np.quantile(patches, _QUIET)) if patches.size else 0.0
        is_scene = coarse > _COARSEST_NOISE * self.sigma**2
        return 0.0 if is_scene else coarse, _blockiness(self.pixels)

    @functools.cached_property
    def roughness(self) -> float:
        """The mean square of the difference between neighbours."""
        slopes = (np.diff(self.pixels, axis=axis) for axis in range(self.pixels.ndim))
        return float(np.mean([np.mean(slope**2) for slope in slopes]))

    def reduced(self, factor: float) -> Picture:
        if factor == 1:
            return self
        pixels, cover = (_reduce(each, factor) for each in (self.pixels, self.good))
        return Picture(pixels, cover >= _LEAST_COVER * cover.max())

    def best_part(self, kernel: Shape) -> Picture:
        """The window with the most edges in all directions, of the size that `kernel` needs."""
        needed = _WINDOW_OVER_KERNEL ** len(kernel) * math.prod(kernel)
        window = _window(self.pixels.shape, min(max(needed, _FEWEST_ENTRIES), _MOST_ENTRIES))
        window = tuple(np.clip(window, 2 * np.array(kernel), self.pixels.shape))
        if window == self.pixels.shape:
            return self
        stride = math.ceil((self.pixels.size / _SURVEY_ENTRIES) ** (1 / len(window)))
        stride = min(stride, min(window) // 4) or 1
        pixels, cover = (_block_means(each, stride) for each in (self.pixels, self.good))
        blocks = [n // stride for n in window]
        slopes = (cover * abs(np.gradient(pixels, axis=axis)) for axis in range(pixels.ndim))
        merit = np.prod([scipy.ndimage.uniform_filter(slope, blocks) for slope in slopes], axis=0)
        fits = [slice(m // 2, n - (m - 1) // 2) for m, n in zip(blocks, merit.shape, strict=True)]
        merit = merit[tuple(fits)]
        corner = stride * np.array(np.unravel_index(merit.argmax(), merit.shape))
        part = tuple(slice(first, first + n) for first, n in zip(corner, window, strict=True))
        return Picture(self.pixels[part], self.good[part]) if self.good[part].any() else self

    def completion(self, kernel: Array) -> Completion:
        """The picture on a canvas with room for `kernel`, as a stack of one frame."""
        canvas = Canvas.around(self.pixels.shape, kernel.shape)
        guess = canvas.pad(self.pixels[None], "edge")
        return Completion(Gaps(canvas, self.good[None]), transfer(canvas, kernel), guess)


def transfer(canvas: Canvas, kernel: Array) -> Array:
    return canvas.transfer(kernel, [n // 2 for n in kernel.shape], np.dtype(np.float32))


def _detail(x: Array) -> Array:
    """Second differences along every axis, which leave white noise as large as it is."""
    for axis in range(x.ndim):
        x = np.diff(x, 2, axis) / math.sqrt(6)
    return x


def _blockiness(x: Array) -> float:
    """The variance that the steps between JPEG's blocks show, wherever their grid lies."""
    excesses = []
    for axis, n in enumerate(x.shape):
        if n >= _BLOCK**2:
            lines = np.moveaxis(abs(np.diff(x, 3, axis)), axis, 0).reshape(n - 3, -1).mean(axis=1)
            phases = [np.median(lines[first::_BLOCK]) for first in range(_BLOCK)]
            excesses.append(_BLOCK_NOISE * (max(phases) ** 2 - min(phases) ** 2))
    return float(min(excesses, default=0.0))


def _window(shape: Shape, entries: int) -> Shape:
    """As near to a cube of so many `entries` as fits. A little more saves the search."""
    if math.prod(shape) <= 1.25 * entries:
        return shape
    for done, n in enumerate(sorted(shape)):
        side = round(entries ** (1 / (len(shape) - done)))
        if side <= n:
            break
        entries //= n
    return tuple(min(n, side) for n in shape)


def _block_means(x: Array, stride: int) -> Array:
    for axis, n in enumerate(x.shape):
        lines = np.moveaxis(x, axis, 0)
        parts = (lines[first : n - n % stride : stride] for first in range(stride))
        x = np.moveaxis(sum(parts, np.zeros((), np.float32)) / stride, 0, axis)
    return x


def _reduce(x: Array, factor: float) -> Array:
    """Means of blocks come first, which costs little on a large picture."""
    stride = max(int(factor / 2), 1)
    x, factor = _block_means(x, stride), factor / stride
    smooth = scipy.ndimage.gaussian_filter(x, _ANTIALIAS * math.sqrt(factor**2 - 1))
    for axis, n in enumerate(x.shape):
        places = np.arange(0, n - 1, factor)
        smooth = _interpolate(smooth, places, axis)
    return smooth


def _interpolate(x: Array, places: Array, axis: int) -> Array:
    """By cubic convolution (Keys, 1981)."""
    lines = np.moveaxis(x, axis, -1)
    before = places.astype(int)
    t = (places - before).astype(np.float32)
    weights = (
        -t * (1 - t) ** 2 / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + 4 * t - 3 * t * t) / 2,
        -t * t * (1 - t) / 2,
    )
    terms = (w * lines.take(before + i, -1, mode="clip") for i, w in enumerate(weights, -1))
    return np.ascontiguousarray(np.moveaxis(functools.reduce(np.add, terms), -1, axis))
