"""The Golub-Kahan subspace, with the trace beside it that a rule may need."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._krylov.basis import Basis, BasisFullError
from ..._krylov.golub_kahan import GolubKahan
from ..._problem.system import LinearSystem
from ..._rules.bands import Bands
from ..._rules.colour import Residuals
from ..._rules.curves import Bidiagonal, Probed, Spectrum
from ..._run.iterate import Iterate, Subspace
from ..._run.overdamping import SECOND_KIND_COSINE
from ..._run.probes import inverse_keeps_direction, probe_count, steps_to_check
from ..._typing import Array
from ..diagonal import residuals_of_rows
from ..window import Window
from .traces import Probes, exact_spectrum

# Of the data. Under a spectrum that piles up at zero, so few steps leave half of pure noise.
_QUIET, _FIRST_STEPS = 0.3, 8
# Chosen on matrices whose singular values form two clusters, and checked by the scoreboard.
_LIKE_NOISE = 0.5  # the fall of the data's squared residual, over that of the probes'
_NEAR_MU = 10.0  # a squared singular value, over mu
_SAME_NODE = 1.001  # a ratio within which processes from different starts have found one value


class Projection(Subspace):
    """Keeps at most `capacity` basis vectors. Unless it `needs_basis`, it goes on without.

    So many `probes` go beside it from the start. With a `window`, it can serve the Picard model.
    """

    is_backward_stable = True

    def __init__(
        self,
        system: LinearSystem,
        capacity: int,
        *,
        reorth: bool = False,
        needs_basis: bool = False,
        probes: int = 0,
        window: Window | None = None,
    ) -> None:
        super().__init__(system)
        op, self._reorth, self._needs_basis = system.op, reorth, needs_basis or reorth
        self.extrapolates_to = 0  # steps
        self.probes = Probes(op, probes, window) if probes else None
        self._spectrum: tuple[float, Spectrum] | None = None
        self._window = window
        self._may_do_without_probes = self.probes is not None
        capacity -= 2 * len(self.probes.processes) if self.probes else 0  # they share the budget
        basis = Basis(op.domain, capacity)
        self._process = GolubKahan(
            op, system.first_residual, v_basis=basis, reorth=reorth, window=window
        )

    def need_trace(self) -> None:
        """From now on, the `bounds` come with one."""
        if self.probes is None and self._spectrum is None:
            self.probes = Probes(self.system.op, probe_count(self.system.op), self._window)

    @property
    def trace_lags(self) -> bool:
        """Whether the data's process is ahead of the probes."""
        is_bounded = self.probes is not None and not self.extrapolates_to
        return is_bounded and (self._reorth or self.exhausted)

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
        # Loud noise is told from signal far down the curve, where only a probe errs like the data.
        is_quiet = self.steps <= _FIRST_STEPS and self._process.residual < _QUIET
        if is_quiet and self._may_do_without_probes:
            self._may_do_without_probes = False
            self._spectrum = exact_spectrum(self.system.op, self.system.data_shape)
            self.probes = None if self._spectrum else self.probes

    def bounds(self) -> tuple[Bidiagonal, Bidiagonal]:
        """The lower (Gauss) and upper (Gauss-Radau) bounds on the residual, with any trace needed.

        While data and probes converge alike, like bounds go together and their errors cancel.
        Once the data is ahead, an upper bound on the trace would make every tiny mu look good.
        """
        traces: Sequence[Probed | Spectrum | None] = None, None
        if self._spectrum is not None:
            traces = [self._exact_counts()] * 2
        elif self.probes is not None and self.extrapolates_to:
            traces = [self.probes.continued(self.scale, self.extrapolates_to)] * 2
        elif self.probes is not None:
            self.probes.advance_to(self.steps)
            traces = self.probes.bounds(self.scale)[:: -1 if self.trace_lags else 1]
        lower, upper = map(Bidiagonal, self._process.rules(self.scale), traces)
        return lower, upper

    def fits_like_noise(self, mu: float) -> bool:
        """Whether the latter half of the steps, near `mu`, has fitted the data as it has probes."""
        if self.probes is None or self.extrapolates_to:
            return True
        processes = self._process, *self.probes.processes
        curves = [Bidiagonal(each.entries() / self.scale) for each in processes if each.steps]
        if curves[0].first_half().extreme_singular_values()[0] ** 2 > _NEAR_MU * mu:
            return False
        earlier = np.square([curve.first_half().solution(0)[1] for curve in curves])
        now = np.square([curve.solution(0)[1] for curve in curves])
        return bool(now[0] * earlier[1:].sum() >= _LIKE_NOISE * earlier[0] * now[1:].sum())

    def bands(self) -> Bands:
        """From Gauss-Radau rules, which resolve nothing below a least node that still moves."""
        whole = Bidiagonal(self._process.entries() / self.scale).spectrum()
        least = [whole.values[-2]]
        if self.probes is None:
            return Bands.of_spectrum(
                whole + self._exact_counts(), 0 if self.exhausted else least[0]
            )
        if self.extrapolates_to:
            probed = self.probes.continued(self.scale, self.steps)
        else:
            self.probes.advance_to(self.steps)
            probed = self.probes.bounds(self.scale)[1]
        for rule in (probe.spectrum() for probe in probed.probes):
            counts = probed.size / len(probed.probes) * rule.energies
            whole += Spectrum(rule.values, 0 * counts, counts)
            least.append(rule.values[-2])
        processes = self._process, *self.probes.processes
        moving = [node for node, each in zip(least, processes, strict=True) if not each.exhausted]
        is_converged = max(least) < _SAME_NODE * min(least)
        return Bands.of_spectrum(whole, 0 if is_converged else max(moving, default=0))

    def residuals(self, mu: Array) -> Residuals:
        window = self._window
        assert window is not None
        if self.probes is None:
            data = window.joined(self._process.glimpses[0])
            found = residuals_of_rows(self.system.op, window, data, mu, self.scale)
            return window.residuals(mu, *found)
        parts = [
            Bidiagonal(each.entries() / self.scale).residuals(mu)[:, : each.steps + 1]
            @ each.glimpses
            for each in (self._process, *self.probes.processes)
        ]
        entries = window.joined(np.stack(parts, axis=1))
        return window.residuals(mu, entries[:, 0], entries[:, 1:])

    def _exact_counts(self) -> Spectrum:
        assert self._spectrum is not None
        norm, spectrum = self._spectrum
        return replace(spectrum, values=spectrum.values * (norm / self.scale) ** 2)

    def overlap(self, x: Array) -> complex:
        return self._process.overlap(x)

    def add_combination(self, y: Array, out: Array) -> None:
        if self._process.v_basis is None and self.probes:  # memory is short
            self.probes.suspend()
        self._process.add_combination(y, out)

    def has_plateau(self, iterate: Iterate) -> bool:
        """Whether the residual lies at one singular value. This ends the subspace's life."""
        if self._spectrum is not None:  # which piles up at zero
            return False
        op = self.system.op
        residual = functools.partial(
            self.system.op.forward, iterate.x, a=-1.0, y=self.system.b, c=1.0
        )
        if self.probes:
            self.probes.suspend()
        self._process.suspend()
        self._process.drop_basis()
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
