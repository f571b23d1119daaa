"""`sparse_inversion` beside `fista`, and beside the tuned calls of tutorials.

python benchmarks/sparsity.py [FOLDER]

FOLDER holds seismic.npz, for the deblending.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pylops
from edges import time_to
from hand_tuned import sparse_tutorials
from measure import describe_machine, duration, header, row, timed
from photographs import gaussian

from pylops_tensor import sparse_inversion
from pylops_tensor.problems import add_noise


def speed() -> None:
    """`fista` is given its step size, and both are stopped the moment that they are within 0.1%."""
    rng, dims = np.random.default_rng(0), (256, 256)
    op = pylops.signalprocessing.Convolve2D(dims, gaussian(1.5, 11), (5, 5))
    b, noise_norm = add_noise(op @ (rng.random(dims) * (rng.random(dims) < 0.01)).ravel(), 0.02, 0)
    mu = 3 * noise_norm / b.size**0.5 * np.linalg.norm(gaussian(1.5, 11))

    def objective(x: np.ndarray) -> float:
        return np.sum((op @ x - b) ** 2) + mu * abs(x).sum()

    (x, _), first = timed(lambda: sparse_inversion(op, b, mu=mu))
    whole = timed(lambda: sparse_inversion(op, b, mu=mu))[1]
    fista = functools.partial(pylops.optimization.sparsity.fista, niter=10**5, alpha=1.0, tol=0)
    ours, theirs = (
        time_to(1.001 * objective(x), objective, run, 100)
        for run in (
            lambda callback: sparse_inversion(op, b, mu=mu, callback=callback),
            lambda callback: fista(op, b, eps=mu, callback=callback),
        )
    )
    header("256x256 stars", "to 0.1%", "`fista`", "gain", "to its proof", "in a first call")
    row(
        "Gaussian blur",
        *map(duration, (ours, theirs)),
        f"{theirs / ours:.1f}x",
        *map(duration, (whole, first)),
    )


def tutorials(folder: Path | None) -> None:
    header("tutorial", "its error", "its products", "our error", "our products")
    for name, op, truth, *calls in sparse_tutorials(folder):
        cells = []
        for call in calls:
            op.products = 0
            error = np.linalg.norm(call().ravel() - truth.ravel()) / np.linalg.norm(truth)
            cells += [f"{error:.3f}", op.products]
        row(name, *cells)


if __name__ == "__main__":
    describe_machine()
    speed()
    tutorials(Path(sys.argv[1]) if sys.argv[1:] else None)
