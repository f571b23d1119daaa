"""From the arguments that describe a blur to an `Instrument`."""

import math
from typing import Any

import numpy as np

from ..._checks import axis_index, finite_array, numeric_array, one_of, whole_number
from ..._typing import Array, Shape
from ..canvas import PADDING
from .checked import Psf
from .instrument import Instrument


def checked_instrument(
    shape: Shape,
    psf: Any,
    channel_axis: Any,
    boundary: Any = "unknown",
    view_axis: Any = None,
    oversampling: Any = 1,
    positions: Any = None,
) -> Instrument:
    one_of(boundary, "boundary", tuple(PADDING))
    if channel_axis is not None:
        channel_axis = axis_index(channel_axis, len(shape), "channel_axis")
    if view_axis is not None:
        view_axis = axis_index(view_axis, len(shape), "view_axis")
        if view_axis == channel_axis:
            raise ValueError(
                "view_axis and channel_axis are the same axis. Views show one scene, and give one "
                "result; channels each have their own."
            )
    spatial = [axis for axis in range(len(shape)) if axis not in (channel_axis, view_axis)]
    if not spatial:
        raise ValueError("image has no axis but channel_axis or view_axis, so it holds no picture.")
    factors = np.ones(len(shape), int)
    factors[spatial] = _oversampling(oversampling, len(spatial))

    given = [psf] if positions is None else _listed(psf)
    nodes = [np.zeros(1)] * len(shape)
    if positions is not None:
        lines, order = _grid(positions, len(given), len(spatial))
        given = [given[i] for i in order]
        for axis, line in zip(spatial[-len(lines) :], lines, strict=True):
            nodes[axis] = line
        _require_pixels(nodes, shape)
    tables = [_table(each, shape, channel_axis, view_axis, factors) for each in given]
    psfs = np.stack(np.broadcast_arrays(*tables), axis=-1)
    corners = np.zeros((1, len(shape)), int)
    return Instrument(psfs, tuple(nodes), channel_axis, view_axis, shape, boundary, corners)


def _require_pixels(nodes: list[Array], shape: Shape) -> None:
    """A grid along which the PSF would not vary across the image is in other units."""
    varying = [(line, n) for line, n in zip(nodes, shape, strict=True) if line.size > 1]
    if varying and all(
        abs(line).max() <= 1 < n - 2 or line[0] > n or line[-1] < -1 for line, n in varying
    ):
        raise ValueError(
            f"psf_positions lie within a pixel of the origin, or all beyond the image, {shape}. "
            "Give them in its own pixels: not as fractions, nor in those of a larger frame."
        )


def _oversampling(given: Any, count: int) -> list[int]:
    factors = list(given) if np.ndim(given) else [given] * count
    if len(factors) != count:
        raise ValueError(
            f"oversampling has {len(factors)} entries, but a picture has {count} axes. Give one "
            "integer for all, or one for each."
        )
    return [whole_number(each, "oversampling", at_least=1) for each in factors]


def _listed(psf: Any) -> list[Any]:
    """The entries along its first axis. Those of a list may differ in size."""
    return list(psf if isinstance(psf, list | tuple) else np.atleast_1d(numeric_array(psf, "psf")))


def _grid(positions: Any, count: int, ndim: int) -> tuple[list[Array], Array]:
    """The nodes along each axis, and the order in which the positions run through them."""
    places = finite_array(positions, "psf_positions")
    places = places[:, None] if places.ndim == 1 and ndim == 1 else places
    if places.ndim != 2 or places.dtype.kind == "c" or not min(ndim, 2) <= places.shape[1] <= ndim:
        raise ValueError(
            f"psf_positions has shape {places.shape}. It needs a row for each PSF, with a real "
            f"pixel coordinate for each of the picture's {ndim} axes, in their order."
        )
    if len(places) != count or not count:
        raise ValueError(
            f"psf_positions has {len(places)} positions, but psf holds {count} entries along its "
            "first axis. Stack one PSF for each position along that axis."
        )
    lines = [np.unique(column).astype(float) for column in places.T]
    if len(np.unique(places, axis=0)) < count:
        raise ValueError("psf_positions lists a position twice. Average the PSFs that share one.")
    if math.prod(map(len, lines)) != count:
        spans = " x ".join(str(len(line)) for line in lines)
        raise ValueError(
            f"psf_positions is no grid: its coordinates span {spans} "
            f"nodes, but there are {count} positions. Give a PSF at every node."
        )
    return lines, np.lexsort(places.T[::-1])


def _table(
    psf: Any, shape: Shape, channel_axis: int | None, view_axis: int | None, factors: Array
) -> Array:
    """A `Psf` for each view and each channel, or one for all."""
    axes = [axis for axis in range(len(shape)) if axis != view_axis]
    own_shape = tuple(shape[axis] for axis in axes)
    own_channel = None if channel_axis is None else axes.index(channel_axis)
    back = [axes.index(axis) if axis in axes else None for axis in range(len(shape))]
    rows = []
    for view in [psf] if view_axis is None else _views(psf, shape, channel_axis, view_axis):
        parts = _channels(numeric_array(view, "psf"), own_shape, own_channel)
        checked = (Psf.checked(part, own_shape, own_channel, factors[axes]) for part in parts)
        rows.append(np.array([each.rearranged(back) for each in checked]))
    return np.stack(np.broadcast_arrays(*rows))


def _views(psf: Any, shape: Shape, channel_axis: int | None, view_axis: int) -> list[Any]:
    if isinstance(psf, list | tuple) and len({np.shape(each) for each in psf}) > 1:
        views = list(psf)
    else:
        weights, has_channels = numeric_array(psf, "psf"), channel_axis is not None
        if weights.ndim < len(shape) - has_channels:
            if has_channels and weights.ndim > 2:
                raise ValueError(
                    f"psf has shape {weights.shape}, which leaves open where its views are. Give "
                    f"it all {len(shape)} axes of the image, with length 1 where it does not vary."
                )
            return [weights]
        lacks_an_earlier = weights.ndim < len(shape) and (channel_axis or 0) < view_axis
        views = list(np.moveaxis(weights, view_axis - lacks_an_earlier, 0))
    if len(views) not in (1, shape[view_axis]):
        raise ValueError(
            f"psf has {len(views)} entries along view_axis, but the image has {shape[view_axis]} "
            "views. Give one PSF for all, or stack one for each along that axis."
        )
    return views


def _channels(weights: Array, shape: Shape, channel_axis: int | None) -> list[Array]:
    if channel_axis is None or weights.ndim != len(shape) or weights.shape[channel_axis] == 1:
        return [weights]
    if weights.shape[channel_axis] != shape[channel_axis]:
        raise ValueError(
            f"psf has shape {weights.shape}, and so {weights.shape[channel_axis]} entries along "
            f"channel_axis, but the image has {shape[channel_axis]} channels. Give one PSF for "
            "all, or stack one for each along that axis."
        )
    parts = np.split(weights, shape[channel_axis], channel_axis)
    return parts[:1] if all(np.array_equal(part, parts[0]) for part in parts) else parts
