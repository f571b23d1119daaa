"""Finding the Kronecker product in a convolution."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.convolution import Convolution
from .._kernels.factor import MOST_DIAGONALS, Factor
from .kronecker_sum import KroneckerSum


def trimmed_convolution(convolution: Convolution) -> Convolution:
    """Without the borders of zeros around its weights and origin."""
    used = zip(convolution.weights.nonzero(), convolution.origin, strict=True)
    spans = tuple(slice(int(i.min(initial=o)), int(i.max(initial=o)) + 1) for i, o in used)
    origin = tuple(o - span.start for o, span in zip(convolution.origin, spans, strict=True))
    return replace(convolution, weights=convolution.weights[spans], origin=origin)


def separated(convolution: Convolution, expand: bool) -> KroneckerSum | None:
    """One band for each axis, if the weights are an outer product and bands are the faster way."""
    weights, dims = convolution.weights, convolution.dims
    if not expand and (max(weights.shape) > MOST_DIAGONALS or max(dims) == convolution.shape[1]):
        return None
    peak: Any = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    unit = weights[peak].item() or 1.0
    profiles = [weights[(*peak[:n], slice(None), *peak[n + 1 :])] / unit for n in range(len(dims))]
    outer = functools.reduce(np.multiply.outer, profiles)
    if np.abs(outer - weights / unit).sum() > 8 * np.finfo(weights.dtype).eps * np.abs(outer).sum():
        return None
    factors = {}
    for axis, (profile, origin) in enumerate(zip(profiles, convolution.origin, strict=True)):
        offsets, shape = np.arange(profile.size) - origin, (convolution.dimsd[axis], dims[axis])
        inside = (-shape[0] < offsets) & (offsets < shape[1])
        band = scipy.sparse.diags_array(profile[inside], offsets=offsets[inside], shape=shape)
        factors[axis] = Factor(scipy.sparse.csr_array(band))
    return KroneckerSum.product(dims, factors).scaled(unit)
