"""A sharper prior than the 1-norm, by reweighting it (Candes, Wakin and Boyd, 2008)."""

import math
from dataclasses import dataclass, replace

from ..._problem.penalty import identity_penalty
from ..._problem.problem import Problem
from ..._problem.system import LinearSystem
from ..._rules.rules import Fixed
from ..._run.info import Status
from ..._run.iterate import Iterate
from ..._run.probes import typical_gain
from ..._run.run import History, Solve, Steps
from ..._terms.base import Prior, Term
from ..._terms.functions import Norms
from ..._terms.priors import L1
from ..._typing import Array

# The constants were chosen on benchmarks/sparse_problems.py with seeds 0 to 3.
_REWEIGHTINGS = 3
_KNEE = 2.0  # deviations of a coefficient, at which its weight is a half
_LEAST_KNEE = 0.02  # of the typical non-zero
_SHARPER_MU = 2.0  # over the chosen one, which was kept small so as to spare the large coefficients


@dataclass(frozen=True, eq=False)
class _Weighted(Prior):
    weights: Array  # of the unknowns that this process holds

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        return Term(Norms(system.op.domain, self.weights), identity_penalty(system))


def with_reweighting(problem: Problem, history: History, solve: Solve) -> Steps:
    verdict = yield from solve(replace(problem, prior=L1()), history)
    first, rule = history.latest, history.rule
    if verdict[0] is not Status.CONVERGED or not problem.system.op.domain.count_nonzero(first.x):
        return verdict
    knee = _knee(first)
    fixed = rule if isinstance(rule, Fixed) else Fixed(_SHARPER_MU * first.damp**2, name=rule.name)
    for _ in range(_REWEIGHTINGS):
        x = history.latest.x
        prior = _Weighted(knee / (knee + abs(x)))
        verdict = yield from solve(replace(problem, prior=prior, rule=fixed, start=x), history)
        if verdict[0] is not Status.CONVERGED:
            return verdict
    return Status.CONVERGED, (
        f"Solved with weights that spare the coefficients above {knee:.3g}, in "
        f"{_REWEIGHTINGS} more solves."
    )


def _knee(iterate: Iterate) -> float:
    op = iterate.system.op
    freedom = max(op.range.size - op.domain.count_nonzero(iterate.x), op.range.size / 2)
    sigma = iterate.residual_norm / math.sqrt(freedom)
    sizes = abs(iterate.x[iterate.x != 0]).astype(float)
    weights = sizes / op.domain.max(sizes)
    typical = op.domain.sum(float(weights @ sizes)) / op.domain.sum(float(weights.sum()))
    return max(_KNEE * sigma / typical_gain([op]), _LEAST_KNEE * typical)
