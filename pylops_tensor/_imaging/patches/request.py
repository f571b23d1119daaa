"""Checking what `restore` is given, and arranging it as channels of frames."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _memory
from ..._checks import array_with_gaps, one_of
from ..._problem.bounds import Bounds, check_bounds
from ..._typing import Array
from ..arrangement import Arrangement
from ..canvas import Canvas, Cuts
from ..noise.estimate import SHORTEST_AXIS
from ..noise.stated import checked_weights, good_pixels, usable_weights
from ..psf.checked import Psf, for_all_channels
from ..psf.flaws import MOST_COLOURS, colour_axis, mixed_colours
from ..psf.instrument import Instrument
from ..tiles.sample import Sample
from ..tiles.tiling import Tile
from .blur import CanvasBlur
from .channel_relation import ChannelRelation, channel_relation

# Keeps the prior from joining opposite edges of a frame where the blur leaves no margin.
_LEAST_MARGIN = 8
# For each entry of the canvas. A colour photograph takes about 60, and a dark stack more.
_BYTES_PER_ENTRY = 100


@dataclass(frozen=True)
class Request:
    """`checked` knows the image's shape alone, and `holding` adds what depends on its pixels.

    The image may be this `share` of a larger one.
    """

    arrangement: Arrangement
    instrument: Instrument
    boundary: str
    noise_norm: float | None = None
    strength: float = 1.0
    finds_defects: bool = True
    share: float = 1.0
    cuts: Cuts = ()
    relation: ChannelRelation | None = None
    dtype: np.dtype = np.dtype(float)  # noqa: RUF009
    bounds: Bounds | None = None
    weights: Array | None = None  # stacked

    @classmethod
    def checked(cls, instrument: Instrument, *options: Any) -> Request:
        shape, view_axis = instrument.extent, instrument.view_axis
        axes = [axis for axis in range(len(shape)) if axis != view_axis]
        if instrument.channel_axis is None:
            widths = [sum(instrument.margins[axis]) + 1 for axis in axes]
            if (axis := colour_axis(tuple(widths), tuple(shape[a] for a in axes))) is not None:
                raise ValueError(mixed_colours(shape, axes[axis]))
        return cls(_arrange(instrument), instrument, instrument.boundary, *options)

    @property
    def channel_axis(self) -> int | None:
        """As it was named."""
        return self.instrument.channel_axis

    @property
    def optional_axis(self) -> int | None:
        """The one that a mask, weights or chunks may lack."""
        return self.instrument.view_axis if self.channel_axis is None else self.channel_axis

    @functools.cached_property
    def psfs(self) -> list[Psf]:
        """All that were given."""
        return list(self.instrument.psfs.flat)

    def blur(self) -> CanvasBlur:
        arrangement = self.arrangement
        channels, views = arrangement.channels, arrangement.views
        frames = math.prod(arrangement.shape[axis] for axis in arrangement.counting_axes)
        stacked = self.instrument.for_stacks(arrangement.frame_axes, channels // views)
        return CanvasBlur(stacked, (channels, frames, *arrangement.frame), self.canvas(), views)

    def for_windows(self, sample: Sample) -> Request:
        """For its windows, along a new first axis."""
        whole, share = self.arrangement, sample.share
        instrument = self.instrument.for_windows(sample.windows)
        arrangement = Arrangement(
            sample.parts["image"].shape,
            None if whole.channel_axis is None else whole.channel_axis + 1,
            tuple(axis + 1 for axis in whole.frame_axes),
            whole.are_channels_frames,
            instrument.view_axis,
        )
        return replace(
            self,
            arrangement=arrangement,
            instrument=instrument,
            boundary=self.boundary if arrangement.frame == whole.frame else "unknown",
            noise_norm=self.noise_norm and self.noise_norm * math.sqrt(share),
            share=share,
        )

    def for_tile(self, tile: Tile) -> Request:
        axes = self.arrangement.frame_axes
        return replace(
            self,
            arrangement=replace(self.arrangement, shape=tuple(map(len, tile.window))),
            instrument=self.instrument.for_tile(tile.window),
            boundary=tile.boundary(self.boundary, axes),
            cuts=tuple(tile.cuts[axis] for axis in axes),
        )

    def with_gaps(self, image: Any, mask: Any, weights: Any) -> tuple[Array, Array | None]:
        """A copy of the image with NaN at its bad pixels, and a weight for each pixel."""
        pixels = array_with_gaps(image, "image")
        if mask is not None:
            np.copyto(pixels, np.nan, where=~good_pixels(mask, pixels.shape, self.optional_axis))
        if weights is not None:
            weights = checked_weights(weights, pixels, self.optional_axis)
            np.copyto(pixels, np.nan, where=weights == 0)
        return pixels, weights

    def holding(
        self, pixels: Array, weights: Array | None, bounds: Any, needs_weights: bool = False
    ) -> tuple[Request, Array]:
        """With it come the `pixels`, stacked. Weights of 0 and 1 are a mask, unless needed."""
        stack = self.arrangement.stack(pixels)
        if np.isnan(stack).all(axis=tuple(range(2, stack.ndim))).any():
            raise ValueError(
                "image has a channel, view or frame without one good pixel. mask must be True "
                "where a pixel is good, and weights positive; leave out those that are lost."
            )
        if isinstance(bounds, str):
            one_of(bounds, "bounds", ("auto",))
            bounds = None if (pixels < 0).any() else (0, None)
        elif isinstance(bounds, list | tuple):
            bounds = tuple(map(self._for_all_views, bounds))
        bounds = check_bounds(bounds, pixels.shape, pixels.dtype)
        first_views = stack[:: self.arrangement.views]
        request = self.with_relation(self.relation or channel_relation(first_views))
        if request.arrangement != self.arrangement:
            stack = request.arrangement.stack(pixels)
        if weights is not None:
            is_mask = not needs_weights and np.isin(weights, (0, 1)).all()
            weights = None if is_mask else usable_weights(request.arrangement.stack(weights), stack)
        return replace(request, dtype=pixels.dtype, bounds=bounds, weights=weights), stack

    def _for_all_views(self, bound: Any) -> Any:
        """It is one on the result, which has no axis of views."""
        ndim, view_axis = len(self.arrangement.shape), self.arrangement.view_axis
        if view_axis is None or not 0 < np.ndim(bound) < ndim:
            return bound
        return for_all_channels(np.asanyarray(bound), ndim, view_axis)

    def with_relation(self, relation: ChannelRelation) -> Request:
        is_one_blur = self.instrument.psfs.shape[1] == 1 and self.instrument.view_axis is None
        are_frames = relation is ChannelRelation.MOVING and is_one_blur
        arrangement = replace(self.arrangement, are_channels_frames=are_frames)
        return replace(self, arrangement=arrangement, relation=relation)

    def margins(self) -> list[int]:
        """Each side of the frame gets the whole reach, so that no datum sees the canvas's seam."""
        reach = np.take(self.instrument.margins, self.arrangement.frame_axes, axis=0)
        return np.maximum(2 * reach.max(axis=1), _LEAST_MARGIN).tolist()

    def canvas(self) -> Canvas:
        frame = self.arrangement.frame
        if self.boundary == "periodic":
            return Canvas(frame, frame)
        return Canvas.around(frame, self.margins(), self.cuts)

    @property
    def entries(self) -> int:
        """Those of all canvases."""
        frames = math.prod(self.arrangement.shape) // math.prod(self.arrangement.frame)
        return frames * self.canvas().size

    def require_memory(self, purpose: str, remedy: str) -> None:
        _memory.require(_BYTES_PER_ENTRY * self.entries, purpose, remedy)

    def within_bounds(self, restored: Array) -> Array:
        """Exactly, after the rounding errors of the change of basis. It is clipped in place."""
        if self.bounds is not None:
            self.bounds.clip(restored.reshape(-1), out=restored.reshape(-1))
        return restored

    def stacked_bounds(self) -> list[tuple[Array, Array]]:
        """Those of each channel: numbers, or stacks of frames."""
        if self.bounds is None:
            return []
        arrangement = self.arrangement
        low, high = (
            arrangement.stack(side.reshape(arrangement.shape))
            if side.ndim
            else [side] * arrangement.channels
            for side in (self.bounds.low, self.bounds.high)
        )
        return list(zip(low, high, strict=True))


def _arrange(instrument: Instrument) -> Arrangement:
    """A frame has the blurred axes, and as many of the longest others as make it a picture."""
    shape = instrument.extent
    channel_axis = instrument.channel_axis
    view_axis = instrument.view_axis
    blurred = instrument.blurred_axes
    axes = [axis for axis in range(len(shape)) if axis != view_axis]
    has_colours = len(axes) > 2 and axes[-1] not in blurred and shape[axes[-1]] <= MOST_COLOURS
    if channel_axis is None and has_colours:
        channel_axis = axes[-1]
    others = [axis for axis in axes if axis != channel_axis and axis not in blurred]
    others.sort(key=lambda axis: (shape[axis], axis), reverse=True)
    long = [axis for axis in others if shape[axis] >= SHORTEST_AXIS][: max(0, 2 - len(blurred))]
    frame_axes = tuple(sorted([*blurred, *long] or others[:1]))
    return Arrangement(shape, channel_axis, frame_axes, view_axis=view_axis)
