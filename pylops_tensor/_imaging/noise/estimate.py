"""Estimating the noise from the finest detail of the data."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..._checks import axis_index, finite_array
from ..._kernels import vectors
from ..._problem.labels import by_label
from ..._run.info import Status, Verdict
from ..._typing import Array

# `benchmarks/deblurring.py` checks these constants.

_ORDER = 4
SHORTEST_AXIS = 2 * _ORDER
_MOST_DISAGREEMENT = 1.5  # between views, over their noise
_NORMAL_QUARTILE = 0.6744897501960817

_PATCH_ENTRIES = 64
_MOST_PATCHES = 2**14
_FEWEST_SAMPLES = 2**12
# A patch is flat if its fine detail has at most this many times the energy of the noise.
_FLAT_WITHIN = 1.4
# In the flattest patches, middling patterns over the quietest. White noise stays below this.
_WHITE_SLOPE = 1.1
_GROUPS = 8  # of patterns, from the quietest. The first is measured
_FINE, _MIDDLING = slice(1, 6), slice(3, 5)  # groups that select flat patches, and give their slope
_FLATTEST = 0.1  # of the patches
# Powers of the slope by which an estimate falls: a fair one, and a cautious one.
_FAIR_POWER, _CAUTIOUS_POWER = 6, 8
_SAMPLING_ERRORS = 1.5  # by which an estimate is raised
_PIXELS_PER_SAMPLE = 8  # of overlapping patches
_FEW_PATCHES = _MOST_PATCHES // 8
_FEWEST_PATCHES, _SPARE_PATCHES = 256, 8  # without a bad pixel; and those drawn for each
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
    """An estimate from the flat patches, raised by its own sampling error.

    White noise is independent between orthogonal patterns. So to pick patches by some patterns,
    and measure others, leaves the noise as it is.
    """
    parts, unit = _principal_parts(channel[None])
    quietest, fine = _groups(parts, slice(0, 1)), _groups(parts, _FINE)
    overall, energy = robust_deviation(quietest), np.mean(fine**2, axis=1)
    is_flat = energy <= max(_FLAT_WITHIN * overall**2, np.quantile(energy, _FLATTEST))
    # Uneven noise makes some patches flat too. But only signal makes one pattern louder than
    # another, so their slope limits how much may be put down to signal.
    slope = robust_deviation(_groups(parts, slice(1, 4))) / (overall or 1.0)
    deviation = max(robust_deviation(quietest[is_flat]), overall / max(slope, 1) ** _FAIR_POWER)
    samples = is_flat.mean() * min(channel.size / _PIXELS_PER_SAMPLE, quietest.size)
    return unit * deviation * (1 + _SAMPLING_ERRORS / math.sqrt(samples))


def visible_deviation(frames: Array, good: Array | None = None) -> float:
    """A cautious standard deviation of the white noise: what flat patches prove; 0 without any.

    Texture that fills the frame leaves no patch flat. It shows by favouring some patterns.
    """
    frame = frames[0]
    if frame.size < _FEWEST_SAMPLES // 4 or min(frame.shape) < 2 * _side(frame.ndim):
        return 0.0
    if good is not None and not good.all():
        frames = np.where(good, frames, np.nan)
    is_blank = are_blank(frames)
    if is_blank.any() and not is_blank.all():  # a dropped frame proves nothing of the others
        frames = frames[~is_blank]
    parts, unit = _principal_parts(frames, _FEW_PATCHES)
    if not len(parts):
        return 0.0
    energy = np.mean(_groups(parts, _FINE) ** 2, axis=1)
    flattest = parts[energy <= np.quantile(energy, _FLATTEST)]
    deviation = robust_deviation(_groups(flattest, slice(0, 1)))
    slope = robust_deviation(_groups(flattest, _MIDDLING)) / (deviation or 1.0)
    return unit * deviation / max(slope / _WHITE_SLOPE, 1) ** _CAUTIOUS_POWER


def are_blank(frames: Array) -> Array:
    """Whether each has one value only, beside any NaN."""
    axes = tuple(range(1, frames.ndim))
    return np.fmin.reduce(frames, axes) == np.fmax.reduce(frames, axes)


def share_in_whole_patches(good: Array) -> tuple[float, float]:
    """Of the frames' patches around good pixels: the share without a gap, and that of good ones."""
    if good.all() or min(good.shape[1:]) < _side(good.ndim - 1):
        return 1.0, 1.0
    patches = _patches(good, _FEW_PATCHES)
    counts = patches.mean(axis=1)
    if not counts.any():
        return 0.0, 0.0
    return float(np.average(counts == 1, weights=counts)), float(np.average(counts, weights=counts))


def _groups(parts: Array, groups: slice) -> Array:
    size = parts.shape[1] // _GROUPS
    return parts[:, groups.start * size : groups.stop * size]


def _principal_parts(frames: Array, count: int = _MOST_PATCHES) -> tuple[Array, float]:
    """How much of each principal pattern each patch holds, quietest first; and the unit."""
    longest = 1 + int(np.argmax(frames.shape[1:]))
    halves = [_patches(half, count) for half in np.array_split(frames, 2, longest)]
    if np.isnan(frames).any():  # the good pixels may all lie in one half
        whole = _patches(frames, 2 * count * _SPARE_PATCHES)
        whole = whole[~np.isnan(whole).any(axis=1)][: 2 * count]
        halves = np.array_split(whole[: len(whole) * (len(whole) >= _FEWEST_PATCHES)], 2)
    unit = max(float(np.abs(half).max(initial=0)) for half in halves) or 1.0
    one, other = (np.divide(half, unit, dtype=np.float64) for half in halves)
    # Each half is measured by the other's patterns, which cannot have fitted its noise.
    parts = [a @ np.linalg.eigh(b.T @ b).eigenvectors for a, b in ((one, other), (other, one))]
    return np.vstack(parts), unit


def _side(ndim: int) -> int:
    return max(2, round(_PATCH_ENTRIES ** (1 / ndim)))


def _patches(frames: Array, most: int) -> Array:
    """Patches from all over the `frames`, one in each row."""
    ndim = frames.ndim - 1
    windows = sliding_window_view(frames, (1,) + (_side(ndim),) * ndim)
    places = windows.shape[: frames.ndim]
    count = math.prod(places)
    chosen = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    return windows[np.unravel_index(chosen, places)].reshape(chosen.size, -1)


def robust_deviation(samples: Array) -> float:
    return float(np.median(np.abs(samples), overwrite_input=True)) / _NORMAL_QUARTILE
