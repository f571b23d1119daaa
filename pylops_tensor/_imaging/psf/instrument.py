"""The blur of an instrument: a PSF for each view, each channel and each node of a grid."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.sparse

from ..._kernels.convolution import Convolution
from ..._kernels.factor import Factor
from ..._structure.convolutions import separated
from ..._structure.expressions import Expression, multiplied
from ..._structure.kronecker_sum import KroneckerSum
from ..._structure.piecewise import Piece, Piecewise
from ..._typing import Array, Shape
from ..canvas import PADDING
from .checked import Psf

Widths = Sequence[tuple[int, int]]  # before and after the frame, along each axis


@dataclass(frozen=True)
class Instrument:
    """`psfs` holds a `Psf` for each view, channel and node; a single one may stand for all.

    The `nodes` of each of the image's axes are pixels; there is one where the PSF does not vary.
    The whole image has this `extent` and `boundary`. What it acts on are windows of that, which
    have these `corners`, and lie along the `window_axis` if there are several.
    """

    psfs: Array
    nodes: tuple[Array, ...]
    channel_axis: int | None
    view_axis: int | None
    extent: Shape
    boundary: str
    corners: Array
    window_axis: int = 0

    @property
    def varies(self) -> bool:
        return self.psfs.shape[2] > 1

    @property
    def views(self) -> int:
        return 1 if self.view_axis is None else self.extent[self.view_axis]

    @property
    def only_psf(self) -> Psf | None:
        """If the blur is a plain convolution."""
        return self.psfs.item() if self.psfs.size == self.views == 1 else None

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far the scene that one frame sees reaches before and after it."""
        reach = np.max([psf.margins for psf in self.psfs.flat], axis=0)
        return [(before, after) for before, after in reach.tolist()]

    @property
    def blurred_axes(self) -> Shape:
        """With those along which the PSF varies."""
        pairs = enumerate(zip(self.margins, self.nodes, strict=True))
        return tuple(axis for axis, (margins, nodes) in pairs if any(margins) or nodes.size > 1)

    @property
    def flaw(self) -> str | None:
        return next(filter(None, (psf.flaw for psf in self.psfs.flat)), None)

    def without_views(self, shape: Shape) -> Shape:
        """The `shape` of an image, with length 1 along the view axis."""
        return tuple(1 if axis == self.view_axis else n for axis, n in enumerate(shape))

    def rearranged(self, axes: Sequence[int | None]) -> Instrument:
        """For an image that has these of the `axes`, and a new one for each None."""
        psfs = np.frompyfunc(lambda psf: psf.rearranged(axes), 1, 1)(self.psfs)
        nodes = tuple(np.zeros(1) if axis is None else self.nodes[axis] for axis in axes)
        corners = np.transpose([self.corners[:, a or 0] * (a is not None) for a in axes])
        extent = tuple(1 if axis is None else self.extent[axis] for axis in axes)
        named = self.channel_axis, self.view_axis
        channel_axis, view_axis = (
            None if a is None or a not in axes else axes.index(a) for a in named
        )
        return Instrument(psfs, nodes, channel_axis, view_axis, extent, self.boundary, corners)

    def for_stacks(self, frame_axes: Shape, channels: int) -> Instrument:
        """For an array of planes, windows and `frame_axes`. A plane is one view of one channel."""
        own = self.rearranged([None, None, *frame_axes])
        psfs = own.psfs
        if self.views > 1:
            psfs = np.broadcast_to(psfs, (self.views, channels, psfs.shape[2])).swapaxes(0, 1)
        return replace(own, psfs=psfs.reshape(1, -1, psfs.shape[2]), channel_axis=0, window_axis=1)

    def with_views(self, kept: Array) -> Instrument:
        """Those at these indices."""
        extent = tuple(len(kept) if a == self.view_axis else n for a, n in enumerate(self.extent))
        return replace(self, psfs=self.psfs[kept % len(self.psfs)], extent=extent)

    def for_tile(self, window: Sequence[range]) -> Instrument:
        return replace(self, corners=np.array([[line.start for line in window]]))

    def for_windows(self, windows: Sequence[Sequence[range]]) -> Instrument:
        """They lie along a new first axis."""
        corners = np.array([[0, *(line.start for line in each)] for each in windows])
        stacked = self.rearranged([None, *range(len(self.nodes))])
        return replace(stacked, corners=corners if self.varies else corners[:1])

    def typical_psfs(self, shape: Shape) -> list[Psf]:
        """A constant PSF for each view and channel that has its own, in an image of this shape.

        Where it varies, the gain at each frequency is the root mean square of those in the image.
        """
        rows = self.psfs.reshape(-1, self.psfs.shape[2])
        if not self.varies:
            return list(rows[:, 0])
        shares = np.zeros(rows.shape[1])
        for corner in self.corners:
            hats = self._hats(corner, [np.arange(n) for n in shape])
            shares += functools.reduce(np.multiply.outer, (h.mean(axis=1) for h in hats)).ravel()
        reach = [max(pair) for pair in self.margins]
        return [_root_mean_square(row, shares, reach) for row in rows]

    def operator(self, shape: Shape, boundary: str, expand: bool = False) -> Expression:
        """Onto an image of this shape, from its scene; that has margins if they are unknown."""
        frame, margins = self.without_views(shape), self.margins
        if boundary in ("unknown", "zero"):
            widths = margins if boundary == "unknown" else [(0, 0)] * len(shape)
            return self.convolution(shape, widths, expand)
        pairs = zip(frame, margins, strict=True)
        sources = [np.pad(np.arange(n), pair, PADDING[boundary]) for n, pair in pairs]
        copies = (
            scipy.sparse.eye_array(n, format="csr")[i] for n, i in zip(frame, sources, strict=True)
        )
        extension = KroneckerSum.product(frame, dict(enumerate(map(Factor, copies))))
        return multiplied(self.convolution(shape, margins, expand), extension, expand)

    def convolution(self, shape: Shape, widths: Widths, expand: bool = False) -> Expression:
        """From a scene with margins of these `widths`."""
        pairs = zip(self.without_views(shape), widths, strict=True)
        places = [np.arange(-before, n + after) for n, (before, after) in pairs]
        pieces = tuple(self._pieces(shape, widths, places, expand))
        dims = tuple(map(len, places))
        return pieces[0].operator if self.only_psf else Piecewise(pieces, dims, shape)

    def _pieces(
        self, shape: Shape, widths: Widths, places: list[Array], expand: bool
    ) -> Iterator[Piece]:
        """Each PSF spreads the light of the part of the scene in which it has a share."""
        for window, corner in enumerate(self.corners):
            hats = self._hats(corner, places)
            for node, shares in enumerate(itertools.product(*hats)):
                if not all(share.any() for share in shares):
                    continue
                source = [slice(used[0], used[-1] + 1) for used in map(np.flatnonzero, shares)]
                varying = [a for a, nodes in enumerate(self.nodes) if nodes.size > 1]
                lines = np.ix_(*(share[line] for share, line in zip(shares, source, strict=True)))
                weights = functools.reduce(np.multiply, (lines[a] for a in varying), np.ones(()))
                if len(self.corners) > 1:
                    source[self.window_axis] = slice(window, window + 1)
                for view, channel in np.ndindex(self.views, self.psfs.shape[1]):
                    if self.channel_axis is not None and self.psfs.shape[1] > 1:
                        source[self.channel_axis] = slice(channel, channel + 1)
                    psf = self.psfs[view % len(self.psfs), channel, node]
                    spread, target = _spreading(psf, source, widths, self.without_views(shape))
                    if self.view_axis is not None:
                        target[self.view_axis] = slice(view, view + 1)
                    if all(spread.dimsd):
                        fastest = spread if self.varies else separated(spread, expand) or spread
                        yield Piece(tuple(source), weights, fastest, tuple(target))

    def _hats(self, corner: Array, places: list[Array]) -> list[Array]:
        """For each axis, each node's share in each place. The outermost nodes hold beyond."""
        hats = []
        for nodes, start, line, n in zip(self.nodes, corner, places, self.extent, strict=True):
            pixels = start + line
            if self.boundary == "periodic":
                pixels = pixels % n
            elif self.boundary == "reflect":
                pixels = np.minimum(pixels % (2 * n), (-1 - pixels) % (2 * n))
            hats.append(np.array([np.interp(pixels, nodes, unit) for unit in np.eye(nodes.size)]))
        return hats


