"""`solve`, `inverse` and ``op / b`` as users call them. The methods are in `methods`."""

import contextlib
import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from .._api.gkb import gkb_tikhonov
from .._checks import (
    EPS,
    finite_array,
    float_type,
    is_low_rank,
    numeric_array,
    real_number,
    whole_number,
    with_precision,
)
from .._kernels import vectors
from .._kernels.locks import Lock
from .._krylov.maps import NonFiniteError
from .._low_rank.solve import solve_for_a_train
from .._operators.algebra import Operator
from .._operators.base import is_plain
from .._operators.foreign import by_parts, declares_complex
from .._problem.labels import by_label
from .._problem.system import check_equation, check_square, declared_shape, solution_shape
from .._rules.rules import Fixed
from .._run import verdicts
from .._run.info import (
    ConvergenceWarning,
    SolveInfo,
    Status,
    Verdict,
    report,
    warn_unless_converged,
)
from .._run.iterate import Iterate
from .._typing import Array
from .methods import MAXITER, Equation, Structure
from .outcome import SAFETY, Goal, Outcome
from .products import SINGLE_EPS, Products, noise

# The estimate that has to meet it is on the safe side, mostly by two or three digits.
_RTOL = 1e-8
# Data of these sizes is solved as it is. Any other is scaled, so that nothing overflows on the way.
_MODERATE = 1e-8, 1e8
# Below this condition number, `inverse` needs no trial to know that three digits are left.
_SAFE_CONDITION = 1e-6 / EPS
_REGULARISE = (
    "To regularise it, use gkb_tikhonov(op, b, noise_norm), with the norm of the errors in b; or "
    "hessenberg_tikhonov, if op has no adjoint."
)
_OUT_OF_RANGE: Verdict = (
    Status.NON_FINITE,
    "x is too large or too small for the number type of b. Give b in other units.",
)


