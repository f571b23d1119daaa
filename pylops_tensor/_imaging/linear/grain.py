"""Whether `deblur` has mostly amplified the noise."""

from dataclasses import replace

import numpy as np

from ..._kernels.vectors import norm
from ..._run.info import SolveInfo, Status
from ..._typing import Array
from ..arrangement import Arrangement
from ..noise.estimate import (
    SHORTEST_AXIS,
    estimate_noise,
    understated,
    views_disagree,
)
from ..noise.flat_patches import robust_deviation
from ..noise.neighbourhoods import Neighbourhoods
from ..psf.instrument import Instrument
from ..tone import Tone

_AMPLIFIED = 10  # times the noise: grain that only fitting it can have caused
# A background drowns if its scatter grows so many times, to this share of the faint parts' range.
_DROWNED, _VISIBLE = 5.0, 0.1
_BRIGHT = 5.0  # such ranges above them
_SAMPLE_ENTRIES, _NOISELESS = 2**16, 1e-6  # the second of the peak


def check_grain(
    image: Array, restored: Array, blur: Instrument, noise_norm: float | None, info: SolveInfo
) -> SolveInfo:
    """A solve that has converged by a rule may still have failed."""
    if not (info.converged and info.rule and blur.blurred_axes):
        return info
    if noise_norm is not None:
        return _check_noise_norm(image, restored, noise_norm, info) if noise_norm else info
    if blur.view_axis is not None and blur.views > 1 and max(image.shape) >= SHORTEST_AXIS:
        noise = np.hypot.reduce(list(map(estimate_noise, np.moveaxis(image, blur.view_axis, 0))))
        if verdict := views_disagree(info.residual_norm, noise):
            return replace(info, converged=False, status=verdict[0], message=verdict[1])
    return _check_sky(image, restored, info)


def _check_noise_norm(
    image: Array, restored: Array, noise_norm: float, info: SolveInfo
) -> SolveInfo:
    """A blur can fit any noise_norm, however small. Too small a one blows the picture up."""
    if max(image.shape) < SHORTEST_AXIS:
        return info
    is_blown_up = norm(restored.ravel()) >= 2 * norm(image.ravel())
    if not is_blown_up and not _is_grainy(image, restored):
        return info
    if (verdict := understated(noise_norm, estimate_noise(image))) is None:
        return info
    return replace(info, converged=False, status=verdict[0], message=verdict[1])


def _check_sky(image: Array, restored: Array, info: SolveInfo) -> SolveInfo:
    """One mu serves the bright sources, and may drown all that is faint."""
    stride = image.size // _SAMPLE_ENTRIES | 1
    places = np.arange(0, image.size - 1, stride)
    unit = float(np.abs(image).max()) or 1.0
    before, after = (
        robust_deviation(each.take(places + 1) / unit - each.take(places) / unit) / 2**0.5
        for each in (image, restored)
    )
    if before < _NOISELESS or after < _DROWNED * before:
        return info
    sample = np.append(image.take(places), image.max())[None] / unit
    tone = Tone.of(sample, np.array([before]))
    if tone.reach(sample) < _BRIGHT or after < _VISIBLE * tone.span.item():
        return info
    message = (
        f"The scatter of the background has grown {after / before:.0f} times, as one mu has to "
        "serve the bright sources too. Use restore, which weighs each pixel, or give a larger mu."
    )
    return replace(info, converged=False, status=Status.NOISE_UNREACHABLE, message=message)


def _is_grainy(image: Array, restored: Array) -> bool:
    """Whether the result is mostly grain, amplified from what flat patches prove to be noise.

    A scene of fine texture is mostly grain too, but leaves no flat patches.
    """
    unit = float(np.abs(image).max())
    noise, grain = (estimate_noise(each / unit) / image.size**0.5 for each in (image, restored))
    longest = tuple(sorted(np.argsort(image.shape)[-2:]))
    [planes] = Arrangement(image.shape, None, longest).stack(image)
    everywhere, point = np.ones(planes.shape, bool), np.ones((1,) * len(longest))
    is_noise = Neighbourhoods(planes / unit, everywhere, point).level() ** 0.5 > noise / 2
    return bool(is_noise and grain > max(np.std(image / unit) / 2, _AMPLIFIED * noise))
