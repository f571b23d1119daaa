"""
Blur and missing pixels
=======================

Our operators compose with PyLops' own. Here a blur is followed by the loss of half the pixels, and
``gkb_tikhonov`` solves the product without being told the noise.

The photograph is scikit-image's ``chelsea`` (Stefan van der Walt, CC0).
"""

import numpy as np
import pylops
import skimage.data

from pylops_tensor import KroneckerProduct, gkb_tikhonov
from pylops_tensor.plotting import plot_before_after
from pylops_tensor.problems import add_noise, gaussian_toeplitz

photograph = skimage.data.chelsea() / 255
rows, columns, colors = photograph.shape

spatial = [gaussian_toeplitz(n, 5, 1.5, normalize=True) for n in (rows, columns)]
blur = KroneckerProduct([*spatial, np.eye(colors)])
is_kept = np.random.default_rng(0).random((rows, columns, 1)).repeat(colors, axis=2) < 0.5
keep = pylops.Restriction(photograph.size, np.flatnonzero(is_kept))

op = keep @ blur
data, _ = add_noise(op @ photograph.ravel(), 0.01, rng=1)

# %%
# The penalty pulls towards ``x0``. The mean of the data is a better guess than black. The data is
# flat, so the solution is flat too.
x, info = gkb_tikhonov(op, data, x0=np.full(photograph.shape, data.mean()))
restored = x.reshape(photograph.shape)
error = np.linalg.norm(restored - photograph) / np.linalg.norm(photograph)
print(f"k = {info.iterations}, mu = {info.mu:.2g}, error = {error:.3f}")

seen = (keep.H @ data).reshape(photograph.shape)
ax = plot_before_after(seen, restored, labels=("blurred, half lost", "restored"), limits=(0, 1))
ax.figure.set_size_inches(9, 3.3)
ax.figure.savefig("composition.png")
