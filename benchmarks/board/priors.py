"""Rows for total variation, bounds, sparsity and the losses. Their best mu is found by solving."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import blocky
import ill_posed
import numpy as np
import prior_problems
import pylops
import sparse_problems

from pylops_tensor.problems import add_noise, gaussian_toeplitz

from .cases import CHOOSING, REPORTING, Case, Row, call, generator
from .worker import Counted

SEEDS = {CHOOSING: (0, 1, 2), REPORTING: (10, 11, 12)}
LEVELS = 0.05, 0.01, 0.002
WILD = 0.08  # of the data

Problem = tuple[str, Any, np.ndarray, dict[str, Any]]  # with the solver's options


def edges(seed: int) -> Iterator[Problem]:
    return ((*each, {}) for each in blocky.problems(seed) if "exponentials" not in each[0])


def spectra(seed: int) -> Iterator[Problem]:
    yield from ((*each, {}) for each in blocky.problems(seed) if "exponentials" in each[0])
    rng = np.random.default_rng(seed)
    for width in (3, 6):
        yield "blurred peaks", gaussian_toeplitz(240, 24, width), ill_posed.peaks(rng, 240), {}


def few(seed: int, **options: Any) -> Iterator[Problem]:
    for name, op, truth, transform in sparse_problems.problems(seed):
        yield name, op, truth, {"transform": transform, **options}


def finely_spaced(seed: int) -> Iterator[Problem]:
    """On grids so fine that neighbouring columns are nearly parallel."""
    rng = np.random.default_rng(seed)
    truth = abs(sparse_problems.spikes(rng, 900, 6, gap=60))
    yield "lines", gaussian_toeplitz(900, 30, 6), truth, {}
    steering = np.exp(2j * np.pi * np.outer(np.arange(40), np.arange(900) / 900))
    yield "directions", steering, truth, {}


def noisy(solver: str, family: Callable, is_told: bool = False, correlation: float = 0) -> Callable:
    def cases(half: str) -> Iterator[Case]:
        for seed in SEEDS[half]:
            for number, (name, op, truth, options) in enumerate(family(seed)):
                level = LEVELS[(seed + number) % len(LEVELS)]
                b, noise_norm = add_noise(op @ truth.ravel(), level, seed, correlation=correlation)
                told = {"noise_norm": noise_norm} if is_told else {}
                solve = call(solver, Counted(op), b, **told, **options)
                yield Case(f"{name}, {level:.1%}", solve, truth, solve)

    return cases


def positive(rng: np.random.Generator) -> Iterator[tuple[str, str, Any, np.ndarray, dict]]:
    """A solver for each, under operators that keep x positive."""
    blur, peaks, floor = gaussian_toeplitz(240, 12, 3), ill_posed.peaks(rng, 240), (0, None)
    yield "smooth curve", "gkb_tikhonov", np.eye(240), peaks + 0.02, {"penalty": "curvature"}
    yield "blurred curve", "gkb_tikhonov", blur, peaks, {}
    yield "spectrum", "bounded_tikhonov", blur, peaks, {}
    yield "steps", "total_variation", blur, blocky.steps(rng, 240, 5) ** 2, {"bounds": floor}
    yield "lines", "sparse_inversion", blur, abs(sparse_problems.spikes(rng, 240, 6, 16)), {}
    beams = ill_posed.parallel_beams(24, np.linspace(0, np.pi, 20, endpoint=False))
    beams = beams @ pylops.Identity((24, 24))
    yield "tomography", "total_variation", beams, blocky.phantom(24), {"bounds": floor}


def outliers(half: str) -> Iterator[Case]:
    """The measure is the squared loss on the data without them."""
    rng = generator(half, 0)
    for name, solver, op, truth, options in itertools.chain(positive(rng), positive(rng)):
        b = add_noise(op @ truth.ravel(), 0.02, rng)[0]
        sizes = abs(b).max() * rng.uniform(0.3, 1, b.size) * rng.choice([-1, 1], b.size)
        wild = b + (rng.random(b.size) < WILD) * sizes
        solve = call(solver, Counted(op), wild, loss="robust", **options)
        yield Case(name, solve, truth, call(solver, op, b, **options))


def counts(half: str) -> Iterator[Case]:
    rng = generator(half, 1)
    for mean in (3, 30):
        for name, solver, op, truth, options in positive(rng):
            scaled = truth * mean / np.mean(op @ truth.ravel())
            b = rng.poisson(op @ scaled.ravel())
            solve = call(solver, Counted(op), b, loss="poisson", **options)
            yield Case(f"{name}, {mean} counts", solve, scaled, solve)


def one_weight(half: str) -> Iterator[Case]:
    families = prior_problems.ramps, prior_problems.groups, prior_problems.completion
    for family, seed in itertools.product((*families, prior_problems.calibration), (0, 2)):
        case = prior_problems.draw(family, seed + (half == REPORTING))
        names = [(type(prior).__name__, vars(prior)) for prior in case.priors]
        solve = call("with_priors", Counted(case.op), case.b, names, **case.options)
        yield Case(family.__name__, solve, case.truth, solve)


ROWS = [
    Row("total_variation", "edges", noisy("total_variation", edges)),
    Row("total_variation", "edges, told", noisy("total_variation", edges, is_told=True)),
    Row("total_variation", "edges, correlated", noisy("total_variation", edges, correlation=0.6)),
    Row("bounded_tikhonov", "spectra", noisy("bounded_tikhonov", spectra)),
    Row("bounded_tikhonov", "spectra, told", noisy("bounded_tikhonov", spectra, is_told=True)),
    Row("sparse_inversion", "sparse", noisy("sparse_inversion", few)),
    Row("sparse_inversion", "sparse, told", noisy("sparse_inversion", few, is_told=True)),
    Row("sparse_inversion", "parallel columns", noisy("sparse_inversion", finely_spaced)),
    Row("regularize", "ramps, groups, low rank, constraints", one_weight),
    Row('loss="robust"', "8% wild", outliers),
    Row('loss="poisson"', "3 and 30 counts", counts),
]
