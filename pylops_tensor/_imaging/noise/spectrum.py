"""Telling the scene's power spectrum from the noise's.

The data has the spectrum ``S |H|^2 + N``. S and N are smooth in the frequency's modulus, and S may
favour some directions; H is known, and dips where the noise shows. N need not be flat, so it holds
whatever the blur does not explain: the error of a measured PSF, compression, demosaicing. The fit
is the most probable pair of log spectra, under Gaussian priors on their slopes and bends.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from ..._typing import Array
from .periodogram import DECAY, KNOTS, LEAST_POWER, Periodogram

# The constants were chosen on the cases that docs/benchmarks.md names.

# Standard deviations, in log power: of a bin about the model, beyond its sampling error; of a
# direction; and of the first and second differences between knots.
_MISFIT = 0.4
_DIRECTION = 0.5
_SCENE_SLOPE, _SCENE_BEND = 0.5, 0.35
_NOISE_SLOPE, _NOISE_BEND, _NOISE_RISE = 0.4, 0.3, 0.1
# The weight of the noise that flat places show, over the blur's least gain.
_FLAT_TRUST = 30.0
# The frequency at which the scene's contrast is read.
_DETAIL = 0.7
# Of the squared differences that the fit misses, the share in that band; and the least gain undone.
_LINES, _FAINT_GAIN = 0.25, 0.03
# A PSF's error is believed if it lowers the squared misfit by this much.
_EVIDENCE = 6.0
_PSF_ERRORS = np.r_[0, np.geomspace(0.003, 0.1, 16)]
# Under a blur with dips, this share of the least power is taken for noise in any case.
_HIDDEN = 0.5
_PROVEN = 0.95  # of the variance that flat places show, which has a sampling error
_MOST_SIGMA = 1e3
# sigma over the white noise, from which the noise counts as coloured.
COLOURED = 1.5
# Quantiles of the bins: the least power, that at which the noise's fit starts, and a clear gain.
_LEAST_QUANTILE, _NOISE_QUANTILE, _CLEAR_QUANTILE = 0.02, 0.05, 0.7
_FIT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Statistics:
    """What is known of one channel.

    `contrast` is the scene's standard deviation in a band of fine detail. `sigma` is that of the
    white noise which would do as much harm as the real one, whose log spectrum is `noise`.
    `psf_error` is by how much the blur's dips are shallower than they should be, beyond that.
    `cost` is minus the log-posterior of the fit.
    """

    contrast: float
    sigma: float
    noise: Array | None = None
    psf_error: float = 0.0
    cost: float = 0.0

    @property
    def white_sigma(self) -> float:
        """What the finest detail shows of the noise."""
        return self.sigma if self.noise is None else min(self.sigma, math.exp(self.noise[-2] / 2))

    @property
    def is_coloured(self) -> bool:
        return self.sigma >= COLOURED * self.white_sigma

    def with_white_noise(self, sigma: float) -> Statistics:
        return Statistics(self.contrast, min(max(sigma, math.sqrt(LEAST_POWER)), _MOST_SIGMA))

    def colour(self, laplacian: Array) -> Array:
        """The noise's power over ``sigma^2``, but never less: faint detail is often lost too."""
        if self.noise is None:
            return np.ones((), np.float32)
        table = np.maximum(np.exp(self.noise) / self.sigma**2, 1)
        return np.interp(laplacian, np.exp(2 * KNOTS), table).astype(np.float32)


def log_spectrum(periodogram: Periodogram, frames: Array) -> Array:
    """That of pure noise, at the knots."""
    counts = periodogram.knots.T * periodogram.counts
    is_seen = counts.any(axis=1)
    power = counts[is_seen] @ periodogram(frames)[0] / counts[is_seen].sum(axis=1)
    return np.interp(KNOTS, KNOTS[is_seen], np.log(power))


def fit_statistics(
    periodogram: Periodogram, frames: Array, white: float, shown: Array | float = 1.0
) -> Statistics:
    """The statistics of `frames`, whose flat places prove noise of the variance `white`.

    The bins have `shown` these shares of the noise's power.
    """
    bins = _Bins(*periodogram(frames), shown)
    # A slight blur shows the noise at no frequency. Then flat places count the more.
    trust = _FLAT_TRUST * periodogram.gain.min()
    (scene, noise, favour), cost = _fit(periodogram, bins, math.log(white), trust)
    # Noise may hide under the power that the taper leaks into the dips. Assuming none is the worse
    # mistake.
    hidden = _HIDDEN * np.quantile(bins.power, _LEAST_QUANTILE) * periodogram.is_dip.any()
    noise = np.maximum(noise, math.log(max(_PROVEN * white, hidden)))
    return replace(_statistics(periodogram, bins, scene, favour, noise), cost=cost)


def fit_scene(
    periodogram: Periodogram, frames: Array, noise: Array, shown: Array | float
) -> Statistics:
    """As `fit_statistics`, where the log spectrum of the `noise` is known."""
    bins = _Bins(*periodogram(frames), shown)
    noise = np.broadcast_to(noise, KNOTS.shape)
    (scene, _, favour), _ = _fit(periodogram, bins, noise, _FLAT_TRUST)
    return replace(_statistics(periodogram, bins, scene, favour, noise), psf_error=0.0)


