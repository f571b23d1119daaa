"""Any linear system as the rounds see it: an operator from stacks of channels to real data."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ..._kernels import vectors
from ..._problem.system import LinearSystem
from ..._run.probes import typical_gain
from ..._typing import Array
from ..patches.channels import per_channel
from .layout import Layout

_PROBES = 4
_AVERAGED = 81  # squares of each probe's image, which leaves an error of 8%
_AGREEMENT = 1e-3  # of probes that show the lengths themselves
_LEAST_UNIT = 1e-3  # of the data that the start leaves
_FAR = 1e12  # stands for a wild datum, and leaves room for its square
_UNIFORM = 0.2  # a deviation over the mean


class Measurement:
    """In single precision, in units where the operator has a gain of 1 and `start` a size of 1.

    A complex datum is two real ones. The mean of each channel is taken out, in full precision.
    """

    def __init__(self, system: LinearSystem, layout: Layout, start: Array) -> None:
        self._op = system.op
        self.layout = layout
        self.gain = typical_gain([system.op]) or 1.0
        stack = layout.stack(start)
        means = [np.mean(each / (abs(each).max() or 1)) * abs(each).max() for each in stack]
        self._means = per_channel(means, stack)
        self._origin = layout.flat(np.broadcast_to(self._means, stack.shape))
        data = system.misfit(self._origin)
        sizes = [
            vectors.norm(start - self._origin) / start.size**0.5,
            system.op.eps * vectors.norm(start) / start.size**0.5,
            _LEAST_UNIT * float(np.median(abs(data))) / self.gain,
        ]
        self.unit = max(sizes) or system.data_norm / self.gain
        self.data = self.scaled_data(data)
        self._lengths, self.is_sampling = self._column_lengths()

    @property
    def data_unit(self) -> float:
        return self.unit * self.gain

    def scaled_data(self, data: Array) -> Array:
        with np.errstate(over="ignore"):
            parts = vectors.as_real(vectors.divide(data, self.data_unit, data.copy()))
        return parts.clip(-_FAR, _FAR).astype(np.float32)

    def scaled(self, x: Array) -> Array:
        relative = x - self._origin
        vectors.divide(relative, self.unit, relative)
        return np.ascontiguousarray(self.layout.stack(relative), np.float32)

    def unscaled(self, stack: Array) -> Array:
        return self._origin + self.unit * self.layout.flat(stack)

    def forward(self, x: Array) -> Array:
        image = self._op.image(self.layout.flat(x), 1 / self.gain)
        return vectors.as_real(image).astype(np.float32, copy=False)

    def adjoint(self, y: Array) -> Array:
        data = self._op.range.empty()
        vectors.as_real(data)[:] = y
        image = self._op.H.image(data, 1 / self.gain)
        return np.ascontiguousarray(self.layout.stack(image), np.float32)

    def glare(self, x: Array) -> Array:
        return np.zeros_like(self.data)

    def diagonal(self, weights: Array) -> Array:
        return self._lengths * weights.mean()

    def preconditioner(self, ratios: Array) -> Callable[[Array], Array]:
        """None is needed: a step starts with what the data cannot see in its place."""
        return np.copy

    def _column_lengths(self) -> tuple[Array, bool]:
        """Their squares: exact, with True, where each column meets one row; and else smoothed."""
        rng = np.random.default_rng(0)
        probes = (rng.choice([-1.0, 1.0], self.data.size) for _ in range(_PROBES))
        first = self.adjoint(next(probes)) ** 2
        mean = sum((self.adjoint(each) ** 2 for each in probes), first) / _PROBES
        if np.allclose(first, mean, _AGREEMENT, 0):
            return mean, True
        axes = tuple(range(2, mean.ndim))
        smooth = scipy.ndimage.uniform_filter(mean, round(_AVERAGED ** (1 / len(axes))), axes=axes)
        level = smooth.mean(axes, keepdims=True)
        is_uniform = smooth.std(axes, keepdims=True) < _UNIFORM * level
        return np.where(is_uniform, level, smooth.clip(0)), False
