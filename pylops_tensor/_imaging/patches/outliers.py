"""Hot and dead pixels: those that no blurred scene explains.

Under the linear estimate the residual is ``G e``, as `completion` has it. A wrong pixel leaves a
copy of G's kernel there. It is an outlier if that copy dwarfs what else is around it, and fits
better than the trace of a point in the scene would, such as a star. A cosmic ray, or a cluster of
hot pixels, is judged in its neighbourhood instead.
"""

import numpy as np
import scipy.ndimage

from ..._kernels.vectors import chunks
from ..._typing import Array
from ..noise.defects import in_each_channel
from ..noise.flat_patches import robust_deviation
from ..noise.suspects import clusters, prominences
from ..tone import Tone
from .observation import Observation, is_empty_sky

# The constants were chosen on the cases that docs/benchmarks.md names.

_REACH = {1: 10, 2: 3}  # of the window around a pixel, by the number of axes; else 2
_GLARING, _SIGNIFICANT, _WORTH_A_LOOK = 12.0, 5.0, 3.5  # deviations of the whole residual
_LEAST_STEPS = 4  # between the image's values: a single count in the dark is no outlier
# A pixel's prominence is its residual over this quantile of the rest of its window. One must be
# certain, or several share a value, before any is set aside. Less will do where they are common.
_QUANTILE = 0.9
_CERTAIN, _PROMINENT, _PROMINENT_IF_COMMON = 10.0, 4.0, 2.5
_COMMON = 5e-4  # of the pixels
_STUCK = 0.2  # of the outliers: if so many share a value, so do others that hide in texture
_OF_A_SOURCE = 0.5  # the share of the brightness around it by which a pixel must be wrong
_SHOULDER = 0.12  # of its excess, that the pixels next to a hot one may stand above the rest
_IN_A_MOSAIC = 0.5  # each colour is sampled so coarsely that a glint is a single pixel too
_ECHO = 0.6  # of the largest among the channels: less is only its echo
_SAMPLE_ENTRIES = 2**14
_MOST_LOOKS = 2**12  # candidates, each of which may cost a decomposition
_TIE, _TIE_AMONG_STARS = 0.999, 1.01  # without a blur, or among gaps, a point looks the same


def find_outliers(
    observation: Observation, scene: Array, weights: Array | None, known: Array
) -> tuple[Array, Array]:
    """A mask of the new ones, and by how much each pixel exceeds what the others predict.

    `scene` is the linear estimate that the completions have just made, without those `known`.
    """
    excess = -observation.misfit(observation.basis.to_channels(scene))
    prominence = np.zeros_like(excess)
    among_stars = observation.has_gaps and is_empty_sky(observation)
    tie = _TIE_AMONG_STARS if among_stars and observation.blur.is_slight else _TIE
    for c, residual in enumerate(excess):
        symbol, good = _symbol(observation, c), observation.good[c]
        peak = np.sum(symbol * observation.canvas.multiplicity()) / observation.canvas.size
        if not good.any():
            continue
        frames, kernel = observation.data[c], observation.blur.kernel(c)
        if weights is None and not observation.has_scattered_gaps:
            relative = good
            places, sizes = _candidates(observation, c, residual, peak, _SIGNIFICANT)
            prominence[c].flat[places] = _by_kernel(observation, c, residual, symbol, places)
        else:  # each pixel then has a kernel of its own
            relative = good if weights is None else good * weights[c] / np.median(weights[c][good])
            places, sizes = _candidates(observation, c, relative * residual, peak, _WORTH_A_LOOK)
            prominence[c] = prominences(frames, relative, kernel, places[:_MOST_LOOKS], tie)
        glaring = places[sizes > _GLARING][:_MOST_LOOKS]
        prominence[c, clusters(frames, relative, kernel, glaring)] = np.inf
        residual /= peak
    if observation.is_mosaic and observation.blur.is_slight:
        prominence *= _IN_A_MOSAIC
    if prominence.any():  # a bright source has more noise than its window
        around = scipy.ndimage.minimum_filter(observation.data, 3, axes=observation.canvas.axes)
        glare = Tone.of(observation.data, np.zeros(1)).excess(around)
        prominence[abs(excess) < _OF_A_SOURCE * glare] = 0
        is_in_doubt = (prominence > _PROMINENT_IF_COMMON) & (prominence < np.inf)
        suspects = np.nonzero(is_in_doubt & (excess > 0))
        shoulders = _shoulders(observation, suspects, among_stars)
        prominence[suspects] *= shoulders < _SHOULDER * excess[suspects]
    stuck = in_each_channel(stuck_pixels, observation.data, prominence > _PROMINENT, known)
    least = _PROMINENT if known.any() or stuck.any() else _CERTAIN
    if not prominence.max() > least:
        return np.zeros_like(known), excess
    if observation.basis.rotation is not None:
        prominence[abs(excess) < _ECHO * abs(excess).max(axis=0)] = 0
    found = prominence > _PROMINENT
    if np.mean(found | known) > _COMMON:
        found = prominence > _PROMINENT_IF_COMMON
    return found, excess


def stuck_pixels(frames: Array, outliers: Array, is_guess: Array) -> Array:
    """Those at a value that the `outliers` share, and that the picture has no more often."""
    values, counts = np.unique(frames[outliers], return_counts=True)
    stuck = np.zeros_like(outliers)
    for value, count in zip(values, counts, strict=True):
        if count > max(_STUCK * counts.sum(), 2):
            alike = (frames == value) & ~is_guess
            stuck |= alike & (alike.sum() < count / _STUCK)
    return stuck


