"""The ways in which a solve can end, each with its cause and remedy in words."""

import math

from .._checks import ROUNDING, is_single
from .._kernels import vectors
from .._krylov.maps import LinearMap
from .._problem.problem import Problem
from .._problem.system import FAINT, LinearSystem
from .._rules.rules import Discrepancy, Fixed, Picard, Rule
from .._rules.survey import Choice
from .._structure.diagonalisation import can_diagonalise
from .._typing import Array
from .info import Status, Verdict
from .iterate import Iterate
from .probes import adjoint_mismatch

_SAMPLED = 7  # every so many entries show the size of a vector
_DRIFT = 0.05  # of a residual, as lost orthogonality may cause it
_NO_DIGIT = 0.1
_NEARLY_ADJOINT = 0.3  # a mismatch, as between a ray-driven projector and a pixel-driven one
_BY_A_MISMATCH = Status.MAXITER, Status.INACCURATE, Status.NOISE_UNREACHABLE, Status.OVERDAMPED

NON_FINITE: Verdict = (
    Status.NON_FINITE,
    "The operator returned NaN or infinity, or the solution overflowed. Check the operator, "
    "and that the number type can hold the solution.",
)
WRONG_ADJOINT: Verdict = (
    Status.WRONG_ADJOINT,
    "The operator's rmatvec is not the adjoint of its matvec. Check it with pylops.utils.dottest.",
)
MEMORY_LIMIT: Verdict = (
    Status.MEMORY_LIMIT,
    "The basis has filled the memory that it may use. Raise max_memory, or use gkb_tikhonov "
    "without reorth and callbacks: it then needs no basis.",
)
NO_CORNER: Verdict = (
    Status.NO_CORNER,
    "The L-curve has no corner, so the problem may not be ill-posed. Use rule='gcv' or 'picard'.",
)
NOT_STATIONARY: Verdict = (
    Status.INACCURATE,
    "The solver can go no further, but x does not minimise the objective. Use gkb_tikhonov in "
    "double precision, with a larger mu.",
)
UNMET_CONSTRAINTS: Verdict = (
    Status.INACCURATE,
    "b looks exact, but the steps that exact data may take have not met the constraints, and x "
    "had to be moved to obey them. Give a small, positive noise_norm.",
)
SHORT_COLUMN: Verdict = (
    Status.INACCURATE,
    "A very short column of op explains a part of b that was taken for noise. Scale the columns to "
    "one length, as op @ pylops.Diagonal(scales), and multiply x by those scales.",
)
UNDAMPED: Verdict = (
    Status.CONVERGED,
    "op is well-conditioned, which gives GCV nothing to go by, so mu is 0. To have x damped, give "
    "noise_norm or mu.",
)
SHARED_NULL_VECTOR = (
    " op and the penalty share a null vector, so the solution is not unique. That part of x is "
    "left at x0 (zero by default)."
)
LARGEST_SINGLE_MU = " mu is as large as single precision allows; in double it may be larger still."
CONSTRAINED: Verdict = Status.CONVERGED, "Solved within the constraints, which need no weight."
FREE_FIT: Verdict = Status.CONVERGED, "What the penalty leaves free fits b exactly."
STOPPED: Verdict = Status.STOPPED, "A callback stopped the solver early."
INTERRUPTED: Verdict = Status.STOPPED, "An exception has ended this solve. Call setup again."


def at_the_start(system: LinearSystem, rule: Rule) -> Verdict | None:
    if math.isnan(system.data_norm):
        return NON_FINITE
    if system.data_norm == 0:
        return Status.NOTHING_TO_SOLVE, "x0 (zero by default) fits b exactly."
    if rule.explains(system.units):
        return Status.NOTHING_TO_SOLVE, (
            f"x0 (zero by default) leaves a residual of {system.data_norm:.4g}, which noise_norm "
            "already explains. noise_norm is the absolute 2-norm of the noise in b."
        )
    is_hopeless = system.op.adjoint_is_wrong and not adjoint_mismatch(system.op) <= _NEARLY_ADJOINT
    return WRONG_ADJOINT if is_hopeless else None


def despite_the_adjoint(op: LinearMap, verdict: Verdict) -> Verdict:
    """No test of convergence holds without the true adjoint."""
    if not op.adjoint_is_wrong or verdict[0] not in (Status.CONVERGED, *_BY_A_MISMATCH):
        return verdict
    return Status.WRONG_ADJOINT, (
        f"The operator's rmatvec is about {adjoint_mismatch(op):.1%} off the adjoint of its "
        "matvec. x was computed with it, and may serve, but minimises no objective. Check the pair "
        "with pylops.utils.dottest."
    )


