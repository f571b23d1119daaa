"""Speed and memory against the peers, as Markdown tables.

    python benchmarks/speed.py [section ...]

It needs numba, JAX, scikit-image, 16 GB of memory and an otherwise idle machine.
"""

import functools
import subprocess
import sys
import warnings
from typing import Any

import colour_blur
import numpy as np
import peers
import photographs
import pylops
import scenes
from measure import describe_machine, duration, header, peak_allocation, race, row, size, timed
from pylops.optimization.basic import cgls
from scipy.sparse.linalg import lsqr

from pylops_tensor import (
    ConvergenceWarning,
    Stein,
    Sylvester,
    condition_bounds,
    gkb_tikhonov,
    problems,
    spectral_tikhonov,
)

partial = functools.partial


def banded(kind: type, dims: tuple[int, ...], radii: tuple[int, ...], **options: Any) -> Any:
    return kind(list(map(problems.uniform_toeplitz, dims, radii)), **options)


def run_lsqr(op: Any, b: np.ndarray, damp: float, steps: int) -> np.ndarray:
    return lsqr(op, b.ravel(), damp, atol=0, btol=0, conlim=0, iter_lim=steps)[0]


def products() -> None:
    header("operator", "shape", "SciPy", "numba", "gain", "NumPy", "gain", "one copy", "passes")
    for dims, stein, sylvester in [
        (scenes.PICTURE, (7, 2, 2), (7, 2, 2)),
        (scenes.CUBE, (12, 2, 6), (2, 2, 3)),
        ((3, 576, 787), (2, 7, 2), (2, 7, 2)),
        ((640, 480, 31), (7, 2, 2), (7, 2, 2)),
        ((30, 240, 320, 3), (1, 7, 2, 2), (1, 7, 2, 2)),
        ((2000, 2000), (7, 2), (7, 2)),
        ((24, 24, 5000), (2, 2, 7), (2, 2, 7)),
    ]:
        x = np.random.default_rng(0).random(dims)
        spare = x.copy()
        for kind, radii in ((Stein, stein), (Sylvester, sylvester)):
            ours = [banded(kind, dims, radii, engine=engine).dot for engine in ("numba", "numpy")]
            op = banded(kind, dims, radii)
            ways = [peers.by_csr(op), peers.by_ndimage(op), *ours]
            expected = ways[0](x)
            assert all(np.allclose(way(x), expected) for way in ways[1:])
            calls = [*(partial(way, x) for way in ways), partial(np.copyto, spare, x)]
            *others, fused, tiled, copy = race(*calls, warm=True)
            peer = min(others)
            gains = (cell for t in (fused, tiled) for cell in (duration(t), f"{peer / t:.1f}x"))
            row(
                kind.__name__,
                size(dims),
                duration(peer),
                *gains,
                duration(copy),
                f"{fused / copy:.1f}",
            )


def dense() -> None:
    large = np.random.default_rng(0).random((3000, 3000))
    header("dense Sylvester", "time", "GFLOP/s", "dgemm of order 3000", "share")
    for n in (80, 100, 128, 180):
        op, x = Sylvester([problems.collocation_matrix(n)] * 3), np.ones((n, n, n))
        ours, dgemm = race(partial(op.dot, x), partial(np.matmul, large, large), rounds=3)
        rate, peak = 6 * n**4 / ours / 1e9, 2 * 3000**3 / dgemm / 1e9
        row(size(op.dims), duration(ours), f"{rate:.0f}", f"{peak:.0f}", f"{rate / peak:.0%}")


