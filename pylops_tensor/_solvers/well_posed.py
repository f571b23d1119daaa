"""`solve` and `inverse` as users call them. The methods are in `equation`."""

import math
import time
import warnings
from typing import Any

import numpy as np
import pylops

from .._boundary.options import ParameterChoice
from .._boundary.system import LinearSystem, check_equation, check_square, declared_shape
from .._checks import float_type, numeric_array, real_number, whole_number, with_precision
from .._krylov.maps import NonFiniteError
from .._operators.foreign import is_operator
from .._typing import Array
from . import verdicts
from .accuracy import rounding_limit, solves_every_row
from .equation import Outcome, Structure, apply_scaled, gain_of, gmres, refine
from .gkb import gkb_tikhonov
from .info import ConvergenceWarning, SolveInfo, Status, Verdict, report, warn_unless_converged
from .iterate import Iterate

_REGULARISE = (
    "If b is noisy or any solution will do, use gkb_tikhonov or spectral_tikhonov, which "
    "regularise it."
)


def solve(
    op: Any, b: Any, *, rtol: float | None = None, maxiter: int | None = None, show: bool = False
) -> tuple[Array, SolveInfo]:
    """Solve the square, well-posed equation ``op x = b``.

    Sylvester, Stein and Kronecker operators of any order and with any factors are solved directly,
    as are their multiples and shifts, sums of two Kronecker products, and the finite-element form
    with mass matrices. Anything else goes to GMRES, preconditioned by its structured part.

    Parameters
    ----------
    op : operator or matrix
        It needs no adjoint. The decompositions stay with our operators, for the next `b`.
    b : array_like
        In the shape ``op.dimsd`` or flat, with a last axis for several right-hand sides if need be.
        Single precision gives a result in single precision.
    rtol : float, optional
        The largest backward error, ``||op x - b|| / (||op|| ||x|| + ||b||)``, that counts as
        success. By default 4e-11, or 2e-5 in single precision. A direct solve does better.
    maxiter : int, optional
        The most steps of GMRES for each right-hand side. By default 5000.
    show : bool, optional
        Print the method and the outcome.

    Returns
    -------
    x : numpy.ndarray
        The solution: in the shape ``op.dims`` or flat, as `b` was.
    info : SolveInfo
        Its `mu` is 0, and `iterations` is 0 for a direct solve.

    Warns
    -----
    ConvergenceWarning
        If the equation is singular or nearly so, or GMRES does not converge.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, solve
    >>> jordan = np.array([[1.0, 1.0], [0.0, 1.0]])
    >>> op = Sylvester([jordan] * 3)
    >>> x, info = solve(op, op @ np.ones((2, 2, 2)))
    >>> info.converged, np.allclose(x, 1)
    (True, True)
    """
    rtol = None if rtol is None else real_number(rtol, "rtol")
    steps = 5000 if maxiter is None else whole_number(maxiter, "maxiter")
    op, start = check_square(op), time.time()
    system, columns, shape = check_equation(op, b)
    structure = Structure.of(op) if columns.any() else None
    x, info = _solve(system, structure, columns, system.op.margin if rtol is None else rtol, steps)
    if show:
        print(f"solve: {op.shape[0]} unknowns in {time.time() - start:.2f} s. {info.message}")
    warn_unless_converged(info)
    return x.reshape(shape), info


def _solve(
    system: LinearSystem, structure: Structure | None, columns: Array, rtol: float, maxiter: int
) -> tuple[Array, SolveInfo]:
    op, x = system.op, np.zeros_like(columns)
    iterate, outcomes = Iterate(system, mu=0.0), []
    verdict: Verdict = Status.NOTHING_TO_SOLVE, "b is zero, and so is x."
    if structure is not None:
        try:
            gain = structure.gain = structure.gain or gain_of(op)
            rtol = max(rtol, 50 * op.eps)
            if structure.direct is not None:
                with np.errstate(over="ignore"):
                    x = np.asarray(apply_scaled(structure.direct, columns), columns.dtype)
            for index, column in enumerate(map(np.ascontiguousarray, columns.T)):
                if structure.direct is None:
                    outcome = gmres(op, gain, structure.preconditioner, column, rtol, maxiter)
                else:
                    outcome = refine(
                        op, gain, structure.direct, column, np.ascontiguousarray(x[:, index]), rtol
                    )
                x[:, index] = outcome.x
                outcomes.append(
                    (_judge(system, structure, outcome, column, rtol), outcome._replace(x=x[:0]))
                )
            verdict = max(outcomes, key=lambda each: (each[0][0] != 0, each[1].backward_error))[0]
            iterate.residual_norm = math.hypot(*(each.residual for _, each in outcomes))
        except NonFiniteError:
            x[...], outcomes = 0, []
            verdict = _singular(structure) if structure.is_singular else verdicts.NON_FINITE
    if not outcomes:
        iterate.residual_norm = math.hypot(
            *map(op.range.norm, map(np.ascontiguousarray, columns.T))
        )
    longest = max((each.history for _, each in outcomes), key=len, default=[])
    rows = [(0.0, norm, 0.0, math.nan) for norm in longest]
    return x, report(iterate, ParameterChoice(None, 0.0, None, 1.0), verdict, rows)


