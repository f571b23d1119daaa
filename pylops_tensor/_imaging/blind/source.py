"""Checking what `estimate_psf` is given, and making one grey picture of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ..._checks import axis_index, finite_array, whole_number
from ..._typing import Array, Shape
from ..arrangement import Arrangement
from ..noise import defects
from ..noise.defects import fill_from_nearest, in_each_channel
from ..noise.estimate import SHORTEST_AXIS
from ..patches.channel_relation import ChannelRelation
from ..patches.request import Request
from ..psf.arguments import checked_instrument
from ..psf.checked import require_picture
from ..psf.flaws import MOST_COLOURS
from .picture import Picture
from .spikes import spikes

_MOST_AXES = 3
_SAMPLE_ENTRIES = 2**16
_MOST_FRAMES = 8  # that are compared
_SHARED = 0.5  # of one channel's good pixels, which all must have for their mean to serve
_SMALL_BLUR = 5  # pixels: a plateau with a steeper rim than this box gives is clipped
_GLARE = 7  # pixels across, around a clipped one
_MOST_GROUND = 0.5  # of the picture. A larger margin or clipped area is the scene's own ground


@dataclass(frozen=True)
class Source:
    """`picture` is in units of `scale`. `size` and `guess` are along its axes.

    `with_lamps` is that picture before its clipped pixels were painted over.
    """

    arrangement: Arrangement
    has_channel_axis: bool
    picture: Picture
    with_lamps: Picture
    scale: float
    defects: dict[str, int]
    size: Shape | None
    guess: Array | None
    flaw: str | None

    @classmethod
    def checked(cls, image: Any, channel_axis: Any, size: Any, psf0: Any, mask: Any) -> Source:
        image = image if hasattr(image, "shape") else np.ma.array(image)
        require_picture(image)
        if channel_axis is not None:
            channel_axis = axis_index(channel_axis, image.ndim, "channel_axis")
        axes = [axis for axis in range(image.ndim) if axis != channel_axis]
        sizes = None if size is None else _sizes(size, axes, image.shape)
        if psf0 is not None and size is not None:
            raise ValueError("psf0 sets the size of the PSF. Give only one of psf0 and size.")
        if psf0 is None:
            psf0_or_box = np.ones(_blurred(image.shape, axes, sizes, channel_axis))
        else:
            psf0_or_box = finite_array(psf0, "psf0")
            if not psf0_or_box.real.sum() > 0:
                raise ValueError("psf0 sums to zero or less, so it is no blur.")
        request = Request.checked(checked_instrument(image.shape, psf0_or_box, channel_axis))
        request, stack = request.holding(*request.with_gaps(image, mask, None), None)
        arrangement = request.arrangement
        _require_frame(arrangement)
        if len(request.psfs) > 1:
            raise ValueError("psf0 must be one PSF for all channels. Refine each one's in turn.")
        guess = flaw = None
        if psf0 is not None:
            guess, flaw = _guess(request), request.psfs[0].flaw
        stack, scale = _normalised(_frames_that_serve(stack, request.relation))
        with_lamps, found = _grey(stack)
        pixels, good = with_lamps.pixels.copy(), with_lamps.good
        fill_from_nearest(pixels[None], ~good[None])
        pictures = Picture(pixels, good), with_lamps
        size = None if sizes is None else tuple(sizes[axis] for axis in arrangement.frame_axes)
        return cls(
            arrangement, channel_axis is not None, *pictures, scale, found, size, guess, flaw
        )

    def as_psf(self, kernel: Array) -> Array:
        """With the image's axes, but for a `channel_axis` that was named."""
        arrangement = self.arrangement
        others = [a for a in range(len(arrangement.shape)) if a not in arrangement.frame_axes]
        psf = np.expand_dims(kernel.astype(float) / kernel.sum(dtype=float), others)
        return psf.squeeze(arrangement.channel_axis) if self.has_channel_axis else psf


def _sizes(size: Any, axes: list[int], shape: Shape) -> dict[int, int]:
    """One number stands for the long axes."""
    if np.ndim(size) == 0:
        width = whole_number(size, "size", at_least=1)
        size = [width if shape[axis] >= SHORTEST_AXIS else 1 for axis in axes]
    if len(size) != len(axes):
        raise ValueError(
            f"size must be one number, or {len(axes)}: one for each axis of the image but "
            "channel_axis."
        )
    sizes = {a: whole_number(n, "size", at_least=1) for a, n in zip(axes, size, strict=True)}
    if any(n > shape[axis] for axis, n in sizes.items()):
        raise ValueError(f"size is {tuple(sizes.values())}, more than the image's shape {shape}.")
    return sizes


