"""Exact Tikhonov regularisation in a basis that makes the operator diagonal."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _memory
from .._kernels import vectors
from .._krylov.maps import NonFiniteError
from .._problem.labels import by_label
from .._problem.options import CURVE_RULES, ParameterChoice
from .._problem.structured_map import require_formula
from .._problem.system import LinearSystem, check_system, less_memory
from .._rules import criteria, picard
from .._rules.bands import Bands
from .._rules.colour import Residuals
from .._rules.curves import VANISHING, Spectrum
from .._rules.discrepancy import match_residual
from .._run import overdamping, verdicts
from .._run.accuracy import Sensitivity, rounding_limit
from .._run.info import SolveInfo, Status, Verdict, report, warn_unless_converged
from .._run.iterate import Iterate
from .._run.probes import probe_count
from .._structure.diagonalisation import Diagonalisation
from .._typing import Array
from .diagonal import DiagonalProblem
from .krylov.verification import overdamps, verify_criterion
from .window import Window

SPECTRAL_RULES = ("discrepancy", "quadrature", *CURVE_RULES)

# Of the noise. To aim lower still, for fear of rounding errors, would be to fit it.
_WIDEST_MARGIN = 0.1
# Times the precision: the error of a true residual. Each is tried if the one before was too small.
_ROUNDINGS = 0.5, 2, 8
_REAL_TENSORS, _COMPLEX_TENSORS = 4, 7  # that a change of basis takes


def solve_diagonalised(
    system: LinearSystem, basis: Diagonalisation, choice: ParameterChoice
) -> tuple[Array, SolveInfo]:
    """The flat solution and its record, without a warning."""
    iterate = Iterate(system)
    if (verdict := verdicts.at_the_start(system, choice)) is None:
        try:
            iterate, choice, verdict = _solve_within_rounding(system, basis, choice)
        except NonFiniteError:
            verdict = verdicts.NON_FINITE
    return iterate.x, report(iterate, choice, verdict)


def _solve_within_rounding(
    system: LinearSystem, basis: Diagonalisation, choice: ParameterChoice
) -> tuple[Iterate, ParameterChoice, Verdict]:
    for rounding in _ROUNDINGS:
        iterate, revised, verdict = _solve(system, basis, choice, rounding * system.op.eps)
        if verdict[0] is not Status.NOISE_UNREACHABLE or iterate.mu == 0:
            break
    return iterate, revised, verdict


def _solve(
    system: LinearSystem, basis: Diagonalisation, choice: ParameterChoice, rounding: float
) -> tuple[Iterate, ParameterChoice, Verdict]:
    op, criterion, data = system.op, choice.criterion(system), system.op.range.empty()
    vectors.divide(data, system.first_residual(data), data)
    diagonal = DiagonalProblem(basis, data, is_damped=bool(choice.mu or criterion))
    del data
    spectrum, has_corner = diagonal.spectrum(), True

    grid = criteria.search_grid(spectrum.top or 1.0, op.eps)
    residuals_at = functools.partial(_residuals, diagonal, system)
    if choice.rule == "picard":
        fit = picard.fit(Bands.of_spectrum(spectrum), residuals_at, choice.stated_sigma(system))
        choice = replace(choice, fit=fit)

    if choice.mu is not None:
        mu = choice.mu / basis.scale / basis.scale
    elif choice.fit is not None:
        mu = max(choice.fit.mu, grid[-1])
    elif criterion is not None:
        mu = criterion.choose(spectrum, grid)[0] if spectrum.top else math.inf
        has_corner = choice.rule != "lcurve" or grid[-1] < mu < grid[0]
    else:
        choice = choice.allowing_for_chance(spectrum, system, residuals_at)
        mu = _match_noise(diagonal, spectrum, choice, system, rounding)
    mu = min(mu, 1 / VANISHING)

    is_singular = choice.mu is not None and diagonal.is_singular()
    step, gain = diagonal.solve(mu)
    x = system.solution(step, gain * (system.data_norm / basis.scale))
    predicted = math.sqrt(spectrum.norms(np.array([max(mu, VANISHING)])).residual[0])
    iterate = Iterate(system, lambda: x, 0, basis.scale, mu, predicted, curve=spectrum)
    verdict = _verify(iterate, spectrum, choice, is_singular)
    return iterate, choice, verdict if has_corner else verdicts.NO_CORNER


def _residuals(diagonal: DiagonalProblem, system: LinearSystem, mu: Array) -> Residuals:
    window, probes = Window(system), probe_count(system.op)
    if window.whole == diagonal.data_shape:
        return window.residuals(mu, *diagonal.residuals(mu, window.box, probes))
    everything = [slice(None)] * len(diagonal.data_shape)
    return window.residuals(mu, *map(window, diagonal.residuals(mu, everything, probes)))


def _verify(
    iterate: Iterate, spectrum: Spectrum, choice: ParameterChoice, is_singular: bool
) -> Verdict:
    eps, ceiling = iterate.system.op.eps, choice.ceiling(iterate.system)
    smallest, largest = spectrum.extreme_singular_values()
    if choice.mu is not None:
        error = Sensitivity.of(iterate, largest).error(0 if is_singular else smallest)
        if error > rounding_limit(eps):
            return verdicts.spoiled_by_rounding(error, eps, choice)
    elif ceiling is not None and iterate.residual_norm > ceiling:
        return verdicts.unreachable(iterate, choice)
    verdict = verify_criterion(iterate, choice, largest)
    has_plateau = functools.partial(overdamping.has_plateau, spectrum, iterate.mu)
    if verdict[0] is Status.CONVERGED and overdamps(iterate, choice, spectrum, has_plateau):
        return verdicts.overdamped(iterate)
    return verdict


def _match_noise(
    diagonal: DiagonalProblem,
    spectrum: Spectrum,
    choice: ParameterChoice,
    system: LinearSystem,
    rounding: float,
) -> float:
    """Quadrature aims at the noise itself, where its two bounds meet; discrepancy at eta times."""
    noise = (choice.noise_norm or 0.0) / system.data_norm
    if noise == 0:
        return 0.0
    # Aim inside the band by more than the rounding errors of the true residual.
    scatter = math.sqrt(spectrum.counts.sum())
    margin = system.op.margin + rounding / noise / scatter + (rounding / noise) ** 2
    margin = min(margin, _WIDEST_MARGIN)
    high = choice.eta * noise * (1 - margin)
    targets = [min(noise * (1 + margin), high), high] if choice.rule == "quadrature" else [high]
    for target in targets:
        aim = target
        for _ in range(3):  # each round removes the histogram's error to first order
            if (mu := match_residual(spectrum, aim)) == 0:
                break
            ratio = target / diagonal.residual(mu)
            if abs(ratio - 1) <= margin / 2:
                return mu
            aim = min(aim * ratio, np.nextafter(1, 0))
        else:
            return mu
    return 0.0


@by_label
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

    The decompositions stay with our operators: another `b` or `mu` costs only changes of basis.

    Parameters
    ----------
    op : operator or matrix
        One of ours, or what proves to be a multiple of one: a separable ``Convolve2D``, a
        ``Laplacian`` or ``KroneckerProduct([K1, K2]) + s * Identity``, for instance. The factors
        of a Sylvester or Stein form must be normal: symmetric, Hermitian, skew or circulant.
    b, noise_norm, eta, x0
        As in `gkb_tikhonov`.
    rule : {"discrepancy", "quadrature", "picard", "gcv", "upre", "lcurve"}, optional
        By default "discrepancy" if `noise_norm` is given, and "picard" if not. "discrepancy" makes
        the residual ``eta * noise_norm``, and "quadrature" makes it `noise_norm`.
    mu : float, optional
        A fixed parameter, instead of `noise_norm` and `rule`. 0 gives least squares.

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
    choice = ParameterChoice.checked(noise_norm, eta, rule, mu, SPECTRAL_RULES)
    known = require_formula(
        op, "to decompose", "Use gkb_tikhonov, which takes any operator, or describe it"
    )
    system = check_system(op, b, x0, needs_adjoint=False, accelerate=False)
    basis = Diagonalisation.of(*known)
    largest = max(system.op.domain.vector_bytes, system.op.range.vector_bytes)
    _memory.require(
        (_COMPLEX_TENSORS if basis.is_complex else _REAL_TENSORS) * largest,
        "The change of basis",
        less_memory(system.b.dtype),
    )
    x, info = solve_diagonalised(system, basis, choice)
    warn_unless_converged(info)
    return system.to_caller(x), info
