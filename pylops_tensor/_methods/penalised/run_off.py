"""Whether a solution has run off in directions that neither the data nor the penalty holds."""

import numpy as np

from ..._kernels import vectors
from ..._run.info import Status, Verdict
from ..._run.iterate import Iterate
from .precision import Precision
from .scaled_problem import ScaledProblem

# Chosen on the seismic problems of benchmarks/evidence.py, and checked by the scoreboard.
_BLIND = 0.5  # the operator's gain on x - x0, over its typical one
_UNCERTAIN = 0.3  # the posterior's deviation, over x - x0
_DRAWS, _RTOL, _STEPS = 2, 1e-6, 100

RUNS_OFF: Verdict = (
    Status.UNCONSTRAINED,
    "Most of x - x0 lies where op is nearly blind and the penalty is weak, and may be far off. "
    "Use penalty='auto', which also holds x near x0.",
)


def has_run_off(scaled: ScaledProblem, iterate: Iterate) -> bool:
    pencil, centre = scaled.pencil, scaled.term.about
    if pencil.is_distributed or pencil.is_uneven:
        return False
    step = np.array(iterate.x if centre is None else iterate.x - centre, pencil.op.domain.dtype)
    size = vectors.norm(vectors.divide(step, scaled.unit, step))
    if vectors.norm(pencil.forward(step)) >= _BLIND * size:
        return False
    sigma = iterate.predicted / max(iterate.trace(), 1) ** 0.5
    precision, rng = Precision(pencil, pencil.representable(iterate.mu)), np.random.default_rng(0)
    draws = (precision.solve(precision.noise(rng), _RTOL, _STEPS) for _ in range(_DRAWS))
    # A constant that the penalty leaves free stays at x0, if op does not see it either.
    return sigma * max(vectors.norm(each - each.mean()) for each in draws) > _UNCERTAIN * size
