"""`solve` on trains, beside torchTT's AMEn and pyMOR's ADI if they are installed.

python benchmarks/low_rank.py FOLDER

FOLDER holds rail.npz and slicot_*.npz.
"""

import functools
import importlib.util
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from measure import describe_machine, duration, header, peak_allocation, race, row, timed
from recipes import parametric_diffusion, stencil

from pylops_tensor import KroneckerProduct, Sylvester, TensorTrain, solve


def residual(op: Any, x: TensorTrain, b: TensorTrain) -> str:
    return f"{(op @ x - b).norm() / b.norm():.0e}"


def torchtt_amen(factor: np.ndarray, order: int, rtol: float) -> TensorTrain:
    """With the best of its preconditioners."""
    import torch
    import torchtt

    unit = np.eye(len(factor))
    middle = np.array([[unit, factor], [0 * unit, unit]]).transpose(0, 2, 3, 1)
    cores = [middle[:1], *[middle] * (order - 2), middle[..., 1:]]
    op, b = torchtt.TT(list(map(torch.tensor, cores))), torchtt.ones([len(unit)] * order)
    x = torchtt.solvers.amen_solve(op, b, eps=rtol, preconditioner="c")
    return TensorTrain([core.numpy() for core in x.cores])


def pymor_adi(a: Any, e: Any, inputs: np.ndarray) -> TensorTrain:
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    equation = LyapunovEquation.from_matrices(a.tocsc(), None if e is None else e.tocsc(), inputs)
    root = equation.solve_lr(ADILyapunovSolver(adi_tol=1e-10)).to_numpy()
    return TensorTrain.from_cp([root, root])


def compare(name: str, op: Any, b: Any, rtol: float, peer: Callable[[], Any] | None) -> None:
    ours = functools.partial(solve, op, b, rtol=rtol)
    (x, _), first = timed(ours)
    cells = [
        max(x.ranks),
        residual(op, x, b),
        f"{peak_allocation(ours) / 1e6:.0f} MB",
        duration(first),
    ]
    if peer is None:
        return row(name, *cells, duration(timed(ours)[1]), "", "")
    theirs, seconds = timed(peer)
    warm, seconds = race(ours, peer, rounds=3) if seconds < 5 else (timed(ours)[1], seconds)
    return row(name, *cells, duration(warm), f"{seconds / warm:.1f}x", residual(op, theirs, b))


def speed(folder: Path) -> None:
    header(
        "equation", "rank", "residual", "memory", "first call", "warm", "gain", "peer's residual"
    )
    has = importlib.util.find_spec
    factor = 101**2 * stencil(100, drift=10 / 101)
    for order in 10, 20, 40:
        op, b = Sylvester([factor] * order), TensorTrain.from_cp([np.ones(100)] * order)
        peer = functools.partial(torchtt_amen, factor.toarray(), order, 1e-9)
        is_raced = has("torchtt") and order == 20
        compare(
            f"convection-diffusion, {order} axes of 100", op, b, 1e-9, peer if is_raced else None
        )

    rail = np.load(folder / "rail.npz")
    a, e = (
        scipy.sparse.csr_array((rail[f"{m}_data"], (rail[f"{m}_row"], rail[f"{m}_col"])))
        for m in "AE"
    )
    plate, heat = -scipy.sparse.kronsum(stencil(300), stencil(300)), np.ones((300**2, 1))
    for name, op, model in (
        (
            "steel profile of order 1,357",
            KroneckerProduct([a, e]) + KroneckerProduct([e, a]),
            (a, e, rail["B"]),
        ),
        ("Laplacian of order 90,000", Sylvester([plate, plate]), (plate, None, heat)),
    ):
        peer = functools.partial(pymor_adi, *model) if has("pymor") else None
        compare(name, op, TensorTrain.from_cp([-model[2], model[2]]), 1e-10, peer)

    op = parametric_diffusion(31, 5, 8, contrast=10)[0]
    b = TensorTrain.from_cp(list(map(np.ones, op.dims)))
    (x, _), seconds = timed(functools.partial(solve, op, b, rtol=1e-4))
    row(
        "diffusion with eight parameters",
        max(x.ranks),
        residual(op, x, b),
        "",
        duration(seconds),
        "",
        "",
        "",
    )


def hankel_values(folder: Path) -> None:
    header("model", "method", "relative error of the three largest Hankel values")
    for path in sorted(folder.glob("slicot_*.npz")):
        model = np.load(path)
        sides = (model["A"], model["B"]), (model["A"].T, model["C"].T)
        (p, info), (q, _) = (
            solve(Sylvester([a, a]), TensorTrain.from_cp([-b, b])) for a, b in sides
        )
        values = np.sort(abs(np.linalg.eigvals(p.todense() @ q.todense())))[:-4:-1] ** 0.5
        row(path.stem, info.method, f"{abs(values / model['hsv'].ravel()[:3] - 1).max():.0e}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="torchtt")
    describe_machine()
    hankel_values(Path(sys.argv[1]))
    speed(Path(sys.argv[1]))