def _root_mean_square(psfs: Array, shares: Array, reach: list[int]) -> Psf:
    lengths = [4 * each + 1 for each in reach]
    used = np.flatnonzero(shares)
    power = sum(shares[i] * abs(scipy.fft.rfftn(psfs[i].weights, lengths)) ** 2 for i in used)
    centred = scipy.fft.fftshift(scipy.fft.irfftn(np.sqrt(power), lengths))
    weights = centred[tuple(slice(each, 3 * each + 1) for each in reach)]
    return Psf(weights / weights.sum(), tuple((each, each) for each in reach), None)


def _spreading(
    psf: Psf, source: list[slice], widths: Widths, frame: Shape
) -> tuple[Convolution, list[slice]]:
    """The convolution of a box of the scene, and the box of the frame that its light reaches."""
    origin, target = [], []
    for line, (margin, _), (before, after), n in zip(
        source, widths, psf.margins, frame, strict=True
    ):
        start, stop = int(line.start) - margin, int(line.stop) - margin
        first = max(start - after, 0)
        target.append(slice(first, max(min(stop + before, n), first)))
        origin.append(before + start - first)
    dims, dimsd = (tuple(int(line.stop - line.start) for line in box) for box in (source, target))
    # A margin that is wider than this PSF's reach is skipped by zeros in front of the weights.
    zeros = [(max(-each, 0), 0) for each in origin]
    weights = np.pad(np.flip(psf.weights), zeros)
    return Convolution(weights, tuple(max(each, 0) for each in origin), dims, dimsd), target
