"""
A star field
============

Stars span many decades of brightness, their photons are counted, and the sensor has hot pixels.
`restore` is told none of this. Richardson-Lucy knows of the photons, but sharpens the noise of the
sky along with the stars, and takes each hot pixel for one more.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import skimage.restoration

from pylops_tensor import restore

rng = np.random.default_rng(0)
y, x = np.indices((160, 160))
radius = np.hypot(y - 70, (x - 90) / 1.4)
arms = 1 + 0.6 * np.sin(2 * np.arctan2(y - 70, x - 90) + radius / 3)
sky = 100 + 250 * np.exp(-radius / 14) * arms
truth = sky.copy()
truth[tuple(rng.integers(8, 152, (2, 40)))] += np.geomspace(1e3, 3e6, 40)

psf = (1 + (np.hypot(*np.indices((21, 21)) - 10) / 2.5) ** 2) ** -2.5
psf /= psf.sum()
image = rng.poisson(scipy.signal.fftconvolve(np.pad(truth, 10, "edge"), psf, "valid"))
image[rng.random(image.shape) < 0.002] += 3000

# %%
# The message says what was found. Richardson-Lucy gets a padded image, since it takes the outside
# for dark.
restored, info = restore(image, psf)
print(info.message)
padded = np.pad(1.0 * image, 30, "symmetric")
peer = skimage.restoration.richardson_lucy(padded, psf, 30, clip=False)[30:-30, 30:-30]

# %%
# The error is measured between the stars, where a faint galaxy lies. The scale is logarithmic.
is_between = scipy.signal.convolve2d(truth > sky, np.ones((9, 9)), "same") == 0
panels = {"truth": truth, "image": image, "Richardson-Lucy": peer, "restore": restored}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
for ax, (name, picture) in zip(axes, panels.items(), strict=True):
    error = np.sqrt(np.mean((picture - truth)[is_between] ** 2))
    ax.imshow(np.maximum(picture, 1), "magma", norm="log", vmin=70, vmax=1500)
    ax.set(title=f"{name}: error {error:.3g}" if error else name, xticks=[], yticks=[])
figure.savefig("star_field.png")
print(f"Flux of the result over the true one: {restored.sum() / truth.sum():.4f}")