class _Bins:
    """Their `power`, its unbiased log, and 1 over the deviation of that."""

    def __init__(self, power: Array, samples: Array, shown: Array | float) -> None:
        self.power, self.shown = power, shown
        self.log = np.log(power) + np.log(samples + 0.5) - scipy.special.digamma(samples + 0.5)
        self.weight = (1 / samples + _MISFIT**2) ** -0.5


def _statistics(
    periodogram: Periodogram, bins: _Bins, scene: Array, favour: Array, noise: Array
) -> Statistics:
    log_noise = periodogram.knots @ noise
    scene_power = np.exp(periodogram.knots @ scene + periodogram.directions @ favour)
    blurred = scene_power * periodogram.gain
    expected = blurred + bins.shown * np.exp(log_noise)
    # The noise matters where it is about as strong as what the blur has left of the scene.
    kept = blurred / (blurred + np.exp(log_noise))
    harm = periodogram.counts * scene_power * kept**2 * (1 - kept) + np.finfo(float).tiny
    leaks = np.outer(_PSF_ERRORS**2, scene_power * periodogram.is_dip)
    misfits = (np.log(expected + leaks) - bins.log) ** 2 @ bins.weight**2
    misfits += _EVIDENCE * (_PSF_ERRORS > 0)
    return Statistics(
        contrast=_contrast(periodogram, scene, bins.power - expected),
        sigma=math.exp(np.average(log_noise, weights=harm) / 2),
        noise=noise,
        psf_error=float(_PSF_ERRORS[misfits.argmin()]),
    )


def _contrast(periodogram: Periodogram, scene: Array, missed: Array) -> float:
    """A fit to logarithms passes under the lines of a regular pattern, which are contrast too."""
    half = periodogram.ndim / 2
    share_of_band = 2 * (_DETAIL**2 / (4 * math.pi)) ** half / math.gamma(half)
    smooth = share_of_band * math.exp(np.interp(math.log(_DETAIL), KNOTS, scene))
    steepness = np.exp(2 * periodogram.knots @ KNOTS) / (periodogram.gain + _FAINT_GAIN)
    lines = _LINES * np.average(missed * steepness, weights=periodogram.counts)
    return math.sqrt(smooth + max(lines, 0))


def _fit(
    periodogram: Periodogram, bins: _Bins, expected: Array | float, trust: float
) -> tuple[list[Array], float]:
    """log S and log N at the knots, the log of the factor on S in each direction; and the cost.

    log N is drawn to what is `expected`, with the weight `trust`.
    """
    knots, directions = periodogram.knots, periodogram.directions
    observed, weight = bins.log, bins.weight
    log_gain, log_shown = np.log(periodogram.gain), np.log(bins.shown)
    count, slope = KNOTS.size, -(periodogram.ndim + DECAY)
    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    # Cameras and codecs cut off the finest noise, and leave the coarse about white.
    leeway = np.exp(np.maximum(KNOTS, -1))[:, None]
    prior = scipy.linalg.block_diag(
        np.vstack([first / _SCENE_SLOPE, second / _SCENE_BEND]),
        np.vstack([first / (_NOISE_SLOPE * leeway[1:]), second / (_NOISE_BEND * leeway[1:-1])]),
        np.eye(directions.shape[1]) / _DIRECTION,
    )
    rise = np.pad(first / _NOISE_RISE, ((0, 0), (count, directions.shape[1])))
    tie = trust * np.eye(count, prior.shape[1], count)
    is_clear = log_gain >= np.quantile(log_gain, _CLEAR_QUANTILE)
    height = np.median((observed - log_gain - slope * knots @ KNOTS)[is_clear])
    start = np.zeros(prior.shape[1])
    start[:count] = height + slope * KNOTS
    start[count : 2 * count] = np.quantile(observed, _NOISE_QUANTILE)

    def parts(z: Array) -> tuple[Array, Array]:
        scene, noise, favour = np.split(z, [count, 2 * count])
        return knots @ scene + directions @ favour + log_gain, knots @ noise + log_shown

    def residuals(z: Array) -> Array:
        misfit = weight * (np.logaddexp(*parts(z)) - observed)
        return np.concatenate(
            [misfit, prior @ (z - start), tie @ z - trust * expected, np.maximum(rise @ z, 0)]
        )

    def jacobian(z: Array) -> Array:
        signal, noise = parts(z)
        share = (weight * scipy.special.expit(signal - noise))[:, None]
        misfit = np.hstack([share * knots, (weight[:, None] - share) * knots, share * directions])
        return np.vstack([misfit, prior, tie, rise * (rise @ z > 0)[:, None]])

    fitted = scipy.optimize.least_squares(
        residuals, start, jacobian, method="lm", ftol=_FIT_TOLERANCE
    )
    return np.split(fitted.x, [count, 2 * count]), float(fitted.cost)
