"""`total_variation`, `bounded_tikhonov` and `sparse_inversion` as users call them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import whole_number
from .._methods.solve import start
from .._problem.backends import communicator_of
from .._problem.labels import by_label
from .._problem.problem import check_problem
from .._problem.stopping import Stopping
from .._rules.rules import Classical, Fixed, Rule, check_rule
from .._run.info import SolveInfo
from .._run.solver import solve_watched
from .._terms.priors import L1, Quadratic, ReweightedL1, TotalVariation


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
    background: Any = None,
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
    weights, x0, dims, loss, background, maxiter, callback, show, accelerate : optional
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

    Notes
    -----
    The rules minimise ``||r||^2 - 2 sigma^2 T`` (UPRE) or ``||r||^2 / T^2`` (GCV), for the residual
    r and its degrees of freedom T. Those jump, so the largest `mu` that is as good as the minimum
    but for chance is taken. A large problem measures T by a second solve, on slightly changed data.

    References
    ----------
    Rudin, Osher and Fatemi, Physica D 60 (1992), for the model. Chan, Golub and Mulet, SIAM J. Sci.
    Comput. 20 (1999), for small problems. Ramani, Blu and Unser, IEEE Trans. Image Process. 17
    (2008), for T.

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
    with communicator_of(op, b, x0).collectively():
        chosen, stopping = check_options(noise_norm, eta, rule, mu, maxiter)
    problem = check_problem(
        op,
        b,
        TotalVariation(axes),
        chosen,
        stopping,
        loss=loss,
        background=background,
        weights=weights,
        bounds=bounds,
        x0=x0,
        dims=dims,
        accelerate=accelerate,
        is_ill_posed=True,
    )
    return solve_watched(op, b, start(problem), "Total variation", callback, show)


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
    background: Any = None,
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
    penalty, weights, x0, dims, axes, loss, background : optional
        As in `gkb_tikhonov`. `x0` may lie outside the bounds.
    maxiter, callback, show, accelerate : optional
        As there too.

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

    Notes
    -----
    On the face of the box where x lies, the solution is Tikhonov's in the free unknowns. With their
    columns A and L, the residual has ``T = m - trace(A (A'A + mu L'L)^-1 A')`` degrees of freedom
    for m data, and the rules are those of `total_variation`.

    References
    ----------
    Butler, Reeds and Dawson, SIAM J. Numer. Anal. 18 (1981). Lawson and Hanson, Solving Least
    Squares Problems (1974).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import bounded_tikhonov
    >>> x, info = bounded_tikhonov(np.eye(3), [2, -1, 4], mu=1)
    >>> x.round(1)
    array([1., 0., 2.])
    """
    with communicator_of(op, b, x0).collectively():
        chosen, stopping = check_options(noise_norm, eta, rule, mu, maxiter)
        prior = Quadratic(penalty, axes)
    problem = check_problem(
        op,
        b,
        prior,
        chosen,
        stopping,
        loss=loss,
        background=background,
        weights=weights,
        bounds=bounds,
        x0=x0,
        dims=dims,
        accelerate=accelerate,
        is_ill_posed=True,
    )
    return solve_watched(op, b, start(problem), "Bounded Tikhonov", callback, show)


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
    background: Any = None,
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
    weights, loss, background, maxiter, callback, show, accelerate : optional
        As in `gkb_tikhonov`. The steps that choose `mu` count too.

    Returns
    -------
    x : numpy.ndarray or pylops_mpi.DistributedArray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        Its `coefficients` are c. If it has converged, a duality gap has proved the objective to be
        within 0.1% of its minimum; for a large problem with a chosen `mu`, 2%. The message says if
        `b` was taken to be exact instead.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is used up, or `noise_norm` cannot be reached.

    Notes
    -----
    Each non-zero of c takes one degree of freedom, and the rules are those of `total_variation`.
    `reweight` multiplies each ``|c|`` by ``1 / (1 + |c| / e)`` of the last solve, where e is two
    deviations of a coefficient.

    References
    ----------
    Beck and Teboulle, SIAM J. Imaging Sci. 2 (2009), for FISTA. Zou, Hastie and Tibshirani, Ann.
    Statist. 35 (2007). Candes, Wakin and Boyd, J. Fourier Anal. Appl. 14 (2008).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import sparse_inversion
    >>> op = np.random.default_rng(0).standard_normal((30, 100))
    >>> x, info = sparse_inversion(op, 2 * op[:, 7] - op[:, 60])
    >>> np.flatnonzero(x.round(3)), x[[7, 60]].round(3)
    (array([ 7, 60]), array([ 2., -1.]))
    """
    with communicator_of(op, b).collectively():
        chosen, stopping = check_options(noise_norm, eta, rule, mu, maxiter)
        if chosen == Fixed(0):
            raise ValueError("mu must be positive. For basis pursuit, give noise_norm=0 instead.")
    prior = ReweightedL1() if reweight else L1()
    problem = check_problem(
        op,
        b,
        prior,
        chosen,
        stopping,
        loss=loss,
        background=background,
        weights=weights,
        transform=transform,
        accelerate=accelerate,
        is_ill_posed=True,
    )
    run, system = start(problem), problem.system
    x, info = solve_watched(op, b, run, "Sparse inversion", callback, show)
    coefficients = (
        x.copy() if transform is None else system.layout.shaped(run.solution(), system.dims)
    )
    return x, replace(info, coefficients=coefficients)


def check_options(
    noise_norm: Any,
    eta: Any,
    rule: Any,
    mu: Any,
    maxiter: Any,
    rules: tuple[str, ...] = ("upre", "picard", "gcv"),
) -> tuple[Rule, Stopping]:
    is_exact = np.ndim(noise_norm) == 0 and noise_norm == 0
    offered = ("discrepancy",) if is_exact else rules
    chosen = check_rule(noise_norm, eta, rule, mu, offered)
    if isinstance(chosen, Classical):
        chosen = replace(chosen, holds_the_residual=True)
    return chosen, Stopping(whole_number(maxiter, "maxiter"))
