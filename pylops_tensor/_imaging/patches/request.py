"""Checking what `restore` is given, and arranging it as channels of frames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._boundary.bounds import Bounds, check_bounds
from ..._boundary.system import broadcast
from ..._checks import array_with_gaps, axis_index, numeric_array, one_of
from ..._typing import Array, Shape
from ..arrangement import Arrangement
from ..canvas import PADDING, Canvas
from ..noise.estimate import SHORTEST_AXIS
from ..psf.checked import Psf, for_all_channels, require_picture
from ..psf.flaws import MOST_COLOURS, colour_axis, mixed_colours
from .channel_relation import ChannelRelation, channel_relation

# Keeps the prior from joining opposite edges of a frame where the blur leaves no margin.
_LEAST_MARGIN = 8


@dataclass(frozen=True)
class Request:
    """`psfs` has one for all channels, or one for each."""

    arrangement: Arrangement
    dtype: np.dtype
    psfs: list[Psf]
    bounds: Bounds | None
    boundary: str
    relation: ChannelRelation
    weights: Array | None  # stacked

    @classmethod
    def checked(
        cls,
        image: Any,
        psf: Any,
        channel_axis: Any,
        bounds: Any,
        mask: Any,
        boundary: Any,
        weights: Any,
    ) -> tuple[Request, Array]:
        """With it comes a stacked copy of the image, which has NaN at its bad pixels."""
        one_of(boundary, "boundary", tuple(PADDING))
        pixels = array_with_gaps(image, "image")
        require_picture(pixels)
        shape = pixels.shape
        if channel_axis is not None:
            channel_axis = axis_index(channel_axis, len(shape), "channel_axis")
        psfs = _psfs(psf, shape, channel_axis)
        if mask is not None:
            np.copyto(pixels, np.nan, where=~_good_pixels(mask, shape, channel_axis))
        if weights is not None:
            weights = _weights(weights, pixels, channel_axis)
            np.copyto(pixels, np.nan, where=weights == 0)
        arrangement = _arrange(shape, channel_axis, psfs)
        stack = arrangement.stack(pixels)
        if np.isnan(stack).all(axis=tuple(range(2, stack.ndim))).any():
            raise ValueError(
                "image has a channel or frame without one good pixel. mask must be True where a "
                "pixel is good, and weights positive; leave out channels and frames that are lost."
            )
        if isinstance(bounds, str):
            one_of(bounds, "bounds", ("auto",))
            bounds = None if (pixels < 0).any() else (0, None)
        checked = check_bounds(bounds, shape, pixels.dtype)
        relation = channel_relation(stack)
        if relation is ChannelRelation.MOVING and len(psfs) == 1:
            arrangement = replace(arrangement, are_channels_frames=True)
            stack = arrangement.stack(pixels)
        is_mask = weights is None or np.isin(weights, (0, 1)).all()
        weights = None if is_mask else arrangement.stack(weights)
        return cls(arrangement, pixels.dtype, psfs, checked, boundary, relation, weights), stack

    def canvas(self) -> Canvas:
        frame, axes = self.arrangement.frame, self.arrangement.frame_axes
        if self.boundary == "periodic":
            return Canvas(frame, frame)
        reach = np.max([[psf.margins[axis] for axis in axes] for psf in self.psfs], axis=0)
        # Each side of the frame gets the whole reach, so that no datum sees the canvas's seam.
        return Canvas.around(frame, np.maximum(2 * reach.max(axis=1), _LEAST_MARGIN).tolist())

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
