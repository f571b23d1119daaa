"""Whether an image is sharper than its PSF allows, as it is if that is oversampled.

What the blur should have removed then passes for noise of a strange colour, or for a wild scene. A
narrower PSF explains the same spectrum with a plain scene and white noise, at a much lower cost.
"""

from ..._typing import Array
from ..psf.checked import binned
from .periodogram import Periodogram
from .spectrum import Statistics, fit_statistics

TOO_WIDE = (
    "The image is sharper than psf allows. If psf is sampled more finely than the image, give "
    "oversampling. Otherwise it is too wide, and estimate_psf can refine it."
)

# The constants were chosen on the cases that docs/benchmarks.md names.

_TINGED = 1.3  # sigma over the white noise
_SLIGHT = 0.09  # sigma over the contrast
_WILD = 1.0  # a contrast, where the range of the image is about 1
_FACTORS = 2, 4
_LIKELIER, _EVIDENCE = 0.68, 15.0  # a share of the cost, and a difference
_HOPELESS = 1.1  # a share from which a still narrower PSF is not tried


def is_too_wide(
    kernel: Array,
    frames: Array,
    good: Array,
    periodogram: Periodogram,
    found: Statistics,
    white: float,
) -> bool:
    """`found` are the statistics of the `frames` under this `kernel`, with this `white` noise."""
    has_fitting_dips = periodogram.is_dip.any() and found.sigma < _SLIGHT * found.contrast
    has_strange_noise = found.sigma >= _TINGED * found.white_sigma and not has_fitting_dips
    if not (has_strange_noise or found.contrast > _WILD):
        return False
    given = found if good.all() else fit_statistics(periodogram, frames, white)
    for factor in _FACTORS:
        narrower = kernel
        for axis in range(kernel.ndim):
            narrower = binned(narrower, axis, factor)
        cost = fit_statistics(periodogram.under(narrower), frames, white).cost
        if cost < min(_LIKELIER * given.cost, given.cost - _EVIDENCE):
            return True
        if cost > _HOPELESS * given.cost:
            break
    return False
