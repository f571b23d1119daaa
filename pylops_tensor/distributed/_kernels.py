"""Kernels for a tensor whose rows are split between ranks. Only axis 0 needs messages."""

import math
from dataclasses import replace

import numpy as np

from .._kernels import vectors
from .._kernels.factor import Factor
from .._kernels.formula import Form, Formula
from .._kernels.kernel import Kernel
from .._krylov.maps import Updater
from .._typing import Array, Engine
from ._ranks import Distribution, Ranks

# The tensor is transposed in this many rounds, so that the buffers stay smaller than a slab.
_ROUNDS = 4


def split_kernel(formula: Formula, engine: Engine, ranks: Ranks) -> Updater:
    """The kernel for this rank's slab. All ranks choose the same kind."""
    if ranks.size == 1:
        return Kernel(formula, engine)
    lead = formula.present[0]
    if lead.is_explicit and min(lead.shape) >= ranks.size:
        halos = HaloKernel(formula, engine, ranks)
        if halos.reaches_neighbours_only:
            return halos
    return TransposingKernel(formula, engine, ranks)


class MovingKernel:
    """Moves its vectors into whole rows, and back, unless they are split so already."""

    def __init__(self, formula: Formula, given: Distribution) -> None:
        self._given, self._slabs = given, given.in_rows(formula.dims[0])
        self._kernel = split_kernel(formula, "auto", given.ranks)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        given, slabs = self._given, self._slabs
        if given.held == slabs.held:
            return self._kernel.update(x, out, a, y, c)
        self._kernel.update(
            slabs.adopt(x, given), image := slabs.space(x.dtype).empty(), 1.0, None, 0.0
        )
        return vectors.combine(a, given.adopt(image, slabs), c, y, out)


class HaloKernel:
    """For a band on axis 0. The rows at each end of a slab need some of a neighbour's.

    Those few rows are computed from small copies. The bulk reads the slab where it lies.
    """

    def __init__(self, formula: Formula, engine: Engine, ranks: Ranks) -> None:
        self._ranks = ranks
        csr = formula.present[0].csr
        inputs, outputs = ranks.even_split(formula.dims[0]), ranks.even_split(formula.dimsd[0])
        self._row, self._rowd = math.prod(formula.dims[1:]), math.prod(formula.dimsd[1:])
        self._held = ranks.even_split(formula.dims[0], self._row)
        self._first_row = outputs[ranks.rank].start

        # The first and last input row that each output row reads.
        first = np.repeat([own.start for own in inputs], list(map(len, outputs)))
        if formula.form is not Form.PRODUCT:
            first = np.arange(formula.dims[0])
        last = first.copy()
        entries = csr.tocoo()
        if formula.form is Form.PRODUCT:
            first[entries.row] = last[entries.row] = entries.col
        np.minimum.at(first, entries.row, entries.col)
        np.maximum.at(last, entries.row, entries.col)

        def window(rows: range) -> range:
            part = slice(rows.start, rows.stop)
            return range(first[part].min(), last[part].max() + 1) if rows else range(0)

        # Per rank: the output rows and the input rows of its top edge, bulk and bottom edge.
        pieces = []
        self.reaches_neighbours_only = True
        for rank, (own, rows) in enumerate(zip(inputs, outputs, strict=True)):
            part = slice(rows.start, rows.stop)
            indices = np.arange(rows.start, rows.stop)
            top = int(indices[first[part] < own.start].max(initial=rows.start - 1)) + 1
            bottom = max(top, int(indices[last[part] >= own.stop].min(initial=rows.stop)))
            above, below = range(rows.start, top), range(bottom, rows.stop)
            pieces.append(
                ((above, window(above)), (range(top, bottom), own), (below, window(below)))
            )
            needed = window(rows)
            near = inputs[max(rank - 1, 0) : rank + 2]
            is_near = near[0].start <= needed.start and needed.stop <= near[-1].stop
            self.reaches_neighbours_only &= is_near and len(needed) < formula.dims[0]

        self._pieces: list[tuple[range, list[range], Kernel | None]] = []
        for piece in zip(*pieces, strict=True):
            rows, source = piece[ranks.rank]
            wanted = [range(w.start * self._row, w.stop * self._row) for _, w in piece]
            block = Factor(csr[rows.start : rows.stop, source.start : source.stop])
            dims, factors = (len(source), *formula.dims[1:]), (block, *formula.factors[1:])
            offset = 0 if formula.form is Form.PRODUCT else rows.start - source.start
            kernel = Kernel(Formula(formula.form, dims, factors, offset), engine) if rows else None
            self._pieces.append((rows, wanted, kernel))

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        sources = [self._ranks.fetch(x, self._held, wanted) for _, wanted, _ in self._pieces]
        squares = 0.0
        for (rows, _, kernel), source in zip(self._pieces, sources, strict=True):
            if kernel is not None:
                start = (rows.start - self._first_row) * self._rowd
                part = slice(start, start + len(rows) * self._rowd)
                squares += kernel.update(source, out[part], a, None if y is None else y[part], c)
        return squares


class TransposingKernel:
    """For any factor on axis 0: ranks trade their rows for whole fibres, and back."""

    def __init__(self, formula: Formula, engine: Engine, ranks: Ranks) -> None:
        self._ranks, self._form = ranks, formula.form
        self._inputs = [len(rows) for rows in ranks.even_split(formula.dims[0])]
        self._outputs = [len(rows) for rows in ranks.even_split(formula.dimsd[0])]
        self._row = math.prod(formula.dims[1:])
        self._lead = Kernel(Formula(Form.PRODUCT, formula.dims[:1], formula.factors[:1]), engine)
        local = replace(
            formula,
            form=Form.SUM if formula.form is Form.SUM else Form.PRODUCT,
            dims=(self._outputs[ranks.rank], *formula.dims[1:]),
            factors=(None, *formula.factors[1:]),
        )
        self._others = Kernel(local, engine)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        led = self._apply_lead(x)
        if self._form is Form.SUM:
            vectors.combine(a, led, c, y, led)
            return self._others.update(x, out, a, led, 1.0)
        if self._form is Form.PRODUCT:
            return self._others.update(led, out, a, y, c)
        self._others.update(led, out, -a, y, c)
        return vectors.combine(a, x, 1.0, out, out)

    def _apply_lead(self, x: Array) -> Array:
        ranks = self._ranks
        rows, rowsd = self._inputs[ranks.rank], self._outputs[ranks.rank]
        slab = x.reshape(rows, self._row)
        led = np.empty((rowsd, self._row), x.dtype)
        for columns in vectors.chunks(self._row, max(ranks.size, -(-self._row // _ROUNDS))):
            shares = ranks.even_split(columns.stop - columns.start)
            mine = len(shares[ranks.rank])
            packed = np.concatenate([slab[:, columns][:, s.start : s.stop] for s in shares], None)
            fibres = ranks.all_to_all(
                packed, [rows * len(s) for s in shares], [n * mine for n in self._inputs]
            )
            sizes = [rowsd * len(s) for s in shares]
            packed = ranks.all_to_all(
                self._lead(fibres, mine), [n * mine for n in self._outputs], sizes
            )
            for s in shares:
                piece = packed[rowsd * s.start : rowsd * s.stop]
                led[:, columns][:, s.start : s.stop] = piece.reshape(rowsd, len(s))
        return led.reshape(-1)
