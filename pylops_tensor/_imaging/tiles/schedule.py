"""Taking a method through the tiles: one after another, or as a lazy Dask array."""

import math
import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ... import _memory
from ..._kernels import threads
from ..._run.info import ConvergenceWarning, SolveInfo, Verdict
from ..._typing import Array, Shape
from ..psf.instrument import Instrument
from .foresight import Foresight
from .sample import Parts, Sample, read
from .source import Source, stretches
from .stores import is_mapped, mapped_file
from .tiling import MOST_ENTRIES, Tile, Tiling

TO_DISK = "To keep the result on disk, give chunks='auto', and store it with to_zarr."
# For each entry of a tile: the most that a method takes, with half as much to spare.
_BYTES_PER_ENTRY = 250
_FEWEST_ENTRIES = 2**15
_COUNTS = {"bad_pixels", "clipped_pixels", "margin_pixels"}


@dataclass(frozen=True)
class Restored:
    """A window, and masks of the pixels that were set aside in it."""

    pixels: Array
    failure: Verdict | None = None
    has_own_estimates: bool = False
    marks: dict[str, Array] = field(default_factory=dict)


Method: TypeAlias = Callable[[Parts, Tile], Restored]


def checked_chunks(chunks: Any, image: Source, instrument: Instrument) -> tuple[Shape, ...] | None:
    """The lengths of the result's chunks along each axis. An axis is () if it is ours to cut."""
    if chunks is None:
        return None
    try:
        import dask.array
    except ImportError:
        raise ImportError("chunks needs Dask: pip install 'pylops-tensor[dask]'.") from None
    if isinstance(chunks, str) and chunks == "auto":
        chunks = image.chunks
        if chunks is None:
            return ((),) * len(image.shape)
    if isinstance(chunks, tuple | list):
        optional = [a for a in (instrument.view_axis, instrument.channel_axis) if a is not None]
        for axis in sorted(optional[: max(len(image.shape) - len(chunks), 0)]):
            chunks = (*chunks[:axis], -1, *chunks[axis:])
    try:
        lengths = dask.array.core.normalize_chunks(chunks, image.shape, dtype=image.dtype)
        are_counts = all(isinstance(n, int | np.integer) and n >= 0 for n in sum(lengths, ()))
        if are_counts and not isinstance(chunks, bool):
            return tuple(tuple(int(n) for n in line if n) for line in lengths)
    except (ValueError, TypeError, ZeroDivisionError, NotImplementedError):
        pass
    raise ValueError(
        f"chunks must be 'auto', or a positive length for each axis of {image.shape}, not "
        f"{chunks!r}."
    )


def entries_at_once(image: Source, is_lazy: bool, purpose: str) -> float:
    """How many a tile may have. A lazy result must not depend on where it is computed."""
    if is_lazy:
        return MOST_ENTRIES
    result = (image.dtype.itemsize + 1) * math.prod(image.shape)
    _memory.require(result + _BYTES_PER_ENTRY * _FEWEST_ENTRIES, f"{purpose} in parts", TO_DISK)
    room = (_memory.available_bytes() - result) / _BYTES_PER_ENTRY
    return min(max(room, _FEWEST_ENTRIES), MOST_ENTRIES)


def on_a_sample(info: SolveInfo, sample: Sample, foresight: Foresight, tiling: Tiling) -> SolveInfo:
    """The record of the sample, as that of the whole."""
    own = info.assumed.get("tiles_with_own_estimates")
    subject = "All this rests" if own is None else "The estimates rest"
    tiles = f"all {len(tiling)} tiles" if len(tiling) > 1 else "the only tile"
    message = f"{info.message} {subject} on {sample}, which stands for {tiles}."
    if foresight.is_empty:
        message += " It shows little but noise, so each tile makes estimates of its own."
    elif own:
        message += f" Of these, {own} showed more than the sample, and made their own."
    if tiling.may_show_seams:
        message += " Tiles this small cannot overlap as far as this blur is felt: check the seams."
    located = {"sample": sample.slices, "tiles": len(tiling), "overlap": tiling.overlaps}
    return replace(
        info,
        residual_norm=info.residual_norm / math.sqrt(sample.share),
        message=message,
        assumed=info.assumed | located,
    )


