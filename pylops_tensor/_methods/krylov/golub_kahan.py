"""Algorithms 2 and 3 of the paper: Tikhonov regularisation on the Golub-Kahan subspace.

After k steps ``op V = U B``, with B bidiagonal, and ``x = x0 + V y`` leaves the small problem
``min ||B y - e1||^2 + mu ||y||^2``. Its residual is the Gauss-Radau rule for the residual of the
full problem, and bounds that from above. Without B's last row it is the Gauss rule, a lower bound.
"""

import functools

import numpy as np

from ..._rules.bracketing import EXACT_STEPS
from ..._rules.rules import Classical, Discrepancy, Picard, Rule
from ..._rules.survey import Choice, without_signal
from ..._run import verdicts
from ..._run.diagnosis import End
from ..._run.info import Verdict
from ..._run.iterate import Iterate
from ..._run.overdamping import overdamps
from ..._run.probes import probe_count
from ..._run.run import Stepping
from ..search import EarlyEnd
from ..window import Window
from .bracket import Bracket
from .exact_data import is_taken_for_exact
from .projected import Projected
from .projection import Projection
from .short_columns import misses_a_column

_SEARCHES_PER_DOUBLING = 16  # of the steps. A search on the curve costs many small solves


class GolubKahanMethod(Projected):
    name = "Golub-Kahan"
    subspace: Projection
    _is_exact = False  # whether the data was taken to be

    def begin(self, rule: Rule) -> Stepping[None]:
        system, stopping = self.problem.system, self.problem.stopping
        noise = rule.stated_noise(system.units) if isinstance(rule, Discrepancy) else None
        may_fit_model = isinstance(rule, Picard) or (noise is not None and noise.is_in_doubt)
        needs_trace = isinstance(rule, Classical) and rule.name != "lcurve"
        self.subspace = krylov = Projection(
            system,
            stopping.basis_capacity(system),
            reorth=stopping.reorth,
            needs_basis=stopping.is_watched,
            probes=probe_count(system.op) if needs_trace else 0,
            window=Window(system) if may_fit_model else None,
        )
        yield from self.extend()
        self.survey = (
            Bracket(krylov, self.history) if krylov.steps else without_signal(system.units)
        )

    def extend(self) -> Stepping[None]:
        """One step of Algorithm 1."""
        yield from self.subspace.extend(self.history.limit)

    def project(self, mu: float) -> Iterate:
        gauss, radau = self.subspace.bounds()
        y, residual = radau.solution(mu)
        return self.subspace.iterate(mu, y, residual, radau, gauss.solution(mu)[1])

    def may_be_the_minimiser(self, iterate: Iterate) -> bool:
        """The gradient over mu bounds the error."""
        radau = self.subspace.bounds()[1]
        y = radau.solution(iterate.mu)[0]
        gradient = self.subspace.operator_norm * radau.entries[-1] * abs(y[-1])
        return bool(gradient <= self.problem.rtol * iterate.mu * np.linalg.norm(y))

    def explore(self, choice: Choice) -> Stepping[bool]:
        krylov = self.subspace
        if not (yield from super().explore(choice)):
            return False
        for _ in range(krylov.steps // _SEARCHES_PER_DOUBLING if choice.criterion else 0):
            if krylov.exhausted or krylov.steps >= self.history.limit:
                break
            yield from self._step_on(self._record(choice.mu))
        return True

    def _step_on(self, iterate: Iterate) -> Stepping[None]:
        steps, history = iterate.steps, self.history
        is_due = steps == EXACT_STEPS or EXACT_STEPS < steps == history.limit
        if is_due and self.problem.stopping.xtol is None and is_taken_for_exact(history):
            self._is_exact = True
            raise EarlyEnd(End.EXACT_DATA)
        yield from super()._step_on(iterate)

    def objection(self, choice: Choice) -> Verdict | None:
        krylov, iterate = self.subspace, self.history.latest
        if self.problem.is_ill_posed or not krylov.steps:
            return None
        gauss = krylov.bounds()[0]
        plateau = functools.partial(krylov.has_plateau, iterate)
        if not self._is_exact and overdamps(iterate.system, choice, gauss, plateau):
            return verdicts.overdamped(iterate)
        return verdicts.SHORT_COLUMN if choice.criterion and misses_a_column(iterate) else None

    def hand_over(self, verdict: Verdict) -> Rule | None:
        system, rule = self.problem.system, self.problem.rule
        # Only lost orthogonality has kept so small a Krylov space from being exhausted.
        if (
            self._is_exact
            and min(system.op.shape) <= self.subspace.steps
            and not system.is_distributed
        ):
            # The model would take the last of the signal for noise.
            return Classical(name=rule.name) if isinstance(rule, Picard) else rule
        return rule if verdict == verdicts.SHORT_COLUMN else None
