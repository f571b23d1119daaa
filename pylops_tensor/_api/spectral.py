"""`spectral_tikhonov` as users call it."""

from typing import Any

from .. import _memory
from .._methods.penalised.estimator import AtTheOrigin
from .._methods.penalised.scaled_problem import ScaledProblem
from .._methods.penalised.shared_basis import InSharedBasis, SharedBasis
from .._methods.search import search
from .._methods.spectral import TENSORS, solve_diagonalised
from .._problem.labels import by_label
from .._problem.penalty import is_automatic
from .._problem.problem import Problem, check_problem
from .._problem.stopping import Stopping
from .._problem.structured_map import require_formula, structured_map
from .._problem.system import check_system, less_memory
from .._rules.rules import Rule, check_rule
from .._run.info import SolveInfo, warn_unless_converged
from .._run.run import History, Run, Steps
from .._structure.diagonalisation import Diagonalisation
from .._structure.kronecker_sum import KroneckerSum
from .._terms.priors import Quadratic
from .._typing import Array

SPECTRAL_RULES = "discrepancy", "quadrature", "picard", "gcv", "upre", "lcurve"

_REAL_TENSORS = 4  # that a real change of basis takes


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
    penalty: Any = None,
    axes: Any = None,
) -> tuple[Array, SolveInfo]:
    """Minimise ``||op x - b||^2 + mu ||L (x - x0)||^2`` exactly, by decomposing the factors.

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
    penalty, axes : optional
        As in `gkb_tikhonov`, but for "auto". ``L'L`` must share its eigenvectors with ``op' op``,
        as differences do with the identity, and with a symmetric blur that reflects at the borders.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        The chosen `mu`, the true residual, and whether the criterion was met.

    Raises
    ------
    TypeError, ValueError
        If `op` has no factors, they are not normal where they must be, or `penalty` does not share
        their basis.
    MemoryError
        If the decompositions or the work space would not fit.

    Warns
    -----
    ConvergenceWarning
        If `noise_norm` cannot be reached, or ``mu=0`` meets a singular equation.

    Notes
    -----
    With ``op = U diag(s) V'``, the solution is ``x0 + V diag(s / (s^2 + mu)) U' (b - op x0)``. U
    and V are Kronecker products of the factors' own bases, and are never formed.

    References
    ----------
    Hansen, Nagy and O'Leary, Deblurring Images: Matrices, Spectra, and Filtering, SIAM (2006).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, spectral_tikhonov
    >>> a = np.array([[2.0, -1.0], [-1.0, 2.0]])
    >>> x, info = spectral_tikhonov(Sylvester([a, a, a]), np.full((2, 2, 2), 3.0), mu=0)
    >>> info.converged, np.allclose(x, 1)
    (True, True)
    """
    chosen = check_rule(noise_norm, eta, rule, mu, SPECTRAL_RULES)
    if penalty is not None or axes is not None:
        return _with_a_penalty(op, b, x0, Quadratic(penalty, axes), chosen)
    known = require_formula(
        op, "to decompose", "Use gkb_tikhonov, which takes any operator, or describe it"
    )
    system = check_system(op, b, x0, needs_adjoint=False, accelerate=False)
    basis = Diagonalisation.of(*known)
    largest = max(system.op.domain.vector_bytes, system.op.range.vector_bytes)
    _memory.require(
        (TENSORS if basis.is_complex else _REAL_TENSORS) * largest,
        "The change of basis",
        less_memory(system.b.dtype),
    )
    x, info = solve_diagonalised(Problem(system, chosen, Stopping(0)), basis)
    warn_unless_converged(info)
    return system.to_caller(x), info


def _with_a_penalty(
    op: Any, b: Any, x0: Any, prior: Quadratic, rule: Rule
) -> tuple[Array, SolveInfo]:
    if is_automatic(prior.penalty):
        raise ValueError("penalty='auto' needs gkb_tikhonov. Or give 'gradient' or 'curvature'.")

    def solve(problem: Problem, history: History) -> Steps:
        scaled = ScaledProblem(problem)
        if not scaled.signal:
            return (yield from search(rule, AtTheOrigin(scaled, history)))
        read = structured_map(op, scaled.pencil.op.domain.dtype, expand=True)
        known = read.expression if read else None
        if not (
            isinstance(known, KroneckerSum) and (basis := SharedBasis.of(scaled.pencil, known))
        ):
            raise ValueError(
                "No one Kronecker basis was found that diagonalises both op' op and the penalty, "
                "which must be named or a KroneckerProduct. gkb_tikhonov takes any penalty."
            )
        return (yield from search(rule, InSharedBasis(scaled, history, basis)))

    problem = check_problem(op, b, prior, rule, Stopping(1), x0=x0)
    x, info = Run(problem, solve).complete()
    warn_unless_converged(info)
    return problem.system.to_caller(x), info
