"""How a frame arises from a scene, and what is assumed of that scene.

The unknown is ``z`` in ``scene = guess + extend(smooth(z))``, and the frame is the part of
``psf * scene`` that needs nothing beyond the scene. A penalty on ``z`` is thus one on the roughness
of the correction. Extension and smoothing act axis by axis, so a separable PSF stays separable.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from ..._typing import Array
from ..canvas import PADDING, Canvas, Cuts, at_borders
from ..psf.instrument import Instrument

# `benchmarks/deblurring.py` checks these constants.

# In pixels. Wide enough that the guess holds next to none of the noise, which would fool GCV.
_GUESS_WIDTH = 3.0
_CORRELATION = 0.5
_SMOOTHING_TAPS = 16


def first_guess(
    image: Array, blur: Instrument, boundary: str, cuts: Cuts, joins: Sequence[list[int]]
) -> Array:
    """A scene made of the smoothed image, continued into the margins.

    It may jump at the `joins` of each axis, as it does from one border to the other.
    """
    scene = image if blur.view_axis is None else image.mean(blur.view_axis, keepdims=True)
    for axis in blur.blurred_axes:
        pieces = np.split(scene, joins[axis] if joins else [], axis)
        pieces = [scipy.ndimage.gaussian_filter1d(each, _GUESS_WIDTH, axis) for each in pieces]
        scene = np.concatenate(pieces, axis) if len(pieces) > 1 else pieces[0]
    known = at_borders(blur.margins, cuts)
    if (unknown := np.subtract(blur.margins, known)).any():
        scene = np.pad(scene, unknown, PADDING["unknown"])
    return np.pad(scene, known, PADDING[boundary])


def correction_factor(
    n: int, margins: tuple[int, int], boundary: str, cut: tuple[bool, bool]
) -> Any:
    """Smoothing and extension along one axis, as a sparse matrix. Beyond a `cut` all is unknown."""
    if margins == (0, 0):
        return scipy.sparse.eye_array(n, format="csr")
    if boundary == "unknown":
        return _smoothing(n + sum(margins))
    [known] = at_borders([margins], (cut,))
    n += sum(margins) - sum(known)
    # Padding the indices, counted from 1, shows which entry each place of the scene repeats.
    sources = np.pad(np.arange(1, n + 1), known, PADDING[boundary])
    return scipy.sparse.eye_array(n + 1, n, k=-1, format="csr")[sources] @ _smoothing(n)


def convolution_factor(n: int, profile: Array) -> Any:
    """The `n` entries of a convolution that need no padding."""
    shape = (n, n + profile.size - 1)
    return scipy.sparse.diags_array(profile[::-1], offsets=range(profile.size), shape=shape).tocsr()


def _smoothing(n: int) -> Any:
    """The filter that turns white z into pixels whose correlation halves with each step apart.

    Away from the ends, ``||z||^2`` is then a multiple of ``x' (I + 2 D'D) x``, where D is the
    first difference.
    """
    taps = _CORRELATION ** np.arange(min(n, _SMOOTHING_TAPS))
    band = scipy.sparse.diags_array(taps, offsets=-np.arange(taps.size), shape=(n, n))
    innovations = np.r_[1, np.full(n - 1, math.sqrt(1 - _CORRELATION**2))]
    return (band @ scipy.sparse.diags_array(innovations)).tocsr()


def gradient_weight(mu: float, ndim: int) -> float:
    """About that which `mu` gives to the squared differences along each of `ndim` axes."""
    c = _CORRELATION
    return mu * c / (1 - c) ** 2 * ((1 - c) / (1 + c)) ** ndim


def correction_spectrum(canvas: Canvas) -> Array:
    """The power spectrum of `_smoothing` along every axis, for white z."""
    c = _CORRELATION
    spectra = ((1 - c**2) / (1 - 2 * c * np.cos(angle) + c**2) for angle in canvas.frequencies())
    return functools.reduce(np.multiply, spectra)
