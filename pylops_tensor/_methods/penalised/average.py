"""The posterior of a curve, averaged over the penalty's shape and its weight mu.

A shape is a set of proportions of the identity, the gradient and the curvature, and is stated in
half-waves along the curve, so that the grid has no part in it. With the singular values s of the
operator in standard form, the fit keeps the shares ``f = s^2 / (s^2 + mu)`` of the data. Each pair
of shape and mu counts by its evidence, times a prior for log(mu) whose square, for m data, is
``(sum f^2 - (sum f)^2 / m) / (1 + sum f)``. Above the line is Jeffreys' prior, which vanishes where
mu no longer matters, and where signal cannot be told from noise; if sigma is known, its second term
is absent. Below the line is what keeps it from favouring rough fits.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.spatial.distance
import scipy.special

from ..._checks import EPS
from ..._kernels.grid import difference_eigenvalues
from ..._typing import Array
from .dense_pair import gather, is_small, operator_matrix
from .pencil import Pencil

# In half-waves along the curve. Chosen on the choosing half of benchmarks/scoreboard.py.
_FREE, _FIRST_CORNER, _CORNER_STEP = 0.1, 1.0, 4.0
_MUS = np.exp(np.arange(-55, 7, 0.25))  # over the largest s^2
_UNLIKELY = 1e-3  # beside the most probable pair. Such a one does not stand for the average
_POWER = 0.5  # of the probabilities in a choice, since no curve keeps to one of these priors
_DRAWS = 128  # pairs that stand for all
_AS_GOOD = 1.05  # a ratio of expected errors


class Spread(NamedTuple):
    """``E (x - mean) (x - mean)'`` in the cosine basis. If x is complex, half of that."""

    block: Array  # of the slowest cosines
    tail: Array  # the variances of the others


class _Fits:
    """Those of one shape. Rows are for its `mus`, and x is in the cosine basis.

    All is NumPy's: SciPy's BLAS has threads of its own, which would compete.
    """

    def __init__(self, shape: Array, size: int, a: Array, b: Array) -> None:
        waves = a.shape[1]
        root = np.linalg.inv(np.linalg.cholesky(_precision(shape, size, waves)).T)
        self.tail = 1 / _eigenvalues(shape, size)[waves:]  # the prior's variances, for a mu of 1
        left, values, right = np.linalg.svd(a @ root)
        padding = 0, len(root) - len(values)
        self.shape, self.basis = shape, root @ right.conj().T
        self._lengths = np.sum(abs(self.basis) ** 2, axis=0)  # squared
        self.mus = _MUS[:, None] * (values[0] ** 2 or 1.0)
        along, outside = np.split(b @ left.conj(), [len(values)])
        self._along, self._values = np.pad(along, padding), np.pad(values, padding)
        self.objective = self.mus * self.gains @ abs(self._along) ** 2 + np.sum(abs(outside) ** 2)

    @property
    def gains(self) -> Array:
        return 1 / (self._values**2 + self.mus)

    def solutions(self, rows: int | slice = slice(None)) -> Array:
        return (self._values * self._along / (self._values**2 + self.mus[rows])) @ self.basis.T

    def variance(self, row: int) -> float:
        """The posterior's, summed over x, for noise of variance 1."""
        (mu,) = self.mus[row]
        return float(np.sum(self._lengths / (self._values**2 + mu)) + self.tail.sum() / mu)

    def log_probabilities(self, count: int, parts: int, noise: float | None) -> Array:
        """For `count` data, of `parts` real numbers each. `noise` is the variance of one."""
        shares = self._values**2 * self.gains
        information = np.sum(shares**2, axis=1)
        if noise is None:
            information -= shares.sum(axis=1) ** 2 / count
            misfit = parts * count * np.log(self.objective)
        else:
            misfit = self.objective / noise
        prior = information.clip(np.finfo(float).tiny) / (1 + shares.sum(axis=1))
        volume = -parts * np.log(self.mus * self.gains).sum(axis=1)
        return (np.log(prior) - volume - misfit) / 2


def average(
    pencil: Pencil, b: Array, noise: float | None, waves: int, best: Array, has_background: bool
) -> tuple[Array, Spread]:
    """The weights that stand for the average, and the spread about their solution.

    If the signal outweighs the noise, those are the `best` by the evidence, unless others are
    safer: the average of a smooth curve is rougher, and errs more. Under a weaker signal they are
    those whose solution is nearest to the average. `b` has norm 1, and is taken to see only the
    slowest cosines, of which there are `waves`.
    """
    size, parts = pencil.op.domain.size, 1 + pencil.op.domain.is_complex
    count = pencil.op.range.real_dimension // parts
    a, b = _in_cosines(pencil, b, waves)
    shapes = _shapes(size, min(waves, count), has_background)
    if waves < size:  # the slow cosines cannot judge a white prior, which lies mostly in the others
        shapes = [shape for shape in shapes if shape[1:].any()]
    fits = [_Fits(shape, size, a, b) for shape in shapes]
    chances = scipy.special.softmax([fit.log_probabilities(count, parts, noise) for fit in fits])
    objectives = np.array([fit.objective for fit in fits])
    noises = np.full_like(objectives, noise) if noise else objectives / max(parts * count - 2, 1)
    if np.sum(chances * objectives) < 1 / 2:
        x = np.linalg.solve(a.conj().T @ a + _precision(best, size, waves), b @ a.conj())
        weights, x = _safer(fits, chances, parts * noises, x) or (best, x)
    else:
        weights, x = _nearest(fits, chances)

    block, tail = np.zeros((waves, waves), a.dtype), np.zeros(size - waves)
    for chance, scales, fit in zip(chances, chances * noises, fits, strict=True):
        if not chance.max() > EPS:
            continue
        offsets = fit.solutions() - x
        block += (fit.basis * (scales @ fit.gains)) @ fit.basis.conj().T
        block += (offsets.T * chance) @ offsets.conj() / parts
        tail += np.sum(scales @ (1 / fit.mus)) * fit.tail
    return weights, Spread(block, tail)


