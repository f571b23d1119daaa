"""
A gappy curve with its error band
=================================

Samples with known error bars, and two gaps. ``posterior`` finds how smooth the curve is, and says
how well each part of it is known. Its samples give the error of anything else, such as the
place of a peak.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from pylops_tensor import posterior
from pylops_tensor.plotting import plot_band

t, rng = np.linspace(0, 10, 400), np.random.default_rng(1)
truth = np.sin(1.5 * t) * np.exp(-t / 8) + 0.1 * t
sigma = 0.05 + 0.02 * t
b = rng.normal(truth, sigma)
is_measured = (rng.random(t.size) < 0.4) & (abs(t - 3) > 0.7) & (abs(t - 7.6) > 0.5)

noise_norm = np.sqrt(is_measured.sum())
post = posterior(pylops.Identity(t.size), b, noise_norm, weights=is_measured / sigma)
samples = post.sample(500, rng)
peaks = t[np.where(abs(t - 5.3) < 1.5, samples, -np.inf).argmax(axis=1)]

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
bars = t[is_measured], b[is_measured], sigma[is_measured]
ax.errorbar(*bars, fmt=".", color="0.7", linewidth=0.5, zorder=0, label="data")
ax.plot(t, truth, "k:", label="truth")
plot_band(post, t, ax)
ax.set_title(f"The second peak is at {peaks.mean():.2f} ± {peaks.std():.2f}")
figure.savefig("error_bars.png")
