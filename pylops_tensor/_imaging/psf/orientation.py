"""Whether a PSF is turned by 180 degrees, as it is where a file holds it for correlation.

Turning it changes only the phase of a linear estimate, and so neither its residual nor its power.
But the right phase gathers each edge in one place, which makes the gradient sparser.
"""

from typing import Any

import numpy as np

from ..._typing import Array
from ..canvas import Canvas

TURNED = (
    "psf seems to be turned by 180 degrees: the picture comes out sharper the other way round. "
    "Pass np.flip(psf), over the axes that it blurs."
)

# The constants were chosen on the cases that docs/benchmarks.md names.

_RIM = 3
_SYMMETRIC = 1e-3
_SAMPLE_ENTRIES, _FEWEST_ENTRIES = 2**18, 2**10
# The turned PSF must make the gradient sparser by this share, and by more than chance can.
_SPARSER, _CHANCE = 0.007, 0.35  # the second over the root of the pixels that hold its energy
_SPARSER_IF_WIDE = 0.03  # for a PSF that reaches across the frame


def seems_turned(estimate: Array, kernel: Array, good: Array) -> bool:
    """`estimate` holds frames that a linear filter has made with `kernel`."""
    side = round(_SAMPLE_ENTRIES ** (1 / kernel.ndim))
    middle = [slice(max(0, (n - side) // 2), (n + side) // 2) for n in estimate.shape[1:]]
    frame = estimate[0][tuple(middle)]
    count = np.clip(_SAMPLE_ENTRIES // frame.size, 1, len(estimate))
    sample: Any = (2 * np.arange(count) + 1) * len(estimate) // (2 * count), *middle
    sides = list(zip(kernel.shape, frame.shape, strict=True))
    inside = ..., *(slice(min(m // 2, _RIM), n - min(m // 2, _RIM)) for m, n in sides)
    good = good[sample][inside]  # at the rim, turning moves light out of the frame
    if abs(kernel - np.flip(kernel)).sum() < _SYMMETRIC or good.sum() < count * _FEWEST_ENTRIES:
        return False
    canvas = Canvas.around(frame.shape, [min(2 * m, n) for m, n in sides])
    centre = np.average(np.argwhere(kernel > 0), 0, kernel[kernel > 0])
    transfer = canvas.transfer(kernel, np.round(centre).astype(int).tolist(), frame.dtype)
    frames = estimate[sample]
    steps = np.stack([np.gradient(frames, axis=a) for a, n in enumerate(frame.shape, 1) if n > 1])
    turned = canvas.filter(canvas.pad(steps, "constant"), np.exp(2j * np.angle(transfer)))
    given, other = (
        np.linalg.norm(each, axis=0)[inside][good] for each in (steps, canvas.crop(turned))
    )
    if not (given.any() and other.any()):
        return False
    given = given / np.linalg.norm(given)
    other = other / np.linalg.norm(other)
    # The frames may all show one scene, so together they count as one.
    chance = count**0.5 * max(given.size**-0.5, _CHANCE * float(np.linalg.norm(given**2)))
    needed = _SPARSER_IF_WIDE if any(2 * m > n for m, n in sides) else _SPARSER
    return bool(other.sum() < (1 - max(needed, chance)) * given.sum())
