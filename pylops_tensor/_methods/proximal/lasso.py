"""A lasso or group lasso, exactly, by an active-set method (Osborne, Presnell and Turlach, 2000).

It minimises on the support, and then lets groups join that the prior cannot hold at zero. Only
their columns are ever read. Nearly parallel ones, on which FISTA crawls, seldom stay together.
"""

import math

import numpy as np
import scipy.ndimage

from ..._checks import ROUNDING
from ..._rules.rules import Rule
from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._run import verdicts
from ..._run.diagnosis import End
from ..._run.info import Verdict
from ..._run.run import History, Stepping
from ..._typing import Array, Shape
from ..penalised.dense_pair import gather, real_operator
from ..penalised.pencil import Pencil
from ..penalised.scaled_problem import ScaledProblem
from ..search import EarlyEnd
from .groups import ExactNorms, labels_and_weights
from .support import Support

_SLACK = 1e-6  # on mu, in the conditions for a minimum
_SETTLED = 0.1  # the excess on the support, beside that off it, at which more groups join
_JOINING = 0.25  # of the support, at a time
_STRIDE = 5.0  # a ratio of mu, along the path
_DAMPING = 500  # times the precision
_CANCELLING = 1e4  # times b. Columns that cancel so far are too nearly dependent for A'A
_MOST_ROUNDS = 1000  # for one mu
_MOST_WORK = 4e8  # entries of all Hessians together: about three seconds


class Lasso(ExactNorms):
    """Its vectors are whole on every process, and a complex entry is a group of two real ones."""

    name = "active set"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        self._labels, weights = labels_and_weights(scaled.terms[0])
        self._weights = weights / scaled.terms[0].gain
        self._columns = _Columns(self.pencil, scaled.b)
        self._work = 0
        self._move_to(np.zeros(weights.size))
        pulls = self._lengths(self._overlaps)[weights > 0] / self._weights[weights > 0]
        self._path = {2 * float(pulls.max()) or 1.0: self._x}

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        yield from self._follow_path(mu)
        freedom = self._support(self._lengths(self._x) > 0, mu).freedom()
        trace = max(self.pencil.op.range.real_dimension - freedom, LEAST_ROUGH_TRACE)
        return Sample(self._residual**2, 1.0, trace)

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        yield from self._follow_path(self.span.clip(mu))
        return 0.0

    def hand_over(self, verdict: Verdict) -> Rule | None:
        return self.problem.rule if verdict == verdicts.NOT_STATIONARY else None

    def _follow_path(self, mu: float) -> Stepping[None]:
        """From the nearest solution, in strides."""
        yield
        here = min(self._path, key=lambda known: abs(math.log(known / mu)))
        self._move_to(self._path[here])
        while True:
            here = max(mu, here / _STRIDE)
            is_solved = self._minimise_for(here)
            self._path[here] = self._x
            if here == mu or not is_solved:
                break
        self.record(self.x.copy, here, self._residual, 0.0, is_step=True)
        if not is_solved:
            raise EarlyEnd(End.STALLED)

    def _minimise_for(self, mu: float) -> bool:
        """False if rounding errors prevent it, or x is not sparse enough for this method."""
        for _ in range(_MOST_ROUNDS):
            excess = self._excess(mu)
            if excess.max() <= 0:
                return bool(np.linalg.norm(self._columns.lengths * self._x) < _CANCELLING)
            support = self._enlarged(mu, excess)
            improved = support.improved()
            if improved is None or self._work > _MOST_WORK:
                break
            self._work += (1 + support.x.size - improved.x.size) * support.x.size**2
            x = np.zeros_like(self._x)
            x[improved.index] = improved.x
            self._move_to(x)
        return False

    def _excess(self, mu: float) -> Array:
        """By how much each group fails the conditions for a minimum, beyond rounding errors."""
        lengths = self._lengths(self._x)
        limits = mu / 2 * self._weights
        descent = self._overlaps - limits * self._x / np.where(lengths > 0, lengths, 1)
        allowed = limits * (_SLACK + (lengths == 0))
        columns = self._lengths(self._columns.lengths)
        rounding = ROUNDING * self.pencil.op.eps * (1 + np.linalg.norm(columns * self._x))
        return self._lengths(descent) - allowed - rounding * columns

    def _enlarged(self, mu: float, excess: Array) -> Support:
        """New groups start with the mean of the steps that each would take alone: a descent."""
        is_on = self._lengths(self._x) > 0
        is_new = self._joining(excess, is_on)
        support = self._support(is_on | is_new, mu)
        directions = self._overlaps[is_new] / self._lengths(self._overlaps)[is_new]
        steps = excess[is_new] / self._lengths(self._columns.lengths)[is_new] ** 2
        change = np.zeros(support.x.size)
        change[is_new[support.index]] = directions * steps / max(steps.size, 1)
        return support.moved(change)

    def _joining(self, excess: Array, is_on: Array) -> Array:
        """Those with the largest excess, but no two neighbours: their columns may be parallel."""
        if excess[is_on].max(initial=0) > _SETTLED * excess.max():
            return np.zeros_like(is_on)
        asking = peaks(np.where(is_on, 0, excess), self.pencil.penalty.dims)
        highest = asking[np.argsort(-excess[asking])[: 1 + int(_JOINING * is_on.sum())]]
        return np.isin(self._labels, self._labels[highest])

    def _support(self, is_on: Array, mu: float) -> Support:
        index = np.flatnonzero(is_on)
        return Support(
            index=index,
            labels=np.unique(self._labels[index], return_inverse=True)[1],
            limits=mu / 2 * self._weights[index],
            gram=self._columns.gram(index),
            overlaps=self._overlaps[index],
            x=self._x[index],
            damping=_DAMPING * self.pencil.op.eps,
        )

    def _move_to(self, x: Array) -> None:
        self._x = x
        self._residual, self._overlaps = self._columns.fit(x)

    def _lengths(self, x: Array) -> Array:
        """For each entry, that of its group."""
        return np.sqrt(np.bincount(self._labels, x * x))[self._labels]


