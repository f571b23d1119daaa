"""What outliers cost under ``loss="robust"``, and what ``loss="poisson"`` gains on counts.

python benchmarks/losses.py
"""

import collections
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import blocky
import numpy as np
import pylops
import skimage.data
import sparse_problems
from ill_posed import parallel_beams
from measure import describe_machine, header, row

import pylops_tensor as pt
from pylops_tensor.problems import add_noise, gaussian_toeplitz

SEEDS = range(10, 14)  # the constants were chosen on 0 to 3
WILD = 0.08

Case = tuple[str, Callable, Any, np.ndarray]


def peaks(rng: np.random.Generator, n: int) -> np.ndarray:
    t = np.linspace(0, 1, n)[:, None]
    bells = np.exp(-0.5 * ((t - rng.uniform(0.1, 0.9, 3)) / rng.uniform(0.02, 0.08, 3)) ** 2)
    return bells @ rng.uniform(0.4, 1, 3)


def cases(seed: int) -> Iterator[Case]:
    """Name, solver, operator and truth. The operators that keep x positive come first."""
    rng = np.random.default_rng(seed)
    smooth = functools.partial(pt.gkb_tikhonov, penalty="curvature")
    yield "smooth curve", smooth, np.eye(300), peaks(rng, 300) + 0.02
    blur = gaussian_toeplitz(240, 12, 3)
    yield "blurred curve", pt.gkb_tikhonov, blur, peaks(rng, 240)
    yield "non-negative spectrum", pt.bounded_tikhonov, blur, peaks(rng, 240)
    yield "blurred steps", pt.total_variation, blur, blocky.steps(rng, 240, 5) ** 2
    beams = parallel_beams(32, np.linspace(0, np.pi, 24, endpoint=False))
    yield "tomography", pt.total_variation, beams @ pylops.Identity((32, 32)), blocky.phantom(32)
    yield "blurred lines", pt.sparse_inversion, blur, abs(sparse_problems.spikes(rng, 240, 6, 16))
    y, x = rng.integers(20, 90, 2)
    picture = skimage.data.camera()[::3, ::3][y : y + 64, x : x + 64] / 255
    slight = pt.KroneckerProduct([gaussian_toeplitz(64, 4, 1)] * 2)
    yield "blurred photograph", pt.reconstruct, slight, picture
    for name, op, truth, _ in list(sparse_problems.problems(seed))[:2]:
        yield name, pt.sparse_inversion, op, truth


def error(result: tuple[np.ndarray, Any], truth: np.ndarray) -> float:
    return float(np.linalg.norm(result[0].ravel() - truth.ravel()))


def main(seeds: range = SEEDS) -> None:
    figures = collections.defaultdict(list)
    for seed in seeds:
        rng = np.random.default_rng([1, seed])
        for name, solve, op, truth in cases(seed):
            exact = op @ truth.ravel()
            b = add_noise(exact, (0.01, 0.03)[seed % 2], rng)[0]
            size = abs(exact).max() * (1, 1, 0.5, 1000)[seed % 4] * rng.uniform(0.3, 1, b.size)
            signs = rng.choice([-1, 1] if seed % 3 else [1], b.size)
            wild = b + (rng.random(b.size) < WILD) * size * signs
            start = time.perf_counter()
            clean = error(solve(op, b), truth)
            middle = time.perf_counter()
            robust = error(solve(op, wild, loss="robust"), truth)
            cost = (time.perf_counter() - middle) / (middle - start)
            found = [
                robust / clean,
                error(solve(op, b, loss="robust"), truth) / clean,
                cost,
                np.nan,
            ]
            if exact.min() >= 0:
                scaled = truth * 3 / exact.mean()
                counts = rng.poisson(op @ scaled.ravel())
                positive = {} if "lines" in name or "curve" in name else {"bounds": (0, None)}
                found[-1] = error(solve(op, counts, loss="poisson", **positive), scaled)
                found[-1] /= error(solve(op, counts, **positive), scaled)
            figures[name].append(found)
    header(
        "problem",
        "8% wild: median",
        "worst",
        "none wild: worst",
        "time",
        "3 counts: median",
        "worst",
    )
    for name, values in figures.items():
        middle, worst = np.median(values, axis=0), np.max(values, axis=0)
        cells = middle[0], worst[0], worst[1], middle[2], middle[3], worst[3]
        row(name, *("" if np.isnan(cell) else f"{cell:.2f}" for cell in cells))


if __name__ == "__main__":
    describe_machine()
    main()
