"""The noise in data that is too scarce to show it by itself.

What an estimate leaves of the data is noise, plus the detail that it has missed. Projected back
into the picture, that detail gathers at edges and texture, while noise is everywhere. So the
quietest blocks show the noise, beside those of pure noise that has been treated alike.
"""

import math

import numpy as np

from ..._kernels import vectors
from ..._typing import Array

# The constants were chosen on the pictures that docs/benchmarks.md names.

_BLOCK_ENTRIES = 144
_QUIET = 0.2  # a quantile
# An operator that has small singular values amplifies any noise that was overlooked.
_MARGIN = 1.4
_UNSEEN = 0.1  # of the mean energy that noise gives a block


def noise_over_probe(
    residual: Array,
    picture: Array,
    probe_residual: Array,
    probe_picture: Array,
    *,
    is_sampling: bool = False,
) -> float:
    """The lesser of two upper bounds: from the whole residual, and from the quiet blocks."""
    overall = vectors.norm(residual) / (vectors.norm(probe_residual) or 1.0)
    energies, expected = _block_energies(picture), _block_energies(probe_picture)
    is_seen = expected > _UNSEEN * expected.mean()
    if not is_seen.any():
        return overall
    quiet, quiet_probe = (np.quantile(each[is_seen], _QUIET) for each in (energies, expected))
    return min(overall, (1 if is_sampling else _MARGIN) * math.sqrt(quiet / quiet_probe))


def _block_energies(stack: Array) -> Array:
    squares = np.square(stack, dtype=float).sum(axis=0)
    side = round(_BLOCK_ENTRIES ** (1 / (squares.ndim - 1)))
    for axis, n in enumerate(squares.shape[1:], 1):
        starts = np.linspace(0, n, max(n // side, 1), endpoint=False).astype(int)
        counts = np.diff(starts, append=n).reshape((-1,) + (1,) * (squares.ndim - axis - 1))
        squares = np.add.reduceat(squares, starts, axis) / counts
    return squares.ravel()
