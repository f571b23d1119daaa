"""What is known of the scene beforehand: its bounds, and how it continues beyond the frame."""

import numpy as np

from ..._typing import Array
from .channels import ChannelBasis
from .observation import Observation


class Constraints:
    """`bounds` has each channel's on the image's scale, as numbers or stacks; or it is empty."""

    def __init__(
        self,
        observation: Observation,
        basis: ChannelBasis,
        boundary: str,
        bounds: list[tuple[Array, Array]],
    ) -> None:
        canvas = self._canvas = observation.canvas
        self._basis = basis
        self._boundary, self._outside = boundary, observation.outside
        self._sides = [
            [basis.scale(canvas.pad(side, "edge") if side.ndim else side, c) for side in pair]
            for c, pair in enumerate(bounds)
        ]

    def project(self, components: Array) -> Array:
        """The scene that obeys them and is nearest in the frame. It may overwrite `components`."""
        if not self._sides and self._boundary in ("unknown", "periodic"):
            return components
        channels = self._basis.to_channels(components)
        for frames, (low, high) in zip(channels, self._sides, strict=False):
            np.clip(frames, low, high, out=frames)
        if self._boundary == "reflect":
            channels = self._canvas.continued(channels, "symmetric")
        elif self._outside is not None:
            for channel, frames in enumerate(channels):
                level = self._basis.scale(np.array(self._outside[channel]), channel)
                frames[...] = self._canvas.continued(frames, "constant", constant_values=level)
        return self._basis.to_components(channels)

    def out_of_bounds(self, components: Array) -> Array:
        """At each pixel, the share of the channels that is."""
        share = np.zeros(components.shape[1:], np.float32)
        channels = self._basis.to_channels(components)
        for frames, (low, high) in zip(channels, self._sides, strict=False):
            share += (frames < low) | (frames > high)
        return share / len(channels)
