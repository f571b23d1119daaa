"""
A spectrum of decay rates
=========================

A relaxation curve is a sum of exponentials, and their amplitudes cannot be negative. That bound
alone removes the ripples of a plain solution.
"""

import matplotlib.pyplot as plt
import numpy as np

from pylops_tensor import bounded_tikhonov, gkb_tikhonov
from pylops_tensor.problems import add_noise

rates, times = np.logspace(-2, 2, 100), np.geomspace(1e-3, 300, 200)
truth = np.exp(-((np.log(rates / 0.2) / 0.5) ** 2)) + 0.6 * np.exp(
    -((np.log(rates / 5) / 0.6) ** 2)
)
op = np.exp(-np.outer(times, rates))
b, _ = add_noise(op @ truth, 0.003, rng=0)

plain, _ = gkb_tikhonov(op, b)
bounded, info = bounded_tikhonov(op, b)
print(info.message)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogx(times, b, ".")
left.set(xlabel="time", ylabel="signal")
right.semilogx(rates, truth, "k:", label="truth")
for name, x in (("gkb_tikhonov", plain), ("bounded_tikhonov", bounded)):
    right.semilogx(
        rates, x, label=f"{name}: error {np.linalg.norm(x - truth) / np.linalg.norm(truth):.2f}"
    )
right.set(xlabel="rate", ylabel="amplitude", ylim=(-0.4, 1.4))
right.legend()
figure.savefig("decay_rates.png")
