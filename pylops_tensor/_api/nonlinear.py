"""`total_variation`, `bounded_tikhonov` and `sparse_inversion` as users call them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import whole_number
from .._kernels.formula import Formula
from .._krylov.spaces import Communicator
from .._methods.losses.interface import check_loss, run_with_loss
from .._methods.losses.robust import Judges
from .._methods.penalised.automatic import AutomaticPenalty
from .._methods.penalised.scaled_problem import Regulariser
from .._methods.proximal.methods import (
    WORK_VECTORS,
    bounded_method,
    total_variation_method,
    variation_judges,
)
from .._methods.proximal.sparsity import mu_per_sigma, sparse_method
from .._operators.foreign import is_operator
from .._problem.backends import communicator_of, require_same_options
from .._problem.bounds import Bounds, check_bounds_of
from .._problem.labels import by_label
from .._problem.options import ParameterChoice, Stopping
from .._problem.penalty import (
    Penalty,
    automatic_terms,
    check_axes,
    check_penalty,
    difference_penalty,
    identity_penalty,
    is_automatic,
    require_named_penalty,
)
from .._problem.structured_map import formula_behind
from .._problem.synthesis import check_synthesis
from .._problem.system import LinearSystem
from .._problem.weights import check_weighted_system
from .._run.info import SolveInfo
from .._run.run import Method
from .._run.solver import solve_watched


@by_label
def total_variation(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    rule: str | None = None,
    mu: float | None = None,
    axes: Any = None,
    bounds: Any = None,
    weights: Any = None,
    x0: Any = None,
    dims: Any = None,
    loss: str = "squared",
    maxiter: int = 5000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Any, SolveInfo]:
    """Minimise ``||W (op x - b)||^2 + mu TV(x - x0)``, which keeps edges, choosing `mu`.

    ``TV(x)`` is the sum over the entries of the 2-norm of their forward differences along `axes`,
    none across a border. The other axes share that norm, so colours share their edges.

    Parameters
    ----------
    op : operator or matrix
        With an adjoint. ``op.dims`` is the shape of x; a matrix has one axis.
    b : array_like or pylops_mpi.DistributedArray
        The data, real or complex, shaped as in `gkb_tikhonov`. Single precision is kept.
    noise_norm : float, optional
        The 2-norm of the noise in `b`. By default it is estimated.
    eta : float, optional
        The residual is at most ``eta * noise_norm``, unless the noise is larger by chance.
    rule : {"upre", "picard", "gcv"}, optional
        How `mu` is chosen. By default "upre" if `noise_norm` is given. If not, "picard" gives UPRE
        the noise that its model finds, and leaves the choice to GCV where it finds none.
    mu : float, optional
        A fixed parameter, instead of `noise_norm`.
    axes : int, str or tuple of those, optional
        The axes of ``op.dims`` along which x is blocky. By default all.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. Arrays broadcast to ``op.dims``. They make x real.
    weights, x0, dims, loss, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. The steps that choose `mu` count too.

    Returns
    -------
    x : numpy.ndarray or pylops_mpi.DistributedArray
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
    others = weights, axes, bounds, dims, loss
    choice, stopping = _options(
        communicator_of(op, b, x0), noise_norm, eta, rule, mu, maxiter, others
    )
    system, limits = _check(op, b, x0, weights, None, bounds, accelerate, dims)
    check_loss(loss, system, choice, weights)
    if max(system.dims) == 1:
        raise ValueError("Total variation needs at least two unknowns.")
    along = check_axes(axes, system.dims)
    penalty_for = functools.partial(difference_penalty, 1, axes=along)
    regulariser = Regulariser(penalty_for(system), penalty_for, system.x0, limits, degree=1)
    method = functools.partial(total_variation_method, regulariser=regulariser, axes=along)
    judges, system = variation_judges(regulariser), _starting_inside(system, limits)
    run = run_with_loss(loss, method, judges, system, choice, stopping, WORK_VECTORS)
    return solve_watched(op, b, run, "Total variation", callback, show)


