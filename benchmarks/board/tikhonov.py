"""Rows for the solvers with a quadratic penalty, whose best mu comes from dense algebra."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import ill_posed
import numpy as np
import photographs
import pylops
import seismic_problems
from ill_posed import BestParameter, BestPenalisedParameter, BestSeparableParameter, Problem

from pylops_tensor import KroneckerProduct, problems
from pylops_tensor.problems import add_noise, gaussian_toeplitz

from .cases import CHOOSING, REPORTING, Case, Row, call, generator
from .worker import Counted

LEVELS = 0.1, 0.01, 0.001
PHOTOGRAPHS = {CHOOSING: ("astronaut", "rocket"), REPORTING: ("coffee", "chelsea")}
GREY = {CHOOSING: "camera", REPORTING: "coins"}
_ORDERS = {"gradient": 1, "curvature": 2, "auto": 2}


def equations(half: str) -> Iterator[Problem]:
    """The published solutions are for reporting. The same kernels get others for choosing."""
    if half == REPORTING:
        return itertools.chain(*map(ill_posed.integral_equations, (40, 200)))
    rng = generator(half)
    return itertools.chain(*(ill_posed.with_other_solutions(n, rng) for n in (56, 150)))


def small_pictures(half: str) -> Iterator[Problem]:
    side = 28 if half == REPORTING else 26
    picture = photographs.small(GREY[half], side)
    return itertools.chain(ill_posed.blurs(picture), ill_posed.tomography(picture))


def gaps(half: str) -> Iterator[Problem]:
    return ill_posed.gaps(generator(half), photographs.small(GREY[half], 32))


def rough_curves(half: str) -> Iterator[Problem]:
    """A rule may take them for correlated noise."""
    n = 180 if half == REPORTING else 130
    t, rng = np.linspace(0, 1, n), generator(half, 5)
    curves = {
        "chirp": np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
        "steps": np.repeat(rng.standard_normal(10), n // 10),
        "scan line": photographs.small(GREY[half], n)[n // 2],
        "random walk": rng.standard_normal(n).cumsum(),
    }
    operators = {"plain": np.eye(n), "summed": np.tri(n), "soft": gaussian_toeplitz(n, 6, 1.2)}
    for (name, truth), (kind, op) in itertools.product(curves.items(), operators.items()):
        yield f"{name}, {kind}", op, truth


def designs(half: str) -> Iterator[Problem]:
    """A few large singular values stand above a cluster, which a rule may take for noise."""
    rng = generator(half, 6)
    for shape in (120, 60), (400, 100):
        truth = ill_posed.peaks(rng, shape[1])
        yield "positive", rng.random(shape) ** 4, truth
        yield "masks", rng.integers(2, size=shape).astype(float), truth
        yield (
            "two scales",
            rng.normal(size=shape) * np.where(np.arange(shape[1]) < 12, 30, 1),
            truth,
        )


@functools.cache
def _with_oracles(family: Callable, half: str, order: int) -> list[tuple[str, Any, Any, Any]]:
    oracle = functools.partial(BestPenalisedParameter, order=order) if order else BestParameter
    return [(name, op, truth, oracle(op, truth)) for name, op, truth in family(half)]


def noisy(
    family: Callable[[str], Iterator[Problem]],
    draws: int,
    solver: str = "gkb_tikhonov",
    correlation: float = 0.0,
    is_told: bool = False,
    **options: Any,
) -> Callable[[str], Iterator[Case]]:
    """A solver that `is_told` gets sigma, from which the norm of a draw differs by chance."""

    def cases(half: str) -> Iterator[Case]:
        rng, order = generator(half, draws), _ORDERS.get(options.get("penalty", ""), 0)
        for name, op, truth, best in reversed(_with_oracles(family, half, order)):
            clean = best.matrix @ truth
            for level, _ in itertools.product(LEVELS, range(draws)):
                chance = np.sqrt(rng.chisquare(clean.size) / clean.size)
                b = add_noise(clean, level * chance, rng, correlation=correlation)[0]
                told = {"noise_norm": level * np.linalg.norm(clean)} if is_told else {}
                given = op if solver == "spectral_tikhonov" else Counted(op)
                solve = call(solver, given, b, **told, **options)
                yield Case(f"{name}, {level:.1%}", solve, truth, best.error(b))

    return cases


def separable(solver: str, is_stein: bool, is_told: bool = False) -> Callable:
    """Photographs under the operators of the paper's Examples 3 and 4, or under blurs."""

    def cases(half: str) -> Iterator[Case]:
        rng = generator(half, is_stein)
        for name, level in itertools.product(PHOTOGRAPHS[half], (0.05, 0.01)):
            truth = photographs.small(name, 128, is_colour=True)
            if is_stein:
                builders = problems.color_stein_example, problems.cube_stein_example
                operators = [build(truth).op for build in builders]
            else:
                bells = [gaussian_toeplitz(128, 9, sigma) for sigma in rng.uniform([1, 2], [2, 3])]
                operators = [KroneckerProduct([bell, bell, np.eye(3)]) for bell in bells]
            for op in operators:
                b, noise_norm = add_noise(op @ truth, level, rng)
                solve = call(solver, op, b, noise_norm if is_told else None)
                best = BestSeparableParameter(op, truth).error(b)
                yield Case(f"{name}, {level:.0%}", solve, truth, best)

    return cases


