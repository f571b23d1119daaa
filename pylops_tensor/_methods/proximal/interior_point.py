"""A sum of norms within bounds, for a small problem: Newton's method along the central path.

A logarithmic barrier of weight tau rounds each norm ``|g|`` to ``t = r + sqrt(r^2 + |g|^2)``, with
``r = tau / mu``, and keeps x off the bounds. Its minimiser is within tau of the true one, in the
objective, for each side of a cone or of the box. The multipliers are unknowns of their own (Chan,
Golub and Mulet), so that tau can fall tenfold in two or three steps.
"""

import math

import numpy as np
import scipy.sparse

from ..._checks import EPS
from ..._rules.sampled import Sample
from ..._run.run import History, Stepping
from ..._typing import Array
from ..penalised.dense_pair import bounds_of, unseen_directions
from ..penalised.scaled_problem import ScaledProblem
from .compression import Compressed
from .faces import FaceMinimiser, LeastSquares
from .groups import ExactNorms, Groups

# Duality gaps, relative to the objective: at the start of each mu, and at its end.
_FIRST_GAP, _LAST_GAP = 0.3, 1e-6
_OF_THE_VARIANCE = 0.01  # of the noise: the last gap, if that is smaller
_HARMLESS_RISE = 1e-4  # of the objective, for the sake of lying on the bounds
_FALL = 10  # of tau, whenever x is near the path
_MOST_ALIGNMENT = 1 - 1e-14  # keeps each Hessian definite
_TO_THE_BOUNDARY = 0.99  # of the way, in one step
_ROOM_KEPT = 0.3  # by a multiplier, of its distance from the unit sphere. Tried from 0 to 0.3
_MOST_STEPS, _MOST_HALVINGS = 150, 40  # for one mu, and of one step
_CLEARLY_INSIDE = 0.999  # a multiplier of smaller norm belongs to a flat piece