def peaks(values: Array, dims: Shape) -> Array:
    """The indices of the positive ones that no neighbour on the grid exceeds."""
    grid = values.reshape(*dims, -1)
    return np.flatnonzero((grid > 0) & (grid == scipy.ndimage.maximum_filter(grid, 3)))


class _Columns:
    """A'A among the columns that were asked for. The `lengths` of the others are estimates."""

    def __init__(self, pencil: Pencil, b: Array) -> None:
        self._a = real_operator(pencil)
        self._b = gather(pencil.op.range, b)
        estimates = gather(pencil.op.domain, pencil.op.H.row_norms() / pencil.op_scale)
        self.lengths = np.repeat(estimates, 1 + pencil.op.domain.is_complex)
        self._known = np.zeros(0, int)
        self._gram = np.zeros((0, 0))

    def fit(self, x: Array) -> tuple[float, Array]:
        """The norm of ``b - A x``, and its overlaps with all columns."""
        residual = self._b - self._a @ x
        return float(np.linalg.norm(residual)), self._a.T @ residual

    def gram(self, index: Array) -> Array:
        if (new := np.setdiff1d(index, self._known)).size:
            self._known = np.r_[self._known, new]
            units = (np.eye(1, self.lengths.size, each)[0] for each in new)
            rows = np.array([(self._a.T @ (self._a @ unit))[self._known] for unit in units])
            self._gram = np.block([[self._gram, rows[:, : -new.size].T], [rows]])
            self.lengths[self._known] = np.sqrt(self._gram.diagonal().clip(0))
        order = np.argsort(self._known)
        places = order[np.searchsorted(self._known, index, sorter=order)]
        return self._gram[np.ix_(places, places)]
