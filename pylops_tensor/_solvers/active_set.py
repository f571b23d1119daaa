"""Small bounded problems, which an active-set method solves exactly where ADMM is slow."""

import numpy as np
import scipy.optimize

from .._boundary.bounds import Bounds
from .._typing import Array
from .generalised_svd import dense_matrix
from .normal_equations import Pencil


def bounded_least_squares(
    pencil: Pencil, b: Array, mu: float, centre: Array | None, bounds: Bounds
) -> Array | None:
    """By Stark and Parker's method, in double precision. None if that runs out of steps."""
    rest = [mu**0.5 * dense_matrix(part, pencil.penalty_scale) for part in pencil.penalty.parts]
    matrix = np.vstack([dense_matrix(pencil.op, pencil.op_scale), *rest])
    low, high = (np.broadcast_to(side, matrix.shape[1]) for side in (bounds.low, bounds.high))
    is_free = low < high
    x = np.where(is_free, 0.0, low)
    target = np.concatenate([b, *(each @ (0 * x if centre is None else centre) for each in rest)])
    if is_free.any():
        lengths = np.linalg.norm(matrix[:, is_free], axis=0)
        lengths[lengths == 0] = 1
        basis, triangle = np.linalg.qr(matrix[:, is_free] / lengths)
        limits = low[is_free] * lengths, high[is_free] * lengths
        result = scipy.optimize.lsq_linear(
            triangle, (target - matrix @ x) @ basis, limits, "bvls", 1e-14, max_iter=10 * x.size
        )
        if not result.success:
            return None
        sides = [result.active_mask < 0, result.active_mask > 0]
        x[is_free] = np.select(sides, [low[is_free], high[is_free]], result.x / lengths)
    return bounds.clip(x.astype(b.dtype))
