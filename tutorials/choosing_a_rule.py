"""
Choosing a rule
===============

Six rules choose ``mu`` for one blurred picture. The discrepancy principle errs on the smooth
side, and the L-curve on the noisy one. The Picard model and GCV need no noise level.

The photograph is scikit-image's ``camera`` (Lav Varshney, CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import KroneckerProduct, gkb_tikhonov, plotting, spectral_tikhonov
from pylops_tensor.problems import Example, add_noise, gaussian_toeplitz

picture = skimage.data.camera()[64:320, 128:384] / 255
op = KroneckerProduct([gaussian_toeplitz(256, 7, 2)] * 2)
b, noise_norm = add_noise(op @ picture, 0.002, rng=0)
error = Example(op, b, noise_norm, picture).error

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
overview, choice, picard, convergence = axes.flat

# %%
# Only a test can draw this curve, because it needs the true picture.
mus = np.logspace(-6, -1, 30)
overview.semilogx(mus, [error(spectral_tikhonov(op, b, mu=mu)[0]) for mu in mus], "0.6")
for rule, known, marker in [
    ("discrepancy", noise_norm, "s"),
    ("quadrature", noise_norm, "D"),
    ("upre", noise_norm, "o"),
    ("picard", None, "*"),
    ("gcv", None, "x"),
    ("lcurve", None, "^"),
]:
    x, info = spectral_tikhonov(op, b, known, rule=rule)
    overview.plot(info.mu, error(x), marker, label=rule)
    print(f"{rule:>12}: mu = {info.mu:.1e}, error = {error(x):.4f}")
overview.set(xlabel="mu", ylabel="relative error", ylim=(0.06, 0.16))
overview.legend()

# %%
# These three need no truth. The model should follow the data, whose coefficients should level
# off at the noise, and the bounds should close.
plotting.plot_parameter_choice(spectral_tikhonov(op, b)[1], choice)
plotting.plot_picard(op, b, picard)
plotting.plot_convergence(gkb_tikhonov(op, b, noise_norm)[1], convergence)
figure.savefig("choosing_a_rule.png")
