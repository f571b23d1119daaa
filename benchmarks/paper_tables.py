"""Rerun the paper's seven tables, and print our figures beside the printed ones.

    python benchmarks/paper_tables.py [--quick]

The printed figures are from Beik, Jbilou, Najafi-Kalyani and Reichel, arXiv:1907.08811.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import scenes
from measure import describe_machine, duration, header, row, size, timed

from pylops_tensor import ConvergenceWarning, gkb_tikhonov, hessenberg_tikhonov, problems

METHODS: dict[str, Callable[..., Any]] = {
    "Algorithm 2": gkb_tikhonov,
    "Algorithm 3": functools.partial(gkb_tikhonov, rule="discrepancy"),
    "HT": hessenberg_tikhonov,
    "FHT": functools.partial(hessenberg_tikhonov, flexible=True),
}

# Per table: example and xtol; then per shape and noise level, each method's (k, error, seconds).
# fmt: off
TABLES: list[tuple[int, float | None, dict[tuple[Any, float], list[tuple[int, float, float]]]]] = [
    (1, None, {
        ((100,) * 3, 1e-2): [(39, .111, 2.31), (66, .0754, 3.34), (11, .0751, 3.62), (5, .0625, .98)],
        ((100,) * 3, 1e-3): [(134, .0448, 7.53), (126, .0449, 6.49), (24, .0257, 34.84), (8, .0233, 2.35)],
        ((150,) * 3, 1e-2): [(37, .118, 7.03), (103, .0588, 17.28), (11, .074, 12.32), (5, .0633, 3.34)],
        ((150,) * 3, 1e-3): [(178, .0402, 36.89), (193, .033, 36.97), (21, .0321, 72.95), (8, .0261, 8.15)],
        ((180,) * 3, 1e-2): [(36, .119, 11.13), (127, .0538, 35.85), (11, .0755, 21.45), (5, .0613, 5.66)],
        ((180,) * 3, 1e-3): [(154, .0418, 58.64), (231, .0288, 73.47), (22, .0289, 134.51), (7, .0291, 11.65)],
    }),
    (2, None, {
        (scenes.CUBE, 1e-2): [(6, .0354, 14.31), (6, .0354, 19.57)],
        (scenes.CUBE, 1e-3): [(20, .0172, 57.03), (20, .0172, 65.44)],
    }),
    (2, 2e-2, {
        (scenes.CUBE, 1e-2): [(4, .0385, 7.45), (4, .0388, 14.39), (4, .0677, 27.01), (2, .0628, 26.81)],
        (scenes.CUBE, 1e-3): [(4, .0357, 7.47), (4, .0365, 14.49), (4, .044, 26.67), (2, .0385, 25.3)],
    }),
    (3, None, {
        (scenes.PICTURE, 1e-2): [(13, .0531, .08), (13, .0532, 1.03), (12, .0646, 8.71), (5, .0658, 2.25)],
        (scenes.PICTURE, 1e-3): [(52, .0263, 3.78), (63, .0246, 5.62), (13, .0597, 10.64), (6, .0641, 3.02)],
    }),
    (3, 2e-2, {
        (scenes.PICTURE, 1e-2): [(6, .074, .41), (6, .0737, .49), (9, .0788, 4.09), (6, .0654, 2.86)],
        (scenes.PICTURE, 1e-3): [(6, .0732, .38), (6, .0734, .5), (9, .0784, 4.14), (6, .0642, 2.87)],
    }),
    (4, None, {
        (scenes.CUBE, 1e-2): [(18, .0798, 58.76), (18, .0797, 70.09)],
        (scenes.CUBE, 1e-3): [(31, .0562, 96.14), (35, .0522, 695.76)],
    }),
    (4, 3e-2, {
        (scenes.CUBE, 1e-2): [(6, .139, 17.73), (6, .138, 26.31), (6, .261, 54.83), (4, .14, 57.04)],
        (scenes.CUBE, 1e-3): [(6, .137, 17.74), (6, .138, 26.52), (6, .244, 54.94), (4, .138, 57.96)],
    }),
]
# fmt: on


def build(example: int, shape: tuple[int, ...], level: float) -> problems.Example:
    if example == 1:
        return problems.collocation_example(shape[0], level, rng=0)
    if example == 3:
        return problems.color_stein_example(scenes.picture(shape), level, rng=0)
    degrade = problems.cube_sylvester_example if example == 2 else problems.cube_stein_example
    return degrade(scenes.cube(shape), level, rng=0)


def shrunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """For the quick mode. Collocation orders stay even, and so singular."""
    return tuple(n if n < 50 else 2 * (n // 20) for n in shape)


def main(quick: bool) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    for number, (example, xtol, cases) in enumerate(TABLES, start=1):
        stop = f"a relative change of {xtol:g}" if xtol else "the discrepancy"
        print(f"\n### Table {number}: Example {example}, stopped by {stop}")
        header("shape", "noise", "method", "k", "paper", "error", "paper", "time", "paper")
        options = {"xtol": xtol, "maxiter": 40} if xtol else {}
        for (shape, level), printed in cases.items():
            case = build(example, shrunk(shape) if quick else shape, level)
            for (name, solve), (k, error, seconds) in zip(METHODS.items(), printed, strict=False):
                run = functools.partial(solve, case.op, case.b, case.noise_norm, **options)
                (x, info), time = timed(run)
                steps = (
                    info.iterations if info.converged else f"{info.iterations} ({info.status.name})"
                )
                cells = (
                    steps,
                    k,
                    f"{case.error(x):.4f}",
                    f"{error:.4f}",
                    duration(time),
                    f"{seconds:g} s",
                )
                row(size(x.shape), f"{level:.1%}", name, *cells)

    print("\n### Example 1 without regularisation, at the k printed for Algorithm 3")
    header("shape", "noise", "k", "error", "paper", "difference")
    for (shape, level), (_, (k, error, _), *_) in TABLES[0][2].items():
        case = build(1, shrunk(shape) if quick else shape, level)
        ours = case.error(gkb_tikhonov(case.op, case.b, mu=0, maxiter=k)[0])
        row(
            size(case.b.shape),
            f"{level:.1%}",
            k,
            f"{ours:.4f}",
            f"{error:.4f}",
            f"{ours / error - 1:+.1%}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a tenth of each long axis")
    main(parser.parse_args().quick)