@by_label
def solve(
    op: Any,
    b: Any,
    *,
    rtol: float | None = None,
    maxiter: int | None = None,
    show: bool = False,
    preconditioner: Any = None,
    max_rank: int | None = None,
) -> tuple[Any, SolveInfo]:
    """Solve the square equation ``op x = b``, whose data is exact.

    Sylvester, Stein and Kronecker operators of any order and with any factors are solved directly,
    as are their multiples and shifts, sums of two Kronecker products, the finite-element form with
    mass matrices, sums whose terms share eigenvectors on all axes but one, and dense and sparse
    matrices; unless GMRES promises to be faster. Anything else goes to GMRES, preconditioned by the
    nearest of those; and if that is slow, to LU of its matrix.

    A singular equation, such as Poisson's with Neumann or periodic borders, gets the solution of
    least norm. If it has none, it gets that of least squares, and a warning.

    Parameters
    ----------
    op : operator or matrix
        It needs no adjoint. The decompositions stay with our operators, for the next `b`.
    b : array_like or TensorTrain
        In the shape ``op.dimsd`` or flat, with a last axis for several right-hand sides if need be.
        Single precision gives a result in single precision; the work is done in double.
        A train gives a train, for an operator that is a sum of Kronecker products of any size.
    rtol : float, optional
        The error of `x`, relative to its norm, at which to stop. By default 1e-8. Where rounding
        errors or `maxiter` prevent that, an error up to 1e-3 still counts as converged.
        For a train it is the relative residual; by default 1e-8, or 1e-6 in single precision.
    maxiter : int, optional
        The most steps of GMRES for each right-hand side. By default 5000. Bounding the error takes
        one more solve, whose steps are not counted. For a train, the most steps of ADI or sweeps.
    show : bool, optional
        Print the method and the outcome.
    preconditioner : operator, matrix or callable, optional
        About the inverse of `op`, like SciPy's `M` or `spilu`. GMRES then comes first.
    max_rank : int, optional
        Of a train. By default 500.

    Returns
    -------
    x : numpy.ndarray or TensorTrain
        The solution: in the shape ``op.dims`` or flat, as `b` was.
    info : SolveInfo
        Its `mu` is 0, and `iterations` is 0 for a direct solve. Its `message` gives the method and
        an estimate of the error of `x`, and says if the equation is singular.

    Warns
    -----
    ConvergenceWarning
        If the equation has no solution, is too ill-conditioned, or takes more than `maxiter` steps
        or a rank above `max_rank`.

    Notes
    -----
    With the Schur forms ``A_k = Q_k T_k Q_k'`` of its factors, the equation is triangular in the
    Kronecker product of the Q. Back substitution halves the longest axis recursively.

    References
    ----------
    Bartels and Stewart, Commun. ACM 15 (1972). Jonsson and Kagstrom, ACM Trans. Math. Softw. 28
    (2002).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, solve
    >>> jordan = np.array([[1.0, 1.0], [0.0, 1.0]])
    >>> op = Sylvester([jordan] * 3)
    >>> x, info = solve(op, op @ np.ones((2, 2, 2)))
    >>> info.converged, np.allclose(x, 1)
    (True, True)

    With Neumann borders, the solution is the one whose mean is zero:

    >>> neumann = np.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> x, info = solve(Sylvester([neumann] * 2), [[2, 2], [-2, -2]])
    >>> info.converged, x.round(12).tolist()
    (True, [[1.0, 1.0], [-1.0, -1.0]])
    """
    rtol = None if rtol is None else real_number(rtol, "rtol")
    steps = None if maxiter is None else whole_number(maxiter, "maxiter")
    if is_low_rank(b):
        if preconditioner is not None:
            raise ValueError("A TensorTrain takes no preconditioner: each core gets its own.")
        return solve_for_a_train(check_square(op), b, rtol, steps, max_rank, show)
    if max_rank is not None:
        raise ValueError("max_rank is for a TensorTrain. Give b as TensorTrain.from_dense(b).")
    op = check_square(op)
    start = time.time()
    rtol = _RTOL if rtol is None else rtol
    system, columns, shape = check_equation(op, b)
    approximate = None if preconditioner is None else _on_columns(preconditioner, op.shape[0])
    if columns.any():
        x, outcomes, verdict = _solve(_equation(op, approximate), columns, rtol, steps)
    else:
        x, outcomes = np.zeros_like(columns), []
        verdict = Status.NOTHING_TO_SOLVE, "b is zero, and so is x."
    iterate = Iterate(system, mu=0.0)
    residuals = [each.residual for each in outcomes] or [vectors.norm(columns.reshape(-1))]
    iterate.residual_norm = math.hypot(*residuals)
    longest = max((each.history for each in outcomes), key=len, default=[])
    rows = [(0.0, norm, 0.0, math.nan) for norm in longest]
    info = report(iterate, Fixed(0.0), verdict, rows)
    if show:
        print(f"solve: {op.shape[0]} unknowns in {time.time() - start:.2f} s. {info.message}")
    warn_unless_converged(info)
    return x.reshape(shape), info


def _on_columns(preconditioner: Any, size: int) -> Callable[[Array], Array]:
    shape = getattr(preconditioner, "shape", (size, size) if callable(preconditioner) else None)
    if shape is None or tuple(shape) != (size, size):
        raise ValueError(
            f"preconditioner must be a function, or an operator or matrix of shape {(size, size)}."
        )
    methods = (getattr(preconditioner, name, None) for name in ("matvec", "dot", "solve"))
    action = next(filter(None, methods), preconditioner)  # `solve` is that of SciPy's spilu
    if not declares_complex(preconditioner):
        action = by_parts(action)

    def apply(columns: Array) -> Array:
        image = np.array(action(columns[:, 0].copy())).reshape(-1, 1)
        if image.shape != columns.shape or not np.isfinite(image).all():
            raise ValueError(f"preconditioner must return {size} finite numbers.")
        return image

    return apply


def _equation(op: Any, preconditioner: Callable[[Array], Array] | None = None) -> Equation:
    structure = Structure.of(op)
    return Equation(Products(op, structure.expression), structure, preconditioner)


