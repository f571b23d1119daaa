"""Exact Tikhonov regularisation in a basis that makes the operator diagonal."""

import functools
import math
from typing import Any

import numpy as np

from .. import _memory
from .._checks import with_precision
from .._kernels import vectors
from .._kernels.spectra import Diagonalisation
from .._krylov.maps import NonFiniteError
from .._operators.base import is_plain
from .._parameter import criteria, well_posed
from .._parameter.curves import VANISHING, Histogram, Spectrum
from .._parameter.discrepancy import match_residual
from .._typing import Array
from .accuracy import RULE_ACCURACY, Sensitivity, rounding_limit, singular, spoiled_by_rounding
from .goal import NO_CORNER, NON_FINITE, Goal, contradiction, overdamped, rounding_margin
from .info import Search, SolveInfo, warn_unless_converged
from .problem import Problem, less_memory, pose

SPECTRAL_RULES = ("discrepancy", "quadrature", *criteria.NAMES)

_LONGEST_UNBINNED = 2**13


class DiagonalProblem:
    """The data's coefficients in the singular basis, scaled like a `Spectrum`."""

    def __init__(self, basis: Diagonalisation, unit_data: Array, is_damped: bool) -> None:
        self._basis = basis
        self._values = functools.partial(basis.values, None if is_damped else unit_data.dtype)
        dtype = with_precision(complex, unit_data.dtype) if basis.is_complex else unit_data.dtype
        self._is_real = unit_data.dtype.kind != "c"
        data = np.asarray(unit_data, dtype)
        self._coefficients = basis.analyse_data(data)
        self._outside = 0.0
        self._outside_count = data.size - self._coefficients.size
        if self._outside_count:  # 1 - ||c||^2 would cancel
            self._outside = basis.synthesise_data.update(self._coefficients, data, -1.0, data, 1.0)

    def spectrum(self) -> Spectrum:
        """With degrees of freedom counted over the reals."""
        if self._coefficients.size <= _LONGEST_UNBINNED:
            values = np.concatenate([_squared(piece) for _, piece in self._values()])
            inside = Spectrum(values, _squared(self._coefficients), np.ones(values.size))
        else:
            histogram = Histogram()
            for where, piece in self._values():
                histogram.add(_squared(piece), _squared(self._coefficients[where]))
            inside = histogram.spectrum()
        return Spectrum(
            np.r_[inside.values, 0],
            np.r_[inside.energies, self._outside],
            np.r_[inside.counts, self._outside_count] * (1 if self._is_real else 2),
        )

    def is_singular(self) -> bool:
        return not all(piece.all() for _, piece in self._values())

    def residual(self, mu: float) -> float:
        """The residual norm from the whole spectrum, not its histogram."""
        mu, squares = max(mu, VANISHING), self._outside
        for where, piece in self._values():
            left = mu / (_squared(piece) + mu)
            squares += vectors.sum_of_squares(left * self._coefficients[where])
        return math.sqrt(squares)

    def solve(self, mu: float) -> tuple[Array, float]:
        """The solution over a gain that keeps it in range, and the gain. Uses up the data."""
        mu, gain = max(mu, VANISHING), 1 / (1 + mu)
        for where, piece in self._values():
            self._coefficients[where] *= piece.conj() / (gain * (_squared(piece) + mu))
        x = self._basis.synthesise_solution(self._coefficients)
        del self._coefficients
        return np.ascontiguousarray(x.real) if self._is_real else x, gain


def _squared(values: Array) -> Array:
    return np.square(np.abs(values) if values.dtype.kind == "c" else values, dtype=np.float64)


def solve_diagonalised(
    problem: Problem, basis: Diagonalisation, goal: Goal
) -> tuple[Array, SolveInfo]:
    """The flat solution and its record, without a warning."""
    op, data = problem.op, problem.op.range.empty()
    try:
        data_norm = problem.first_residual(data)
    except NonFiniteError:
        return problem.first_guess(), goal.report(NON_FINITE, math.inf, math.nan)
    if verdict := goal.already_met(data_norm):
        return problem.first_guess(), goal.report(verdict, math.inf, data_norm)
    is_damped = bool(goal.mu) or goal.rule in criteria.NAMES
    diagonal = DiagonalProblem(basis, vectors.divide(data, data_norm, data), is_damped)
    del data
    spectrum = diagonal.spectrum()
    ceiling = goal.ceiling(data_norm, op.eps)
    criterion = goal.criterion(data_norm, op.range.real_dimension)

    if goal.mu is not None:
        mu = goal.mu / basis.scale / basis.scale
        verdict = singular(op.eps > 1e-10) if goal.mu == 0 and diagonal.is_singular() else None
    elif criterion is not None:
        grid = criteria.search_grid(spectrum.top or 1.0, op.eps)
        mu = criterion.minimise(spectrum, grid) if spectrum.top else math.inf
        if breach := criterion.breach(spectrum, grid[grid >= mu]):
            mu = breach.start
        verdict = NO_CORNER if goal.rule == "lcurve" and not grid[-1] < mu < grid[0] else None
    else:
        mu = _match_noise(diagonal, spectrum, goal, data_norm, op.eps)
    mu = min(mu, 1 / VANISHING)

    predicted = math.sqrt(spectrum.norms(np.array([max(mu, VANISHING)])).residual[0]) * data_norm
    is_singular = bool(goal.mu) and diagonal.is_singular()
    step, gain = diagonal.solve(mu)
    try:
        x = problem.solution(step, gain * (data_norm / basis.scale))
        residual = problem.residual(x, op.range.empty())
    except NonFiniteError:
        x, residual, verdict = problem.first_guess(), data_norm, NON_FINITE
    if verdict is None and ceiling is not None and residual > ceiling:
        verdict = goal.unreachable(residual)
    size = max(data_norm, problem.b_norm)
    removed = residual / data_norm
    if verdict is None and ceiling is None:
        smallest, largest = spectrum.extreme_singular_values()
        solution = max(map(op.domain.norm, (x, x if problem.x0 is None else problem.x0)))
        norms = Sensitivity(
            op.eps, mu, largest, size / data_norm, solution / data_norm * basis.scale, removed
        )
        if criterion is None:
            error = norms.error(0 if is_singular else smallest)
            is_spoiled = error > rounding_limit(op.eps)
        else:
            error = (
                math.inf
                if criterion.wants_more_digits(spectrum, mu, op.eps)
                else norms.error(smallest)
            )
            is_spoiled = error > RULE_ACCURACY and removed > rounding_margin(op.eps) * norms.data
        verdict = spoiled_by_rounding(error, op.eps, goal.mu) if is_spoiled else None
    if (
        verdict is None
        and criterion is not None
        and criterion.may_overdamp(op.shape)
        and (
            well_posed.takes_signal_for_noise(spectrum, mu)
            or (well_posed.damps_the_bulk(spectrum, mu) and well_posed.has_plateau(spectrum, mu))
        )
    ):
        verdict = overdamped(removed, "mu=0")
    verdict = verdict or contradiction(residual, predicted, size, op.eps) or goal.success(removed)
    search = Search(spectrum, criterion, basis.scale, data_norm, ceiling)
    return x, goal.report(verdict, math.sqrt(mu) * basis.scale, residual, search=search)


