"""
Use SciPy's solvers
===================

The operators go into ``scipy.sparse.linalg`` as they are. SciPy wants flat vectors, in C order.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg as spla

from pylops_tensor import Stein, condition_bounds, gkb_tikhonov
from pylops_tensor.problems import add_noise, gaussian_toeplitz

op = Stein([gaussian_toeplitz(n, 5, 1.5) for n in (40, 30, 20)])
truth = np.random.default_rng(0).random(op.shape[1])
b = op @ truth

# %%
# Without noise, any of them will do.
figure, ax = plt.subplots(layout="constrained")
for solve in (spla.cg, spla.bicgstab, spla.qmr):
    errors: list[float] = []
    solve(op, b, rtol=1e-10, callback=lambda x, to=errors: to.append(np.linalg.norm(x - truth)))
    ax.semilogy(np.divide(errors, np.linalg.norm(truth)), label=solve.__name__)
ax.set(xlabel="step", ylabel="relative error")
ax.legend()
figure.savefig("scipy_solvers.png")

# %%
# ``eigsh`` finds by iteration what ``condition_bounds`` reads off the factors.
largest, smallest = (spla.eigsh(op, 1, which=end, tol=1e-4, v0=truth)[0][0] for end in ("LA", "SA"))
print(
    f"condition number: {largest / smallest:.2f} by eigsh, {condition_bounds(op).exact:.2f} exactly"
)

# %%
# With noise, ``info.damp`` is the ``damp`` that ``lsqr`` would have needed.
noisy, noise_norm = add_noise(b, 0.05, rng=1)
x, info = gkb_tikhonov(op, noisy, noise_norm)
by_lsqr = spla.lsqr(op, noisy, damp=info.damp, atol=0, btol=0, iter_lim=info.iterations)[0]
print(f"damp = {info.damp:.3g}; the solutions differ by {np.abs(x - by_lsqr).max():.0e}")