def solves() -> None:
    header("ours", "k", "error", "time", "peer", "k", "error", "time", "gain", "gain, cold")

    def compare(example: Any, name: str, solve: Any, peer: str, steps: int, rival: Any) -> None:
        (x, info), error = solve(), example.error(rival())
        (ours, peers_time), cold = race(solve, rival, warm=True), race(solve, rival)
        left = name, info.iterations, f"{example.error(x):.4f}", duration(ours)
        gains = f"{peers_time / ours:.2f}x", f"{cold[1] / cold[0]:.2f}x"
        row(*left, peer, steps, f"{error:.4f}", duration(peers_time), *gains)

    example = problems.color_stein_example(scenes.picture(), 0.01, rng=0)
    b, composed = example.b, peers.stein_by_convolve1d(example.op)
    assert np.allclose(composed @ b.ravel(), example.op @ b.ravel())
    solve = partial(gkb_tikhonov, example.op, b, example.noise_norm)
    info, name = solve()[1], "`gkb_tikhonov`, colour Stein"
    rival = partial(run_lsqr, composed, b, info.damp, info.iterations)
    compare(example, name, solve, "`lsqr` on `Convolve1D`", info.iterations, rival)
    costs = cgls(composed, b, niter=info.iterations, tol=0)[-1]
    steps = int(np.argmax(costs <= 1.01 * example.noise_norm))
    peer = "`cgls` to the discrepancy", steps, lambda: cgls(composed, b, niter=steps, tol=0)[0]
    compare(example, name, solve, *peer)
    compare(example, 'the same, `rule="discrepancy"`', partial(solve, rule="discrepancy"), *peer)

    case = problems.collocation_example(100, 0.001, rng=0)

    def exact() -> Any:  # a new operator, so that the decomposition is timed too
        return spectral_tikhonov(Sylvester(case.op.factors), case.b, case.noise_norm)

    # Without damping, LSQR reaches a given error in the fewest steps.
    errors: list[float] = []
    gkb_tikhonov(
        case.op, case.b, mu=0, maxiter=250, callback=lambda x: errors.append(case.error(x))
    )
    steps = 1 + int(np.flatnonzero(np.array(errors) <= case.error(exact()[0]))[0])
    rival = partial(run_lsqr, peers.sylvester_by_matmul(case.op), case.b, 0, steps)
    compare(case, "`spectral_tikhonov`, Example 1", exact, "`lsqr` on `matmul`", steps, rival)


