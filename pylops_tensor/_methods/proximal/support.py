"""Newton's method for a sum of norms, among the unknowns that do not vanish.

There the objective is smooth. Each group moves in length and in direction, so that the prior is
linear along a step, and a group whose length reaches zero leaves the support.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import EPS, ROUNDING
from ..._typing import Array

_LONGER_SHARES = 3
_MOST_HALVINGS = 20


@dataclass(frozen=True)
class Support:
    """``||A x - b||^2 + 2 sum(limits |x_group|)`` near `x`, with a real entry for each `index`.

    `gram` is A'A, and `overlaps` is ``A'(b - A x)``. A group's entries share a label and a limit.
    """

    index: Array
    labels: Array
    limits: Array
    gram: Array
    overlaps: Array
    x: Array
    damping: float  # of the diagonal. With dependent columns, a step then runs until one leaves

    def improved(self) -> Support | None:
        """After steps until one loses no group. None if rounding errors stop them."""
        support = self
        while (stepped := support.stepped()) and 0 < stepped.x.size < support.x.size:
            support = stepped
        return stepped

    def freedom(self) -> float:
        """What the fit takes from the data: one for each length, and less for each direction."""
        return float(np.trace(np.linalg.solve(self._hessian(), self.gram)))

    def stepped(self) -> Support | None:
        lengths = self._lengths(self.x)
        unit = self.x / lengths
        step = np.linalg.solve(self._hessian(), self.overlaps - self.limits * unit)
        growth = self._summed(unit * step)
        turn = step - growth * unit
        reach = np.divide(lengths, -growth, np.full_like(lengths, np.inf), where=growth < 0)
        prices = 2 * self.limits * unit**2  # which add up to that of a group's length
        for share in _shares_to_try(float(reach.min(initial=1))):
            new_lengths = np.where(reach <= share, 0, lengths + share * growth)
            turned = self.x + share * turn
            change = new_lengths * turned / self._lengths(turned) - self.x
            gain = change @ (2 * self.overlaps - self.gram @ change)
            if gain >= prices @ (new_lengths - lengths - ROUNDING * EPS * lengths):
                return self.moved(change).part(new_lengths > 0)
        return None

    def moved(self, change: Array) -> Support:
        return replace(self, x=self.x + change, overlaps=self.overlaps - self.gram @ change)

    def part(self, is_kept: Array) -> Support:
        if is_kept.all():
            return self
        return Support(
            index=self.index[is_kept],
            labels=self.labels[is_kept],
            limits=self.limits[is_kept],
            gram=self.gram[np.ix_(is_kept, is_kept)],
            overlaps=self.overlaps[is_kept],
            x=self.x[is_kept],
            damping=self.damping,
        )

    def _hessian(self) -> Array:
        """Half of it. The prior resists a turn, and the more so the shorter the group is."""
        lengths = self._lengths(self.x)
        unit = self.x / lengths
        rows, columns = np.nonzero(self.labels[:, None] == self.labels)
        across = (rows == columns) - unit[rows] * unit[columns]
        hessian = self.gram.copy()
        hessian[rows, columns] += (self.limits / lengths)[rows] * across
        hessian.flat[:: len(hessian) + 1] *= 1 + self.damping
        return hessian

    def _summed(self, values: Array) -> Array:
        return np.bincount(self.labels, values)[self.labels]

    def _lengths(self, x: Array) -> Array:
        return np.sqrt(self._summed(x * x))


def _shares_to_try(first: float) -> Array:
    """Of a step, of which the `first` share makes a group vanish. Longer ones drop several."""
    longer = np.linspace(0, 1, _LONGER_SHARES * (first < 1), endpoint=False)
    return np.r_[first**longer, first / 2.0 ** np.arange(_MOST_HALVINGS)]
