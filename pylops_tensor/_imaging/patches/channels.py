"""The change of basis in which channels are restored."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..._typing import Array
from ..arrangement import over_views
from ..noise import bands
from ..noise.estimate import fine_detail
from ..tone import Tone

_SAMPLE_ENTRIES = 2**18
_DETAIL_ENTRIES, _FRAMES = 2**21, 32  # about so many show the finest detail, or one frame
# Of a channel's range. Below this, single precision holds nothing.
_LEAST_DETAIL = 1e-5
# Stands for bounds that are infinite or absurd, and leaves room for sums of squares.
_FAR = 1e6


@dataclass(frozen=True)
class ChannelBasis:
    """``components = rotation @ tone((channels - offsets) / scales)``, in single precision.

    The scales make the noise about equally strong in all channels, so that a rotation leaves it
    uncorrelated. The image is first divided by `peak`, so that no sum overflows. A cube's
    rotation leaves out the components that are all noise, whose deviation is `dropped`.
    """

    peak: float
    offsets: Array
    scales: Array
    rotation: Array | None = None
    tone: Tone | None = None
    dropped: float = 0.0

    @classmethod
    def whitening(cls, stack: Array, shows_noise: bool, views: int = 1) -> ChannelBasis:
        """Unless the finest detail `shows_noise`, each channel is scaled by its range."""
        lows, highs = (extreme(stack, tuple(range(1, stack.ndim))) for extreme in (np.min, np.max))
        peak = float(max(-lows.min(), highs.max())) or 1.0
        lows = lows / np.float64(peak)
        highs = highs / np.float64(peak)
        offsets, details = np.empty((2, len(stack)))
        ranges = np.where(highs > lows, highs - lows, 1)
        for channel, frames in enumerate(stack):
            offsets[channel] = np.mean(frames / peak, dtype=np.float64)
            sample = frames[:: max(frames.size // _DETAIL_ENTRIES, len(frames) // _FRAMES, 1)]
            sample = ((sample / peak - offsets[channel]) / ranges[channel]).astype(np.float32)
            details[channel] = np.sqrt(np.mean([np.mean(fine_detail(x) ** 2) for x in sample]))
        details = np.maximum(details * shows_noise, _LEAST_DETAIL)
        scales = ranges * details / details.min()
        return cls(peak, over_views(offsets, views), over_views(scales, views))

    def rotated_to(self, scaled: Array) -> ChannelBasis:
        return replace(self, rotation=principal_axes(scaled))

    def of_cube(self, stack: Array, good: Array) -> tuple[ChannelBasis, Array]:
        """With it come frames of the components' noise."""
        noise, spectra, frames = bands.factors(self.scale_all(stack), good)
        unit = float(np.median(noise))
        scales, rotation = self.scales * noise / unit, spectra.astype(np.float32)
        return replace(self, scales=scales, rotation=rotation, dropped=unit), unit * frames

    @property
    def units(self) -> Array:
        """What 1 in each scaled channel is on the image's scale."""
        return self.scales * self.peak

    def scale_all(self, stack: Array) -> Array:
        return np.stack([self.scale(frames, c) for c, frames in enumerate(stack)])

    def scale(self, values: Array, channel: int) -> Array:
        with np.errstate(over="ignore"):
            relative = values / np.float64(self.peak) - self.offsets[channel]
            return np.clip(relative / self.scales[channel], -_FAR, _FAR).astype(np.float32)

    def unscale(self, scaled: Array, channel: int) -> Array:
        return (scaled * self.scales[channel] + self.offsets[channel]) * self.peak

    def to_components(self, scaled: Array) -> Array:
        return mix(self.rotation, scaled if self.tone is None else self.tone.compress(scaled))

    def to_channels(self, components: Array) -> Array:
        channels = mix(None if self.rotation is None else self.rotation.T, components)
        return channels if self.tone is None else self.tone.expand(channels)

    @property
    def matrix(self) -> Array:
        """`rotation`, or the identity."""
        return (
            np.eye(len(self.scales), dtype=np.float32) if self.rotation is None else self.rotation
        )

    def variances(self, of_components: ArrayLike, rest: float = 0.0) -> Array:
        """Those of the scaled channels. The components that were left out have the `rest`."""
        return rest + (np.asarray(of_components) - rest) @ self.matrix**2

    def deviations(self, of_components: list[float]) -> Array:
        """Those of the channels on the image's scale, for independent errors of the components."""
        variances = self.variances(np.square(of_components), self.dropped**2)
        return np.sqrt(variances.clip(0)) * self.scales * self.peak


def principal_axes(stack: Array) -> Array | None:
    """The rotation that decorrelates the channels' detail, strongest component first."""
    if len(stack) == 1:
        return None
    flat = stack.reshape(len(stack), -1)
    places = np.arange(0, flat.shape[1] - 2, max(1, flat.shape[1] // _SAMPLE_ENTRIES) | 1)
    steps = (flat[:, places + 2] - flat[:, places]).astype(np.float64)
    return np.linalg.eigh(steps @ steps.T).eigenvectors.T[::-1].astype(np.float32)


def per_channel(values: ArrayLike, stack: Array) -> Array:
    """In the type of `stack`, and in a shape that broadcasts against it."""
    return np.asarray(values, stack.dtype).reshape((-1,) + (1,) * (stack.ndim - 1))


def mix(matrix: Array | None, stack: Array) -> Array:
    if matrix is None:
        return stack
    return (matrix @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])
