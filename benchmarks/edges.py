"""The speed of `total_variation`, beside solvers that are told its mu.

python benchmarks/edges.py
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import blocky
import numpy as np
import photographs
import pylops
import pyproximal
from ill_posed import parallel_beams
from measure import describe_machine, duration, header, row, timed

from pylops_tensor import ConvergenceWarning, total_variation
from pylops_tensor.problems import add_noise


class _Reached(Exception):
    pass


def time_to(target: float, objective: Callable, run: Callable, limit: float) -> float:
    """The seconds that `run(callback)` takes to reach `target`, or infinity after `limit`."""
    clock = {"spent": 0.0, "since": time.perf_counter(), "result": np.inf}

    def callback(x: np.ndarray) -> None:
        clock["spent"] += time.perf_counter() - clock["since"]
        if objective(x) <= target:
            clock["result"] = clock["spent"]
        if clock["result"] < np.inf or clock["spent"] > limit:
            raise _Reached
        clock["since"] = time.perf_counter()

    with suppress(_Reached):
        run(callback)
    return clock["result"]


def race_peers(
    op: Any, b: np.ndarray, mu: float, least: float, limit: float
) -> tuple[float, float]:
    """Each gets the best of a few settings, and stops the moment that it is within 0.1%."""
    gradient = pylops.Gradient(op.dims, kind="forward")
    norm = abs((op.H @ op).eigs(1, symmetric=True, tol=1e-2)[0]) ** 0.5

    def objective(x: np.ndarray) -> float:
        lengths = np.linalg.norm((gradient @ x).reshape(2, -1), axis=0)
        return np.sum((op @ x - b) ** 2) + mu * lengths.sum()

    def primal_dual(step: float, callback: Callable) -> None:
        scale = norm / 8**0.5  # gives both blocks one norm
        terms = [pyproximal.L2(b=b, sigma=2), pyproximal.L21(ndim=2, sigma=mu / scale)]
        stack = pyproximal.VStack(terms, nn=[b.size, gradient.shape[0]])
        pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(), stack, pylops.VStack([op, scale * gradient]), np.zeros(op.shape[1]),
            step / norm**2, 0.495 / step, niter=10**6, callback=callback,
        )  # fmt: skip

    def bregman(weight: float, callback: Callable) -> None:
        # It minimises the anisotropic variation, so it need not get there at all.
        regularisers = [pylops.FirstDerivative(op.dims, axis, kind="forward") for axis in (0, 1)]
        pylops.optimization.sparsity.splitbregman(
            op, b, regularisers, niter_outer=10**5, niter_inner=1, mu=2 * weight**2 / mu,
            epsRL1s=[weight] * 2, tol=0, iter_lim=4, callback=callback,
        )  # fmt: skip

    best = limit
    times = []
    for run, settings in ((primal_dual, (30, 100)), (bregman, (0.05,))):
        found = np.inf
        for setting in settings:
            found = min(found, time_to(1.001 * least, objective, partial(run, setting), best))
            best = min(best, found)
        times.append(found)
    return times[0], times[1]


def speed() -> None:
    truth = blocky.phantom(512)
    angles = np.linspace(0, np.pi, 30, endpoint=False)
    operators = {
        "Gaussian blur": pylops.signalprocessing.Convolve2D(
            truth.shape, photographs.gaussian(2, 15), (7, 7)
        ),
        "tomography, 30 angles": parallel_beams(512, angles) @ pylops.Identity(truth.shape),
    }
    header(
        "512x512",
        "steps",
        "given mu",
        "choosing mu, in such solves",
        "primal-dual",
        "`splitbregman`",
        "gain",
    )
    for name, op in operators.items():
        b = add_noise(op @ truth.ravel(), 0.01, 0)[0]
        total_variation(op, b, mu=1, maxiter=2)  # compiles
        (_, chosen), choosing = timed(partial(total_variation, op, b))
        (x, info), ours = timed(partial(total_variation, op, b, mu=chosen.mu))
        lengths = np.linalg.norm(
            (pylops.Gradient(truth.shape, kind="forward") @ x).reshape(2, -1), axis=0
        )
        reached = (
            info.residual_norm**2 + info.mu * lengths.sum()
        )  # above the minimum: in the peers' favour
        limit = 8 * ours if "blur" in name else 2 * ours
        peers = race_peers(op, b, info.mu, reached, limit)
        cells = [duration(t) if t < np.inf else "slower" for t in peers]
        gain = f"{min(peers) / ours:.1f}x" if min(peers) < np.inf else f"over {limit / ours:.0f}x"
        row(name, info.iterations, duration(ours), f"{choosing / ours:.1f}", *cells, gain)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    speed()