def _blurred(
    shape: Shape, axes: list[int], sizes: dict[int, int] | None, channel_axis: int | None
) -> Shape:
    """The shape of a small box along the axes that may be blurred."""
    if channel_axis is None and len(shape) > 2 and 1 < min(shape[:-1]) <= MOST_COLOURS:
        raise ValueError(
            f"image has shape {shape}, like a colour picture. Give "
            f"channel_axis={int(np.argmin(shape[:-1]))}."
        )
    if sizes is None:
        sizes = {axis: shape[axis] for axis in axes if shape[axis] >= SHORTEST_AXIS}
    return tuple(min(sizes.get(axis, 1), 2) for axis in range(len(shape)))


def _require_frame(arrangement: Arrangement) -> None:
    if min(arrangement.frame) < SHORTEST_AXIS:
        raise ValueError(
            f"image has shape {arrangement.shape}, but a blur shows only along axes of at least "
            f"{SHORTEST_AXIS} pixels."
        )
    if len(arrangement.frame) > _MOST_AXES:
        raise ValueError(
            f"image has shape {arrangement.shape}, but a blur can have at most {_MOST_AXES} axes. "
            "Give channel_axis, or a size that is 1 along the axes that are not blurred."
        )


def _guess(request: Request) -> Array:
    """psf0 without negative entries, and with its centre in the middle."""
    weights, centre = request.arrangement.kernel(request.psfs[0])
    afters = np.array(weights.shape) - 1 - centre
    widths = [
        (max(after - c, 0), max(c - after, 0)) for c, after in zip(centre, afters, strict=True)
    ]
    weights = np.pad(weights.clip(0), widths)
    return (weights / weights.sum()).astype(np.float32)


def _frames_that_serve(stack: Array, relation: ChannelRelation | None) -> Array:
    """The frame with the most contrast: of all channels if they are aligned, and else of one."""
    stack = stack[:, :: len(stack[0]) // _MOST_FRAMES + 1]
    flat = stack.reshape(*stack.shape[:2], -1)
    sample = flat[..., :: flat.shape[-1] // _SAMPLE_ENTRIES | 1]
    sample = np.ma.masked_invalid(sample / (abs(np.nan_to_num(sample)).max() or 1))
    merits = (sample.std(axis=-1) * sample.count(axis=-1)).filled(0)
    channel, frame = np.unravel_index(merits.argmax(), merits.shape)
    is_good = ~np.isnan(stack[:, frame])
    is_shared = is_good.all(axis=0).sum() >= _SHARED * is_good[channel].sum()
    is_aligned = relation is ChannelRelation.ALIGNED
    return stack[:, [frame]] if is_aligned and is_shared else stack[[channel], None, frame]


def _normalised(stack: Array) -> tuple[Array, float]:
    """In single precision, from 0 to 1, and with NaN for fill values."""
    missing = np.isnan(stack)
    fill_from_nearest(stack, missing)
    missing |= in_each_channel(defects.fill_values, stack)
    stack[missing] = np.nan
    low = np.nanmin(stack) / 2
    high = np.nanmax(stack) / 2
    half = float(high - low) or 1.0
    return ((stack / 2 - low) / half).astype(np.float32), 2 * half


def _grey(stack: Array) -> tuple[Picture, dict[str, int]]:
    """With it come the numbers of pixels that were set aside."""
    missing = np.isnan(stack)
    fill_from_nearest(stack, missing)
    margin = in_each_channel(defects.margin, stack, missing)
    missing |= margin & (margin.mean() <= _MOST_GROUND)
    outliers = in_each_channel(defects.dead_lines, stack) | in_each_channel(spikes, stack)
    outliers &= ~missing
    fill_from_nearest(stack, missing | outliers)
    box = np.full((_SMALL_BLUR,) * (stack.ndim - 2), float(_SMALL_BLUR) ** (2 - stack.ndim))
    clipped = in_each_channel(defects.clipped, stack, missing | outliers, [box] * len(stack))
    masks = {"bad_pixels": missing, "outliers": outliers, "clipped_pixels": clipped}
    masks = {name: mask[:, 0].max(axis=0) for name, mask in masks.items()}
    glare = scipy.ndimage.maximum_filter(masks["clipped_pixels"], _GLARE)
    if glare.mean() > _MOST_GROUND:
        glare = masks["clipped_pixels"] = np.zeros_like(glare)
    good = ~(masks["bad_pixels"] | masks["outliers"] | glare)
    pixels = stack.mean(axis=(0, 1))
    picture = Picture(pixels - pixels.mean(), good)
    return picture, {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}
