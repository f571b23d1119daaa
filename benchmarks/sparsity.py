"""Quality and speed of `sparse_inversion`.

python benchmarks/sparsity.py [FOLDER]

FOLDER holds seismic.npz, for the deblending.
"""

import collections
import functools
import sys
from pathlib import Path

import numpy as np
import pylops
from edges import time_to
from hand_tuned import sparse_tutorials
from measure import describe_machine, duration, header, row, timed
from photographs import gaussian
from sparse_problems import problems

from pylops_tensor import sparse_inversion
from pylops_tensor.problems import add_noise

SEEDS = range(10, 18)  # the constants were chosen on 0 to 3
LEVELS = 0.05, 0.01, 0.1, 0.002


def quality() -> None:
    ratios = collections.defaultdict(list)
    for seed in SEEDS:
        for number, (name, op, truth, transform) in enumerate(problems(seed)):
            b, noise_norm = add_noise(op @ truth, LEVELS[(seed + number) % len(LEVELS)], seed)
            solve = functools.partial(sparse_inversion, op, b, transform=transform)
            results = [solve(), solve(noise_norm), solve(reweight=True)]
            results += [
                solve(mu=results[1][1].mu * 2**power) for power in np.arange(-2.5, 2.6, 0.75)
            ]
            errors = np.array([np.linalg.norm(x - truth) for x, _ in results])
            for key in (name, "all"):
                ratios[key].append(errors[:3] / np.delete(errors, 2).min())
    rules = "GCV", "UPRE", "reweighted"
    header(
        "problem", *(title for rule in rules for title in (f"{rule}: median", "90th percentile"))
    )
    for name in sorted(ratios, key="all".__eq__):
        row(name, *(f"{value:.2f}" for value in np.percentile(ratios[name], [50, 90], 0).T.flat))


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
    quality()
    tutorials(Path(sys.argv[1]) if sys.argv[1:] else None)
