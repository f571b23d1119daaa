"""`solve` beside SciPy, and on models with published Hankel singular values.

python benchmarks/equations.py [FOLDER]

FOLDER may hold models of the SLICOT collection (Chahlaoui and Van Dooren, 2002) as slicot_*.npz,
with the arrays A, B, C and hsv.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from measure import describe_machine, duration, header, peak_allocation, race, row, timed

from pylops_tensor import Sylvester, solve


def convection_diffusion(n: int) -> scipy.sparse.sparray:
    """``-0.02 u'' + u'`` on the unit interval, with upwind differences."""
    diffusion, drift = 0.02 * (n + 1) ** 2, n + 1.0
    bands = [-diffusion - drift, 2 * diffusion + drift, -diffusion]
    return scipy.sparse.diags_array(bands, offsets=(-1, 0, 1), shape=(n, n))


def compare(name: str, factors: list, b: np.ndarray, peer_name: str, peer: partial) -> None:
    """A new operator pays for its decompositions; `op` has them already."""

    def afresh() -> np.ndarray:
        return solve(Sylvester(factors), b)[0]

    op = Sylvester(factors)
    (x, _), cold = timed(partial(solve, op, b))
    theirs, new, again = race(peer, afresh, partial(solve, op, b), rounds=3)
    residual = np.linalg.norm(op @ x - b) / np.linalg.norm(b)
    tensors = peak_allocation(partial(solve, op, b)) / b.nbytes
    times = [f"{duration(t)} ({theirs / t:.1f}x)" for t in (cold, new, again)]
    row(name, f"`{peer_name}`, {duration(theirs)}", *times, f"{residual:.0e}", f"{tensors:.1f}")


def speed() -> None:
    rng = np.random.default_rng(0)
    header("equation", "SciPy", "first call", "new operator", "next `b`", "residual", "tensors")
    a, b, c = rng.standard_normal((3, 1500, 1500))
    a, b = (each + 60 * np.eye(1500) for each in (a, b))
    peer = partial(scipy.linalg.solve_sylvester, a, b.T, c)
    compare("dense, 1500x1500", [a, b], c, "solve_sylvester", peer)

    factor, source = convection_diffusion(100), np.ones((100, 100, 100))
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(factor, factor), factor, format="csr")
    peer = partial(scipy.sparse.linalg.bicgstab, matrix, source.ravel(), rtol=1e-10)
    compare("convection-diffusion, 100³", [factor] * 3, source, "bicgstab", peer)


def hankel_values(folder: Path) -> None:
    header("model", "order", "relative error of the three largest Hankel values")
    for path in sorted(folder.glob("slicot_*.npz")):
        model = np.load(path)
        a, b, c = model["A"], model["B"], model["C"]
        reachability = solve(Sylvester([a, a]), -b @ b.T)[0]
        observability = solve(Sylvester([a.T, a.T]), -c.T @ c)[0]
        values = np.sort(np.abs(np.linalg.eigvals(reachability @ observability)))[:-4:-1] ** 0.5
        row(path.stem, len(a), f"{np.abs(values / model['hsv'].ravel()[:3] - 1).max():.0e}")


if __name__ == "__main__":
    describe_machine()
    speed()
    for argument in sys.argv[1:]:
        hankel_values(Path(argument))
