"""
A curve with outliers
=====================

One sample in twelve is wild. Least squares bends towards them. With ``loss="robust"`` the solver
finds them, and fits the rest.
"""

import matplotlib.pyplot as plt
import numpy as np

from pylops_tensor import gkb_tikhonov

t, rng = np.linspace(0, 1, 300), np.random.default_rng(0)
truth = np.exp(-(((t - 0.3) / 0.04) ** 2)) + 0.6 * np.exp(-(((t - 0.65) / 0.12) ** 2))
b = truth + 0.03 * rng.standard_normal(t.size)
wild = rng.choice(t.size, 25, replace=False)
b[wild] += rng.choice([-1, 1, 1], 25) * rng.uniform(0.4, 2, 25)

plain, info = gkb_tikhonov(np.eye(t.size), b, penalty="curvature")
print(info.message)
robust, info = gkb_tikhonov(np.eye(t.size), b, penalty="curvature", loss="robust")
print(info.message)
found = info.assumed["outliers"]

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.plot(t[~found], b[~found], ".", color="0.7", label="data")
ax.plot(t[found], b[found], "x", color="C3", label="set aside")
ax.plot(t, plain, color="C1", label="squared loss")
ax.plot(t, robust, color="C0", linewidth=2, label="robust loss")
ax.legend()
figure.savefig("outliers.png")
