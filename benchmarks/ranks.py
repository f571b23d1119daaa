"""One single-threaded rank against two.

    python benchmarks/ranks.py          # gkb_tikhonov on the 1019x1337x33 Stein problem
    python benchmarks/ranks.py priors   # the other solvers on a blurred cube

It launches itself with the mpi extra's mpiexec.gforker, which opens no network port.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from measure import describe_machine, duration, header, peak_resident_bytes, row, timed

import pylops_tensor
from pylops_tensor import gkb_tikhonov, problems

STEPS = 20
ROUNDS = 3
MEMORY = {"stored": 2**40, "dropped": 0}
CUBE = (128, 128, 128)
PRIORS = "total_variation", "bounded_tikhonov", "sparse_inversion"


def write_data(path: str) -> None:
    import scenes

    np.save(path, problems.cube_stein_example(scenes.cube(), 1e-3, rng=0).b)


def solve_on_rank(path: str, basis: str) -> None:
    from pylops_mpi import DistributedArray

    from pylops_tensor.distributed import MPIStein

    warnings.simplefilter("ignore")
    dims = np.load(path, mmap_mode="r").shape
    op = MPIStein(list(map(problems.uniform_toeplitz, dims, (12, 2, 6))))
    b = DistributedArray(dims, local_array=np.array(np.load(path, mmap_mode="r")[op.local_rowsd]))
    op.H @ (op @ b).ravel()  # loads the compiled loops
    noise_norm = 1e-3 * float(b.norm())
    options = {"maxiter": STEPS, "max_memory": MEMORY[basis]}
    (_, info), seconds = timed(lambda: gkb_tikhonov(op, b, noise_norm, **options))
    figures = op.base_comm.gather((seconds, peak_resident_bytes(), info.residual_norm))
    if op.rank == 0:
        print(json.dumps(np.max(figures, axis=0).tolist()))


def solve_with_prior(name: str) -> None:
    """To the end, with the choice of mu: spikes for sparsity, and else blocks."""
    from pylops_mpi import DistributedArray

    from pylops_tensor.distributed import MPIKroneckerProduct

    rng = np.random.default_rng(0)
    truth = np.kron(rng.integers(0, 3, [n // 16 for n in CUBE]), np.ones((16, 16, 16)))
    width = 1.5
    if name == "sparse_inversion":  # under the wider blur, it takes minutes to close its gap
        truth, width = rng.uniform(1, 2, CUBE) * (rng.random(CUBE) < 0.002), 0.8
    factors = [problems.gaussian_toeplitz(n, 4, width) for n in CUBE]
    b, noise_norm = problems.add_noise(pylops_tensor.KroneckerProduct(factors) @ truth, 0.05, 0)
    op, b = MPIKroneckerProduct(factors), DistributedArray.to_dist(b)
    (x, info), seconds = timed(lambda: getattr(pylops_tensor, name)(op, b, noise_norm))
    error = np.linalg.norm(x.asarray() - truth) / np.linalg.norm(truth)
    assert info.converged
    if op.rank == 0:
        print(json.dumps([seconds, info.iterations, info.mu, error]))


def priors() -> None:
    describe_machine()
    header("solver", "1 rank", "2 ranks", "gain", "steps", "mu", "error")
    for name in PRIORS:
        one, two = (json.loads(launch(n, "prior", name)) for n in (1, 2))
        both = (f"{a:.4g}, {b:.4g}" for a, b in zip(one[1:], two[1:], strict=True))
        row(name, duration(one[0]), duration(two[0]), f"{one[0] / two[0]:.2f}x", *both)


def launch(ranks: int, *arguments: str) -> bytes:
    launcher = Path(sys.executable).with_name("mpiexec.gforker")
    command = [launcher, "-n", str(ranks), sys.executable, __file__, *arguments]
    environment = os.environ | {"UCX_TLS": "self,sm", "OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, env=environment, timeout=1200)


def main() -> None:
    describe_machine()
    header("basis", "1 rank", "2 ranks", "gain", "memory, 1 rank", "each of 2", "share")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "b.npy"))
        launch(1, "write", path)  # in its own process, as children inherit the peak memory
        for basis in MEMORY:
            runs = [[json.loads(launch(n, basis, path)) for n in (1, 2)] for _ in range(ROUNDS)]
            one, two = np.median(runs, axis=0)
            assert np.isclose(one[2], two[2], rtol=1e-6)
            times = duration(one[0]), duration(two[0]), f"{one[0] / two[0]:.2f}x"
            row(
                basis,
                *times,
                f"{one[1] / 1e9:.2f} GB",
                f"{two[1] / 1e9:.2f} GB",
                f"{two[1] / one[1]:.0%}",
            )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", path]:
            write_data(path)
        case ["priors"]:
            priors()
        case ["prior", name]:
            solve_with_prior(name)
        case [basis, path]:
            solve_on_rank(path, basis)
        case _:
            main()