def long_runs(half: str) -> Iterator[Case]:
    """Little noise, and operators whose structure is hidden: here the products are the cost."""
    picture, rng = photographs.small(GREY[half], 96), generator(half)
    integrals = (pylops.CausalIntegration(picture.shape, axis) for axis in (0, 1))
    views = np.linspace(0, np.pi, 120, endpoint=False)
    found = [
        ("Gaussian blur", photographs.blur(picture, photographs.gaussian(2, 15)), picture, 0.002),
        ("disc blur", photographs.blur(picture, photographs.disc(5)), picture, 0.002),
        ("tomography", ill_posed.parallel_beams(96, views), picture, 0.002),
        ("integration", next(integrals) @ next(integrals), picture - picture.mean(), 0.003),
    ]
    if half == CHOOSING:
        found.append(("mdd", *seismic_problems.multidimensional_convolution(), 0.02))
    for name, op, truth, level in found:
        solve = call("gkb_tikhonov", Counted(op), add_noise(op @ truth.ravel(), level, rng)[0])
        yield Case(name, solve, truth, solve)


def large_penalised(correlation: float) -> Callable[[str], Iterator[Case]]:
    """Too large to be decomposed, so each value of mu costs a solve."""

    def cases(half: str) -> Iterator[Case]:
        rng, picture = generator(half, 4), photographs.small(GREY[half], 64)
        curve, blur = ill_posed.peaks(rng, 3000), photographs.blur(picture, photographs.disc(3))
        for name, op, truth, penalty, level in [
            ("smoothing", pylops.Identity(curve.size), curve, "curvature", 0.2),
            (
                "random walk",
                pylops.Identity(curve.size),
                rng.normal(size=3000).cumsum(),
                "gradient",
                0.1,
            ),
            ("denoising", pylops.Identity(picture.shape), picture, "gradient", 0.15),
            ("deblurring", blur, picture, "gradient", 0.03),
            ("deblurring", blur, picture, "curvature", 0.005),
        ]:
            b = add_noise(op @ truth, level, rng, correlation=correlation)[0]
            solve = call("gkb_tikhonov", op, b, penalty=penalty)
            yield Case(f"{name}, {penalty}", solve, truth, solve)

    return cases


def well_posed(half: str) -> Iterator[Case]:
    """There is no noise. An error of 1% counts as the best, and so does any smaller one."""
    found = ill_posed.well_posed(16 if half == REPORTING else 14, generator(half))
    for number, (name, matrix) in enumerate(found):
        sides = ill_posed.right_hand_sides(matrix, generator(half, 1))
        for b in itertools.islice(sides, number % 3, None, 3):
            solve = call("gkb_tikhonov", Counted(matrix), b)
            yield Case(name, solve, np.linalg.solve(matrix, b), 0.01, at_least(0.01))


