"""Every compiled path with a sound compiler, then with one that fails to compile, or to load."""

import sys

import numpy as np
import pytest
import scipy.signal
from references import by_tensordot, distance
from test_processes import data, smooth

import pylops_tensor as pt
from pylops_tensor._kernels import fused, patches
from pylops_tensor._kernels.convolution import Convolution
from pylops_tensor._kernels.fused import availability, compiler
from pylops_tensor._operators.base import kernels_of


def update(kind, factors):
    """It adds to its output, which shows any work that is done twice."""
    x = data(*map(len, factors))
    out = np.ones(x.size)
    kernels_of(kind(factors))[0].update(x.ravel(), out, 2.0, out, 3.0)
    return distance(out, 2 * by_tensordot(kind, factors, x) + 3)


def stencil():
    x, weights, out = data(400, 400), data(3, 3), np.ones(400**2)
    Convolution(weights, (1, 1), x.shape, x.shape).update(x.ravel(), out, 1.0, out, 1.0)
    return distance(out, scipy.signal.correlate(x, weights, "same") + 1)


def denoiser():
    x, out = data(1, 1, 64, 64, dtype="f4"), np.empty((2, 1, 1, 64, 64), "f4")
    for each, patches.NUMBA_SIZE in zip(out, [np.inf, 0], strict=True):
        patches.denoise(x, x, x, np.full(1, 0.01), None, 0, each)
    return distance(*out) * 1e-10  # single precision, and ties among patches


PATHS = [
    lambda: update(pt.Sylvester, [smooth(400)] * 2),
    lambda: update(pt.Stein, [data(52, 52)] * 3),
    stencil,
    denoiser,
]


def refuse(code):
    raise RuntimeError("no executable memory")


assert max(path() for path in PATHS) < 1e-12 and fused.numba_works()

compiler._machine_code = refuse
for path in PATHS:
    compiler._VERSIONS.clear()
    availability.FAILURES.clear()
    insists = pt.Sylvester([smooth(30)] * 2, engine="numba")
    assert path() < 1e-12 and not fused.numba_works()
    with pytest.raises(ImportError, match="no executable memory"):
        insists @ data(30, 30)

for name in ("loops", "patch_loops", "compiler"):
    del sys.modules[f"{fused.__name__}.{name}"], vars(fused)[name]
sys.modules["llvmlite.binding"] = None
availability.FAILURES.clear()
availability._load.cache_clear()
assert max(path() for path in PATHS) < 1e-12 and not fused.numba_works()
with pytest.raises(ImportError, match="numba"):
    pt.Sylvester([smooth(30)] * 2, engine="numba")
