"""How large an ordinary error is, in data that may be clipped, rounded, or hold many outliers."""

import numpy as np
import scipy.ndimage
import scipy.special

from ..._checks import ROUNDING
from ..._problem.system import LinearSystem
from ..._typing import Array

_LEAST_DEVIATION = 2.5e-4  # of the data's spread
_CLIPPED, _FEWEST_UNCLIPPED = 0.1, 10  # a share of the data at one end of its range; and data
_LEVELS_PER_DATUM = 0.5  # with more distinct values, rounding is lost in the noise
# A peak's steps from datum to datum, and those at its foot, over its height. A Gaussian has these
# if its deviation is 1.2 samples.
_STEEPEST, _STEEPEST_FOOT = 0.55, 0.3


class ErrorScale:
    def __init__(self, system: LinearSystem) -> None:
        self._system, b = system, system.b
        size = float(np.median(abs(b))) or float(np.mean(abs(b)))
        spread = float(np.median(abs(b - np.median(b.real)))) or size
        # Exact data has no outliers, although the errors of a fit to it have long tails.
        self._least = max(_LEAST_DEVIATION * spread, ROUNDING * system.op.eps * size)
        levels, counts = np.unique(b.real, return_counts=True)
        repeated = levels[counts > 1]
        if repeated.size > 2 and levels.size < _LEVELS_PER_DATUM * b.size:
            self._least = max(self._least, float(np.diff(levels).min()) / 12**0.5)
        # Data that was clipped to one value shows no noise.
        ends = levels[[0, -1]][counts[[0, -1]] > max(_CLIPPED * b.size, 1)]
        self._is_noisy = ~np.isin(b, ends)
        self._is_noisy |= self._is_noisy.sum() < _FEWEST_UNCLIPPED

    def deviation(self, errors: Array) -> float:
        """From their median, as for normal errors, whose tail is longer once they are clipped."""
        median = float(np.median(errors[self._is_noisy]) * (2 - self._is_noisy.mean()))
        return max(median / float(scipy.special.ndtri(0.75)), self._least)

    def centred(self, misfit: Array) -> Array:
        """Outliers on one side draw a least-squares fit away from all the other data."""
        return misfit.astype(np.result_type(misfit, float)) - np.median(misfit.real)

    def smooth_peaks(self, misfit: Array, suspects: Array, limit: float) -> Array:
        """Those `suspects` whose misfit rises gradually from that of their neighbours: signal."""
        system = self._system
        rows = slice(None) if system.rows is None else system.rows
        is_suspect = np.zeros(system.data_shape, bool)
        heights = np.zeros(system.data_shape, misfit.dtype)
        is_suspect.flat[rows], heights.flat[rows] = suspects, misfit
        groups, count = scipy.ndimage.label(is_suspect)
        tops, steps, feet = np.zeros((3, count + 1))
        np.maximum.at(tops, groups, abs(heights))
        for axis in range(heights.ndim):
            labels, values = (np.moveaxis(each, axis, 0) for each in (groups, heights))
            owners = np.maximum(labels[1:], labels[:-1])
            rises = abs(np.diff(values, axis=0))
            np.maximum.at(steps, owners, rises)
            np.maximum.at(feet, owners, rises * (labels[1:] != labels[:-1]))
        is_peak = (steps < _STEEPEST * tops) & (feet < np.maximum(_STEEPEST_FOOT * tops, 2 * limit))
        return suspects & (is_peak & (tops > 2 * limit))[groups].ravel()[rows]
