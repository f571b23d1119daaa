"""Which method solves a problem.

| prior                        | iterative           | exact           |
| ---------------------------- | ------------------- | --------------- |
| squared norm                 | Golub-Kahan         | spectral        |
| other quadratic              | conjugate gradients | generalised SVD |
| quadratic within bounds      | ADMM                | active set      |
| 1-norm, groups               | FISTA               | active set      |
| total variation, other norms | ADMM                | interior point  |
| any other, and sums          | ADMM                |                 |

The exact method takes what is small, or has rows or columns that span decades. It also takes over
once the iteration has used up its patience: the steps that cost about as much as the exact method.

A method that has ended may hand over: Golub-Kahan to the SVD, and FISTA, from nearly parallel
columns, to the active set at any size. Where that stalls, the interior point or FISTA has the last
word.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _memory
from .._kernels.formula import Formula
from .._problem.penalty import identity_penalty
from .._problem.problem import Problem
from .._rules.rules import Discrepancy, Fixed, Picard
from .._run.probes import probe_count
from .._run.run import History
from .._structure import costs
from .._structure.diagonalisation import Diagonalisation, can_diagonalise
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
from .spectral import TENSORS, Spectral

_PATIENCE = 3000
_MAXITER = 1000  # the default
# Steps of Golub-Kahan that never give way: under any rule, and under the paper's own.
_LEAST_PATIENCE, _PAPERS_STEPS = 8, 300
_SEARCH, _MODEL_FIT = 10 * costs.CALL, 200 * costs.CALL  # for mu, in each step

Start: TypeAlias = Callable[[History], Method]


class Plan(NamedTuple):
    method: Start
    is_spent: Callable[[int], bool] = lambda steps: False
    successor: Start | None = None  # once the patience is spent
    fallbacks: tuple[Callable[[History], Method | None], ...] = ()  # for each that hands over


class _Row(NamedTuple):
    iterative: type[ScaledMethod]
    exact: type[ScaledMethod]
    most_unknowns: int
    patience: int


def select_method(problem: Problem) -> Plan:
    is_warm = problem.start is not None and isinstance(problem.rule, Fixed) and problem.rule.mu
    if problem.is_plain and not is_warm:
        golub_kahan = functools.partial(GolubKahanMethod, problem)
        rival = _Decomposition(problem)
        svd = functools.partial(_svd, problem)
        return Plan(golub_kahan, rival.is_cheaper_than, rival.start, (svd,))
    scaled = ScaledProblem(problem)
    if not scaled.signal:
        return Plan(functools.partial(AtTheOrigin, scaled))
    if not (scaled.sole_term and isinstance(scaled.sole_term.function, Squares | Norms)):
        return Plan(functools.partial(Splitting, scaled))
    if data := _low_rank_within_bounds(scaled):
        return Plan(functools.partial(ActiveSet, scaled, data=data))

    row, pencil = _row(scaled), scaled.pencil
    iterative, exact = (functools.partial(each, scaled) for each in (row.iterative, row.exact))
    interior_point = functools.partial(InteriorPoint, scaled)
    if dense_pair.is_small(pencil):
        return Plan(exact, fallbacks=(interior_point,))
    if not dense_pair.fits(pencil, row.most_unknowns):
        return Plan(iterative, fallbacks=(exact, iterative) if row.exact is Lasso else ())
    is_hard = pencil.is_uneven and problem.start is None
    if is_hard or (row.iterative is Shrinkage and pencil.is_coherent):
        return Plan(exact, fallbacks=(interior_point,))
    return Plan(iterative, lambda steps: steps >= row.patience, exact, (exact, interior_point))


class _Decomposition:
    """That of the operator's factors, which is looked for only once an iteration drags on."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @functools.cached_property
    def _formula(self) -> tuple[complex, Formula] | None:
        system = self._problem.system
        known = None if system.is_distributed else system.formula()
        has_room = TENSORS * system.op.range.vector_bytes < _memory.available_bytes()
        return known if known and has_room and can_diagonalise(known[1]) else None

    def is_cheaper_than(self, steps: int) -> bool:
        """Than twice as many, that is: a long iteration is seldom about to end."""
        problem = self._problem
        rule = problem.rule
        is_limited = problem.stopping.xtol is not None or problem.stopping.maxiter < _MAXITER
        if is_limited or (isinstance(rule, Fixed) and not rule.mu):
            return False  # the caller may mean to regularise by stopping early
        least = _PAPERS_STEPS if isinstance(rule, Discrepancy) else _LEAST_PATIENCE
        if not (problem.accelerate and least <= steps) or not self._formula:
            return False
        factors, size = self._formula[1].present, max(problem.system.op.shape)
        searching = _MODEL_FIT if isinstance(rule, Picard) else _SEARCH
        sequences = 1 + isinstance(rule, Picard) * probe_count(problem.system.op)
        spent = steps * (2 * sequences * costs.of_krylov_step(factors, size, steps / 4) + searching)
        return 2 * spent > max(costs.of_diagonalisation(factors, size), 2 * costs.NEGLIGIBLE)

    def start(self, history: History) -> Method:
        assert self._formula is not None
        return Spectral(self._problem, history, Diagonalisation.of(*self._formula))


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
    can_shrink = domain.min(np.asarray(norms.weights)) > 0
    exact = InteriorPoint if scaled.pencil.has_long_rows else Lasso  # which has only A'A
    return _Row(Shrinkage if can_shrink else Splitting, exact, most, _PATIENCE)


def _svd(problem: Problem, history: History) -> Method | None:
    pencil = Pencil.of(problem.system.op, identity_penalty(problem.system))
    if not dense_pair.fits(pencil, dense_pair.MOST_UNKNOWNS_TO_DECOMPOSE):
        return None
    return GeneralisedSvd(ScaledProblem(problem), history)


def _low_rank_within_bounds(scaled: ScaledProblem) -> Compressed | None:
    """An operator of low rank, as in relaxometry, makes a large problem a small one."""
    pencil = scaled.pencil
    if scaled.bounds is None or not scaled.is_quadratic or dense_pair.is_small(pencil):
        return None
    if not (pencil.penalty.is_identity or dense_pair.fits(pencil, dense_pair.MOST_UNKNOWNS)):
        return None
    return Compressed.of_low_rank(pencil, scaled.b, scaled.given.system.formula())