def _shoulders(observation: Observation, places: tuple[Array, ...], among_stars: bool) -> Array:
    """How far the next pixels along the axes stand above those beyond them.

    A star has shoulders even if it is sharper than the PSF, as an undersampled one may be. In
    texture, it takes all of those pixels to tell; without them the result is 0.
    """
    data, steps = observation.data, np.eye(len(places), dtype=int)[:, None, 2:]
    centres = np.array(places)[:, :, None]
    cross = np.concatenate([steps, -steps], axis=2)
    near, far = (
        np.ravel_multi_index(tuple(centres + reach * cross), data.shape, mode="clip")
        for reach in (1, 2)
    )
    is_known = observation.good.take(near) & (near != np.ravel_multi_index(centres, data.shape))
    is_known &= is_known.all(axis=1, keepdims=True) | among_stars
    shoulders = np.ma.median(np.ma.array(data.take(near), mask=~is_known), axis=1)
    return np.ma.filled(shoulders - np.median(data.take(far), axis=1), 0)


def _symbol(observation: Observation, c: int) -> Array:
    """The spectrum of G in one channel. Components that were left out are wholly residual."""
    basis = observation.basis
    shares = basis.matrix[:, c] ** 2
    left_out = max(1 - shares.sum(), 0) if basis.dropped else 0
    symbol = np.full_like(observation.completions[0].symbol, left_out)
    for share, completion in zip(shares, observation.completions, strict=True):
        symbol = symbol + share * completion.symbol if share else symbol
    return symbol


def _candidates(
    observation: Observation, c: int, residual: Array, peak: float, deviations: float
) -> tuple[Array, Array]:
    """Flat indices from the largest residual down, and by how many deviations each stands out."""
    good = np.flatnonzero(observation.good[c])
    sample = good[:: good.size // _SAMPLE_ENTRIES | 1]
    step = np.diff(np.unique(observation.data[c].take(sample))).min(initial=1)
    least = max(deviations * robust_deviation(residual.take(sample)), _LEAST_STEPS * step * peak)
    places = np.flatnonzero(abs(residual) > least)
    places = places[np.argsort(-abs(residual.take(places)))]
    return places, deviations * abs(residual.take(places)) / least


def _by_kernel(
    observation: Observation, c: int, residual: Array, symbol: Array, flat: Array
) -> Array:
    canvas, good, ndim = observation.canvas, observation.good[c], residual.ndim - 1
    reach = _REACH.get(ndim, 2)
    window = np.indices((1,) + (2 * reach + 1,) * ndim).reshape(ndim + 1, -1)
    window[1:] -= reach
    kernel = _around(canvas.synthesise(symbol.astype(np.complex64)), window[1:])
    peak = kernel[kernel.size // 2]
    places = np.array(np.unravel_index(flat, good.shape))
    prominence = np.zeros(flat.size)
    for part in chunks(flat.size, _SAMPLE_ENTRIES):
        prominence[part] = _prominence(residual, good, places[:, part], window, kernel / peak)

    if (suspects := np.flatnonzero(prominence > _PROMINENT_IF_COMMON)).size:
        corner = np.c_[[0, *(before for before, _ in canvas.padding)]]
        near = (places[:, suspects] + corner)[:, :, None] + window[:, None]
        as_source = abs(_around(_source_scores(observation, c, residual, symbol), near)).max(axis=1)
        as_spike = abs(residual.take(flat[suspects])) / np.sqrt(peak)
        prominence[suspects] *= as_spike >= _TIE * as_source
    return prominence


def _around(periodic: Array, indices: Array) -> Array:
    return periodic.take(np.ravel_multi_index(tuple(indices), periodic.shape, mode="wrap"))


def _prominence(residual: Array, good: Array, places: Array, window: Array, kernel: Array) -> Array:
    """That of each of the `places`; 0 beside a larger neighbour."""
    near = places[:, :, None] + window[:, None]
    inside = near.clip(0, np.reshape(residual.shape, (-1, 1, 1)) - 1)
    counts = good[tuple(inside)] & (near == inside).all(axis=0)
    values = counts * residual[tuple(inside)]
    spikes = residual[tuple(places)]
    is_peak = abs(spikes) >= abs(values[:, abs(window).max(axis=0) <= 1]).max(axis=1)
    rest = np.sort(counts * abs(values - spikes[:, None] * kernel), axis=1)
    rank = np.ceil((1 - _QUANTILE) * counts.sum(axis=1)).astype(int)
    around = rest[np.arange(len(rest)), -rank]
    return is_peak * abs(spikes) / np.maximum(around, np.finfo(np.float32).eps * abs(spikes))


def _source_scores(observation: Observation, c: int, residual: Array, symbol: Array) -> Array:
    """How well a point explains the residual, at the place where its image is brightest."""
    canvas, weights = observation.canvas, observation.blur.kernel(c)
    brightest = [int(i) for i in np.unravel_index(weights.argmax(), weights.shape)]
    transfer = canvas.transfer(weights, brightest, residual.dtype)
    energy = np.sum(abs(transfer) ** 2 * symbol * canvas.multiplicity()) / canvas.size
    return canvas.filter(canvas.pad(residual, "constant"), transfer.conj()) / np.sqrt(energy)
