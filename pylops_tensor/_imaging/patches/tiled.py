"""`restore` tile by tile, with the noise and the contrast that a sample shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._run.info import SolveInfo
from ..._typing import Array, Shape
from ..noise.estimate import are_blank
from ..noise.stated import inverted_mask
from ..tiles import schedule
from ..tiles.foresight import Foresight
from ..tiles.overlap import widest_overlap
from ..tiles.sample import Parts, Sample, window_sides
from ..tiles.schedule import Restored
from ..tiles.source import Source
from ..tiles.tiling import Tile, Tiling
from ..tone import Tone
from .channel_relation import channel_relation
from .estimates import Estimates
from .record import Outcome, in_words
from .request import Request
from .restoration import restore_surveyed
from .start import gradient_weight
from .survey import Known, Survey
from .uneven import has_bright_sources, rough_tone

_FRAMES_OVERLAP = 3  # in which a video's patches find their like
_NEGLECTED = 6e-3  # of the linear filter's energy. The prior makes up for some
_SIDES = "low", "high"


def restore_in_tiles(
    request: Request,
    image: Source,
    mask: Any,
    weights: Any,
    bounds: Any,
    chunks: tuple[Shape, ...] | None,
    show: bool,
) -> tuple[Any, SolveInfo]:
    """With `chunks`, the result is lazy."""
    sources = {"image": image}
    beside = {"mask": mask, "weights": weights}
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 2:
        beside |= {name: side for name, side in zip(_SIDES, bounds, strict=True) if np.ndim(side)}
    for name, value in beside.items():
        if value is not None:
            lacking = request.instrument.view_axis if name in _SIDES else request.optional_axis
            called = "A bound" if name in _SIDES else name
            sources[name] = Source.beside(value, called, image.shape, lacking)
    most_entries = schedule.entries_at_once(image, chunks is not None, "restore")

    sample = _sample(request, sources, most_entries)
    request = _with_relation(request, sample)
    if request.arrangement.are_channels_frames:  # so a window need not have them all
        sample = _sample(request, sources, most_entries)
    if show:
        print(f"restore: estimating the noise from {sample}", flush=True)
    method, info = _TileMethod.from_sample(request, sample, bounds)
    tiling = _tiling(request, method.foresight.weight, chunks, most_entries)
    if chunks is None:
        restored, info = schedule.in_turn(method, sources, tiling, info, show)
        info = replace(info, message=in_words(info.assumed)) if info.converged else info
    else:
        restored = schedule.lazily(method, sources, tiling, chunks, "restore")
    return restored, schedule.on_a_sample(info, sample, method.foresight, tiling)


def _sample(request: Request, sources: dict[str, Source], most_entries: float) -> Sample:
    whole = request.arrangement
    channel_axis = None if whole.are_channels_frames else whole.channel_axis
    sides = window_sides(request.instrument, whole.frame_axes, channel_axis, most_entries)

    def pixels_of(parts: Parts) -> Array:
        pixels, _ = _with_gaps(request, parts)
        rows = replace(whole, shape=sides).stack(pixels).reshape(whole.channels, -1)
        lacks_a_view = 0 < len(_views_with_a_picture(pixels, whole.view_axis)) < whole.views
        return np.full_like(rows, np.nan) if lacks_a_view else rows

    return Sample.of(sources, sides, most_entries, pixels_of)


def _with_relation(request: Request, sample: Sample) -> Request:
    """That of the channels, which the window with the most contrast shows best."""
    if request.arrangement.channels == request.arrangement.views:
        return request
    own = request.for_windows(sample)
    stack = own.arrangement.stack(_with_gaps(own, sample.parts)[0])[:: own.arrangement.views]
    stack /= np.nanmax(abs(stack)) or 1
    contrasts = np.nanstd(stack, axis=tuple(range(2, stack.ndim))).sum(axis=0)
    return request.with_relation(channel_relation(stack[:, [contrasts.argmax()]]))


def _tiling(
    request: Request, weight: float, chunks: tuple[Shape, ...] | None, most_entries: float
) -> Tiling:
    whole = request.arrangement
    overlaps: list[int | None] = [0] * len(whole.shape)
    margins = [0] * len(whole.shape)
    for axis, margin in zip(whole.frame_axes, request.margins(), strict=True):
        overlaps[axis] = widest_overlap(request.instrument, axis, weight, _NEGLECTED)
        margins[axis] = margin
    if len(whole.frame) == 2 and whole.counting_axes:
        overlaps[whole.counting_axes[-1]] = _FRAMES_OVERLAP
    if whole.channel_axis is not None and not whole.are_channels_frames:
        overlaps[whole.channel_axis] = None
    if whole.view_axis is not None:
        overlaps[whole.view_axis] = None
    wrapping = whole.frame_axes if request.boundary == "periodic" else ()
    return Tiling.of(whole.shape, chunks, overlaps, margins, wrapping, most_entries)


@dataclass(frozen=True)
class _TileMethod:
    """`request` is for the whole image. `sigma` is a stated noise, for each good pixel."""

    request: Request
    bounds: Any
    known: Known
    estimates: Estimates
    tone: Tone
    foresight: Foresight
    sigma: float | None

    @classmethod
    def from_sample(
        cls, request: Request, sample: Sample, bounds: Any
    ) -> tuple[_TileMethod, SolveInfo]:
        parts, own = sample.parts, request.for_windows(sample)
        pixels, weights = _with_gaps(own, parts)
        own, stack = own.holding(pixels, weights, _bounds_in(parts, bounds))
        del pixels
        survey = Survey.of(own, stack)
        _, outcome = restore_surveyed(own, survey)

        info = _for_the_whole(outcome, sample, bounds)
        if isinstance(bounds, str) and own.bounds is None:
            bounds = None
        elif not parts.keys().isdisjoint(_SIDES):  # each tile reads its part of an array
            bounds = tuple(None if np.ndim(side) else side for side in bounds)
        weight = min(map(gradient_weight, outcome.estimates.statistics))
        foresight = Foresight.of(sample, _frames(survey), weight)
        sigma = own.noise_norm and own.noise_norm / math.sqrt(survey.observation.good.sum())
        known = survey.known(stack)
        tone = rough_tone(survey)
        return cls(request, bounds, known, outcome.estimates, tone, foresight, sigma), info

    def __call__(self, parts: Parts, tile: Tile) -> Restored:
        request = self.request.for_tile(tile)
        pixels, weights = _with_gaps(request, parts)
        is_bad = np.isnan(pixels)
        views = _views_with_a_picture(pixels, request.arrangement.view_axis)
        if 0 < len(views) < request.arrangement.views:
            partial = self._from_views(views, request, pixels, weights, parts)
            return replace(partial, marks={"bad_pixels": is_bad})
        self._fill_lost_frames(request, pixels, weights)
        weighting = self.estimates.weighting
        has_weights = weighting is not None and weighting.factor is not None
        request, stack = request.holding(
            pixels, weights, _bounds_in(parts, self.bounds), has_weights
        )
        del pixels, weights
        if all(are_blank(frames).all() for frames in stack):  # as the padding of a mosaic is
            levels = np.fmax.reduce(stack, axis=tuple(range(2, stack.ndim)), keepdims=True)
            blank = request.arrangement.unstack(np.broadcast_to(levels, stack.shape).copy())
            kind = "clipped_pixels" if self._is_at_the_ceiling(levels) else "margin_pixels"
            marks = {"bad_pixels": is_bad, kind: ~is_bad}
            return Restored(request.within_bounds(blank), marks=marks)
        request.require_memory("A tile", "Crop the PSF, or run fewer tiles at once.")

        survey = Survey.of(request, stack.copy(), self.known)
        estimates = self.estimates if self._suits(survey, request, has_weights) else None
        if estimates is None:
            del survey
            survey = Survey.of(request, stack)
        del stack
        if self.sigma is not None:
            noise_norm = self.sigma * math.sqrt(survey.observation.good.sum())
            request = replace(request, noise_norm=noise_norm)
        restored, outcome = restore_surveyed(request, survey, estimates)
        masks = survey.outliers, survey.clipped, survey.margin
        names = "outliers", "clipped_pixels", "margin_pixels"
        marks = dict(zip(names, map(request.arrangement.unstack, masks), strict=True))
        return Restored(
            restored, outcome.failure(), estimates is None, marks | {"bad_pixels": is_bad}
        )

    def _from_views(
        self, kept: Array, request: Request, pixels: Array, weights: Array | None, parts: Parts
    ) -> Restored:
        """The others do not reach this tile. The sample's estimates are for all views."""
        axis, shape = request.arrangement.view_axis, pixels.shape
        pixels = pixels.take(kept, axis)
        weights = None if weights is None else weights.take(kept, axis)
        request = replace(
            request,
            arrangement=replace(request.arrangement, shape=pixels.shape),
            instrument=request.instrument.with_views(kept),
            noise_norm=self.sigma and self.sigma * math.sqrt(np.isfinite(pixels).sum()),
        )
        request, stack = request.holding(pixels, weights, _bounds_in(parts, self.bounds))
        restored, outcome = restore_surveyed(request, Survey.of(request, stack))
        return Restored(np.broadcast_to(restored.take([0], axis), shape), outcome.failure(), True)

    def _suits(self, survey: Survey, request: Request, has_weights: bool) -> bool:
        """Whether the tile shows nothing of a kind that the sample has lacked."""
        observation, weighting = survey.observation, self.estimates.weighting
        can_rotate = observation.basis.rotation is None or observation.shares_gaps
        expects_glare = weighting is not None and weighting.basis.tone is not None
        is_bright = not observation.basis.dropped and has_bright_sources(survey, self.tone)
        return (
            can_rotate
            and has_weights == (request.weights is not None)
            and (expects_glare or not is_bright)
            and not self.foresight.misses(_frames(survey))
        )

    def _is_at_the_ceiling(self, levels: Array) -> bool:
        ceilings = [high for _, high in self.known.ranges]
        return all(self.known.are_clipped) and bool(np.all(np.transpose(levels) >= ceilings))

    def _fill_lost_frames(self, request: Request, pixels: Array, weights: Array | None) -> None:
        """Where a whole window is missing, the best guess is the channel's mean."""
        arrangement, basis = request.arrangement, self.known.basis
        is_lost = np.isnan(pixels).all(axis=arrangement.frame_axes, keepdims=True)
        if not is_lost.any():
            return
        means = (basis.offsets * basis.peak)[:: arrangement.views]
        if arrangement.channel_axis is not None:
            means = means.reshape((-1,) + (1,) * (pixels.ndim - 1 - arrangement.channel_axis))
        np.copyto(pixels, means, "same_kind", is_lost)
        if weights is not None:
            np.copyto(weights, weights.max() or 1, where=is_lost)


