"""`gkb_tikhonov` as users call it. The method itself is in `_methods.krylov`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._methods.solve import start
from .._problem.backends import communicator_of
from .._problem.labels import by_label
from .._problem.penalty import is_automatic
from .._problem.problem import check_problem
from .._problem.stopping import Stopping
from .._rules.rules import RULES, Evidence, check_rule
from .._run.info import SolveInfo
from .._run.solver import IterativeSolver
from .._terms.priors import Quadratic


class GKBTikhonov(IterativeSolver):
    """`gkb_tikhonov` as a PyLops solver class, for stepping by hand and PyLops' callbacks.

    Parameters
    ----------
    Op : operator or matrix
        As in `gkb_tikhonov`.
    callbacks : list of pylops.optimization.callback.Callbacks, optional
        They see each iterate in the shape of the solution, and may stop the solver.

    Attributes
    ----------
    cost : list of float
        The residual norm of `x0` and of each iterate; an array after `finalize`.
    iiter : int
        Steps taken.
    info : SolveInfo
        Set by `finalize`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops.optimization.callback import MetricsCallback
    >>> from pylops_tensor import GKBTikhonov
    >>> a, truth = np.diag([1.0, 2.0, 3.0]), np.ones(3)
    >>> metrics = MetricsCallback(truth, which=("mse",))
    >>> x, info = GKBTikhonov(a, callbacks=[metrics]).solve(a @ truth, noise_norm=0.01)
    >>> info.iterations, len(metrics.metrics["mse"])
    (3, 3)
    """

    @by_label
    def setup(  # type: ignore[override]
        self,
        y: Any,
        noise_norm: float | None = None,
        eta: float = 1.01,
        *,
        rule: str | None = None,
        mu: float | None = None,
        x0: Any = None,
        maxiter: int = 1000,
        xtol: float | None = None,
        rtol: float | None = None,
        reorth: bool = False,
        max_memory: float | None = None,
        preallocate: bool = False,
        show: bool = False,
        accelerate: bool = True,
        penalty: Any = None,
        weights: Any = None,
        dims: Any = None,
        axes: Any = None,
        loss: str = "squared",
        background: Any = None,
    ) -> Any:
        """Check the problem, start the process, and return the first iterate.

        Parameters
        ----------
        y : array_like
            The data, `b` in `gkb_tikhonov`.
        noise_norm, eta, rule, mu, x0, maxiter, xtol, rtol, reorth, max_memory, show : optional
            As in `gkb_tikhonov`.
        accelerate, penalty, weights, dims, axes, loss, background : optional
            As there too.
        preallocate : bool, optional
            Accepted for PyLops' sake: the solver always works in place.
        """
        comm = communicator_of(self.Op, y, x0)
        with comm.collectively():
            chosen = check_rule(noise_norm, eta, rule, mu, RULES)
            if is_automatic(penalty) and rule is None and mu is None:
                chosen = Evidence(noise_norm=chosen.noise_norm, eta=chosen.eta)
            stopping = Stopping.checked(chosen, maxiter, xtol, rtol, max_memory)
            prior = Quadratic(penalty, axes)
        stopping = replace(stopping, reorth=bool(reorth), is_watched=self._is_watched(comm))
        problem = check_problem(
            self.Op,
            y,
            prior,
            chosen,
            stopping,
            loss=loss,
            background=background,
            weights=weights,
            x0=x0,
            dims=dims,
            accelerate=accelerate,
        )
        return self._begin(y, start(problem), "GKBTikhonov", show=show)


def gkb_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    rule: str | None = None,
    mu: float | None = None,
    x0: Any = None,
    maxiter: int = 1000,
    xtol: float | None = None,
    rtol: float | None = None,
    reorth: bool = False,
    max_memory: float | None = None,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
    penalty: Any = None,
    weights: Any = None,
    dims: Any = None,
    axes: Any = None,
    loss: str = "squared",
    background: Any = None,
) -> tuple[Any, SolveInfo]:
    """Minimise ``||W (op x - b)||^2 + mu ||L (x - x0)||^2``, choosing `mu` along the way.

    The solver projects the problem by Golub-Kahan bidiagonalization, and grows the projection
    until quadrature bounds show that it is large enough. With a `penalty` it uses preconditioned
    conjugate gradients instead, or for a small problem the generalised SVD.

    Parameters
    ----------
    op : operator or matrix
        A PyLops, SciPy or pylops-mpi operator with an adjoint, or a dense or sparse matrix.
    b : array_like or pylops_mpi.DistributedArray
        The data: in the shape ``op.dimsd``, flat, or a column. Single precision is kept in `x`;
        everything else is solved in double. If it is an xarray, the other arguments are aligned
        with it by label, and axes may be named.
    noise_norm : float, optional
        The 2-norm of the noise in `b`, such as ``sigma * sqrt(b.size)``. 0 asks for a solve to
        rounding error or, where that is out of reach, a few hundred steps towards it.
    eta : float, optional
        Safety factor, at least 1: the residual may be as large as ``eta * noise_norm``.
    rule : {"picard", "gcv", "lcurve", "quadrature", "discrepancy", "upre"}, optional
        How `mu` is chosen; the last three need `noise_norm`. By default "quadrature" if that is
        given. If not, "picard" fits a model of signal and noise to the data's spectrum, and puts
        "sigma", "correlation" and "mu_range" into ``info.assumed``.
    mu : float, optional
        A fixed parameter, instead of `noise_norm` and `rule`.
    x0 : array_like, optional
        The first guess, towards which the penalty pulls. Zero by default.
    maxiter : int, optional
        The most steps to take.
    xtol : float, optional
        Stop when the relative change between iterates is at most this, instead of by the rule's
        own test. The rule still chooses `mu` at each step.
    rtol : float, optional
        With a fixed `mu`, the relative accuracy of `x`. By default the square root of the
        machine precision, or less if `b` lies on a large constant. Rounding errors may limit it;
        the solver warns if they can cost two thirds of the digits.
    reorth : bool, optional
        Reorthogonalise the basis. That can save steps, but each costs more.
    max_memory : int, optional
        Bytes for the basis, per process; by default half of what is available. Beyond that the
        basis is dropped, and a second pass rebuilds the same solution. With `reorth` or
        `callback` the solver stops instead.
    callback : callable, optional
        Called as ``callback(x)`` after each step.
    show : bool, optional
        Print progress, and what computes the products.
    accelerate : bool, optional
        Read the structure of a large PyLops operator, and compute its products with our kernels
        if they agree with its own. If the steps then cost more than decomposing its factors would,
        that takes over, and ``info.method`` says so. False keeps Golub-Kahan, as do `xtol`,
        ``mu=0`` and a lower `maxiter`.
    penalty : {"auto", "gradient", "curvature"}, dict, operator, matrix or list of those, optional
        L, by default the identity. The names stand for first and second differences along every
        axis of ``op.dims``, none across a border. A list is stacked, as PyLops' ``Regs``. There is
        then no basis, so `reorth` and `max_memory` have no effect.
        "auto" weighs x and its two differences along each axis as the data makes most probable, and
        by default chooses `mu` alike. ``info.assumed["penalty"]`` has the weights, as a dict.
        In one that you give, they may go by name: ``{"curvature": {"time": 1.0}}``.
    weights : array_like or operator, optional
        W: 1 / sigma for each datum, in any shape that broadcasts to `b`. Zero marks a missing
        datum, where `b` may be NaN or masked. `noise_norm` and ``info.residual_norm`` are weighted.
    dims : tuple of int or dict, optional
        The grid of the unknowns, in place of ``op.dims``. `x` comes in this shape. A dict
        ``{name: length}`` names its axes too.
    axes : int, str or tuple of those, optional
        The axes along which a named `penalty` takes differences. By default all.
    loss : {"squared", "robust", "poisson"}, optional
        "robust" leaves out the data that the rest contradict, and marks them in
        ``info.assumed["outliers"]``; `noise_norm` then excludes them. With "poisson", `b` holds
        counts, and their deviance replaces the squared misfit. Both take several solves, and
        `maxiter` holds for each.
    background : float or array_like, optional
        A known part of `b` that x does not explain, such as dark counts: the model is
        ``op x + background``. It broadcasts to `b`.

    Returns
    -------
    x : numpy.ndarray or pylops_mpi.DistributedArray
        The solution: in the shape ``op.dims``, flat or a column, as `b` was.
    info : SolveInfo
        The chosen `mu`, the true residual, and whether the solver converged.

    Warns
    -----
    ConvergenceWarning
        If the criterion was missed. `x` is then the best iterate.

    See Also
    --------
    spectral_tikhonov : Exact and much faster, where the operator's structure allows it.

    Notes
    -----
    After k steps ``op V = U B``, with orthonormal U and V and a bidiagonal B. Then ``x = x0 + V y``
    for the y that minimises ``||B y - beta e1||^2 + mu ||y||^2``, where ``beta = ||b - op x0||``.
    The residual of that small problem is the Gauss-Radau rule for the residual of the full one, and
    without the last row of B it is the Gauss rule. The two bound it from above and below.

    The Picard model gives the data's coefficient along a singular vector with the value s the
    variance ``sigma^2 ((s^2 / c)^(1 + p) + g(s))``, where g is 1 for white noise. It averages over
    c, p and the correlation of the noise, and takes the `mu` of least expected error.

    References
    ----------
    Beik, Jbilou, Najafi-Kalyani and Reichel, "On the Golub-Kahan bidiagonalization for ill-posed
    tensor equations with applications to color image restoration", arXiv:1907.08811.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import KroneckerProduct, gkb_tikhonov
    >>> from pylops_tensor.problems import add_noise, gaussian_toeplitz
    >>> op = KroneckerProduct([gaussian_toeplitz(40, 7, 2)] * 2)
    >>> truth = np.outer(np.hanning(40), np.hanning(40))
    >>> b, noise_norm = add_noise(op @ truth, 0.01, rng=0)
    >>> x, info = gkb_tikhonov(op, b, noise_norm)
    >>> info.converged, noise_norm <= info.residual_norm <= 1.01 * noise_norm
    (True, True)

    A smooth curve through samples with a gap:

    >>> samples = np.array([0, 1, np.nan, np.nan, 4, 5])
    >>> x, info = gkb_tikhonov(np.eye(6), samples, mu=1, penalty="curvature", weights=samples >= 0)
    >>> x[1:].round(6)
    array([1., 2., 3., 4., 5.])
    """
    solver = GKBTikhonov(op)
    solver.callback = solver.callback if callback is None else callback
    limits: Any = {"maxiter": maxiter, "xtol": xtol, "rtol": rtol, "max_memory": max_memory}
    return solver.solve(
        b,
        noise_norm,
        eta,
        rule=rule,
        mu=mu,
        x0=x0,
        reorth=reorth,
        show=show,
        accelerate=accelerate,
        penalty=penalty,
        weights=weights,
        dims=dims,
        axes=axes,
        loss=loss,
        background=background,
        **limits,
    )