def _solve(
    equation: Equation,
    columns: Array,
    rtol: float = _RTOL,
    maxiter: int | None = None,
    may_iterate: bool = True,
) -> tuple[Array, list[Outcome], Verdict]:
    """x in the type of the `columns`, the outcomes of those that are not zero, and the worst."""
    op, limits = equation.op, np.finfo(columns.dtype)
    maxiter = MAXITER if maxiter is None else maxiter
    goal = Goal(rtol, maxiter, float(limits.eps), equation.structure.eps, op.eps)
    x: Array = np.zeros((op.shape[1], columns.shape[1]), columns.dtype)
    outcomes: list[Outcome] = []
    present, sizes, scaled = _normalised(columns, op.is_complex)
    try:
        with np.errstate(all="ignore"):
            solved = equation.solve(scaled, goal, may_iterate)
            for index, size, b, each in zip(present, sizes, scaled.T, solved, strict=True):
                np.multiply(each.x, size, out=x[:, index], casting="same_kind")
                length = size * vectors.norm(each.x)
                if each.x.any() and not float(limits.tiny) < length < float(limits.max):
                    return np.zeros_like(x), [], _OUT_OF_RANGE
                residual = each.residual
                if goal.data_eps > EPS:  # that of x as it is returned
                    residual = vectors.norm(op.residual(x[:, index].astype(b.dtype) / size, b))
                history = [size * norm for norm in each.history]
                outcomes.append(replace(each, x=x[:0], residual=size * residual, history=history))
    except NonFiniteError:
        return np.zeros_like(x), [], verdicts.NON_FINITE
    if op.shape[0] != op.shape[1]:  # least squares is all that is asked for
        outcomes = [replace(each, is_consistent=True) for each in outcomes]
    worst = max(outcomes, key=lambda each: (not each.is_solved(goal), each.error))
    return x, outcomes, _verdict(worst, goal)


def _normalised(columns: Array, is_complex: bool) -> tuple[Array, list[float], Array]:
    """Which columns are not zero, what they are divided by, and the result in double precision."""
    sizes = np.abs(columns).max(axis=0).astype(float)
    (present,) = sizes.nonzero()
    sizes[(_MODERATE[0] < sizes) & (sizes < _MODERATE[1])] = 1
    scaled = np.asarray(columns, np.result_type(columns, complex if is_complex else float))
    if (sizes != 1).any():
        scaled = scaled[:, present] / sizes[present]
    return present, sizes[present].tolist(), scaled


def _verdict(outcome: Outcome, goal: Goal) -> Verdict:
    how, error = outcome.how, max(outcome.error, goal.data_eps)
    solved = f"Solved {how}, with an error below about {error:.0e}."
    if outcome.is_solved(goal) and outcome.is_least_norm:
        return Status.CONVERGED, (
            f"{solved} The equation is singular but consistent: x is the solution of least norm."
        )
    if outcome.is_solved(goal):
        return Status.CONVERGED, solved
    if outcome.is_accurate(goal):
        return Status.SINGULAR, (
            "The equation is singular and has no solution, so x is the least-squares solution of "
            "least norm. op @ x is the nearest b that has one. If b is noisy, use "
            "gkb_tikhonov(op, b, noise_norm); or hessenberg_tikhonov, if op has no adjoint."
        )
    if outcome.is_out_of_steps:
        return Status.MAXITER, (
            f"maxiter was used up {how}. Raise it, unless the equation is nearly singular. "
            f"{_REGULARISE}"
        )
    is_rounded = goal.entry_eps > EPS and not outcome.is_determined(goal)
    if is_rounded or goal.product_eps > SINGLE_EPS / SAFETY:
        return Status.SINGULAR, (
            "The equation is singular or nearly so in single precision, to which the operator is "
            f"rounded. If it is regular, build the operator in double precision. {_REGULARISE}"
        )
    amount = f"by {error:.0e} of its norm" if error < 1 else "entirely"
    return Status.SINGULAR, (
        f"The equation is singular or nearly so: x, found {how}, may be wrong {amount}. "
        f"{_REGULARISE}"
    )


