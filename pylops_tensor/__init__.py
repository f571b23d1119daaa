"""Tensor operators and self-tuning Tikhonov solvers for PyLops and SciPy."""

from . import priors, problems
from ._api.gkb import GKBTikhonov, gkb_tikhonov
from ._api.hessenberg import hessenberg_tikhonov
from ._api.nonlinear import bounded_tikhonov, sparse_inversion, total_variation
from ._api.processes import (
    Bidiagonalization,
    HessenbergReduction,
    golub_kahan,
    hessenberg,
)
from ._api.regularize import regularize
from ._api.spectral import spectral_tikhonov
from ._conditioning import ConditionBounds, condition_bounds
from ._equations.interface import inverse, solve
from ._imaging.blind.estimate_psf import estimate_psf
from ._imaging.blur import Blur
from ._imaging.linear.deblur import deblur
from ._imaging.noise.estimate import estimate_noise
from ._imaging.patches.restore import restore
from ._imaging.reconstruction.reconstruct import reconstruct
from ._kernels.locks import unlock_cached_properties as _unlock_cached_properties
from ._low_rank.train import TensorTrain
from ._operators.equations import KroneckerProduct, Stein, Sylvester
from ._operators.products import Einstein, ModeProduct
from ._posterior.interface import posterior
from ._posterior.result import Posterior
from ._products import contracted_product, mode_product
from ._run.info import ConvergenceWarning, SolveInfo, Status

_unlock_cached_properties(__name__)

__version__ = "0.1.0"

__all__ = [
    "Bidiagonalization",
    "Blur",
    "ConditionBounds",
    "ConvergenceWarning",
    "Einstein",
    "GKBTikhonov",
    "HessenbergReduction",
    "KroneckerProduct",
    "ModeProduct",
    "Posterior",
    "SolveInfo",
    "Status",
    "Stein",
    "Sylvester",
    "TensorTrain",
    "bounded_tikhonov",
    "condition_bounds",
    "contracted_product",
    "deblur",
    "estimate_noise",
    "estimate_psf",
    "gkb_tikhonov",
    "golub_kahan",
    "hessenberg",
    "hessenberg_tikhonov",
    "inverse",
    "mode_product",
    "posterior",
    "priors",
    "problems",
    "reconstruct",
    "regularize",
    "restore",
    "solve",
    "sparse_inversion",
    "spectral_tikhonov",
    "total_variation",
]
