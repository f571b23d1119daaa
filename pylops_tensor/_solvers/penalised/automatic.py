"""``penalty="auto"``: the evidence chooses the penalty, and then any method solves with it."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace

from ..._boundary.penalty import weighted_differences
from ..._boundary.smoothness import Term, described, mean_eigenvalue
from ..._boundary.system import LinearSystem
from ..._typing import Array
from .. import verdicts
from ..info import Status
from ..run import Run, Steps
from .evidence import LEAST_TOTAL, most_probable
from .scaled_problem import Regulariser

_RTOL = 1e-4  # of x, as for any mu that is chosen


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
        self._gain = 1.0

    def __call__(self, run: Run) -> Steps:
        choice, system = (
            run.choice,
            replace(run.system, x0=self._regulariser.centre, data_unit=None),
        )
        if self._weights is None or choice.mu is None:
            self._weights, self._gain = most_probable(
                _in_double(system), self._terms, choice.noise_norm, self._weights
            )
        size = mean_eigenvalue(self._terms, self._weights)
        weights = dict(zip(self._terms, (self._weights / size).tolist(), strict=True))
        run.assumed["penalty"] = described(weights, len(system.dims))
        penalty_for = functools.partial(weighted_differences, weights)
        regulariser = replace(
            self._regulariser, penalty=penalty_for(system), penalty_for=penalty_for
        )
        if choice.rule != "evidence":
            return (yield from self._method(run, regulariser))
        if self._weights.sum() < 2 * LEAST_TOTAL:  # the rules know what to do with exact data
            run.choice = replace(choice, rule="gcv" if choice.noise_norm is None else "discrepancy")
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


def _in_double(system: LinearSystem) -> LinearSystem:
    with contextlib.suppress(Exception):  # an operator may insist on its own type
        return system.in_double() if system.in_double else system
    return system
