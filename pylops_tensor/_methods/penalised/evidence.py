"""The weights of a penalty under which the data is most probable.

At the maximum, each term of the penalty finds the estimate as rough as it would find that from data
which the model itself had made. Fellner and Schall's update multiplies each weight by the ratio of
the two (Wood and Fasiolo, 2017). A small problem computes the expected roughness, and a large one
makes such data.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._checks import EPS
from ..._kernels import vectors
from ..._kernels.grid import Grid, difference_eigenvalues
from ..._problem.penalty import differences, weighted_differences
from ..._problem.smoothness import Difference
from ..._problem.system import LinearSystem
from ..._rules.sampled import TINY
from ..._structure.decompositions import eigh_in_place
from ..._typing import Array, Shape
from .dense_pair import fits, gather, operator_matrix
from .normal_equations import Inverse
from .pencil import Pencil
from .precision import Precision, white_noise

# The constants were chosen on the problems of benchmarks/evidence.py; the scoreboard checks them.

_FEW_UNKNOWNS = 1024
_FIRST_WEIGHTS = 1e-4, 1e-2, 1e-1  # by order
# Relative to the operator. Beyond these, rounding errors would decide.
LEAST_WEIGHT, _LARGEST_WEIGHT, LEAST_TOTAL = 1e-30, 1e14, 1e-9
_MOMENTUM, _FAST, _LONGEST_STEP = 0.5, math.log(1.3), math.log(30)
_IDLE = 1e-3  # degrees of freedom that a term takes
_LAST_GAIN = 0.01  # in the logarithm of the evidence
_WAKING = 1.15  # a factor in a weight, and in its freedom
_STALE = 3.0  # a factor in the weights, up to which a preconditioner is kept
_SIMULATED_ENTRIES, _MOST_DRAWS = 2**14, 3
_ROUGH, _STEPS, _STEPS_IF_CHEAP, _CHEAP = 0.05, 6, 25, 2**15  # of conjugate gradients


class Moments(NamedTuple):
    """Each term's squared norm, and then the residual's. `expected` is for noise of variance 1."""

    observed: Array
    expected: Array


def most_probable(
    system: LinearSystem,
    pencil: Pencil,
    b: Array,
    terms: list[Difference],
    variance: float | None,
    start: Array | None,
) -> Array:
    """The weights, for the pencil's operator. `variance` is that of the noise, if it is known."""
    weights = _within_reach(_first_weights(pencil, terms) if start is None else start)
    is_small = fits(pencil, _FEW_UNKNOWNS)
    model = _Dense(pencil, b, terms) if is_small else _Simulated(system, pencil, b, terms)
    step = freedom = np.zeros(len(terms))
    for _ in range(model.most_updates):
        observed, expected = model.moments(weights)
        noise = variance or observed[-1] / expected[-1]
        earlier, freedom = freedom, np.maximum(weights * expected[:-1], 0)
        ratios = (noise * freedom + TINY) / (weights * observed[:-1] + TINY)
        # A term with little freedom may be too weak as yet, or may already hold all that it can.
        is_waking = (ratios > _WAKING) & (freedom > _WAKING * earlier)
        asked = np.log(ratios) * ((freedom > _IDLE) | is_waking | (ratios < _IDLE))
        step = asked + _MOMENTUM * step * (step * asked > 0)
        # Exact data draws all weights down for ever, which must not hide their proportions.
        common = float(np.average(step, weights=freedom + TINY))
        step = _shortened(step - common) + _shortened(common)
        step = _curvature_first(step, terms)
        before, weights = weights, _within_reach(weights * np.exp(step))
        gain = freedom @ np.log(weights / before) ** 2 / 2
        if gain < max(_LAST_GAIN, model.doubt * freedom.sum()) and not is_waking.any():
            break
    return weights


def _first_weights(pencil: Pencil, terms: list[Difference]) -> Array:
    """They smooth over a few data. Over a few cells of a fine grid, no update would be felt."""
    orders, axes = np.transpose(terms)
    spacing = pencil.cells_per_datum ** (1 / (len(set(axes[1:])) or 1))
    return np.take(_FIRST_WEIGHTS, orders) * spacing ** (2 * orders)


def _curvature_first(step: Array, terms: list[Difference]) -> Array:
    """A gradient that outgrew the curvature would hide it, on a curve that is smooth for long."""
    growth = {term.axis: each for term, each in zip(terms, step, strict=True) if term.order == 2}
    limits = [
        growth[axis] / 2 if order == 1 and growth.get(axis, 0) > _FAST else np.inf
        for order, axis in terms
    ]
    return np.minimum(step, limits)


def _shortened(step: Array | float) -> Array:
    return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)


def _within_reach(weights: Array) -> Array:
    weights = weights.clip(LEAST_WEIGHT, _LARGEST_WEIGHT)
    return weights * max(LEAST_TOTAL / weights.sum(), 1)


def _roughness(x: Array, terms: list[Difference]) -> list[float]:
    return [vectors.sum_of_squares(np.diff(x, order, axis).ravel()) for order, axis in terms]


