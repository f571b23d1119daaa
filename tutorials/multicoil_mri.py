"""
MRI with several coils
======================

Each coil sees the slice through its own sensitivity, and only a fifth of the frequencies is
measured. The operator is a stack of PyLops operators, and the picture is complex.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import skimage.data
import skimage.transform

from pylops_tensor import reconstruct, total_variation
from pylops_tensor.problems import add_noise

n, rng = 96, np.random.default_rng(0)
y, x = np.indices((n, n)) / n - 0.5
tissue = skimage.transform.resize(skimage.data.immunohistochemistry()[:300, :300, 0], (n, n))
truth = tissue * (np.hypot(y, 1.15 * x) < 0.46) * np.exp(2j * (x + y**2))

# %%
# Low frequencies are the more likely to be measured. Four coils stand around the object.
frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(n), np.fft.fftfreq(n)))
measured = np.argsort(rng.random((n, n)) * (1 + (frequency / 0.08) ** 2), None)[: n * n // 5]
sample = pylops.Restriction(n * n, measured, dtype=complex)
fourier = pylops.signalprocessing.FFT2D((n, n), engine="scipy")
places = 0.6 * 1j ** np.arange(4)
coils = [np.exp(-2 * abs(x + 1j * y - at) ** 2 + 3j * (x * at.imag + y * at.real)) for at in places]
op = pylops.VStack([sample @ fourier @ pylops.Diagonal(coil, dtype=complex) for coil in coils])
b, _ = add_noise(op @ truth.ravel(), 0.01, rng)

results = {
    "truth": truth,
    "zero-filled": np.reshape(op.H @ b, (n, n)) / np.sum(np.abs(coils) ** 2, axis=0),
    "total_variation": total_variation(op, b, dims=(n, n))[0],
    "reconstruct": reconstruct(op, b, dims=(n, n))[0],
}

figure, axes = plt.subplots(1, 4, figsize=(12, 3.6), layout="constrained")
for ax, (name, picture) in zip(axes, results.items(), strict=True):
    error = np.linalg.norm(picture - truth) / np.linalg.norm(truth)
    ax.imshow(abs(picture), "gray", vmin=0.2, vmax=1)
    ax.set(title=f"{name}\nerror {error:.3f}" if error else name, xticks=[], yticks=[])
figure.savefig("multicoil_mri.png")
