r"""
A PDE in three dimensions
=========================

On a box, finite differences turn :math:`-\Delta u = f` into a Sylvester equation with one small
matrix per axis, which ``solve`` solves directly.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

from pylops_tensor import Sylvester, condition_bounds, solve

# %%
# We take the unit cube with zero on its faces, and a solution that we know. Halving the mesh
# width should quarter the error.
for n in (31, 63, 127):
    h = 1 / (n + 1)
    second_difference = scipy.sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(n, n)
    )
    laplacian = Sylvester([second_difference / h**2] * 3)
    x, y, z = np.meshgrid(*[h * np.arange(1, n + 1)] * 3, indexing="ij", sparse=True)
    waves = np.sin(2 * np.pi * y) * np.sin(np.pi * z)
    exact = x * (1 - x) * waves
    source = 2 * waves + 5 * np.pi**2 * exact

    start = time.perf_counter()
    u, info = solve(laplacian, source)
    print(
        f"{u.size:>9,} unknowns in {time.perf_counter() - start:.2f} s: "
        f"error {np.abs(u - exact).max():.1e}, condition {condition_bounds(laplacian).exact:.0f}"
    )

# %%
# The decomposition stays with the operator, so another source costs only the transforms.
charges = np.zeros(laplacian.dims)
charges[30:45, 30:45, 56:72], charges[80:95, 70:85, 56:72] = 1, -1
potential, info = solve(laplacian, charges)

figure, ax = plt.subplots(layout="constrained")
contours = ax.contourf(x.ravel(), y.ravel(), potential[:, :, n // 2].T, 21, cmap="RdBu_r")
figure.colorbar(contours, label="u")
ax.set(xlabel="x", ylabel="y", aspect=1, title="Two opposite charges, in the plane z = 1/2")
figure.savefig("poisson.png")
