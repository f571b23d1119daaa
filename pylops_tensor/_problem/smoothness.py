"""A penalty that weighs x, and its first and second differences along each axis."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import finite_array, one_of
from .._typing import Array, Shape

NAMES = "identity", "gradient", "curvature"


class Difference(NamedTuple):
    order: int
    axis: int = 0


def all_terms(dims: Shape, axes: Shape | None) -> list[Difference]:
    """The identity comes first."""
    along = range(len(dims)) if axes is None else axes
    return [
        Difference(0),
        *(Difference(order, n) for n in along for order in (1, 2) if dims[n] > order),
    ]


def mean_eigenvalue(terms: list[Difference], weights: Array) -> float:
    """That of the penalty's matrix, but for the borders."""
    return float(weights @ [math.comb(2 * order, order) for order, _ in terms])


def described(weights: dict[Difference, float], ndim: int) -> dict[str, Any]:
    """As `info` shows them, and as `penalty` takes them."""
    along = {
        NAMES[order]: tuple(weights.get(Difference(order, axis), 0.0) for axis in range(ndim))
        for order in (1, 2)
    }
    return {"identity": weights[Difference(0)], **along}


def check_smoothness(given: Mapping, dims: Shape) -> dict[Difference, float]:
    weights = {}
    for name, value in given.items():
        one_of(name, "key of penalty", NAMES)
        order = NAMES.index(name)
        values = finite_array(value, f"penalty[{name!r}]")
        count = len(dims) if order else 1
        if values.dtype.kind == "c" or (values < 0).any() or values.shape not in ((), (count,)):
            each = f", or one for each axis of {dims}" if order else ""
            raise ValueError(f"penalty[{name!r}] must be a weight that is not negative{each}.")
        for axis, weight in enumerate(np.broadcast_to(values, count).tolist()):
            if weight and (dims[axis] > order):
                weights[Difference(order, axis)] = weight
    if not weights:
        raise ValueError("penalty has no positive weight on an axis that is long enough.")
    return weights
