"""Lower and upper bounds on the unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import numeric_array
from .._typing import Array, Shape
from .system import broadcast


@dataclass(frozen=True)
class Bounds:
    """Each side is one number or flat, and infinite where there is none."""

    low: Array
    high: Array

    def clip(self, x: Array, out: Array | None = None) -> Array:
        return np.clip(x, self.low, self.high, out=out)

    def relative_to(self, origin: Array | float, unit: float, dtype: np.dtype) -> "Bounds":
        with np.errstate(over="ignore"):
            low, high = (
                np.subtract(side, origin, dtype=float) / unit for side in (self.low, self.high)
            )
            return Bounds(low.astype(dtype), high.astype(dtype))


def check_bounds(bounds: Any, dims: Shape, dtype: np.dtype) -> Bounds | None:
    """None if nothing is bounded. Each side is rounded inwards, so that it holds exactly."""
    if bounds is None:
        return None
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (low, high) of numbers, arrays or None.")
    sides, nearest = [], []
    for given, end in zip(bounds, (-np.inf, np.inf), strict=True):
        exact = numeric_array(end if given is None else given, "bounds")
        if exact.dtype.kind == "c" or np.isnan(exact).any() or (exact == -end).any():
            raise ValueError("bounds must be real, not NaN, and leave room for a finite solution.")
        if exact.ndim:
            exact = broadcast(exact, dims, "A bound", "the solution").ravel()
        with np.errstate(over="ignore"):
            side = exact.astype(dtype)
        nearest.append(side)
        is_outside = side < exact if end < 0 else side > exact
        sides.append(np.where(is_outside, np.nextafter(side, dtype.type(-end)), side))
    # Where the type has no number between the two, it has one that is nearest to both.
    low, high = (np.where(nearest[0] == nearest[1], nearest[0], side) for side in sides)
    if (low > high).any():
        raise ValueError(
            f"bounds contradict each other: low is above high, in {dtype}, for "
            f"{'some' if max(low.ndim, high.ndim) else 'all'} unknowns. They are (low, high)."
        )
    return None if np.isinf(low).all() and np.isinf(high).all() else Bounds(low, high)
