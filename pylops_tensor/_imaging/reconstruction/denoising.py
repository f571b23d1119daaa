"""The patch prior as a denoiser by itself, for other people's loops."""

import numpy as np

from ..._kernels import vectors
from ..._typing import Array
from ..patches.channels import mix, per_channel
from ..patches.plan import DENOISING, Plan
from ..patches.rounds import Rounds
from .layout import Layout


def denoised(x: Array, sigma: float, layout: Layout) -> Array:
    """`x` is flat, and each of its real numbers has noise of deviation `sigma`."""
    stack = layout.stack(x)
    means = per_channel([each.mean() for each in stack], stack)
    detail = stack - means
    if not sigma > np.finfo(np.float32).eps * vectors.norm(detail.ravel()) / detail.size**0.5:
        return x.copy()
    scaled = np.ascontiguousarray(detail / sigma, np.float32)
    rotation = layout.components(scaled)[0]
    noisy = mix(rotation, scaled)

    def fit(prior: Array, rho: Array) -> Array:
        weights = per_channel(rho, prior)
        return (noisy + weights * prior) / (1 + weights)

    plan = Plan(DENOISING, DENOISING.levels(np.ones(len(noisy)), 1.0))
    rounds = Rounds(plan, noisy.copy(), fit, lambda scene: scene)
    for _ in rounds:
        pass
    return layout.flat(means + sigma * mix(None if rotation is None else rotation.T, rounds.scene))
