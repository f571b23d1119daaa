"""The compiled engine. The loops and their compiler are loaded with the first plan."""

from .dense import DensePlan, suits_dense_plan
from .layout import plan_layout
from .plan import FusedPlan, numba_works
from .stencil import StencilPlan

__all__ = [
    "DensePlan",
    "FusedPlan",
    "StencilPlan",
    "numba_works",
    "plan_layout",
    "suits_dense_plan",
]
