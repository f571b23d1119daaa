"""Whether a solution has run off in directions that neither the data nor the penalty holds."""

import numpy as np

from ..._kernels import vectors
from ..._run.info import Status, Verdict
from ..._run.iterate import Iterate
from .precision import Precision
from .scaled_problem import ScaledProblem

# Chosen on the seismic problems of benchmarks/evidence.py, and checked by the scoreboard.
# The operator's gain on x - x0, over its typical one; and the posterior's deviation, over x - x0.
_BLIND_AND_UNCERTAIN = 0.5, 0.3
_UNDER_A_NORM = 0.7, 0.1  # whose edges op does see, and whose quadratic stand-in understates
_DRAWS, _RTOL, _STEPS = 2, 1e-6, 100

RUNS_OFF: Verdict = (
    Status.UNCONSTRAINED,
    "Most of x - x0 lies where op is nearly blind and the penalty is weak, and may be far off. "
    "Use penalty='auto', which also holds x near x0.",
)
NOT_BLOCKY: Verdict = (
    Status.UNCONSTRAINED,
    "Most of x - x0 lies where op is nearly blind, and may be far off. If it is x that is blocky, "
    "and not x - x0, use regularize with TotalVariation(about=0) + Quadratic().",
)


def has_run_off(scaled: ScaledProblem, iterate: Iterate) -> bool:
    """A norm counts as the quadratic penalty that pulls as hard on this x."""
    pencil, centre = scaled.pencil, scaled.given.system.x0
    if pencil.is_distributed or pencil.is_uneven:
        return False
    step = np.array(iterate.x if centre is None else iterate.x - centre, pencil.op.domain.dtype)
    size = vectors.norm(vectors.divide(step, scaled.unit, step))
    blind, limit = _BLIND_AND_UNCERTAIN if scaled.is_quadratic else _UNDER_A_NORM
    if vectors.norm(pencil.forward(step)) >= blind * size:
        return False
    sigma = iterate.predicted / max(iterate.trace(), 1) ** 0.5
    mu = iterate.mu
    if not scaled.is_quadratic and (roughness := pencil.roughness(step)):
        mu *= scaled.terms[0].function(pencil.penalty.apply(step)) / roughness**2 / 2
    precision = Precision(pencil, pencil.representable(mu))
    rng = np.random.default_rng(0)
    draws = (precision.solve(precision.noise(rng), _RTOL, _STEPS) for _ in range(_DRAWS))
    # A constant that the penalty leaves free stays at x0, if op does not see it either.
    return sigma * max(vectors.norm(each - each.mean()) for each in draws) > limit * size
