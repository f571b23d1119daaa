"""Tests of whether the Picard model can speak for the data. If not, GCV chooses."""

import numpy as np
import scipy.special

from .._typing import Array
from .bands import Bands
from .guards import FEW_DAMPED, SMALL_MU

# Levels contradict the model if they are off by this factor, and beyond that by chance.
_FACTOR, _UNLIKELY = 3.0, 1e-3
_FEWEST = 8  # degrees of freedom, since a few coefficients may vanish by symmetry
_CLEAR = 10.0  # the signal over the noise, at the largest values
_SPREAD = 1.3  # of the noise's squared singular values, between their quartiles


def energy_rises(bands: Bands) -> bool:
    """Fisher's test of Picard's condition: no band is louder than one at larger values.

    A photograph under a Stein operator fails it, as does a smooth source of a PDE.
    """
    freedom, is_filled = bands.sizes / 2, bands.sizes >= _FEWEST  # a probe may have counted them
    ratios = np.tril(bands.levels[:, None] / bands.levels, -1)[:, is_filled]
    chances = scipy.special.fdtrc(freedom[:, None], freedom[is_filled], ratios / _FACTOR)
    return bool((chances < _UNLIKELY / freedom.size).any())


def is_quieter_than_noise(bands: Bands, noise: Array) -> bool:
    """A chi-squared test of all that lies below each band.

    It fails where a signal that does not fall was taken for noise, as under uneven columns.
    """
    freedom, squares = (np.cumsum(each[::-1]) for each in (bands.sizes, bands.energies / noise))
    return bool((scipy.special.chdtr(freedom, _FACTOR * squares) < _UNLIKELY).any())


def is_undecided(bands: Bands, mu: float, mu_range: tuple[float, float]) -> bool:
    """Whether the choice damps nothing, although a plausible model would damp."""
    return bool(mu < SMALL_MU * bands.values.min() and bands.values.min() < mu_range[1])


def shows_a_floor(bands: Bands, signal: Array, noise: Array) -> bool:
    """Whether a clear signal sinks into noise, which stays level while the values fall to zero.

    Those of a well-posed equation end far above zero, or pile up at one value.
    """
    order = np.argsort(bands.values)
    values, counts = bands.values[order], bands.counts[order]
    is_small = values < SMALL_MU * values[-1]
    if signal[0] < _CLEAR * noise[0] or counts[is_small].sum() < FEW_DAMPED * counts.sum():
        return False
    floor = np.cumsum(((noise > signal) @ bands.membership)[order] * counts)
    low, high = values[np.searchsorted(floor, [floor[-1] / 4, 3 * floor[-1] / 4])]
    return bool(_SPREAD * low <= high or floor[-1] < _FEWEST)