class InteriorPoint(ExactNorms):
    """A wall is a finite bound on an unknown that can move: ``sign * (x[index] - bound) > 0``."""

    name = "interior point"

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil = self.pencil
        self._data = data = Compressed.by_qr(pencil, scaled.b)
        self._groups = Groups(scaled.terms[0], pencil.op.domain)
        self._data_size = pencil.op.range.real_dimension
        self._squares = LeastSquares(data.matrix, data.data)
        self._low, self._high = low, high = bounds_of(scaled.bounds, pencil.op.domain)
        self._free = np.flatnonzero(low < high)
        lower, upper = (self._free[np.isfinite(side[self._free])] for side in (low, high))
        self._wall_index, self._wall = np.r_[lower, upper], np.r_[low[lower], high[upper]]
        self._wall_sign = np.r_[np.ones(lower.size), -np.ones(upper.size)]
        self._unseen = unseen_directions(pencil)
        self._sides = 2 * self._groups.count + self._wall.size

        room = np.minimum((high - low) / 2, self._groups.size**-0.5)
        self._x = np.clip(0, low + room, high - room)
        self._direction = np.zeros(self._groups.group.size)  # the multipliers of the norms, over mu
        self._push = np.zeros(self._wall.size)  # those of the walls
        self._solved = {math.inf: (self._x, self._direction, self._push)}
        self._lengths = np.linalg.norm(data.matrix, axis=0)

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        newton, _ = yield from self._follow_path(mu)
        trace = newton.trace(self._data_size)
        return Sample(self._misfit(self._x), float(self._groups.lengths(self._x).sum()), trace)

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        _, is_solved = yield from self._follow_path(self.span.clip(mu))
        self._x = self._on_its_face(self._x, mu)
        self._record(mu, 0.0, is_step=False)
        is_resolved = (
            self._rounding()
            <= _HARMLESS_RISE * self._objective(self._x, mu) + self.pencil.op.margin**2
        )
        return 0.0 if is_solved and is_resolved else math.inf

    def settle_null_space(self) -> bool:
        for ramp in self._unseen:
            step = -(ramp @ self._x) * ramp
            approach = -self._wall_sign * step[self._wall_index]
            reach = self._slack(self._x)[approach > 0] / approach[approach > 0]
            self._x = np.clip(self._x + reach.min(initial=1) * step, self._low, self._high)
        self._record(self.history.latest.mu, 0.0, is_step=False)
        return bool(len(self._unseen))

    def _follow_path(self, mu: float) -> Stepping[tuple[FaceMinimiser, bool]]:
        """From the nearest solution. With False, rounding errors have kept it from the end."""
        nearest = min(self._solved, key=lambda known: abs(math.log(known) - math.log(mu)))
        self._x, self._direction, self._push = self._solved[nearest]
        tau = _FIRST_GAP * self._objective(self._x, mu) / self._sides
        self._push = np.maximum(self._push, np.minimum(tau / self._slack(self._x), math.sqrt(tau)))
        for _ in range(_MOST_STEPS):
            yield
            newton, decrement, change = self._newton_step(mu, tau)
            self._record(mu, change, is_step=True)
            last = self._last_gap(mu) / self._sides
            gap = max(tau, last) * self._sides
            is_centred = decrement <= gap and self._gap(mu) <= 2 * gap
            if is_centred and tau <= 2 * last and decrement <= _FALL * last + self._rounding():
                self._solved.pop(math.inf, None)
                self._solved[mu] = self._x, self._direction, self._push
                return newton, True
            if is_centred:
                tau = max(tau / _FALL, min(tau, last))
        return newton, False

    def _last_gap(self, mu: float) -> float:
        """Far below the variance of the noise, so that the residual and its freedom are exact."""
        objective = self._objective(self._x, mu)
        variance = self._misfit(self._x) / self._data_size
        wanted = np.clip(
            _OF_THE_VARIANCE * variance, _LAST_GAP**2 * objective, _LAST_GAP * objective
        )
        return max(float(wanted), _FALL * self._rounding())

    def _rounding(self) -> float:
        """The error of the misfit."""
        error = EPS * float(np.linalg.norm(self._lengths * self._x))
        return self._squares.rounding + error * (error + math.sqrt(self._misfit(self._x)))

    def _newton_step(self, mu: float, tau: float) -> tuple[FaceMinimiser, float, float]:
        """Moves x and the multipliers. Returns the linear model, its gain and the change of x."""
        groups = self._groups
        x = self._x
        slack = self._slack(self._x)
        slope = groups.of(x)
        length = groups.lengths(x)
        rounded = np.hypot(length, tau / mu)
        height = (rounded + tau / mu)[groups.group]
        # Each norm has the Hessian (I - alignment u u') / height, where u is its unit slope.
        alignment = np.clip(groups.dot(self._direction, slope) / rounded, 0, _MOST_ALIGNMENT)
        unit = slope / np.where(length > 0, length, 1)[groups.group]
        softness = np.sqrt(1 - alignment)[groups.group]
        rows, columns = groups.pairs
        root = (rows == columns) - (1 - softness[rows]) * unit[rows] * unit[columns]
        scale, stiffness = np.sqrt(mu / 2 / height), np.sqrt(self._push / 2 / slack)
        root *= scale[rows]
        roots = scipy.sparse.csr_array((root, groups.pairs))
        places = np.arange(slack.size), self._wall_index
        walls = scipy.sparse.csr_array((stiffness * self._wall_sign, places), (slack.size, x.size))
        ell = scipy.sparse.vstack([roots @ groups.matrix, walls], "csr")
        pull = np.r_[-scale * slope / softness, tau / 2 / slack / stiffness]
        if len(self._unseen):
            anchor = self._anchor(tau)
            ell, pull = scipy.sparse.vstack([ell, anchor], "csr"), np.r_[pull, -anchor @ x]
        newton = self._squares.with_penalty(ell).step(x, pull, self._free)

        step, wall_step = newton.x, self._wall_sign * newton.x[self._wall_index]
        decrement = float(np.sum((self._data.matrix @ step) ** 2) + np.sum((ell @ step) ** 2))
        turn = groups.of(step)
        along = groups.dot(slope, turn) / rounded
        direction = (slope + turn - self._direction * along[groups.group]) / height
        size = np.sqrt(groups.dot(direction, direction))
        longest = 1 - _ROOM_KEPT * (1 - np.sqrt(groups.dot(self._direction, self._direction)))
        self._direction = direction / np.maximum(size / longest, 1)[groups.group]
        push = (tau - self._push * wall_step) / slack
        self._push = np.maximum(push, (1 - _TO_THE_BOUNDARY) * self._push)

        step = _longest_step(slack, wall_step) * step
        before = self._barrier(x, mu, tau)
        for _ in range(_MOST_HALVINGS):
            if self._barrier(x + step, mu, tau) <= before + tau:
                self._x = x + step
                break
            step /= 2
        return newton, decrement, float(np.linalg.norm(step) / (np.linalg.norm(self._x) or 1))

    def _on_its_face(self, x: Array, mu: float) -> Array:
        """Exactly flat, and exactly on the bounds, where the barrier alone has prevented it."""
        groups = self._groups
        is_flat = groups.dot(self._direction, self._direction) < _CLEARLY_INSIDE**2
        flat = np.clip(groups.flattened(x, is_flat), self._low, self._high)
        x = min(x, flat, key=lambda each: self._objective(each, mu))
        is_pushed = self._push * _LAST_GAP**0.5 * np.ptp(np.r_[x, 0]) > mu * self._slack(x)
        snapped = x.copy()
        snapped[self._wall_index[is_pushed]] = self._wall[is_pushed]
        is_as_good = self._objective(snapped, mu) <= (1 + _HARMLESS_RISE) * self._objective(x, mu)
        return snapped if is_as_good else x

    def _slack(self, x: Array) -> Array:
        return self._wall_sign * (x[self._wall_index] - self._wall)

    def _misfit(self, x: Array) -> float:
        return float(np.sum((self._data.matrix @ x - self._data.data) ** 2)) + self._data.outside

    def _objective(self, x: Array, mu: float) -> float:
        return self._misfit(x) + mu * float(self._groups.lengths(x).sum())

    def _barrier(self, x: Array, mu: float, tau: float) -> float:
        if not ((slack := self._slack(x)) > 0).all():
            return math.inf
        height = np.hypot(self._groups.lengths(x), tau / mu) + tau / mu
        logs = np.log(height).sum() + np.log(slack).sum()
        drift = np.sum((self._anchor(tau) @ x) ** 2)
        return self._misfit(x) + float(mu * height.sum() - tau * logs + drift)

    def _anchor(self, tau: float) -> Array:
        """Holds x against drifting where nothing sees it. Against the walls it must give way."""
        return self._unseen * (math.sqrt(tau * self._sides) if self._wall.size else 1.0)

    def _gap(self, mu: float) -> float:
        """That between x and the multipliers."""
        groups, x = self._groups, self._x
        return float(
            mu * (groups.lengths(x).sum() - self._direction @ groups.of(x))
            + self._push @ self._slack(x)
        )

    def _record(self, mu: float, change: float, is_step: bool) -> None:
        self.record(self.x.copy, mu, math.sqrt(self._misfit(self._x)), change, is_step)


def _longest_step(positive: Array, change: Array) -> float:
    """Of at most 1, that keeps them positive."""
    return _TO_THE_BOUNDARY / max(float(np.max(-change / positive, initial=0)), _TO_THE_BOUNDARY)
