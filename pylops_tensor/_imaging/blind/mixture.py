"""The prior on a scene's gradients: a mixture of Gaussians, whose shares are learnt as it is used.

Pixels fall into classes by how busy their neighbours are, and each class has its own shares.
"""

import numpy as np
import scipy.ndimage

from ..._typing import Array

_VARIANCES = 4.0 ** np.arange(-5, 5)  # over the mean square of the blurred gradient
_NEIGHBOURHOOD, _CLASS_QUANTILES = 5, (0.3, 0.55, 0.75, 0.9)
_BINS, _BINS_PER_E_FOLD = 128, 12
_EM_STEPS = 3
_LEAST_COUNT = 1e-3  # so that a component can come back
_SAMPLE_ENTRIES = 2**12


class Mixture:
    """`unit` is the mean square of a difference in the blurred picture."""

    def __init__(self, unit: float) -> None:
        self._variances = unit * _VARIANCES
        self._shares = np.ones((len(_CLASS_QUANTILES) + 1, 1, len(_VARIANCES)))

    def shrink(self, noisy: Array, variance: float, is_seen: Array) -> tuple[Array, float]:
        """For a stack of gradients in white noise: the posterior mean over it, and the variance.

        Both depend on a gradient's length alone, so they are found for bins of that.
        """
        ndim = len(noisy)
        level = _BINS_PER_E_FOLD * np.log1p(np.sum(noisy * noisy, axis=0) / variance)
        bins = np.minimum(level + 0.5, _BINS - 1).astype(np.intp) + _BINS * _classes(level, is_seen)
        counts = np.bincount(bins[is_seen], minlength=len(self._shares) * _BINS)
        counts = counts.reshape(-1, _BINS)

        squares = variance * np.expm1(np.arange(_BINS) / _BINS_PER_E_FOLD)
        totals = self._variances + variance
        exponents = squares[:, None] * (1 / totals[-1] - 1 / totals) / 2
        likelihoods = np.exp(exponents) * (totals[-1] / totals) ** (ndim / 2)
        for _ in range(_EM_STEPS):
            chances = self._shares * likelihoods
            chances /= chances.sum(axis=-1, keepdims=True)
            self._shares = counts[:, None] @ chances + _LEAST_COUNT

        gains = self._variances / totals
        gain = chances @ gains
        spread = variance * gain + (chances @ gains**2 - gain**2) * squares / ndim
        return gain.astype(np.float32).ravel()[bins], float(np.average(spread, weights=counts))


def _classes(level: Array, is_seen: Array) -> Array:
    around = scipy.ndimage.uniform_filter(level, _NEIGHBOURHOOD)
    around -= level / _NEIGHBOURHOOD**level.ndim
    sample = around[is_seen]
    limits = np.quantile(sample[:: sample.size // _SAMPLE_ENTRIES | 1], _CLASS_QUANTILES)
    return sum((around > float(limit) for limit in limits), np.zeros((), np.intp))
