"""How the unknowns of a linear system become a stack of real channels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from ..._checks import axis_index
from ..._typing import Array, Shape
from ..arrangement import Arrangement
from ..patches.channel_relation import ChannelRelation, channel_relation
from ..patches.channels import mix, principal_axes
from ..psf.flaws import MOST_COLOURS

_MOST_FRAME_AXES = 3
_LARGE = 15  # pixels
_WINDOW = 33  # pixels. What varies more slowly is a background, and adds no contrast
_LEAST_SHARE = 0.1  # of the strongest component's contrast, in aligned channels


@dataclass(frozen=True)
class Layout:
    """Imaginary parts are channels too, after all the real ones. `dtype` is that of x."""

    arrangement: Arrangement
    dtype: np.dtype
    is_aligned: bool = True

    @classmethod
    def checked(cls, dims: Shape, channel_axis: object, dtype: np.dtype) -> Layout:
        """A short last axis holds colours, unless another does."""
        channels = None
        if channel_axis is not None:
            channels = axis_index(channel_axis, len(dims), "channel_axis")
        elif len(dims) > 2 and dims[-1] <= MOST_COLOURS:
            channels = len(dims) - 1
        axes = [axis for axis, n in enumerate(dims) if axis != channels and n > 1]
        if not axes:
            raise ValueError(f"x has shape {dims}, which beside its channels holds no picture.")
        return cls(Arrangement(dims, channels, tuple(axes[-_MOST_FRAME_AXES:])), dtype)

    def related_as_in(self, x: Array) -> Layout:
        """Channels that show a moving scene become frames."""
        relation = channel_relation(self.arrangement.stack(self._picture(x.real + x.imag)))
        is_video = relation is ChannelRelation.MOVING
        arrangement = replace(self.arrangement, are_channels_frames=is_video)
        return Layout(arrangement, self.dtype, relation is not ChannelRelation.UNRELATED)

    def stack(self, x: Array) -> Array:
        stack = self.arrangement.stack(self._picture(x))
        return np.concatenate([stack.real, stack.imag]) if self.dtype.kind == "c" else stack

    def flat(self, stack: Array) -> Array:
        if self.dtype.kind == "c":
            real, imaginary = np.split(stack, 2)
            stack = real + 1j * imaginary
        return self.arrangement.unstack(stack).astype(self.dtype, copy=False).reshape(-1)

    def large_scales(self, x: Array) -> Array:
        stack = self.stack(x)
        return scipy.ndimage.uniform_filter(stack, _LARGE, axes=range(2, stack.ndim))

    def components(self, stack: Array) -> tuple[Array | None, Array]:
        """The rotation in which the prior sees the channels, and the contrast of each component."""
        rotation = principal_axes(stack) if self.is_aligned else None
        components = mix(rotation, stack)
        axes = range(2, stack.ndim)
        detail = components - scipy.ndimage.uniform_filter(components, _WINDOW, axes=axes)
        contrasts = detail.reshape(len(detail), -1).std(axis=1, dtype=float)
        least = _LEAST_SHARE if self.is_aligned else float(np.finfo(np.float32).eps)
        return rotation, np.maximum(contrasts, least * (contrasts.max() or 1.0))

    def _picture(self, x: Array) -> Array:
        return x.reshape(self.arrangement.shape)
