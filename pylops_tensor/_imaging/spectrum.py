"""Telling the scene's power spectrum from the noise's.

The data has the spectrum ``S |H|^2 + N``. S and N are smooth in the frequency's modulus, and S may
favour some directions; H is known, and dips where the noise shows. N need not be flat, so it holds
whatever the blur does not explain: the error of a measured PSF, compression, demosaicing. The fit
is the most probable pair of log spectra, under Gaussian priors on their slopes and bends.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.special

from .._typing import Array
from .canvas import Canvas
from .noise import visible_deviation

# The constants were chosen on the cases that docs/restoring.md names.

# The log frequencies, half an octave apart, between which the log spectra are linear.
_STEP = math.log(2) / 2
_KNOTS = _STEP * np.arange(-8, 5)
# Standard deviations, in log power: of a bin about the model, beyond its sampling error; of a
# direction; and of the first and second differences between knots.
_MISFIT = 0.4
_DIRECTION = 0.5
_SCENE_SLOPE, _SCENE_BEND = 0.5, 0.35
_NOISE_SLOPE, _NOISE_BEND, _NOISE_RISE = 0.4, 0.3, 0.1
_FLAT_TRUST = 30.0
# A scene's power falls like the frequency to this power plus the number of axes.
_DECAY = 0.6
# The frequency at which the scene's contrast is read.
_DETAIL = 0.7
# Of the squared differences that the fit misses, the share in that band; and the least gain undone.
_LINES, _FAINT_GAIN = 0.25, 0.03

_TILE_ENTRIES = 2**16
_MOST_ENTRIES = 2**21
_TAPER = 0.7
# Of data whose largest entry is 1: the rounding errors of single precision, with room to spare.
_LEAST_POWER = 1e-12
_MOST_SIGMA = 1e3


@dataclass(frozen=True)
class Levels:
    """What is known of one channel.

    `contrast` is the scene's standard deviation in a band of fine detail. `sigma` is that of the
    white noise which would do as much harm as the real one, whose log spectrum is `noise`.
    """

    contrast: float
    sigma: float
    noise: Array | None

    @property
    def white_sigma(self) -> float:
        """What the finest detail shows of the noise."""
        return self.sigma if self.noise is None else min(self.sigma, math.exp(self.noise[-2] / 2))

    def with_white_noise(self, sigma: float) -> Levels:
        return Levels(self.contrast, min(max(sigma, math.sqrt(_LEAST_POWER)), _MOST_SIGMA), None)

    def colour(self, laplacian: Array) -> Array:
        """The noise's power over ``sigma^2``, but never less: faint detail is often lost too."""
        if self.noise is None:
            return np.ones((), np.float32)
        table = np.maximum(np.exp(self.noise) / self.sigma**2, 1)
        return np.interp(laplacian, np.exp(2 * _KNOTS), table).astype(np.float32)


