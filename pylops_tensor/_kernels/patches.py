"""Denoising by groups of similar patches.

Each patch of a group is replaced by the mixture of the group that would be best if the pilot were
the truth: a ridge regression, as in NL-Ridge (S. Herbreteau and C. Kervrann, 2022). Overlapping
patches are averaged, each weighted by how little noise its mixture keeps.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._typing import Array, Shape
from . import threads
from .blocked import patch_groups
from .blocked.patch_groups import GROUP, RUN, entries
from .fused import EngineError, numba_works

# A patch and the window in which its like are sought, as planes, rows and columns. Their rows are
# whole runs; the loops take those of a patch in twos, and those of a window in fours.
_SIGNAL = (1, 1, 16), (1, 1, 1024)
_PICTURE = (1, 6, 8), (1, 24, 24)
_VIDEO = (1, 6, 8), (5, 12, 16)
_VOLUME = (3, 4, 8), (5, 12, 16)
# A candidate's number replaces the last bits of its distance, so that one partition selects both.
_NUMBER_MASK = 2**10 - 1
# Each turn moves the references by these many eighths of a patch, along each axis.
_STRIDES = (4, 5, 3)
_TASK_ENTRIES = 2**12
# NumPy filters fewer entries in less time than the loops take to compile.
NUMBA_SIZE = 2**12


def denoise(
    noisy: Array,
    pilot: Array,
    guides: Array,
    variances: Array,
    spread: Array | None,
    turn: int,
    out: Array,
) -> None:
    """Filter each channel of `noisy` by its `pilot`, in the groups that its guide shows.

    Arrays are in single precision, with axes for channels, for frames and of a frame. There is one
    guide for all channels, or one for each. The noise has one of `variances` in each channel, times
    `spread` in all. Each `turn` has other reference patches. `out` may be `noisy`.
    """
    shape, patch, window = _geometry(noisy.shape[1:])
    room = tuple(max(n, p + w - 1) for n, p, w in zip(shape, patch, window, strict=True))

    def flat(x: Array) -> Array:
        x = x.reshape(shape)
        if room != shape:
            x = np.pad(x, [(0, r - n) for r, n in zip(room, shape, strict=True)], "symmetric")
        return np.ascontiguousarray(x).reshape(-1)

    tiling = _Tiling(room, patch, window, turn)
    engine = functools.partial(_run, noisy.size)
    ridges = np.full(tiling.references.size, math.prod(patch), np.float32)
    if spread is not None:
        ridges *= flat(spread)[
            tiling.references + np.ravel_multi_index([p // 2 for p in patch], room)
        ]
    sums, votes = np.empty((2, *room), np.float32)
    for channel, variance in enumerate(variances):
        if channel < len(guides):
            groups = tiling.match(flat(guides[channel]), engine)
        pair = flat(noisy[channel]), flat(pilot[channel])
        tiling.filter(*pair, groups, np.float32(variance) * ridges, sums, votes, engine)
        inside = tuple(map(slice, shape))
        np.divide(sums[inside], votes[inside], out=out[channel].reshape(shape))


class _Tiling:
    """Reference patches that cover an array, and the corners of their windows, as flat indices."""

    def __init__(self, shape: Shape, patch: Shape, window: Shape, turn: int) -> None:
        starts, lows = [], []
        for n, p, w, stride in zip(shape, patch, window, _STRIDES, strict=True):
            first = (turn * stride * p // 8 + turn // 8) % p
            starts.append(np.unique(np.r_[0, first : n - p : p, n - p]))
            lows.append(np.clip(starts[-1] - w // 2, 0, n - p - w + 1))
        references, corners = (
            np.ravel_multi_index(np.ix_(*lines), shape).reshape(-1) for lines in (starts, lows)
        )
        order = np.argsort(corners, kind="stable")
        self.references, self.corners = references[order], corners[order]
        self.patch, self.window = _runs(patch, shape), _runs(window, shape)
        # A task writes to its own stretch of the array and the next, so every other one is free.
        stretch = max(self.window[-1] + self.patch[-1] + 2 * RUN, _TASK_ENTRIES)
        cuts = np.searchsorted(self.corners, np.arange(0, math.prod(shape) + stretch, stretch))
        self.tasks = list(map(slice, cuts[:-1], cuts[1:]))

    def match(self, guide: Array, engine: Callable[..., Any]) -> Array:
        """For each reference, itself and the nearest patches of its window."""
        candidates = entries(self.window)
        numbers = np.arange(candidates.size, dtype=np.int32)
        groups = np.empty((self.references.size, GROUP), np.intp)

        def work(tasks: Iterator[slice]) -> None:
            for task in tasks:
                references, corners = self.references[task], self.corners[task]
                keys = engine("distances", guide, references, corners, self.patch, self.window)
                keys = keys.view(np.int32)  # positive floats sort as their bits do
                keys &= ~_NUMBER_MASK
                keys |= numbers
                own = np.searchsorted(candidates, references - corners)
                keys[np.arange(own.size), own] = own + ~_NUMBER_MASK
                keys.partition(GROUP - 1)
                groups[task] = corners[:, None] + candidates[keys[:, :GROUP] & _NUMBER_MASK]

        threads.share(work, self.tasks, len(self.tasks))
        return groups

    def filter(
        self,
        noisy: Array,
        pilot: Array,
        groups: Array,
        ridges: Array,
        sums: Array,
        votes: Array,
        engine: Callable[..., Any],
    ) -> None:
        sums, votes = sums.reshape(-1), votes.reshape(-1)
        sums[:] = votes[:] = 0

        def work(tasks: Iterator[slice]) -> None:
            for task in tasks:
                engine(
                    "filter_groups",
                    noisy,
                    pilot,
                    groups[task],
                    self.patch,
                    ridges[task],
                    sums,
                    votes,
                )

        for tasks in (self.tasks[::2], self.tasks[1::2]):
            threads.share(work, tasks, len(tasks))


def _geometry(frames: Shape) -> tuple[Shape, Shape, Shape]:
    """The planes, rows and columns of `frames`; and a patch and a window, cut to fit thin ones."""
    if len(frames) == 2:
        patch, window = _SIGNAL
        fitting = max(1, (frames[1] - patch[2] + 1) // GROUP) * GROUP
        return (frames[0], 1, frames[1]), patch, (1, 1, min(window[2], fitting))
    planes = math.prod(frames[:-2])
    patch, window = _PICTURE if planes == 1 else _VIDEO if len(frames) == 3 else _VOLUME
    fitting = max(1, planes - patch[0] + 1)
    return (planes, *frames[-2:]), patch, (min(window[0], fitting), *window[1:])


def _runs(extent: Shape, shape: Shape) -> Array:
    lines = *map(np.arange, extent[:-1]), np.arange(0, extent[-1], RUN)
    return np.ravel_multi_index(np.ix_(*lines), shape).reshape(-1)


def _run(size: int, name: str, *arguments: Array) -> Any:
    """The compiled function of that name, or its twin in NumPy."""
    if size >= NUMBA_SIZE and numba_works():
        from .fused import patch_loops

        with contextlib.suppress(EngineError):
            return getattr(patch_loops, name)(*arguments)
    return getattr(patch_groups, name)(*arguments)
