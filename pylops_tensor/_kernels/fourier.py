"""Multiplying a tensor's spectrum, in pieces that stay in the cache."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

from .._typing import Array, Shape
from . import threads, vectors

# Timed on a 576x787x3 tensor and two Zen 3 cores: less is slower, and more no faster.
_PIECE_BYTES = 2**19
# Timed on two cores: a smaller transform is faster on one thread.
_THREADED_SIZE = 2**17


def fft_workers(x: Array) -> int:
    return threads.thread_count() if x.size >= _THREADED_SIZE else 1


class FourierFilter:
    """``irfftn(response * rfftn(x, lengths, axes))``, cut to `dimsd`; for complex types, by fftn.

    The first of the `axes` is transformed, multiplied and transformed back in one go, between two
    sweeps over the others. Only the rows that are not padding are transformed along those.
    """

    def __init__(
        self, response: Array, lengths: Shape, axes: Shape, dims: Shape, dimsd: Shape, is_real: bool
    ) -> None:
        self._lengths, self._axes, self._dims, self._dimsd = lengths, axes, dims, dimsd
        self._forward = scipy.fft.rfftn if is_real else scipy.fft.fftn
        self._backward = scipy.fft.irfftn if is_real else scipy.fft.ifftn
        shape = [response.shape[axis] if axis in axes else n for axis, n in enumerate(dims)]
        shape[axes[0]] = max(dims[axes[0]], dimsd[axes[0]])
        self._shape, self._nbytes = shape, math.prod(shape) * response.itemsize
        self._response = response
        self._spare: list[Array] = []

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        source, target = x.reshape(self._dims), out.reshape(self._dimsd)
        (lead, *others), (length, *lengths) = self._axes, self._lengths
        if not others:
            spectrum = self._forward(source, [length], [lead], workers=threads.thread_count())
            spectrum *= self._response
            padded = self._backward(spectrum, [length], [lead], workers=threads.thread_count())
            return vectors.combine(a, padded[tuple(map(slice, self._dimsd))].ravel(), c, y, out)
        try:
            spectrum = self._spare.pop()
        except IndexError:
            spectrum = np.empty(self._shape, self._response.dtype)
        given, wanted = (_along(lead, slice(dims[lead])) for dims in (self._dims, self._dimsd))

        def analyse(rows: tuple[slice, ...]) -> None:
            spectrum[rows] = self._forward(source[rows], lengths, others)

        def multiply(columns: tuple[slice, ...]) -> None:
            piece = scipy.fft.fft(spectrum[columns][given], length, lead)
            piece *= self._response[columns]
            spectrum[columns][wanted] = scipy.fft.ifft(piece, axis=lead, overwrite_x=True)[wanted]

        def synthesise(rows: tuple[slice, ...]) -> None:
            piece = self._backward(spectrum[rows], lengths, others)
            piece = piece[tuple(map(slice, target[rows].shape))]
            if y is None:
                np.multiply(piece, a, out=target[rows])
            else:
                np.multiply(y.reshape(self._dimsd)[rows], c, out=target[rows])
                target[rows] += a * piece

        self._sweep(analyse, lead, self._dims[lead])
        self._sweep(multiply, others[0], self._shape[others[0]])
        self._sweep(synthesise, lead, self._dimsd[lead])
        self._spare.append(spectrum)
        return vectors.sum_of_squares(out)

    def _sweep(self, work: Callable[[tuple[slice, ...]], None], axis: int, count: int) -> None:
        def worker(parts: Iterator[slice]) -> None:
            for part in parts:
                work(_along(axis, part))

        parts = list(vectors.chunks(count, max(1, count * _PIECE_BYTES // self._nbytes)))
        threads.share(worker, parts, len(parts))


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, part)
