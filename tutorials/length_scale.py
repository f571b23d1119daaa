"""
The length scale of a Gaussian process
======================================

A field has been measured at a fifth of the points of a grid, and not at all in a lake. How far one
measurement speaks for its neighbours is not known. The evidence, the probability of the data under
each length scale, finds it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.optimize

from pylops_tensor import Posterior, posterior

n, sigma, true_length = 64, 0.1, 8.0
rng = np.random.default_rng(0)


def matern(length: float) -> np.ndarray:
    distances = 3**0.5 * abs(np.subtract.outer(np.arange(n), np.arange(n))) / length
    return (1 + distances) * np.exp(-distances)


root = np.linalg.cholesky(matern(true_length))
field = root @ rng.standard_normal((n, n)) @ root.T
is_measured = (rng.random((n, n)) < 0.2) & (np.hypot(*np.indices((n, n)) - 40) > 12)
data = np.where(is_measured, rng.normal(field, sigma), np.nan)

# %%
# With weights of 1 / sigma, the weighted noise has deviation 1, and ``mu=1`` leaves the prior as it
# is given. There are few data, so each posterior is exact.
evidences = {}


def process(length: float) -> Posterior:
    options = {"weights": is_measured / sigma, "prior": [matern(length)] * 2, "mu": 1}
    post = posterior(pylops.Identity((n, n)), data, is_measured.sum() ** 0.5, **options)
    evidences[length] = post.log_evidence
    return post


search = {"bounds": (3, 20), "options": {"xatol": 0.05}}
best = scipy.optimize.minimize_scalar(lambda length: -process(length).log_evidence, **search).x
post = process(best)
print(f"The length scale is {best:.1f}, and was {true_length}. {post.info.message}")

figure, (curve, *maps) = plt.subplots(1, 4, figsize=(13, 3.1), layout="constrained")
curve.plot(*zip(*sorted(evidences.items()), strict=True), "o-")
curve.axvline(true_length, color="gray", linestyle=":")
curve.set(xlabel="length scale", ylabel="log_evidence")
for ax, (title, values) in zip(
    maps, {"data": data, "mean": post.mean, "std()": post.std()}.items(), strict=True
):
    figure.colorbar(ax.imshow(values))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("length_scale.png")
