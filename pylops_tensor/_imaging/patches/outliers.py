"""Hot and dead pixels: those that no blurred scene explains.

Under the linear estimate the residual is ``G e``, as `completion` has it. A wrong pixel leaves a
copy of G's kernel there. It is an outlier if that copy dwarfs what else is around it, and fits
better than the trace of a point in the scene would, such as a star.
"""

import numpy as np

from ..._kernels.vectors import chunks
from ..._typing import Array
from ..noise.estimate import robust_deviation
from .observation import Observation

# The constants were chosen on the cases that docs/benchmarks.md names.

_REACH = {1: 10, 2: 3}  # of the window around a pixel, by the number of axes; else 2
_SIGNIFICANT = 6.0  # deviations of the whole residual
# An outlier exceeds this quantile of the rest of its window so many times.
_QUANTILE, _PROMINENT = 0.9, 4.0
_CERTAIN = 10.0  # without one such, they are not worth another estimate
_LEAST_STEPS = 4  # between the image's values: a single count in the dark is no outlier
_SAMPLE_ENTRIES = 2**14
_TIE = 0.999  # without a blur, a point in the scene looks the same


def find_outliers(observation: Observation, scene: Array) -> tuple[Array, Array]:
    """A mask of them, and by how much each pixel exceeds what the others predict.

    `scene` is the linear estimate, which the completions have just made.
    """
    basis, completions = observation.basis, observation.completions
    residual = -observation.misfit(basis.to_channels(scene))
    found, excess = np.zeros(residual.shape, bool), np.zeros_like(residual)
    is_certain = False
    for c, frames in enumerate(residual):
        shares = basis.matrix[:, c] ** 2
        symbols = (share * each.symbol for share, each in zip(shares, completions, strict=True) if share)
        symbol = sum(symbols, max(1 - shares.sum(), 0) * bool(basis.dropped))
        places, prominence, excess[c] = _in_channel(observation, c, frames, symbol)
        found[c][places] = True
        is_certain |= bool((prominence > _CERTAIN).any())
    return found & is_certain, excess


def _in_channel(
    observation: Observation, c: int, residual: Array, symbol: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    canvas, good, ndim = observation.canvas, observation.good[c], residual.ndim - 1
    reach = _REACH.get(ndim, 2)
    window = np.indices((1,) + (2 * reach + 1,) * ndim).reshape(ndim + 1, -1)
    window[1:] -= reach
    kernel = canvas.synthesise(symbol.astype(np.complex64))
    kernel = kernel[tuple(window[1:] % np.c_[list(canvas.shape)])]
    peak = kernel[kernel.size // 2]

    sample = slice(None, None, good.size // _SAMPLE_ENTRIES | 1)
    is_good = good.reshape(-1)[sample]
    step = np.diff(np.unique(observation.data[c].reshape(-1)[sample][is_good])).min(initial=1)
    scatter = robust_deviation(residual.reshape(-1)[sample][is_good]) if is_good.any() else np.inf
    places = np.array(np.nonzero(abs(residual) > max(_SIGNIFICANT * scatter, _LEAST_STEPS * step * peak)))

    prominence = np.zeros(places.shape[1], np.float32)
    for part in chunks(len(prominence), _SAMPLE_ENTRIES):
        prominence[part] = _prominence(residual, good, places[:, part], window, kernel / peak)
    places, prominence = places[:, prominence > _PROMINENT], prominence[prominence > _PROMINENT]
    if prominence.size:
        as_source = _source_scores(observation, c, residual, symbol)
        corner = np.c_[[0, *(before for before, _ in canvas.padding)]]
        near = (places + corner)[:, :, None] + window[:, None]
        best = abs(as_source[tuple(near % np.reshape(as_source.shape, (-1, 1, 1)))]).max(axis=1)
        is_spike = abs(residual[tuple(places)]) / np.sqrt(peak) >= _TIE * best
        places, prominence = places[:, is_spike], prominence[is_spike]
    return tuple(places), prominence, residual / peak


def _prominence(residual: Array, good: Array, places: Array, window: Array, kernel: Array) -> Array:
    """Each of the `places` over the rest of its window; 0 beside a larger neighbour."""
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
    canvas, kernels = observation.canvas, observation.blur.kernels
    weights, _ = kernels[c % len(kernels)]
    brightest = [int(i) for i in np.unravel_index(weights.argmax(), weights.shape)]
    transfer = canvas.transfer(weights, brightest, residual.dtype)
    energy = np.sum(abs(transfer) ** 2 * symbol * canvas.multiplicity()) / canvas.size
    return canvas.filter(canvas.pad(residual, "constant"), transfer.conj()) / np.sqrt(energy)
