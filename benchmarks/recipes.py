"""Our solvers beside the few lines that a user would write instead, on a sweep of sizes.

python benchmarks/recipes.py [WORD ...]

Each call gets a new operator, so no decomposition is kept. It ends with the rows that miss the
target: 1.2 times the recipe's time, or 0.2 s.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from measure import describe_machine, duration, header, race, row, timed

from pylops_tensor import (
    KroneckerProduct,
    Stein,
    Sylvester,
    gkb_tikhonov,
    posterior,
    problems,
    solve,
    spectral_tikhonov,
)

Case: TypeAlias = tuple[int, Callable[[], Any], Callable[[], Any]]  # unknowns, ours, the recipe
RNG = np.random.default_rng(0)


def stencil(n: int, drift: float = 0.0, shift: float = 0.0) -> Any:
    bands = [-1.0 - drift, 2.0 + drift + shift, -1.0]
    return scipy.sparse.diags_array(bands, offsets=(-1, 0, 1), shape=(n, n))


def parametric_diffusion(
    n: int, count: int, parameters: int, contrast: float = 100
) -> tuple[Any, list[Any], np.ndarray]:
    """Round inclusions conduct better, by up to the `contrast`. With it come its parts."""
    steps, unit = (
        scipy.sparse.diags_array([1.0, -1.0], offsets=(0, -1), shape=(n + 1, n)),
        scipy.sparse.eye_array(n),
    )
    gradient = scipy.sparse.vstack(
        [scipy.sparse.kron(steps, unit), scipy.sparse.kron(unit, steps)]
    ).tocsr()
    edges, nodes = (np.arange(n + 1) + 0.5) / (n + 1), np.arange(1, n + 1) / (n + 1)
    places = np.array([*itertools.product(edges, nodes), *itertools.product(nodes, edges)])
    side = math.ceil(parameters**0.5)
    centres = list(itertools.product((np.arange(side) + 0.5) / side, repeat=2))[:parameters]
    insides = [np.linalg.norm(places - centre, axis=1) < 0.34 / side for centre in centres]
    parts = [gradient.T @ gradient, *(gradient[each].T @ gradient[each] for each in insides)]
    values = np.linspace(0, contrast, count)
    terms = (
        KroneckerProduct(
            [part, *(np.diag(values if j == k else values**0) for j in range(1, parameters + 1))]
        )
        for k, part in enumerate(parts)
    )
    return functools.reduce(lambda a, b: a + b, terms), parts, values


def several_terms(n: int, count: int, parameters: int) -> Case:
    op, parts, values = parametric_diffusion(n, count, parameters)

    def loop() -> None:
        for each in itertools.product(values, repeat=parameters):
            matrix = parts[0] + sum(map(lambda value, part: value * part, each, parts[1:]))
            scipy.sparse.linalg.spsolve(matrix.tocsc(), np.ones(n * n))

    return op.shape[0], lambda: solve(op, np.ones(op.dims)), loop


def long_sparse_factor(n: int) -> Case:
    line = stencil(n, -0.2, 0.4)
    factors = [scipy.sparse.kronsum(line, line), RNG.normal(size=(5, 5)) + 6 * np.eye(5)]
    b = np.ones(5 * n * n)
    return (
        b.size,
        lambda: solve(Sylvester(factors), b),
        lambda: scipy.sparse.linalg.gmres(Sylvester(factors), b, rtol=1e-12),
    )


def high_order(order: int) -> Case:
    factor, b = stencil(4, 2.0).toarray(), RNG.normal(size=(4,) * order)

    def by_eigenvectors() -> np.ndarray:
        (values, basis), x = np.linalg.eig(factor), b
        for _ in range(order):
            x = np.tensordot(x, np.linalg.inv(basis), (0, 1))
        x = x / functools.reduce(np.add.outer, [values] * order)
        for _ in range(order):
            x = np.tensordot(x, basis, (0, 1))
        return x

    return b.size, lambda: solve(Sylvester([factor] * order), b), by_eigenvectors


def stein_blur(n: int) -> Case:
    factors = [problems.gaussian_toeplitz(n, 7, 2)] * 2
    b, _ = problems.add_noise(
        Stein(factors) @ RNG.normal(size=(n, n)).cumsum(0).cumsum(1), 0.005, 0
    )
    return (
        b.size,
        lambda: gkb_tikhonov(Stein(factors), b),
        lambda: spectral_tikhonov(Stein(factors), b),
    )


def dense_matrix(n: int) -> Case:
    left, right = np.linalg.qr(RNG.normal(size=(2, n, n))).Q
    matrix = left / np.arange(1, n + 1) ** 1.5 @ right
    b, _ = problems.add_noise(matrix @ (RNG.normal(size=n) / np.arange(1, n + 1) @ right), 1e-6, 0)
    return n, lambda: gkb_tikhonov(matrix, b), lambda: np.linalg.svd(matrix)


def process_with_gaps(n: int, share: float) -> Case:
    lags = abs(np.subtract.outer(np.arange(n), np.arange(n))) / 6
    prior, b, good = (1 + lags) * np.exp(-lags), RNG.normal(size=(n, n)), RNG.random((n, n)) < share

    def by_cholesky() -> tuple[np.ndarray, np.ndarray]:
        i, j = np.nonzero(good)
        shared = (prior[:, None, i] * prior[:, j]).reshape(n * n, -1)
        root = scipy.linalg.cholesky(shared[good.ravel()] + 0.01 * np.eye(i.size), lower=True)
        v = scipy.linalg.solve_triangular(root, shared.T, lower=True)
        mean = scipy.linalg.solve_triangular(root, b[good], lower=True) @ v
        return mean, np.sqrt(1 - (v * v).sum(axis=0))

    options = {"weights": good / 0.1, "prior": [prior, prior], "mu": 1}
    return (
        n * n,
        lambda: posterior(pylops.Identity((n, n)), b, good.sum() ** 0.5, **options).std(),
        by_cholesky,
    )


def cases() -> Iterator[tuple[str, Callable[[], Case]]]:
    sweeps: dict[str, tuple[Any, list[Any]]] = {
        "`solve`, several terms; a loop of `spsolve`": (
            several_terms,
            [(5, 2, 2), (15, 4, 3), (31, 5, 3), (31, 5, 4)],
        ),
        "`solve`, a long sparse factor; `gmres`": (
            long_sparse_factor,
            [(5,), (40,), (100,), (200,), (450,)],
        ),
        "`solve`, high order; `eig`": (high_order, [(3,), (6,), (8,), (9,), (10,)]),
        "`gkb_tikhonov`, Stein; `spectral_tikhonov`": (
            stein_blur,
            [(32,), (64,), (256,), (512,), (1000,)],
        ),
        "`gkb_tikhonov`, dense; `svd`": (dense_matrix, [(100,), (500,), (1000,), (2000,)]),
        "`posterior` with gaps; `cholesky`": (
            process_with_gaps,
            [(10, 0.3), (32, 0.3), (64, 0.3), (56, 0.8), (128, 0.15)],
        ),
    }
    for name, (build, sizes) in sweeps.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            yield from ((name, functools.partial(build, *size)) for size in sizes)


if __name__ == "__main__":
    describe_machine()
    header("problem; recipe", "unknowns", "first call", "warm", "over the recipe's")
    missed = []
    for name, build in cases():
        unknowns, ours, recipe = build()
        first = timed(ours)[1]
        warm, theirs = race(ours, recipe, rounds=3)
        row(name, f"{unknowns:,}", duration(first), duration(warm), f"{warm / theirs:.2f}")
        missed += [f"{name} at {unknowns:,}"] * (warm > max(1.2 * theirs, 0.2))
    print("\nMissed:", *missed or ["none"], sep="\n")
