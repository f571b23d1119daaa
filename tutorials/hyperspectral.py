"""
A hyperspectral cube
====================

The Indian Pines scene has 145 x 145 pixels in 200 bands. We blur it in space and across the bands,
add noise, and restore all of it at once.

The data is by M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe (Purdue University, 2015,
doi:10.4231/R7RX991C, CC BY 3.0), as shipped with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
from tensorly.datasets import load_indian_pines

from pylops_tensor import deblur
from pylops_tensor.plotting import plot_before_after
from pylops_tensor.problems import add_noise

cube = np.asarray(load_indian_pines().tensor, float)

# %%
# This PSF has three axes, so no axis is a channel. For a blur within each band, pass a PSF with
# two axes and ``channel_axis=-1``.
bell = np.exp(-0.5 * (np.arange(-4, 5) / 1.3) ** 2)
psf = np.einsum("i,j,k", bell, bell, [1, 2, 1])
blurred, _ = add_noise(scipy.ndimage.convolve(cube, psf / psf.sum()), 0.002, rng=0)
restored, info = deblur(blurred, psf)

for name, each in (("blurred", blurred), ("restored", restored)):
    print(f"{name}: error = {np.linalg.norm(each - cube) / np.linalg.norm(cube):.4f}")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 7), height_ratios=(3, 2), layout="constrained")
plot_before_after(blurred[..., 25], restored[..., 25], top, labels=("band 25, blurred", "restored"))
for name, each, style in (
    ("true", cube, "k-"),
    ("blurred", blurred, "--"),
    ("restored", restored, ":"),
):
    bottom.plot(each[70, 70, :80], style, label=name)
bottom.set(xlabel="band", ylabel="value at pixel (70, 70)")
bottom.legend()
figure.savefig("hyperspectral.png")
