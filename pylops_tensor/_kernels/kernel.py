"""A formula, ready to be applied by whichever engine suits it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Array, Engine
from . import vectors
from .blocked.plan import BlockedPlan
from .factor import Structure
from .formula import Form, Formula
from .fused import (
    DensePlan,
    EngineError,
    FusedPlan,
    numba_works,
    plan_layout,
    require_numba,
    suits_dense_plan,
)

# Smaller tensors do not repay the compilation.
NUMBA_SIZE = 2**17
_MOST_PLANS = 8

Plan = FusedPlan | DensePlan | BlockedPlan


class Kernel:
    """Computes ``out = a op(x) + c y``. Threads may share it."""

    def __init__(self, formula: Formula, engine: Engine = "auto") -> None:
        self.formula = formula
        self.engine = engine
        self._is_real = all(factor.dtype.kind != "c" for factor in formula.present)
        self._plans: dict[tuple[np.dtype, int], Plan] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.formula, self.engine)  # plans belong to one machine

    def __call__(self, x: Array, batch: int = 1) -> Array:
        """``op(x)`` as a new flat array."""
        out = np.empty(math.prod(self.formula.dimsd) * batch, x.dtype)
        self.update(x, out, batch=batch)
        return out

    def update(
        self,
        x: Array,
        out: Array,
        a: float = 1.0,
        y: Array | None = None,
        c: float = 0.0,
        batch: int = 1,
    ) -> float:
        """Set `out` and return its sum of squares.

        The arrays are flat, contiguous and of one type, which is complex if a factor is.
        `out` may be `y`, but not `x`.
        """
        inputs, outputs = (math.prod(d) * batch for d in (self.formula.dims, self.formula.dimsd))
        for array, size in ((x, inputs), (out, outputs), (out if y is None else y, outputs)):
            # The compiled loops check no index.
            if array.shape != (size,) or array.dtype != x.dtype or not array.flags.c_contiguous:
                raise ValueError(f"Expected {size} contiguous entries of type {x.dtype}.")
        if out.size == 0:
            return 0.0
        if self._is_real and x.dtype.kind == "c":
            x = vectors.as_real(x)
            out = vectors.as_real(out)
            batch = 2 * batch
            y = None if y is None else vectors.as_real(y)
        try:
            return self.plan(x.dtype, batch)(x, out, a, y, c)
        except EngineError:  # the next choice is NumPy's engine, unless numba's was asked for
            self._plans = {}
        return self.plan(x.dtype, batch)(x, out, a, y, c)

    def plan(self, dtype: np.dtype, batch: int = 1) -> Plan:
        plan = self._plans.get((dtype, batch))
        if plan is None:
            if len(self._plans) >= _MOST_PLANS:
                self._plans = {}
            plan = self._plans[dtype, batch] = self._choose(dtype, batch)
        return plan

    def _choose(self, dtype: np.dtype, batch: int) -> Plan:
        if self.engine == "numba":
            require_numba()
        formula = _without_identities(self.formula).batched(batch)
        size = math.prod(formula.dims)
        wanted = self.engine == "numba" or (self.engine == "auto" and size >= NUMBA_SIZE)
        layout = plan_layout(formula, dtype) if wanted and numba_works() else None
        # With very few, very long rows the scratch would outgrow the tensor itself.
        if layout is not None and layout.scratch_size <= max(size, 2**22):
            return FusedPlan(layout, dtype)
        if wanted and numba_works() and suits_dense_plan(formula, dtype):
            return DensePlan(formula, dtype)
        return BlockedPlan(formula, dtype)


def _without_identities(formula: Formula) -> Formula:
    if formula.form is Form.SUM:
        return formula
    factors = tuple(
        None if factor and factor.structure is Structure.IDENTITY else factor
        for factor in formula.factors
    )
    return replace(formula, factors=factors)
