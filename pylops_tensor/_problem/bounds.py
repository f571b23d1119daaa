"""Lower and upper bounds on the unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import numeric_array
from .._typing import Array, Shape
from .backends import is_distributed
from .system import LinearSystem, broadcast


@dataclass(frozen=True)
class Bounds:
    """Each side is one number or flat, and infinite where there is none."""

    low: Array
    high: Array

    def clip(self, x: Array, out: Array | None = None) -> Array:
        return np.clip(x, self.low, self.high, out=out)

    def __call__(self, z: Array) -> float:
        """As a term of the objective, for a z within them."""
        return 0.0

    def prox(self, z: Array, tau: float) -> Array:
        return self.clip(z)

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
    _require_pair(bounds)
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


def check_bounds_of(system: LinearSystem, bounds: Any, dims: Shape) -> Bounds | None:
    """Those of the unknowns that this process holds. A side may be distributed, as x is."""
    domain, comm = system.op.domain, system.comm
    if bounds is None or not system.is_distributed:
        return check_bounds(bounds, dims, domain.dtype)
    _require_pair(bounds)
    sides = [_own_entries(side, system, dims) for side in bounds]
    with comm.collectively():
        own = check_bounds(sides, (len(domain.held),), domain.dtype)
    if all(comm.allgather(own is None)):
        return None
    return own or Bounds(np.array(-np.inf, domain.dtype), np.array(np.inf, domain.dtype))


def _own_entries(side: Any, system: LinearSystem, dims: Shape) -> Any:
    if is_distributed(side):
        return system.layout.local_unknowns(side, "A bound", dims)
    with system.comm.collectively():
        if side is None or not (side := numeric_array(side, "bounds")).ndim:
            return side
        held = system.op.domain.held
        return broadcast(side, dims, "A bound", "the solution").flat[held.start : held.stop]


def _require_pair(bounds: Any) -> None:
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (low, high) of numbers, arrays or None.")
