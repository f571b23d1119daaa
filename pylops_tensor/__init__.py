"""Tensor operators and self-tuning Tikhonov solvers for PyLops and SciPy."""

import importlib

from . import problems
from ._boundary import backends as _backends
from ._conditioning import ConditionBounds, condition_bounds
from ._imaging.deblur import deblur
from ._imaging.noise import estimate_noise
from ._imaging.restore import restore
from ._operators import base as _base
from ._operators.equations import KroneckerProduct, Stein, Sylvester
from ._operators.products import Einstein, ModeProduct, contracted_product, mode_product
from ._solvers.edges_and_bounds import bounded_tikhonov, total_variation
from ._solvers.gkb import GKBTikhonov, gkb_tikhonov
from ._solvers.hessenberg import hessenberg_tikhonov
from ._solvers.info import ConvergenceWarning, SolveInfo, Status
from ._solvers.processes import Bidiagonalization, HessenbergReduction, golub_kahan, hessenberg
from ._solvers.spectral import spectral_tikhonov
from ._solvers.well_posed import divide as _divide
from ._solvers.well_posed import inverse, solve

__version__ = "0.1.0"

_base.DIVISION["solver"] = _divide
_backends.LOADERS["pylops_mpi"] = lambda: importlib.import_module(".distributed._system", __name__)

__all__ = [
    "Bidiagonalization",
    "ConditionBounds",
    "ConvergenceWarning",
    "Einstein",
    "GKBTikhonov",
    "HessenbergReduction",
    "KroneckerProduct",
    "ModeProduct",
    "SolveInfo",
    "Status",
    "Stein",
    "Sylvester",
    "bounded_tikhonov",
    "condition_bounds",
    "contracted_product",
    "deblur",
    "estimate_noise",
    "gkb_tikhonov",
    "golub_kahan",
    "hessenberg",
    "hessenberg_tikhonov",
    "inverse",
    "mode_product",
    "problems",
    "restore",
    "solve",
    "spectral_tikhonov",
    "total_variation",
]
