"""
A monotone calibration curve
============================

A sensor's response must rise with the dose, or it could not be inverted. A smoothing spline
wiggles where the response saturates. A constraint forbids that, and has no weight to choose.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from pylops_tensor import priors, regularize

rng = np.random.default_rng(0)
dose = np.linspace(0, 10, 200)
response = 1 / (1 + np.exp(-2.5 * (dose - 4)))

# %%
# Sixty readings at uneven doses. The operator interpolates the curve from its even grid.
places = np.sort(rng.uniform(0, 199, 60))
op, _ = pylops.signalprocessing.Interp(200, places, kind="linear")
b = op @ response + 0.06 * rng.standard_normal(60)

smooth = priors.Quadratic("curvature")
spline, _ = regularize(op, b, smooth)
rising, info = regularize(op, b, smooth + priors.Monotone(), bounds=(0, 1))

figure, ax = plt.subplots(layout="constrained")
ax.plot(places * dose[1], b, ".", color="0.6", label="readings")
for name, curve in (("smooth", spline), ("smooth, monotone and bounded", rising)):
    print(f"{name}: error {np.std(curve - response):.3f}, least step {np.diff(curve).min():.4f}")
    ax.plot(dose, curve, label=name)
ax.set(xlabel="dose", ylabel="response")
ax.legend()
figure.savefig("calibration_curve.png")
