"""Arrays that are read a window at a time: from memory, a memory map, Zarr, HDF5 or Dask."""

from __future__ import annotations

import inspect
import itertools
import math
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..._checks import float_type, masked_array, numeric_array
from ..._problem.labels import is_xarray, unlabelled
from ..._problem.system import broadcast
from ..._typing import Array, Shape
from ..psf.checked import for_all_channels, require_picture
from .stores import pickled, safe_to_read

Window: TypeAlias = tuple[range, ...]  # it wraps around where it leaves the image


@dataclass(frozen=True)
class Source:
    """`shape` is that of `array`, with more axes of length 1 so that it has one for each of the
    image's. Its own are the `axes` among those."""

    array: Any
    shape: Shape
    axes: Shape

    @classmethod
    def of(cls, value: Any, name: str) -> Source:
        """What cannot be read in parts is read now."""
        if isinstance(value, str | os.PathLike):
            raise TypeError(f"{name} is a path. Open it first, as with zarr.open_array or np.load.")
        if hasattr(value, "keys") and not hasattr(value, "shape"):
            raise TypeError(f"{name} is a group of arrays. Pass one of them: {list(value.keys())}.")
        value = unlabelled(value) if is_xarray(value) else safe_to_read(value)
        # A static look, because Zarr raises for chunks that are uneven.
        has_chunks = inspect.getattr_static(value, "chunks", False) is not False
        is_sliceable = isinstance(value, np.ndarray) or has_chunks
        if not is_sliceable or math.isnan(sum(value.shape)):
            value = masked_array(value, name)
        numeric_array(np.empty(0, value.dtype), name)
        return cls(value, tuple(map(int, value.shape)), tuple(range(len(value.shape))))

    @classmethod
    def of_image(cls, image: Any) -> Source:
        source = cls.of(image, "image")
        require_picture(source.array)
        return source

    @classmethod
    def beside(cls, value: Any, name: str, shape: Shape, channel_axis: int | None) -> Source:
        """One that broadcasts to an image of this `shape`. It may lack `channel_axis`."""
        source = cls.of(value, name)
        outline = np.broadcast_to(0, source.shape)
        axes = list(range(len(shape)))
        if channel_axis is not None and 0 < outline.ndim < len(shape):
            outline = for_all_channels(outline, len(shape), channel_axis)
            axes.remove(channel_axis)
        broadcast(outline, shape, name, "the image")
        if outline.shape == (math.prod(shape),) != shape:
            return cls.of(np.reshape(source.array, shape), name)
        lacking = (1,) * (len(shape) - outline.ndim)
        own_axes = tuple(axes[len(axes) - len(source.shape) :])
        return replace(source, shape=lacking + outline.shape, axes=own_axes)

    @property
    def dtype(self) -> np.dtype:
        """That of a result."""
        return float_type(self.array.dtype)

    @property
    def is_dask(self) -> bool:
        return hasattr(self.array, "__dask_graph__")

    @property
    def chunks(self) -> Any:
        """Those in which it is stored. None for uneven ones of Zarr, which `to_zarr` may refuse."""
        try:
            return getattr(self.array, "shards", None) or getattr(self.array, "chunks", None)
        except NotImplementedError:
            return None

    def read(self, windows: Sequence[Window]) -> list[Array]:
        """The entries in each window, perhaps masked. An axis of length 1 stays so."""
        parts = [self._part(window) for window in windows]
        if self.is_dask:
            import dask

            return list(dask.compute(*parts))
        return parts

    def _part(self, window: Window) -> Any:
        lines = [stretches(window[axis], self.shape[axis]) for axis in self.axes]
        pieces = [self.array[index] for index in itertools.product(*lines)]
        join = np.ma.concatenate if np.ma.isMaskedArray(pieces[0]) else np.concatenate
        for axis, count in reversed(list(enumerate(map(len, lines)))):
            if count > 1:
                pieces = [join(pieces[i : i + count], axis) for i in range(0, len(pieces), count)]
        return self.with_all_axes(pieces[0])

    def with_all_axes(self, part: Any) -> Any:
        return part[tuple(slice(None) if a in self.axes else None for a in range(len(self.shape)))]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self.array), self.shape, self.axes)


def _unpickled(array: bytes, shape: Shape, axes: Shape) -> Source:
    return Source(pickle.loads(array), shape, axes)


def stretches(line: range, length: int) -> list[slice]:
    """The parts of a `line` that wraps around an axis of this `length`."""
    if length == 1:
        return [slice(0, 1)]
    turns = range(line.start // length * length, line.stop, length)
    return [slice(max(line.start - turn, 0), min(line.stop - turn, length)) for turn in turns]
