"""Preparing a frame whose pixels need weights of their own.

A first guess explains the bright sources. With them compressed, and with its misfit brought to one
variance, the frame becomes an even one. That shows the contrast, and any noise that is not white.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from ... import _memory
from ..._typing import Array
from ..noise.model import NoiseModel
from ..noise.neighbourhoods import Neighbourhoods
from ..noise.periodogram import LEAST_POWER
from ..noise.spectrum import COLOURED, Statistics
from ..tone import Tone
from .channels import ChannelBasis, mix, per_channel, principal_axes
from .observation import Observation
from .start import Start
from .survey import Survey

# The constants were chosen on the cases that docs/benchmarks.md names.

# Spans above the knee. In a volume, most is dark beside any object, and the bounds serve for that.
_BRIGHT, _BRIGHT_IN_VOLUMES = 10.0, 40.0
_BYTES_PER_ENTRY = 120  # of the canvas, beyond what the survey holds
_RICHARDSON_LUCY_STEPS = 30
_PEDESTAL = 2.0  # spans below the darkest pixel, from which Richardson-Lucy counts at most
_LEAST_LIGHT = 1e-3  # spans
_GLARE_IN_DOUBT = 0.5  # after those steps
# Weights are taken at their word unless the noise that the image shows is this far from them.
_BELIEVED = 1.5
# Weights cannot follow the colour of noise, so they allow for more of it, the more coloured it is.
_MOST_CROWDING = 3.0
_SHARED_BELOW, _SHARING_STEPS = 1.0, 2  # the first is the width of a Gaussian, in pixels


@dataclass(frozen=True)
class Uneven:
    """The noise is `factor` over any weights that were given."""

    basis: ChannelBasis
    start: Start
    noise: NoiseModel
    factor: float | None


def prepare(survey: Survey, weights: Array | None, noise_norm: float | None) -> Uneven | None:
    """None if one weight serves all pixels, or has to for lack of memory."""
    observation = survey.observation
    data, basis, blur = observation.data, observation.basis, observation.blur
    if basis.dropped or (noise_norm == 0 and not observation.is_mosaic):
        return None
    finest = basis.variances([each.white_sigma**2 for each in survey.start.statistics])
    rough_tone = Tone.of(data, np.sqrt(finest))
    bright = _BRIGHT_IN_VOLUMES if data.ndim > 4 else _BRIGHT
    is_bright = bool(survey.clipped.any()) or rough_tone.reach(data, observation.good) > bright
    is_needed = is_bright or observation.is_mosaic or weights is not None
    is_signal = data.ndim == 3  # too short for the even method to see photon noise
    if not (is_needed or is_signal):
        return None
    needed = _BYTES_PER_ENTRY * data.shape[0] * data.shape[1] * blur.canvas.size
    if weights is not None:
        _memory.require(needed, "restore with weights", "Restore it in parts, or crop the PSF.")
    elif needed > _memory.available_bytes():
        return None
    noise, factor = _noise_model(observation, weights, noise_norm)
    if not (is_needed or np.any(noise.gain)):
        return None

    noise = replace(noise, clipped=survey.clipped)
    typical = _typical(noise.variance(data), noise.good)
    is_estimated = weights is None and noise_norm is None
    if is_estimated and blur.is_slight and survey.clipped.any():
        # Texture passes for noise here, and flat patches are the more cautious witness.
        share = per_channel(np.minimum(finest / typical.ravel(), 1), data)
        noise = replace(noise, floor=share * noise.floor, gain=share * noise.gain)
        typical = share * typical
    x, tone = basis.to_channels(survey.start.scene), None
    if is_bright:
        x = _richardson_lucy(observation, noise, rough_tone)
        tone = Tone.of(blur.canvas.crop(x), np.sqrt(typical.ravel()))
    evened = _evened(observation, noise, typical, x, tone)
    start, basis = Start.from_data(evened, 1.0), replace(evened.basis, tone=tone)

    white, statistics = basis.matrix**2 @ typical.ravel(), start.statistics
    shows_colour = is_estimated and not (observation.has_scattered_gaps or blur.is_slight)
    if shows_colour and statistics[0].sigma ** 2 > COLOURED**2 * white[0]:
        excess = np.maximum([each.sigma**2 for each in statistics] - white, 0)
        crowding = np.clip(np.sqrt(excess[0] / white[0]) / COLOURED, 1, _MOST_CROWDING)
        floor = noise.floor + per_channel(basis.variances(crowding * excess), data)
        noise = replace(noise, floor=floor, error=float(excess[0] ** 0.5 / statistics[0].contrast))
    else:
        statistics = list(map(Statistics.with_white_noise, statistics, np.sqrt(white)))
    guess = basis.to_channels(start.scene)  # calmer than Richardson-Lucy, but for the sources
    if tone is not None:
        guess = np.where(x > tone.knee + tone.span, x, guess)
    return Uneven(basis, Start(statistics, basis.to_components(guess)), noise, factor)


def _evened(
    observation: Observation, noise: NoiseModel, typical: Array, x: Array, tone: Tone | None
) -> Observation:
    """What the scene x would show under the `tone`, with its misfit at the `typical` variance."""
    blur = observation.blur
    predicted = blur.forward(x)
    doubt = 0.0 if tone is None else _GLARE_IN_DOUBT * blur.glare(tone.excess(x))
    even = np.sqrt(typical * noise.weights(predicted, doubt)) * (noise.data - predicted)
    even += predicted if tone is None else blur.forward(tone.compress(x))
    seen = noise.good if noise.clipped is None else noise.good | noise.clipped
    if observation.is_mosaic:
        even = _with_shared_detail(even, seen)
    return observation.with_data(even, seen | (seen.any(axis=0) & observation.can_rotate))


def _noise_model(
    observation: Observation, weights: Array | None, noise_norm: float | None
) -> tuple[NoiseModel, float | None]:
    """With it comes the noise over ``1 / weights``."""
    data, good = observation.data, observation.good

    def neighbourhoods(relative: Array) -> list[Neighbourhoods]:
        return [
            Neighbourhoods(data[c], relative[c], observation.blur.kernel(c))
            for c in range(len(data))
        ]

    if weights is None and noise_norm is None:
        lines = np.transpose([each.photon_line() for each in neighbourhoods(good)])
        floor, gain, dark = (per_channel(part, data) for part in lines)
        return NoiseModel(data, good, floor, gain, dark), None
    units = np.reshape(observation.basis.units, (-1,) + (1,) * (data.ndim - 1))
    stated = 1 / units if weights is None else 1 / (units * np.where(good, weights, weights.max()))
    if noise_norm is None:
        middle = _typical(stated, good)
        shown = np.sqrt([each.variance for each in neighbourhoods(good * middle / stated)])
        factor = float(np.median(shown / middle.ravel()))
        factor = 1.0 if 1 / _BELIEVED < factor < _BELIEVED else factor
    else:
        factor = noise_norm / good.sum() ** 0.5
    deviations = np.clip(factor * stated, LEAST_POWER**0.5, LEAST_POWER**-0.5)
    noise = NoiseModel(data, good, deviations.astype(np.float32) ** 2)
    return noise, None if weights is None else factor


def _typical(values: Array, good: Array) -> Array:
    """The median over each channel's good pixels."""
    pairs = zip(np.broadcast_to(values, good.shape), good, strict=True)
    medians = [np.median(each[kept] if kept.any() else each) for each, kept in pairs]
    return np.reshape(medians, (-1,) + (1,) * (good.ndim - 1))


