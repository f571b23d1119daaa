"""The noise in the patterns that flat patches show least, for which no blur need be known.

White noise is independent between orthogonal patterns. So to pick patches by some patterns, and
measure others, leaves the noise as it is. Only signal makes one pattern louder than another.
"""

import math

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array

# `benchmarks/deblurring.py` checks these constants.

_PATCH_ENTRIES = 64
_NORMAL_QUARTILE = 0.6744897501960817
_GROUPS = 8  # of patterns, from the quietest. The first is measured
_FINE, _MIDDLING = slice(1, 6), slice(3, 5)  # groups that select flat patches, and give their slope
_FLATTEST, _FEWEST_FLAT = 0.1, 64  # a share of the patches, and a number
# A patch is flat if its fine detail has at most this many times the energy of the noise.
_FLAT_WITHIN = 1.4
# In the flattest patches, middling patterns over the quietest. White noise stays below this.
_WHITE_SLOPE = 1.05
# Powers of the slope by which an estimate falls: a fair one, and a cautious one.
_FAIR_POWER, _CAUTIOUS_POWER = 6, 8


def patch_side(ndim: int) -> int:
    return max(2, round(_PATCH_ENTRIES ** (1 / ndim)))


def sample_patches(frames: Array, most: int) -> Array:
    """From all over the `frames`, one in each row, in order. Their places depend on the shape."""
    patch = (1, *(min(n, patch_side(frames.ndim - 1)) for n in frames.shape[1:]))
    windows = sliding_window_view(frames, patch)
    places = windows.shape[: frames.ndim]
    count = math.prod(places)
    chosen = np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))
    return windows[np.unravel_index(chosen, places)].reshape(chosen.size, -1)


def principal_parts(patches: Array) -> Array:
    """How much of each principal pattern each patch holds, quietest first.

    Each half is measured by the other's patterns, which cannot have fitted its noise.
    """
    contrasts = scipy.linalg.helmert(patches.shape[1])  # all that is orthogonal to the mean
    halves = np.array_split(patches - patches[:, :1], 2)  # a large mean would cancel
    grams = (contrasts @ (half.T @ half) @ contrasts.T for half in halves)
    patterns = [contrasts.T @ np.linalg.eigh(gram).eigenvectors for gram in grams]
    parts = np.empty((len(patches), len(contrasts)))
    for half, others, out in zip(halves, reversed(patterns), np.array_split(parts, 2), strict=True):
        np.matmul(half, others, out=out)
    return parts


def fair_deviation(parts: Array) -> tuple[float, float]:
    """With it comes the share of the patches that are flat."""
    quietest, fine = _groups(parts, slice(0, 1)), _groups(parts, _FINE)
    overall = robust_deviation(quietest)
    energy = np.mean(fine**2, axis=1)
    is_flat = energy <= max(_FLAT_WITHIN * overall**2, np.quantile(energy, _FLATTEST))
    # Uneven noise makes some patches flat too, so the slope limits what is put down to signal.
    slope = robust_deviation(_groups(parts, slice(1, 4))) / (overall or 1.0)
    deviation = max(robust_deviation(quietest[is_flat]), overall / max(slope, 1) ** _FAIR_POWER)
    return deviation, float(is_flat.mean())


def proven_deviation(parts: Array, spared: float) -> float:
    """A cautious one, under a blur that has `spared` this share of the finest texture.

    Texture that fills the frame leaves no patch flat. It shows by favouring some patterns.
    """
    energy = np.mean(_groups(parts, _FINE) ** 2, axis=1)
    fewest = round(_FEWEST_FLAT * (2 - spared))  # the less is spared, the more patches are flat
    flattest = parts[np.argsort(energy)[: max(int(_FLATTEST * len(parts)), fewest)]]
    quiet, middling = (robust_deviation(_groups(flattest, g)) for g in (slice(0, 1), _MIDDLING))
    slope = middling / (quiet or 1.0)
    return quiet / max(slope / _WHITE_SLOPE, 1) ** (_CAUTIOUS_POWER * spared)


def _groups(parts: Array, groups: slice) -> Array:
    count = parts.shape[1]
    return parts[:, groups.start * count // _GROUPS : -(-groups.stop * count // _GROUPS)]


def robust_deviation(samples: Array) -> float:
    """From the median modulus. NumPy's own median selects thrice, and takes five times as long."""
    sizes = np.abs(samples).ravel() if samples.size else np.zeros(1)
    sizes.partition(middle := sizes.size // 2)
    below = sizes[: sizes.size - middle].max()
    return (float(below) + float(sizes[middle])) / 2 / _NORMAL_QUARTILE
