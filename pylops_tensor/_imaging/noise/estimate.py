"""Estimating the noise from the finest detail of the data."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import axis_index, finite_array
from ..._kernels import vectors
from ..._problem.labels import by_label
from ..._run.info import Status, Verdict
from ..._typing import Array
from .flat_patches import (
    fair_deviation,
    patch_side,
    principal_parts,
    robust_deviation,
    sample_patches,
)

# `benchmarks/deblurring.py` checks these constants.

_ORDER = 4
SHORTEST_AXIS = 2 * _ORDER
_MOST_DISAGREEMENT = 1.5  # between views, over their noise
_MOST_PATCHES, _FEW_PATCHES = 2**15, 2**11
_FEWEST_SAMPLES = 2**12
_SAMPLING_ERRORS = 1.5  # by which an estimate is raised
_PIXELS_PER_SAMPLE = 8  # of overlapping patches
_UNDERSTATED = 2.0  # an estimate over a noise_norm that is not to be believed


@by_label
def estimate_noise(b: ArrayLike, *, channel_axis: int | str | None = None) -> float:
    """Estimate `noise_norm`, the 2-norm of white noise in smooth data.

    Fourth differences along every long axis remove a blurred signal and leave the noise. Where a
    blur spares some fine detail, as a diagonal streak does, the patterns that the flat patches of
    `b` show least serve instead. The median modulus of what is left gives the size of the noise.

    Parameters
    ----------
    b : array_like
        The data in its natural shape, not flattened. Axes shorter than 8 count as channels.
    channel_axis : int or str, optional
        An axis of colours or bands. Each gets its own estimate.

    Returns
    -------
    float
        The estimated norm of the noise in the whole array.

    Notes
    -----
    The estimate is too high where detail at the scale of a pixel fills the frame and the noise is
    weak, as for a barely blurred texture. It is too low for noise that is correlated (JPEG,
    demosaicing, resizing), clipped, or stronger in some places than in others.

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
    channels = {axis for axis, n in enumerate(data.shape) if n < SHORTEST_AXIS}
    if channel_axis is not None:
        channels.add(axis_index(channel_axis, data.ndim, "channel_axis"))
    if len(channels) == data.ndim or data.size == 0:
        raise ValueError(
            f"b has shape {data.shape}, but an estimate needs an axis of at least "
            f"{SHORTEST_AXIS} samples."
        )
    data = np.moveaxis(data, sorted(channels), range(len(channels)))
    parts = (data.real, data.imag) if np.iscomplexobj(data) else (data,)
    indices = list(np.ndindex(data.shape[: len(channels)]))
    deviations = np.array([_deviation(part[index]) for part in parts for index in indices])
    return vectors.norm(deviations) * math.sqrt(data.size / len(indices))


def views_disagree(residual_norm: float, noise_norm: float) -> Verdict | None:
    """Unlike one image, several views cannot be fitted at will."""
    if residual_norm <= _MOST_DISAGREEMENT * noise_norm:
        return None
    return Status.NOISE_UNREACHABLE, (
        f"No one scene explains all views: the result misses them by {residual_norm:.4g}, though "
        f"the noise is about {noise_norm:.4g}. Register them, bring them to one exposure and "
        "background, and check that each has its own psf."
    )


def understated(noise_norm: float, estimate: float) -> Verdict | None:
    """For a result that shows noise: the verdict if `noise_norm` is far below the `estimate`."""
    if _UNDERSTATED * noise_norm >= estimate:
        return None
    return Status.NOISE_UNREACHABLE, (
        f"noise_norm is {noise_norm:.4g}, but the noise looks more like {estimate:.4g}, and has "
        "swamped the result. noise_norm is about sigma * sqrt(image.size); or leave it out."
    )


def _deviation(channel: Array) -> float:
    """The standard deviation of the noise in one real channel. Signal can only add to it."""
    deviation = _by_differences(channel)
    if channel.size < _FEWEST_SAMPLES or deviation == 0:
        return deviation
    return min(deviation, _by_patches(channel))


def _by_differences(channel: Array) -> float:
    gain = (math.sqrt(math.comb(2 * _ORDER, _ORDER)) / 2**_ORDER) ** channel.ndim
    return robust_deviation(fine_detail(channel)) / gain


def fine_detail(channel: Array) -> Array:
    """A multiple of the fourth differences along every axis that is long enough."""
    for axis, n in enumerate(channel.shape):
        if n >= SHORTEST_AXIS:
            channel = np.diff(channel / 2**_ORDER, _ORDER, axis)  # dividing first cannot overflow
    return channel


def _by_patches(channel: Array) -> float:
    """An estimate from the flat patches, raised by its own sampling error."""
    patches = sample_patches(channel[None], _MOST_PATCHES)
    unit = float(abs(patches).max()) or 1.0
    deviation, share = fair_deviation(principal_parts(np.divide(patches, unit, patches)))
    samples = share * min(channel.size / _PIXELS_PER_SAMPLE, _PIXELS_PER_SAMPLE * len(patches))
    return unit * deviation * (1 + _SAMPLING_ERRORS / math.sqrt(samples))


def are_blank(frames: Array) -> Array:
    """Whether each has one value only, beside any NaN."""
    axes = tuple(range(1, frames.ndim))
    return np.fmin.reduce(frames, axes) == np.fmax.reduce(frames, axes)


def share_in_whole_patches(good: Array) -> tuple[float, float]:
    """Of the frames' patches around good pixels: the share without a gap, and that of good ones."""
    if good.all() or min(good.shape[1:]) < patch_side(good.ndim - 1):
        return 1.0, 1.0
    counts = sample_patches(good, _FEW_PATCHES).mean(axis=1)
    if not counts.any():
        return 0.0, 0.0
    return float(np.average(counts == 1, weights=counts)), float(np.average(counts, weights=counts))