def divide(op: Any, b: Any) -> Array:
    """``op / b`` for our operators: the least-squares solution of least norm."""
    if op.shape[0] == op.shape[1]:
        return solve(op, b)[0]
    b = finite_array(b, "b")
    is_batch = b.shape != op.dimsd and b.shape[:-1] in (op.dimsd, op.shape[:1]) and b.size > 0
    batch = b.shape[-1:] if is_batch else ()
    shape = solution_shape(b.shape[:-1] if is_batch else b.shape, op.dims, op.dimsd) + batch
    columns = b.reshape(op.shape[0], -1)
    columns = np.asarray(columns, with_precision(np.result_type(b, op.dtype), b.dtype))
    equation = _equation(op)
    if equation.structure.direct is None or not columns.any():
        solutions = [gkb_tikhonov(op, column, mu=0)[0] for column in columns.T]
        return np.stack(solutions, axis=-1).reshape(shape)
    x, _, (status, message) = _solve(equation, columns)
    if status is not Status.CONVERGED:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return x.reshape(shape)


class _Inverse(Operator):
    """`warning` says why the operator has no inverse, if that is known from the start."""

    def __init__(self, op: Any) -> None:
        self._op, self._equation = op, _equation(op)
        dtype = float_type(np.dtype(getattr(op, "dtype", None)))
        super().__init__(
            dtype=with_precision(complex, dtype) if self._equation.op.is_complex else dtype,
            dims=declared_shape(op, "dimsd", op.shape[0]),
            dimsd=declared_shape(op, "dims", op.shape[0]),
            name=f"Inverse({getattr(op, 'name', None) or 'A'})",
        )
        self.warning = self._try_out()
        # A foreign operator may keep a work space.
        self._lock: Any = contextlib.nullcontext if is_plain(op) else Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Inverse, (self._op,)  # a sparse LU cannot be pickled

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        columns, equation = numeric_array(columns, "x"), self._equation
        dtype = np.result_type(
            self.dtype, float_type(columns.dtype) if columns.dtype.kind in "fc" else self.dtype
        )
        if not columns.any():
            return np.zeros(columns.shape, dtype)
        if not np.isfinite(columns).all():  # as a product with a matrix would give
            return np.full(columns.shape, np.nan, dtype)
        may_iterate = equation.structure.direct is None
        with self._lock():
            equation, columns = equation.adjoint if adjoint else equation, columns.astype(dtype)
            x, _, (status, message) = _solve(equation, columns, may_iterate=may_iterate)
        if status is not Status.CONVERGED and not self.warning:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return x

    def _try_out(self) -> str | None:
        structure = self._equation.structure
        if (direct := structure.direct) is None:
            return None
        is_regular = direct.is_reliable and not direct.is_rank_deficient
        if is_regular and direct.condition < min(_SAFE_CONDITION, 1 / (SAFETY**2 * structure.eps)):
            return None
        b = noise(self.shape[0])[:, None].astype(complex if direct.is_complex else float)
        _, outcomes, (status, message) = _solve(self._equation, b, may_iterate=False)
        if any(each.is_least_norm and each.error < 1 for each in outcomes):
            return "The operator is singular, so this is its pseudo-inverse."
        return None if status is Status.CONVERGED else message


def inverse(op: Any) -> pylops.LinearOperator:
    """The inverse of a square operator, as a PyLops operator with an adjoint.

    Each product is a `solve`, and as accurate. If `op` has a direct solution, it is decomposed at
    once. A singular operator gets its pseudo-inverse.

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
    if not is_plain(op):
        check_equation(op, np.zeros(op.shape[0], float_type(np.dtype(getattr(op, "dtype", None)))))
        with contextlib.suppress(Exception):  # it may hold a plan or a file
            op = copy.deepcopy(op)  # a later change must not mix with the decomposition
    result = _Inverse(op)
    if result.warning:
        warnings.warn(result.warning, ConvergenceWarning, stacklevel=2)
    return result
