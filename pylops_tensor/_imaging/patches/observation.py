"""An image made ready for `restore`: its components on a canvas, and what their noise is like."""

from __future__ import annotations

import copy
import functools
import itertools

import numpy as np
import scipy.ndimage

from ..._kernels import threads
from ..._kernels.vectors import norm
from ..._typing import Array
from ..arrangement import over_views
from ..completion import Completion, Gaps
from ..noise.estimate import share_in_whole_patches
from ..noise.flat_patches import robust_deviation
from ..noise.neighbourhoods import Neighbourhoods
from ..noise.periodogram import LEAST_POWER, Periodogram
from ..noise.sharpness import is_too_wide
from ..noise.spectrum import Statistics, fit_scene, fit_statistics, log_spectrum
from .blur import CanvasBlur
from .channels import ChannelBasis, mix, per_channel

_PROBE_TOLERANCE, _PROBE_STEPS = 1e-3, 200  # for each pixel of variance 1; at most
_TREND_WIDTH = 15  # from 5 to 61 pixels, a photograph comes out the same
_TINGED, _CALM = 1.1, 1.25  # over the white noise: all of it, and the scatter of pixels
_DEFECTS = 0.01  # of the pixels: so few bad ones are no gaps to speak of
# From the first decile to the last, over the upper quartile of the steps. Noise alone has 1.6.
_EMPTY = 2.5
_LAG = 5  # pixels, over which any noise is uncorrelated
_NO_RIM = 1e-9  # but for the rounding errors of an FFT
# With fewer of the good pixels in patches without a gap, and fewer than this share of their
# neighbours good, a spectrum shows the filling rather than the noise. Under a slight blur it never
# shows the noise without whole patches.
_FEW_WHOLE, _MOSTLY_GOOD = 0.05, 0.75


