"""Fitting a kernel by least squares, and keeping it tidy. Its centre is at ``shape // 2``."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._typing import Array, Shape
from ..canvas import Canvas
from .picture import transfer

_STEPS = 20
_SPECK, _NEGLIGIBLE = 0.02, 0.005  # of a kernel's sum
_LEAST_ROOM, _ROOM = 3, 0.25  # in pixels, and of the longest side
# Kernels are compared after smoothing by so many pixels, and this share of their deviation.
_SMOOTHING, _RELATIVE_SMOOTHING = 0.5, 0.08


class KernelFit:
    """``k' A k - 2 b' k`` for kernels of one `shape`, from the spectra of A and b on a `canvas`."""

    def __init__(self, canvas: Canvas, power: Array, correlation: Array, shape: Shape) -> None:
        lags = tuple(2 * n - 1 for n in shape)
        self._canvas = Canvas.around(shape, [n - 1 for n in shape])
        autocorrelation = _around_origin(canvas.synthesise(power.astype(np.complex64)), lags)
        self._symbol = transfer(self._canvas, autocorrelation).real
        self.diagonal = float(autocorrelation[tuple(n - 1 for n in shape)])
        self.b = _around_origin(canvas.synthesise(correlation.astype(np.complex64)), shape)

    def product(self, kernel: Array) -> Array:
        lengths = self._canvas.shape
        spectrum = self._symbol * scipy.fft.rfftn(kernel, lengths)
        return scipy.fft.irfftn(spectrum, lengths)[tuple(map(slice, kernel.shape))]

    def minimise(self, start: Array, penalty: Array | float = 0, guess: Array | float = 0) -> Array:
        """FISTA, for k >= 0 and a further ``2 sum(penalty |k - guess|)``. The result sums to 1."""
        step = 1 / self._symbol.max()
        threshold = step * penalty
        ahead = kernel = start
        for turn in range(_STEPS):
            moved = ahead - step * (self.product(ahead) - self.b)
            moved -= np.clip(moved - guess, -threshold, threshold)
            previous, kernel = kernel, np.maximum(moved, 0)
            ahead = kernel + turn / (turn + 3) * (kernel - previous)
        return kernel / kernel.sum() if kernel.sum() > 0 else start


def _around_origin(periodic: Array, shape: Shape) -> Array:
    sides = zip(shape, periodic.shape, strict=True)
    return periodic[np.ix_(*((np.arange(n) - n // 2) % whole for n, whole in sides))]


def point(ndim: int) -> Array:
    return np.ones((1,) * ndim, np.float32)


def body(kernel: Array, floor: float) -> Array:
    """Where the kernel exceeds this share of its `level`, but for stray specks."""
    labels, _ = scipy.ndimage.label(kernel > floor * level(kernel), np.ones((3,) * kernel.ndim))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    masses[0] = 0
    return (masses >= min(_SPECK * kernel.sum(), masses.max()))[labels]


def reframed(kernel: Array, floor: float, margin: int, zoom: float = 1.0) -> Array:
    """The `body` and its fringe, enlarged, with their centroid in the middle of a new array."""
    is_body = body(kernel, floor)
    kernel = kernel * scipy.ndimage.maximum_filter(is_body, 3)
    centre = np.array(scipy.ndimage.center_of_mass(kernel))
    if zoom == 1:  # a shift by part of a pixel would blur it
        centre = np.round(centre)
    reach = np.ceil(zoom * abs(np.argwhere(is_body) - centre).max(axis=0)).astype(int) + margin
    scales, corner = np.eye(kernel.ndim) / zoom, centre - reach / zoom
    moved = scipy.ndimage.affine_transform(
        kernel, scales, corner, 2 * reach + 1, order=1, mode="grid-constant"
    )
    return moved / moved.sum()


def with_room(kernel: Array, zoom: float = 1.0) -> Array:
    """Centred, enlarged, and with room to grow on each side."""
    kernel = reframed(kernel, 0, 0, zoom)
    return np.pad(kernel, max(_LEAST_ROOM, round(_ROOM * max(kernel.shape))))


def core(kernel: Array, floor: float, margin: int, largest: Shape) -> tuple[slice, ...]:
    """The box around the `body`, with a margin. If too large, it is cut around the peak."""
    places = np.argwhere(body(kernel, floor))
    peak = np.array(np.unravel_index(kernel.argmax(), kernel.shape))
    firsts = places.min(axis=0)
    lasts = places.max(axis=0)
    half = np.array(largest) // 2
    is_large = lasts - firsts > largest
    firsts = np.where(is_large, np.maximum(peak - half, firsts), firsts)
    lasts = np.where(is_large, np.minimum(peak + half, lasts), lasts)
    return tuple(map(slice, np.maximum(firsts - margin, 0), lasts + margin + 1))


def resized(kernel: Array, shape: Shape) -> Array:
    """Padded or cropped about its centre."""
    padded = np.pad(kernel, [(n, n) for n in shape])
    firsts = (whole // 2 - n // 2 for whole, n in zip(padded.shape, shape, strict=True))
    return padded[tuple(slice(first, first + n) for first, n in zip(firsts, shape, strict=True))]


def differences(x: Array, axes: Shape) -> Array:
    """The periodic gradient, stacked along a new first axis."""
    return np.stack([np.roll(x, -1, axis) - x for axis in axes])


def adjoint_differences(gradient: Array, axes: Shape) -> Array:
    terms = (np.roll(part, 1, axis) - part for part, axis in zip(gradient, axes, strict=True))
    return functools.reduce(np.add, terms)


def moments(kernel: Array) -> tuple[Array, Array]:
    """The centroid, from the middle of the array, and the covariance."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    centroid = np.average(places, 0, kernel.ravel())
    offsets = places - centroid
    return centroid, (kernel.ravel() * offsets.T) @ offsets / kernel.sum()


def smoother(kernel: Array) -> Callable[[Array], Array]:
    """A filter that hides differences from `kernel` which are too fine to matter."""
    width = _SMOOTHING + _RELATIVE_SMOOTHING * math.sqrt(np.trace(moments(kernel)[1]))
    return functools.partial(scipy.ndimage.gaussian_filter, sigma=width, output=float)


def distance(kernel: Array, other: Array) -> float:
    """Relative to `kernel`, whose shape `other` has."""
    smooth = smoother(kernel)
    return float(np.linalg.norm(smooth(other - kernel)) / np.linalg.norm(smooth(kernel)))


def level(kernel: Array) -> float:
    """The height at which a typical part of the light lies. It is steadier than the peak."""
    return float(np.vdot(kernel, kernel) / kernel.sum())


def boxed(kernel: Array, shape: Shape) -> tuple[Array, float]:
    """Cut or padded to `shape`, and the share that is lost. It is shifted only to lose less."""
    padded = np.pad(kernel, [(n, n) for n in shape])
    kept = scipy.ndimage.uniform_filter(padded, shape, float, "constant") * math.prod(shape)
    offsets = np.argwhere(kept >= kept.max() - _NEGLIGIBLE) - np.array(padded.shape) // 2
    nearest = offsets[np.argmin(np.sum(offsets**2, axis=1))]
    box = resized(np.roll(padded, -nearest, range(kernel.ndim)), shape)
    return box / box.sum(), 1 - float(box.sum())
