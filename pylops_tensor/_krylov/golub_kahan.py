"""Golub-Kahan bidiagonalization: Algorithm 1 of the paper.

With orthonormal U (data side) and V (solution side), ``op V_k = U_{k+1} B`` and the lower
bidiagonal B has `alphas` on its diagonal and `betas` below it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import with_precision
from .._kernels import vectors
from .._typing import Array
from .basis import Basis
from .maps import LinearMap

Start = Callable[[Array], float]  # writes a vector into its argument, and returns the norm
NEGLIGIBLE_POWER = 0.85  # of the precision: rounding errors, after they have grown over many steps


class GolubKahan:
    """The process, one step at a time.

    Bases are filled if given, and with `reorth` each new vector is orthogonalised against its
    basis. With `least_squares` the process also ends once more steps cannot improve any Tikhonov
    solution. What a `window` shows of each column of U is kept in `glimpses`.
    """

    def __init__(
        self,
        op: LinearMap,
        start: Start,
        *,
        v_basis: Basis | None = None,
        u_basis: Basis | None = None,
        reorth: bool = False,
        least_squares: bool = True,
        window: Callable[[Array], Array] | None = None,
    ) -> None:
        self.op = op
        self.v_basis, self.u_basis = v_basis, u_basis
        self._start, self._window = start, window
        self._reorth = reorth
        self._least_squares = least_squares
        self._negligible = op.eps**NEGLIGIBLE_POWER
        self._u = u_basis.next_slot() if u_basis is not None else op.range.empty()
        self._v: Array | None = None
        self._is_suspended = False
        self._restart()

    def _restart(self) -> None:
        """Go back to step 0. The same steps then give the same vectors."""
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self.glimpses: list[Array] = []
        self.norm_estimate = 0.0
        self.start_norm = self._start(self._u)
        self.exhausted = self.start_norm == 0
        # Vectors stay unscaled: the next step divides by these norms for free.
        self._u_norm = self._v_norm = 1.0
        # LSQR's rotation, and the least-squares residual relative to the start.
        self._cosine = self.residual = 1.0
        self._next_alpha: float | None = None
        if not self.exhausted:
            vectors.divide(self._u, self.start_norm, self._u)
            if self.u_basis is not None:
                self.u_basis.accept()
        self._glimpse()

    def _glimpse(self) -> None:
        if self._window is not None:
            part = self._window(self._u) / (self._u_norm or 1.0)
            self.glimpses.append(part.astype(with_precision(part.dtype, np.float32)))

    @property
    def steps(self) -> int:
        return len(self.alphas)

    def drop_basis(self) -> None:
        self.v_basis = None
        self._v = None if self._v is None else self._v.copy()

    def suspend(self) -> None:
        """Free the two work vectors. A further step would first have to recompute them."""
        self._u = np.empty(0)
        self._v = None
        self._is_suspended = True
        self._next_alpha = None

    def look_ahead(self) -> None:
        """The first half of the next step, which may find the Krylov space exhausted."""
        if self._is_suspended:
            self._u, self._is_suspended = self.op.range.empty(), False
            for _ in self._replay():
                pass
        if self.exhausted or self._next_alpha is not None:
            return
        previous, beta = (self._v, self.betas[-1]) if self.steps else (None, 0.0)
        if self.v_basis is not None:
            v = self.v_basis.next_slot()
        else:
            v = self.op.domain.empty() if self._v is None else self._v
        alpha = self.op.adjoint(self._u, v, 1 / self._u_norm, previous, -beta / self._v_norm)
        alpha, v_norm = self._settle(v, alpha, self.v_basis)
        if self._is_negligible(alpha, v, v_norm):
            self.exhausted = True
            return
        self._next_alpha, self._v, self._v_norm = alpha, v, v_norm
        if self.v_basis is not None:
            self.v_basis.accept(v_norm)

    def step(self) -> None:
        """Add one column to B, unless the Krylov space proves to be exhausted."""
        self.look_ahead()
        alpha, self._next_alpha, u = self._next_alpha, None, self._u
        if alpha is None or self._v is None:
            return
        self._u = self.u_basis.next_slot() if self.u_basis is not None else u
        beta = self.op.forward(self._v, self._u, 1 / self._v_norm, u, -alpha / self._u_norm)
        beta, self._u_norm = self._settle(self._u, beta, self.u_basis)
        self.norm_estimate = max(self.norm_estimate, math.hypot(alpha, beta))
        gradient = alpha * self._cosine
        if beta <= self._negligible * (gradient if self._least_squares else self.norm_estimate):
            beta = 0.0
        elif self.u_basis is not None:
            self.u_basis.accept(self._u_norm)
        self.alphas.append(alpha)
        self.betas.append(beta)
        self._glimpse()

        pivot = math.hypot(gradient, beta) or 1.0
        self._cosine, self.residual = gradient / pivot, self.residual * beta / pivot
        self.exhausted = beta == 0 or (self._least_squares and self.residual <= self.op.eps)

    def entries(self) -> Array:
        """``alpha_1, beta_2, alpha_2, ...``, to the last beta."""
        return np.ravel([self.alphas or [0.0], self.betas or [0.0]], "F")

    def rules(self, scale: float) -> tuple[Array, Array]:
        """Over `scale`, the entries of the Gauss rule and of the Gauss-Radau rule."""
        entries = self.entries() / scale
        return entries if self.exhausted else entries[:-1], entries

    def overlap(self, x: Array) -> float:
        """The real inner product of the newest column of V with `x`."""
        assert self._v is not None
        return self.op.domain.dot(self._v, x).real / self._v_norm

    def add_combination(self, coefficients: Array, out: Array) -> None:
        """``out += V y``. Without a stored basis, the process is run again to get it."""
        if self.v_basis is not None:
            self.v_basis.add_combination(coefficients, out)
            return
        for (v, norm), coefficient in zip(self._replay(), coefficients.tolist(), strict=True):
            vectors.add_multiple(coefficient / norm, v, out)

    def bidiagonal(self) -> Array:
        """B, with one row more than it has columns."""
        k = self.steps
        return np.eye(k + 1, k) * self.alphas + np.eye(k + 1, k, -1) * self.betas

    def _replay(self) -> Iterator[tuple[Array, float]]:
        """Take all steps again, yielding each unscaled column of V with its norm."""
        steps, exhausted = self.steps, self.exhausted
        self._restart()
        for _ in range(steps):
            self.step()
            assert self._v is not None
            yield self._v, self._v_norm
        self.exhausted = exhausted

    def _is_negligible(self, alpha: float, v: Array, v_norm: float) -> bool:
        """Whether the new `v` is made of rounding errors, or of no use to least squares."""
        if not self._least_squares:
            return alpha <= self._negligible * self.norm_estimate
        gradient = alpha * self._cosine  # that of least squares, over its residual; it is along v
        if gradient == 0 or gradient > self._negligible * self.norm_estimate:
            return gradient == 0
        # Small beside the operator is not small beside a short column.
        allowed = self.op.H.row_norms() * self.op.margin
        is_orthogonal = bool((np.abs(v) / v_norm * gradient <= allowed).all())
        return all(self.op.domain.comm.allgather(is_orthogonal))

    def _settle(self, vector: Array, norm: float, basis: Basis | None) -> tuple[float, float]:
        """Finish a new vector. Returns its entry of B, and the norm that it is left with."""
        scale = 1.0
        if norm > 0 and not 1e-6 < norm < 1e6:  # the next product could leave the type's range
            vectors.divide(vector, norm, vector)
            scale, norm = norm, 1.0
        if self._reorth and basis is not None:
            norm = basis.orthogonalise(vector, over_reals=not self.op.is_complex_linear)
        return scale * norm, norm