class Periodogram:
    """Welch's estimate for frames under one blur, in bins of like frequency, direction and gain."""

    def __init__(self, frame: tuple[int, ...], weights: Array) -> None:
        side = round(_TILE_ENTRIES ** (1 / len(frame)))
        tile = tuple(min(n, max(side, 4 * m)) for n, m in zip(frame, weights.shape, strict=True))
        self._tile = Canvas(tile, tile)
        tapers = [scipy.signal.windows.tukey(n + 2, _TAPER)[1:-1] for n in tile]
        tapers = [taper / np.linalg.norm(taper) for taper in tapers]
        self._taper = functools.reduce(np.multiply.outer, tapers)
        gain = self._tapered_gain(weights, tapers)
        frequency = np.sqrt(self._tile.laplacian())
        # The taper smears the strong mean over the first few frequencies.
        lowest = max(np.exp(_KNOTS[0]), 6 * np.pi / max(tile))
        self._is_used = frequency >= min(lowest, frequency.max() / 2)
        frequency, gain = np.maximum(frequency[self._is_used], 0.01), gain[self._is_used]
        directions, direction = _directions(self._tile)
        direction = direction[self._is_used]
        ring, depth = np.floor(6 * np.log(frequency)), np.floor(-1.5 * np.log(gain))
        labels = (ring * 100 + depth) * directions + direction
        _, first, self._bins, self.counts = np.unique(labels, True, True, True)
        self.gain = self._average(gain)
        place = np.log(self._average(frequency))
        hats = [np.interp(place, _KNOTS, knot) for knot in np.eye(_KNOTS.size)]
        self.knots, self.directions = np.transpose(hats), np.eye(directions)[direction[first]]
        self.ndim = len(frame)

    def __call__(self, frames: Array) -> tuple[Array, Array]:
        """The mean power in each bin, and the number of independent samples that it rests on."""
        tile = self._tile.shape
        starts = [
            np.linspace(0, n - side, math.ceil(1.5 * (n - side) / side) + 1).astype(int)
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
        return self._average(power[self._is_used]) / count + _LEAST_POWER, tiles * self.counts / 2

    def _average(self, values: Array) -> Array:
        return np.bincount(self._bins, values) / self.counts

    def _tapered_gain(self, weights: Array, tapers: list[Array]) -> Array:
        """``|H|^2`` as the periodogram sees it, with its dips partly filled by the taper."""
        overlaps = []
        for taper, m in zip(tapers, weights.shape, strict=True):
            overlap = np.pad(scipy.signal.correlate(taper, taper), m)
            overlaps.append(overlap[taper.size : taper.size + 2 * m - 1])
        lags = scipy.signal.correlate(weights, weights) * functools.reduce(
            np.multiply.outer, overlaps
        )
        gain = self._tile.transfer(lags, [m - 1 for m in weights.shape], lags.dtype).real
        return np.maximum(gain, _LEAST_POWER)


def _directions(tile: Canvas) -> tuple[int, Array]:
    """How many axes and diagonals there are, and which one each frequency is nearest to."""
    ndim = len(tile.shape)
    lines = list(itertools.product((-1, 0, 1), repeat=ndim))[: 3**ndim // 2]
    angles = tile.frequencies()
    nearest, best = np.zeros((), int), np.zeros(())
    for number, line in enumerate(lines):
        along = np.abs(sum(map(np.multiply, line, angles))) / math.hypot(*line)
        nearest, best = np.where(along > best, number, nearest), np.maximum(along, best)
    return len(lines), nearest


def fit_levels(periodogram: Periodogram, frames: Array, shown: Array | float) -> Levels:
    """The levels of `frames`, whose bins have `shown` these shares of the noise's power."""
    power, samples = periodogram(frames)
    visible = visible_deviation(frames[len(frames) // 2])
    scene, noise, favour = _fit(periodogram, power, samples, visible, np.log(shown))
    noise = np.maximum(noise, math.log(visible**2 + _LEAST_POWER))
    # The noise matters where it is about as strong as what the blur has left of the scene.
    log_scene = periodogram.knots @ scene + periodogram.directions @ favour
    log_noise = periodogram.knots @ noise
    kept = scipy.special.expit(log_scene + np.log(periodogram.gain) - log_noise)
    harm = periodogram.counts * np.exp(log_scene) * kept**2 * (1 - kept) + np.finfo(float).tiny
    ndim = periodogram.ndim
    band = 2 * (_DETAIL**2 / (4 * math.pi)) ** (ndim / 2) / math.gamma(ndim / 2)
    smooth = band * math.exp(np.interp(math.log(_DETAIL), _KNOTS, scene))
    # A fit to logarithms passes under the lines of a regular pattern, which are contrast too.
    missed = power - np.exp(log_scene) * periodogram.gain - shown * np.exp(log_noise)
    steepness = np.exp(2 * periodogram.knots @ _KNOTS) / (periodogram.gain + _FAINT_GAIN)
    lines = _LINES * np.average(missed * steepness, weights=periodogram.counts)
    return Levels(
        contrast=math.sqrt(smooth + max(lines, 0)),
        sigma=math.exp(np.average(log_noise, weights=harm) / 2),
        noise=noise,
    )


def _fit(
    periodogram: Periodogram, power: Array, samples: Array, visible: float, log_shown: Array
) -> list[Array]:
    """log S and log N at the knots, and the log of the factor on S in each direction."""
    knots, directions, log_gain = (
        periodogram.knots,
        periodogram.directions,
        np.log(periodogram.gain),
    )
    # The log of a mean of few samples is biased low.
    observed = np.log(power) + np.log(samples + 0.5) - scipy.special.digamma(samples + 0.5)
    weight = (1 / samples + _MISFIT**2) ** -0.5
    count, slope = _KNOTS.size, -(periodogram.ndim + _DECAY)
    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    # Cameras and codecs cut off the finest noise, and leave the coarse about white.
    leeway = np.exp(np.maximum(_KNOTS, -1))[:, None]
    prior = scipy.linalg.block_diag(
        np.vstack([first / _SCENE_SLOPE, second / _SCENE_BEND]),
        np.vstack([first / (_NOISE_SLOPE * leeway[1:]), second / (_NOISE_BEND * leeway[1:-1])]),
        np.eye(directions.shape[1]) / _DIRECTION,
    )
    rise = np.pad(first / _NOISE_RISE, ((0, 0), (count, directions.shape[1])))
    # A slight blur shows the noise at no frequency. The more it keeps, the more flat places count.
    trust = _FLAT_TRUST * periodogram.gain.min() * (visible > 0)
    tie = trust * np.eye(count, prior.shape[1], count)
    flat = trust * math.log(visible**2 + _LEAST_POWER)
    is_clear = log_gain >= np.quantile(log_gain, 0.7)
    height = np.median((observed - log_gain - slope * knots @ _KNOTS)[is_clear])
    start = np.zeros(prior.shape[1])
    start[:count], start[count : 2 * count] = height + slope * _KNOTS, np.quantile(observed, 0.05)

    def parts(z: Array) -> tuple[Array, Array]:
        scene, noise, favour = np.split(z, [count, 2 * count])
        return knots @ scene + directions @ favour + log_gain, knots @ noise + log_shown

    def residuals(z: Array) -> Array:
        misfit = weight * (np.logaddexp(*parts(z)) - observed)
        return np.concatenate(
            [misfit, prior @ (z - start), tie @ z - flat, np.maximum(rise @ z, 0)]
        )

    def jacobian(z: Array) -> Array:
        signal, noise = parts(z)
        share = (weight * scipy.special.expit(signal - noise))[:, None]
        misfit = np.hstack([share * knots, (weight[:, None] - share) * knots, share * directions])
        return np.vstack([misfit, prior, tie, rise * (rise @ z > 0)[:, None]])

    fitted = scipy.optimize.least_squares(residuals, start, jacobian, method="lm", ftol=1e-6)
    return np.split(fitted.x, [count, 2 * count])