def _views_with_a_picture(pixels: Array, view_axis: int | None) -> Array:
    """The indices of those that are neither lost nor blank."""
    views = [pixels] if view_axis is None else np.moveaxis(pixels, view_axis, 0)
    return np.flatnonzero(
        [np.fmax.reduce(each, None) > np.fmin.reduce(each, None) for each in views]
    )


def _with_gaps(request: Request, parts: Parts) -> tuple[Array, Array | None]:
    return request.with_gaps(parts["image"], parts.get("mask"), parts.get("weights"))


def _bounds_in(parts: Parts, bounds: Any) -> Any:
    if parts.keys().isdisjoint(_SIDES):
        return bounds
    return tuple(parts.get(name, side) for name, side in zip(_SIDES, bounds, strict=True))


def _frames(survey: Survey) -> Array:
    """Those of all channels, on the scale of the components."""
    data = survey.observation.data
    return data.reshape(-1, *data.shape[2:])


def _for_the_whole(outcome: Outcome, sample: Sample, bounds: Any) -> SolveInfo:
    """The counts of pixels remain those of the sample."""
    parts = sample.parts
    info = outcome.record(inverted_mask(parts["image"], parts.get("mask"), None))
    assumed: dict[str, Any] = info.assumed | {"outliers": None}
    assumed["noise_norm"] /= math.sqrt(sample.share)
    if not sample.parts.keys().isdisjoint(_SIDES):
        assumed["bounds"] = tuple(bounds)
    return replace(info, assumed=assumed)