class Observation:
    """`stack` holds a first guess where it is not `good`. It is kept as `data`, in scaled channels.

    Aligned channels with the same blur and bad pixels are rotated to their principal components,
    each with its own noise and contrast. Of a cube's, only those above the noise are kept. A tile
    is given the `basis` of its image, and estimates nothing.
    """

    def __init__(
        self,
        stack: Array,
        good: Array,
        blur: CanvasBlur,
        is_aligned: bool,
        is_cube: bool,
        is_dark_outside: bool,
        basis: ChannelBasis | None = None,
    ) -> None:
        self.blur, self.canvas, self.is_aligned = blur, blur.canvas, is_aligned
        self.outside: Array | None = None
        if is_dark_outside:
            stack, self.outside = _with_the_outside_lit(stack, blur)
        self._estimates, self._cube_noise = basis is None, None
        shows_noise = not (is_cube or _are_scattered(good, blur))
        self.basis = basis or ChannelBasis.whitening(stack, shows_noise, blur.views)
        if is_cube and self._estimates:
            self.basis, self._cube_noise = self.basis.of_cube(stack, good[0])
        if blur.varies:  # so an even scene gives no even image, and the offsets must allow for it
            offsets = per_channel(self.basis.offsets * self.basis.peak, stack)
            stack = stack + offsets * (1 - blur.light_of(np.ones(self.canvas.shape)))
        self.load(self.basis.scale_all(stack), good)

    @functools.cached_property
    def _periodograms(self) -> list[Periodogram]:
        return [Periodogram(self.canvas.frame, weights) for weights, _ in self.blur.kernels]

    def with_data(self, data: Array, good: Array, basis: ChannelBasis | None = None) -> Observation:
        other = copy.copy(self)
        other.basis = basis or self.basis
        other.load(data, good)
        return other

    def with_white_noise(self, variances: Array) -> Observation:
        """That of each component, which is then not estimated."""
        other = copy.copy(self)
        other._known_noise = list(np.log(variances + LEAST_POWER))  # noqa: SLF001
        return other

    def load(self, data: Array, good: Array) -> None:
        self.data, self.good = data, good
        self.has_gaps = bool(good.mean() < 1 - _DEFECTS)
        self.shares_gaps = bool((good == good[0]).all())
        self.can_rotate = self.is_aligned and len(self.blur.kernels) == 1
        if self._estimates and self.can_rotate and self.shares_gaps and self._cube_noise is None:
            self.basis = self.basis.rotated_to(data)
        components = self.components
        gaps = [Gaps(self.canvas, each) for each in good[: 1 if self.shares_gaps else None]]
        transfers = _for_each(list(self.blur.transfers[:, 0]), components)
        padded = (self.canvas.pad(frames, "edge") for frames in components)
        self.completions = list(map(Completion, _for_each(gaps, components), transfers, padded))
        self.has_scattered_gaps = _are_scattered(good, self.blur)
        self._known_noise: list[Array] | None = None  # each component's log spectrum
        if self._estimates:
            with threads.alone():  # threads of BLAS would spin on after these small products
                self._measure_noise(components)

    def _measure_noise(self, components: Array) -> None:
        """Its `growth` with the light, and what flat places prove of each component's variance."""
        kernels = map(self.blur.kernel, itertools.count())
        light = self.data.mean(axis=0)
        around = map(Neighbourhoods, components, self.good, kernels, itertools.repeat(light))
        first = next(around)
        self.growth = first.growth()
        if self._cube_noise is not None:
            spectrum = log_spectrum(self._periodograms[0], self._cube_noise)
            self._known_noise = [spectrum] * len(components)
            return
        self._white, loudest = [first.level(self.growth)], 0.0
        for each in around:
            self._white.append(each.level(self.growth))
            if self.has_scattered_gaps and self.basis.rotation is not None:
                loudest = max(loudest, each.likeliest())
        if loudest:  # texture is mostly in the first component, and noise is in all
            self._white[0] = min(self._white[0], loudest)
        if self.has_scattered_gaps:
            self._known_noise = list(np.log(self._white))

    @property
    def components(self) -> Array:
        return mix(self.basis.rotation, self.data)

    @property
    def is_mosaic(self) -> bool:
        """Whether aligned channels were measured in different places."""
        return self.can_rotate and not self.shares_gaps

    @property
    def needs_filling(self) -> bool:
        """Whether the estimate of the noise depends on what stands in the gaps."""
        return self._known_noise is None and not self.good.all()

    def trend(self) -> Array:
        """A smooth scene that, unlike a Fourier series, may jump where the canvas wraps around."""
        padded = self.canvas.pad(self.components, "edge")
        mode = "wrap" if self.canvas.shape == self.canvas.frame else "nearest"
        for axis in 2 * self.canvas.axes:
            scipy.ndimage.uniform_filter1d(padded, _TREND_WIDTH, axis, padded, mode)
        return padded

    def estimate_statistics(self, is_filled: bool) -> list[Statistics]:
        """The statistics of each component. A solve has filled its bad pixels, or their neighbours.

        A solve's filling holds next to no noise. White noise that is filled alike shows how little.
        """
        statistics, components = [], self.components
        periodograms = _for_each(self._periodograms, components)
        for c, (frames, completion) in enumerate(zip(components, self.completions, strict=True)):
            periodogram, good = periodograms[c], self.good[c]
            shown: Array | float = 1.0
            if is_filled:
                frames = self.canvas.crop(completion.data())
                probe = good * np.random.default_rng(0).standard_normal(good.shape, np.float32)
                filled = completion.of(probe, _PROBE_TOLERANCE * good.sum(), _PROBE_STEPS)
                shown, _ = periodogram(filled)
            if self._known_noise is not None:
                statistics.append(fit_scene(periodogram, frames, self._known_noise[c], shown))
                continue
            found = fit_statistics(periodogram, frames, self._white[c], shown)
            # Compression leaves the colours flat between its blocks, like a sky between stars.
            is_compressed = c > 0 and statistics[0].is_coloured
            if not is_compressed and _takes_stars_for_noise(found, frames):
                found = fit_scene(periodogram, frames, np.log(self._white[c]), shown)
            statistics.append(found)
        return statistics

    def is_sharper_than_the_blur(self, found: Statistics) -> bool:
        """By the first component, whose statistics have been `found`."""
        if self._known_noise is not None or not self._estimates:
            return False
        frames, periodogram, white = self.components[0], self._periodograms[0], self._white[0]
        if not found.cost:  # its noise was held to be white
            found = fit_statistics(periodogram, frames, white)
        return is_too_wide(self.blur.kernel(0), frames, self.good[0], periodogram, found, white)

    def with_noise_norm(self, estimated: list[Statistics], noise_norm: float) -> list[Statistics]:
        """With white noise of that norm, which the components share as they were estimated to."""
        factor = noise_norm / self.total([each.sigma for each in estimated])
        return [each.with_white_noise(factor * each.sigma) for each in estimated]

    def to_image(self, scene: Array, dtype: np.dtype) -> Array:
        """The frames of `scene`, in channels, as a stack on the image's scale."""
        stack = np.empty(self.good.shape, dtype)
        for c, frames in enumerate(scene):
            with np.errstate(over="ignore"):
                stack[c] = self.basis.unscale(self.canvas.crop(frames), c)
        return stack

    def total(self, deviations: list[float], basis: ChannelBasis | None = None) -> float:
        """The norm over the good pixels, on the image's scale, of errors in the components."""
        counts = self.good.reshape(len(self.good), -1).sum(axis=1)
        basis = basis or self.basis
        return float(norm(basis.deviations(deviations) / basis.peak * np.sqrt(counts))) * basis.peak

    def misfit(self, scene: Array) -> Array:
        """`scene` under the typical blur, less the data, in scaled channels; 0 at bad pixels."""
        canvas, misfit = self.canvas, np.empty_like(self.data)
        for c, transfer in enumerate(_for_each(list(self.blur.transfers), scene)):
            misfit[c] = canvas.crop(canvas.filter(scene[c], transfer)) - self.data[c]
        misfit *= self.good
        return misfit

    def norm_of(self, channels: Array) -> float:
        """On the image's scale."""
        norms = np.array([norm(each.reshape(-1)) for each in channels])
        return float(norm(norms * self.basis.scales)) * self.basis.peak


