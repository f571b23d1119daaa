"""
A PDE in twenty dimensions
==========================

A particle diffuses and drifts in a box with twenty axes. The mean time until it leaves solves
``-Laplacian u + v . grad u = 1``, with ``u = 0`` on the walls. With 100 points on each axis that
has 1e40 unknowns, but as a tensor train the solution takes a few megabytes.
"""

import matplotlib.pyplot as plt
import numpy as np

from pylops_tensor import Sylvester, TensorTrain, solve

n, h = 100, 1 / 101
here, left, right = np.eye(n), np.eye(n, k=-1), np.eye(n, k=1)
factor = (2 * here - left - right) / h**2 + 5 * (right - left) / (2 * h)

figure, (lines, plane) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for order in (2, 5, 10, 20):
    op, b = Sylvester([factor] * order), TensorTrain.from_cp([np.ones(n)] * order)
    u, info = solve(op, b)
    print(f"{order} axes: {info.message} It takes {sum(c.nbytes for c in u.cores) / 1e6:.1f} MB.")
    lines.plot(h * np.arange(1, n + 1), u[(50,) * (order - 1)].todense(), label=f"{order} axes")
lines.set(title="through the centre", xlabel="last coordinate", ylabel="mean time to leave")
lines.legend()

# %%
# Slices are trains too, and small ones can be made dense. A mean over the box is an inner product.
print(f"Mean over all starting points: {b.dot(u) / n**order:.3g}")
shown = plane.imshow(u[(50,) * 18].todense(), origin="lower", extent=(0, 1, 0, 1))
plane.set_title("a plane in 20 dimensions")
figure.colorbar(shown)
figure.savefig("twenty_dimensions.png")
