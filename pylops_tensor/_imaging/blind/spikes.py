"""Hot and dead pixels, found without knowing the blur. They would make it look like a point."""

import numpy as np

from ..._typing import Array
from .picture import Picture

_SPIKE = 6.0  # deviations of the noise


def spikes(frames: Array) -> Array:
    """Pixels of one frame that lie beyond their neighbours by more than those differ."""
    frame = frames[0]
    neighbours = _neighbours(frame)
    # The most extreme neighbours do not count yet, since they may be spikes too.
    ranks = _second(np.minimum, np.maximum, neighbours), _second(np.maximum, np.minimum, neighbours)
    low = np.minimum(*ranks)
    high = np.maximum(*ranks)
    excess = np.maximum(frame - high, low - frame)
    is_spike = excess > high - low + _SPIKE * Picture(frame, np.ones(frame.shape, bool)).sigma

    # The end of a thin streak has a like neighbour that is no spike.
    places = is_spike.nonzero()
    for values, are_spikes in zip(neighbours, _neighbours(is_spike), strict=True):
        is_unlike = abs(values[places] - frame[places]) > excess[places] / 2
        is_spike[places] &= are_spikes[places] | is_unlike
    return is_spike[None]


def _neighbours(frame: Array) -> list[Array]:
    padded = np.pad(frame, 1, "reflect")
    corners = [corner for corner in np.ndindex((3,) * frame.ndim) if set(corner) != {1}]
    return [padded[tuple(map(slice, corner, np.add(corner, frame.shape)))] for corner in corners]


def _second(better: np.ufunc, worse: np.ufunc, arrays: list[Array]) -> Array:
    first = better(*arrays[:2])
    second = worse(*arrays[:2])
    for array in arrays[2:]:
        better(second, worse(first, array), out=second)
        better(first, array, out=first)
    return second
