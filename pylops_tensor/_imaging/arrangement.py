"""Which axes of an image are channels, which count frames, and which make up one frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Shape
from .psf.checked import Psf


@dataclass(frozen=True)
class Arrangement:
    """Turns an array of the image's `shape` into a stack: channels, frames, then `frame_axes`."""

    shape: Shape
    channel_axis: int | None
    frame_axes: Shape
    are_channels_frames: bool = False

    @property
    def channels(self) -> int:
        if self.channel_axis is None or self.are_channels_frames:
            return 1
        return self.shape[self.channel_axis]

    @property
    def frame(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.frame_axes)

    @property
    def counting_axes(self) -> list[int]:
        """Those along which the frames follow each other, the slowest first."""
        is_channels = self.channel_axis is not None and not self.are_channels_frames
        return self._order[is_channels : -len(self.frame_axes)]

    @property
    def _order(self) -> list[int]:
        channels = [] if self.channel_axis is None else [self.channel_axis]
        named = (*channels, *self.frame_axes)
        return [*channels, *(a for a in range(len(self.shape)) if a not in named), *self.frame_axes]

    def stack(self, image: Array) -> Array:
        """A view where possible."""
        return image.transpose(self._order).reshape(self.channels, -1, *self.frame)

    def unstack(self, stack: Array) -> Array:
        ordered = stack.reshape([self.shape[axis] for axis in self._order])
        return np.ascontiguousarray(ordered.transpose(np.argsort(self._order)))

    def kernel(self, psf: Psf) -> tuple[Array, list[int]]:
        """The weights of `psf` along the frame's axes, and the index of their centre."""
        weights = psf.weights.reshape([psf.weights.shape[axis] for axis in self.frame_axes])
        return weights, [psf.margins[axis][1] for axis in self.frame_axes]
