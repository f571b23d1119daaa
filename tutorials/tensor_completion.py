"""
Completing a measured tensor
============================

Fluorescence was measured over time, emission and excitation. Of 16 samples we hide 80% of the
readings, and get them back from the low rank of the tensor. The data is TensorLy's ``kinetic``, by
Nikolajsen, Booksh, Hansen and Bro, Analytica Chimica Acta 475 (2003).
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import tensorly.datasets

from pylops_tensor import priors, regularize

kinetic = tensorly.datasets.load_kinetic()
readings, is_measured = kinetic.tensor[:16], ~kinetic.missing_values_position[:16]
is_seen = is_measured & (np.random.default_rng(0).random(readings.shape) < 0.2)

# %%
# A weight of zero marks a gap. The weight of the prior is the one that best predicts a tenth of the
# seen readings from the others.
op, b = pylops.Identity(readings.shape), np.where(is_seen, readings, np.nan)
x, info = regularize(op, b, priors.LowRank(), weights=is_seen)

hidden = is_measured & ~is_seen
error = np.linalg.norm((x - readings)[hidden]) / np.linalg.norm(readings[hidden])
print(f"mu = {info.mu:.3g} by {info.rule}. The hidden readings are met to {error:.1%}.")

figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
limits = {"vmin": 0, "vmax": readings[5, :, 4].max()}
for ax, title, tensor in zip(
    axes, ("seen", "completed", "measured"), (b, x, readings), strict=True
):
    ax.imshow(tensor[5, :, 4], aspect="auto", **limits)
    ax.set(title=title, xlabel="time")
axes[0].set_ylabel("emission")
figure.savefig("tensor_completion.png")