def _safer(
    fits: list[_Fits], chances: Array, noises: Array, x: Array
) -> tuple[Array, Array] | None:
    """The weights of the least error in geometric mean, and their solution, if that beats `x`.

    One large coefficient of noise can make a rough prior the most probable. But that prior is
    unsure of its x, and loses little by the smooth solution, whose own prior would lose much.
    """
    odds, shares = chances**_POWER, (np.arange(_DRAWS) + 1 / 2) / _DRAWS
    pairs = np.unravel_index(np.searchsorted(odds.cumsum(), shares * odds.sum()), odds.shape)
    drawn = [(fits[which], row) for which, row in zip(*pairs, strict=True)]
    solutions = np.array([*(fit.solutions(row) for fit, row in drawn), x])
    variances = noises[pairs] * [fit.variance(row) for fit, row in drawn]
    points = solutions.view(float)
    squares = scipy.spatial.distance.cdist(points, points[:-1], "sqeuclidean") + variances
    errors = np.exp(np.log(squares).mean(axis=1) / 2)
    if errors[-1] <= _AS_GOOD * errors.min():
        return None
    fit, row = drawn[errors.argmin()]
    return fit.shape * fit.mus[row], fit.solutions(row)


def _nearest(fits: list[_Fits], chances: Array) -> tuple[Array, Array]:
    """The weights whose solution is nearest to the average, and that solution."""
    mean = sum(chance @ fit.solutions() for chance, fit in zip(chances, fits, strict=True))
    distances = np.array([np.linalg.norm(fit.solutions() - mean, axis=1) for fit in fits])
    distances[chances < _UNLIKELY * chances.max()] = np.inf
    which, row = np.unravel_index(distances.argmin(), distances.shape)
    return fits[which].shape * fits[which].mus[row], fits[which].solutions(int(row))


def _shapes(size: int, resolved: int, has_background: bool) -> list[Array]:
    """A lower order takes over below a corner. Beyond what is `resolved`, all corners are alike."""
    unit = (np.pi / size) ** 2
    steps = math.ceil(math.log(resolved / _FIRST_CORNER, _CORNER_STEP))
    corners = unit * (_FIRST_CORNER * _CORNER_STEP ** np.arange(steps)) ** 2
    free = unit * _FREE**2
    shapes = [(free, 1, 0), (free**2, 0, 1), *((free * c, c, 1) for c in corners)]
    if not has_background:
        shapes += [(1, 0, 0), *((c, 1, 0) for c in corners), *((c**2, 0, 1) for c in corners)]
    return list(np.array(shapes, float))


def _eigenvalues(shape: Array, size: int) -> Array:
    """Of the penalty's matrix, if the curve were mirrored at its ends."""
    return np.polyval(shape[::-1], difference_eigenvalues(size))


def _precision(shape: Array, size: int, waves: int) -> Array:
    """That of the slowest cosines under the prior: a Schur complement."""
    ends = np.zeros((2, size))  # the second differences that mirroring adds, to be taken away
    ends[0, :2] = ends[1, -2:] = 1, -1
    slow, fast = np.split(scipy.fft.dct(ends, norm="ortho") * shape[2] ** 0.5, [waves], axis=1)
    values = _eigenvalues(shape, size)
    coupling = np.eye(2) - (fast / values[waves:]) @ fast.T
    return np.diag(values[:waves]) - slow.T @ np.linalg.solve(coupling, slow)


def _in_cosines(pencil: Pencil, b: Array, waves: int) -> tuple[Array, Array]:
    """The operator and the data, turned so that they have no more rows than columns."""
    domain, data = pencil.op.domain, pencil.op.range
    cosines = (scipy.fft.idct(np.eye(1, domain.size, k)[0], norm="ortho") for k in range(waves))
    if is_small(pencil):
        matrix = operator_matrix(pencil)[:, :: 1 + domain.is_complex]
        images = [matrix @ each for each in cosines]
    else:
        images = [gather(data, pencil.forward(each.astype(domain.dtype))) for each in cosines]
    columns = np.array([*images, gather(data, b)])
    triangle = np.asarray(
        np.linalg.qr(columns.view(complex if domain.is_complex else float).T, "r")
    )
    return triangle[:, :-1], triangle[:, -1]
