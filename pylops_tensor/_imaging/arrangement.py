"""Which axes of an image are channels, which count frames, and which make up one frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, Shape
from .psf.checked import Psf


@dataclass(frozen=True)
class Arrangement:
    """Turns an array of the image's `shape` into a stack: channels, frames, then `frame_axes`.

    The views of one channel follow each other in the stack, as if they were channels too.
    """

    shape: Shape
    channel_axis: int | None
    frame_axes: Shape
    are_channels_frames: bool = False
    view_axis: int | None = None

    @property
    def views(self) -> int:
        return 1 if self.view_axis is None else self.shape[self.view_axis]

    @property
    def channels(self) -> int:
        if self.channel_axis is None or self.are_channels_frames:
            return self.views
        return self.views * self.shape[self.channel_axis]

    @property
    def frame(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.frame_axes)

    @property
    def counting_axes(self) -> list[int]:
        """Those along which the frames follow each other, the slowest first."""
        is_channels = self.channel_axis is not None and not self.are_channels_frames
        return self._order[is_channels + (self.view_axis is not None) : -len(self.frame_axes)]

    @property
    def _order(self) -> list[int]:
        channels = [axis for axis in (self.channel_axis, self.view_axis) if axis is not None]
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
        return psf.rearranged(self.frame_axes).kernel


def over_views(stack: Array, views: int) -> Array:
    """With each channel's views replaced by their mean."""
    if views == 1:
        return stack
    return stack.reshape(-1, views, *stack.shape[1:]).mean(axis=1).repeat(views, axis=0)


def first_view(image: Any, view_axis: int | None) -> Any:
    """Of a result, all of whose views are alike. It may be lazy."""
    return image if view_axis is None else image[(slice(None),) * view_axis + (0,)].copy()
