"""Telling a distributed problem by its types, without importing MPI."""

import sys
from typing import Any

_KINDS = (
    "DistributedArray",
    "StackedDistributedArray",
    "MPILinearOperator",
    "MPIStackedLinearOperator",
)


def is_distributed(value: Any) -> bool:
    module = sys.modules.get("pylops_mpi")
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in _KINDS))
