"""`total_variation` and `bounded_tikhonov` as users call them. The methods are in `methods`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._boundary.bounds import Bounds, check_bounds
from ..._boundary.options import ParameterChoice, Stopping
from ..._boundary.penalty import Penalty, check_penalty, difference_penalty, identity_penalty
from ..._boundary.structured_map import formula_behind
from ..._boundary.system import HOW_TO_GIVE_DIMS, LinearSystem
from ..._boundary.weights import check_weighted_system
from ..._checks import axis_index, whole_number
from ..._operators.foreign import is_operator
from ..._typing import Array, Shape
from ..info import SolveInfo
from ..penalised.scaled_problem import Regulariser
from ..run import Run
from ..solver import solve_watched
from .methods import WORK_VECTORS, bounded_method, total_variation_method

_NEEDS_REAL = (
    "Total variation and bounds need a real problem, but this one is complex. For a complex x use "
    "gkb_tikhonov. For a real one, with a matrix in pylops.MatrixMult(A, dtype=complex), use "
)
_REAL_PART = "op.toreal() @ pylops.Identity(dims)."
_TWO_PARTS = (
    "pylops.VStack([op, -1j * op]).toreal() @ pylops.Identity(dims) on the data "
    "np.concatenate([b.real, b.imag], axis=None); or b.real alone, if op is real."
)


def total_variation(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    mu: float | None = None,
    axes: Any = None,
    bounds: Any = None,
    weights: Any = None,
    maxiter: int = 5000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Array, SolveInfo]:
    """Minimise ``||W (op x - b)||^2 + mu TV(x)``, which keeps edges, choosing `mu` along the way.

    ``TV(x)`` is the sum over the entries of the 2-norm of their forward differences along `axes`,
    none across a border. The other axes share that norm, so colours share their edges.

    Parameters
    ----------
    op : operator or matrix
        Real, with an adjoint. ``op.dims`` is the shape of x; a matrix has one axis.
    b : array_like
        Real data, shaped as in `gkb_tikhonov`. Single precision is kept.
    noise_norm : float, optional
        The 2-norm of the noise in `b`. With it UPRE chooses `mu`, and without it GCV.
    eta : float, optional
        The residual is at most ``eta * noise_norm``, unless the noise is larger by chance.
    mu : float, optional
        A fixed parameter, instead of `noise_norm`.
    axes : int or tuple of int, optional
        The axes of ``op.dims`` along which x is blocky. By default all.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. Arrays broadcast to ``op.dims``.
    weights, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. The steps that choose `mu` count too.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        If it has converged, the objective is within 0.1% of its minimum: for a large problem, by
        an estimate of the duality gap. The message says if `b` was taken to be exact instead.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is used up, or `noise_norm` cannot be reached.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import total_variation
    >>> from pylops_tensor.problems import add_noise, gaussian_toeplitz
    >>> op, steps = gaussian_toeplitz(90, 12, 3), np.repeat([0.0, 2, 1], 30)
    >>> x, info = total_variation(op, add_noise(op @ steps, 0.005, rng=0)[0])
    >>> info.converged, x[[15, 45, 75]].round(1) + 0
    (True, array([0., 2., 1.]))
    """
    choice, stopping = _options(noise_norm, eta, mu, maxiter)
    system, limits = _check(op, b, None, weights, None, bounds, accelerate)
    along = _check_axes(axes, system.dims)
    penalty_for = functools.partial(difference_penalty, 1, axes=along)
    regulariser = Regulariser(penalty_for(system), penalty_for, None, limits, degree=1)
    method = functools.partial(total_variation_method, regulariser=regulariser, axes=along)
    run = Run(method, _starting_inside(system, limits), choice, stopping, WORK_VECTORS)
    return solve_watched(op, b, run, "Total variation", callback, show)


def bounded_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    bounds: Any = (0, None),
    mu: float | None = None,
    penalty: Any = None,
    weights: Any = None,
    x0: Any = None,
    maxiter: int = 5000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Array, SolveInfo]:
    """Minimise ``||W (op x - b)||^2 + mu ||L (x - x0)||^2`` within bounds, choosing `mu`.

    Parameters
    ----------
    op, b, noise_norm, eta
        As in `total_variation`.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. By default x is not negative.
    mu : float, optional
        A fixed parameter, instead of `noise_norm`. 0 asks for bounded least squares.
    penalty, weights, x0, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. `x0` may lie outside the bounds.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        As in `total_variation`.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is used up, or the bounds keep the residual above ``eta * noise_norm``.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import bounded_tikhonov
    >>> x, info = bounded_tikhonov(np.eye(3), [2, -1, 4], mu=1)
    >>> x.round(1)
    array([1., 0., 2.])
    """
    choice, stopping = _options(noise_norm, eta, mu, maxiter)
    system, limits = _check(op, b, x0, weights, penalty, bounds, accelerate)
    penalty_for: Callable[[LinearSystem], Penalty] = identity_penalty
    if penalty is not None:
        penalty_for = functools.partial(check_penalty, penalty, accelerate=accelerate)
    regulariser = Regulariser(penalty_for(system), penalty_for, system.x0, limits)
    method = functools.partial(
        bounded_method,
        regulariser=regulariser,
        is_standard=penalty is None,
        formula=lambda: formula_behind(op) if weights is None and is_operator(op) else None,
    )
    run = Run(method, _starting_inside(system, limits), choice, stopping, WORK_VECTORS)
    return solve_watched(op, b, run, "Bounded Tikhonov", callback, show)


def _options(noise_norm: Any, eta: Any, mu: Any, maxiter: Any) -> tuple[ParameterChoice, Stopping]:
    offered = ("discrepancy",) if np.ndim(noise_norm) == 0 and noise_norm == 0 else ("upre", "gcv")
    choice = ParameterChoice.checked(noise_norm, eta, None, mu, offered)
    return replace(choice, is_ill_posed=True), Stopping(whole_number(maxiter, "maxiter"))


def _check(
    op: Any, b: Any, x0: Any, weights: Any, penalty: Any, bounds: Any, accelerate: bool
) -> tuple[LinearSystem, Bounds | None]:
    system = check_weighted_system(op, b, x0, weights, penalty, accelerate)
    if system.op.range.is_complex or system.op.domain.is_complex:
        system.op.domain.fill_with_noise(0, x := system.op.domain.empty())
        system.op.forward(x, image := system.op.range.empty())
        is_stacked = not (image.imag.any() or system.b.imag.any())
        raise TypeError(_NEEDS_REAL + (_REAL_PART if is_stacked else _TWO_PARTS))
    dims = max(system.dims, tuple(getattr(penalty, "dims", ())), key=len)
    limits = check_bounds(bounds, dims, system.b.dtype)
    return replace(system, is_diagonalisable=lambda: False), limits


def _check_axes(axes: Any, dims: Shape) -> Shape:
    given = range(len(dims)) if axes is None else axes
    given = given if np.iterable(given) else [given]
    if max(dims) == 1:
        raise ValueError("Total variation needs at least two unknowns.")
    if len(dims) == 1 and axes is not None and np.size(axes) > 1:
        raise ValueError(f"axes is {axes}, but op.dims is {dims}. {HOW_TO_GIVE_DIMS}")
    found = [axis_index(axis, len(dims), "axes") for axis in given]
    if len(set(found)) < len(found) or not any(dims[axis] > 1 for axis in found):
        raise ValueError(f"axes must name distinct axes of {dims}, one of them longer than 1.")
    return tuple(axis for axis in found if dims[axis] > 1)


def _starting_inside(system: LinearSystem, bounds: Bounds | None) -> LinearSystem:
    """With the nearest first guess that the bounds allow, which is also the fallback."""
    if bounds is None or np.array_equal(x0 := bounds.clip(guess := system.first_guess()), guess):
        return system
    # This guess may fit b, and yet be far from the solution.
    moved = replace(system, x0=x0)
    return replace(moved, data_unit=max(moved.data_norm, system.b_norm))
