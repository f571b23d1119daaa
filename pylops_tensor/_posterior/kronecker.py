"""An exact covariance, where A'A and L'L are diagonal in one Kronecker product of unitary bases."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._krylov.spaces import Space
from .._methods.penalised.pencil import Pencil
from .._methods.penalised.precision import white_noise
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array
from .covariance import Covariance, along_axes

_LONGEST_AXIS = 3000
_DIAGONAL = 1e-11  # of the largest entry: what may be left beside the diagonal
_NULL = 1e-14  # of the largest eigenvalue
_TOUCHED = 1e-12  # an unknown's share in the null space


@dataclass
class Diagonalised(Covariance):
    """`data` and `penalty` are the eigenvalues of A'A and mu L'L."""

    domain: Space
    bases: list[Array]
    data: Array
    penalty: Array
    method = "a Kronecker basis"

    @classmethod
    def of(cls, pencil: Pencil, mu: float, op: KroneckerSum) -> Diagonalised | None:
        rough, dims = pencil.penalty.gram, op.dims
        if rough is None or max(dims) > _LONGEST_AXIS:
            return None
        if not rough.factors:
            rough = KroneckerSum.product(dims, {}).scaled(sum(c for c, _ in rough.terms))
        gram = op.adjoint().times(op)
        if gram is None or gram.dims != dims or rough.dims != dims:
            return None
        found = (_common_basis([gram, rough], axis) for axis in range(len(dims)))
        if len(bases := [basis for basis in found if basis is not None]) < len(dims):
            return None
        data, penalty = (_eigenvalues(each, bases) for each in (gram, rough))
        data, penalty = data / pencil.op_scale**2, penalty * (mu / pencil.penalty_scale**2)
        penalty[penalty <= _NULL * penalty.max()] = 0
        data[data <= _NULL * data.max() * (penalty == 0)] = 0
        result = cls(pencil.op.domain, bases, data, penalty)
        result.has_null_space = not (data + penalty).all()
        return result

    @functools.cached_property
    def _gains(self) -> Array:
        total = self.data + self.penalty
        return 1 / np.where(total > 0, total, np.inf)

    @property
    def _parts(self) -> int:
        return 1 + self.domain.is_complex

    def solve(self, right: Array) -> Array:
        coefficients = along_axes([basis.conj().T for basis in self.bases], right)
        return along_axes(self.bases, self._gains * coefficients)

    def draw(self, rng: np.random.Generator) -> Array:
        return along_axes(self.bases, self._gains**0.5 * white_noise(self.domain, rng))

    def variances(self, roots: list[Array] | None) -> Array:
        bases = self.bases if roots is None else list(map(np.matmul, roots, self.bases))
        shares = [abs(basis) ** 2 for basis in bases]
        variances = self._parts * along_axes(shares, self._gains)
        if self.has_null_space:
            variances[along_axes(shares, 1.0 * (self._gains == 0)) > _TOUCHED] = np.inf
        return variances

    def freedom(self) -> float:
        return self._parts * float(self.data @ self._gains)

    def volume(self) -> tuple[float, int]:
        is_held = self.penalty > 0
        seen = self.data[~is_held & (self.data > 0)]
        total = np.log1p(self.data[is_held] / self.penalty[is_held]).sum() + np.log(seen).sum()
        return self._parts * float(total), self._parts * seen.size


def _common_basis(sums: list[KroneckerSum], axis: int) -> Array | None:
    """The eigenvectors of a generic combination of the factors, if they serve for all."""
    factors = (term.factors[axis] for each in sums for term in each.terms)
    matrices = [matrix / (abs(matrix).max() or 1) for f in factors if f for matrix in [f.dense()]]
    if not matrices:
        return np.eye(sums[0].dims[axis])
    shares = np.random.default_rng(0).uniform(1, 2, len(matrices))
    mixture = sum(share * (m + m.conj().T) for share, m in zip(shares, matrices, strict=True))
    basis = np.linalg.eigh(np.asarray(mixture, np.result_type(mixture, float))).eigenvectors
    for matrix in matrices:
        turned = basis.conj().T @ matrix @ basis
        if abs(turned - np.diag(turned.diagonal())).max() > _DIAGONAL * abs(turned).max():
            return None
    return basis


def _eigenvalues(whole: KroneckerSum, bases: list[Array]) -> Array:
    total = np.zeros(math.prod(whole.dims))
    for coefficient, factors in whole.terms:
        diagonals = [
            np.ones(len(basis)) if f is None else np.sum(basis.conj() * (f.dense() @ basis), axis=0)
            for f, basis in zip(factors, bases, strict=True)
        ]
        total += np.real(coefficient * functools.reduce(np.multiply.outer, diagonals)).ravel()
    return total.clip(0)
