"""Whether a pixel is wrong, alone or in a cluster, by the model of its neighbourhood.

Its error is one more pattern to fit, and Student's t says how well that does. Two rivals are fitted
alike: the image of any point in the scene, and a round spot. `weights` are about 1, and 0 in gaps.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._kernels.vectors import chunks
from ..._typing import Array
from .neighbourhoods import Neighbourhoods
from .periodogram import LEAST_POWER

# The constants were chosen on the cases that docs/benchmarks.md names.

_FIRST_LOOKS, _AT_ONCE = 2**5, 2**8  # candidates
_NORMAL_QUANTILE = 1.645  # the unit of a prominence, in deviations
_BEYOND_DOUBT = 6.0  # Student's t, beyond that of any point in the scene
_IN_A_CLUSTER = 20.0  # the same, where leaving out its like has made the rest look calm
_WINGS = 2.0  # that of a spot, beyond that of a wrong pixel
_MISMATCH = 1.1  # a factor on the t of a point, for one between the pixels
_MODEL_ERROR = 0.02  # of the contrast: the flank of a bright star is no more exact
_MOST_TOGETHER, _LARGEST_PLATEAU = 4, 16  # in a neighbourhood, that need not be alike; pixels
_LIT, _SOURCES = 0.05, 2**7  # of the peak of a PSF; and the most such entries that are tried
_LIT_PER_WRONG = 4  # with fewer, a cluster looks like the image of a point
_ALIKE, _LARGEST_CLUSTER = 0.3, 0.4  # of the centre's height; of a neighbourhood
_SPOT_WIDTHS, _SPOT_REACH = np.geomspace(0.5, 1.6, 6), 3.0  # pixels
_DEPENDENT = 1e-6  # of a pattern: what rounding errors leave beside its like


def prominences(frames: Array, weights: Array, kernel: Array, places: Array, tie: float) -> Array:
    """The prominence of each pixel. That of one which is wrong beyond doubt is infinite."""
    prominence = np.zeros_like(frames)
    for part in chunks(places.size, _AT_ONCE):
        around = _Suspects(frames, weights, kernel, centres=places[part])
        if around.centres.size:
            as_spike, as_source, *_ = surprise = around.surprise()
            evidence = _evidence(surprise)
            is_spike = (as_spike[0] >= tie * as_source[0]) | (evidence > 0)
            found = is_spike * as_spike[0] / _NORMAL_QUANTILE
            prominence.flat[around.centres] = np.where(evidence > _BEYOND_DOUBT**2, np.inf, found)
    return prominence


def clusters(frames: Array, weights: Array, kernel: Array, places: Array) -> Array:
    """What is wrong beyond doubt among the first `places`, and among more while there is any."""
    (is_proven, is_suspect), start = np.zeros((2, *frames.shape), bool), 0
    while (part := places[start : start + min(start + _FIRST_LOOKS, _AT_ONCE)]).size:
        around, start = _Suspects(frames, weights, kernel, centres=part), start + part.size
        if around.centres.size:
            few = around.surprise()
            many = around.surprise_of_clusters()
            is_clear = (_evidence(few) > _BEYOND_DOUBT**2) | (_evidence(many) > _IN_A_CLUSTER**2)
            is_proven.flat[around.centres] = is_clear
            is_suspect.flat[around.centres] = many.as_spike[0] > _IN_A_CLUSTER
        if not is_proven.take(part).any():
            break
    if not is_proven.any():
        return is_proven
    return scipy.ndimage.binary_propagation(is_proven, mask=is_suspect | is_proven)


def saturated_clusters(frames: Array, clipped: Array, is_bad: Array, kernel: Array) -> Array | None:
    """Small plateaus that no blurred lamp leaves."""
    if not clipped.any():
        return None
    labels, _ = scipy.ndimage.label(clipped)
    sizes = np.bincount(labels.ravel())
    places = np.flatnonzero(clipped & (sizes[labels] <= _LARGEST_PLATEAU))
    places = places[np.argsort(sizes[labels.take(places)], kind="stable")]
    is_proven = clusters(frames / abs(frames).max(), ~is_bad, kernel, places)
    return (np.bincount(labels[is_proven], minlength=sizes.size) > sizes / 2)[labels]


class _Surprise(NamedTuple):
    """Student's t at each centre: of an error there, of a point near it, and of a round spot."""

    as_spike: Array
    as_source: Array
    as_spot: Array
    errors: Array  # as a share of the contrast


def _evidence(surprise: _Surprise) -> Array:
    """That no point in the scene explains each pixel, by the best of the rows.

    What has the wings of a star is one, even if it is sharper than the PSF.
    """
    as_spike, as_source, as_spot, errors = surprise
    may_be_wrong = (errors > _MODEL_ERROR) & (as_spot**2 < as_spike**2 + _WINGS**2)
    return np.max(may_be_wrong * (as_spike**2 - (_MISMATCH * as_source) ** 2), axis=0)


