"""The likelihood of a kernel, with the scene integrated out by expectation propagation.

The model is ``b = k * x + noise``, with a `Mixture` as the prior on the gradient of x. Two steps
take turns: a Wiener filter that knows the data, and a shrinkage that knows the prior. Each passes
on only what it has added to the other's knowledge. The prior's message, that the gradient is r
give or take white noise of variance v, is then taken as independent of b, so that at each frequency

    B ~ N(K R, |K|^2 V + sigma^2),    V = v / laplacian.

Its mean gives the phase of K, and its variance the zeros. Unlike a joint fit of k and x, this
likelihood does not prefer a point (Levin, Weiss, Durand and Freeman, 2009).
"""

import math

import numpy as np
import scipy.ndimage

from ..._typing import Array
from . import kernels
from .mixture import Mixture
from .picture import Picture, transfer

# The constants were chosen on the cases that docs/benchmarks.md names.

_FIRST_VARIANCE = 8.0  # over the mean square of the blurred gradient
# v over what the residual shows. With 1, the softness of the scene's own edges counts as blur.
_SOFTNESS = 0.55
_VARIANCE_STEP, _MESSAGE_STEP, _KERNEL_STEP = 0.7, 0.6, 0.7
_MOST_VARIANCE = 0.95  # after the shrinkage, over that before it
_FILLING_STEPS, _FIRST_FILLING_STEPS = 1, 5
_WARM_UP = 3
# V falls with this power of the Laplacian in a volume, where surfaces would else pass for blur.
_VOLUME_POWER = 2.5
# Below this squared frequency, a scene's shading is no white gradient. Such terms count less.
_SHADING = 0.3


class Propagation:
    """`noise` and `variance` are sigma^2 and v."""

    def __init__(self, picture: Picture, kernel: Array) -> None:
        self._data = picture.completion(kernel)
        self._canvas = canvas = self._data.canvas
        self._laplacian = canvas.laplacian()
        self._laplacian.flat[0] = 1 / canvas.size
        self._colour = self._laplacian ** -(_VOLUME_POWER if kernel.ndim == 3 else 1.0)
        self._trust = self._laplacian / (self._laplacian + _SHADING)
        self._is_seen = canvas.pad(picture.good, "constant")
        self._seen = int(np.count_nonzero(picture.good))
        self._prior = Mixture(picture.roughness)
        self._message = np.zeros((kernel.ndim, *canvas.shape), np.float32)
        self._picture, self.noise = picture, picture.noise(picture.sigma**2)
        self.variance = _FIRST_VARIANCE * picture.roughness
        for turn in range(_WARM_UP):
            self._filter(kernel, _FILLING_STEPS if turn else _FIRST_FILLING_STEPS)
            self._shrink()

    def step(self, kernel: Array) -> kernels.KernelFit:
        """Pass the messages once, and give the quadratic model of Fisher's scoring."""
        self._filter(kernel, _FILLING_STEPS)
        blur, spread, precision = self._data.transfer, self._spread, self._precision
        gradient = blur * spread * precision - self._scene.conj() * self._innovation / self._seen
        from_mean = abs(self._mean) ** 2 / self._canvas.size
        from_variance = 2 * abs(blur * spread) ** 2 * precision
        information = np.sqrt(self._trust) * (from_mean + from_variance) * precision / _KERNEL_STEP
        information.flat[0], gradient.flat[0] = information.flat[1], 0
        information = scipy.ndimage.uniform_filter(information, 3, mode="wrap")
        self._shrink()
        target = information * blur - self._trust * gradient
        return kernels.KernelFit(self._canvas, information, target, kernel.shape)

    def residual(self) -> Array:
        return self._canvas.crop(self._canvas.synthesise(self.noise * self._innovation))

    def _filter(self, kernel: Array, filling_steps: int) -> None:
        data, canvas = self._data, self._canvas
        data.transfer = blur = transfer(canvas, kernel)
        pull = kernels.adjoint_differences(self._message, canvas.axes)
        self._mean = canvas.transform(pull) * (1 / self._laplacian)
        self._spread = self.variance * self._colour
        data.weigh(self.noise / self._spread)
        expected = blur * self._mean
        surprise = data.spectrum - expected
        data.minimise(surprise, 0, filling_steps)
        data.spectrum = expected + surprise
        self._precision = data.symbol / self.noise
        self._innovation = surprise[0] * self._precision
        self._scene = self._mean + self._spread * blur.conj() * self._innovation

    def _shrink(self) -> None:
        canvas, ndim = self._canvas, len(self._message)
        filtered = kernels.differences(canvas.synthesise(self._scene.copy()), canvas.axes)
        left = self.variance * float(self._data.symbol.mean()) / ndim
        noisy, variance = _quotient(filtered, left, self._message, self.variance)
        gain, left = self._prior.shrink(noisy, variance, self._is_seen)
        message, _ = _quotient(gain * noisy, min(left, _MOST_VARIANCE * variance), noisy, variance)
        self._message += _MESSAGE_STEP * (message - self._message)
        self._match_residual()

    def _match_residual(self) -> None:
        """Scale v and sigma^2 to the residual, each at the frequencies where it prevails.

        The shrinkage's own v is far too small, since it takes correlated errors for white ones.
        """
        squares = abs(self._innovation) ** 2 / (self._seen * self._precision)
        noise_share = self._data.symbol
        of_scene = float(np.average(squares, weights=self._trust * (1 - noise_share)))
        of_noise = float(np.average(squares, weights=self._trust * noise_share**2))
        self.variance *= math.pow(_SOFTNESS * of_scene, _VARIANCE_STEP)
        self.noise = self._picture.noise(min(of_noise * self.noise, self._picture.sigma**2))


def _quotient(
    mean: Array, variance: float, known: Array, its_variance: float
) -> tuple[Array, float]:
    """One Gaussian over another: what a step has added to what was `known`."""
    added = 1 / (1 / variance - 1 / its_variance)
    return added / variance * mean - added / its_variance * known, added
