"""
A fluorescence stack
====================

A widefield microscope blurs far more along its axis than across it, and counts few photons. This
synthetic specimen has two hollow vesicles and a coiled filament on a dark ground.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.signal

from pylops_tensor import deblur, restore

shape = (32, 72, 72)
voxels = np.moveaxis(np.indices(shape), 0, -1)
specimen = np.zeros(shape)
for centre, radius in (((16, 24, 20), 8), ((14, 50, 24), 5)):
    specimen += np.exp(-((np.linalg.norm(voxels - centre, axis=-1) - radius) ** 2))
turns = np.linspace(0, 5 * np.pi, 600)
coil = np.c_[16 + 4 * np.sin(turns), 10 + 3.3 * turns, 52 + 8 * np.cos(turns)]
counts = np.histogramdd(coil, [np.arange(n + 1) for n in shape])[0]
specimen += scipy.ndimage.gaussian_filter(counts, 0.7)

# %%
# The PSF is a Gaussian beam, which widens away from the focus. The camera counts photons.
z, y, x = np.ogrid[-10:11, -12:13, -12:13]
width = 1.3**2 * (1 + (z / 2.5) ** 2)
psf = np.exp(-(x**2 + y**2) / (2 * width) - z**2 / 60) / width
truth = 1000 * specimen + 2
blurred = scipy.signal.fftconvolve(1000 * specimen, psf / psf.sum(), "same") + 2
stack = np.random.default_rng(0).poisson(blurred)

# %%
# The stack has no negative value, so the result has none. On a dark ground that bound is worth as
# much as the prior. If your camera adds an offset, give it as ``bounds=(offset, None)``.
restored, info = restore(stack, psf, show=True)
panels = {"truth": truth, "stack": stack, "deblur": deblur(stack, psf)[0], "restore": restored}

figure, axes = plt.subplots(2, 4, figsize=(10, 4.2), height_ratios=(72, 32), layout="constrained")
for (top, bottom), (name, volume) in zip(axes.T, panels.items(), strict=True):
    error = np.linalg.norm(volume - truth) / np.linalg.norm(truth)
    brightest = stack.max() if name == "stack" else 1200
    top.set_title(f"{name}: error {error:.2f}" if error else name)
    for ax, section in ((top, volume[16]), (bottom, volume[:, 24])):
        ax.imshow(section, "magma", vmin=0, vmax=brightest)
        ax.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("focal plane")
axes[1, 0].set_ylabel("from the side")
figure.savefig("fluorescence.png")
