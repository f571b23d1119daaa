"""
A cube on several ranks
=======================

Each rank reads only its own slab of a ``.npy`` file, and writes its own slab of the result. With
the ``mpi`` extra::

    UCX_TLS=self,sm OMP_NUM_THREADS=1 mpiexec.gforker -n 2 python tutorials/distributed_cube.py

On a cluster, use its own launcher. The data is the Indian Pines scene by M. F. Baumgardner,
L. L. Biehl and D. A. Landgrebe (Purdue University, 2015, doi:10.4231/R7RX991C, CC BY 3.0).
"""

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray
from tensorly.datasets import load_indian_pines

from pylops_tensor import KroneckerProduct, gkb_tikhonov
from pylops_tensor.distributed import MPIKroneckerProduct
from pylops_tensor.plotting import plot_before_after
from pylops_tensor.problems import add_noise, gaussian_toeplitz

comm = MPI.COMM_WORLD
factors = [gaussian_toeplitz(145, 4, 1.3), gaussian_toeplitz(145, 4, 1.3), np.eye(200)]

# %%
# Rank 0 plays the instrument, and leaves a blurred cube on disk.
noise_norm = None
if comm.rank == 0:
    blurred = KroneckerProduct(factors) @ np.asarray(load_indian_pines().tensor)
    noisy, noise_norm = add_noise(blurred, 0.002, rng=0)
    np.save("blurred_cube.npy", noisy)
    np.lib.format.open_memmap("restored_cube.npy", "w+", float, noisy.shape)
    del blurred, noisy
noise_norm = comm.bcast(noise_norm)

# %%
# Every rank has the whole factors, which are small. The operator says which rows are its own.
op = MPIKroneckerProduct(factors)
slab = np.load("blurred_cube.npy", mmap_mode="r")[op.local_rowsd]
b = DistributedArray(op.dimsd, local_array=np.array(slab))

x, info = gkb_tikhonov(op, b, noise_norm, show=True)

restored = np.load("restored_cube.npy", mmap_mode="r+")
restored[op.local_rows] = x.local_array
restored.flush()
comm.Barrier()

if comm.rank == 0:
    band = np.load("blurred_cube.npy", mmap_mode="r")[..., 25]
    ax = plot_before_after(band, restored[..., 25], labels=("band 25, blurred", "restored"))
    ax.figure.set_size_inches(8, 4.3)
    ax.figure.savefig("distributed_cube.png")