def in_turn(
    method: Method, sources: Mapping[str, Source], tiling: Tiling, info: SolveInfo, show: bool
) -> tuple[Array, SolveInfo]:
    """The whole result, with `info` completed by what the tiles have found."""
    result = np.empty(tiling.shape, sources["image"].dtype)
    outliers = np.zeros(tiling.shape, bool)
    counts = dict.fromkeys(_COUNTS & info.assumed.keys(), 0)
    own, failure = 0, None
    for done, tile in enumerate(tiling, 1):
        restored = method(read(sources, [tile.window])[0], tile)
        result[tile.place] = restored.pixels[tile.inside]
        for name in _COUNTS & restored.marks.keys():
            counts[name] += int(np.count_nonzero(restored.marks[name][tile.inside]))
        if "outliers" in restored.marks:
            outliers[tile.place] = restored.marks["outliers"][tile.inside]
        own += restored.has_own_estimates
        failure = failure or _located(restored.failure, tile)
        if show:
            print(f"tile {done} of {len(tiling)}: {tile}", flush=True)
    found = counts | ({"outliers": outliers} if "outliers" in info.assumed else {})
    info = replace(info, assumed=info.assumed | found | {"tiles_with_own_estimates": own})
    if failure and info.converged:
        info = replace(info, converged=False, status=failure[0], message=failure[1])
    return result, info


def lazily(
    method: Method,
    sources: Mapping[str, Source],
    tiling: Tiling,
    chunks: tuple[Shape, ...],
    name: str,
) -> Any:
    """A Dask array with one task for each tile. No tile waits for another."""
    import dask.array

    # What is on disk is read by the task itself, so that no worker holds chunks for later tiles.
    stored = {key: source for key, source in sources.items() if _is_stored(source)}
    blocks = {key: _windows(source, tiling) for key, source in sources.items() if key not in stored}
    result = dask.array.map_blocks(
        _Task(name, method, tiling, stored, tuple(blocks)),
        *blocks.values(),
        chunks=tuple(tuple(map(len, lines)) for lines in tiling.cores),
        dtype=sources["image"].dtype,
        meta=np.empty((0,) * len(tiling.shape), sources["image"].dtype),
    )
    return result.rechunk([asked or own for asked, own in zip(chunks, result.chunks, strict=True)])


@dataclass(frozen=True)
class _Task:
    title: str
    method: Method
    tiling: Tiling
    stored: Mapping[str, Source]
    names: tuple[str, ...]  # of the blocks that Dask brings
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __str__(self) -> str:
        """Dask names the tasks by this."""
        return self.title

    def __dask_tokenize__(self) -> str:
        """Or Dask would pickle the stores and load them again, which may read or reopen them."""
        return self.token

    def __call__(self, *blocks: Array, block_id: Shape = ()) -> Array:
        tile = self.tiling[block_id]
        parts = dict(zip(self.names, blocks, strict=True))
        parts |= {name: source.read([tile.window])[0] for name, source in self.stored.items()}
        with threads.alone():
            restored = self.method(parts, tile)
        if failure := _located(restored.failure, tile):
            warnings.warn(failure[1], ConvergenceWarning, stacklevel=1)
        return restored.pixels[tile.inside].copy()


def _is_stored(source: Source) -> bool:
    """Whether a worker can read it. A map that has no name goes in pieces, as memory does."""
    is_local = isinstance(source.array, np.ndarray) and mapped_file(source.array) is None
    return not (source.is_dask or is_local) or not source.axes


def _windows(source: Source, tiling: Tiling) -> Any:
    """A Dask array whose chunks are the windows."""
    import dask.array

    array = source.array
    if not source.is_dask:
        # dask.array.from_array would copy a map into memory too.
        array = array if is_mapped(array) else array.copy()
        name = f"array-{uuid.uuid4().hex}"
        cores = [tuple(map(len, lines)) for lines in tiling.cores]
        own = [cores[a] if source.shape[a] > 1 else (1,) for a in source.axes]
        keys = ((name, *index) for index in np.ndindex(*map(len, own)))
        pieces = [array[place] for place in dask.array.core.slices_from_chunks(own)]
        array = dask.array.Array(dict(zip(keys, pieces, strict=True)), name, own, meta=array)
    array = source.with_all_axes(array)
    for axis, (lines, n) in enumerate(zip(tiling.windows, source.shape, strict=True)):
        if n > 1:
            before = (slice(None),) * axis
            pieces = [array[(*before, each)] for line in lines for each in stretches(line, n)]
            array = dask.array.concatenate(pieces, axis)
    pairs = zip(tiling.windows, source.shape, strict=True)
    lengths = [tuple(map(len, lines)) if n > 1 else 1 for lines, n in pairs]
    return array.rechunk(lengths, method="tasks")  # which only joins neighbours


def _located(failure: Verdict | None, tile: Tile) -> Verdict | None:
    return failure and (failure[0], f"In the tile {tile}: {failure[1]}")
