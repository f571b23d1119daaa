"""The Golub-Kahan subspace, with the probes that estimate a trace beside it."""

import functools
from collections.abc import Iterator

from ..._boundary.system import LinearSystem
from ..._krylov.basis import Basis, BasisFullError
from ..._krylov.golub_kahan import GolubKahan
from ..._parameter.criteria import Criterion
from ..._parameter.curves import Bidiagonal
from ..._parameter.overdamping import SECOND_KIND_COSINE
from ..._typing import Array
from ..iterate import Iterate, Subspace
from ..probes import inverse_keeps_direction, probe_count, steps_to_check

_MOST_PROBE_STEPS = 1000  # the default maxiter


class Projection(Subspace):
    """Keeps at most `capacity` basis vectors. Unless it `needs_basis`, it goes on without."""

    is_backward_stable = True

    def __init__(
        self,
        system: LinearSystem,
        capacity: int,
        reorth: bool,
        needs_basis: bool,
        criterion: Criterion | None,
    ) -> None:
        super().__init__(system)
        op, self._reorth, self._needs_basis = system.op, reorth, needs_basis or reorth
        self.probes: list[GolubKahan] = []
        if criterion is not None and criterion.needs_trace:
            self.start_probes()
        basis = Basis(op.domain, capacity - 2 * len(self.probes))  # they share the budget
        self._process = GolubKahan(op, system.first_residual, v_basis=basis, reorth=reorth)

    def start_probes(self) -> None:
        """They catch up with the data's process, and keep in step from then on."""
        op = self.system.op
        for seed in range(2 + len(self.probes), 2 + probe_count(op)):
            self.probes.append(GolubKahan(op, functools.partial(op.range.fill_with_signs, seed)))
            for _ in range(self.steps):
                self.probes[-1].step()

    @property
    def trace_lags(self) -> bool:
        """Whether the data's process is ahead of the probes."""
        return self._reorth or self.exhausted

    def extend(self, limit: int) -> Iterator[None]:
        """Pause, and take one step. Finding the space exhausted is no step, and has no pause."""
        if self.steps < limit:
            self._look_ahead()
        if self.exhausted:
            return
        yield
        self._look_ahead()
        self._process.step()
        self.steps, self.exhausted = self._process.steps, self._process.exhausted
        if self.steps == 1:
            self.scale = self._process.norm_estimate
        self.operator_norm = self._process.norm_estimate / self.scale
        for probe in self.probes:
            probe.step()

    def double_probes(self) -> bool:
        """Take as many steps of the probes again, if any are left to take."""
        longest = max(probe.steps for probe in self.probes)
        for probe in self.probes:
            for _ in range(min(longest, _MOST_PROBE_STEPS - longest)):
                probe.step()
        return 0 < longest < _MOST_PROBE_STEPS

    def bounds(self) -> tuple[Bidiagonal, Bidiagonal]:
        """The lower (Gauss) and upper (Gauss-Radau) bounds on the residual, each with a trace.

        While data and probes converge alike, like bounds go together and their errors cancel.
        Once the data is ahead, an upper bound on the trace would make every tiny mu look good.
        """
        size = self.system.op.range.real_dimension
        nullity = size - self.system.op.domain.real_dimension
        probes = [self._entries(probe)[:: -1 if self.trace_lags else 1] for probe in self.probes]
        lower, upper = (
            Bidiagonal(entries, [Bidiagonal(probe[side]) for probe in probes], size, nullity)
            for side, entries in enumerate(self._entries(self._process))
        )
        return lower, upper

    def overlap(self, x: Array) -> complex:
        return self._process.overlap(x)

    def add_combination(self, y: Array, out: Array) -> None:
        if self._process.v_basis is None:  # memory is short
            for probe in self.probes:
                probe.suspend()
        self._process.add_combination(y, out)

    def has_plateau(self, iterate: Iterate) -> bool:
        """Whether the residual lies at one singular value. This ends the subspace's life."""
        op, residual = (
            self.system.op,
            functools.partial(self.system.op.forward, iterate.x, a=-1.0, y=self.system.b, c=1.0),
        )
        for process in (self._process, *self.probes):
            process.suspend()
            process.drop_basis()
        return op.domain.is_like(op.range) and inverse_keeps_direction(
            op, residual, SECOND_KIND_COSINE, steps_to_check(self.steps)
        )

    def _look_ahead(self) -> None:
        try:
            self._process.look_ahead()
        except BasisFullError:
            if self._needs_basis:
                raise
            self._process.drop_basis()
            self._process.look_ahead()
        self.exhausted = self._process.exhausted

    def _entries(self, process: GolubKahan) -> tuple[Array, ...]:
        entries = process.entries() / self.scale
        return entries if process.exhausted else entries[:-1], entries
