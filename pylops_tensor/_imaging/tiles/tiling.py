"""Cutting an image into cores, each of which is restored within a wider window."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._typing import Shape
from ..canvas import Cuts
from .source import Window

# Of a window with its margins. At the most that `restore` takes for each, they fill 0.8 GB.
MOST_ENTRIES = 5 * 2**20

_LEAST_OVERLAP = 8  # pixels, and
_LEAST_WINDOW = 5  # overlaps, where memory does not allow for more
_LEAST_CORE = 4  # overlaps. Shorter chunks are joined, or most of the work would be done twice


@dataclass(frozen=True)
class Tile:
    core: Window
    window: Window
    cuts: Cuts
    joins: list[list[int]]  # where a window that wraps around goes from one border to the other

    @property
    def place(self) -> tuple[slice, ...]:
        """Of the core in the image."""
        return tuple(slice(line.start, line.stop) for line in self.core)

    @property
    def inside(self) -> tuple[slice, ...]:
        """Of the core in the window."""
        pairs = zip(self.core, self.window, strict=True)
        return tuple(slice(core.start - line.start, core.stop - line.start) for core, line in pairs)

    def boundary(self, of_image: str, axes: Shape) -> str:
        """A periodic image has no border, since its windows wrap around."""
        has_border = of_image != "periodic" and not all(all(self.cuts[axis]) for axis in axes)
        return of_image if has_border else "unknown"

    def __str__(self) -> str:
        return f"[{', '.join(f'{line.start}:{line.stop}' for line in self.core)}]"


@dataclass(frozen=True)
class Tiling:
    """`cores` and `windows` have a list for each axis. A tile takes one entry of each list."""

    shape: Shape
    cores: list[list[range]]
    windows: list[list[range]]
    overlaps: Shape
    may_show_seams: bool  # as there was no room for the overlap that is needed

    @classmethod
    def of(
        cls,
        shape: Shape,
        chunks: Sequence[Shape] | None,
        overlaps: Sequence[int | None],
        margins: Sequence[int],
        wrapping: Sequence[int] = (),
        most_entries: float = MOST_ENTRIES,
    ) -> Tiling:
        """Each core is a chunk, several short ones, or a part of a long one.

        An axis whose overlap is None is not cut. A method adds `margins` to a window. Windows run
        on around the `wrapping` axes, and end with the image along the others.
        """
        chunks = [(chunks and chunks[axis]) or (n,) for axis, n in enumerate(shape)]
        widest = tuple(3 * n if axis in wrapping else n for axis, n in enumerate(shape))
        needed, overlaps = overlaps, _affordable(widest, overlaps, margins, most_entries)
        joined = [
            _joined(lengths, math.inf if overlap is None else _LEAST_CORE * overlap)
            for lengths, overlap in zip(chunks, overlaps, strict=True)
        ]
        longest = _longest_cores(widest, list(map(max, joined)), overlaps, margins, most_entries)
        cores = list(map(_cores, joined, longest))
        windows = []
        for axis, (lines, n) in enumerate(zip(cores, shape, strict=True)):
            first, last = (-n, 2 * n) if axis in wrapping else (0, n)
            overlap = overlaps[axis] or 0
            ends = ((line.start - overlap, line.stop + overlap) for line in lines)
            windows.append([range(max(start, first), min(stop, last)) for start, stop in ends])
        cut = [axis for axis, lines in enumerate(cores) if len(lines) > 1]
        used = tuple((overlaps[a] or 0) if a in cut else 0 for a in range(len(shape)))
        return cls(shape, cores, windows, used, any(used[a] < (needed[a] or 0) for a in cut))

    def __len__(self) -> int:
        return math.prod(map(len, self.cores))

    def __getitem__(self, index: Shape) -> Tile:
        core = tuple(lines[i] for lines, i in zip(self.cores, index, strict=True))
        window = tuple(lines[i] for lines, i in zip(self.windows, index, strict=True))
        pairs = list(zip(window, self.shape, strict=True))
        cuts = tuple((line.start != 0, line.stop != n) for line, n in pairs)
        joins = [[end - line.start for end in (0, n) if end in line[1:]] for line, n in pairs]
        return Tile(core, window, cuts, joins)

    def __iter__(self) -> Iterator[Tile]:
        return (self[index] for index in np.ndindex(*map(len, self.cores)))


def _affordable(
    widest: Shape, overlaps: Sequence[int | None], margins: Sequence[int], most_entries: float
) -> list[int | None]:
    """The `overlaps`, or as much of them as leaves room for a core."""
    own = np.array([overlap or 0 for overlap in overlaps])
    is_whole = [overlap is None for overlap in overlaps]
    while own.max() > _LEAST_OVERLAP:
        window = np.where(is_whole, widest, np.clip(_LEAST_WINDOW * own, 1, widest))
        if np.prod(window + margins, dtype=float) <= most_entries:
            break
        own[np.argmax(own)] -= 1
    return [None if whole else int(n) for n, whole in zip(own, is_whole, strict=True)]


def _joined(lengths: Shape, least: float) -> list[int]:
    joined = [0]
    for length in lengths:
        if joined[-1] and joined[-1] >= least:
            joined.append(0)
        joined[-1] += length
    if len(joined) > 1 and joined[-1] <= least / _LEAST_CORE:  # a window holds it anyway
        joined[-2:] = [sum(joined[-2:])]
    return joined


def _longest_cores(
    widest: Shape,
    lengths: list[int],
    overlaps: Sequence[int | None],
    margins: Sequence[int],
    most_entries: float,
) -> list[int]:
    """Cut `lengths` where that costs least, until a tile fits or is mostly overlap."""
    parts = np.ones(len(widest), int)
    rims = np.array([2 * (overlap or 0) for overlap in overlaps])
    may_be_cut = np.array([overlap is not None for overlap in overlaps])
    while True:
        cores = -(-np.array(lengths) // parts)
        entries = np.prod(np.minimum(cores + rims, widest) + margins, dtype=float)
        thrift = np.where(may_be_cut & (cores > np.maximum(rims, 1)), cores / (rims + 1e-3), 0)
        if entries <= most_entries or not thrift.any():
            return cores.tolist()
        parts[thrift.argmax()] += 1


def _cores(lengths: list[int], longest: int) -> list[range]:
    """Each of the `lengths` in equal parts but for a shorter last one, as Zarr's chunks are."""
    edges = [0]
    for length in lengths:
        step, end = math.ceil(length / math.ceil(length / longest)), edges[-1] + length
        edges += [*range(edges[-1] + step, end, step), end]
    return [range(*ends) for ends in itertools.pairwise(edges)]
