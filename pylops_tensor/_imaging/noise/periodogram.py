"""The power spectrum of blurred frames, in a few hundred bins."""

import copy
import functools
import itertools
import math
from typing import Self

import numpy as np
import scipy.signal

from ..._typing import Array, Shape
from ..canvas import Canvas

# Log frequencies, half an octave apart, between which smooth log spectra are linear.
KNOTS = math.log(2) / 2 * np.arange(-8, 5)
# Of data whose range is about 1: the rounding errors of single precision, with room to spare.
LEAST_POWER = 1e-12
# A scene's power falls like the frequency to this power plus the number of axes.
DECAY = 0.6

_TILE_ENTRIES = 2**16
_MOST_ENTRIES = 2**21
_TAPER = 0.7
_DIP, _LEAST_CREST = 4.0, 1e-3
_SMEARED, _LEAST_FREQUENCY = 3, 0.01  # frequencies over which the taper smears the mean; radians
_BINS_PER_LOG_FREQUENCY, _BINS_PER_LOG_GAIN, _MOST_GAIN_BINS = 6, 1.5, 100
_OVERLAP = 1.5  # tiles that cover each pixel, along an axis


class Periodogram:
    """Welch's estimate for frames under one blur, in bins of like frequency, direction and gain.

    For each bin, `gain` is the mean of ``|H|^2``, `knots` interpolates a function of the frequency
    that is given at `KNOTS`, and `directions` picks the value for its direction.
    """

    def __init__(self, frame: Shape, weights: Array) -> None:
        side = round(_TILE_ENTRIES ** (1 / len(frame)))
        tile = tuple(min(n, max(side, 4 * m)) for n, m in zip(frame, weights.shape, strict=True))
        self._tile = Canvas(tile, tile)
        tapers = [scipy.signal.windows.tukey(n + 2, _TAPER)[1:-1] for n in tile]
        self._tapers = tapers = [taper / np.linalg.norm(taper) for taper in tapers]
        self._taper = functools.reduce(np.multiply.outer, tapers)
        gain = self._tapered_gain(weights)
        frequency = np.sqrt(self._tile.laplacian())
        lowest = max(np.exp(KNOTS[0]), 2 * _SMEARED * np.pi / max(tile))
        self._is_used = frequency >= min(lowest, frequency.max() / 2)
        frequency = np.maximum(frequency[self._is_used], _LEAST_FREQUENCY)
        gain = gain[self._is_used]
        directions, direction = _directions(self._tile)
        direction = direction[self._is_used]
        ring = np.floor(_BINS_PER_LOG_FREQUENCY * np.log(frequency))
        depth = np.floor(-_BINS_PER_LOG_GAIN * np.log(gain))
        labels = (ring * _MOST_GAIN_BINS + depth) * directions + direction
        _, first, self._bins, self.counts = np.unique(labels, True, True, True)
        self.gain = self._average(gain)
        place = np.log(self._average(frequency))
        hats = [np.interp(place, KNOTS, knot) for knot in np.eye(KNOTS.size)]
        self.knots = np.transpose(hats)
        self.directions = np.eye(directions)[direction[first]]
        self.ndim = len(frame)
        # In a dip, or on a cliff, the gain is much higher at the same frequency or beyond.
        ring, direction = ring[first], direction[first]
        is_beyond = (ring >= ring[:, None]) & (direction == direction[:, None])
        crest = np.max(is_beyond * self.gain, axis=1)
        self.is_dip = crest > np.maximum(_DIP * self.gain, _LEAST_CREST)

    def __call__(self, frames: Array) -> tuple[Array, Array]:
        """The mean power in each bin, and the number of independent samples that it rests on."""
        tile = self._tile.shape
        starts = [
            np.linspace(0, n - side, math.ceil(_OVERLAP * (n - side) / side) + 1).astype(int)
            for n, side in zip(frames.shape[1:], tile, strict=True)
        ]
        places = list(itertools.product(range(len(frames)), *starts))
        count = min(len(places), max(1, _MOST_ENTRIES // self._tile.size))
        power = np.zeros(self._is_used.shape)
        for index in np.random.default_rng(0).choice(len(places), count, replace=False):
            frame, *corner = places[index]
            part = frames[frame][tuple(slice(c, c + n) for c, n in zip(corner, tile, strict=True))]
            part = self._taper * (part - np.average(part, weights=self._taper))
            power += np.abs(self._tile.transform(part)) ** 2
        tiles = min(count, frames.size / self._tile.size)
        return self._average(power[self._is_used]) / count + LEAST_POWER, tiles * self.counts / 2

    def under(self, weights: Array) -> Self:
        """With the same bins, and the gain of another blur."""
        other = copy.copy(self)
        other.gain = self._average(self._tapered_gain(weights)[self._is_used])
        return other

    def _average(self, values: Array) -> Array:
        return np.bincount(self._bins, values) / self.counts

    def _tapered_gain(self, weights: Array) -> Array:
        """``|H|^2`` as the periodogram sees it, with its dips partly filled by the taper."""
        overlaps = []
        for taper, m in zip(self._tapers, weights.shape, strict=True):
            overlap = np.pad(scipy.signal.correlate(taper, taper), m)
            overlaps.append(overlap[taper.size : taper.size + 2 * m - 1])
        lags = scipy.signal.correlate(weights, weights) * functools.reduce(
            np.multiply.outer, overlaps
        )
        gain = self._tile.transfer(lags, [m - 1 for m in weights.shape], lags.dtype).real
        return np.maximum(gain, LEAST_POWER)


def _directions(tile: Canvas) -> tuple[int, Array]:
    """How many axes and diagonals there are, and which one each frequency is nearest to."""
    ndim = len(tile.shape)
    lines = list(itertools.product((-1, 0, 1), repeat=ndim))[: 3**ndim // 2]
    angles = tile.frequencies()
    nearest, best = np.zeros((), int), np.zeros(())
    for number, line in enumerate(lines):
        along = np.abs(sum(map(np.multiply, line, angles))) / math.hypot(*line)
        nearest = np.where(along > best, number, nearest)
        best = np.maximum(along, best)
    return len(lines), nearest
