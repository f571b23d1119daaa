"""Finding what is wrong with the pixels of an image, and the noise of the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise import defects
from ..noise.bands import can_regress
from ..psf.flaws import MOST_COLOURS
from ..psf.orientation import seems_turned
from .blur import Blur
from .channel_relation import ChannelRelation
from .observation import Observation
from .outliers import find_outliers
from .request import Request
from .start import Start

# Large outliers hide small ones, by raising the estimate of the noise.
_MOST_PASSES = 6
_CUBE_PASSES = 3  # to fill a band's gaps from the others


@dataclass(frozen=True)
class Survey:
    """The masks are stacks. A `margin` keeps its `margin_values` in the result."""

    observation: Observation
    start: Start
    marked: int
    margin: Array
    margin_values: Array
    clipped: Array
    outliers: Array
    is_psf_turned: bool

    @classmethod
    def of(cls, request: Request, stack: Array, may_regress: bool, strength: float) -> Survey:
        """`stack` has NaN at its bad pixels, and is overwritten."""
        blur = Blur(request.canvas(), [request.arrangement.kernel(each) for each in request.psfs])
        is_aligned = request.relation is ChannelRelation.ALIGNED
        is_cube = may_regress and is_aligned and len(blur.kernels) == 1 and can_regress(stack)
        marked = int(np.isnan(stack).sum())
        margin = _in_each_channel(defects.margin, stack)
        margin_values = stack[margin]
        stack[margin] = np.nan
        missing, outliers = np.isnan(stack), np.zeros(stack.shape, bool)
        for frames, gaps in zip(stack, missing, strict=True):
            _fill_from_nearest(frames, gaps)

        for turn in range(_MOST_PASSES):
            clipped = _in_each_channel(defects.clipped, stack, missing | outliers)
            unknown = missing | clipped | outliers
            good = _usable(missing | clipped, outliers, is_aligned, is_cube)
            observation = Observation(
                stack, good, blur, is_aligned, is_cube, request.boundary == "zero"
            )
            start = Start.from_data(observation, strength)
            found, excess = find_outliers(observation, start.scene)
            guessed = good & unknown
            if turn == _MOST_PASSES - 1 or not (found.any() or (guessed.any() and turn < _CUBE_PASSES)):
                break
            outliers |= found & ~unknown
            for c, mended in enumerate(guessed | found):
                stack[c][mended] -= excess[c][mended] * observation.basis.unit(c)
        frames = observation.canvas.crop(start.scene[0])
        is_turned = seems_turned(frames, blur.kernels[0][0], ~(missing | clipped).any(axis=0))
        return cls(observation, start, marked, margin, margin_values, clipped, outliers, is_turned)


def _usable(bad: Array, outliers: Array, is_aligned: bool, is_cube: bool) -> Array:
    """Aligned channels must share their gaps to be rotated.

    So colours give up a whole pixel for an outlier, and bands take it from the other bands.
    """
    if is_cube:
        return np.broadcast_to(~(bad | outliers).all(axis=0), bad.shape)
    if is_aligned:
        return ~bad & ~outliers.any(axis=0) if len(bad) <= MOST_COLOURS else ~bad
    return ~bad & ~outliers


def _in_each_channel(find: Callable[..., Array | None], *stacks: Array) -> Array:
    found = np.zeros(stacks[0].shape, bool)
    for c, frames in enumerate(zip(*stacks, strict=True)):
        if (area := find(*frames)) is not None:
            found[c] = area
    return found


def _fill_from_nearest(frames: Array, gaps: Array) -> None:
    if gaps.any():
        nearest = scipy.ndimage.distance_transform_edt(gaps, None, False, True)
        frames[gaps] = frames[tuple(nearest[:, gaps])]
