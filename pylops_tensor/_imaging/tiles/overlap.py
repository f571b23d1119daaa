"""How far the lack of data beyond a cut is felt.

A linear estimate is a convolution of the data with the Wiener filter. The overlap holds all but a
small share of that filter's energy. It is short for a smooth blur or loud noise, and long for a
streak under quiet noise, whose spectrum has sharp zeros.
"""

import numpy as np

from ..._typing import Array
from ..canvas import Canvas
from ..psf.instrument import Instrument

# The constants were chosen on the cases that docs/benchmarks.md names.

_FOR_PATCHES = 6  # pixels, in addition
_FLAT = 0.3  # the squared frequency below which the penalty is about constant
_LONGEST, _SHORTEST, _ENTRIES = 2**11, 2**7, 2**21  # of the grid, along the axis and in all
_WEIGHTS = 1e-10, 1e10
_MOST_PSFS = 8


def widest_overlap(instrument: Instrument, axis: int, weight: float, neglected: float) -> int:
    """Of a large grid of PSFs, only the widest along this axis count."""
    psfs = sorted(instrument.psfs.flat, key=lambda psf: -_spread(psf.weights, axis))
    counted = psfs[: _MOST_PSFS if instrument.varies else None]
    return max(overlap_for(psf.weights, axis, weight, neglected) for psf in counted)


def _spread(psf: Array, axis: int) -> float:
    profile = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    places = np.arange(profile.size)
    return float(profile @ (places - profile @ places) ** 2)


def overlap_for(psf: Array, axis: int, weight: float, neglected: float) -> int:
    """Under a penalty on the gradient with this `weight`, but for the `neglected` energy."""
    if psf.shape[axis] == 1:
        return _FOR_PATCHES
    psf = np.moveaxis(psf, axis, 0)
    across = [2 * n - 1 for n in psf.shape[1:]]
    length = max(int(np.clip(_ENTRIES // np.prod(across), _SHORTEST, _LONGEST)), 4 * len(psf))
    canvas = Canvas.around((length, *across), [0] * psf.ndim)
    transfer = canvas.transfer(psf, [n // 2 for n in psf.shape], np.dtype(np.float32))
    penalty = np.float32(np.clip(weight, *_WEIGHTS)) * (canvas.laplacian() + _FLAT)
    wiener = canvas.synthesise(transfer.conj() / (abs(transfer) ** 2 + penalty))

    energies = np.square(wiener, dtype=float).reshape(len(wiener), -1).sum(axis=1)
    places = np.arange(len(wiener))
    within = np.bincount(np.minimum(places, len(wiener) - places), energies).cumsum()
    return _FOR_PATCHES + int(np.searchsorted(within, (1 - neglected) * within[-1]))