def _with_shared_detail(filled: Array, good: Array) -> Array:
    """Where a channel was not measured, it takes its fine detail from those that were."""
    axes = tuple(range(2, filled.ndim))
    strongest = principal_axes(scipy.ndimage.gaussian_filter(filled, _SHARED_BELOW, axes=axes))
    assert strongest is not None
    along = np.outer(strongest[0], strongest[0])
    for _ in range(_SHARING_STEPS):
        smooth = scipy.ndimage.gaussian_filter(filled, _SHARED_BELOW, axes=axes)
        filled = np.where(good, filled, smooth + mix(along, filled - smooth))
    return filled


def _richardson_lucy(observation: Observation, noise: NoiseModel, tone: Tone) -> Array:
    """It gathers the light of bright sources without ringing, which a linear estimate cannot."""
    blur, least = observation.blur, _LEAST_LIGHT * tone.span
    black = observation.basis.scale_all(np.zeros(least.shape))
    darkest = per_channel([each.min() for each in noise.data], noise.data)
    base = np.clip(black, darkest - _PEDESTAL * tone.span, darkest) - least
    light = np.maximum(noise.data - base, least)
    x = blur.canvas.pad(light, "edge")
    for _ in range(_RICHARDSON_LUCY_STEPS):
        predicted = np.maximum(blur.forward(x), least)
        surplus = noise.counts(predicted + base) * (light / predicted - 1)
        x *= np.maximum(1 + blur.adjoint(surplus), 0)
    return x + base
