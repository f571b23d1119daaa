"""The extreme eigenvalues of a Sylvester or Stein formula, without visiting them all.

The corners of the convex hull of all sums, or of all products, are sums or products of corners.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from .._kernels.formula import Form
from .._typing import Array
from .diagonalisation import combined_values

_FEW, _MOST = (
    2**16,
    2**27,
)  # values that are all visited: in any case, and if the hull says too little
_SAMPLES = 2**14


class Moduli(NamedTuple):
    least: float  # no eigenvalue is nearer to zero
    nearest: float  # one is as near as this
    furthest: float


def extreme_moduli(form: Form, spectra: Sequence[Array]) -> Moduli:
    pair, count = np.add if form is Form.SUM else np.multiply, math.prod(map(len, spectra))
    if count > _FEW:
        corners = functools.reduce(
            lambda a, b: _hull(pair.outer(a, b).ravel()), map(_hull, spectra)
        )
        corners = corners if form is Form.SUM else 1 - corners
        least = _distance_from_zero(corners)
        nearest = float(abs(corners).min())
        if least < nearest and count > _MOST:
            rng = np.random.default_rng(0)
            some = functools.reduce(pair, (rng.choice(each, _SAMPLES) for each in spectra))
            nearest = min(nearest, float(abs(some if form is Form.SUM else 1 - some).min()))
        if least >= nearest or count > _MOST:
            return Moduli(min(least, nearest), nearest, float(abs(corners).max()))
    nearest, furthest = math.inf, 0.0
    for _, piece in combined_values(form, spectra):
        moduli = np.abs(piece)
        nearest = min(nearest, moduli.min())
        furthest = max(furthest, moduli.max())
    return Moduli(nearest, nearest, furthest)


def _hull(points: Array) -> Array:
    """Its corners, anticlockwise."""
    if not points.imag.any():
        return np.array([points.real.min(), points.real.max()])
    try:
        return points[scipy.spatial.ConvexHull(np.c_[points.real, points.imag]).vertices]
    except scipy.spatial.QhullError:  # they lie on a line
        end = points[abs(points - points[0]).argmax()]
        return np.array([end, points[abs(points - end).argmax()]])


def _distance_from_zero(corners: Array) -> float:
    edges = np.roll(corners, -1) - corners
    turned = -corners * edges.conj()
    if len(corners) > 2 and (turned.imag >= 0).all():
        return 0.0
    shares = np.clip(turned.real / np.maximum(abs(edges) ** 2, np.finfo(float).tiny), 0, 1)
    return float(abs(corners + np.where(shares < 1, shares, 0) * edges).min())