def _match_noise(
    diagonal: DiagonalProblem, spectrum: Spectrum, goal: Goal, data_norm: float, eps: float
) -> float:
    """Quadrature aims at the noise itself, where its two bounds meet; discrepancy at eta times."""
    noise = (goal.noise_norm or 0.0) / data_norm
    if noise == 0:
        return 0.0
    # Aim inside the band by more than the rounding errors of the true residual.
    scatter = math.sqrt(spectrum.counts.sum())
    margin = min(rounding_margin(eps) + 8 * eps / noise / scatter + (8 * eps / noise) ** 2, 0.5)
    high = goal.eta * noise * (1 - margin)
    targets = [min(noise * (1 + margin), high), high] if goal.rule == "quadrature" else [high]
    for target in targets:
        aim = target
        for _ in range(3):  # each round removes the histogram's error to first order
            if (mu := match_residual(spectrum, aim)) == 0:
                break
            ratio = target / diagonal.residual(mu)
            if abs(ratio - 1) <= margin / 2:
                return mu
            aim = min(aim * ratio, 1 - 1e-15)
        else:
            return mu
    return 0.0


def require_structure(op: Any) -> None:
    if not is_plain(op):
        raise TypeError(
            f"A {type(op).__name__} has no factors to decompose. Use gkb_tikhonov, which takes "
            "any operator, or describe it as a KroneckerProduct, Sylvester or Stein."
        )


def spectral_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    rule: str | None = None,
    mu: float | None = None,
    x0: Any = None,
) -> tuple[Array, SolveInfo]:
    """Minimise ``||op x - b||^2 + mu ||x - x0||^2`` exactly, by decomposing the factors.

    The decompositions stay with `op`, so another `b` or `mu` costs only the changes of basis.

    Parameters
    ----------
    op : KroneckerProduct, Sylvester, Stein, ModeProduct or Einstein
        The factors of `Sylvester` and `Stein` must be normal: symmetric, Hermitian, skew or
        circulant, for instance.
    b, noise_norm, eta, x0
        As in `gkb_tikhonov`.
    rule : {"discrepancy", "quadrature", "gcv", "upre", "lcurve"}, optional
        By default "discrepancy" if `noise_norm` is given, and "gcv" if not. "discrepancy" makes
        the residual ``eta * noise_norm``, and "quadrature" makes it `noise_norm`.
    mu : float, optional
        A fixed parameter, instead of `noise_norm` and `rule`. 0 solves a well-posed equation.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        The chosen `mu`, the true residual, and whether the criterion was met.

    Raises
    ------
    TypeError, ValueError
        If `op` has no factors, or they are not normal where they must be.
    MemoryError
        If the decompositions or the work space would not fit.

    Warns
    -----
    ConvergenceWarning
        If `noise_norm` cannot be reached, or ``mu=0`` meets a singular equation.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, spectral_tikhonov
    >>> a = np.array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, info = spectral_tikhonov(Sylvester([a, a, a]), np.full((2, 2, 2), 3.0), mu=0)
    >>> info.converged, np.allclose(x, 1)
    (True, True)
    """
    goal = Goal.checked(noise_norm, eta, rule, mu, SPECTRAL_RULES)
    require_structure(op)
    problem = pose(op, b, x0)
    basis = op._diagonalisation()
    largest = max(problem.op.domain.vector_bytes, problem.op.range.vector_bytes)
    _memory.require(
        (7 if basis.is_complex else 4) * largest,
        "The change of basis",
        less_memory(problem.b.dtype),
    )
    x, info = solve_diagonalised(problem, basis, goal)
    warn_unless_converged(info)
    return problem.to_caller(x), info
