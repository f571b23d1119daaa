"""`hessenberg_tikhonov` as users call it."""

import functools
from collections.abc import Callable
from typing import Any

from .._checks import whole_number
from .._methods.krylov.hessenberg import HessenbergMethod
from .._methods.search import search
from .._problem.labels import by_label
from .._problem.problem import Problem, require_room
from .._problem.stopping import Stopping
from .._problem.system import check_square_system, check_system
from .._rules.rules import check_rule
from .._run.info import SolveInfo, Status
from .._run.run import History, Run, Steps
from .._run.solver import solve_watched
from .._typing import Array

_BREAKDOWN = " The Hessenberg process can also break down early, which gkb_tikhonov does not."


def inner_steps(flexible: bool, inner_iterations: int) -> int:
    steps = whole_number(inner_iterations, "inner_iterations", at_least=1)
    return steps if flexible else 0


@by_label
def hessenberg_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    flexible: bool = False,
    inner_iterations: int = 2,
    rule: str | None = None,
    mu: float | None = None,
    x0: Any = None,
    maxiter: int = 300,
    xtol: float | None = None,
    rtol: float | None = None,
    max_memory: float | None = None,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Array, SolveInfo]:
    """Tikhonov regularisation on the pivoted Hessenberg process: the baselines HT and FHT.

    It minimises the same objective as `gkb_tikhonov` over another subspace, and stops at the first
    step where the true residual can meet the discrepancy principle. The methods are reconstructed
    from the paper's short description of them.

    Parameters
    ----------
    op : operator or matrix
        It must be square. It needs an adjoint only with a fixed `mu`.
    b, noise_norm, eta
        As in `gkb_tikhonov`. One of `noise_norm` and `mu` is required.
    flexible : bool, optional
        FHT: precondition each step with BiCGSTAB.
    inner_iterations : int, optional
        The number of those BiCGSTAB steps.
    rule : {"discrepancy"}, optional
        The only rule, as the others rest on Golub-Kahan quadrature.
    mu, x0, maxiter, xtol, rtol, callback, show, accelerate : optional
        As in `gkb_tikhonov`.
    max_memory : int, optional
        Bytes for the bases; by default half of what is available. The solver stops there.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        The chosen `mu`, the true residual, and whether the solver converged.

    Notes
    -----
    After k steps ``op Z = D H``, and ``x = x0 + Z y`` minimises
    ``||op x - b||^2 + mu ||x - x0||^2`` over y. The bases are not orthonormal, so both norms are
    corrected by their Gram matrices.

    References
    ----------
    Beik, Jbilou, Najafi-Kalyani and Reichel, arXiv:1907.08811.

    Examples
    --------
    >>> from pylops_tensor import hessenberg_tikhonov
    >>> from pylops_tensor.problems import collocation_example
    >>> example = collocation_example(20, level=0.01, rng=0)
    >>> x, info = hessenberg_tikhonov(example.op, example.b, example.noise_norm, flexible=True)
    >>> info.converged, x.shape
    (True, (20, 20, 20))
    """
    chosen = check_rule(noise_norm, eta, rule, mu, ("discrepancy",))
    stopping = Stopping.checked(chosen, maxiter, xtol, rtol, max_memory)
    inner = inner_steps(flexible, inner_iterations)
    system = check_square_system(op, b, x0, mu is not None, accelerate)
    require_room(system)
    with_adjoint = functools.partial(check_system, op, b, x0, True, accelerate)

    def solve(problem: Problem, history: History) -> Steps:
        method = HessenbergMethod(problem, history, inner, with_adjoint)
        status, message = yield from search(problem.rule, method)
        return status, message + _BREAKDOWN * (status is Status.NOISE_UNREACHABLE)

    run = Run(Problem(system, chosen, stopping), solve)
    return solve_watched(op, b, run, "HessenbergTikhonov", callback, show)
