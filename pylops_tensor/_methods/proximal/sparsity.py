"""The 1-norm, and a sharper prior by reweighting it (Candes, Wakin and Boyd)."""

import functools
import math
from dataclasses import replace

import scipy.special

from ..._run.info import Status
from ..._run.run import Run, Steps
from ..._typing import Array
from ..penalised.choice_of_mu import iterate_or_decompose, regularise
from ..penalised.dense_pair import MOST_UNKNOWNS_TO_DECOMPOSE, is_small, whole
from ..penalised.scaled_problem import Regulariser, ScaledProblem
from .compression import Compressed
from .groups import Entries
from .interior_point import InteriorPoint
from .noise_level import find_noise
from .shrinkage import Shrinkage

_PATIENCE = 3000  # steps of FISTA, after which a problem is decomposed if it can be
_QUIET, _CLOSE_FIT = 4e-3, 30  # residuals: relative to the data, and in margins of rounding
# The constants were chosen on benchmarks/sparse_problems.py with seeds 0 to 3.
_REWEIGHTINGS = 3
_KNEE = 2.0  # deviations of a coefficient, at which its weight is a half
_LEAST_KNEE = 0.02  # of the typical non-zero
_SHARPER_MU = 2.0  # over the chosen one, which was kept small so as to spare the large coefficients
_CHANCE_NON_ZEROS = 0.45  # for each datum


def mu_per_sigma(rows: int, columns: int) -> float:
    """At this mu, noise alone would take a modest share of the degrees of freedom."""
    return -2 * float(scipy.special.ndtri(_CHANCE_NON_ZEROS / 2 * min(rows / columns, 1 / 3)))


def sparse_method(run: Run, regulariser: Regulariser, reweight: bool) -> Steps:
    problem = ScaledProblem(run, regulariser)
    find_noise(problem)
    shrinkage = functools.cache(lambda: Shrinkage(problem))
    domain = problem.pencil.op.domain

    def solve(weights: Array | float) -> Steps:
        def iterative() -> Shrinkage:
            shrinkage().weights = weights
            return shrinkage()

        def exact() -> InteriorPoint:
            entries = Entries(whole(domain, weights), 1 + domain.is_complex)
            return InteriorPoint(problem, Compressed.by_qr(problem.pencil, problem.b), entries)

        limits = MOST_UNKNOWNS_TO_DECOMPOSE, _PATIENCE
        verdict = yield from iterate_or_decompose(problem, iterative, exact, *limits, True)
        if verdict[0] is Status.CONVERGED and _may_have_stalled(problem):
            (method := exact()).exact_steps = math.inf
            return (yield from regularise(method))
        return verdict

    verdict = yield from solve(1.0)
    is_solved = verdict[0] is Status.CONVERGED
    if not (reweight and is_solved and domain.count_nonzero(run.history.latest.x)):
        return verdict
    choice, first = run.choice, run.history.latest
    knee = _knee(problem)
    mu = choice.mu or _SHARPER_MU * first.damp**2
    for _ in range(_REWEIGHTINGS):
        run.choice = replace(choice, rule=None, mu=mu, noise_norm=None)
        weights = knee / (knee + abs(run.history.latest.x))
        verdict = yield from solve(weights.astype(problem.b.real.dtype))
        run.choice = choice
        if verdict[0] is not Status.CONVERGED:
            return verdict
    return Status.CONVERGED, (
        f"Solved with weights that spare the coefficients above {knee:.3g}, in "
        f"{_REWEIGHTINGS} more solves."
    )


def _may_have_stalled(problem: ScaledProblem) -> bool:
    """Whether a rule may have taken FISTA's own error for noise, where a surer method is cheap."""
    latest, choice = problem.run.history.latest, problem.run.choice
    if choice.mu or choice.noise_norm or not is_small(problem.pencil) or problem.pencil.is_uneven:
        return False
    is_sparse = problem.pencil.op.domain.count_nonzero(latest.x) <= problem.pencil.op.range.size / 2
    is_found = is_sparse and latest.predicted <= _CLOSE_FIT * problem.pencil.op.margin
    return latest.predicted < _QUIET and not is_found


def _knee(problem: ScaledProblem) -> float:
    iterate, op = problem.run.history.latest, problem.pencil.op
    freedom = max(op.range.size - op.domain.count_nonzero(iterate.x), op.range.size / 2)
    sigma = iterate.residual_norm / math.sqrt(freedom)
    sizes = abs(iterate.x[iterate.x != 0]).astype(float)
    weights = sizes / op.domain.max(sizes)
    typical = op.domain.sum(float(weights @ sizes)) / op.domain.sum(float(weights.sum()))
    return max(_KNEE * sigma / problem.pencil.op_scale, _LEAST_KNEE * typical)
