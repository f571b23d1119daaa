"""
A stack from Zarr to Zarr
=========================

A light-sheet stack may be far larger than memory. With ``chunks``, `restore` reads only a sample,
and returns a Dask array that restores each tile when it is needed. This stack is small so that it
runs in a minute; the steps are the same for any size. It needs ``pip install ".[dask]" zarr``.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import zarr

from pylops_tensor import restore

# %%
# The specimen is a tissue with labelled membranes: the places that two cells are equally near to.
rng, shape = np.random.default_rng(0), (48, 160, 160)
is_nucleus = rng.random(shape) < 1e-4
nearest = scipy.ndimage.distance_transform_edt(~is_nucleus, None, False, True)
cell = np.ravel_multi_index(tuple(nearest), shape)
is_membrane = scipy.ndimage.morphological_gradient(cell, 2) > 0
truth = 10 + 300 * scipy.ndimage.gaussian_filter(1.0 * is_membrane, 0.6)

psf = scipy.ndimage.gaussian_filter(np.pad([[[1.0]]], 5), (1.8, 1.3, 1.3), mode="constant")
counts = rng.poisson(scipy.ndimage.gaussian_filter(truth, (1.8, 1.3, 1.3), radius=5))

folder = tempfile.TemporaryDirectory()
raw, restored = Path(folder.name, "raw.zarr"), Path(folder.name, "restored.zarr")
zarr.create_array(raw, shape=shape, chunks=(48, 80, 80), dtype="uint16")[:] = counts

# %%
# The call estimates noise and contrast from a few windows. "auto" keeps the chunks of the store.
stack = zarr.open_array(raw, mode="r")
lazy, info = restore(stack, psf, chunks="auto")
print(lazy)
print(info.message)

# %%
# Now the tiles are read, restored and written, a few at a time. Dask uses this machine's cores,
# or the workers of a ``distributed.Client`` if there is one.
lazy.astype("float32").to_zarr(restored)

# %%
# The tiles meet in the middle of this plane, between the red marks.
panels = {"truth": truth, "stack": stack, "restored in four tiles": zarr.open_array(restored)}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for ax, (name, volume) in zip(axes, panels.items(), strict=True):
    error = np.linalg.norm(volume[:] - truth) / np.linalg.norm(truth)
    ax.imshow(volume[24], "magma", vmin=0, vmax=300)
    ax.set(title=f"{name}: error {error:.2f}" if error else name, xticks=[], yticks=[])
axes[2].set(xticks=[79.5], yticks=[79.5], xticklabels=[], yticklabels=[])
axes[2].tick_params(color="red", length=7, width=2, top=True, right=True)
figure.savefig("zarr_stack.png")
folder.cleanup()
