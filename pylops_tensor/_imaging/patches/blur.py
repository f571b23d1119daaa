"""The blur of each channel on the canvas, as an operator."""

import functools
from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ..canvas import Canvas

Kernel = tuple[Array, list[int]]  # weights, and the index of their centre

_SLIGHT = 0.3  # of a PSF, in its brightest entry


class Blur:
    """`kernels` has one for all channels, or one for each."""

    def __init__(self, canvas: Canvas, kernels: list[Kernel]) -> None:
        self.canvas, self.kernels = canvas, kernels
        self.transfers = self._transfers(power=1)

    @property
    def is_slight(self) -> bool:
        return bool(self.kernel(0).max() > _SLIGHT)

    def kernel(self, channel: int) -> Array:
        return self.kernels[channel % len(self.kernels)][0]

    def forward(self, x: Array) -> Array:
        return self.canvas.crop(self.canvas.filter(x, self.transfers))

    def adjoint(self, y: Array) -> Array:
        return self.canvas.filter(self.canvas.pad(y, "constant"), self._conjugates)

    def glare(self, x: Array) -> Array:
        """The light that is spread, and so depends on the PSF being right."""
        return self.forward(x) * float(1 - min(weights.max() for weights, _ in self.kernels))

    def diagonal(self, weights: Array) -> Array:
        padded = self.canvas.pad(weights, "constant")
        return np.maximum(self.canvas.filter(padded, self._squares), 0)

    def preconditioner(self, ratios: Array) -> Callable[[Array], Array]:
        """Halfway to the inverse for even weights. The whole one diverges at bright sources."""
        gain = np.abs(self.transfers) ** 2 / self._squares.real.max()
        response = ((1 + ratios) / (1 + ratios * gain)) ** 0.5
        return lambda x: self.canvas.filter(x, response)

    @functools.cached_property
    def _conjugates(self) -> Array:
        return self.transfers.conj()

    @functools.cached_property
    def _squares(self) -> Array:
        return self._transfers(power=2).conj()

    def _transfers(self, power: int) -> Array:
        single = np.dtype(np.float32)
        each = [self.canvas.transfer(k**power, centre, single) for k, centre in self.kernels]
        return np.stack(each)[:, None]
