"""The compiled engine. The loops and their compiler are loaded with the first plan."""

from .availability import EngineError, numba_works, require_numba
from .dense import DensePlan, suits_dense_plan
from .layout import plan_layout
from .plan import FusedPlan
from .stencil import StencilPlan

__all__ = [
    "DensePlan",
    "EngineError",
    "FusedPlan",
    "StencilPlan",
    "numba_works",
    "plan_layout",
    "require_numba",
    "suits_dense_plan",
]
