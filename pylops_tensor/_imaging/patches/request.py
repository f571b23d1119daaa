"""Checking what `restore` is given, and arranging it as channels of frames."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _memory
from ..._checks import array_with_gaps, axis_index, numeric_array, one_of
from ..._problem.bounds import Bounds, check_bounds
from ..._problem.system import broadcast
from ..._typing import Array, Shape
from ..arrangement import Arrangement
from ..canvas import PADDING, Canvas, Cuts
from ..noise.estimate import SHORTEST_AXIS
from ..psf.checked import Psf, for_all_channels
from ..psf.flaws import MOST_COLOURS, colour_axis, mixed_colours
from ..tiles.tiling import Tile
from .channel_relation import ChannelRelation, channel_relation

# Keeps the prior from joining opposite edges of a frame where the blur leaves no margin.
_LEAST_MARGIN = 8
# For each entry of the canvas. A colour photograph takes about 60, and a dark stack more.
_BYTES_PER_ENTRY = 100


@dataclass(frozen=True)
class Request:
    """`checked` knows the image's shape alone, and `holding` adds what depends on its pixels.

    `psfs` has one for all channels, or one for each. The image may be this `share` of a larger one.
    """

    arrangement: Arrangement
    channel_axis: int | None  # as it was named
    psfs: list[Psf]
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
    def checked(
        cls, shape: Shape, psf: Any, channel_axis: Any, boundary: Any, *options: Any
    ) -> Request:
        one_of(boundary, "boundary", tuple(PADDING))
        if channel_axis is not None:
            channel_axis = axis_index(channel_axis, len(shape), "channel_axis")
        psfs = _psfs(psf, shape, channel_axis)
        return cls(_arrange(shape, channel_axis, psfs), channel_axis, psfs, boundary, *options)

    def for_windows(self, shape: Shape, share: float) -> Request:
        """For this `share` of the image, in windows along a new first axis."""
        whole = self.arrangement
        channel_axis = None if whole.channel_axis is None else whole.channel_axis + 1
        axes = tuple(axis + 1 for axis in whole.frame_axes)
        arrangement = Arrangement(shape, channel_axis, axes, whole.are_channels_frames)
        return replace(
            self,
            arrangement=arrangement,
            channel_axis=None if self.channel_axis is None else channel_axis,
            psfs=[psf.for_frames() for psf in self.psfs],
            boundary=self.boundary if arrangement.frame == whole.frame else "unknown",
            noise_norm=self.noise_norm and self.noise_norm * math.sqrt(share),
            share=share,
        )

    def for_tile(self, tile: Tile) -> Request:
        axes = self.arrangement.frame_axes
        return replace(
            self,
            arrangement=replace(self.arrangement, shape=tuple(map(len, tile.window))),
            boundary=tile.boundary(self.boundary, axes),
            cuts=tuple(tile.cuts[axis] for axis in axes),
        )

    def with_gaps(self, image: Any, mask: Any, weights: Any) -> tuple[Array, Array | None]:
        """A copy of the image with NaN at its bad pixels, and a weight for each pixel."""
        pixels = array_with_gaps(image, "image")
        if mask is not None:
            np.copyto(pixels, np.nan, where=~_good_pixels(mask, pixels.shape, self.channel_axis))
        if weights is not None:
            weights = _weights(weights, pixels, self.channel_axis)
            np.copyto(pixels, np.nan, where=weights == 0)
        return pixels, weights

    def holding(
        self, pixels: Array, weights: Array | None, bounds: Any, needs_weights: bool = False
    ) -> tuple[Request, Array]:
        """With it come the `pixels`, stacked. Weights of 0 and 1 are a mask, unless needed."""
        stack = self.arrangement.stack(pixels)
        if np.isnan(stack).all(axis=tuple(range(2, stack.ndim))).any():
            raise ValueError(
                "image has a channel or frame without one good pixel. mask must be True where a "
                "pixel is good, and weights positive; leave out channels and frames that are lost."
            )
        if isinstance(bounds, str):
            one_of(bounds, "bounds", ("auto",))
            bounds = None if (pixels < 0).any() else (0, None)
        bounds = check_bounds(bounds, pixels.shape, pixels.dtype)
        request = self.with_relation(self.relation or channel_relation(stack))
        if request.arrangement != self.arrangement:
            stack = request.arrangement.stack(pixels)
        if weights is not None:
            is_mask = not needs_weights and np.isin(weights, (0, 1)).all()
            weights = None if is_mask else request.arrangement.stack(weights)
        return replace(request, dtype=pixels.dtype, bounds=bounds, weights=weights), stack

    def with_relation(self, relation: ChannelRelation) -> Request:
        are_frames = relation is ChannelRelation.MOVING and len(self.psfs) == 1
        arrangement = replace(self.arrangement, are_channels_frames=are_frames)
        return replace(self, arrangement=arrangement, relation=relation)

    def margins(self) -> list[int]:
        """Each side of the frame gets the whole reach, so that no datum sees the canvas's seam."""
        axes = self.arrangement.frame_axes
        reach = np.max([[psf.margins[axis] for axis in axes] for psf in self.psfs], axis=0)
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


