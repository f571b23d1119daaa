"""Preparing a frame whose pixels need weights of their own.

A first guess explains the bright sources. With them compressed, and with its misfit brought to one
variance, the frame becomes an even one. That shows the contrast, and any noise that is not white.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np
import scipy.ndimage

from ... import _memory
from ..._typing import Array
from ..arrangement import over_views
from ..noise.model import NoiseModel, Variance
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
_LEAST_FLOOR = 0.01  # of the typical variance, or weights that follow a fit swing in the dark
_GLARE_IN_DOUBT = 0.5  # after those steps
# Weights are taken at their word unless the noise that the image shows is this far from them.
_BELIEVED = 1.5
# Weights cannot follow the colour of noise, so they allow for more of it, the more coloured it is.
_MOST_CROWDING = 3.0
_MOST_ERROR = 2.0  # the coloured noise over the contrast
_SHARED_BELOW, _SHARING_STEPS = 1.0, 2  # the first is the width of a Gaussian, in pixels


@dataclass(frozen=True)
class Uneven:
    weighting: Weighting
    start: Start
    noise: NoiseModel


@dataclass(frozen=True)
class Weighting:
    """What has been estimated of an uneven image. None of it belongs to a place.

    The noise is `factor` over any weights that were given, or else has this `variance`. Its median
    is `typical`. `evened` are the statistics under the `basis`' tone, before colour counts.
    """

    basis: ChannelBasis
    variance: Variance
    error: float
    factor: float | None
    typical: Array
    rough_tone: Tone
    evened: list[Statistics]
    statistics: list[Statistics]
    added_floor: Array | float = 0.0

    @classmethod
    def estimate(
        cls, survey: Survey, weights: Array | None, noise_norm: float | None
    ) -> Uneven | None:
        """None if one weight serves all pixels."""
        observation = survey.observation
        data, blur = observation.data, observation.blur
        is_coupled = observation.is_mosaic or not blur.is_convolution
        if observation.basis.dropped or (noise_norm == 0 and not is_coupled):
            return None
        rough = rough_tone(survey)
        is_bright = has_bright_sources(survey, rough)
        is_needed = is_bright or is_coupled or weights is not None
        is_signal = data.ndim == 3  # too short for the even method to see photon noise
        if not (is_needed or is_signal):
            return None
        needed = _BYTES_PER_ENTRY * data.shape[0] * data.shape[1] * blur.canvas.size
        _memory.require(needed, "restore under uneven weights", "Crop the PSF.")
        noise, factor = _noise_model(observation, weights, noise_norm)
        if not (is_needed or noise.variance.has_photons):
            return None

        noise = replace(noise, clipped=survey.clipped)
        typical = _typical(noise.variance(data), noise.good)
        is_estimated = weights is None and noise_norm is None
        x = _first_guess(survey, noise, rough if is_bright else None)
        tone = _tone(blur.canvas.crop(x), typical.ravel(), blur.views) if is_bright else None
        evened = observation.with_data(*_evened(observation, noise, typical, x, tone))
        start = Start.from_data(evened, 1.0)
        basis = replace(evened.basis, tone=tone)

        white, statistics = basis.matrix**2 @ typical.ravel(), start.statistics
        shows_colour = is_estimated and not (observation.has_scattered_gaps or blur.is_slight)
        added_floor: Array | float = 0.0
        excess = np.maximum([each.sigma**2 for each in statistics] - white, 0)
        is_coloured = excess[0] > (COLOURED**2 - 1) * white[0]
        if is_coloured and excess[0] > (_MOST_ERROR * statistics[0].contrast) ** 2:
            # The spectrum of stars is as flat as that of noise, and the fit has mistaken them.
            start = Start.from_data(evened.with_white_noise(white), 1.0)
            statistics, is_coloured = start.statistics, False
        if shows_colour and is_coloured:
            crowding = np.clip(np.sqrt(excess[0] / white[0]) / COLOURED, 1, _MOST_CROWDING)
            added_floor = per_channel(basis.variances(crowding * excess), data)
            noise = replace(noise, error=float(excess[0] ** 0.5 / statistics[0].contrast))
        else:
            statistics = list(map(Statistics.with_white_noise, statistics, np.sqrt(white)))
        variance = noise.variance if weights is None else Variance(0.0)
        weighting = cls(
            basis,
            variance,
            noise.error,
            factor,
            typical,
            rough,
            start.statistics,
            statistics,
            added_floor,
        )
        return weighting._prepared(noise, x, start, blur.views)

    def apply(self, survey: Survey, weights: Array | None) -> Uneven:
        """To another part of the same image."""
        observation, tone = survey.observation, self.basis.tone
        variance = self.variance
        if self.factor is not None:
            variance = _variance(self.factor * _stated(observation, weights))
        noise = NoiseModel(observation.data, observation.good, variance, self.error, survey.clipped)
        x = _first_guess(survey, noise, tone and self.rough_tone)
        even, seen = _evened(observation, noise, self.typical, x, tone)
        evened = observation.with_data(even, seen, replace(self.basis, tone=None))
        return self._prepared(
            noise, x, Start.for_statistics(evened, self.evened, 1.0), observation.blur.views
        )

    def _prepared(self, noise: NoiseModel, x: Array, evened: Start, views: int) -> Uneven:
        basis, tone = self.basis, self.basis.tone
        guess = basis.to_channels(evened.scene)  # calmer than Richardson-Lucy, but for the sources
        if tone is not None:
            guess = np.where(x > tone.knee + tone.span, x, guess)
        start = Start(self.statistics, basis.to_components(over_views(guess, views)))
        return Uneven(self, start, replace(noise, variance=noise.variance.plus(self.added_floor)))


def rough_tone(survey: Survey) -> Tone:
    """From the blurred data."""
    return _tone(survey.observation.data, _finest(survey), survey.observation.blur.views)


def _tone(stack: Array, variances: Array, views: int) -> Tone:
    return Tone.of(over_views(stack, views), np.sqrt(over_views(variances, views)))


def has_bright_sources(survey: Survey, tone: Tone) -> bool:
    data, good = survey.observation.data, survey.observation.good
    bright = _BRIGHT_IN_VOLUMES if data.ndim > 4 else _BRIGHT
    return bool(survey.clipped.any()) or tone.reach(data, good) > bright


def _finest(survey: Survey) -> Array:
    """The variance of each channel's noise in the finest detail."""
    white = [each.white_sigma**2 for each in survey.start.statistics]
    return survey.observation.basis.variances(white)


