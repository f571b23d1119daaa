"""`PatchPrior` in each solver of pyproximal that takes a proximal map."""

import numpy as np
import pylops
import pytest
from references import distance

pyproximal = pytest.importorskip("pyproximal")
from pyproximal.optimization import bregman, primal, primaldual  # noqa: E402

from pylops_tensor.proximal import PatchPrior  # noqa: E402

CLEAN = np.tri(24).ravel()
B, EYE = np.random.default_rng(0).normal(CLEAN, 0.1), pylops.Identity(CLEAN.size)
SOLVERS = {
    "ProximalPoint": lambda run, f, g: run(g, B, 1.0, niter=1),
    "ProximalGradient": lambda run, f, g: run(f, g, B, niter=2),
    "AndersonProximalGradient": lambda run, f, g: run(f, g, B, tau=0.5, niter=2),
    "GeneralizedProximalGradient": lambda run, f, g: run([f], [g], B, 1.0, niter=2),
    "HQS": lambda run, f, g: run(f, g, B, np.array([2.0, 1.0]), niter=2),
    "ADMM": lambda run, f, g: run(f, g, B, 1.0, niter=3),
    "ADMML2": lambda run, f, g: run(g, EYE, B, EYE, B, 1.0, niter=3),
    "LinearizedADMM": lambda run, f, g: run(f, g, EYE, B, 1.0, 0.9, niter=3),
    "TwIST": lambda run, f, g: run(g, EYE, B, B, alpha=1.0, beta=1.0, niter=2),
    "DouglasRachfordSplitting": lambda run, f, g: run(f, g, B, 1.0, niter=3),
    "PPXA": lambda run, f, g: run([f, g], B, 1.0, niter=3),
    "ConsensusADMM": lambda run, f, g: run([f, g], B, 1.0, niter=3),
    "PrimalDual": lambda run, f, g: run(f, g, EYE, B, 0.9, 0.9, niter=3),
    "AdaptivePrimalDual": lambda run, f, g: run(f, g, EYE, B, 0.9, 0.9, niter=3),
    "Bregman": lambda run, f, g: run(f, g, B, primal.ADMM, niterouter=1, tau=1.0, niter=3),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_denoises(name):
    run = (vars(primal) | vars(primaldual) | vars(bregman))[name]
    x = SOLVERS[name](run, pyproximal.L2(b=B), PatchPrior((24, 24), sigma=0.01))
    assert distance(x[0] if isinstance(x, tuple) else x, CLEAN) < 0.8 * distance(B, CLEAN)


def test_a_step_for_each_pixel_is_refused():
    with pytest.raises(ValueError, match="tau"):
        PatchPrior((24, 24)).prox(B, np.linspace(1, 2, B.size))
