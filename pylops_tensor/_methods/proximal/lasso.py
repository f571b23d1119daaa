"""A small real lasso, exactly.

Its residual is the vector nearest to b whose overlaps with the columns are at most mu / 2. Lawson
and Hanson (chapter 23) turn such a problem of least distance into non-negative least squares, whose
solution holds the multipliers: x.
"""

import contextlib

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._checks import EPS, ROUNDING
from ..._rules.sampled import LEAST_ROUGH_TRACE, Sample
from ..._run.run import Stepping
from ..._typing import Array
from .interior_point import InteriorPoint

_SLACK = 1e-3  # on mu, in the conditions for a minimum


class Lasso(InteriorPoint):
    """Where rounding errors spoil that, as they do for a tiny mu, Newton's method takes over."""

    name = "active set"

    def trial(self, mu: float, needs_trace: bool) -> Stepping[Sample]:
        if not (yield from self._by_least_distance(mu)):
            return (yield from super().trial(mu, needs_trace))
        trace = max(self._data_size - int(np.count_nonzero(self._x)), LEAST_ROUGH_TRACE)
        return Sample(self._misfit(self._x), float(self._groups.lengths(self._x).sum()), trace)

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        if (yield from self._by_least_distance(mu)):
            return 0.0
        return (yield from super().minimise(mu, rtol))

    def _by_least_distance(self, mu: float) -> Stepping[bool]:
        """Whether it has found the minimiser."""
        yield
        a, b = self._data.matrix, self._data.data
        limits = mu / 2 * abs(self._groups.matrix).sum(axis=0)
        x = np.zeros(a.shape[1])
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):  # the check below will tell
            signs = _signs(a, b, limits)
            if (support := np.flatnonzero(signs)).size:
                q, r = np.linalg.qr(a[:, support])
                pull = np.linalg.solve(r.T, (limits * signs)[support])
                x[support] = np.linalg.solve(r, b @ q - pull)
        overlaps = (b - a @ x) @ a
        excess = np.where(x != 0, abs(overlaps - limits * np.sign(x)), abs(overlaps) - limits)
        rounding = ROUNDING * EPS * self._lengths * (1 + np.linalg.norm(self._lengths * x))
        is_solved = bool((excess <= _SLACK * limits + rounding).all())
        self._x = x if is_solved else self._x
        self._record(mu, 0.0, is_step=True)
        return is_solved


def _signs(a: Array, b: Array, limits: Array) -> Array:
    """Those of the minimiser."""
    overlaps = b @ a
    matrix = np.block([[-a, a], [overlaps - limits, -overlaps - limits]])
    lengths = np.linalg.norm(matrix, axis=0)
    target = np.r_[np.zeros(len(b)), 1]
    matrix /= np.where(lengths > 0, lengths, 1)
    parts = scipy.optimize.nnls(matrix, target)[0]
    return np.sign(np.subtract(*np.split(parts, 2)))