def _psfs(psf: Any, shape: Shape, channel_axis: int | None) -> list[Psf]:
    weights = numeric_array(psf, "psf")
    if channel_axis is None:
        checked = Psf.checked(weights, shape, None)
        if (axis := colour_axis(checked.weights.shape, shape)) is not None:
            raise ValueError(mixed_colours(shape, axis))
        return [checked]
    if len(shape) == 1:
        raise ValueError("image has no axis but channel_axis, so it holds no picture.")
    if weights.ndim != len(shape) or weights.shape[channel_axis] == 1:
        return [Psf.checked(weights, shape, channel_axis)]
    if weights.shape[channel_axis] != shape[channel_axis]:
        raise ValueError(
            f"psf has shape {weights.shape}, and so {weights.shape[channel_axis]} entries along "
            f"channel_axis, but the image has {shape[channel_axis]} channels. Give one PSF for "
            "all, or stack one for each along that axis."
        )
    parts = np.split(weights, shape[channel_axis], channel_axis)
    is_shared = all(np.array_equal(part, parts[0]) for part in parts)
    return [Psf.checked(part, shape, channel_axis) for part in parts[: 1 if is_shared else None]]


def _good_pixels(mask: Any, shape: Shape, channel_axis: int | None) -> Array:
    good = numeric_array(mask, "mask")
    if good.dtype != bool and not np.isin(good, (0, 1)).all():
        raise ValueError("mask must hold only True, where a pixel is good, and False.")
    return _for_each_pixel(good.astype(bool, copy=False), shape, channel_axis, "mask")


def _weights(weights: Any, pixels: Array, channel_axis: int | None) -> Array:
    entries = _for_each_pixel(
        array_with_gaps(weights, "weights"), pixels.shape, channel_axis, "weights"
    )
    is_pixel = ~np.isnan(pixels)
    if entries.dtype.kind == "c" or not (entries >= 0).all(where=is_pixel):
        raise ValueError(
            "weights must be real, finite and not negative: 1 / sigma for each pixel, and 0 for a "
            "bad one."
        )
    return np.where(is_pixel, entries, 0)


def _for_each_pixel(values: Array, shape: Shape, channel_axis: int | None, name: str) -> Array:
    if channel_axis is not None and 0 < values.ndim < len(shape):
        values = for_all_channels(values, len(shape), channel_axis)
    return broadcast(values, shape, name, "the image")


def _arrange(shape: Shape, channel_axis: int | None, psfs: list[Psf]) -> Arrangement:
    """A frame has the blurred axes, and as many of the longest others as make it a picture."""
    blurred = {axis for psf in psfs for axis in psf.blurred_axes}
    last = len(shape) - 1
    if channel_axis is None and last >= 2 and last not in blurred and shape[last] <= MOST_COLOURS:
        channel_axis = last
    others = [axis for axis in range(len(shape)) if axis != channel_axis and axis not in blurred]
    others.sort(key=lambda axis: (shape[axis], axis), reverse=True)
    long = [axis for axis in others if shape[axis] >= SHORTEST_AXIS][: max(0, 2 - len(blurred))]
    return Arrangement(shape, channel_axis, tuple(sorted([*blurred, *long] or others[:1])))
