"""
A curve from irregular samples with error bars
==============================================

Plain Tikhonov regularisation would leave zeros between the samples. A penalty on curvature fills
the gaps, weights let the precise samples count for more, and the solver chooses how smooth to be.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from pylops.optimization.leastsquares import regularized_inversion

from pylops_tensor import gkb_tikhonov

rng = np.random.default_rng(3)
t = np.linspace(0, 1, 200)
truth = np.sin(7 * t) + np.exp(-(((t - 0.6) / 0.08) ** 2))
where = np.sort(rng.choice(t.size, 50, replace=False))
sigma = np.geomspace(0.01, 0.3, 50)[rng.permutation(50)]
samples = truth[where] + sigma * rng.standard_normal(50)
picked = pylops.Restriction(t.size, where)

# %%
# With PyLops, ``epsRs`` is ours to find. Here the truth picks it, which real data would not allow.
tries = {
    eps: regularized_inversion(
        picked,
        samples,
        [pylops.SecondDerivative(t.size)],
        Weight=pylops.Diagonal(1 / sigma),
        epsRs=[eps],
        iter_lim=2000,
    )[0]
    for eps in (3, 10, 30, 100, 300, 1000)
}
eps = min(tries, key=lambda eps: np.linalg.norm(tries[eps] - truth))

# %%
# ``info.damp`` is the ``epsRs`` that it finds without the truth.
x, info = gkb_tikhonov(picked, samples, penalty="curvature", weights=1 / sigma)

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
ax.errorbar(t[where], samples, sigma, fmt=".", color="0.5", label="samples")
ax.plot(t, truth, "k:", label="truth")
for name, curve in (
    (f"regularized_inversion, tuned to epsRs = {eps}", tries[eps]),
    (f"gkb_tikhonov, which chose {info.damp:.0f}", x),
):
    ax.plot(
        t, curve, label=f"{name}: error {np.linalg.norm(curve - truth) / np.linalg.norm(truth):.3f}"
    )
ax.legend(loc="lower left")
figure.savefig("irregular_samples.png")
