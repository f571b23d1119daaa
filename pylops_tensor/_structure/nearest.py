"""The sums with a direct solution that are nearest to a given one, in the Frobenius norm.

Van Loan and Pitsianis, "Approximation with Kronecker products" (1993). All the work is on the inner
products of the factors.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.factor import Factor, identity
from .._typing import Array
from .kronecker_sum import KroneckerSum, Term

_SWEEPS = 10
_SHORT = 512  # an order at which dense inner products are still the faster


def nearest_solvable(op: KroneckerSum) -> Iterator[KroneckerSum]:
    """A Sylvester operator; one Kronecker product; and for two axes, the sum of two products."""
    axes = sorted({axis for term in op.terms for axis in term.axes})
    if len(axes) < 2 or not all(f.is_explicit and f.shape[0] == f.shape[1] for f in op.factors):
        return
    units = {axis: identity(op.dims[axis], np.dtype(float)) for axis in axes}
    factors = {axis: [term.factors[axis] or units[axis] for term in op.terms] for axis in axes}
    coefficients = np.array([c if op.is_complex else c.real for c, _ in op.terms])

    def term(shares: dict[int, Array], coefficient: complex = 1.0) -> Term:
        mixed = {axis: _combination(factors[axis], each) for axis, each in shares.items()}
        return Term(coefficient, tuple(map(mixed.get, range(len(op.dims)))))

    means = {axis: np.array([f.matrix.diagonal().mean() for f in factors[axis]]) for axis in axes}
    singles = [term({axis: coefficients * _over_others(means, axis)}) for axis in axes]
    shift = (1 - len(axes)) * (coefficients @ _over_others(means, None)).item()
    yield KroneckerSum(op.dims, (*singles, term({}, shift)))

    grams = {axis: _gram(factors[axis]) for axis in axes}
    yield KroneckerSum(op.dims, (term(_of_one_product(coefficients, grams)),))

    if len(axes) == 2:
        roots = [_root(grams[axis]) for axis in axes]
        left, values, right = np.linalg.svd(roots[0] * coefficients @ roots[1].T)
        firsts, seconds = np.linalg.pinv(roots[0]) @ left, np.linalg.pinv(roots[1]) @ right.T
        pairs = (dict(zip(axes, (firsts[:, i], seconds[:, i]), strict=True)) for i in range(2))
        yield KroneckerSum(op.dims, tuple(map(term, pairs, values[:2].tolist())))


def _of_one_product(coefficients: Array, grams: dict[int, Array]) -> dict[int, Array]:
    """Each axis's shares of the terms' factors, by alternating least squares; up to a multiple."""
    shares = {axis: np.ones(len(coefficients)) for axis in grams}
    for axis in _SWEEPS * list(grams):
        overlaps = {each: shares[each].conj() @ gram for each, gram in grams.items()}
        new = coefficients * _over_others(overlaps, axis)
        shares[axis] = new / (math.sqrt(abs(new.conj() @ grams[axis] @ new)) or 1)
    return shares


def _over_others(numbers: dict[int, Array], axis: int | None) -> Array:
    return np.prod([each for other, each in numbers.items() if other != axis], axis=0)


def _combination(factors: list[Factor], shares: Array) -> Factor:
    return functools.reduce(Factor.plus, map(Factor.scaled, factors, shares.tolist()))


def _gram(factors: list[Factor]) -> Array:
    if factors[0].shape[0] <= _SHORT:
        rows = np.array([f.dense().ravel() for f in factors]) + np.zeros(1)
        return rows.conj() @ rows.T
    products = [[(f.csr.conj() * g.csr).sum() for g in factors] for f in factors]
    return np.array(products) + np.zeros(1)


def _root(gram: Array) -> Array:
    """``root' root = gram``, without the directions that are only rounding errors."""
    values, basis = np.linalg.eigh(gram)
    return (basis * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))).conj().T