def is_empty_sky(observation: Observation) -> bool:
    values = observation.data[0][observation.good[0]]
    if not values.size:  # a tile may be clipped throughout
        return False
    low, high = np.quantile(values, [0.1, 0.9])
    return bool(high - low <= _EMPTY * np.quantile(abs(np.diff(values, append=low)), 0.75))


def _takes_stars_for_noise(found: Statistics, frames: Array) -> bool:
    """Their spectrum is as flat as that of noise, but they leave most of the sky as it is."""
    if found.sigma < max(_TINGED * found.white_sigma, found.contrast):
        return False
    steps = np.diff(frames.reshape(-1)[::_LAG])
    return robust_deviation(steps) / 2**0.5 < _CALM * found.white_sigma


def _are_scattered(good: Array, blur: CanvasBlur) -> bool:
    whole, neighbours = share_in_whole_patches(good[0])
    return whole <= _FEW_WHOLE and (neighbours <= _MOSTLY_GOOD or blur.is_slight)


def _for_each(shared: list, channels: Array) -> list:
    return shared * (len(channels) // len(shared))


def _with_the_outside_lit(stack: Array, blur: CanvasBlur) -> tuple[Array, Array]:
    """Add the light of an outside that is as bright as the scene's rim, and give those levels.

    The step down to a dark outside would otherwise be the picture's strongest edge.
    """
    inside = blur.canvas.continued(np.ones(blur.canvas.shape), "constant")
    lit, shade = (blur.light_of(each) for each in (inside, 1 - inside))
    rim = abs(shade) * lit * (abs(shade) > _NO_RIM)
    axes = tuple(range(1, stack.ndim))
    shares = rim / np.maximum(np.sum(rim * lit, axes, keepdims=True), _NO_RIM)
    levels = np.sum(stack * shares, axes, keepdims=True) * (rim.shape[1] / stack.shape[1])
    levels = over_views(levels, blur.views)
    return (stack + levels * shade).astype(stack.dtype), levels.ravel()
