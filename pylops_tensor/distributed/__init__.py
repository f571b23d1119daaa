"""Tensor operators for pylops-mpi, on tensors that are split along axis 0.

`pylops_tensor.gkb_tikhonov`, `pylops_tensor.total_variation`, `pylops_tensor.bounded_tikhonov` and
`pylops_tensor.sparse_inversion` solve with these, and with any other pylops-mpi operator.
"""

try:
    import pylops_mpi  # noqa: F401
except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI library
    raise ImportError(
        "pylops_tensor.distributed needs pylops-mpi and a working MPI. Install the extra "
        'pylops-tensor[mpi]: `pip install ".[mpi]"` in a checkout, or '
        "`pip install pylops-mpi mpi4py mpich`."
    ) from error

from ._operators import MPIKroneckerProduct, MPIStein, MPISylvester

__all__ = ["MPIKroneckerProduct", "MPIStein", "MPISylvester"]
