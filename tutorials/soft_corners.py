"""
A wide field with soft corners
==============================

A lens is sharp on its axis, and draws points out towards the corners. No one PSF is right for such
a frame. Here it has been measured at nine places, as it could be from stars or beads.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import Blur, restore

side = 240
positions = np.array(list(itertools.product([0, side / 2, side], repeat=2)))
offsets = np.moveaxis(np.indices((21, 21)) - 10, 0, -1)
psfs = []
for outwards in positions / (side / 2) - 1:
    covariance = 0.6 * np.eye(2) + 4 * np.outer(outwards, outwards)
    psfs.append(np.exp(-np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1) / 2))

lens = Blur((side, side), psfs, psf_positions=positions)
scene = skimage.data.gravel()[:260, :260] / 255
frame = np.random.default_rng(0).normal(lens @ scene, 0.004)
truth = lens.crop(scene)

# %%
# The PSF of the centre leaves the corners soft. With ``psf_positions`` each place gets its own.
panels = {
    "truth": truth,
    "frame": frame,
    "PSF of the centre": restore(frame, psfs[4])[0],
    "nine PSFs": restore(frame, psfs, psf_positions=positions)[0],
}

figure, axes = plt.subplots(2, 4, figsize=(11, 5.8), layout="constrained")
for (top, bottom), (name, picture) in zip(axes.T, panels.items(), strict=True):
    error = np.sqrt(np.mean((picture - truth) ** 2))
    top.set_title(f"{name}: {-20 * np.log10(error):.1f} dB" if error else name)
    for ax, part in ((top, picture[85:155, 85:155]), (bottom, picture[:70, :70])):
        ax.imshow(part, "gray", vmin=0, vmax=0.9)
        ax.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("centre")
axes[1, 0].set_ylabel("corner")
figure.savefig("soft_corners.png")
