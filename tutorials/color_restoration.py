"""
Restore a colour photograph
===========================

A photograph is degraded as in the paper's Stein example, and restored by one call that chooses its
own regularisation. The same call then undoes a PyLops blur. Each prints its steps ``k``, the ``mu``
that it chose, and the error relative to the photograph.

The photograph is scikit-image's ``astronaut`` (NASA, public domain).
"""

import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pylops
import skimage.data

from pylops_tensor import Stein, gkb_tikhonov
from pylops_tensor.plotting import plot_before_after
from pylops_tensor.problems import add_noise, gaussian_toeplitz, uniform_toeplitz

photograph = skimage.data.astronaut() / 255
rows, columns, colors = photograph.shape


def degrade_and_restore(name: str, op: Any, ax: plt.Axes) -> None:
    data, noise_norm = add_noise(op @ photograph, 0.01, rng=0)
    start = time.perf_counter()
    restored, info = gkb_tikhonov(op, data, noise_norm)
    seconds = time.perf_counter() - start
    error = np.linalg.norm(restored - photograph) / np.linalg.norm(photograph)
    print(f"{name}: k = {info.iterations}, mu = {info.mu:.2g}, {error = :.3f}, {seconds = :.2f}")
    shown = (data - data.min()) / np.ptp(data)  # the Stein data is mostly negative
    plot_before_after(shown, restored, ax, labels=(f"{name}, 1% noise", "restored"), limits=(0, 1))


# %%
# Each factor of the Stein operator acts on one axis: rows, columns, colours. It subtracts a
# blurred and brightened copy from the picture, so its data looks like a negative.
stein = Stein(
    [gaussian_toeplitz(rows, 7, 2), uniform_toeplitz(columns, 2), uniform_toeplitz(colors, 2)]
)

# %%
# PyLops' ``Convolve2D`` needs ``offset`` so as not to shift the picture, and ``axes`` so as not to
# blur across the colours.
bell = gaussian_toeplitz(15, 7, 2)[7]
blur = pylops.signalprocessing.Convolve2D(
    photograph.shape, np.outer(bell, bell), offset=(7, 7), axes=(0, 1)
)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 8.4), layout="constrained")
degrade_and_restore("Stein operator", stein, top)
degrade_and_restore("PyLops blur", blur, bottom)
figure.savefig("color_restoration.png")
print("Saved color_restoration.png")
