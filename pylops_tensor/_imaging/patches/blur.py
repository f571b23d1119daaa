"""The blur of each channel on the canvas, as an operator."""

import functools
from collections.abc import Callable

import numpy as np

from ..._structure.expressions import Expression
from ..._structure.piecewise import applied
from ..._typing import Array, Shape
from ..arrangement import over_views
from ..canvas import Canvas
from ..psf.instrument import Instrument

Kernel = tuple[Array, list[int]]  # weights, and the index of their centre

_SLIGHT = 0.3  # of a PSF, in its brightest entry


class CanvasBlur:
    """Onto stacks of this `shape`, for which the `instrument` is arranged.

    The scene is the same in so many `views`, so the adjoint ends with their mean. `kernels` has one
    for all channels, or one for each. If the PSF varies they are only typical: they serve the
    estimates of the noise and the preconditioner, while the products are exact.
    """

    def __init__(self, instrument: Instrument, shape: Shape, canvas: Canvas, views: int) -> None:
        self.canvas, self.views, self.varies = canvas, views, instrument.varies
        self._instrument, self._shape = instrument, shape
        frame_axes = range(2, len(shape))
        self.kernels = [psf.rearranged(frame_axes).kernel for psf in instrument.typical_psfs(shape)]
        self.transfers = self._transfers(power=1)

    @property
    def is_convolution(self) -> bool:
        """Of each channel by itself, which the Fourier step can undo."""
        return self.views == 1 and not self.varies

    @property
    def is_slight(self) -> bool:
        return bool(self.kernel(0).max() > _SLIGHT)

    def kernel(self, channel: int) -> Array:
        return self.kernels[channel % len(self.kernels)][0]

    def forward(self, x: Array) -> Array:
        if self.varies:
            return applied(self._sides[0], x).reshape(self._shape)
        return self.canvas.crop(self.canvas.filter(x, self.transfers))

    def adjoint(self, y: Array) -> Array:
        if self.varies:
            x = applied(self._sides[1], y).reshape(*y.shape[:2], *self.canvas.shape)
        else:
            x = self.canvas.filter(self.canvas.pad(y, "constant"), self._conjugates)
        return over_views(x, self.views)

    def light_of(self, scene: Array) -> Array:
        """The image of one canvas in every frame and channel, in double precision."""
        if self.varies:
            return self.forward(np.broadcast_to(scene, (*self._shape[:2], *scene.shape)))
        transfers = [self.canvas.transfer(*kernel, scene.dtype) for kernel in self.kernels]
        spectra = self.canvas.transform(scene) * np.stack(transfers)[:, None]
        return self.canvas.crop(self.canvas.synthesise(spectra))

    def glare(self, x: Array) -> Array:
        """The light that is spread, and so depends on the PSF being right."""
        return self.forward(x) * float(1 - min(weights.max() for weights, _ in self.kernels))

    def diagonal(self, weights: Array) -> Array:
        padded = self.canvas.pad(weights, "constant")
        return over_views(np.maximum(self.canvas.filter(padded, self._squares), 0), self.views)

    def preconditioner(self, ratios: Array) -> Callable[[Array], Array]:
        """Halfway to the inverse for even weights. The whole one diverges at bright sources."""
        gain = over_views(np.abs(self.transfers) ** 2, self.views)
        gain /= over_views(self._squares.real, self.views).max()
        response = ((1 + ratios) / (1 + ratios * gain)) ** 0.5
        return lambda x: self.canvas.filter(x, response)

    @functools.cached_property
    def _sides(self) -> tuple[Expression, Expression]:
        if self.canvas.shape == self.canvas.frame:
            forward = self._instrument.operator(self._shape, "periodic")
        else:
            forward = self._instrument.convolution(self._shape, [(0, 0)] * 2 + self.canvas.padding)
        return forward, forward.adjoint()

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