def success(iterate: Iterate, rule: Rule, choice: Choice | None = None) -> Verdict:
    if rule.name is None:
        return Status.CONVERGED, "Solved for the given mu."
    if isinstance(rule, Discrepancy):
        message = "The residual meets the discrepancy principle."
        if rule.stated_norm and not math.isclose(rule.stated_norm, rule.noise_norm):
            message += (
                f" The noise in b is larger than noise_norm by chance, and was taken to be "
                f"{rule.noise_norm:.4g}, not {rule.stated_norm:.4g}."
            )
        return Status.CONVERGED, message
    chosen = f"Solved for the mu that rule={rule.name!r} chose"
    if isinstance(rule, Picard) and choice and choice.is_by_gcv:
        chosen += " (by GCV, as the model does not tell the noise here)"
    return Status.CONVERGED, f"{chosen}, which takes {_removed(iterate)} for noise."


def steady(xtol: float | None) -> Verdict:
    return (
        Status.CONVERGED,
        f"The iterate changed by less than xtol = {xtol:g}; no rule was enforced.",
    )


def exact_data(iterate: Iterate) -> Verdict:
    return Status.CONVERGED, (
        f"No noise came to light, so b was taken to be exact, and x fits all but "
        f"{_removed(iterate)}. If b is noisy, or for a closer fit, give noise_norm."
    )


def edge_of_search(iterate: Iterate, eps: float, rule: Rule) -> Verdict:
    precision, remedy = _precision(eps)
    remedy += ". noise_norm may be too small: raise it, or leave it out" * bool(rule.noise_norm)
    return Status.INACCURATE, (
        f"The rule asks for a smaller mu than {precision} precision can resolve, and x leaves "
        f"{_removed(iterate)}. Give mu, or {remedy}."
    )


def untouched_unknowns(iterate: Iterate) -> str:
    """What to add to a success if the operator has columns of zeros, which leave x at x0."""
    system, op = iterate.system, iterate.system.op

    def count_zeros(x: Array) -> int:
        level = ROUNDING * op.eps * max(op.domain.max(abs(x[::_SAMPLED])), 0)
        parts = (x[part] for part in vectors.chunks(x.size))
        return op.domain.sum(sum(int((abs(part) <= level).sum()) for part in parts))

    if not count_zeros(iterate.x if system.x0 is None else iterate.x - system.x0):
        return ""
    count = count_zeros(op.H.image(op.range.noise()))
    if not count:
        return ""
    return (
        f" No datum touches {count} of the {op.domain.size} unknowns, which stay at x0. To fill "
        "them in from their neighbours, give penalty='gradient' or 'curvature'."
    )


def background(iterate: Iterate) -> str:
    """What to add to a success if b is nearly constant, and the penalty pulls all of x to zero."""
    if iterate.system.x0 is not None or iterate.system.contrast >= FAINT:
        return ""
    return (
        " b is a faint signal on a large constant, and mu damps the constant too. Give its level "
        "as x0, or penalty='gradient'."
    )


def outliers(iterate: Iterate) -> str:
    """What to add under the squared loss."""
    if not (iterate.residual_norm and iterate.outliers):
        return ""
    return (
        f" Most of the residual lies in {iterate.outliers} of the data. If those are outliers, "
        "give loss='robust'; if b holds counts, loss='poisson'."
    )


def unreachable(
    iterate: Iterate, rule: Rule, is_ill_posed: bool, has_bounds: bool = False
) -> Verdict:
    bounds = "The bounds may keep it there: check them. If they are right, " if has_bounds else ""
    remedy = "leave it out" if is_ill_posed else "use gkb_tikhonov without it"
    return Status.NOISE_UNREACHABLE, (
        f"The residual stops at {iterate.residual_norm:.4g}, above eta * noise_norm = "
        f"{rule.eta * (rule.noise_norm or 0):.4g}. {bounds}noise_norm must cover all noise, "
        f"model error and rounding error: raise it, or {remedy}."
    )


def contradiction(iterate: Iterate) -> Verdict | None:
    """The verdict if the true residual norm is not the one that the solver worked with."""
    system, residual = iterate.system, iterate.residual_norm
    predicted, size = iterate.predicted * system.data_norm, max(system.data_norm, system.b_norm)
    if abs(residual - predicted) <= _DRIFT * predicted + math.sqrt(system.op.eps) * size:
        return None
    return Status.INACCURATE, (
        f"The true residual is {residual:.4g}, but the solver expected {predicted:.4g}. Use a "
        "larger mu or double precision, and check the operator with pylops.utils.dottest."
    )


