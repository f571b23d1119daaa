"""`regularize` as users call it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import real_number
from .._methods.solve import start
from .._methods.weighing import SHARES
from .._problem.backends import communicator_of, is_distributed
from .._problem.labels import by_label
from .._problem.penalty import is_automatic
from .._problem.problem import Problem, check_problem
from .._problem.system import LinearSystem
from .._rules.rules import Evidence, Fixed, Holdout
from .._run.info import SolveInfo
from .._run.solver import solve_watched
from .._terms.base import Prior, Sum, as_prior, parts_of
from .._terms.priors import Quadratic
from .._typing import Array
from .nonlinear import check_options

_RULES = "upre", "picard", "gcv", "holdout"
_FEWEST_TO_LEAVE_OUT = 200  # data


@by_label
def regularize(
    op: Any,
    b: Any,
    prior: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    mu: Any = None,
    rule: str | None = None,
    weights: Any = None,
    loss: Any = "squared",
    background: Any = None,
    bounds: Any = None,
    x0: Any = None,
    dims: Any = None,
    maxiter: int = 10_000,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
    accelerate: bool = True,
) -> tuple[Any, SolveInfo]:
    """Minimise ``loss(op x + background, b) + sum(mu_i prior_i(x))``, choosing every weight.

    Parameters
    ----------
    op, b, noise_norm, eta
        As in `total_variation`.
    prior : prior, or list of priors
        One of `pylops_tensor.priors`, or a sum of them. One of your own is any object with
        ``__call__(x)`` and ``prox(x, tau)`` on flat vectors, as in pyproximal. If it has an
        `operator`, it acts on the image of x under that.
    mu : float or sequence of floats, optional
        Fixed weights, instead of `noise_norm` and `rule`: one for all priors, or one for each.
        Constraints need none.
    rule : {"picard", "upre", "gcv", "holdout"}, optional
        The first three are as in `total_variation`. "holdout" takes the weights that best predict
        data which was left out. It is the default for a loss of your own; and for `LowRank` or a
        prior of your own, if there are fewer data than unknowns and no `noise_norm`.
    weights, background, dims, callback, show, accelerate : optional
        As in `gkb_tikhonov`.
    x0 : array_like, optional
        The first guess. `Quadratic` and `TotalVariation` pull towards it, and the others do not.
    loss : {"squared", "robust", "poisson"} or object, optional
        As in `gkb_tikhonov`; or an object like a prior, which gets the weighted residual
        ``W (op x + background - b)``.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. They make x real, as `Monotone` and `Convex` do.
    maxiter : int, optional
        The most steps to take, those that choose the weights included.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        ``info.assumed["mu"]`` has the weight of each prior that is no constraint, and ``info.mu``
        the first of them. If it has converged, the objective is within 0.1% of its minimum, by an
        estimate of the duality gap.

    Raises
    ------
    ValueError
        If a prior does not fit the unknowns, or a `prox` returns NaN or another shape.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is used up, or `noise_norm` cannot be reached.

    Notes
    -----
    The squared loss is ``||W (op x + background - b)||^2``, with no factor of a half: `mu` is twice
    the weight that the same prior has beside pyproximal's ``L2``. Sums are solved by the
    alternating direction method of multipliers, which adapts its step sizes.

    References
    ----------
    Boyd, Parikh, Chu, Peleato and Eckstein, Found. Trends Mach. Learn. 3 (2011).

    Examples
    --------
    A smooth curve that never falls:

    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> truth = np.tanh(np.linspace(-4, 4, 80))
    >>> b = np.random.default_rng(0).normal(truth, 0.1)
    >>> x, info = regularize(np.eye(80), b, priors.Quadratic("curvature") + priors.Monotone())
    >>> bool((np.diff(x) >= 0).all()), bool(np.std(x - truth) < 0.04)
    (True, True)
    """
    comm = communicator_of(op, b, x0)
    with comm.collectively():
        parts = parts_of(as_prior(prior))
        _require_support(parts, comm.size > 1 or is_distributed(b))
        given = (
            None if mu is None else [real_number(each, "mu") for each in np.atleast_1d(mu).tolist()]
        )
        if rule is None and given is None and noise_norm is None and not isinstance(loss, str):
            rule = "holdout"
        chosen, stopping = check_options(
            noise_norm,
            eta,
            rule,
            None if given is None else max(given, default=0.0),
            maxiter,
            _RULES,
        )
    problem = check_problem(
        op,
        b,
        _joined(parts),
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
    is_weighted = [not term.is_constraint for term in problem.terms]
    if given is not None:
        problem, shares = _with_weights(problem, parts, _one_for_each(given, is_weighted))
    else:
        problem = _with_its_rule(problem, rule)
        shares = np.array(is_weighted, float)
    x, info = solve_watched(op, b, start(_centred(problem)), "regularize", callback, show)
    assumed = dict(info.assumed)
    shares = np.array(assumed.pop(SHARES, shares))[is_weighted]
    assumed["mu"] = tuple(info.mu * share if share else 0.0 for share in shares.tolist())
    return x, replace(info, assumed=assumed)


def _joined(parts: Sequence[Prior]) -> Prior:
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))


def _require_support(parts: Sequence[Prior], is_distributed: bool) -> None:
    if len(parts) > 1 and any(is_automatic(getattr(part, "penalty", None)) for part in parts):
        raise ValueError("Quadratic('auto') cannot be in a sum. Name its penalty, as 'curvature'.")
    if is_distributed:
        raise TypeError(
            "regularize runs on one machine. For a distributed problem use gkb_tikhonov, "
            "total_variation, bounded_tikhonov or sparse_inversion."
        )


def _one_for_each(given: list[float], is_weighted: list[bool]) -> Array:
    """With a zero for each constraint."""
    mus = np.zeros(len(is_weighted))
    if len(given) == len(is_weighted):
        return np.multiply(given, is_weighted)
    if len(given) not in (1, sum(is_weighted)):
        raise ValueError(f"mu has {len(given)} weights, but {sum(is_weighted)} priors take one.")
    mus[is_weighted] = given
    return mus


def _with_weights(problem: Problem, parts: Sequence[Prior], mus: Array) -> tuple[Problem, Array]:
    """Priors of weight 0 are left out. With the problem come all weights, over the first."""
    kept = [n for n, term in enumerate(problem.terms) if mus[n] or term.is_constraint]
    mu = float(next(filter(None, mus), 0.0))
    shares = mus / (mu or 1.0)
    prior = parts[kept[0]] if kept else Quadratic()
    if len(kept) > 1:
        prior = Sum(tuple(parts[n] for n in kept), tuple(shares[kept].tolist()))
    return replace(problem, prior=prior, rule=Fixed(mu)), shares


def _with_its_rule(problem: Problem, rule: str | None) -> Problem:
    """The default depends on the priors, and on the number of data."""
    chosen, (rows, columns) = problem.rule, problem.system.op.shape
    if all(term.is_constraint for term in problem.terms):
        return replace(problem, rule=replace(chosen, name=None).settled_at(0.0))
    if rule is not None or chosen.noise_norm is not None:
        return problem
    if is_automatic(getattr(problem.prior, "penalty", None)) and problem.bounds is None:
        return replace(problem, rule=Evidence())
    has_cheap_trace = all(
        part.has_cheap_trace
        for part, term in zip(parts_of(problem.prior), problem.terms, strict=True)
        if not term.is_constraint
    )
    if has_cheap_trace or not _FEWEST_TO_LEAVE_OUT <= rows < columns:
        return problem
    return replace(problem, rule=Holdout())


def _centred(problem: Problem) -> Problem:
    """For one quadratic prior, x0 is the centre and nothing else."""
    prior, system = problem.prior, problem.system
    if not isinstance(prior, Quadratic) or prior.about is None:
        return problem
    precise, centre = system.in_double, problem.terms[0].about

    def in_double() -> LinearSystem:
        assert precise is not None
        other = precise()
        return replace(other, x0=None if centre is None else centre.astype(other.op.domain.dtype))

    system = replace(system, x0=centre, in_double=precise and in_double)
    return replace(problem, system=system, prior=replace(prior, about=None))
