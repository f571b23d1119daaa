"""Forward differences along one axis. Plain slices beat a banded kernel at so little arithmetic."""

import math
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Shape
from . import vectors


@dataclass(frozen=True)
class Differences:
    """Times `weight`, and zero where they would cross the border."""

    dims: Shape
    axis: int
    weight: float
    is_adjoint: bool = False

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        """Set ``out = a D x + c y``, and return its sum of squares."""
        shape = -1, self.dims[self.axis], math.prod(self.dims[self.axis + 1 :])
        result, stride = out if y is None and out is not x else np.empty_like(out), shape[2]
        lines, given = result.reshape(shape), x.reshape(shape)
        if self.is_adjoint:
            np.subtract(x[:-stride], x[stride:], out=result[stride:])
            lines[:, 0], lines[:, -1] = -given[:, 0], given[:, -2]
        else:
            np.subtract(x[stride:], x[:-stride], out=result[:-stride])
            lines[:, -1] = 0
        result *= a * self.weight
        if y is not None:
            np.add(result, y if c == 1 else c * y, out=out)
        elif result is not out:
            np.copyto(out, result)
        return vectors.sum_of_squares(out)
