"""The trace that GCV and UPRE need beside a Golub-Kahan process: exact, or from random probes."""

import math

import numpy as np

from ..._kernels.formula import Form
from ..._krylov.golub_kahan import GolubKahan
from ..._krylov.maps import LinearMap
from ..._rules.curves import Bidiagonal, Histogram, Probed, Spectrum
from ..._run.overdamping import piles_up_at_zero
from ..._run.probes import probe_starts
from ..._structure.diagonalisation import combined_values
from ..._structure.product_norms import singular_values
from ..._typing import Shape
from ..window import Window

_MOST_STEPS = 1000  # the default maxiter
# Of the data. With fewer, probes cost little, and every kind of operator gets the same ones.
_LEAST_FOR_A_SPECTRUM = 2**17
_OCTAVE_BITS = 3  # so the trace errs by less than 1e-3
# A share of the steps, and the relative change since then. Chosen on the seismic problems of
# PyLops' tutorials, and checked on the scoreboard's long runs.
_EARLIER, _STEADY = 0.6, 0.2


def exact_spectrum(op: LinearMap, grid: Shape | None = None) -> tuple[float, Spectrum] | None:
    """The norm of a large, ill-posed Kronecker product, and its squared singular values over that.

    On a well-conditioned one, GCV is a ratio of two vanishing numbers, whose errors must cancel.
    A window on the data must be a box of the formula's, so that needs the data's `grid`.
    """
    if op.formula is None or op.range.size < _LEAST_FOR_A_SPECTRUM:
        return None
    multiple, formula = op.formula
    values = singular_values(formula) if grid in (None, formula.dimsd) else None
    if values is None or not all(each.any() for each in values):
        return None
    histogram, parts = Histogram(_OCTAVE_BITS), 1 + op.range.is_complex
    # The identities on colours or frames only repeat the values.
    mixed = [(v / v.max()) ** 2 for v, f in zip(values, formula.factors, strict=True) if f]
    copies = math.prod(map(len, values)) // math.prod(map(len, mixed))
    for _, piece in combined_values(Form.PRODUCT, [np.ones(1), *mixed]):
        histogram.add(piece, np.zeros(piece.size))
    inside = histogram.spectrum()
    counts = parts * copies * inside.counts
    counts = np.r_[counts, op.range.real_dimension - counts.sum()]
    norm = abs(multiple) * math.prod(float(each.max()) for each in values)
    spectrum = Spectrum(np.r_[inside.values, 0], 0 * counts, counts)
    return (norm, spectrum) if piles_up_at_zero(inside) else None


class Probes:
    """Golub-Kahan processes from random signs. Each has the trace between two quadrature rules."""

    def __init__(self, op: LinearMap, count: int, window: Window | None) -> None:
        starts = probe_starts(op)[:count]
        self.processes = [GolubKahan(op, start, window=window) for start in starts]
        self._size = op.range.real_dimension
        self._nullity = self._size - op.domain.real_dimension
        self.steps = 0

    @property
    def exhausted(self) -> bool:
        return all(process.exhausted for process in self.processes)

    def advance_to(self, steps: int) -> None:
        for process in self.processes:
            for _ in range(self.steps, steps):
                process.step()
        self.steps = max(self.steps, steps)

    def double(self) -> bool:
        """Take as many steps again, if any are left to take."""
        longest = max(process.steps for process in self.processes)
        self.advance_to(self.steps + min(longest, _MOST_STEPS - longest))
        return 0 < longest < _MOST_STEPS

    def bounds(self, scale: float) -> list[Probed]:
        """By the Gauss rule, and by the Gauss-Radau rule."""
        rules = zip(*(process.rules(scale) for process in self.processes), strict=True)
        return [Probed(list(map(Bidiagonal, each)), self._size, self._nullity) for each in rules]

    def continued(self, scale: float, length: int, share: float = 1.0) -> Probed:
        """An estimate between the bounds, from this `share` of the steps."""
        known = (each.entries()[: 2 * round(share * self.steps)] / scale for each in self.processes)
        probes = [Bidiagonal(e).continued(length) for e in known]
        return Probed(probes, self._size, self._nullity)

    def advance_until_steady(self, scale: float, length: int, mu: float, most_steps: int) -> None:
        """Until the later steps no longer change the slope of the `continued` trace at `mu`."""
        around = mu * np.array([1 / 2, 2])
        while self.steps < most_steps:
            earlier, now = (self.continued(scale, length, s).trace(around) for s in (_EARLIER, 1))
            if math.isclose(np.ptp(earlier), np.ptp(now), rel_tol=_STEADY):
                return
            self.advance_to(min(self.steps + 1 + self.steps // 16, most_steps))

    def suspend(self) -> None:
        for process in self.processes:
            process.suspend()
