"""Type aliases shared by the whole package."""

from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Engine: TypeAlias = Literal["auto", "numpy", "numba"]
