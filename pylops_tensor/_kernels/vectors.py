"""Operations on long contiguous vectors: in place, cache-sized, and safe from overflow."""

import math
from collections.abc import Iterator

import numpy as np

from .._typing import Array
from . import threads

CHUNK = 2**15
# Short enough that BLAS stays on one thread and single-precision sums stay accurate.
_DOT_LENGTH, _DOUBLE_DOT_LENGTH = 2**11, 2**13


def chunks(size: int, length: int = CHUNK) -> Iterator[slice]:
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def as_real(x: Array) -> Array:
    """A flat view in which a complex entry is two real ones."""
    return x.reshape(-1).view(x.real.dtype)


def dot(x: Array, y: Array) -> complex:
    """``x^H y`` for flat arrays, with the partial sums added in double precision."""
    if x.size <= _DOT_LENGTH or (x.size <= _DOUBLE_DOT_LENGTH and x.dtype.char in "dD"):
        return np.vdot(x, y).item()
    whole = x.size - x.size % _DOT_LENGTH
    with np.errstate(all="ignore"):
        rows = np.vecdot(x[:whole].reshape(-1, _DOT_LENGTH), y[:whole].reshape(-1, _DOT_LENGTH))
        return dot(x[whole:], y[whole:]) + rows.sum(dtype=np.result_type(rows, np.float64)).item()


def sum_of_squares(x: Array) -> float:
    parts = as_real(np.ascontiguousarray(x) if x.dtype.kind == "c" else x)
    return dot(parts, parts).real


def norm(x: Array, squares: float | None = None) -> float:
    """The 2-norm at any scale. `squares` is the plain sum of squares, if already known."""
    if squares is None:
        squares = sum_of_squares(x)
    limits = np.finfo(x.dtype)
    if x.size * float(limits.tiny / limits.eps) <= squares < math.inf:
        return math.sqrt(squares)
    parts = as_real(np.ascontiguousarray(x) if x.dtype.kind == "c" else x)
    largest = float(np.maximum(parts.max(), -parts.min()))
    if not 0.0 < largest < math.inf:
        return abs(largest)
    return largest * math.sqrt(sum(sum_of_squares(parts[c] / largest) for c in chunks(parts.size)))


def divide(x: Array, divisor: float, out: Array) -> Array:
    """``out = x / divisor``, also where the type of `x` cannot hold the divisor."""
    limits = np.finfo(out.dtype)
    if float(limits.tiny) < divisor < 1 / float(limits.tiny):
        return np.multiply(x, 1 / divisor, out=out)
    root = math.sqrt(divisor)
    return np.multiply(np.multiply(x, 1 / root, out=out), 1 / root, out=out)


def combine(
    a: complex, x: Array, c: complex, y: Array | None, out: Array, weights: Array | None = None
) -> float:
    """Set ``out = a weights x + c y`` and return its sum of squares. `out` may be `x` or `y`."""

    def within(part: slice) -> float:
        term, target = x[part] if weights is None else weights[part] * x[part], out[part]
        if y is None:
            np.multiply(term, a, out=target)
        else:
            term = term if a == 1 and x is not out else a * term
            np.multiply(y[part], c, out=target)
            target += term
        return sum_of_squares(target)

    if out.size <= 2 * CHUNK:
        return within(slice(None))
    parts = list(chunks(out.size, 2 * CHUNK))
    squares = np.zeros(len(parts))

    def work(indices: Iterator[int]) -> None:
        for index in indices:
            squares[index] = within(parts[index])

    threads.share(work, range(len(parts)), len(parts) // 4)
    return float(squares.sum())


def scaled_copy(a: float, x: Array, out: Array) -> Array:
    if out.size <= 4 * CHUNK:
        return np.multiply(x, a, out=out)

    def work(parts: Iterator[slice]) -> None:
        for part in parts:
            np.multiply(x[part], a, out=out[part])

    threads.share(work, list(chunks(out.size, 4 * CHUNK)), out.size // (8 * CHUNK))
    return out


def add_multiple(a: complex, x: Array, out: Array) -> None:
    """``out += a x``, on all threads."""

    def work(parts: Iterator[slice]) -> None:
        for part in parts:
            out[part] += a * x[part]

    threads.share(work, list(chunks(out.size, 4 * CHUNK)), out.size // (16 * CHUNK))