@by_label
def bounded_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    rule: str | None = None,
    bounds: Any = (0, None),
    mu: float | None = None,
    penalty: Any = None,
    weights: Any = None,
    x0: Any = None,
    dims: Any = None,
    axes: Any = None,
    loss: str = "squared",
    maxiter: int = 5000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Any, SolveInfo]:
    """Minimise ``||W (op x - b)||^2 + mu ||L (x - x0)||^2`` within bounds, choosing `mu`.

    Parameters
    ----------
    op, b, noise_norm, eta, rule
        As in `total_variation`.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. By default x is not negative. It is real, even for
        complex data.
    mu : float, optional
        A fixed parameter, instead of `noise_norm`. 0 asks for bounded least squares.
    penalty, weights, x0, dims, axes, loss, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. `x0` may lie outside the bounds.

    Returns
    -------
    x : numpy.ndarray or pylops_mpi.DistributedArray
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
    others = weights, axes, bounds, penalty, dims, loss
    choice, stopping = _options(
        communicator_of(op, b, x0), noise_norm, eta, rule, mu, maxiter, others
    )
    require_named_penalty(penalty, axes)
    system, limits = _check(op, b, x0, weights, penalty, bounds, accelerate, dims)
    check_loss(loss, system, choice, weights)
    is_as_given = weights is None and loss == "squared" and is_operator(op)
    penalty_for: Callable[[LinearSystem], Penalty] = identity_penalty
    if penalty is not None and not is_automatic(penalty):
        penalty_for = functools.partial(check_penalty, penalty, accelerate=accelerate, axes=axes)
    regulariser = Regulariser(penalty_for(system), penalty_for, system.x0, limits)
    solve = functools.partial(
        bounded_method,
        is_standard=penalty is None,
        formula=lambda: _formula(op, system) if is_as_given else None,
    )
    method: Method = functools.partial(solve, regulariser=regulariser)
    if is_automatic(penalty):
        method = AutomaticPenalty(solve, regulariser, automatic_terms(system, axes))
    system = _starting_inside(system, limits)
    run = run_with_loss(loss, method, Judges(method), system, choice, stopping, WORK_VECTORS)
    return solve_watched(op, b, run, "Bounded Tikhonov", callback, show)


@by_label
def sparse_inversion(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    rule: str | None = None,
    transform: Any = None,
    mu: float | None = None,
    reweight: bool = False,
    weights: Any = None,
    loss: str = "squared",
    maxiter: int = 5000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Any, SolveInfo]:
    """Minimise ``||W (op S c - b)||^2 + mu ||c||_1``, choosing `mu`, and return ``x = S c``.

    This is the lasso, or basis pursuit if the data is exact. It needs no step size, and no count of
    steps.

    Parameters
    ----------
    op, b, noise_norm, eta, rule
        As in `total_variation`.
    transform : operator or matrix, optional
        S, which makes x from its coefficients, as PyLops' ``SOp``: for example ``DWT2D(dims).H``.
        It may be redundant, or linear over the reals only. By default x itself is sparse.
    mu : float, optional
        A fixed, positive parameter, instead of `noise_norm`. It is ``eps`` in PyLops' ``fista``.
    reweight : bool, optional
        Solve three more times, with less weight on the large coefficients. That is more accurate
        if few of them matter.
    weights, loss, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. The steps that choose `mu` count too.

    Returns
    -------
    x : numpy.ndarray or pylops_mpi.DistributedArray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        Its `coefficients` are c. If it has converged, a duality gap has proved the objective to be
        within 0.1% of its minimum, or 2% if `mu` was chosen. The message says if `b` was taken to
        be exact instead.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is used up, or `noise_norm` cannot be reached.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import sparse_inversion
    >>> op = np.random.default_rng(0).standard_normal((30, 100))
    >>> x, info = sparse_inversion(op, 2 * op[:, 7] - op[:, 60])
    >>> np.flatnonzero(x.round(3)), x[[7, 60]].round(3)
    (array([ 7, 60]), array([ 2., -1.]))
    """
    others = weights, transform, bool(reweight), loss
    choice, stopping = _options(communicator_of(op, b), noise_norm, eta, rule, mu, maxiter, others)
    if choice.mu == 0:
        raise ValueError("mu must be positive. For basis pursuit, give noise_norm=0 instead.")
    system = check_synthesis(op, b, transform, weights, accelerate)
    check_loss(loss, system, choice, weights)
    regulariser = Regulariser(identity_penalty(system), identity_penalty, None, degree=1)
    method = functools.partial(sparse_method, regulariser=regulariser, reweight=bool(reweight))
    judges = Judges(None, mu_per_sigma(*system.op.shape))
    run = run_with_loss(loss, method, judges, system, choice, stopping, WORK_VECTORS)
    x, info = solve_watched(op, b, run, "Sparse inversion", callback, show)
    coefficients = (
        x.copy() if transform is None else system.layout.shaped(run.solution(), system.dims)
    )
    return x, replace(info, coefficients=coefficients)


def _options(
    comm: Communicator,
    noise_norm: Any,
    eta: Any,
    rule: Any,
    mu: Any,
    maxiter: Any,
    others: tuple[Any, ...],
) -> tuple[ParameterChoice, Stopping]:
    """All ranks must have the same, and the same `others`, of which the weights come first."""
    with comm.collectively():
        is_exact = np.ndim(noise_norm) == 0 and noise_norm == 0
        offered = ("discrepancy",) if is_exact else ("upre", "picard", "gcv")
        choice = ParameterChoice.checked(noise_norm, eta, rule, mu, offered)
        stopping = Stopping(whole_number(maxiter, "maxiter"))
    require_same_options(comm, *others, choice, stopping)
    return replace(choice, is_ill_posed=True), stopping


def _formula(op: Any, system: LinearSystem) -> tuple[complex, Formula] | None:
    return system.op.formula if system.is_distributed else formula_behind(op)


def _check(
    op: Any, b: Any, x0: Any, weights: Any, penalty: Any, bounds: Any, accelerate: bool, dims: Any
) -> tuple[LinearSystem, Bounds | None]:
    is_real = bounds is not None
    system = check_weighted_system(op, b, x0, weights, penalty, accelerate, dims, is_real)
    grid = max(system.dims, tuple(getattr(penalty, "dims", ())), key=len)
    limits = check_bounds_of(system, bounds, grid)
    return replace(system, is_diagonalisable=lambda: False), limits


def _starting_inside(system: LinearSystem, bounds: Bounds | None) -> LinearSystem:
    """With the nearest first guess that the bounds allow, which is also the fallback."""
    if bounds is None:
        return system
    x0 = bounds.clip(guess := system.first_guess())
    if not system.op.domain.count_nonzero(x0 != guess):
        return system
    # This guess may fit b, and yet be far from the solution.
    moved = replace(system, x0=x0)
    return replace(moved, data_unit=max(moved.data_norm, system.b_norm))
