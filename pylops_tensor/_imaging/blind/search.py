"""A rough kernel, found from coarse to fine by making the picture's edges into steps.

Each level alternates between a cartoon of the scene, which has few non-zero gradients (Xu, Zheng
and Jia, 2013), and the kernel that blurs this cartoon into the picture. The kernel's array follows
its support from level to level, so its size need not be known.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from ..._typing import Array, Shape
from ..completion import Completion
from . import kernels
from .kernels import KernelFit
from .picture import Picture, transfer

# The constants were chosen on the cases that docs/benchmarks.md names.

_ZOOM = math.sqrt(2)
_COARSEST = 44  # pixels along the shortest side
_FIRST_WIDTH, _FIRST_DEVIATION = 9, 0.7
# Of the picture. A kernel that spreads so far has copied a repeating pattern, and starts again.
_PATTERN = 0.3
_ROUNDS = 6
# The price of a non-zero gradient in the first and the last round, over the squared contrast.
_PRICES = 0.03, 0.004
_NOISE_PRICE = 6.0  # the least one, over the variance of the noise
_FIRST_COUPLING, _LAST_COUPLING = 2.0, 20.0  # the first is over the price
_FILLING_STEPS = 2
# A penalty on the kernel's gradient, over the diagonal of its normal equations, for each pixel
# that it covers and at most.
_ROUGHNESS, _MOST_ROUGHNESS = 0.003, 0.1
_COARSEST_FLOOR, _FINEST_FLOOR = 0.2, 0.06  # of the kernel's level: fainter entries are dropped
_SHRINKAGE = 0.22  # of that floor
# Frequencies count less where the cartoon's power, over this share of the band, exceeds its mean
# so many times. Long parallel edges would otherwise stretch the kernel along them.
_BAND_SHARE, _DOMINANT = 1 / 40, 4.0


def search(picture: Picture, largest: Shape) -> Iterator[tuple[float, Array]]:
    """Each level's factor of reduction, and its kernel. The last one fits in `largest`."""
    levels = max(int(math.log(min(picture.pixels.shape) / _COARSEST, _ZOOM)), 0)
    point = kernels.resized(kernels.point(len(largest)), (_FIRST_WIDTH,) * len(largest))
    kernel = first = scipy.ndimage.gaussian_filter(point, _FIRST_DEVIATION)
    floors = np.geomspace(_FINEST_FLOOR, _COARSEST_FLOOR, levels + 1).tolist()
    for level in range(levels, -1, -1):
        factor = _ZOOM**level
        allowed = (2 * math.ceil((n // 2) / factor) + 1 for n in largest)
        kernel = kernels.resized(kernel, tuple(map(min, kernel.shape, allowed)))
        part = picture.reduced(factor).best_part(kernel.shape)
        kernel = alternate(part, kernel / kernel.sum(), floors[level])
        yield factor, kernel
        extent = factor * np.array(kernels.reframed(kernel, 0, 0).shape)
        is_pattern = (extent >= _PATTERN * np.array(picture.pixels.shape)).all()
        kernel = first if is_pattern else kernels.with_room(kernel, _ZOOM)


def alternate(picture: Picture, kernel: Array, floor: float = _FINEST_FLOOR) -> Array:
    """The rounds of one level."""
    data = picture.completion(kernel)
    canvas, laplacian = data.canvas, data.canvas.laplacian()
    data.spectrum /= picture.contrast
    least = _NOISE_PRICE * (picture.sigma / picture.contrast) ** 2
    for price in np.maximum(np.geomspace(*_PRICES, _ROUNDS), least):
        data.transfer = transfer(canvas, kernel)
        cartoon = _cartoon(data, laplacian, float(price))[0]
        fit = _kernel_fit(data, cartoon, laplacian, kernel)
        kernel = fit.minimise(kernel, _SHRINKAGE * floor * kernels.level(kernel) * fit.diagonal)
        kernel = kernel * kernels.body(kernel, floor)
        kernel /= kernel.sum()
    return kernel


def _kernel_fit(data: Completion, cartoon: Array, laplacian: Array, kernel: Array) -> KernelFit:
    """On the gradients of both pictures."""
    power = laplacian * abs(cartoon) ** 2
    correlation = laplacian * cartoon.conj() * data.spectrum[0]
    band = max(3, int(_BAND_SHARE * max(power.shape)) | 1)
    ends = ["wrap"] * (power.ndim - 1) + ["mirror"]
    envelope = scipy.ndimage.uniform_filter(power, band, mode=ends) / power.mean()
    weights = 1 / (1 + envelope / _DOMINANT)
    power *= weights
    roughness = min(_ROUGHNESS / kernels.level(kernel), _MOST_ROUGHNESS)
    power += roughness * power.mean() * laplacian
    return KernelFit(data.canvas, power, weights * correlation, kernel.shape)


def _cartoon(data: Completion, laplacian: Array, price: float) -> Array:
    """The spectrum of a scene that fits `data` with few steps, by half-quadratic splitting."""
    canvas, blur = data.canvas, data.transfer
    coupling = _FIRST_COUPLING * price
    data.weigh(coupling * (laplacian + 1 / canvas.size))
    data.minimise(data.spectrum, 0, _FILLING_STEPS)
    gain = abs(blur) ** 2
    correlation = blur.conj() * data.spectrum
    spectrum = data.spectrum
    while coupling < _LAST_COUPLING:
        steps = kernels.differences(canvas.synthesise(spectrum.copy()), canvas.axes)
        steps *= np.sum(steps * steps, axis=0) > price / coupling
        pull = canvas.transform(kernels.adjoint_differences(steps, canvas.axes))
        spectrum = (correlation + coupling * pull) * (1 / (gain + coupling * laplacian))
        coupling *= 2
    return spectrum