def at_least(floor: float) -> Callable[[np.ndarray, np.ndarray], float]:
    return lambda x, truth: max(np.linalg.norm(x - truth) / np.linalg.norm(truth), floor)


def bands(kind: str) -> Callable[[str], Iterator[Case]]:
    """The measure is the better of the two named penalties, each at its best mu."""

    def cases(half: str) -> Iterator[Case]:
        rng, n = generator(half, len(kind)), 120
        blur, t = gaussian_toeplitz(n, 12, 3), np.linspace(0, 1, n)
        for _ in range(16):
            walk = np.cumsum(rng.standard_normal(n)) / 10
            op, truth, sigma = {
                "weak signals": (np.eye(n), np.sin(rng.uniform(5, 12) * t) / 4, 1),
                "random walks": (blur if rng.random() < 0.5 else np.tri(n) / 10, walk, 0.03),
                "gappy curves": (np.eye(n)[rng.random(n) < 0.6], ill_posed.peaks(rng, n), 0.05),
            }[kind]
            b = rng.normal(op @ truth, sigma)
            best = min(BestPenalisedParameter(op, truth, order).error(b) for order in (1, 2))
            yield Case(kind, call("with_error_bars", Counted(op), b), truth, best)

    return cases


def _gkb(problems: str, cases: Callable) -> Row:
    return Row("gkb_tikhonov", problems, cases)


ROWS = [
    _gkb("integral equations", noisy(equations, 3)),
    _gkb("the same, correlated noise", noisy(equations, 2, correlation=0.6)),
    _gkb("the same, told sigma", noisy(equations, 3, is_told=True)),
    _gkb("the same, told and correlated", noisy(equations, 2, correlation=0.6, is_told=True)),
    _gkb('the same, "gcv"', noisy(equations, 1, rule="gcv")),
    _gkb('the same, "lcurve"', noisy(equations, 1, rule="lcurve")),
    _gkb('the same, "upre"', noisy(equations, 1, is_told=True, rule="upre")),
    _gkb('the same, "discrepancy"', noisy(equations, 1, is_told=True, rule="discrepancy")),
    _gkb('the same, "gradient"', noisy(equations, 1, penalty="gradient")),
    _gkb('the same, "curvature", told', noisy(equations, 1, is_told=True, penalty="curvature")),
    _gkb('the same, "auto"', noisy(equations, 1, penalty="auto")),
    _gkb('gaps, "curvature"', noisy(gaps, 2, penalty="curvature")),
    _gkb('gaps, "gradient", correlated', noisy(gaps, 2, correlation=0.6, penalty="gradient")),
    _gkb("random designs", noisy(designs, 1)),
    _gkb("rough curves", noisy(rough_curves, 1)),
    _gkb('rough curves, "curvature"', noisy(rough_curves, 1, penalty="curvature")),
    _gkb("large, with a penalty", large_penalised(0)),
    _gkb("large, with a penalty, correlated", large_penalised(0.6)),
    _gkb("small blurs and tomography", noisy(small_pictures, 1)),
    _gkb("photographs, Stein", separable("gkb_tikhonov", True)),
    _gkb("photographs, Stein, told", separable("gkb_tikhonov", True, is_told=True)),
    _gkb("photographs, blurred", separable("gkb_tikhonov", False)),
    _gkb("long runs", long_runs),
    _gkb("well-posed, no noise", well_posed),
    Row("spectral_tikhonov", "integral equations", noisy(equations, 3, "spectral_tikhonov")),
    Row("spectral_tikhonov", "photographs, Stein", separable("spectral_tikhonov", True)),
    Row("spectral_tikhonov", "photographs, blurred", separable("spectral_tikhonov", False)),
    Row(
        "hessenberg_tikhonov",
        "integral equations, told",
        noisy(equations, 1, "hessenberg_tikhonov", is_told=True),
    ),
    *(Row("posterior", k, bands(k)) for k in ("weak signals", "random walks", "gappy curves")),
]
