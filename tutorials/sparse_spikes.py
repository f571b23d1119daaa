"""
Sparse spikes under a wavelet
=============================

A seismic trace is a few reflections, each blurred by a wavelet. PyLops' ``fista`` recovers them if
its ``eps`` is right; ``sparse_inversion`` finds that value from the data.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from pylops_tensor import sparse_inversion
from pylops_tensor.problems import add_noise

truth = np.zeros(250)
truth[[30, 62, 71, 120, 160, 205, 222]] = 1, -0.7, 0.5, 0.9, -0.3, 0.6, -1
wavelet, _, centre = pylops.utils.wavelets.ricker(0.004 * np.arange(21), f0=20)
op = pylops.signalprocessing.Convolve1D(250, wavelet, centre)
b, _ = add_noise(op @ truth, 0.08, rng=0)

results = {
    f"fista, eps={eps}": pylops.optimization.sparsity.fista(op, b, niter=500, eps=eps)[0]
    for eps in (0.003, 1.5)
}
results["sparse_inversion"] = sparse_inversion(op, b)[0]
results["with reweight=True"] = sparse_inversion(op, b, reweight=True)[0]

figure, axes = plt.subplots(2, 2, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
for ax, (name, x) in zip(axes.flat, results.items(), strict=True):
    ax.plot(b, color="0.8", label="data")
    ax.plot(x, label="estimate")
    ax.plot(np.flatnonzero(truth), truth[truth != 0], "k.", label="truth")
    ax.set_title(f"{name}: error {np.linalg.norm(x - truth) / np.linalg.norm(truth):.2f}")
axes[0, 0].legend(ncols=3, loc="lower left", fontsize="small")
figure.savefig("sparse_spikes.png")
