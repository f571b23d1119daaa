"""Preparing a frame whose pixels need weights of their own.

A first guess explains the bright sources. With them compressed, and with its misfit brought to one
variance, the frame becomes an even one. That shows the contrast, and any noise that is not white.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ..noise.model import NoiseModel
from ..noise.neighbourhoods import Neighbourhoods
from ..noise.periodogram import LEAST_POWER
from .blur import Blur
from .observation import Observation
from .start import Start
from .survey import Survey
from .tone import Tone

# The constants were chosen on the cases that docs/benchmarks.md names.

_RICHARDSON_LUCY_STEPS = 30
_PEDESTAL = 2.0  # spans below the dark level, from which Richardson-Lucy counts
_LEAST_LIGHT = 1e-3  # spans
_GLARE_IN_DOUBT = 0.5  # after those steps
# Weights are taken at their word unless the noise that the image shows is this far from them.
_BELIEVED = 1.5
_COLOURED = 1.5  # sigma over the white noise, from which the excess counts


@dataclass(frozen=True)
class Uneven:
    """`factor` is that by which the noise exceeds 1 / weights."""

    observation: Observation
    start: Start
    noise: NoiseModel
    factor: float


def prepare(survey: Survey, weights: Array | None, noise_norm: float | None) -> Uneven | None:
    """None if one weight serves all pixels."""
    observation = survey.observation
    data, basis, blur = observation.data, observation.basis, observation.blur
    if basis.dropped:
        return None
    sigmas = np.sqrt(basis.variances([each.white_sigma**2 for each in survey.start.statistics]))
    tone: Tone | None = Tone.of(data, sigmas)
    is_clipped = bool(survey.clipped.any())
    is_bright = is_clipped or tone.has_bright_sources(data)
    is_mosaic = observation.can_rotate and not observation.shares_gaps
    is_needed = is_bright or is_mosaic or weights is not None
    if not is_needed and len(blur.canvas.frame) > 1 and not FORCE:
        return None
    noise, factor = _noise_model(survey, weights, noise_norm)
    if not (is_needed or np.any(noise.gain) or FORCE):  # a signal is too short to show photon noise otherwise
        return None

    x, doubt = basis.to_channels(survey.start.scene), 0.0
    typical = _typical(noise.variance(data), noise.good)
    if is_bright:
        x = _richardson_lucy(blur, noise, tone, observation)
        tone = Tone.of(blur.canvas.crop(x), np.sqrt(typical.ravel()))
        doubt = _GLARE_IN_DOUBT * blur.forward(tone.excess(x))
    else:
        tone = None
    predicted = blur.forward(x)
    even = np.sqrt(typical * noise.weights(predicted, doubt)) * (data - predicted)
    even += predicted if tone is None else blur.forward(tone.compress(x))
    seen = noise.good | survey.clipped
    evened = observation.with_data(even, seen | seen.any(axis=0) if observation.can_rotate else seen)
    statistics = Start.from_data(evened, 1.0).statistics

    basis = replace(evened.basis, tone=tone)
    white = np.sqrt(basis.matrix**2 @ typical.ravel())
    may_be_coloured = is_clipped and weights is None and noise_norm is None
    is_coloured = may_be_coloured and statistics[0].sigma > _COLOURED * white[0]
    if is_coloured:
        extra = np.maximum([each.sigma**2 for each in statistics] - white**2, 0)
        floor = noise.floor + basis.variances(extra).astype(np.float32).reshape(typical.shape)
        noise = replace(noise, floor=floor, error=float(np.sqrt(extra[0]) / statistics[0].contrast))
    else:
        statistics = [each.with_white_noise(s) for each, s in zip(statistics, white, strict=True)]
    observation.basis = basis
    return Uneven(observation, Start(statistics, basis.to_components(x)), noise, factor)


FORCE = False


def _noise_model(
    survey: Survey, weights: Array | None, noise_norm: float | None
) -> tuple[NoiseModel, float]:
    observation = survey.observation
    data, good, kernels = observation.data, observation.good, observation.blur.kernels
    shape = (-1,) + (1,) * (data.ndim - 1)
    units = np.reshape([observation.basis.unit(c) for c in range(len(data))], shape)

    def model(*parts: Array) -> NoiseModel:
        floor, *rest = (np.asarray(part, np.float32) for part in parts)
        floor = np.maximum(floor, LEAST_POWER)
        return replace(NoiseModel(data, good, floor, *rest), clipped=survey.clipped)

    def neighbourhoods(relative: Array) -> list[Neighbourhoods]:
        psfs = (kernels[c % len(kernels)][0] for c in range(len(data)))
        return list(map(Neighbourhoods, data, relative, psfs))

    if weights is None and noise_norm is None:
        lines = np.transpose([each.photon_line() for each in neighbourhoods(good)])
        return model(*(part.reshape(shape) for part in lines)), 1.0
    stated = 1 / (units * (1.0 if weights is None else np.where(weights > 0, weights, weights.max())))
    if noise_norm is not None:
        factor = noise_norm / np.sqrt(good.sum())
    else:
        middle = _typical(stated, good)
        shown = [each.variance for each in neighbourhoods(good * middle / stated)]
        factor = float(np.median(np.sqrt(shown) / middle.ravel()))
        factor = 1.0 if 1 / _BELIEVED < factor < _BELIEVED else factor
    return model(np.minimum(factor * stated, 1 / LEAST_POWER) ** 2), factor


def _typical(values: Array, good: Array) -> Array:
    """The median over each channel's good pixels, in a shape that broadcasts."""
    values = np.broadcast_to(values, good.shape)
    medians = [np.median(each[kept]) for each, kept in zip(values, good, strict=True)]
    return np.reshape(medians, (-1,) + (1,) * (good.ndim - 1))


def _richardson_lucy(blur: Blur, noise: NoiseModel, tone: Tone, observation: Observation) -> Array:
    """It gathers the light of bright sources without ringing, which a linear estimate cannot."""
    least = _LEAST_LIGHT * tone.span
    black = observation.basis.scale_all(np.zeros(least.shape))
    lowest = noise.data.min(axis=tuple(range(1, least.ndim)), keepdims=True)
    base = np.clip(black, lowest - _PEDESTAL * tone.span, lowest) - least
    light = np.maximum(noise.data - base, least)
    x = blur.canvas.pad(light, "edge")
    for _ in range(_RICHARDSON_LUCY_STEPS):
        predicted = np.maximum(blur.forward(x), least)
        counts = noise.weights(predicted + base) > 0
        x *= np.maximum(1 + blur.adjoint(counts * (light / predicted - 1)), 0)
    return x + base
