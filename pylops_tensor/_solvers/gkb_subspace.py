"""The Golub-Kahan subspace, and how each rule reads its bidiagonal matrix."""

import functools
import math

import numpy as np

from .._krylov.basis import Basis, BasisFullError
from .._krylov.golub_kahan import GolubKahan
from .._parameter.curves import Bidiagonal
from .._parameter.discrepancy import match_residual
from .._parameter.quadrature import minimise_between
from .._typing import Array
from .accuracy import RULE_ACCURACY, rounding_limit
from .goal import Goal
from .problem import Problem
from .subspace import Band, Estimate, Subspace

# The trace of a small operator needs several probes; a large one averages by itself.
_PROBED_ENTRIES = 2**12
_MOST_PROBES = 8
_LOUD_NOISE = 0.3


class GolubKahanSubspace(Subspace):
    """Keeps at most `capacity` basis vectors. Unless it `needs_basis`, it goes on without."""

    is_backward_stable = True

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        rtol: float,
        reorth: bool,
        needs_basis: bool,
        data_norm: float,
        capacity: int,
    ) -> None:
        op = problem.op
        self._goal, self._rtol, self._needs_basis = goal, rtol, needs_basis
        self._reorth = reorth
        self._criterion = goal.criterion(data_norm, op.range.real_dimension)
        self._probes: list[GolubKahan] = []
        if self._criterion is not None and self._criterion.needs_trace:
            count = min(math.ceil(_PROBED_ENTRIES / op.range.size), _MOST_PROBES)
            starts = (functools.partial(op.range.fill_with_signs, 2 + i) for i in range(count))
            self._probes = [GolubKahan(op, start) for start in starts]
        basis = Basis(op.domain, capacity - 2 * len(self._probes))  # they share the budget
        self._process = GolubKahan(op, problem.first_residual, v_basis=basis, reorth=reorth)
        self._mu: float | None = None
        self._next_search = 1
        self._first_settled = 0

    @property
    def steps(self) -> int:
        return self._process.steps

    @property
    def exhausted(self) -> bool:
        return self._process.exhausted

    def look_ahead(self) -> None:
        try:
            self._process.look_ahead()
        except BasisFullError:
            if self._needs_basis:
                raise
            self._process.drop_basis()
            self._process.look_ahead()

    def extend(self) -> None:
        process = self._process
        process.step()
        if process.steps == 1:
            self.scale = process.norm_estimate
        self.operator_norm = process.norm_estimate / self.scale
        self._extend_probes()

    def release(self) -> None:
        for process in (self._process, *self._probes):
            process.suspend()
            process.drop_basis()

    def overlap(self, x: Array) -> complex:
        return self._process.overlap(x)

    def add_combination(self, y: Array, out: Array) -> None:
        if self._process.v_basis is None:  # memory is short
            for probe in self._probes:
                probe.suspend()
        self._process.add_combination(y, out)

    def estimate(self, band: Band | None, is_last: bool) -> Estimate:
        gauss, radau = self._curves()
        satisfied = False
        if self._goal.mu is not None:
            mu = self._goal.mu / self.scale / self.scale
        elif band is None:
            mu, satisfied = self._search(is_last)
            gauss, radau = self._curves()
        elif self._goal.rule == "quadrature":  # Algorithm 2; the root only falls as k grows
            mu = match_residual(gauss, band.low, above=self._mu)
            if self.exhausted and mu == 0:
                mu = match_residual(radau, band.high)
        else:  # Algorithm 3
            mu = match_residual(radau, band.high)
            satisfied = mu > 0
        self._mu = mu
        y, residual = radau.solution(mu)
        if band is not None:
            satisfied = satisfied or residual <= band.high or (self.exhausted and mu > 0)
        elif self._goal.mu is not None:
            satisfied = self._is_accurate(mu, y, radau)
        return Estimate(mu, y, residual, gauss.solution(mu)[1], satisfied, radau, gauss)

    def _is_accurate(self, mu: float, y: Array, radau: Bidiagonal) -> bool:
        """Whether ``||x - x_mu|| <= rtol ||x - x0||``, by a bound on the gradient over mu."""
        next_alpha = self.operator_norm  # a bound, to save half a step
        gradient = next_alpha * radau.entries[-1] * abs(y[-1])
        return bool(gradient <= self._rtol * mu * np.linalg.norm(y))

    def _search(self, is_last: bool) -> tuple[float, bool]:
        """The criterion's choice. A search costs many solves, so it waits for k to grow."""
        assert self._criterion is not None
        if self._mu is not None and self.steps < self._next_search and not is_last:
            return self._mu, False
        self._next_search = self.steps + 1 + self.steps // 16
        eps = self._process.op.eps
        while True:
            lower, upper = self._curves()
            mu, settled = minimise_between(self._criterion, lower, upper, eps, self._trace_lags)
            if not self._criterion.needs_trace:
                return mu, settled
            if not self.exhausted:
                if is_last:
                    return mu, settled or self._has_solved_exactly(mu, lower, upper)
                return mu, settled and self._has_looked_further(mu, upper)
            if settled or all(probe.exhausted for probe in self._probes):
                return mu, True
            # Smooth data can exhaust its space long before the probes have found the trace.
            if not self._extend_probes(self._probe_allowance):
                y, undamped = upper.solution(mu)[0], upper.solution(0)[0]
                return mu, bool(np.linalg.norm(y - undamped) <= RULE_ACCURACY * np.linalg.norm(y))

    @property
    def _trace_lags(self) -> bool:
        return self._reorth or self.exhausted

    def _has_looked_further(self, mu: float, upper: Bidiagonal) -> bool:
        """What seems loud noise may be signal behind a gap in the spectrum, a few steps on."""
        assert self._criterion is not None
        if self._criterion.for_picture or upper.solution(mu)[1] < _LOUD_NOISE:
            return True
        self._first_settled = self._first_settled or self.steps
        return self.steps >= self._first_settled + np.clip(2**13 // upper.size, 10, 200)

    def _has_solved_exactly(self, mu: float, lower: Bidiagonal, upper: Bidiagonal) -> bool:
        """Whether the rule damps nothing, and further steps would only polish x."""
        smallest, (y, residual) = upper.extreme_singular_values()[0], upper.solution(mu)
        is_undamped = max(curve.trace(np.array([mu]))[0] for curve in (lower, upper)) < 1
        error = residual / (smallest * float(np.linalg.norm(y)))
        return bool(is_undamped and error <= rounding_limit(self._process.op.eps))

    @property
    def _probe_allowance(self) -> int:
        longest = max((probe.steps for probe in self._probes), default=0)
        return min(longest, 1000 - longest)

    def _extend_probes(self, steps: int = 1) -> bool:
        moved = False
        for probe in self._probes:
            for _ in range(steps):
                if not probe.exhausted:
                    probe.step()
                    moved = True
        return moved

    def _curves(self) -> tuple[Bidiagonal, Bidiagonal]:
        """The lower (Gauss) and upper (Gauss-Radau) bounds on the residual, each with a trace.

        While data and probes converge alike, like bounds go together and their errors cancel.
        Once the data is ahead, an upper bound on the trace would make every tiny mu look good.
        """
        size = self._process.op.range.real_dimension
        order = -1 if self._trace_lags else 1
        probes = [self._bounds(probe)[::order] for probe in self._probes]
        lower, upper = (
            Bidiagonal(entries, [Bidiagonal(probe[side]) for probe in probes], size)
            for side, entries in enumerate(self._bounds(self._process))
        )
        return lower, upper

    def _bounds(self, process: GolubKahan) -> tuple[Array, ...]:
        entries = process.entries() / self.scale
        return entries if process.exhausted else entries[:-1], entries