def theirs() -> None:
    """`gkb_tikhonov` and `lsqr` on one and the same PyLops operator."""
    truth = scenes.picture()
    dims, bell = truth.shape, peers.taps(problems.gaussian_toeplitz(15, 7, 2))

    def blur(psf: np.ndarray) -> Any:
        return pylops.signalprocessing.Convolve2D(dims, psf, (len(psf) // 2,) * 2, axes=(0, 1))

    along = partial(pylops.signalprocessing.Convolve1D, dims)
    gaussian = blur(np.outer(bell, bell))
    kept = np.flatnonzero(np.random.default_rng(0).random(truth.size) < 0.5)
    operators = {
        "`Convolve2D`, Gaussian": gaussian,
        "`Identity - Convolve1D @ Convolve1D`": pylops.Identity(dims)
        - along(bell, 7, 0) @ along(np.ones(5) / 3, 2, 1),
        "`Convolve2D`, disc of radius 7": blur(photographs.disc(7)),
        "`Convolve2D`, disc of radius 15": blur(photographs.disc(15)),
        "`Restriction @ Convolve2D`": pylops.Restriction(truth.size, kept) @ gaussian,
        "no structure": pylops.FunctionOperator(gaussian.matvec, gaussian.rmatvec, truth.size),
    }
    header("operator", "k", "`gkb_tikhonov`", "`lsqr`", "gain", "gain, cold")
    for name, op in operators.items():
        b, noise_norm = problems.add_noise(op @ truth.ravel(), 0.01, rng=0)
        solve = partial(gkb_tikhonov, op, b, noise_norm)
        x, info = solve()
        rival = partial(run_lsqr, op, b, info.damp, info.iterations)
        assert np.linalg.norm(rival() - x) < 1e-4 * np.linalg.norm(x)
        (ours, peer), cold = race(solve, rival, rounds=3, warm=True), race(solve, rival, rounds=1)
        gains = f"{peer / ours:.2f}x", f"{cold[1] / cold[0]:.2f}x"
        row(name, info.iterations, duration(ours), duration(peer), *gains)


def against_jax() -> None:
    def first_call(*arguments: object) -> float:
        command = [sys.executable, colour_blur.__file__, *map(str, arguments)]
        return float(subprocess.check_output(command))

    header("blur", "JAX by", "call", "`gkb_tikhonov`", "JAX", "gain")
    for blur, way in (("Gaussian", "slices of each axis"), ("disc", "FFTs"), ("disc", "slices")):
        op, b, noise_norm = colour_blur.problem(blur)
        x, info = gkb_tikhonov(op, b, noise_norm)
        told = blur, way, info.mu, info.iterations
        rival = partial(colour_blur.peer(*told), b)
        assert np.linalg.norm(rival() - x) < 1e-10 * np.linalg.norm(x)
        calls = {"warm": partial(gkb_tikhonov, op, b, noise_norm)}
        if blur == "Gaussian":
            calls["warm, by GCV"] = partial(gkb_tikhonov, op, b, rule="gcv")
        *times, peer = race(*calls.values(), rival, rounds=5 if len(calls) > 1 else 2, warm=True)
        pairs = {name: (time, peer) for name, time in zip(calls, times, strict=True)}
        if blur == "Gaussian":
            first = np.median([(first_call(blur), first_call(*told)) for _ in range(5)], axis=0)
            pairs |= {"first": first, "first, against JAX's warm": (first[0], peer)}
        for name, (ours, theirs) in pairs.items():
            row(blur, way, name, duration(ours), duration(theirs), f"{theirs / ours:.2f}x")


def large() -> None:
    steps, small = 20, (319, 427, 33)
    cases = [(scenes.CUBE, "float64"), (scenes.CUBE, "float32"), (small, "float64")]
    examples = [problems.cube_stein_example(scenes.cube(d).astype(t), 1e-3, 0) for d, t in cases]
    header("Stein cube", "type", "basis", "product", "per step", "peak memory", "in tensors")
    results = []
    for basis, limit in (("stored", 2**40), ("dropped", 0)):
        options = {"maxiter": steps, "max_memory": limit}
        runs = [partial(gkb_tikhonov, e.op, e.b, e.noise_norm, **options) for e in examples]
        once = race(*(partial(e.op.dot, e.b) for e in examples))
        times, peaks = race(*runs, rounds=3, warm=True), list(map(peak_allocation, runs))
        results.append((basis, times, peaks))
        for e, product, time, peak in zip(examples, once, times, peaks, strict=True):
            cells = duration(product), duration(time / steps), f"{peak / 1e6:.0f} MB"
            row(size(e.b.shape), e.b.dtype, basis, *cells, f"{peak / e.b.nbytes:.1f}")
    header("basis", "float32 gain", "float32 memory", "10x elements: time", "10x elements: memory")
    for basis, times, peaks in results:
        single = f"{times[0] / times[1]:.2f}x", f"{peaks[1] / peaks[0]:.1%}"
        row(basis, *single, f"{times[0] / times[2]:.1f}x", f"{peaks[0] / peaks[2]:.1f}x")


def one_off() -> None:
    script = (
        "import time, numpy as np, pylops_tensor as pt\n"
        "factors = map(pt.problems.uniform_toeplitz, {}, (7, 2, 2))\n"
        "op = pt.Stein(list(factors), engine='{}'); x = np.ones(op.dims)\n"
        "start = time.perf_counter(); op @ x; print(time.perf_counter() - start)"
    )
    header("one-off cost", "time")
    for name, engine in (("numba", "numba"), ("NumPy", "numpy")):
        printed = subprocess.check_output(
            [sys.executable, "-c", script.format(scenes.PICTURE, engine)]
        )
        row(f"first product in a new process: {name}", duration(float(printed)))
    op = banded(Stein, scenes.CUBE, (12, 2, 6))
    for name, case in (
        ("symmetric", op),
        ("non-normal", Stein([np.triu(f, -1) for f in op.factors])),
    ):
        seconds = timed(partial(condition_bounds, case))[1]
        row(f"`condition_bounds` at {size(op.dims)}, {name} factors", duration(seconds))


if __name__ == "__main__":
    sections = {
        each.__name__: each
        for each in (products, dense, solves, theirs, against_jax, large, one_off)
    }
    warnings.filterwarnings("ignore", "maxiter", ConvergenceWarning)
    describe_machine()
    for section in sys.argv[1:] or sections:
        sections[section]()
