"""Iterative refinement of a direct solution, which also measures its error.

A correction solves for the residual, and so is the error as far as the residual shows it. What
rounding hides is found by solving for random errors of its size (Kenney and Laub's estimate).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import EPS
from .._kernels import vectors
from .._structure.direct import DirectInverse
from .._typing import Array
from .outcome import ROUNDING_ERRORS, SAFETY, Goal, Outcome
from .products import Products, Scaling, Seed, noise

# Each step must halve the error, and most gain many digits.
_MOST_REFINEMENTS = 10
# A normwise bound on the error below which refinement is not worth its solves. If the rows are
# even, it cannot improve on a backward stable solve at all.
_SMALL_BOUND = 1e-9
# The terms of a product must stay below this, with room for their sums.
_OVERFLOW = 1e280


def refine(
    op: Products, scaling: Scaling, direct: DirectInverse, columns: Array, goal: Goal
) -> Iterator[Outcome]:
    """The solutions for the `columns`, which are refined only if their error may be large."""
    solutions = direct(columns)
    gain = scaling.gain(op)
    if not vectors.norm(solutions.reshape(-1)) * gain < _OVERFLOW:
        solutions[:, ~(abs(solutions).max(axis=0) * gain < _OVERFLOW)] = 0
    residuals = op.residuals(solutions, columns)
    for each in zip(columns.T, solutions.T, residuals.T, strict=True):
        b, x, residual = map(np.ascontiguousarray, each)
        outcome = _by_condition_number(op, scaling, direct, b, x, residual, goal)
        if outcome is None:
            x, residual, change = _correct(op, b, x, residual, lambda _, r: direct(r))
            outcome = _by_condition_number(op, scaling, direct, b, x, residual, goal)
            outcome = outcome or _by_sampling(op, scaling, direct, b, x, residual, change, goal)
        yield outcome


def _by_condition_number(
    op: Products,
    scaling: Scaling,
    direct: DirectInverse,
    b: Array,
    x: Array,
    residual: Array,
    goal: Goal,
) -> Outcome | None:
    """With the normwise bound on the error, which costs no solve. None if that will not do."""
    gain = scaling.gain(op)
    size = vectors.norm(x)
    misfit = vectors.norm(residual)
    is_backward_stable = misfit <= ROUNDING_ERRORS * EPS * (gain * size + vectors.norm(b))
    condition = direct.norm * gain
    if not (direct.is_reliable and is_backward_stable and condition * goal.entry_eps < 1):
        return None
    bound = direct.norm * (misfit / size) + op.eps * condition
    # Short rows may have passed for a null space, and then the bound would leave them out.
    is_small = bound <= _SMALL_BOUND and not direct.is_rank_deficient
    if bound <= goal.rtol and (is_small or scaling.is_even(op)):
        return Outcome(x, misfit, "directly", SAFETY * bound, 0.0, direct.is_rank_deficient)
    return None


def _by_sampling(
    op: Products,
    scaling: Scaling,
    direct: DirectInverse,
    b: Array,
    x: Array,
    residual: Array,
    change: float,
    goal: Goal,
) -> Outcome:
    """With an estimate that no scaling misleads. `change` is the norm of the next correction."""
    is_singular, gain = direct.is_rank_deficient, scaling.gain(op) or 1.0
    weights = scaling.weights(op)
    terms = op.term_sizes(x, b)
    is_consistent = not is_singular or goal.is_consistent(residual, b, terms, weights)
    if is_singular and direct.is_reliable and (adjoint := op.adjoint):

        def towards_least_norm(x: Array, residual: Array) -> Array:
            """x must be in the range of the adjoint, and the residual in its null space."""
            outside = x - adjoint(direct.adjoint(gain * x)) / gain
            reachable = residual if is_consistent else direct.adjoint(adjoint(residual))
            return direct(reachable + op(outside)) - outside

        x, residual, change = _correct(op, b, x, residual, towards_least_norm)
    # Data that is orthogonal to the range gives x = 0, which has no digits to lose.
    size = max(vectors.norm(x), vectors.norm(b) / (gain * math.sqrt(x.size)))
    errors = (terms * noise(b.size, Seed.ROUNDING + sample) for sample in range(2))
    samples = [vectors.norm(direct(each)) for each in errors]
    condition = float(np.max(samples)) / size
    error = SAFETY * float(np.max([change / size, op.eps * condition]))
    backward_error = vectors.norm(weights * residual) / vectors.norm(weights * terms)
    if is_singular:
        error = max(error, EPS * direct.condition)  # that of the null spaces
    elif not direct.is_equilibrated and backward_error > op.eps ** (2 / 3):
        error = math.inf  # a decomposition that has lost a part of op makes small corrections too
    if not (direct.is_reliable and math.isfinite(error)):
        error = math.inf
    misfit = vectors.norm(residual)
    return Outcome(x, misfit, "directly", error, condition, is_singular, is_consistent)


def _correct(
    op: Products, b: Array, x: Array, residual: Array, step: Callable[[Array, Array], Array]
) -> tuple[Array, Array, float]:
    """The refined x, its residual, and the norm of the correction that would come next."""
    correction = step(x, residual)
    for _ in range(_MOST_REFINEMENTS):
        change, size = vectors.norm(correction), vectors.norm(x)
        if not ROUNDING_ERRORS * EPS * size < change < 2 * size:
            break
        trial = x + correction
        trial_residual = op.residual(trial, b)
        correction = step(trial, trial_residual)
        if not vectors.norm(correction) < change / 2:  # they are rounding errors, or diverge
            return x, residual, change
        x, residual = trial, trial_residual
    return x, residual, vectors.norm(correction)
