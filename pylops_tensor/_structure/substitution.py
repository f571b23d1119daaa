"""Back substitution for a sum of Kronecker products of triangular matrices.

The longest axis is halved: solve for the second half, move it to the right-hand side of the first,
and solve that. So most of the work is in matrix products (Jonsson and Kagstrom's recursion).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._checks import EPS
from .._typing import Array

# Blocks at which LAPACK takes over, for two axes and for one. Timed from 24 to 512 on Sylvester
# equations of 1500^2 and 100^3, and on a Stein equation of 500^2.
_SYLVESTER_BLOCK = 100
_TRIANGULAR_BLOCK = 256
# With this many entries on the diagonal axes, one division serves them better than LAPACK calls.
WIDE = 32
# A smaller pivot is that of a singular equation, which still gets a finite answer.


class TriangularSum:
    """``sum(weights[t] * X x0 triangles[t][0] x1 ...)``, where the weights act on a last axis of X.

    A triangle of None is the identity. `norm` is the size of the largest entries. If all axes are
    diagonal, pivots below `cutoff` times that are left out, which gives the pseudo-inverse.
    """

    def __init__(
        self, weights: Array, triangles: Sequence[Sequence[Array | None]], cutoff: float
    ) -> None:
        sizes = [math.prod(abs(t).max() for t in term if t is not None) for term in triangles]
        self.norm = float(abs(weights).max(axis=1) @ np.array(sizes, float)) or 1.0
        self._weights, self._triangles, self._cutoff = weights / self.norm, triangles, cutoff
        self.is_sylvester = all(sum(t is not None for t in term) <= 1 for term in triangles)

    def solve_at_unit_norm(self, x: Array) -> None:
        """In place, with the sum over its `norm`. A further axis of `x` holds right-hand sides."""
        self._halve(x, [slice(0, n) for n in x.shape[:-2]])

    def _halve(self, x: Array, ranges: list[slice]) -> None:
        lengths = x.shape[:-2]
        blocks = self._lapack_blocks(len(lengths), x.shape[-2] * x.shape[-1])
        limits = itertools.chain(blocks, itertools.repeat(1))
        too_long = [(n, axis) for axis, n in enumerate(lengths) if n > next(limits)]
        if not too_long:
            return self._solve_block(x, ranges, len(blocks))
        length, axis = max(too_long)
        start, cut = ranges[axis].start, length // 2
        on_axis = (t for term in self._triangles if (t := term[axis]) is not None)
        if any(triangle[start + cut, start + cut - 1] for triangle in on_axis):
            cut += 1  # not through a 2x2 block
        upper, lower = np.split(x, [cut], axis)
        first, second = slice(start, start + cut), slice(start + cut, ranges[axis].stop)
        self._halve(lower, [*ranges[:axis], second, *ranges[axis + 1 :]])
        for weights, term in zip(self._weights, self._triangles, strict=True):
            if term[axis] is not None:
                known = lower
                for n, triangle in enumerate(term):
                    if triangle is not None:
                        span = (first, second) if n == axis else (ranges[n], ranges[n])
                        known = along(triangle[span], known, n)
                known *= weights[:, None]
                upper -= known
        return self._halve(upper, [*ranges[:axis], first, *ranges[axis + 1 :]])

    def _lapack_blocks(self, order: int, width: int) -> list[int]:
        """LAPACK is left two axes of a Sylvester equation, or one of any other."""
        if order == 0 or width >= WIDE:
            return []
        return [_SYLVESTER_BLOCK] * 2 if self.is_sylvester and order > 1 else [_TRIANGULAR_BLOCK]

    def _solve_block(self, x: Array, ranges: list[slice], count: int) -> None:
        """All but the first `count` axes have length 1."""
        weights = list(self._weights)
        for index, term in enumerate(self._triangles):
            for triangle, span in zip(term[count:], ranges[count:], strict=True):
                if triangle is not None:
                    weights[index] = weights[index] * triangle[span.start, span.start]
        if count == 0:
            pivots: Array = sum(weights[1:], weights[0].copy())
            sizes = abs(pivots)
            pivots[sizes <= EPS] = EPS
            pivots[sizes < self._cutoff] = np.inf
            x /= pivots[:, None]
            return
        x = x.squeeze(tuple(range(count, len(ranges))))
        for entry in range(x.shape[-2]):
            matrices = [np.zeros((n, n), x.dtype) for n in x.shape[:count]]
            shift = 0
            for weight, term in zip(weights, self._triangles, strict=True):
                if all(triangle is None for triangle in term[:count]):
                    shift += weight[entry]
                for matrix, triangle, span in zip(matrices, term, ranges, strict=False):
                    if triangle is not None:
                        matrix += weight[entry] * triangle[span, span]
            diagonal = np.einsum("ii->i", matrices[0])
            diagonal += shift
            if count == 1:
                diagonal[abs(diagonal) <= EPS] = EPS
                x[:, entry] = scipy.linalg.solve_triangular(
                    matrices[0], x[:, entry], check_finite=False
                )
                continue
            trsyl = scipy.linalg.get_lapack_funcs("trsyl", matrices)
            for column in range(x.shape[-1]):
                solution, scale, _ = trsyl(
                    matrices[0], matrices[1].conj(), x[..., entry, column], "N", "C"
                )
                x[..., entry, column] = solution / scale


def along(matrix: Array, x: Array, axis: int) -> Array:
    """The mode product, for any view `x`."""
    return np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)
