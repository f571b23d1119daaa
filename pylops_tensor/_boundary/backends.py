"""Where distributed problems plug into the boundary, which itself knows nothing of MPI."""

import sys
from collections.abc import Callable
from typing import Any

# Each gives a module with `communicator_of` and `check_system`, and imports it only when called.
LOADERS: dict[str, Callable[[], Any]] = {}

_KINDS = (
    "DistributedArray",
    "StackedDistributedArray",
    "MPILinearOperator",
    "MPIStackedLinearOperator",
)


def is_distributed(value: Any) -> bool:
    module = sys.modules.get("pylops_mpi")
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in _KINDS))


def backend_for(*inputs: Any) -> Any:
    """The module that checks these inputs, or None if they are all on one machine."""
    return LOADERS["pylops_mpi"]() if any(map(is_distributed, inputs)) else None
