"""
A prior of one's own
====================

A counter's total can stay level or jump up, but hardly ever falls. No built-in prior says so. A new
one needs only its value and its proximal map, and gets the solver and the choice of its weight.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from pylops_tensor import priors, regularize
from pylops_tensor.problems import add_noise, gaussian_toeplitz


class FewRises:
    """Each step up costs its height, and each step down fifty times as much."""

    def __init__(self, size: int) -> None:
        self.operator = pylops.FirstDerivative(size, kind="forward")

    def __call__(self, steps: np.ndarray) -> float:
        return np.sum(np.maximum(steps, -50 * steps))

    def prox(self, steps: np.ndarray, tau: float) -> np.ndarray:
        return steps - np.clip(steps, -50 * tau, tau)


# %%
# A staircase, seen through a slow instrument.
rng = np.random.default_rng(3)
truth = np.cumsum(rng.uniform(0.5, 1.5, 300) * (rng.random(300) < 0.03))
op = gaussian_toeplitz(300, 15, 4)
b, _ = add_noise(op @ truth, 0.003, rng)

figure, ax = plt.subplots(layout="constrained")
ax.plot(truth, "k:", label="truth")
for name, prior in (("smooth", priors.Quadratic("gradient")), ("few rises", FewRises(300))):
    x, info = regularize(op, b, prior)
    print(f"{name}: mu = {info.mu:.3g}, error {np.std(x - truth):.3f}")
    ax.plot(x, label=name)
ax.legend()
figure.savefig("own_prior.png")
