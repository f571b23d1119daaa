r"""
Convection and diffusion
========================

A wind carries a substance away from its source:
:math:`-\varepsilon \Delta u + w \cdot \nabla u = f`. The factors are far from symmetric, and
``solve`` is direct all the same.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg

from pylops_tensor import Sylvester, inverse, solve

n = 60
h, (below, same, above) = 1 / (n + 1), (scipy.sparse.eye_array(n, k=k) for k in (-1, 0, 1))
diffusion, upwind = 0.02 * (2 * same - below - above) / h**2, (same - below) / h
transport = Sylvester([diffusion + wind * upwind for wind in (1.0, 0.5, 0.1)])

x, y, z = np.meshgrid(*[h * np.arange(1, n + 1)] * 3, indexing="ij", sparse=True)
source = np.exp(-((x - 0.2) ** 2 + (y - 0.3) ** 2 + (z - 0.5) ** 2) / 0.005)
free, info = solve(transport, source)
print(info.message)

# %%
# Now a ball downwind absorbs the substance. That coefficient varies in space, so the equation is no
# longer Sylvester's. The inverse of the first one is still an excellent preconditioner.
absorption = 15.0 * ((x - 0.55) ** 2 + (y - 0.48) ** 2 + (z - 0.5) ** 2 < 0.12**2)
op = transport + pylops.Diagonal(absorption)

for name, preconditioner in (("plain", None), ("preconditioned", inverse(transport))):
    steps, start = [], time.perf_counter()
    u, _ = scipy.sparse.linalg.gmres(
        op,
        source.ravel(),
        M=preconditioner,
        rtol=1e-8,
        callback=steps.append,
        callback_type="pr_norm",
    )
    print(f"{name} GMRES: {len(steps)} steps in {time.perf_counter() - start:.1f} s")

# %%
# ``solve`` finds such a preconditioner by itself.
absorbed, info = solve(op, source)
print(f"{info.iterations} steps. {info.message}")
print(f"The two differ by {np.abs(absorbed.ravel() - u).max() / u.max():.0e}.")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
levels = np.linspace(0, free.max(), 21)
for ax, field, title in zip(axes, (free, absorbed), ("Free", "With an absorber"), strict=True):
    contours = ax.contourf(x.ravel(), y.ravel(), field[:, :, n // 2].T, levels, cmap="magma_r")
    ax.set(xlabel="x", aspect=1, title=f"{title}, in the plane z = 1/2")
axes[0].set(ylabel="y")
axes[1].add_patch(plt.Circle((0.55, 0.48), 0.12, fill=False, linestyle="--"))
figure.colorbar(contours, label="u", format="%.3f")
figure.savefig("convection_diffusion.png")
