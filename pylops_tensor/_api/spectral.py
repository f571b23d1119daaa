"""`spectral_tikhonov` as users call it."""

from typing import Any

from .. import _memory
from .._methods.spectral import solve_diagonalised
from .._problem.labels import by_label
from .._problem.problem import Problem
from .._problem.stopping import Stopping
from .._problem.structured_map import require_formula
from .._problem.system import check_system, less_memory
from .._rules.rules import check_rule
from .._run.info import SolveInfo, warn_unless_converged
from .._structure.diagonalisation import Diagonalisation
from .._typing import Array

SPECTRAL_RULES = "discrepancy", "quadrature", "picard", "gcv", "upre", "lcurve"

_REAL_TENSORS, _COMPLEX_TENSORS = 4, 7  # that a change of basis takes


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
    x, info = solve_diagonalised(Problem(system, chosen, Stopping(0)), basis)
    warn_unless_converged(info)
    return system.to_caller(x), info
