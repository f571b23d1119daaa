"""The Hessenberg process with pivoting, plain and flexible.

It builds ``op Z_k = D_{k+1} H`` by Gaussian elimination instead of orthogonalisation: each column
of D is 1 at its own pivot, 0 at the earlier ones, and at most 1 in modulus elsewhere.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._kernels import vectors
from .._typing import Array
from .basis import Basis
from .maps import LinearMap


class Hessenberg:
    """The process, one step at a time.

    `start` writes the first vector into its argument. Column k of Z is that of D, or with
    `inner_iterations` the result of so many BiCGSTAB steps on ``op z = d_k``.
    """

    def __init__(
        self, op: LinearMap, start: Callable[[Array], float], capacity: int, inner_iterations: int
    ) -> None:
        self.op = op
        self.d_basis = Basis(op.range, capacity + 1)
        self.z_basis = Basis(op.domain, capacity) if inner_iterations else self.d_basis
        self.columns: list[Array] = []  # of H
        self._inner_iterations = inner_iterations
        self._pivots: list[int] = []
        self._largest = 0.0
        self.d = self.z = self.d_basis.next_slot()
        start(self.d)
        self.start_pivot = self._normalise(self.d, 0.0)
        self.exhausted = self.start_pivot == 0

    @property
    def steps(self) -> int:
        return len(self.columns)

    def step(self) -> None:
        z, d = self.d, self.d_basis.next_slot()
        if self._inner_iterations:
            z = self.z_basis.next_slot()
            bicgstab(self.op, self.d, self._inner_iterations, z)
        self.op.forward(z, d)
        if self._inner_iterations:
            self.z_basis.accept()
        # Eliminating one pivot after another is a triangular solve and one combination.
        column = scipy.linalg.solve_triangular(
            self.d_basis.entries(self._pivots), d[self._pivots], lower=True, unit_diagonal=True
        )
        self.d_basis.add_combination(-column, d)
        d[self._pivots] = 0
        self._largest = max(self._largest, np.abs(column).max())
        pivot = self._normalise(d, self.op.eps**0.85 * self._largest)
        self.columns.append(np.append(column, pivot))
        self.z, self.d, self.exhausted = z, d, pivot == 0

    def matrix(self) -> Array:
        """H, with one row more than it has columns."""
        k = self.steps
        matrix = np.zeros((k + 1, k), np.result_type(self.op.range.dtype, np.float64))
        for j, column in enumerate(self.columns):
            matrix[: j + 2, j] = column
        return matrix

    def _normalise(self, d: Array, negligible: float) -> complex:
        """Scale `d` by its largest entry and add it to D. Returns that entry, or 0."""
        leaders = [c.start + int(np.abs(d[c]).argmax()) for c in vectors.chunks(d.size)]
        position = leaders[np.abs(d[leaders]).argmax()]
        pivot = d[position].item()
        if abs(pivot) <= negligible:
            return 0.0
        vectors.divide(d, abs(pivot), d)
        if pivot != abs(pivot):
            d *= abs(pivot) / pivot
        d[position] = 1
        self._pivots.append(position)
        self.d_basis.accept()
        return pivot


def bicgstab(op: LinearMap, b: Array, steps: int, z: Array) -> None:
    """Set `z` to a multiple of BiCGSTAB's iterate for ``op z = b``, with norm 1.

    SciPy's routine has absolute tolerances, which would tie the result to the operator's scale.
    """
    space = op.range
    r = b.copy()
    p = b.copy()
    v = space.empty()
    t = space.empty()
    z.fill(0)
    b_norm = space.norm(b)
    rho: complex = b_norm**2
    gain = op.forward(p, v) / b_norm or 1.0  # the iteration runs on op / gain
    vectors.divide(v, gain, v)
    for step in range(1, steps + 1):
        curvature = space.dot(b, v)
        if abs(curvature) <= op.eps * b_norm * space.norm(v):
            break
        alpha = rho / curvature
        vectors.add_multiple(alpha, p, z)
        vectors.add_multiple(-alpha, v, r)
        t_norm = op.forward(r, t, 1 / gain)
        if t_norm <= op.eps * b_norm:
            break
        omega = space.dot(t, r) / t_norm**2
        vectors.add_multiple(omega, r, z)
        if step == steps or abs(omega) <= op.eps:
            break
        vectors.add_multiple(-omega, t, r)
        previous, rho = rho, space.dot(b, r)
        if abs(rho) <= op.eps * b_norm**2:
            break
        vectors.add_multiple(-omega, v, p)
        vectors.combine(1, r, rho / previous * alpha / omega, p, p)
        op.forward(p, v, 1 / gain)
    if (size := space.norm(z)) > 0:
        vectors.divide(z, size, z)
    else:  # a breakdown at once: fall back on the plain process
        vectors.divide(b, b_norm, z)
