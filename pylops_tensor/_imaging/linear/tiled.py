"""`deblur` tile by tile, with the mu that a sample chooses."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..._problem.stopping import Stopping
from ..._rules.rules import Fixed, Rule
from ..._run.info import SolveInfo
from ..._typing import Array, Shape
from ..arrangement import Arrangement
from ..psf.flaws import MOST_COLOURS
from ..psf.instrument import Instrument
from ..tiles import schedule
from ..tiles.foresight import Foresight
from ..tiles.overlap import widest_overlap
from ..tiles.sample import Parts, Sample, window_sides
from ..tiles.schedule import Restored
from ..tiles.source import Source
from ..tiles.tiling import Tile, Tiling
from .estimate import finite_pixels, linear_estimate
from .grain import check_grain
from .model import gradient_weight

_NEGLECTED = 1e-3  # of the filter's energy


def deblur_in_tiles(
    image: Source,
    blur: Instrument,
    boundary: str,
    rule: Rule,
    stopping: Stopping,
    chunks: tuple[Shape, ...] | None,
) -> tuple[Any, SolveInfo]:
    """With `chunks`, the result is lazy."""
    sources, shape = {"image": image}, image.shape
    # A window is a picture, even where the blur is along one axis.
    whole = [blur.view_axis, blur.channel_axis if blur.psfs.shape[1] > 1 else None]
    free = [axis for axis in range(len(shape)) if axis not in whole]
    ranked = sorted(free, key=lambda a: (a not in blur.blurred_axes, -shape[a]))
    axes = tuple(sorted(ranked[: max(len(blur.blurred_axes), 2)]))
    most_entries = schedule.entries_at_once(image, chunks is not None, "deblur")
    # It holds all colours, since one mu serves them all.
    colours = [a for a in free if a not in axes and shape[a] <= MOST_COLOURS]
    sides = window_sides(
        blur, axes, colours[-1] if colours and whole[1] is None else whole[1], most_entries
    )
    sample = Sample.of(sources, sides, most_entries, _in_one_row)

    windows = finite_pixels(sample.parts["image"])
    own_rule = _for_a_share(rule, sample.share)
    beyond = boundary if all(sides[axis] == shape[axis] for axis in axes) else "unknown"
    own_blur = blur.for_windows(sample.windows)
    restored, info = linear_estimate(windows, own_blur, beyond, own_rule, stopping)
    info = check_grain(windows, restored, own_blur, own_rule.noise_norm, info)
    weight = gradient_weight(info.mu, len(blur.blurred_axes))
    if rule.name:
        foresight = Foresight.of(sample, _frames(windows, tuple(a + 1 for a in axes)), weight)
    else:
        foresight = Foresight(math.inf, weight)
    size = math.prod(shape)
    method = _TileMethod(blur, axes, boundary, rule, stopping, info.mu, foresight, size)

    overlaps = [None if axis in whole else 0 for axis in range(len(shape))]
    for axis in blur.blurred_axes:
        overlaps[axis] = widest_overlap(blur, axis, foresight.weight, _NEGLECTED)
    wrapping = blur.blurred_axes if boundary == "periodic" else ()
    tiling = Tiling.of(
        shape, chunks, overlaps, list(map(sum, blur.margins)), wrapping, most_entries
    )
    if chunks is None:
        restored, info = schedule.in_turn(method, sources, tiling, info, show=False)
    else:
        restored = schedule.lazily(method, sources, tiling, chunks, "deblur")
    return restored, schedule.on_a_sample(info, sample, foresight, tiling)


@dataclass(frozen=True)
class _TileMethod:
    """`rule` is for the whole image, which has `size` entries. It gave `mu` on the sample."""

    blur: Instrument
    axes: Shape
    boundary: str
    rule: Rule
    stopping: Stopping
    mu: float
    foresight: Foresight
    size: int

    def __call__(self, parts: Parts, tile: Tile) -> Restored:
        window = finite_pixels(parts["image"])
        boundary = tile.boundary(self.boundary, self.axes)
        cuts = () if boundary == "unknown" else tile.cuts
        chooses = bool(self.rule.name) and self.foresight.misses(_frames(window, self.axes))
        rule = _for_a_share(self.rule, window.size / self.size)
        if not chooses:
            rule = Fixed(self.mu)
        restored, info = linear_estimate(
            window, self.blur.for_tile(tile.window), boundary, rule, self.stopping, cuts, tile.joins
        )
        return Restored(restored, None if info.converged else (info.status, info.message), chooses)


def _in_one_row(parts: Parts) -> Array:
    return finite_pixels(parts["image"]).reshape(1, -1)


def _frames(image: Array, axes: Shape) -> Array:
    return Arrangement(image.shape, None, axes).stack(image)[0]


def _for_a_share(rule: Rule, share: float) -> Rule:
    return replace(rule, noise_norm=rule.noise_norm and rule.noise_norm * math.sqrt(share))
