"""The choice of method for ``op x = b`` in trains, and the verdict on the true residual.

| operator                                          | method                         |
| ------------------------------------------------- | ------------------------------ |
| one Kronecker product                             | its factors' inverses          |
| two short axes                                    | the full solve, compressed     |
| two long axes, and two terms                      | ADI                            |
| Sylvester, with its spectrum in a half-plane      | exponential sums               |
| any other, and what those leave undone            | AMEn                           |
| the same, if the full tensor is small             | the full solve, compressed     |
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import EPS, real_type, with_precision
from .._kernels import threads
from .._run.info import HISTORY_KEYS, SolveInfo, Status, Verdict, warn_unless_converged
from .._structure.direct import DirectPlan
from .._structure.kronecker_sum import KroneckerSum
from .._structure.lu import inverse_of
from .._typing import Array
from . import cores
from .adi import by_adi
from .amen import by_amen
from .chain import at_unit_norm, kronecker_sum
from .exponential_sums import by_exponential_sums
from .goal import Attempt, Goal
from .train import TensorTrain, checked_rank

_RTOL, _SINGLE_RTOL = 1e-8, 1e-6
_MAX_RANK = 500
_SMALL = 2**20  # entries
_QUICK, _WORTH_A_FULL_SOLVE = 0.2, 2.0  # seconds: for two axes, and as the last resort


def solve_for_a_train(
    op: Any, b: Any, rtol: float | None, maxiter: int | None, max_rank: Any, show: bool
) -> tuple[TensorTrain, SolveInfo]:
    b = TensorTrain(b)
    terms = kronecker_sum(op, b.shape)
    if terms.dims != terms.dimsd:
        raise ValueError(
            f"op takes {terms.dims} to {terms.dimsd}, but a train needs square factors."
        )
    is_demanded = rtol is not None
    if rtol is None:
        rtol = _RTOL if real_type(b.dtype) == np.float64 else _SINGLE_RTOL
    work = np.result_type(b.dtype, complex if terms.is_complex else float)
    unit, logarithm = cores.orthogonalised([core.astype(work) for core in b.cores])
    limit = checked_rank(_MAX_RANK if max_rank is None else max_rank)
    terms, log_scale = at_unit_norm(terms)
    goal = Goal(terms, unit, rtol, limit, maxiter, print if show else lambda news: None)
    if logarithm == -math.inf:
        verdict = Status.NOTHING_TO_SOLVE, "b is zero, and so is x."
        return b.round(), _record(Attempt([], 0.0, ""), 0.0, verdict)

    # The matrices are small, and the threads of NumPy's BLAS and of SciPy's would fight.
    with np.errstate(all="ignore"), threads.alone():
        best = _best_attempt(goal)
    dtype = with_precision(work, b.dtype)
    verdict = _verdict(best, goal, is_demanded)
    x = cores.scaled(best.x, logarithm - log_scale)
    if dtype != work:
        x = [core.astype(dtype) for core in cores.rounded(x, 0)]
        returned = cores.scaled([core.astype(work) for core in x], log_scale - logarithm)
        best = replace(best, residual=goal.chain.residual(returned, unit))
        rounding = f" Rounding x to single precision makes that residual {best.residual:.1e}."
        verdict = verdict[0], verdict[1] + rounding
    goal.say(verdict[1])
    info = _record(best, b.norm(), verdict)
    warn_unless_converged(info)
    return TensorTrain(x), info


def _best_attempt(goal: Goal) -> Attempt:
    best = Attempt([np.zeros((1, n, 1), goal.b[0].dtype) for n in goal.op.dims], 1.0, "")
    for method in _methods(goal.op):
        found = (
            by_amen(goal, best.x if best.residual < 1 else goal.b)
            if method is None
            else method(goal)
        )
        if found is None:
            continue
        best = found if found.residual <= best.residual else best
        is_cut_short = goal.maxiter is not None and len(found.history) >= goal.maxiter > 0
        is_limited = best.rank == goal.most_rank or is_cut_short
        if best.residual <= goal.rtol or is_limited or goal.is_at_rounding(best):
            break
    return best


def _methods(op: KroneckerSum) -> Iterator[Callable[[Goal], Attempt | None] | None]:
    """None is AMEn, which starts from the best so far."""
    if len(op.terms) == 1:
        yield _by_factors
    seconds = DirectPlan(op).seconds if op.shape[0] <= _SMALL or len(op.dims) == 1 else math.inf
    if len(op.dims) == 1 or (len(op.dims) == 2 and seconds < _QUICK):
        yield _in_full
    yield from (by_adi, by_exponential_sums, None)
    if seconds < _WORTH_A_FULL_SOLVE:
        yield _in_full


def _by_factors(goal: Goal) -> Attempt:
    [(coefficient, factors)], x = goal.op.terms, []
    for factor, core in zip(factors, goal.b, strict=True):
        columns = core.swapaxes(0, 1).reshape(core.shape[1], -1)
        solved = inverse_of(factor, EPS).apply(columns, False) if factor else columns
        x.append(solved.reshape(len(solved), len(core), -1).swapaxes(0, 1))
    multiple = coefficient if goal.op.is_complex else coefficient.real
    return (
        goal.compressed([x[0] / multiple, *x[1:]], "the inverses of the factors")
        if multiple
        else goal.attempt(x, "")
    )


def _in_full(goal: Goal) -> Attempt | None:
    if (inverse := DirectPlan(goal.op).inverse(EPS)) is None:
        return None
    b = cores.dense(goal.b).ravel()
    x = inverse(b)
    goal.op.update(x, residual := np.empty_like(b), -1.0, b, 1.0)
    x += inverse(residual)
    if not np.isfinite(x).all():
        return None
    return goal.compressed(cores.of_dense(x.reshape(goal.op.dims), 0), "the full solve")


def _verdict(best: Attempt, goal: Goal, is_demanded: bool) -> Verdict:
    reached = f"a relative residual of {best.residual:.1e} at rank {best.rank}"
    if best.residual <= goal.rtol:
        return Status.CONVERGED, f"Solved by {best.method}, to {reached}."
    if goal.is_at_rounding(best):
        status = Status.INACCURATE if is_demanded else Status.CONVERGED
        return status, f"Solved by {best.method}, to {reached}. Rounding errors allow no less."
    if best.rank >= goal.most_rank:
        limit = "max_rank" if goal.most_rank == goal.max_rank else "the memory"
        return Status.MAX_RANK if limit == "max_rank" else Status.MEMORY_LIMIT, (
            f"The solution has no rank as low as {limit} allows: the best train has {reached}. "
            "Raise rtol or max_rank. Axes that depend on each other should be neighbours."
        )
    if goal.maxiter is not None and len(best.history) >= goal.maxiter:
        return Status.MAXITER, f"maxiter was used up by {best.method}, at {reached}. Raise it."
    return Status.SINGULAR, (
        f"The best train has {reached}, and no method could lower that. The equation is singular "
        "or strongly indefinite."
    )


def _record(best: Attempt, norm: float, verdict: Verdict) -> SolveInfo:
    history: dict[str, Array] = {key: np.zeros(len(best.history)) for key in HISTORY_KEYS}
    history |= {
        "residual_norm": norm * np.array(best.history),
        "change": history["change"] + math.nan,
    }
    return SolveInfo(
        mu=0.0,
        damp=0.0,
        iterations=len(best.history),
        residual_norm=norm * best.residual,
        converged=verdict[0] in (Status.CONVERGED, Status.NOTHING_TO_SOLVE),
        status=verdict[0],
        message=verdict[1],
        rule=None,
        history=history,
        method=best.method,
    )
