"""Which method solves a problem.

| prior                        | iterative           | exact           |
| ---------------------------- | ------------------- | --------------- |
| squared norm                 | Golub-Kahan         | generalised SVD |
| other quadratic              | conjugate gradients | generalised SVD |
| quadratic within bounds      | ADMM                | active set      |
| 1-norm                       | FISTA               | active set      |
| groups                       | FISTA               | interior point  |
| total variation, other norms | ADMM                | interior point  |
| any other, and sums          | ADMM                |                 |

The exact method takes what is small, or has rows or columns that span decades; and from FISTA,
columns that are nearly parallel. It also takes over if the iteration falls short, or has used up
its patience: the steps that cost about as much as the exact method does.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._problem.penalty import identity_penalty
from .._problem.problem import Problem
from .._rules.rules import Fixed
from .._run.run import History
from .._terms.functions import Norms, Squares
from .krylov.golub_kahan import GolubKahanMethod
from .penalised import dense_pair
from .penalised.estimator import AtTheOrigin, ScaledMethod
from .penalised.general_form import GeneralForm
from .penalised.generalised_svd import GeneralisedSvd
from .penalised.pencil import Pencil
from .penalised.scaled_problem import ScaledProblem
from .proximal.active_set import ActiveSet
from .proximal.compression import Compressed
from .proximal.interior_point import InteriorPoint
from .proximal.lasso import Lasso
from .proximal.shrinkage import Shrinkage
from .proximal.splitting import Splitting
from .search import Method

_PATIENCE = 3000

Start: TypeAlias = Callable[[History], Method]


class Plan(NamedTuple):
    method: Start
    fallback: Callable[[History], Method | None] = lambda history: None
    patience: float = math.inf


class _Row(NamedTuple):
    iterative: type[ScaledMethod]
    exact: type[ScaledMethod]
    most_unknowns: int
    patience: int


def select_method(problem: Problem) -> Plan:
    is_warm = problem.start is not None and isinstance(problem.rule, Fixed) and problem.rule.mu
    if problem.is_plain and not is_warm:
        return Plan(functools.partial(GolubKahanMethod, problem), functools.partial(_svd, problem))
    scaled = ScaledProblem(problem)
    if not scaled.signal:
        return Plan(functools.partial(AtTheOrigin, scaled))
    if not (scaled.sole_term and isinstance(scaled.sole_term.function, Squares | Norms)):
        return Plan(functools.partial(Splitting, scaled))
    if data := _low_rank_within_bounds(scaled):
        return Plan(functools.partial(ActiveSet, scaled, data=data))

    row, pencil = _row(scaled), scaled.pencil
    iterative, exact = (functools.partial(each, scaled) for each in (row.iterative, row.exact))
    if dense_pair.is_small(pencil):
        return Plan(exact)
    if not dense_pair.fits(pencil, row.most_unknowns):
        return Plan(iterative)
    is_hard = pencil.is_uneven and problem.start is None
    if is_hard or (row.iterative is Shrinkage and pencil.is_coherent):
        return Plan(exact)
    return Plan(iterative, exact, row.patience)


def _row(scaled: ScaledProblem) -> _Row:
    domain, most = scaled.pencil.op.domain, dense_pair.MOST_UNKNOWNS_TO_DECOMPOSE
    if scaled.is_quadratic and scaled.bounds is None:
        return _Row(GeneralForm, GeneralisedSvd, most, 600)
    if scaled.is_quadratic:
        patience = min(max(domain.size, 500), 2000)
        return _Row(Splitting, ActiveSet, dense_pair.MOST_UNKNOWNS, patience)
    norms = scaled.terms[0].function
    assert isinstance(norms, Norms)
    if scaled.bounds or not scaled.pencil.penalty.is_identity:
        return _Row(Splitting, InteriorPoint, most, _PATIENCE)
    iterative = Shrinkage if domain.min(np.asarray(norms.weights)) > 0 else Splitting
    exact = InteriorPoint if domain.is_complex or norms.pool else Lasso
    return _Row(iterative, exact, most, _PATIENCE)


def _svd(problem: Problem, history: History) -> Method | None:
    pencil = Pencil.of(problem.system.op, identity_penalty(problem.system))
    if not dense_pair.fits(pencil, dense_pair.MOST_UNKNOWNS_TO_DECOMPOSE):
        return None
    return GeneralisedSvd(ScaledProblem(problem), history)


def _low_rank_within_bounds(scaled: ScaledProblem) -> Compressed | None:
    """An operator of low rank, as in relaxometry, makes a large problem a small one."""
    pencil = scaled.pencil
    is_standard = scaled.is_quadratic and pencil.penalty.is_identity
    if scaled.bounds is None or not is_standard or dense_pair.is_small(pencil):
        return None
    return Compressed.of_low_rank(pencil, scaled.b, scaled.given.system.formula())
