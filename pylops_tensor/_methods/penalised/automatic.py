"""``penalty="auto"``: the evidence chooses the penalty, and then any method solves with it."""

import math
from dataclasses import replace

import numpy as np

from ..._kernels import vectors
from ..._problem.penalty import automatic_terms, weighted_differences
from ..._problem.problem import Problem
from ..._problem.smoothness import Difference, described, mean_eigenvalue
from ..._problem.system import FAINT, LinearSystem
from ..._rules.rules import Discrepancy, Evidence, Fixed, Picard, Rule
from ..._run.run import History, Solve, Steps
from ..._terms.priors import Quadratic
from ..._typing import Array
from ..window import leaves_smooth_noise
from .average import Spread, average
from .evidence import LEAST_TOTAL, LEAST_WEIGHT, most_probable, prior_deviations
from .pencil import Pencil
from .precision import white_noise

# Cosines in an average: all of a short curve's, or the slowest of a long one's.
_ALL_WAVES, _SLOW_WAVES = 512, 128
_FAINT_SHARE = 0.05  # of the noise's energy
_MOST_ENTRIES = 2**24  # of the images of the cosines


class Chosen(dict):
    """The weights of a penalty. If it stands for an average, `posterior` finds its bars here."""

    weights: Array  # with mu, and for an operator of gain 1
    gain = 1.0  # of the operator
    spread: Spread | None = None
    unit = 1.0  # of the data that the spread is for


def with_automatic_penalty(problem: Problem, history: History, solve: Solve) -> Steps:
    """A loss solves several times. Its fits for a given mu keep the last penalty."""
    rule, chosen = problem.rule, history.assumed.get("penalty")
    assert isinstance(problem.prior, Quadratic)
    terms = automatic_terms(problem.system, problem.prior.axes)
    if chosen is None or not isinstance(rule, Fixed):
        chosen = _choose(problem.system.most_precise(), terms, rule.noise_norm, chosen)
    history.assumed["penalty"] = chosen
    problem = replace(problem, prior=Quadratic(chosen))
    if not isinstance(rule, Evidence):
        return (yield from solve(problem, history))
    if chosen.weights.sum() >= 2 * LEAST_TOTAL:
        mu = mean_eigenvalue(terms, chosen.weights) * chosen.gain * chosen.gain
        verdict = yield from solve(replace(problem, rule=rule.settled_at(mu)), history)
        if not leaves_smooth_noise(problem.system, history.latest.x):
            return verdict
        chosen.spread = None

    # The evidence is for white noise. Other rules know what to do with any other, or with none.
    other: Rule = Picard(noise_norm=rule.noise_norm, eta=rule.eta, holds_the_residual=True)
    if rule.noise_norm == 0:
        other = Discrepancy(name="discrepancy", eta=rule.eta)
    return (yield from solve(replace(problem, rule=other), history))


def _choose(
    system: LinearSystem, terms: list[Difference], noise_norm: float | None, earlier: Chosen | None
) -> Chosen:
    op = system.op
    pencil = Pencil.of(op, weighted_differences({terms[0]: 1.0}, system))
    b, size = system.unit_data()
    left = 1.0
    if len(terms) > 1:  # the identity alone leaves no constant free
        b, left = _without_background(pencil, b)
    variance, spread = None, None
    if noise_norm is not None:
        variance = max(noise_norm / size / left, op.eps) ** 2 / op.range.real_dimension

    weights = most_probable(
        system, pencil, b, terms, variance, earlier.weights if earlier else None
    )
    is_curve = len(terms) == 3 and max(system.dims) == op.domain.size
    is_linear = op.is_complex_linear or not op.domain.is_complex
    waves = op.domain.size if op.domain.size <= _ALL_WAVES else _SLOW_WAVES
    chance = math.sqrt(2 / op.range.real_dimension)  # in the noise's energy
    can_average = is_curve and is_linear and waves * op.range.size <= _MOST_ENTRIES
    # The updates crawl where a faint white signal looks like noise, so they only screen.
    if can_average and _fast_share(pencil, terms, weights, waves) < chance + _FAINT_SHARE:
        averaged = average(pencil, b, variance, waves, weights, left < 1)
        if _fast_share(pencil, terms, averaged[0], waves) < chance:
            weights, spread = averaged
    if left < 1:
        weights[0] = LEAST_WEIGHT

    shares = (weights / mean_eigenvalue(terms, weights)).tolist()
    chosen = Chosen(described(dict(zip(terms, shares, strict=True)), len(system.dims)))
    chosen.weights, chosen.gain = weights, pencil.op_scale
    chosen.spread, chosen.unit = spread, size * left
    return chosen


def _fast_share(pencil: Pencil, terms: list[Difference], weights: Array, waves: int) -> float:
    """The energy that the prior's fast cosines add to the data, over that of the noise."""
    cosines = white_noise(pencil.op.domain, np.random.default_rng(0))
    cosines *= prior_deviations(pencil.penalty.dims, terms, weights)
    cosines[:waves] = 0
    energy = vectors.sum_of_squares(pencil.forward(pencil.grid.from_cosines(cosines)))
    return energy / pencil.op.range.real_dimension


def _without_background(pencil: Pencil, b: Array) -> tuple[Array, float]:
    """If a constant x explains nearly all of b: what that leaves, normalised, and its norm."""
    image = pencil.forward(pencil.op.domain.ones())
    rest = b - image * (vectors.dot(image, b) / (vectors.sum_of_squares(image) or 1.0))
    left = vectors.norm(rest)
    return (rest / left, left) if 0 < left < FAINT else (b, 1.0)