def _judge(
    system: LinearSystem, structure: Structure, outcome: Outcome, b: Array, rtol: float
) -> Verdict:
    op, error = system.op, outcome.backward_error
    if structure.is_singular:
        return _singular(structure)
    if structure.direct is not None:
        if error <= rtol:
            return Status.CONVERGED, f"Solved directly, with a backward error of {error:.1g}."
        return Status.INACCURATE, f"The backward error stays at {error:.1g}. {_REGULARISE}"
    how = "GMRES, preconditioned by the structured part," if structure.preconditioner else "GMRES"
    tolerance = max(math.sqrt(rtol), rounding_limit(op.eps))
    if error <= rtol:
        # A huge x, or a short row, has a small backward error whatever is left of b.
        is_fitted = outcome.residual <= tolerance * op.range.norm(b)
        if is_fitted and solves_every_row(op, outcome.x, b, 0.0, tolerance):
            return Status.CONVERGED, f"Solved by {how} with a backward error of {error:.1g}."
        return Status.SINGULAR, (
            f"The equation is nearly singular, or badly scaled: {how} leaves a part of b "
            f"unsolved. {_REGULARISE}"
        )
    if outcome.has_stalled:
        return Status.SINGULAR, (
            f"{how} has stalled at a backward error of {error:.1g}. The equation may be singular, "
            f"or too indefinite for GMRES. {_REGULARISE} With mu=0, gkb_tikhonov does not stall."
        )
    return Status.MAXITER, (
        f"maxiter was used up by {how} at a backward error of {error:.1g}. Raise it, unless the "
        f"equation is nearly singular. {_REGULARISE}"
    )


def _singular(structure: Structure) -> Verdict:
    assert structure.direct is not None
    return Status.SINGULAR, (
        "The equation is singular or nearly so, with a condition number of about "
        f"{structure.direct.condition:.1g}. {_REGULARISE}"
    )


def divide(op: Any, b: Any) -> Array:
    """``op / b`` for our operators: the solution or, failing one, that of least squares."""
    if op.shape[0] == op.shape[1] and not (
        Structure.of(op).is_singular and np.size(b) == op.shape[0]
    ):
        return solve(op, b)[0]
    return gkb_tikhonov(op, b, mu=0)[0]


class _Inverse(pylops.LinearOperator):
    def __init__(self, op: Any, structure: Structure | None = None) -> None:
        self._op, self._structure = op, structure or Structure.of(op)
        direct, dtype = self._structure.direct, float_type(np.dtype(getattr(op, "dtype", None)))
        super().__init__(
            dtype=with_precision(complex, dtype) if direct and direct.is_complex else dtype,
            dims=declared_shape(op, "dimsd", op.shape[0]),
            dimsd=declared_shape(op, "dims", op.shape[0]),
            name=f"Inverse({getattr(op, 'name', None) or 'A'})",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Inverse, (self._op,)  # a sparse LU cannot be pickled

    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, 1)).reshape(-1)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1)).reshape(-1)

    def _matmat(self, X: Any, pool: Any = None) -> Array:
        return self._apply(X, adjoint=False)

    def _rmatmat(self, X: Any, pool: Any = None) -> Array:
        return self._apply(X, adjoint=True)

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        columns, direct = numeric_array(columns, "x"), self._structure.direct
        dtype = np.result_type(
            self.dtype, float_type(columns.dtype) if columns.dtype.kind in "fc" else self.dtype
        )
        if direct is not None:
            return np.asarray(apply_scaled(direct.adjoint if adjoint else direct, columns), dtype)
        op = self._op
        if adjoint:
            op = op.H if is_operator(op) else op.conj().T
        system, columns, _ = check_equation(op, np.asarray(columns, dtype))
        x, info = _solve(
            system,
            Structure.of(op) if adjoint else self._structure,
            columns,
            system.op.margin,
            5000,
        )
        warn_unless_converged(info)
        return x


def inverse(op: Any) -> pylops.LinearOperator:
    """The inverse of a square operator, as a PyLops operator with an adjoint.

    It decomposes `op` at once, as `solve` would. Without such structure, each product runs GMRES.

    Parameters
    ----------
    op : operator or matrix
        As in `solve`.

    Returns
    -------
    pylops.LinearOperator
        It serves as ``M=`` in SciPy's solvers, and as ``OPinv=`` in ``eigsh``.

    Warns
    -----
    ConvergenceWarning
        If `op` is singular or nearly so.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, inverse
    >>> inverse(Sylvester([np.diag([1, 2]), np.diag([1, 3])])) @ np.full((2, 2), 60)
    array([[30., 15.],
           [20., 12.]])
    """
    op = check_square(op)
    op = op if is_operator(op) else op.copy()
    if (structure := Structure.of(op)).is_singular:
        warnings.warn(_singular(structure)[1], ConvergenceWarning, stacklevel=2)
    return _Inverse(op, structure)
