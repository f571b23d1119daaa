"""A whole solve with a penalty, beside one `regularized_inversion` that is told its mu.

python benchmarks/penalties.py
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import photographs
import pylops
import skimage.data
from measure import describe_machine, duration, header, race, row, timed
from pylops.optimization.leastsquares import regularized_inversion

from pylops_tensor import gkb_tikhonov
from pylops_tensor.problems import add_noise

TRUTH = skimage.data.camera() / 255
DIMS = TRUTH.shape


def problems() -> Iterator[tuple[str, Any]]:
    is_kept = np.random.default_rng(0).random(DIMS) < 0.3
    is_kept[200:240, 300:360] = False
    picked = pylops.Restriction(TRUTH.size, np.flatnonzero(is_kept))
    yield "30% of the pixels, and a hole", picked @ pylops.Identity(DIMS)
    yield (
        "Gaussian blur",
        pylops.signalprocessing.Convolve2D(DIMS, photographs.gaussian(2, 15), (7, 7)),
    )


def regularisers(penalty: str) -> list[Any]:
    """The named penalties in PyLops' own terms."""
    kind = pylops.FirstDerivative if penalty == "gradient" else pylops.SecondDerivative
    return [kind(DIMS, axis, kind="forward") for axis in (0, 1)]


def peer(op: Any, b: np.ndarray, penalty: str, mu: float, steps: int) -> np.ndarray:
    options = {"iter_lim": steps, "atol": 0, "btol": 0, "conlim": 0}
    return regularized_inversion(op, b, regularisers(penalty), epsRs=[mu**0.5] * 2, **options)[
        0
    ].ravel()


def steps_to_match(op: Any, b: np.ndarray, penalty: str, mu: float, x: np.ndarray) -> int:
    """How many steps LSQR takes to come as close to the exact solution as `x` is."""
    exact = gkb_tikhonov(op, b, mu=mu, penalty=penalty, rtol=1e-10)[0]
    stack = pylops.VStack([op, *(mu**0.5 * each for each in regularisers(penalty))])
    solver = pylops.optimization.cls_basic.LSQR(stack)
    y = solver.setup(np.pad(b, (0, 2 * TRUTH.size)), niter=10**6, atol=0, btol=0, calc_var=False)
    while np.linalg.norm(y - exact) > np.linalg.norm(x - exact) and solver.iiter < 1500:
        y = solver.step(y)
    return solver.iiter


def main() -> None:
    header(
        "problem",
        "penalty",
        "rule",
        "error",
        "steps",
        "time",
        "peer's steps",
        "peer's time",
        "ratio",
    )
    for name, op in problems():
        b, noise_norm = add_noise(op @ TRUTH.ravel(), 0.02, rng=0)
        for penalty in ("gradient", "curvature"):
            for known in (noise_norm, None):
                solve = partial(
                    gkb_tikhonov, op, b, known, rule=None if known else "gcv", penalty=penalty
                )
                x, info = solve()
                steps = steps_to_match(op, b, penalty, info.mu, x)
                (ours,), theirs = (
                    race(solve, rounds=2),
                    timed(partial(peer, op, b, penalty, info.mu, steps))[1],
                )
                error = np.linalg.norm(x - TRUTH.ravel()) / np.linalg.norm(TRUTH)
                cells = (
                    info.iterations,
                    duration(ours),
                    steps,
                    duration(theirs),
                    f"{ours / theirs:.2f}",
                )
                row(name, penalty, info.rule, f"{error:.4f}", *cells)


if __name__ == "__main__":
    describe_machine()
    main()