def _first_guess(survey: Survey, noise: NoiseModel, rough: Tone | None) -> Array:
    if rough is None:
        return survey.observation.basis.to_channels(survey.start.scene)
    return _richardson_lucy(survey.observation, noise, rough)


def _evened(
    observation: Observation, noise: NoiseModel, typical: Array, x: Array, tone: Tone | None
) -> tuple[Array, Array]:
    """What the scene x would show under the `tone`, with its misfit at the `typical` variance.

    With it come its good pixels.
    """
    blur = observation.blur
    predicted = blur.forward(x)
    doubt = 0.0 if tone is None else _GLARE_IN_DOUBT * blur.glare(tone.excess(x))
    even = np.sqrt(typical * noise.weights(predicted, doubt)) * (noise.data - predicted)
    even += predicted if tone is None else blur.forward(tone.compress(x))
    seen = noise.good if noise.clipped is None else noise.good | noise.clipped
    if observation.is_mosaic:
        even = _with_shared_detail(even, seen)
    return even, seen | (seen.any(axis=0) & observation.can_rotate)


def _noise_model(
    observation: Observation, weights: Array | None, noise_norm: float | None
) -> tuple[NoiseModel, float | None]:
    """With it comes the noise over ``1 / weights``."""
    data, good = observation.data, observation.good

    if weights is None and noise_norm is None:
        return NoiseModel(data, good, _estimated_variance(observation)), None
    stated = _stated(observation, weights)
    if noise_norm is None:
        factor = _factor_on(stated, observation)
    else:
        factor = noise_norm / good.sum() ** 0.5
    return NoiseModel(data, good, _variance(factor * stated)), None if weights is None else factor


def _estimated_variance(observation: Observation) -> Variance:
    data, lines = observation.data, []
    for around in _neighbourhoods(observation, observation.good):
        growth = around.growth()
        lines.append(astuple(growth.times(around.level(growth))))
    variance = Variance(*(per_channel(part, data) for part in np.transpose(lines)))
    least = _LEAST_FLOOR * _typical(variance(data), observation.good) + LEAST_POWER
    return replace(variance, floor=np.maximum(variance.floor, per_channel(least, data)))


def _factor_on(stated: Array, observation: Observation) -> float:
    """1, unless the data proves more noise than is `stated`, or has no room for that much."""
    middle = _typical(stated, observation.good)
    around = _neighbourhoods(observation, observation.good * middle / stated)
    shown = np.sqrt([(each.level(), each.likeliest()) for each in around])
    least, most = np.median(shown / middle.reshape(-1, 1), axis=0).tolist()
    if least > _BELIEVED:
        return least
    return most if most < 1 / _BELIEVED else 1.0


def _neighbourhoods(observation: Observation, weights: Array) -> list[Neighbourhoods]:
    kernels = map(observation.blur.kernel, range(len(weights)))
    return list(map(Neighbourhoods, observation.data, weights, kernels))


def _stated(observation: Observation, weights: Array | None) -> Array:
    """``1 / weights``, in the scaled channels."""
    units = np.reshape(observation.basis.units, (-1,) + (1,) * (observation.data.ndim - 1))
    if weights is None:
        return 1 / units
    return 1 / (units * np.where(observation.good, weights, weights.max()))


def _variance(deviations: Array) -> Variance:
    return Variance(deviations.clip(LEAST_POWER**0.5, LEAST_POWER**-0.5).astype(np.float32) ** 2)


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
    base = over_views(base, blur.views)
    light = np.maximum(noise.data - base, least)
    x = blur.canvas.pad(over_views(light, blur.views), "edge")
    for _ in range(_RICHARDSON_LUCY_STEPS):
        predicted = np.maximum(blur.forward(x), least)
        surplus = noise.counts(predicted + base) * (light / predicted - 1)
        x *= np.maximum(1 + blur.adjoint(surplus), 0)
    return x + base
