"""The noise in data that is too scarce to show it by itself.

What an estimate leaves of the data is noise, plus the detail that it has missed. Projected back
into the picture, that detail gathers at edges and texture, while noise is everywhere. So the
quietest blocks show the noise, beside those of pure noise that has been treated alike.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import vectors
from ..._typing import Array

# The constants were chosen on the pictures that docs/benchmarks.md names.

_BLOCK_ENTRIES = 144
_QUIET = 0.2  # a quantile
# An operator that has small singular values amplifies any noise that was overlooked.
_MARGIN = 1.4
_UNSEEN = 0.1  # of the mean energy that noise gives a block


class Leftover(NamedTuple):
    """What a fit leaves of some data, and the `picture` that this projects back to."""

    residual: Array
    picture: Array


def noise_over_probe(data: Leftover, probe: Leftover, is_sampling: bool = False) -> float:
    """The deviation of the data's noise, for a `probe` of deviation 1.

    The whole residual bounds it from above. It is close to that bound if no x could fit most of the
    probe, even where a part of the picture is free of noise.
    """
    left = vectors.norm(probe.residual)
    overall = vectors.norm(data.residual) / (left or 1.0)
    energies, expected = _block_energies(data.picture), _block_energies(probe.picture)
    is_seen = expected > _UNSEEN * expected.mean()
    if not is_seen.any():
        return overall
    quiet, quiet_probe = (np.quantile(each[is_seen], _QUIET) for each in (energies, expected))
    local = (1 if is_sampling else _MARGIN) * math.sqrt(quiet / quiet_probe)
    unfitted = left / math.sqrt(vectors.as_real(probe.residual).size)
    return min(max(local, unfitted * overall), overall)


def _block_energies(stack: Array) -> Array:
    squares = np.square(stack, dtype=float).sum(axis=0)
    side = round(_BLOCK_ENTRIES ** (1 / (squares.ndim - 1)))
    for axis, n in enumerate(squares.shape[1:], 1):
        starts = np.linspace(0, n, max(n // side, 1), endpoint=False).astype(int)
        counts = np.diff(starts, append=n).reshape((-1,) + (1,) * (squares.ndim - axis - 1))
        squares = np.add.reduceat(squares, starts, axis) / counts
    return squares.ravel()
