"""
A stack seen from two sides
===========================

A microscope blurs most along its axis. A light-sheet microscope with two objectives sees the
specimen from two sides, and each view is sharp where the other is not. These are registered.
"""

import matplotlib.pyplot as plt
import numpy as np

from pylops_tensor import Blur, restore

z, y, x = np.ogrid[-9:10, -9:10, -9:10]
from_above = np.exp(-((z / 3.5) ** 2 + y**2 + x**2) / 2)
psfs = np.array([from_above, from_above.swapaxes(0, 2)])
microscope = Blur((2, 48, 32, 48), psfs, view_axis=0)

# %%
# The specimen is a tissue of cells whose membranes shine. It goes on beyond the stack, so it has
# the larger shape ``microscope.dims``.
rng = np.random.default_rng(0)
voxels = np.moveaxis(np.indices(microscope.dims), 0, -1)
nuclei = rng.uniform(0, microscope.dims, (70, 3))
nearest = np.sort([np.linalg.norm(voxels - each, axis=-1) for each in nuclei], axis=0)
specimen = 5 + 400 * np.exp(-((nearest[1] - nearest[0]) ** 2) / 3)
views = rng.poisson(microscope @ specimen)
truth = microscope.crop(specimen)

# %%
# With ``view_axis`` one volume has to explain both views. That is sharper than the mean of two
# restorations, each of which has had to guess what only the other has seen.
joint, info = restore(views, psfs, view_axis=0)
print(info.message)
apart = [restore(view, psf)[0] for view, psf in zip(views, psfs, strict=True)]
panels = {
    "truth": truth,
    "from above": views[0],
    "from the side": views[1],
    "mean of two": np.mean(apart, axis=0),
    "view_axis=0": joint,
}

figure, axes = plt.subplots(1, 5, figsize=(13, 2.9), layout="constrained")
for ax, (name, volume) in zip(axes, panels.items(), strict=True):
    error = np.linalg.norm(volume - truth) / np.linalg.norm(truth)
    ax.imshow(volume[:, 16], "magma", vmin=0, vmax=420)
    ax.set(title=f"{name}: error {error:.2f}" if error else name, xticks=[], yticks=[])
figure.savefig("two_views.png")
