"""Hot and dead pixels: those that no blurred scene explains.

Under the linear estimate the residual is ``G e``, as `completion` has it. A wrong pixel leaves a
copy of G's kernel there. It is an outlier if that copy dwarfs what else is around it, and fits
better than the trace of a point in the scene would, such as a star.
"""

import numpy as np

from ..._kernels.vectors import chunks
from ..._typing import Array
from ..noise.estimate import robust_deviation
from ..noise.neighbourhoods import Neighbourhoods
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

_REACH = {1: 10, 2: 3}  # of the window around a pixel, by the number of axes; else 2
_SIGNIFICANT = 5.0  # deviations of the whole residual
_LEAST_STEPS = 4  # between the image's values: a single count in the dark is no outlier
# A pixel's prominence is its residual over this quantile of the rest of its window. One must be
# certain before any is set aside, and less will do where they are common.
_QUANTILE, _NORMAL_QUANTILE = 0.9, 1.645
_CERTAIN, _PROMINENT, _PROMINENT_IF_COMMON = 10.0, 4.0, 2.5
_COMMON = 5e-4  # of the pixels
_STUCK = 0.2  # of the outliers: if so many share a value, so do others that hide in texture
_ECHO = 0.6  # of the largest among the channels: less is only its echo
_SAMPLE_ENTRIES = 2**14
_MOST_AMONG_GAPS, _AT_ONCE = 2**12, 2**8  # candidates, each of which costs a decomposition
_TIE = 0.999  # without a blur, a point in the scene looks the same


def find_outliers(observation: Observation, scene: Array, known: Array) -> tuple[Array, Array]:
    """A mask of the new ones, and by how much each pixel exceeds what the others predict.

    `scene` is the linear estimate that the completions have just made, without those `known`.
    """
    basis, completions = observation.basis, observation.completions
    excess = -observation.misfit(basis.to_channels(scene))
    prominence = np.zeros_like(excess)
    for c, residual in enumerate(excess):
        shares = basis.matrix[:, c] ** 2
        left_out = max(1 - shares.sum(), 0) if basis.dropped else 0  # and so wholly in the residual
        symbols = (
            share * each.symbol for share, each in zip(shares, completions, strict=True) if share
        )
        symbol = sum(symbols, np.array(left_out, np.float32))
        _score(observation, c, residual, symbol, out=prominence[c])
    if not prominence.max() > (_PROMINENT if known.any() else _CERTAIN):
        return np.zeros_like(known), excess
    if observation.basis.rotation is not None:
        prominence[abs(excess) < _ECHO * abs(excess).max(axis=0)] = 0
    found = prominence > _PROMINENT
    if np.mean(found | known) > _COMMON:
        found = prominence > _PROMINENT_IF_COMMON
    return found, excess


def stuck_pixels(frames: Array, outliers: Array) -> Array:
    """Those at a value that the `outliers` share, and that the picture has no more often."""
    values, counts = np.unique(frames[outliers], return_counts=True)
    stuck = np.zeros_like(outliers)
    for value, count in zip(values, counts, strict=True):
        if count > max(_STUCK * counts.sum(), 2) and (frames == value).sum() < count / _STUCK:
            stuck |= frames == value
    return stuck


def _score(observation: Observation, c: int, residual: Array, symbol: Array, out: Array) -> None:
    """Set the prominence of the spikes in one channel, and turn `residual` into the excess."""
    canvas, good, ndim = observation.canvas, observation.good[c], residual.ndim - 1
    reach = _REACH.get(ndim, 2)
    window = np.indices((1,) + (2 * reach + 1,) * ndim).reshape(ndim + 1, -1)
    window[1:] -= reach
    kernel = _around(canvas.synthesise(symbol.astype(np.complex64)), window[1:])
    peak = kernel[kernel.size // 2]

    sample = (
        np.flatnonzero(good.reshape(-1)[:: (stride := good.size // _SAMPLE_ENTRIES | 1)]) * stride
    )
    step = np.diff(np.unique(observation.data[c].take(sample))).min(initial=1)
    scatter = robust_deviation(residual.take(sample)) if sample.size else np.inf
    least = max(_SIGNIFICANT * scatter, _LEAST_STEPS * step * peak)
    places = np.array(np.nonzero(abs(residual) > least))
    if observation.has_scattered_gaps:  # each pixel then has a kernel of its own
        _score_among_gaps(observation, c, residual, places, out)
        places = places[:, :0]
    for part in chunks(places.shape[1], _SAMPLE_ENTRIES):
        some = places[:, part]
        out[tuple(some)] = _prominence(residual, good, some, window, kernel / peak)

    places = places[:, out[tuple(places)] > _PROMINENT_IF_COMMON]
    if places.size:
        corner = np.c_[[0, *(before for before, _ in canvas.padding)]]
        near = (places + corner)[:, :, None] + window[:, None]
        as_source = abs(_around(_source_scores(observation, c, residual, symbol), near)).max(axis=1)
        as_spike = abs(residual[tuple(places)]) / np.sqrt(peak)
        out[tuple(places)] *= as_spike >= _TIE * as_source
    residual /= peak


def _score_among_gaps(
    observation: Observation, c: int, residual: Array, places: Array, out: Array
) -> None:
    kernel, centres = observation.blur.kernel(c), np.ravel_multi_index(tuple(places), out.shape)
    centres = centres[np.argsort(-abs(residual.take(centres)))[:_MOST_AMONG_GAPS]]
    for part in chunks(centres.size, _AT_ONCE):
        around = Neighbourhoods(observation.data[c], observation.good[c], kernel, centres[part])
        if around.centres.size:
            as_spike, as_source = around.surprise()
            out.flat[around.centres] = as_spike / _NORMAL_QUANTILE * (as_spike >= _TIE * as_source)


def _around(periodic: Array, indices: Array) -> Array:
    return periodic.take(np.ravel_multi_index(tuple(indices), periodic.shape, mode="wrap"))


def _prominence(residual: Array, good: Array, places: Array, window: Array, kernel: Array) -> Array:
    """That of each of the `places`; 0 beside a larger neighbour."""
    near = places[:, :, None] + window[:, None]
    inside = near.clip(0, np.reshape(residual.shape, (-1, 1, 1)) - 1)
    counts = good[tuple(inside)] & (near == inside).all(axis=0)
    values, spikes = counts * residual[tuple(inside)], residual[tuple(places)]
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
