"""When an iteration stops, and how much it may store."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .. import _memory
from .._checks import real_number, whole_number
from .._rules.rules import Fixed, Rule
from .system import FAINT, LinearSystem

WORK_VECTORS = 7  # of Golub-Kahan


@dataclass(frozen=True)
class Stopping:
    maxiter: int
    xtol: float | None = None
    rtol: float | None = None
    max_memory: float | None = None
    reorth: bool = False
    is_watched: bool = False  # whether a callback sees each iterate

    @classmethod
    def checked(cls, rule: Rule, maxiter: Any, xtol: Any, rtol: Any, max_memory: Any) -> Stopping:
        if rtol is not None and (not isinstance(rule, Fixed) or xtol is not None):
            raise ValueError("rtol is the accuracy for a fixed mu. It needs mu, and excludes xtol.")
        if max_memory != math.inf and max_memory is not None:
            max_memory = real_number(max_memory, "max_memory")
        return cls(
            whole_number(maxiter, "maxiter"),
            None if xtol is None else real_number(xtol, "xtol"),
            None if rtol is None else real_number(rtol, "rtol"),
            max_memory,
        )

    def accuracy(self, system: LinearSystem) -> float:
        """By default half of the digits, of the signal if that lies on a large constant."""
        if self.rtol is not None:
            return self.rtol
        eps, contrast = system.op.eps, system.contrast
        return math.sqrt(eps) * (max(contrast, 10 * math.sqrt(eps)) if contrast < FAINT else 1)

    def basis_capacity(self, system: LinearSystem, work_vectors: int = WORK_VECTORS) -> int:
        """How many solution vectors may be stored, the same on every process."""
        comm, op = system.comm, system.op
        largest = max(op.domain.vector_bytes, op.range.vector_bytes)
        neighbours = comm.ranks_on_this_machine()
        ample = 4 * (self.maxiter + work_vectors) * largest * neighbours
        room = _memory.room_for(ample) / neighbours - work_vectors * largest
        budget = room / 2 if self.max_memory is None else min(self.max_memory, 0.9 * room)
        return min(comm.allgather(max(0, int(budget // max(1, op.domain.vector_bytes)))))
