"""Finding what is wrong with the pixels of an image, and the noise of the others."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import threads
from ..._typing import Array
from ..noise import defects
from ..noise.bands import can_regress
from ..noise.defects import fill_from_nearest, in_each_channel
from ..noise.lines import line_offsets
from ..noise.spectrum import Statistics
from ..noise.suspects import saturated_clusters
from ..psf.orientation import seems_turned
from .channel_relation import ChannelRelation
from .channels import ChannelBasis, per_channel
from .observation import Observation, is_empty_sky
from .outliers import find_outliers, stuck_pixels
from .request import Request
from .start import Start

# Large outliers hide small ones, by raising the estimate of the noise.
_MOST_PASSES = 6
_SHARP = 0.9  # of a PSF, in its brightest entry
_MOST_CLIPPED = 0.005  # of a cube's pixels, for the other bands to stand in for them
_SETTLED = 0.005  # new outliers over the known ones
_BELOW_THE_CEILING = 0.1  # of the range: nothing darker has been clipped
_FEW_WHITES, _OVERSHOOT = 0.02, 0.5  # of the pixels; of their range
_LENDING = 2  # passes that fill one channel's gaps from the others


@dataclass(frozen=True)
class Known:
    """What a sample has shown of the image, for the survey of a tile."""

    basis: ChannelBasis
    statistics: list[Statistics]
    ranges: list[tuple[float, float]]  # of each channel's values
    are_clipped: list[bool]
    margins: list[float | None]  # their values

    def clipped(self, stack: Array, is_bad: Array, kernels: list[Array]) -> Array:
        """A tile's brightest place need not be the image's."""
        pairs = zip(self.ranges, self.are_clipped, strict=True)
        known = [each if is_clipped else None for each, is_clipped in pairs]
        ceilings = [high - _BELOW_THE_CEILING * (high - low) for low, high in self.ranges]
        found = in_each_channel(defects.clipped, stack, is_bad, kernels, known)
        return found & (stack >= per_channel(ceilings, stack))


@dataclass(frozen=True)
class Survey:
    """The masks are stacks. A `margin` keeps its `margin_values` in the result, unless another view
    shows the scene there."""

    observation: Observation
    start: Start
    marked: int
    margin: Array
    margin_values: Array
    clipped: Array
    outliers: Array
    is_psf_turned: bool
    has_line_offsets: bool

    @classmethod
    def of(cls, request: Request, stack: Array, known: Known | None = None) -> Survey:
        """`stack` has NaN at its bad pixels, and is overwritten."""
        may_regress = request.noise_norm is None and request.weights is None
        finds_defects = request.finds_defects and request.noise_norm != 0
        strength, basis = max(request.strength, 1), known.basis if known else None
        blur = request.blur()
        is_aligned = request.relation is ChannelRelation.ALIGNED
        is_cube = may_regress and is_aligned and len(request.psfs) == 1 and not blur.varies
        is_cube = is_cube and can_regress(stack)
        is_cube = is_cube if known is None else bool(known.basis.dropped)
        missing = np.isnan(stack)
        marked, find = int(missing.sum()), in_each_channel if finds_defects else _nowhere
        fill_from_nearest(stack, missing)
        outliers = (find(defects.fill_values, stack) | find(defects.dead_lines, stack)) & ~missing
        fill_from_nearest(stack, outliers)
        levels = known.margins if known else [None] * len(stack)
        margin = find(defects.margin, stack, missing | outliers, levels)
        if margin.any() and not all(map(np.any, margin)):  # a dark channel shows no step
            shown = [float(np.median(frames[margin.any(axis=0)])) for frames in stack]
            margin |= find(defects.margin, stack, missing | outliers, shown)
        missing |= margin
        margin_values = stack[margin]
        fill_from_nearest(stack, (missing | outliers) & margin.any())
        clipped = np.zeros(stack.shape, bool)
        kernels = list(map(blur.kernel, range(len(stack))))
        find_clipped = known.clipped if known else functools.partial(find, defects.clipped)
        is_measured = ~(missing | outliers) & finds_defects
        with threads.alone():  # threads of BLAS would spin on after these small systems
            lines = zip(*map(line_offsets, stack, is_measured, kernels), strict=True)
        offsets = [each.astype(stack.dtype) for each in map(np.array, lines) if each.any()]
        may_be_clipped = finds_defects

        for turn in range(_MOST_PASSES):
            if may_be_clipped and not clipped.any():  # hot pixels may have hidden the ceiling
                clipped = find_clipped(stack, missing | outliers, kernels)
                hot = find(defects.above_the_ceiling, stack, clipped)
                hot |= find(saturated_clusters, stack, clipped, missing | outliers, kernels)
                clipped, outliers = clipped & ~hot, outliers | hot
                fill_from_nearest(stack, hot)
            is_cube &= bool(clipped.mean() < _MOST_CLIPPED)
            unknown = missing | clipped | outliers
            good = ~unknown
            # Channels must share their gaps to be rotated, so they lend each other single pixels.
            if is_cube:
                good |= good.any(axis=0)
            elif is_aligned:
                good |= outliers & good.any(axis=0)
            is_dark_outside = request.boundary == "zero"
            observation = Observation(
                stack - sum(offsets) if offsets else stack,
                good,
                blur,
                is_aligned,
                is_cube,
                is_dark_outside,
                basis,
            )
            if known is None:
                start = Start.from_data(observation, strength)
            else:
                start = Start.for_statistics(observation, known.statistics, strength)
            if turn == 0 and _are_mere_whites(clipped, observation, start):
                may_be_clipped, clipped = False, np.zeros_like(clipped)
                continue
            found, excess = find_outliers(observation, start.scene, request.weights, outliers)
            found &= ~unknown & (finds_defects and not _may_be_point_stars(observation))
            lent = good & unknown
            is_settled = np.count_nonzero(found) <= _SETTLED * np.count_nonzero(outliers)
            if turn == _MOST_PASSES - 1 or (is_settled and (turn >= _LENDING or not lent.any())):
                break
            found |= in_each_channel(stuck_pixels, stack, found, unknown)
            outliers |= found
            for c, unit in enumerate(observation.basis.units):
                others = stack[c][~(unknown | found)[c]]
                expected = stack[c][lent[c]] - unit * excess[c][lent[c]]
                stack[c][lent[c]] = expected.clip(others.min(), others.max())
            fill_from_nearest(stack, found | (unknown & ~lent & ~clipped))
        frames = observation.canvas.crop(start.scene[0])
        is_seen = ~np.all(missing | clipped, axis=0)
        is_turned = not request.cuts and seems_turned(frames, blur.kernel(0), is_seen)
        return cls(
            observation,
            start,
            marked,
            margin,
            margin_values,
            clipped,
            outliers,
            is_turned,
            bool(offsets),
        )

    def known(self, stack: Array) -> Known:
        """`stack` is the one that was surveyed."""
        is_seen = (self.observation.good | self.clipped) & ~self.outliers
        values = (frames[seen] for frames, seen in zip(stack, is_seen, strict=True))
        ranges = [(float(each.min()), float(each.max())) for each in values]
        are_clipped = [bool(each.any()) for each in self.clipped]
        counts = [np.count_nonzero(each) for each in self.margin]
        parts = np.split(self.margin_values, np.cumsum(counts)[:-1])
        margins = [float(np.median(each)) if each.size else None for each in parts]
        return Known(self.observation.basis, self.start.statistics, ranges, are_clipped, margins)


def _are_mere_whites(clipped: Array, observation: Observation, start: Start) -> bool:
    """Whether compression errs by more than these few have lost. They then count as they are.

    Lamps have lost far more, and the linear estimate rises high above them.
    """
    if not (0 < clipped.mean() < _FEW_WHITES and start.statistics[0].is_coloured):
        return False
    scene = observation.canvas.crop(observation.basis.to_channels(start.scene))
    pairs = zip(scene, observation.data, strict=True)
    return all(x.max() <= data.max() + _OVERSHOOT * np.ptp(data) for x, data in pairs)


def _may_be_point_stars(observation: Observation) -> bool:
    """Without a blur, single pixels on an empty sky are all that there is to restore."""
    is_sharp = all(kernel.max() >= _SHARP for kernel, _ in observation.blur.kernels)
    return is_sharp and is_empty_sky(observation)


def _nowhere(find: Callable[..., Array | None], stack: Array, *others: Any) -> Array:
    return np.zeros(stack.shape, bool)
