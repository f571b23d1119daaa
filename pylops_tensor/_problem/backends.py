"""Where a problem's vectors lie. MPI is imported only for a problem that needs it."""

import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .._kernels.formula import Formula
from .._kernels.grid import Grid
from .._kernels.kernel import Kernel
from .._krylov.maps import Updater
from .._krylov.spaces import Communicator
from .._typing import Array, Shape

_KINDS = (
    "DistributedArray",
    "StackedDistributedArray",
    "MPILinearOperator",
    "MPIStackedLinearOperator",
)
_LONGEST_OPTION = 8  # entries. More make an array of weights or bounds


class Layout:
    """What works on vectors like x. This one holds them on one machine."""

    is_distributed = False

    def kernel_for(self, formula: Formula) -> Updater:
        return Kernel(formula)

    def grid(self, dims: Shape) -> Grid:
        return Grid(dims)

    def shaped(self, x: Array, shape: Shape) -> Any:
        """As the caller holds arrays."""
        return x.reshape(shape)


def is_distributed(value: Any) -> bool:
    module = sys.modules.get("pylops_mpi")
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in _KINDS))


def mpi_boundary(*problem: Any) -> Any:
    """The module that checks a distributed problem; None for any other."""
    if not any(map(is_distributed, problem)):
        return None
    from ..distributed import _system  # upwards, and only now: it needs MPI

    return _system


def communicator_of(op: Any, b: Any, x0: Any = None) -> Communicator:
    backend = mpi_boundary(op, b, x0)
    return backend.communicator_of(op, b, x0) if backend else Communicator()


def require_same_options(comm: Communicator, weights: Any, *options: Any) -> None:
    """After this, a check of the options raises on all ranks or on none. Weights may differ."""
    options += weights is None, is_distributed(weights)
    if comm.size > 1 and not comm.agree(tuple(map(_outline, options))):
        raise ValueError(
            "The ranks were given different options. noise_norm is the norm of the noise in the "
            "whole of b, not in one rank's slab; and an array is whole, or a DistributedArray."
        )


def _outline(option: Any) -> str:
    """Its value if that is short, and else its kind and shape."""
    if isinstance(option, np.ndarray | np.generic) and option.size <= _LONGEST_OPTION:
        option = option.tolist()
    if isinstance(option, list | tuple):
        return str(list(map(_outline, option)) if len(option) <= _LONGEST_OPTION else len(option))
    if is_dataclass(option):
        return str([type(option), *(_outline(getattr(option, f.name)) for f in fields(option))])
    if option is None or isinstance(option, str | int | float | range):
        return repr(float(option) if isinstance(option, int) else option)
    shape = getattr(option, "global_shape", getattr(option, "shape", None))
    return f"{is_distributed(option)} {shape}"
