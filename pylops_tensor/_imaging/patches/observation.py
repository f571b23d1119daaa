"""An image made ready for `restore`: its components on a canvas, and what their noise is like."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..._kernels.vectors import norm
from ..._typing import Array
from ..canvas import Canvas
from ..completion import Completion, Gaps
from ..noise.periodogram import Periodogram
from ..noise.photons import relative_variance
from ..noise.spectrum import Statistics, fit_statistics
from .channels import ChannelBasis

Kernel = tuple[Array, list[int]]  # weights, and the index of their centre

_PROBE_TOLERANCE, _PROBE_STEPS = 1e-3, 200  # for each pixel of variance 1; at most
_TREND_WIDTH = 15  # from 5 to 61 pixels, a photograph comes out the same
_NO_RIM = 1e-9  # but for the rounding errors of an FFT


class Observation:
    """`stack` has NaN at its bad pixels, which are overwritten.

    `kernels` has one for all channels, or one for each. Aligned channels with the same blur and
    bad pixels are rotated to their principal components, each with its own noise and contrast.
    """

    def __init__(
        self,
        stack: Array,
        kernels: list[Kernel],
        canvas: Canvas,
        is_aligned: bool,
        is_dark_outside: bool,
    ) -> None:
        self.is_aligned = is_aligned
        self.canvas, self.good = canvas, ~np.isnan(stack)
        for frames, good in zip(stack, self.good, strict=True):
            _fill_from_nearest(frames, good)

        def for_each(shared: list) -> list:
            return shared * (len(stack) // len(shared))

        self.outside = None
        if is_dark_outside:
            self.outside = list(map(_light_the_outside, stack, for_each(kernels)))
        self.basis = ChannelBasis.whitening(stack)
        scaled = np.stack([self.basis.scale(frames, c) for c, frames in enumerate(stack)])
        self.spread = relative_variance(scaled.mean(axis=0), np.all(self.good, axis=0))
        shares_gaps = bool((self.good == self.good[0]).all())
        if is_aligned and shares_gaps and len(kernels) == 1:
            self.basis = self.basis.rotated_to(scaled)
        self.components = self.basis.to_components(scaled)

        gaps = for_each([Gaps(canvas, good) for good in self.good[: 1 if shares_gaps else None]])
        transfers = for_each([canvas.transfer(*kernel, np.dtype("f4")) for kernel in kernels])
        self._periodograms = for_each([Periodogram(canvas.frame, k[0]) for k in kernels])
        padded = (canvas.pad(frames, "edge") for frames in self.components)
        self.completions = list(map(Completion, gaps, transfers, padded))

    @property
    def has_bad_pixels(self) -> bool:
        return not self.good.all()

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
        statistics = []
        for frames, good, completion, periodogram in zip(
            self.components, self.good, self.completions, self._periodograms, strict=True
        ):
            shown: Array | float = 1.0
            if is_filled:
                frames = self.canvas.crop(completion.data())
                probe = good * np.random.default_rng(0).standard_normal(good.shape, np.float32)
                shown, _ = periodogram(
                    completion.of(probe, _PROBE_TOLERANCE * good.sum(), _PROBE_STEPS)
                )
            statistics.append(fit_statistics(periodogram, frames, shown))
        return statistics

    def with_noise_norm(self, estimated: list[Statistics], noise_norm: float) -> list[Statistics]:
        """With white noise of that norm, which the components share as they were estimated to."""
        factor = noise_norm / self.total([each.sigma for each in estimated])
        return [each.with_white_noise(factor * each.sigma) for each in estimated]

    def to_image(self, scene: Array, dtype: np.dtype) -> Array:
        """The frames of `scene` as a stack on the image's scale."""
        stack = np.empty(self.good.shape, dtype)
        for c, frames in enumerate(self.basis.to_channels(scene)):
            with np.errstate(over="ignore"):
                stack[c] = self.basis.unscale(self.canvas.crop(frames), c)
        return stack

    def total(self, deviations: list[float]) -> float:
        """The norm over the good pixels, on the image's scale, of errors in the components."""
        counts = self.good.reshape(len(self.good), -1).sum(axis=1)
        peak = self.basis.peak
        return float(norm(self.basis.deviations(deviations) / peak * np.sqrt(counts))) * peak

    def misfit(self, scene: Array) -> Array:
        """The blurred `scene` less the data, in scaled channels; 0 at the bad pixels."""
        canvas, misfit = self.canvas, np.empty_like(self.components)
        for c, completion in enumerate(self.completions):
            blurred = canvas.synthesise(completion.transfer * canvas.transform(scene[c]))
            misfit[c] = self.good[c] * (canvas.crop(blurred) - self.components[c])
        return self.basis.to_channels(misfit)

    def norm_of(self, channels: Array) -> float:
        """On the image's scale."""
        norms = np.array([norm(each.reshape(-1)) for each in channels])
        return float(norm(norms * self.basis.scales)) * self.basis.peak


def _fill_from_nearest(frames: Array, good: Array) -> None:
    if not good.all():
        nearest = scipy.ndimage.distance_transform_edt(~good, None, False, True)
        frames[~good] = frames[tuple(nearest[:, ~good])]


def _light_the_outside(frames: Array, kernel: Kernel) -> float:
    """Add the light of an outside that is as bright as the scene's rim, and return that level.

    The step down to a dark outside would otherwise be the picture's strongest edge.
    """
    weights, centre = kernel
    canvas = Canvas.around(frames.shape[1:], weights.shape)
    frame = canvas.transform(canvas.pad(np.ones(canvas.frame), "constant"))
    lit = canvas.crop(canvas.synthesise(canvas.transfer(weights, centre, weights.dtype) * frame))
    rim = np.abs(1 - lit) * lit
    if rim.max() < _NO_RIM:
        return 0.0
    level = float(np.sum(frames * (rim / np.sum(rim * lit) / len(frames))))
    frames += level * (1 - lit)
    return level
