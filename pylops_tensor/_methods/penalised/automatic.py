"""``penalty="auto"``: the evidence chooses the penalty, and then any method solves with it."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._kernels import vectors
from ..._problem.penalty import weighted_differences
from ..._problem.smoothness import Term, described, mean_eigenvalue
from ..._problem.system import FAINT, LinearSystem
from ..._run import verdicts
from ..._run.info import Status
from ..._run.run import Run, Steps
from ..._typing import Array
from .average import Spread, average
from .evidence import LEAST_TOTAL, LEAST_WEIGHT, most_probable, prior_deviations
from .pencil import Pencil
from .precision import white_noise
from .scaled_problem import Regulariser

_RTOL = 1e-4  # of x, as for any mu that is chosen
# Cosines in an average: all of a short curve's, or the slowest of a long one's.
_ALL_WAVES, _SLOW_WAVES = 512, 128
_FAINT_SHARE = 0.05  # of the noise's energy
_MOST_ENTRIES = 2**24  # of the images of the cosines


class Chosen(dict):
    """The weights of a penalty. If it stands for an average, `posterior` finds its bars here."""

    spread: Spread | None = None
    unit: float = 1.0  # of the data that the spread is for


class AutomaticPenalty:
    """`regulariser` has the centre and the bounds. A loss calls the `method` several times."""

    def __init__(
        self,
        method: Callable[[Run, Regulariser], Steps],
        regulariser: Regulariser,
        terms: list[Term],
    ) -> None:
        self._method, self._regulariser, self._terms = method, regulariser, terms
        self._weights: Array | None = None
        self._gain, self._chosen = 1.0, Chosen()

    def __call__(self, run: Run) -> Steps:
        choice, system = (
            run.choice,
            replace(run.system, x0=self._regulariser.centre, data_unit=None),
        )
        if self._weights is None or choice.mu is None:
            self._weights = self._choose(_in_double(system), choice.noise_norm)
        size = mean_eigenvalue(self._terms, self._weights)
        weights = dict(zip(self._terms, (self._weights / size).tolist(), strict=True))
        self._chosen.update(described(weights, len(system.dims)))
        run.assumed["penalty"] = self._chosen
        penalty_for = functools.partial(weighted_differences, weights)
        regulariser = replace(
            self._regulariser, penalty=penalty_for(system), penalty_for=penalty_for
        )
        if choice.rule != "evidence":
            return (yield from self._method(run, regulariser))
        if self._weights.sum() < 2 * LEAST_TOTAL:  # the rules know what to do with exact data
            self._chosen.spread = None
            rule = "picard" if choice.noise_norm is None else "discrepancy"
            run.choice = replace(choice, rule=rule)
            return (yield from self._method(run, regulariser))

        run.choice = replace(choice, rule=None, mu=size * self._gain * self._gain, noise_norm=None)
        run.stopping = replace(run.stopping, rtol=max(_RTOL, math.sqrt(system.op.eps)))
        verdict = yield from self._method(run, regulariser)
        run.choice, iterate = choice, run.history.latest
        if verdict[0] is not Status.CONVERGED:
            return verdict
        noise = choice.stated_noise(system)
        if noise and iterate.residual_norm > noise.ceiling * system.data_norm:
            return verdicts.unreachable(iterate, replace(choice, is_ill_posed=True))
        return verdicts.success(iterate, choice)

    def _choose(self, system: LinearSystem, noise_norm: float | None) -> Array:
        """The weights, for an operator of gain 1."""
        terms, op = self._terms, system.op
        pencil = Pencil.of(op, weighted_differences({terms[0]: 1.0}, system))
        size = system.first_residual(b := op.range.empty()) or 1.0
        b, left = _without_background(pencil, vectors.divide(b, size, b))
        self._gain, self._chosen = pencil.op_scale, Chosen()
        self._chosen.unit = size * left
        variance = None
        if noise_norm is not None:
            variance = max(noise_norm / size / left, op.eps) ** 2 / op.range.real_dimension

        weights = most_probable(system, pencil, b, terms, variance, self._weights)
        is_curve = len(terms) == 3 and max(system.dims) == op.domain.size
        is_linear = op.is_complex_linear or not op.domain.is_complex
        waves = op.domain.size if op.domain.size <= _ALL_WAVES else _SLOW_WAVES
        chance = math.sqrt(2 / op.range.real_dimension)  # in the noise's energy
        can_average = is_curve and is_linear and waves * op.range.size <= _MOST_ENTRIES
        # The updates crawl where a faint white signal looks like noise, so they only screen.
        if can_average and _fast_share(pencil, terms, weights, waves) < chance + _FAINT_SHARE:
            standing, spread = average(pencil, b, variance, waves, weights, left < 1)
            if _fast_share(pencil, terms, standing, waves) < chance:
                weights, self._chosen.spread = standing, spread
        if left < 1 and len(terms) > 1:
            weights[0] = LEAST_WEIGHT
        return weights


def _fast_share(pencil: Pencil, terms: list[Term], weights: Array, waves: int) -> float:
    """The energy that the prior's fast cosines add to the data, over that of the noise."""
    cosines = white_noise(pencil.op.domain, np.random.default_rng(0))
    cosines *= prior_deviations(pencil.penalty.dims, terms, weights)
    cosines[:waves] = 0
    energy = vectors.sum_of_squares(pencil.forward(pencil.grid.from_cosines(cosines)))
    return energy / pencil.op.range.real_dimension


def _without_background(pencil: Pencil, b: Array) -> tuple[Array, float]:
    """If a constant x explains nearly all of b: what that leaves, normalised, and its norm."""
    image = pencil.forward(pencil.op.domain.zeros() + 1)
    rest = b - image * (vectors.dot(image, b) / (vectors.sum_of_squares(image) or 1.0))
    left = vectors.norm(rest)
    return (rest / left, left) if 0 < left < FAINT else (b, 1.0)


def _in_double(system: LinearSystem) -> LinearSystem:
    with contextlib.suppress(Exception):  # an operator may insist on its own type
        return system.in_double() if system.in_double else system
    return system
