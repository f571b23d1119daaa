"""A few windows, spread evenly over an image, from which its noise and contrast are estimated."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._typing import Array, Shape
from ..psf.instrument import Instrument
from .source import Source, Window

Parts: TypeAlias = dict[str, Array]  # the image and the arrays beside it, in one window

# The constants were chosen on the cases that docs/benchmarks.md names.

# A window's side is that of the noise's periodogram, by the number of axes, or so many widths of
# the PSF. It is halved to make enough windows, but not below twice as many widths.
_SIDES, _WIDTHS = {1: 2**14, 2: 256, 3: 48}, 4
_ENOUGH, _MOST_WINDOWS = 16, 36
_MOST_SHARE = 0.5  # of an image
# Pixels of a picture, and of a volume, that are taken whole: windows would be too few.
_SMALL, _SMALL_VOLUME = 2**19, 2**20
_DENSER = 1, 16  # times as many windows are looked at, while most of them hold nothing


@dataclass(frozen=True)
class Sample:
    """`parts` have the `windows` along a new first axis. They stand for `1 / share` as many."""

    windows: list[Window]
    parts: Parts
    share: float

    @classmethod
    def of(
        cls,
        sources: Mapping[str, Source],
        sides: Shape,
        most_entries: float,
        pixels_of: Callable[[Parts], Array],
    ) -> Sample:
        """`pixels_of` gives a window's channels as rows, with NaN at the bad pixels.

        Windows that are blank or lost say nothing of the noise, and are left out.
        """
        shape = sources["image"].shape
        count = _count(shape, sides, most_entries)
        for factor in _DENSER:
            windows = _lattice(shape, sides, factor * count)
            usable: list[tuple[Window, Parts]] = []
            blank: list[tuple[Window, Parts]] = []
            for first in range(0, len(windows), count):
                batch = windows[first : first + count]
                for window, parts in zip(batch, read(sources, batch), strict=True):
                    spans = _spans(pixels_of(parts))
                    if not np.isnan(spans).any():
                        (usable if spans.any() else blank).append((window, parts))
                del blank[1:]
            if len(usable) >= count / 4:
                break
        if not (found := usable or blank):
            raise ValueError(
                f"None of {len(windows)} windows across the image has a good pixel in each "
                "channel. mask must be True where a pixel is good, and weights positive. If only a "
                "small part is good, crop the image to that."
            )
        kept = found[:: -(-len(found) // count)]
        stacked: Parts = {
            name: np.ma.stack([_broadcast(parts[name], sides) for _, parts in kept])
            for name in sources
        }
        share = len(windows) * math.prod(sides) / math.prod(shape) * len(kept) / len(found)
        return cls([window for window, _ in kept], stacked, share)

    @property
    def slices(self) -> list[tuple[slice, ...]]:
        return [tuple(slice(line.start, line.stop) for line in each) for each in self.windows]

    def __str__(self) -> str:
        count = len(self.windows)
        sides = "x".join(str(len(line)) for line in self.windows[0])
        return f"a sample of {count} window{'s' * (count > 1)} of {sides}"


def read(sources: Mapping[str, Source], windows: Sequence[Window]) -> list[Parts]:
    columns = [source.read(windows) for source in sources.values()]
    return [dict(zip(sources, row, strict=True)) for row in zip(*columns, strict=True)]


def window_sides(
    instrument: Instrument, frame_axes: Shape, channel_axis: int | None, most_entries: float
) -> Shape:
    """A window has all views and channels, and a part of one frame."""
    shape, whole = instrument.extent, (channel_axis, instrument.view_axis)
    sides = np.array([n if axis in whole else 1 for axis, n in enumerate(shape)])
    axes = list(frame_axes)
    widths = np.sum(instrument.margins, axis=1)[axes] + 1
    wanted = np.maximum(_SIDES.get(len(axes), 16), _WIDTHS * widths)
    frame = np.array(shape)[axes]
    sides[axes] = np.minimum(wanted, frame)
    is_small = frame.prod() <= (_SMALL if len(axes) < 3 else _SMALL_VOLUME)
    if is_small and math.prod(shape) <= most_entries / 2:
        sides[axes] = frame
    elif _count(shape, tuple(sides), most_entries) < _ENOUGH:
        sides[axes] = np.minimum(sides[axes], np.maximum(wanted // 2, 2 * _WIDTHS * widths))
    while sides.prod() > most_entries and (sides[axes] > 2 * widths).any():
        sides[axes] -= sides[axes] > 2 * widths
    return tuple(sides.tolist())


def _count(shape: Shape, sides: Shape, most_entries: float) -> int:
    entries = min(most_entries / 2, max(_MOST_SHARE * math.prod(shape), _SMALL))
    return int(np.clip(entries // math.prod(sides), 1, _MOST_WINDOWS))


def _lattice(shape: Shape, sides: Shape, count: int) -> list[Window]:
    """At most `count`. They share few places along each axis, so few chunks are read."""
    cells = np.array(shape) // sides
    counts = np.ones(len(shape), int)
    while True:
        has_room = (counts < cells) & (counts.prod() // counts * (counts + 1) <= count)
        if not has_room.any():
            break
        # Along an axis of single frames, the next one is much the same.
        counts[np.argmax(has_room * np.minimum(cells, _ENOUGH) / counts)] += 1
    lines = []
    for n, side, places in zip(shape, sides, counts.tolist(), strict=True):
        starts = (np.arange(places) + 0.5) * n / places - side / 2
        lines.append([range(start, start + side) for start in starts.astype(int).tolist()])
    return list(itertools.product(*lines))


def _spans(channels: Array) -> Array:
    """Half the range of each row; NaN if it has no number."""
    return np.fmax.reduce(channels, axis=1) / 2 - np.fmin.reduce(channels, axis=1) / 2


def _broadcast(part: Array, sides: Shape) -> Array:
    data, mask = (np.broadcast_to(get(part), sides) for get in (np.ma.getdata, np.ma.getmask))
    return np.ma.array(data, mask=mask)
