"""Whether a PSF is turned by 180 degrees, as it is where a file holds it for correlation.

Turning it changes only the phase of a linear estimate, and so neither its residual nor its power.
But the right phase gathers each edge in one place, which makes the gradient sparser.
"""

import numpy as np

from ..._typing import Array
from ..canvas import Canvas

TURNED = (
    "psf seems to be turned by 180 degrees: the picture comes out sharper the other way round. "
    "Pass np.flip(psf), over the axes that it blurs."
)

_SAMPLE_ENTRIES = 2**18
_BLOCKS = 64
# The turned PSF must lower the gradient's 1-norm by this share, and by so many standard errors.
_SPARSER, _SIGNIFICANT = 0.01, 2.0
_SYMMETRIC = 1e-3


def seems_turned(estimate: Array, kernel: Array, good: Array) -> bool:
    """`estimate` holds frames that a linear filter has made with `kernel`."""
    if abs(kernel - np.flip(kernel)).sum() < _SYMMETRIC:
        return False
    side = round(_SAMPLE_ENTRIES ** (1 / kernel.ndim))
    middle = (len(estimate) // 2, *(slice(max(0, (n - side) // 2), (n + side) // 2) for n in estimate.shape[1:]))
    frame = estimate[middle]
    canvas = Canvas.around(frame.shape, [2 * n for n in kernel.shape])
    centre = np.average(np.argwhere(kernel > 0), 0, kernel[kernel > 0])
    transfer = canvas.transfer(kernel, np.round(centre).astype(int).tolist(), frame.dtype)
    axes = [axis for axis, n in enumerate(frame.shape) if n > 1]
    steps = np.stack([np.gradient(frame, axis=axis) for axis in axes])
    turned = canvas.filter(canvas.pad(steps, "constant"), np.exp(2j * np.angle(transfer)))
    given, other = (np.linalg.norm(each, axis=0) for each in (steps, canvas.crop(turned)))
    seems_turned.last = float(other.sum() / np.linalg.norm(other) / (given.sum() / np.linalg.norm(given) + 1e-30))
    return seems_turned.last < 1 - _SPARSER
