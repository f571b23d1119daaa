"""Estimating the noise from the finest detail of the data."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._checks import axis_index, finite_array
from .._kernels import vectors
from .._typing import Array

_ORDER = 4
_SHORTEST_AXIS = 2 * _ORDER
_NORMAL_QUARTILE = 0.6744897501960817


def estimate_noise(b: ArrayLike, *, channel_axis: int | None = None) -> float:
    """Estimate `noise_norm`, the 2-norm of white noise in smooth data.

    Fourth differences along every long axis remove a blurred signal and leave the noise. Their
    median modulus gives its size, and ignores the edges that remain.

    Parameters
    ----------
    b : array_like
        The data in its natural shape, not flattened. Axes shorter than 8 count as channels.
    channel_axis : int, optional
        An axis of colours or bands. Each gets its own estimate.

    Returns
    -------
    float
        The estimated norm of the noise in the whole array.

    Notes
    -----
    The estimate is too high where the data has detail at the scale of a pixel, as without blur or
    under a Stein operator, and the noise is weak. It is too low for noise that is correlated
    (JPEG, demosaicing, resizing) or clipped.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import estimate_noise
    >>> from pylops_tensor.problems import add_noise
    >>> b, noise_norm = add_noise(np.outer(np.hanning(200), np.hanning(300)), 0.01, rng=0)
    >>> round(estimate_noise(b) / noise_norm, 1)
    1.0
    """
    data = finite_array(b, "b")
    channels = {axis for axis, n in enumerate(data.shape) if n < _SHORTEST_AXIS}
    if channel_axis is not None:
        channels.add(axis_index(channel_axis, data.ndim, "channel_axis"))
    if len(channels) == data.ndim or data.size == 0:
        raise ValueError(
            f"b has shape {data.shape}, but an estimate needs an axis of at least "
            f"{_SHORTEST_AXIS} samples."
        )
    data = np.moveaxis(data, sorted(channels), range(len(channels)))
    parts = (data.real, data.imag) if np.iscomplexobj(data) else (data,)
    indices = list(np.ndindex(data.shape[: len(channels)]))
    deviations = np.array([_deviation(part[index]) for part in parts for index in indices])
    return vectors.norm(deviations) * math.sqrt(data.size / len(indices))


def _deviation(channel: Array) -> float:
    """The standard deviation of the noise in one real channel."""
    detail = channel
    for axis in range(channel.ndim):
        detail = np.diff(detail / 2**_ORDER, _ORDER, axis)  # dividing first cannot overflow
    gain = (math.sqrt(math.comb(2 * _ORDER, _ORDER)) / 2**_ORDER) ** channel.ndim
    return float(np.median(np.abs(detail), overwrite_input=True)) / _NORMAL_QUARTILE / gain
