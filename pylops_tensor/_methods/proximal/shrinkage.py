"""How FISTA serves the choice of mu.

Each non-zero takes one degree of freedom (Zou, Hastie and Tibshirani). But under a redundant
transform a good iterate has more of them than there are data, so a large problem measures its
degrees of freedom by a `Probe`, as ADMM does.
"""

import math
from dataclasses import replace

import numpy as np

from ..._kernels.vectors import norm
from ..._rules.bracketing import Span
from ..._rules.rules import Fixed, Rule
from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._rules.survey import Choice
from ..._run.info import Status, Verdict
from ..._run.run import History, Stepping
from ..._terms.functions import Norms
from ..._typing import Array
from ..penalised.estimator import Estimator
from ..penalised.scaled_problem import ScaledProblem
from .fista import Fista
from .lasso import peaks
from .probe import Probe

# The constants were chosen on benchmarks/sparse_problems.py with seeds 0 to 3.

# Duality gaps. A rule knows mu to within a factor at best, which moves the objective far more.
_GAP, _GAP_FOR_A_RULE = 1e-3, 2e-2
# An iteration is steady once a few steps gain less than so many variances of the noise, or this
# share of the misfit. That ends a trial.
_LAST_GAIN, _LAST_SHARE, _CHECK_EVERY, _TRIAL_STEPS = 0.02, 5e-4, 5, 80
_PATH_STRIDE, _PATH_STEPS = 3.0, 8  # on the way down from the mu at which x is 0
# Times sigma, for columns of length 1. Below the last two, mu keeps out little noise and takes ever
# more steps: the first of them holds where trials settle in time.
_FIRST_MU, _LEAST_MU, _LEAST_SLOW_MU = 3.0, 0.5, 1.5
_MANY_DATA = 2000
_DENSE_FIT = 1e-3  # of exact data, if so many non-zeros are needed that x cannot be exact
_COMPLEX_PARTS = 1.5  # degrees of freedom
_LEAST_LEFT, _STEEPNESS = 0.08, 3.0  # the first is a share of the degrees of freedom
_PROBES, _SPREAD = 8, 1.0  # chance spreads the logarithms of their squares by 0.5
_LEAST_METRIC = 1e-14
_SHORT_COLUMN = 0.3  # a quantile
_STRIDE, _CHANCE = 2.5, 0.0
# A cosine. Under Gaussian blurs FISTA errs as the exact method does at 0.94, and twice as much at
# 0.97.
_PARALLEL = 0.95
_LARGEST_ENTRIES = 3
_FEW_PEAKS = 450  # the exact method takes seconds for so many
_SPARSE_SHARE = 0.4  # of the unknowns, over which a few spikes may have spread

_PARALLEL_COLUMNS: Verdict = (
    Status.INACCURATE,
    "The columns of op are nearly parallel, so the chosen mu may be far too large. Subtract its "
    "mean from each column and from b, or give mu.",
)


