"""
One sharp picture from several coarse frames
============================================

A camera with large pixels takes four frames, each shifted by a fraction of a pixel. Every frame is
a shift, a blur and a decimation of the scene, and ``reconstruct`` inverts all of them together.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.ndimage
import skimage.data

from pylops_tensor import reconstruct
from pylops_tensor.problems import add_noise

n, factor = 144, 3
truth = skimage.data.camera()[60 : 60 + n, 180 : 180 + n] / 255
centres = np.arange(n * n).reshape(n, n)[3:-3:factor, 3:-3:factor]

pixel = pylops.signalprocessing.Convolve2D((n, n), np.ones((3, 3)) / 9, offset=(1, 1))
decimate = pylops.Restriction(n * n, centres.ravel())


def frame(down: int, right: int) -> pylops.LinearOperator:
    return decimate @ pixel @ pylops.Roll((n, n), 0, down) @ pylops.Roll((n, n), 1, right)


op = pylops.VStack([frame(*shift) for shift in ((0, 0), (1, -1), (-1, 0), (0, 1))])
b, _ = add_noise(op @ truth.ravel(), 0.01, rng=0)
sharp, info = reconstruct(op, b, dims=(n, n))
print(info.message)

# %%
# No frame sees the outermost pixels, so the comparison leaves them out.
first = b.reshape(4, *centres.shape)[0]
enlarged = scipy.ndimage.map_coordinates(first, np.indices((n, n)) / factor - 1, mode="nearest")
inside = np.s_[4:-4, 4:-4]
figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.9), layout="constrained")
pictures = {"truth": truth, "one frame, cubic splines": enlarged, "reconstruct": sharp}
for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
    error = np.mean((picture - truth)[inside] ** 2)
    ax.imshow(picture[inside], "gray", vmin=0, vmax=1)
    ax.set(title=f"{name}: {-10 * np.log10(error):.1f} dB" if error else name, xticks=[], yticks=[])
figure.savefig("super_resolution.png")