class _Dense:
    """Over the real numbers: the parts of a complex unknown lie along one more axis.

    The updates keep to SciPy's BLAS: NumPy's has threads of its own, which would compete.
    """

    most_updates, doubt = 80, 0.0

    def __init__(self, pencil: Pencil, b: Array, terms: list[Difference]) -> None:
        self._a = operator_matrix(pencil)
        self._b = gather(pencil.op.range, b)
        self._terms = terms
        self._dims = (*pencil.penalty.dims, 1 + pencil.op.domain.is_complex)
        self._gram, self._right = self._a.T @ self._a, self._b @ self._a
        steps = [differences(self._dims[axis], order) for order, axis in terms]
        self._along = [(step.T @ step).toarray() for step in steps]
        self._whole = list(map(self._on_the_grid, terms, self._along))

    def _on_the_grid(self, term: Difference, matrix: Array) -> scipy.sparse.coo_array:
        factors = [matrix if n == term.axis else np.eye(m) for n, m in enumerate(self._dims)]
        sparse = map(scipy.sparse.coo_array, factors)  # SciPy deprecates kron of dense arrays
        return scipy.sparse.coo_array(functools.reduce(scipy.sparse.kron, sparse))

    def moments(self, weights: Array) -> Moments:
        matrix = self._gram + sum(w * each for w, each in zip(weights, self._whole, strict=True))
        covariance = _inverse(matrix)
        x = np.einsum("ij,j", covariance, self._right)
        misfit = self._b - np.einsum("ij,j", self._a, x)
        posterior = np.array([covariance[each.coords] @ each.data for each in self._whole])
        left = len(misfit) - (x.size - weights @ posterior)
        return Moments(
            np.array([*_roughness(x.reshape(self._dims), self._terms), misfit @ misfit]),
            np.array([*(self._prior_traces(weights) - posterior), max(left, _IDLE)]),
        )

    def _prior_traces(self, weights: Array) -> Array:
        """Of each term with the prior's covariance, in the eigenvectors of each axis.

        Under a heavy curvature, the eigenvalue of a ramp is lost to rounding. So the constant is
        lifted away from the ramp, and the values are taken from the vectors' own differences.
        """
        parts = [np.zeros((n, n)) for n in self._dims]
        for weight, term, matrix in zip(weights, self._terms, self._along, strict=True):
            parts[term.axis] += weight * matrix * bool(term.order)
        lifted = (part + part.max() / len(part) for part in parts)
        bases = [eigh_in_place(each)[1] for each in lifted]
        squares = [
            np.ix_(*(np.sum(np.diff(basis, order, 0) ** 2, axis=0) for basis in bases))[axis]
            for order, axis in self._terms
        ]
        precisions = sum(map(np.multiply, weights, squares), np.zeros(self._dims))
        return np.array([np.sum(each / precisions) for each in squares])


def _inverse(matrix: Array) -> Array:
    diagonal, jitter = matrix.diagonal().copy(), EPS
    while True:  # rounding may have made it indefinite
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        factor, failure = scipy.linalg.lapack.dpotrf(matrix)
        if not failure:
            upper = scipy.linalg.lapack.dpotri(factor)[0]
            return upper + np.triu(upper, 1).T
        jitter *= 10


class _Simulated:
    """Each solve goes on from the last. The draws take cosines for the prior's eigenvectors."""

    most_updates, doubt = 25, 2e-3  # the gain for each degree of freedom that chance hides

    def __init__(
        self, system: LinearSystem, pencil: Pencil, b: Array, terms: list[Difference]
    ) -> None:
        self._system, self._b, self._terms, self._dims = system, b, terms, system.dims
        domain, rng = pencil.op.domain, np.random.default_rng(0)
        count = min(math.ceil(_SIMULATED_ENTRIES / domain.size), _MOST_DRAWS)
        self._draws = [
            (white_noise(domain, rng), white_noise(pencil.op.range, rng)) for _ in range(count)
        ]
        self._x, *self._errors = (domain.zeros() for _ in range(count + 1))
        self._steps = _STEPS_IF_CHEAP if domain.size < _CHEAP else _STEPS
        # Between sparse data, a large smooth error leaves a small residual.
        self._pencil, self._rtol = pencil, _ROUGH / pencil.cells_per_datum**0.5
        self._built: tuple[Array, Inverse | None] = np.zeros(len(terms)), None

    def moments(self, weights: Array) -> Moments:
        precision, pencil = self._precision(weights), self._pencil
        self._x = precision.solve(pencil.adjoint(self._b), self._rtol, self._steps, self._x)
        observed = self._sizes(self._x, self._b - pencil.forward(self._x))
        deviations = prior_deviations(self._dims, self._terms, weights)
        expected = np.zeros_like(observed)
        for number, (white, noise) in enumerate(self._draws):
            truth = Grid(self._dims).from_cosines(deviations * white)
            right = precision.of_penalty(truth) - pencil.adjoint(noise)
            error = precision.solve(right, self._rtol, self._steps, self._errors[number])
            expected += self._sizes(truth - error, noise + pencil.forward(error))
            self._errors[number] = error
        return Moments(observed, expected / len(self._draws))

    def _sizes(self, x: Array, residual: Array) -> Array:
        roughness = _roughness(x.reshape(self._dims), self._terms)
        return np.array([*roughness, vectors.sum_of_squares(residual)])

    def _precision(self, weights: Array) -> Precision:
        penalty = weighted_differences(dict(zip(self._terms, weights, strict=True)), self._system)
        pencil = Pencil.of(self._pencil.op, penalty)
        older, inverse = self._built
        is_fresh = abs(weights - older).sum() < (1 - 1 / _STALE) * min(weights.sum(), older.sum())
        precision = Precision(pencil, pencil.penalty_scale**2, inverse if is_fresh else None)
        self._built = older if is_fresh else weights, precision.inverse
        return precision


def prior_deviations(dims: Shape, terms: list[Difference], weights: Array) -> Array:
    """Of the cosines, if x were mirrored at its borders."""
    parts = [np.zeros(n) for n in dims]
    for weight, (order, axis) in zip(weights, terms, strict=True):
        parts[axis] += weight * difference_eigenvalues(dims[axis]) ** order
    return functools.reduce(np.add.outer, parts).ravel() ** -0.5
