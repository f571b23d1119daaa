"""
How well is a deblurred picture known?
======================================

The noise grows from left to right, and a scratch has destroyed some pixels. The map of standard
deviations shows both. It cannot show that the errors gather at edges, since a Gaussian prior is
equally rough everywhere.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import KroneckerProduct, posterior
from pylops_tensor.problems import gaussian_toeplitz

n, rng = 72, np.random.default_rng(0)
truth = skimage.data.camera()[60:276:3, 150:366:3] / 255
op = KroneckerProduct([gaussian_toeplitz(n, 5, 1.0)] * 2)
y, x = np.indices((n, n))
sigma = 0.01 * 8 ** (x / n)
b = np.where(abs(y - 0.4 * x - 35) < 2.5, np.nan, rng.normal(op @ truth, sigma))

post = posterior(op, b, weights=np.isfinite(b) / sigma)
print(post.info.message)
errors = abs(post.mean - truth)
share = np.mean(errors < 1.96 * post.std())

figure, axes = plt.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
for ax, title, picture in zip(axes, ("data", "mean"), (b, post.mean), strict=False):
    ax.imshow(picture, "gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
titles = "standard deviation", f"true error: {share:.0%} within 1.96 of them"
for ax, title, picture in zip(axes[2:], titles, (post.std(), errors), strict=True):
    shown = ax.imshow(picture, "magma", vmin=0, vmax=0.2)
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown)
figure.savefig("uncertainty_map.png")
