"""Which method solves total variation and bounds: an exact one where it can, and else ADMM."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ..._kernels.formula import Formula
from ..._run import verdicts
from ..._run.info import Status
from ..._run.probes import equilibrated, is_well_conditioned
from ..._run.run import Run, Steps
from ..._typing import Shape
from ..losses.robust import Judges
from ..penalised.choice_of_mu import iterate_or_decompose, regularise
from ..penalised.dense_pair import MOST_UNKNOWNS, MOST_UNKNOWNS_TO_DECOMPOSE, is_small
from ..penalised.general_form import general_form_tikhonov
from ..penalised.scaled_problem import Regulariser, ScaledProblem
from .active_set import ActiveSet
from .compression import Compressed
from .groups import Edges
from .interior_point import InteriorPoint
from .noise_level import find_noise
from .quadratic import Quadratic
from .splitting import Splitting
from .variation import Variation

FormulaOfOperator: TypeAlias = Callable[[], tuple[complex, Formula] | None]

WORK_VECTORS = 40
_MU_PER_SIGMA = 1.4  # at which total variation flattens a lone outlier, but no edge
# The steps of ADMM that take about as long as the exact method: for bounds, one for each unknown.
_VARIATION_PATIENCE, _LEAST_PATIENCE, _MOST_PATIENCE = 3000, 500, 2000


def total_variation_method(run: Run, regulariser: Regulariser, axes: Shape) -> Steps:
    problem = ScaledProblem(run, regulariser)
    find_noise(problem)
    prior_at = functools.partial(Variation, problem.pencil, axes)

    def exact() -> InteriorPoint:
        edges = Edges(problem.pencil.grid.real_dims(problem.pencil.op.domain.is_complex), axes)
        return InteriorPoint(problem, Compressed.by_qr(problem.pencil, problem.b), edges)

    return (
        yield from iterate_or_decompose(
            problem,
            lambda: Splitting(problem, prior_at),
            exact,
            MOST_UNKNOWNS_TO_DECOMPOSE,
            _VARIATION_PATIENCE,
        )
    )


def variation_judges(regulariser: Regulariser) -> Judges:
    smooth = replace(regulariser, bounds=None, degree=2)
    return Judges(functools.partial(general_form_tikhonov, regulariser=smooth), _MU_PER_SIGMA)


def bounded_method(
    run: Run, regulariser: Regulariser, is_standard: bool, formula: FormulaOfOperator
) -> Steps:
    """The penalty is the identity if it `is_standard`.

    GCV then has nothing to go by under a well-conditioned operator, which needs no damping either.
    """
    problem = ScaledProblem(run, regulariser)
    find_noise(problem)
    may_be_blind = is_standard and run.choice.is_gcv
    if not (may_be_blind and is_well_conditioned(run.system.op)):
        verdict = yield from _solve_bounded(problem, is_standard, formula)
        found_no_signal = may_be_blind and verdict[0] is Status.OVERDAMPED
        if not (found_no_signal and is_well_conditioned(equilibrated(problem.pencil.op))):
            return verdict
    run.choice = replace(run.choice, rule=None, mu=0.0)
    verdict = yield from _solve_bounded(problem, is_standard, formula)
    return verdicts.UNDAMPED if verdict[0] is Status.CONVERGED else verdict


def _solve_bounded(problem: ScaledProblem, is_standard: bool, formula: FormulaOfOperator) -> Steps:
    pencil = problem.pencil
    may_compress = is_standard and not is_small(pencil)
    if may_compress and (data := Compressed.of_low_rank(pencil, problem.b, formula())):
        return (yield from regularise(ActiveSet(problem, data, is_standard)))
    return (
        yield from iterate_or_decompose(
            problem,
            lambda: Splitting(problem, lambda x, peak: Quadratic(pencil, peak)),
            lambda: ActiveSet(problem, Compressed.by_qr(pencil, problem.b), is_standard),
            MOST_UNKNOWNS,
            min(max(pencil.op.domain.size, _LEAST_PATIENCE), _MOST_PATIENCE),
        )
    )