class _Suspects(Neighbourhoods):
    """Their centres, and some of the other pixels, may be wrong."""

    def surprise(self) -> _Surprise:
        """Wrong pixels hide each other. So each further row leaves out the worst of the others."""
        left_out, rows = np.zeros((self.centres.size, 1), int), []
        most = min(_MOST_TOGETHER, self._freedom // 2, self._lit_entries // _LIT_PER_WRONG)
        for _ in range(max(most, 1)):
            *row, worst = self._surprise_without(np.arange(self.centres.size), left_out)
            left_out = np.c_[left_out, worst]
            rows.append(row)
        return _Surprise(*np.swapaxes(rows, 0, 1))

    def surprise_of_clusters(self) -> _Surprise:
        """The same in one row, without all pixels that stand out nearly as far as the centre."""
        is_alike = self._heights >= _ALIKE * self._heights[:, :1]
        counts = is_alike.sum(axis=1)
        row = np.zeros((4, 1, self.centres.size))
        for count in np.unique(counts[counts <= _LARGEST_CLUSTER * self._freedom]):
            some = np.flatnonzero(counts == count)
            left_out = is_alike[some].nonzero()[1].reshape(-1, count)
            row[:, 0, some] = self._surprise_without(some, left_out)[:-1]
        return _Surprise(*row)

    def _surprise_without(self, some: Array, left_out: Array) -> tuple[Array, ...]:
        """Of `some` centres, which come first among the pixels that are `left_out`.

        After the row of `surprise` comes the pixel that the rest explains worst.
        """
        kinds, parts = self._kinds[some], self._parts[some, None]
        pixels, free = self._patterns[kinds], self._patterns[kinds[:, None], left_out]
        precisions, deviation, error = self._fit_without(some, free)
        roots = np.sqrt(precisions)[:, None]
        data = roots * parts / deviation[:, None, None]
        basis = np.linalg.qr((roots * free[:, ::-1]).mT).Q.mT  # the centre comes last
        as_source, as_spot = (
            _scores(roots * each[some], data, basis[:, :-1]).max(axis=1)
            for each in (self._sources, self._spots)
        )
        return (
            abs(np.sum(basis[:, -1] * data[:, 0], axis=1)),
            as_source,
            as_spot,
            abs(error) / np.linalg.norm(parts[:, 0], axis=1),
            _scores(roots * pixels, data, basis).argmax(axis=1),
        )

    def _fit_without(self, some: Array, free: Array) -> tuple[Array, Array, Array]:
        """Beside these patterns: the likeliest precisions and noise, and the first one's size."""
        precisions, parts = self._precisions[self._kinds[some]], self._parts[some, None]
        count = free.shape[1]
        pairs = (free[:, :, None] * free[:, None]).reshape(some.size, count**2, -1)
        gram = (precisions @ pairs.mT).reshape(some.size, -1, count, count)
        gram *= 1 + _DEPENDENT**2 * np.eye(count)
        overlaps = precisions @ (free * parts).mT
        sizes = np.linalg.solve(gram, overlaps[..., None])[..., 0]
        left = (precisions @ parts.mT**2)[..., 0] - np.sum(overlaps * sizes, axis=2)
        freedom = self._freedom - count
        variances = np.maximum(left, LEAST_POWER) / freedom
        volumes = self._log_determinant[some] + np.linalg.slogdet(gram)[1]
        best = np.arange(some.size), np.argmin(freedom * np.log(variances) + volumes, axis=1)
        return precisions[best], np.sqrt(variances[best]), sizes[best][:, 0]

    @property
    def _lit_entries(self) -> int:
        return int(np.count_nonzero(self._kernel > _LIT * self._kernel.max()))

    @functools.cached_property
    def _heights(self) -> Array:
        values = self._frames.take(self._pixels).astype(float)
        return abs(values - np.median(values, axis=1, keepdims=True))

    @functools.cached_property
    def _sources(self) -> Array:
        """The patterns of the points in the frame that send each centre the most light."""
        padded = np.pad(self._kernel, 1)
        count = np.clip(self._lit_entries, 3**padded.ndim, _SOURCES)
        lit = np.unravel_index(np.argsort(-padded, axis=None)[:count], padded.shape)
        places = (self._offsets[:, None, :, a] + index[:, None] for a, index in enumerate(lit))
        images = padded.take(np.ravel_multi_index(tuple(places), padded.shape, mode="clip"))
        frame = self._frames.shape[1:]
        centres = np.transpose(np.unravel_index(self.centres, self._frames.shape)[1:])
        points = centres[:, None] - np.transpose(lit) + np.array(padded.shape) // 2
        is_inside = ((points >= 0) & (points < frame)).all(axis=2, keepdims=True)
        return (self._weights[:, None] * images * is_inside) @ self._patterns[self._kinds]

    @functools.cached_property
    def _spots(self) -> Array:
        """Those of round spots where the light gathers. They may be sharper than the PSF."""
        is_near = np.sum(self._offsets**2, axis=2) <= _SPOT_REACH**2
        shares = is_near * (self._heights**2 + LEAST_POWER)
        shares /= shares.sum(axis=1, keepdims=True)
        squares = np.sum((self._offsets - shares[:, None] @ self._offsets) ** 2, axis=2)[:, None]
        images = np.exp(-squares / (2 * _SPOT_WIDTHS[:, None] ** 2))
        return (self._weights[:, None] * images) @ self._patterns[self._kinds]


def _scores(patterns: Array, data: Array, free: Array) -> Array:
    """How much of the `data` each explains, beyond the orthonormal patterns that are `free`."""
    rest = patterns - patterns @ free.mT @ free
    lengths = np.linalg.norm(rest, axis=2) + _DEPENDENT * np.linalg.norm(patterns, axis=2)
    return abs(np.sum(rest * data, axis=2)) / (lengths + np.finfo(float).tiny)
