"""The discrepancy principle, place by place.

Under a slight blur, the residual shows whatever the prior has smoothed away. Where it has more
energy than the noise, the surplus is detail, and a Wiener filter gives it back.
"""

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise.model import NoiseModel
from .blur import CanvasBlur

# The constants were chosen on the cases that docs/benchmarks.md names.

_WINDOW_ENTRIES = 49
_LEEWAY = 1.3  # for the sampling error of a window's energy


def return_lost_detail(scene: Array, blur: CanvasBlur, noise: NoiseModel, strength: float) -> None:
    """`scene` is in scaled channels, and is changed in place."""
    predicted = blur.forward(scene)
    residual, weights = noise.data - predicted, noise.weights(predicted)
    axes = blur.canvas.axes
    side = round(_WINDOW_ENTRIES ** (1 / len(axes))) | 1
    energy, expected = (
        scipy.ndimage.uniform_filter(each, side, np.float32, axes=axes)
        for each in (weights * residual**2, weights > 0)
    )
    expected *= _LEEWAY * strength
    is_lost = (weights > 0) & (energy > expected)
    surplus = np.divide(energy - expected, energy, np.zeros_like(energy), where=is_lost)
    scene += blur.adjoint(surplus * residual)
