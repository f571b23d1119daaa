"""The numba engine. numba itself is loaded with the first plan."""

from .layout import plan_layout
from .plan import FusedPlan, numba_works

__all__ = ["FusedPlan", "numba_works", "plan_layout"]
