"""The noise of a cube's bands, from what the other bands cannot predict.

The scene lies in a few spectra, and the noise of each band is its own, whether it is white or
correlated in space. That is the model of factor analysis.
"""

import numpy as np

from ..._typing import Array

_FEWEST_BANDS, _PIXELS_PER_BAND = 12, 8
_SAMPLE_ENTRIES = 2**22
# Pixels this far apart have independent noise. A band's own smooth or sparse signal is no noise.
_LAG = 3
_QUANTILE, _NORMAL_QUANTILE = 0.9, 1.645  # the median would miss the noise of a flickering bit
_CORRELATED = 4  # pixels that may count as one sample of the noise
_DEAD = 1e-3  # of the usual noise: what a constant band is taken to have
_REFINEMENTS = 3
_LEAST_NOISE = 1e-5  # of a band's deviation. Below this, single precision holds nothing


def can_regress(stack: Array) -> bool:
    bands = len(stack)
    is_long = stack.shape[-1] > 2 * _LAG
    return bands >= _FEWEST_BANDS and stack[0].size >= _PIXELS_PER_BAND * bands and is_long


def factors(scaled: Array, good: Array) -> tuple[Array, Array, Array]:
    """Each band's noise; the spectra above it, in rows and in its units; and a frame of it."""
    flat = scaled.reshape(len(scaled), -1)
    bands = len(scaled)
    has_partner = np.zeros(good.shape, bool)
    has_partner[..., :-_LAG] = good[..., :-_LAG] & good[..., _LAG:]
    places = np.flatnonzero(has_partner if has_partner.sum() > 2 * bands else np.ones_like(good))
    places = places[:: places.size * bands // _SAMPLE_ENTRIES | 1]
    sample = flat[:, places].astype(float)
    covariance = np.cov(sample)
    least = _LEAST_NOISE * np.sqrt(covariance.diagonal()).clip(_LEAST_NOISE)
    precision = np.linalg.inv(covariance + np.diag(least**2))
    regression = precision / precision.diagonal()[:, None]  # gives what the others leave of a band
    steps = regression @ (flat.take(places + _LAG, axis=1, mode="clip") - sample)
    scatter = np.quantile(abs(steps), _QUANTILE, axis=1) / _NORMAL_QUANTILE
    left = np.maximum(scatter / np.sqrt(2 - 2 * bands / places.size), least)

    left = np.maximum(left, _DEAD * np.median(left))
    noise = left
    edge = (1 + np.sqrt(_CORRELATED * bands / places.size)) ** 2  # Marchenko and Pastur
    for _ in range(_REFINEMENTS):
        strengths, spectra = np.linalg.eigh(covariance / np.outer(noise, noise))
        count = max(np.count_nonzero(strengths > edge), 1)
        strengths, spectra = strengths[::-1][:count], spectra.T[::-1][:count]
        # A regression also brings in the noise of the other bands, as far as it leans on them.
        leverage = (1 - 1 / np.maximum(strengths, 1)) @ spectra**2
        used, noise = noise, left * np.sqrt(np.maximum(1 - leverage, 1 / 4))
    rows = (regression / left[:, None])[:: bands // _FEWEST_BANDS]
    middle = scaled[:, scaled.shape[1] // 2]
    return used, spectra, np.tensordot(rows.astype(np.float32), middle, 1)
