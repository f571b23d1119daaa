"""The data's energy in overlapping bands of singular values: what the Picard model is fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._typing import Array
from .curves import Histogram, Spectrum
from .sampled import SampledCurve

_WIDTH = 10**0.5  # of a band: a ratio of squared singular values
_BEYOND = 50  # an edge this far below a value leaves nothing of it to the next band
_OCTAVE_BITS = 2
_ZERO = 1e-32  # of the largest value
_EMPTY = 0.01  # degrees of freedom
_NODES_PER_DECADE = 4
_GAP = 4.0  # a ratio of squared singular values
_FEW = 8  # values above a gap. A cluster has twice as many, within that ratio
_LEAK = 1e-6  # of them, into a band


@dataclass(frozen=True)
class Bands:
    """`values` are squared singular values, and `counts` says how many each stands for.

    Band j holds the share ``membership[j, i]`` of value i, and has the energy ``energies[j]``. The
    bands fall, and the last one reaches down to 0.
    """

    values: Array
    counts: Array
    membership: Array
    energies: Array

    @property
    def sizes(self) -> Array:
        return self.membership @ self.counts

    @property
    def levels(self) -> Array:
        """The mean energy of a degree of freedom in each."""
        return self.energies / self.sizes

    @property
    def centres(self) -> Array:
        return self.mean(self.values)

    def mean(self, variances: Array) -> Array:
        """Over each band, of numbers whose last axis has one for each value."""
        return variances * self.counts @ self.membership.T / self.sizes

    def below_a_gap(self) -> Bands | None:
        """Without the few values that stand far above a cluster, if any do.

        They obey another law: under a matrix with positive entries, the first holds the mean of x.
        """
        order = np.argsort(self.values)
        values = self.values[order]
        counts = np.r_[self.counts[order][::-1].cumsum()[::-1], 0]  # from each value upwards
        limits = np.outer([_GAP, 1, 1 / _GAP], values)
        beyond_the_gap, above, with_the_cluster = counts[np.searchsorted(values, limits, "right")]
        is_apart = (beyond_the_gap > 0) & (above < np.minimum(beyond_the_gap + 1 / 2, _FEW))
        tops = values[is_apart & (with_the_cluster > above + 2 * _FEW)]
        if not tops.size:
            return None
        is_below = self.values <= _GAP * tops[0]
        is_clean = self.membership @ ~is_below < _LEAK
        membership = self.membership[is_clean]
        return self._occupied(
            self.values, self.counts * is_below, membership, self.energies[is_clean]
        )

    @classmethod
    def of_spectrum(cls, spectrum: Spectrum, resolution: float = 0.0) -> Bands:
        """One band takes all that lies below the `resolution`.

        Their edges are exponentials, which a few steps of Gauss quadrature integrate well.
        """
        histogram, top = Histogram(_OCTAVE_BITS), spectrum.top or 1.0
        values = spectrum.values / top
        histogram.add(values * (values > _ZERO), spectrum.energies, spectrum.counts)
        binned = histogram.spectrum()
        least = max(
            binned.values.min(where=binned.values > 0, initial=1) / _BEYOND, resolution / top
        )
        edges = _WIDTH ** -np.arange(1 - math.log(min(least, 1), _WIDTH))
        below = np.exp(-binned.values / edges[:, None])
        membership = -np.diff(below, axis=0, prepend=1, append=0)
        return cls._occupied(
            top * binned.values, binned.counts, membership, membership @ binned.energies
        )

    @classmethod
    def of_samples(cls, curve: SampledCurve) -> Bands:
        """What enters the residual between two trials makes a band."""
        mu, residual, trace = (column[::-1] for column in curve.columns())
        decades = math.log10(mu[0] / mu[-1]) + 3
        nodes = np.geomspace(mu[-1] / 30, 30 * mu[0], round(_NODES_PER_DECADE * decades))
        values = np.r_[0, nodes]
        left = mu[:, None] / (values + mu[:, None])
        white = np.array([curve.samples[each].white for each in mu])
        counts = _nonnegative_fit(np.vstack([left, left**2]), np.r_[trace, white], curve.size)
        # Tikhonov's filter has a long tail, which that of the next larger mu cancels.
        tails = (mu[1:] / mu[:-1]) ** 2
        below = (left[1:] ** 2 - tails[:, None] * left[:-1] ** 2) / (1 - tails[:, None])
        totals = (residual[1:] - tails * residual[:-1]) / (1 - tails)
        membership, energies = (-np.diff(each, axis=0, append=0) for each in (below, totals))
        return cls._occupied(values, counts, membership.clip(0), energies)

    @classmethod
    def _occupied(cls, values: Array, counts: Array, membership: Array, energies: Array) -> Bands:
        rows, columns = (membership @ counts > _EMPTY) & (energies > 0), counts > 0
        return cls(values[columns], counts[columns], membership[rows][:, columns], energies[rows])


def _nonnegative_fit(filters: Array, sums: Array, size: int) -> Array:
    """Counts that give these `sums`, each accurate beside itself and beside what it leaves out."""
    scales = np.minimum(sums, np.maximum(size - sums, 1))
    matrix = np.vstack([filters / scales[:, None], np.ones(filters.shape[1])])
    lengths = np.linalg.norm(matrix, axis=0)
    fitted = scipy.optimize.lsq_linear(
        matrix / lengths, np.r_[sums / scales, size], (0, np.inf), "bvls"
    )
    return fitted.x.clip(0) / lengths
