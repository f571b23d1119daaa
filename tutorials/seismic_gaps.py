"""
Seismic traces with gaps
========================

Six traces in ten are missing. Events vary slowly from trace to trace but quickly in time, so the
penalty is a PyLops derivative across the traces alone. A weight of zero marks what is missing.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from pylops.optimization.leastsquares import regularized_inversion

from pylops_tensor import gkb_tikhonov

rng = np.random.default_rng(0)
offset, time = np.ogrid[-1:1:120j, 0:1:200j]
truth = np.zeros((120, 200))
for arrival, slowness, amplitude in ((0.2, 0.2, 1.0), (0.45, 0.3, -0.7), (0.7, 0.25, 0.6)):
    phase = (40 * (time - np.hypot(arrival, slowness * offset))) ** 2
    truth += amplitude * (1 - 2 * phase) * np.exp(-phase)
is_live = rng.random((120, 1)) < 0.4
is_live[[0, -1]] = True
data = np.where(is_live, truth + 0.03 * rng.standard_normal(truth.shape), np.nan)
across = pylops.SecondDerivative(truth.shape, axis=0)

# %%
# With PyLops, we try several ``epsRs`` and let the truth pick one.
picked = pylops.Restriction(truth.shape, np.flatnonzero(is_live), axis=0)
tries = {
    eps: regularized_inversion(
        picked, data[is_live[:, 0]].ravel(), [across], epsRs=[eps], iter_lim=300
    )[0].reshape(truth.shape)
    for eps in (0.3, 1, 3, 10)
}
eps = min(tries, key=lambda eps: np.linalg.norm(tries[eps] - truth))

# %%
# Here it is one call.
x, info = gkb_tikhonov(pylops.Identity(truth.shape), data, penalty=across, weights=is_live)

figure, axes = plt.subplots(1, 3, figsize=(10, 4.5), sharey=True, layout="constrained")
panels = {
    "data": data,
    f"PyLops, tuned to {eps}": tries[eps],
    f"gkb_tikhonov, chose {info.damp:.2g}": x,
}
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    error = np.linalg.norm(panel - truth) / np.linalg.norm(truth)
    ax.imshow(panel.T, "gray", vmin=-0.8, vmax=0.8, aspect="auto", interpolation="nearest")
    ax.set(title=title if np.isnan(error) else f"{title}\nerror {error:.3f}", xlabel="trace")
axes[0].set(ylabel="time sample")
figure.savefig("seismic_gaps.png")