class Shrinkage(Estimator):
    name = "FISTA"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil, function = self.pencil, scaled.terms[0].function
        assert isinstance(function, Norms)
        self._size = pencil.op.range.real_dimension
        self._pool = function.pool
        domain, metric = pencil.op.domain, self._metric()
        pooled = metric if isinstance(metric, float) else domain.pooled(metric)
        self._column = float(np.quantile(pooled, _SHORT_COLUMN)) ** 0.5
        self._fista = Fista(pencil, function, scaled.b, scaled.first_guess(), metric)
        self._probe: Probe[Fista] | None = None
        is_warm = domain.count_nonzero(self.x) > 0
        gradient = pencil.adjoint(scaled.b) if is_warm else self._fista.point.descent
        highest = self._fista.least_mu_for(gradient) or 1.0  # from there on x is 0
        self._mu = 0.0 if is_warm else highest
        self._resolved = highest * pencil.op.margin * pencil.least_share
        self.span = Span(
            self._resolved,
            highest,
            _STRIDE,
            is_rough=True,
            descends_first=True,
            chance=_CHANCE,
            has_harmless_end=True,
        )

    @property
    def x(self) -> Array:
        return self._fista.point.x

    @property
    def _residual(self) -> float:
        return self.pencil.op.range.norm(self._fista.point.residual)

    def _metric(self) -> Array | float:
        squares = np.square(self.pencil.op.H.row_norms(_PROBES) / self.pencil.op_scale)
        if self._pool:
            squares = self._pool(squares) / self._pool(np.ones_like(squares))
        seen = self.pencil.op.domain.pooled(squares[squares > _LEAST_METRIC])
        is_even = not seen.size or np.log(seen).std() < _SPREAD
        return 1.0 if is_even else np.maximum(squares, _LEAST_METRIC)

    def first_mu(self, noise: float) -> Stepping[float]:
        """Down the path, until the residual is small enough to pass for noise at that mu."""
        mu = self.span.highest
        while True:
            left = noise or self._residual
            wanted = max(_FIRST_MU * left / math.sqrt(self._size), self._resolved)
            if wanted > mu / _PATH_STRIDE:
                return wanted
            mu /= _PATH_STRIDE
            yield from self._iterate(mu, _GAP, _PATH_STEPS)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        yield from self._approach(mu)
        may_be_redundant = self._size >= _MANY_DATA or self.pencil.op.domain.is_complex
        is_dense = may_be_redundant and self._counted() > self._size / 2
        if needs_trace and (is_dense or self._pool):
            self._probe = self._probe or Probe(self._fista, self.pencil, self._residual)
            self._probe.stay_below(self._residual)
        steps = _TRIAL_STEPS // 2 if self._probe else _TRIAL_STEPS
        is_steady = yield from self._iterate(mu, _GAP, steps, is_trial=True)
        self.close_fit = _DENSE_FIT if self._probe and self._counted() > self._size / 2 else 0.0
        trace = self._size - self._freedom()
        sigma = self._residual / math.sqrt(max(trace, self._size / 2))
        least = _LEAST_MU if is_steady else _LEAST_SLOW_MU
        if needs_trace and mu <= least * sigma * self._column:
            self.span = replace(self.span, lowest=mu)
        # Close to interpolation, both residual and trace are mostly the iteration's error.
        trace = min(trace, _STEEPNESS * (trace - _LEAST_LEFT * self._size))
        return Sample(self._residual**2, 1.0, max(trace, LEAST_ROUGH_TRACE))

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        self._probe, mu = None, max(mu, self._resolved)
        yield from self._approach(mu)
        gap = _GAP_FOR_A_RULE if self.problem.rule.name else _GAP
        yield from self._iterate(mu, gap, math.inf)
        return 0.0

    def objection(self, choice: Choice) -> Verdict | None:
        """A rough solution spreads over parallel columns, and the rule overrates its freedom."""
        if choice.criterion and not choice.finds_no_noise and self.pencil.is_coherent:
            return _PARALLEL_COLUMNS
        return super().objection(choice)

    def hand_over(self, verdict: Verdict) -> Rule | None:
        """The exact method gathers what has spread, if x is sparse enough for it."""
        rule = self.problem.rule
        if isinstance(rule, Fixed) or self.pencil.is_distributed:
            return None
        is_dense = np.count_nonzero(self.x) > _SPARSE_SHARE * self.x.size
        if is_dense or peaks(abs(self.x), self.pencil.penalty.dims).size > _FEW_PEAKS:
            return None
        return rule if verdict == _PARALLEL_COLUMNS or self._has_spread() else None

    def _has_spread(self) -> bool:
        """Whether one of the largest entries of x shares the support with a parallel column."""
        pencil, size = self.pencil, self.x.size
        for index in np.argsort(-abs(self.x))[:_LARGEST_ENTRIES]:
            column = pencil.forward(np.eye(1, size, index, self.x.dtype)[0])
            overlaps = abs(pencil.adjoint(column)) * (self.x != 0)
            overlaps[index] = 0
            nearest = pencil.forward(np.eye(1, size, overlaps.argmax(), self.x.dtype)[0])
            if overlaps.max() > _PARALLEL * norm(column) * norm(nearest):
                return True
        return False

    def _counted(self) -> float:
        """The phase of a complex entry is shrunk too."""
        parts = _COMPLEX_PARTS if self.pencil.op.domain.is_complex else 1.0
        return parts * self.pencil.op.domain.count_nonzero(self.x)

    def _freedom(self) -> float:
        """What x takes from the data."""
        if self._probe is None:
            return self._counted()
        # The entries of a group take less than 1 each.
        least = 0.0 if self._pool else self._size / 2
        return min(self._counted(), max(self._size - self._probe.trace(), least))

    def _approach(self, mu: float) -> Stepping[None]:
        """A small mu moves x slowly, and is best reached by way of larger ones."""
        while self._mu > _PATH_STRIDE**2 * mu:
            yield from self._iterate(self._mu / _PATH_STRIDE, _GAP, _PATH_STEPS)

    def _iterate(
        self, mu: float, gap: float, most_steps: float, is_trial: bool = False
    ) -> Stepping[bool]:
        """Returns False if the steps have run out."""
        fista, self._mu, count = self._fista, mu, 0
        fista.set_mu(float(mu))
        earlier = fista.objective()
        while count < most_steps:
            yield
            fista.step(self._probe.state if self._probe else None)
            count += 1
            self.record(self.x.copy, mu, self._residual, fista.change, is_step=True)
            if count % _CHECK_EVERY:
                continue
            objective = fista.objective()
            bound = fista.lower_bound() + fista.rounding
            small = self._residual**2 * max(_LAST_GAIN / self._size, _LAST_SHARE)
            is_steady = count > _CHECK_EVERY and 0 <= earlier - objective <= small
            if objective <= (1 + _GAP) * bound:
                return True
            if is_steady and (is_trial or objective <= (1 + gap) * bound):
                return True
            earlier = objective
        return False
