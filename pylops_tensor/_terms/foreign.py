"""A user's prior or loss: any object with a value and a proximal map on flat vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._krylov.spaces import Space
from .._typing import Array

_SHORT, _LONG = 1e-6, 1e6  # steps, which only a projection takes alike


@dataclass(frozen=True)
class Foreign:
    """It gets copies, and its results are checked. It sees `size` entries, ours at `places`."""

    given: Any
    role: str
    size: int
    places: Array | slice

    @classmethod
    def checked(cls, given: Any, role: str, size: int, places: Array | None = None) -> "Foreign":
        if isinstance(given, type):
            raise TypeError(f"{role} is the class {given.__name__}. Give an object of it.")
        if not (callable(given) and callable(getattr(given, "prox", None))):
            raise TypeError(
                f"{role} must have a value, {role}(x), and a proximal map, {role}.prox(x, tau); "
                f"but it is a {type(given).__name__}."
            )
        return cls(given, role, size, slice(None) if places is None else places)

    @property
    def name(self) -> str:
        return f"The {self.role} {type(self.given).__name__}"

    def __call__(self, z: Array) -> float:
        """A truth value says whether a constraint holds, as in pyproximal."""
        value = np.asarray(self._call("value", self.given, z))
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise ValueError(f"{self.name} must return one number as its value.")
        return 0.0 if value.dtype == bool else float(value.real.item())

    def prox(self, z: Array, tau: float) -> Array:
        result = np.asarray(self._call("prox", self.given.prox, z, float(tau)))
        if result.shape != (self.size,) or result.dtype.kind not in "biufc":
            raise ValueError(
                f"{self.name} returned shape {result.shape} and type {result.dtype} from prox, "
                f"for a vector of shape ({self.size},). Return a flat vector like that."
            )
        if not np.isfinite(result).all():
            raise ValueError(
                f"{self.name} returned NaN or infinity from prox, for tau = {tau:.3g}."
            )
        if (
            z.dtype.kind != "c" == result.dtype.kind
            and abs(result.imag).max() > _SHORT * abs(result).max()
        ):
            raise ValueError(f"{self.name} returned complex numbers from prox, for real ones.")
        result = result if z.dtype.kind == "c" else result.real
        return result[self.places].astype(z.dtype).reshape(z.shape)

    def is_constraint(self, space: Space) -> bool:
        noise = space.noise()
        self(noise)
        return np.array_equal(self.prox(noise, _SHORT), self.prox(noise, _LONG))

    def _call(self, what: str, function: Any, z: Array, *tau: float) -> Any:
        whole = np.zeros(self.size, z.dtype)
        whole[self.places] = z.ravel()
        try:
            return function(whole, *tau)
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"{self.name} failed in its {what}, on a vector of {self.size} entries: {error}"
            ) from error