def spoiled_by_rounding(error: float, eps: float, rule: Rule, is_mu_large: bool) -> Verdict:
    precision, remedy = _precision(eps)
    if rule == Fixed(0) and error >= _NO_DIGIT:
        return Status.SINGULAR, (
            f"The equation is singular to working precision ({precision}), so x is at best the "
            f"least-squares solution nearest to x0. If it is only badly scaled, {remedy}; for a "
            "square one, solve(op, b) does that itself. If not, give mu > 0 or noise_norm."
        )
    amount = f"by {error:.1g} of its norm" if error < 1 else "entirely"
    cause = "too small for an operator this ill-conditioned. Give a larger"
    if is_mu_large:
        cause = "so large that the data is lost beside the penalty. Give a smaller"
    return Status.INACCURATE, (
        f"Rounding errors in {precision} precision may have changed x {amount}: mu is {cause} mu, "
        f"or {remedy}."
    )


def overdamped(iterate: Iterate) -> Verdict:
    return Status.OVERDAMPED, (
        f"The rule has removed {_removed(iterate)} as noise. That part may be signal, if the "
        f"signal is weak or the equation well-posed. {_if_well_posed(iterate)} "
        "If b is noisy, give noise_norm."
    )


def no_signal(iterate: Iterate) -> Verdict:
    return Status.OVERDAMPED, (
        f"The rule finds hardly any signal, and has removed {_removed(iterate)} as noise. If that "
        "is too much, give mu or noise_norm. If weights are true error bars, noise_norm is the "
        "square root of the number of data."
    )


def unsettled(iterate: Iterate) -> Verdict:
    return Status.MAXITER, (
        f"The rule has not settled on a mu; so far x leaves {_removed(iterate)} as noise. It never "
        "will if the noise is not white or the operator not exact: give noise_norm and no rule. "
        + _if_well_posed(iterate)
    )


def out_of_steps(problem: Problem, rule: Rule, iterate: Iterate) -> Verdict:
    message = f"maxiter was used up after {iterate.steps} steps."
    ceiling, stopping = rule.ceiling(iterate.system.units), problem.stopping
    if ceiling is not None and stopping.xtol is None:
        if iterate.residual_norm <= ceiling:
            return Status.MAXITER, f"{message} Raise it: the search for mu was not over."
        return Status.MAXITER, (
            f"{message} Raise it, or check noise_norm: the residual is "
            f"{iterate.residual_norm:.4g}, and the rule asks for at most {ceiling:.4g}."
        )
    remedy = "Raise it"
    if rule.noise_norm and problem.is_ill_posed:
        remedy += ", or check that noise_norm is not too small"
    if problem.count_constraints() > 1:
        remedy += ", or check that the constraints can hold together"
    if not isinstance(rule, Fixed) and stopping.xtol is None and not problem.is_ill_posed:
        remedy = f"{unsettled(iterate)[1]} Otherwise raise maxiter"
    if rule == Fixed(0) and _is_square(iterate) and not problem.is_ill_posed:
        return Status.MAXITER, (
            f"{message} {_if_well_posed(iterate)} For an ill-posed one, leave mu out. Otherwise "
            "raise maxiter."
        )
    is_spectral = problem.is_plain and not iterate.system.is_distributed
    known = iterate.system.formula() if is_spectral else None
    direct = ", or use spectral_tikhonov" if known and can_diagonalise(known[1]) else ""
    return Status.MAXITER, f"{message} {remedy}{direct}."


def _precision(eps: float) -> tuple[str, str]:
    """Its name, and what to do where it is not enough."""
    if is_single(eps):
        return "single", "use double precision for b and the operator"
    return "double", "rescale the operator's rows and columns"


def _removed(iterate: Iterate) -> str:
    size = iterate.system.b_norm or iterate.system.data_norm
    return f"{100 * (iterate.residual_norm / size):.3g}% of b"


def _is_square(iterate: Iterate) -> bool:
    return (
        iterate.system.op.shape[0] == iterate.system.op.shape[1]
        and not iterate.system.is_distributed
    )


def _if_well_posed(iterate: Iterate) -> str:
    if _is_square(iterate):
        return "For a well-posed equation use solve(op, b), which is surer than mu=0."
    return "For a well-posed equation use mu=0, with as large a maxiter as it takes."
