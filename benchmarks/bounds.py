"""A whole `bounded_tikhonov` call, choosing mu included, beside one `nnls` that is told that mu.

python benchmarks/bounds.py [FOLDER]

FOLDER may hold nmr_t1t2_berea.npz, with the arrays tau1, tau2 and data: echoes of sandstone that
A. Mavridis measured (github.com/aris-mav/NMRInversions.jl).
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from measure import describe_machine, duration, header, race, row, timed

from pylops_tensor import KroneckerProduct, bounded_tikhonov

MOST_FOR_THE_PEER = 2500  # unknowns


def kernels(recovery: np.ndarray, echoes: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    return [1 - 2 * np.exp(-recovery[:, None] / times), np.exp(-echoes[:, None] / times)]


def problems(folders: list[str]) -> Iterator[tuple[str, list[np.ndarray], np.ndarray]]:
    for n in (32, 50, 100):
        times = np.logspace(-3, 1, n)
        factors = kernels(np.logspace(-3, 1, 16), np.linspace(1e-3, 2, 100), times)
        peaks = [np.exp(-((np.log10(times) + at) ** 2) / 0.08) for at in (0.5, 1, 1.5, 1.8)]
        clean = factors[0] @ (np.outer(*peaks[:2]) + np.outer(*peaks[2:])) @ factors[1].T
        noise = 0.01 * abs(clean).max() * np.random.default_rng(0).standard_normal(clean.shape)
        yield f"two peaks, {n}x{n}", factors, clean + noise
    for folder in folders:
        measured = np.load(Path(folder) / "nmr_t1t2_berea.npz")
        for n in (50, 100):
            factors = kernels(measured["tau1"], measured["tau2"], np.geomspace(1e-4, 10, n))
            yield f"Berea sandstone, {n}x{n}", factors, measured["data"].real.astype(float)


def compressed(factors: list[np.ndarray], b: np.ndarray, mu: float) -> tuple[np.ndarray, ...]:
    """The peer gets each factor's triangle for free, which leaves it fewer rows."""
    (q1, r1), (q2, r2) = map(np.linalg.qr, factors)
    size = r1.shape[1] * r2.shape[1]
    matrix = np.vstack([np.kron(r1, r2), mu**0.5 * np.eye(size)])
    return matrix, np.pad((q1.T @ b @ q2).ravel(), (0, size))


def main() -> None:
    header("T1-T2 map", "steps", "first call", "later calls", "`nnls`", "gain", "distance")
    for name, factors, b in problems(sys.argv[1:]):

        def ours(factors: list[np.ndarray] = factors, b: np.ndarray = b) -> tuple:
            return bounded_tikhonov(KroneckerProduct(factors), b)

        (x, info), first = timed(ours)
        (later,), cells = race(ours, rounds=1 if first > 1 else 3), ["", "", ""]
        if x.size <= MOST_FOR_THE_PEER:
            peer = partial(scipy.optimize.nnls, *compressed(factors, b, info.mu), maxiter=10**5)
            (expected, _), theirs = timed(peer)
            distance = np.linalg.norm(x.ravel() - expected) / np.linalg.norm(expected)
            cells = [duration(theirs), f"{theirs / later:.1f}x", f"{distance:.0e}"]
        row(name, info.iterations, duration(first), duration(later), *cells)


if __name__ == "__main__":
    describe_machine()
    main()
