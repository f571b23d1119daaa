"""
Tomography from few angles
==========================

Twenty projections do not determine a picture, so the prior decides what it looks like. Each solver
here chooses its own parameter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.sparse
import skimage.data
import skimage.transform

from pylops_tensor import gkb_tikhonov, total_variation
from pylops_tensor.problems import add_noise

n, cells = 80, 120
truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (n, n), 0, anti_aliasing=False)

# %%
# In each view, a pixel casts its value on the two nearest cells of the detector. The identity only
# tells the solvers that the unknowns form a picture.
y, x = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
views = []
for angle in np.linspace(0, np.pi, 20, endpoint=False):
    place = x * np.cos(angle) + y * np.sin(angle) + (cells - 1) / 2
    views.append(scipy.sparse.csr_array((1 - abs(place - np.arange(cells)[:, None])).clip(0)))
op = pylops.MatrixMult(scipy.sparse.vstack(views, "csr")) @ pylops.Identity((n, n))
b, noise_norm = add_noise(op @ truth.ravel(), 0.01, rng=0)

results = {
    "plain": gkb_tikhonov(op, b, noise_norm),
    "smooth": gkb_tikhonov(op, b, noise_norm, penalty="gradient"),
    "total variation, not negative": total_variation(op, b, noise_norm, bounds=(0, None)),
}

figure, axes = plt.subplots(1, 4, figsize=(12, 3.6), layout="constrained")
axes[0].imshow(truth, "gray", vmin=0, vmax=0.6)
axes[0].set(title="truth", xticks=[], yticks=[])
for ax, (name, (solution, _)) in zip(axes[1:], results.items(), strict=True):
    error = np.linalg.norm(solution - truth.ravel()) / np.linalg.norm(truth)
    ax.imshow(solution.reshape(n, n), "gray", vmin=0, vmax=0.6)
    ax.set(title=f"{name}\nerror {error:.2f}", xticks=[], yticks=[])
figure.savefig("tomography.png")
