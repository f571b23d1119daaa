"""`regularize`: its weights beside the best of a grid, its speed beside pyproximal's, and targets.

    python benchmarks/priors.py [weights] [speed] [targets]

The weights are judged on odd seeds; constants were chosen on even ones.
"""

import contextlib
import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import prior_problems as problems
import pylops
import pyproximal
from measure import describe_machine, duration, header, peak_allocation, race, row, timed
from prior_problems import Array, Case
from pyproximal.optimization import primal, primaldual

from pylops_tensor import ConvergenceWarning, priors, regularize, total_variation

SEEDS = range(1, 20, 2)
CLOSE = 1.001  # to the least objective
MOST_STEPS = 1500  # of a peer


def solve(case: Case, **options: Any) -> tuple[Array, Any]:
    return regularize(case.op, case.b, case.priors, **case.options, **options)


def least_error(case: Case, mu: Array) -> float:
    """Downhill on a grid of ratio 8, and then of ratio 2."""

    @functools.cache
    def error(place: tuple[int, ...]) -> float:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return case.error(solve(case, mu=mu * 2.0 ** np.array(place), maxiter=200)[0])

    place = (0,) * mu.size
    for stride in (3, 1):
        moves = list(itertools.product((0, -stride, stride), repeat=mu.size))
        while True:
            best = min((tuple(np.add(place, move)) for move in moves), key=error)
            if error(best) > 0.995 * error(place):
                break
            place = best
    return error(place)


def weights() -> None:
    header("problems", "median", "ninth of ten", "warned")
    for family in (*problems.SINGLES, *problems.SUMS):
        ratios, warned = [], 0
        for seed in SEEDS:
            x, info = solve(case := problems.draw(family, seed))
            ratios.append(case.error(x) / least_error(case, np.array(info.assumed["mu"])))
            warned += not info.converged
        row(family.__name__, f"{np.median(ratios):.2f}", f"{sorted(ratios)[-2]:.2f}", warned)


class Contest(NamedTuple):
    """`peers` yields solvers that take `niter` and `callback`, one for each tuning."""

    title: str
    case: Case
    penalty: Callable[[Array, Array], float]
    peers: Callable[[Array], Iterator[tuple[str, Callable[..., Array]]]]


def proximal_peers(case: Case, prior: Any, has_prox: bool) -> Iterator[tuple[str, Any]]:
    op, start = pylops.aslinearoperator(case.op), np.zeros(case.truth.size)
    if isinstance(case.op, np.ndarray):
        op = pylops.MatrixMult(case.op)
    misfit, step = pyproximal.L2(Op=op, b=case.b), 1 / abs((op.H @ op).eigs(1)[0])
    fista = functools.partial(primal.ProximalGradient, misfit, prior, start, acceleration="fista")
    for factor in (1, 1.3):
        yield "FISTA", functools.partial(fista, tau=factor * step)
    if has_prox:
        misfit = Entrywise(op.H @ np.ones(case.b.size), op.H @ case.b)
        for tau in (1, 3, 10, 30):
            yield "ADMM", functools.partial(primal.ADMM, misfit, prior, start, tau=tau)


class Entrywise(pyproximal.ProxOperator):
    """The squared loss under a mask, whose proximal map needs no iteration."""

    def __init__(self, mask: Array, data: Array) -> None:
        super().__init__(None, False)
        self.mask, self.data = mask, data

    def __call__(self, x: Array) -> float:
        return float(np.sum(self.mask * (x - self.data) ** 2) / 2)

    def prox(self, x: Array, tau: float) -> Array:
        return (x + tau * self.data) / (1 + tau * self.mask)


def contests() -> Iterator[Contest]:
    rng, dims = np.random.default_rng(1), (256, 256)
    wavelets, slopes = problems.wavelets(dims), pylops.Gradient(dims, kind="forward")
    both = [priors.L1(wavelets), priors.TotalVariation()]
    picture = Case(problems.blur(dims, 2), problems.pieces(rng, dims, 1), both, 0.02).drawn(rng)

    def primal_dual(mu: Array) -> Iterator[tuple[str, Any]]:
        stack = pylops.VStack([picture.op, wavelets, slopes])
        terms = [pyproximal.L2(b=picture.b), pyproximal.L1(mu[0] / 2), pyproximal.L21(2, mu[1] / 2)]
        parts = pyproximal.VStack(terms, nn=[each.shape[0] for each in stack.ops])
        free, start = pyproximal.Box(), np.zeros(stack.shape[1])
        for tau in (0.3, 1, 3, 10):
            run = functools.partial(primaldual.PrimalDual, free, parts, stack, start)
            yield "primal-dual", functools.partial(run, tau=tau, mu=0.1 / tau)

    def edges(x: Array, mu: Array) -> float:
        lengths = np.linalg.norm(slopes @ x.reshape(dims), axis=0)
        return mu @ [abs(wavelets @ x.ravel()).sum(), lengths.sum()]

    yield Contest("wavelets and variation, 256x256", picture, edges, primal_dual)

    truth = problems.low_rank(rng, (300, 300), 8)
    gaps = Case(problems.samples(rng, truth.size, 0.3), truth, [priors.LowRank(0)], 0.1).drawn(rng)
    yield Contest(
        "completion, 300x300",
        gaps,
        lambda x, mu: mu[0] * np.linalg.norm(x.reshape(300, 300), "nuc"),
        lambda mu: proximal_peers(gaps, pyproximal.Nuclear((300, 300), mu[0] / 2), True),
    )

    truth = rng.standard_normal((5, 800)) * (rng.random(800) < 0.04)
    matrix = rng.standard_normal((1000, truth.size))
    sums = Case(matrix, truth, [priors.GroupL1(axis=0)], 0.05).drawn(rng)
    yield Contest(
        "group lasso, 1000x4000",
        sums,
        lambda x, mu: mu[0] * np.linalg.norm(x.reshape(5, 800), axis=0).sum(),
        lambda mu: proximal_peers(sums, pyproximal.L21(5, mu[0] / 2), False),
    )


def steps_until(run: Callable[..., Any], is_close: Callable[[Array], bool], most: int) -> int:
    count = 0

    def callback(x: Array) -> None:
        nonlocal count
        count += 1
        if is_close(x):
            raise GeneratorExit

    with contextlib.suppress(GeneratorExit):
        run(niter=most, callback=callback)
    return count


def speed() -> None:
    header("problem", "first call", "time", "peer", "its time", "gain", "choosing", "tensors")
    for contest in contests():
        measure_speed(*contest)


def measure_speed(title: str, case: Case, penalty: Callable, peers: Callable) -> None:
    """Both stop at our objective or, if that is lower, within 0.1% of it."""
    mu = np.array(solve(case)[1].assumed["mu"])
    (x, _), first = timed(ours := functools.partial(solve, case, mu=mu))

    def objective(x: Array) -> float:
        return np.sum((case.op @ x.ravel() - case.b) ** 2) + penalty(x, mu)

    goal, fewest = CLOSE * objective(x), MOST_STEPS

    def limited(niter: int, callback: Any = None) -> None:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solve(case, mu=mu, maxiter=niter, callback=callback)

    for each in peers(mu):
        if (steps := steps_until(each[1], lambda x: objective(x) <= goal, fewest)) <= fewest - (
            fewest < MOST_STEPS
        ):
            fewest, (name, peer) = steps, each
    steps = steps_until(limited, lambda x: objective(x) <= goal, MOST_STEPS)
    runs = (lambda: limited(steps)), (lambda: peer(niter=fewest)), ours, (lambda: solve(case))
    close, theirs, given, chosen = race(*runs, rounds=3)
    tensors = peak_allocation(ours) / (8 * case.truth.size)
    gain, choosing = f"{theirs / close:.1f}x", f"{chosen / given:.1f} solves"
    row(
        title,
        duration(first),
        duration(close),
        name,
        duration(theirs),
        gain,
        choosing,
        f"{tensors:.0f}",
    )


def targets() -> None:
    header("problem", "error", "peer", "its error")
    rng = np.random.default_rng(1)
    for title, op in (("noisy", pylops.Identity(96**2)), ("blurred", problems.blur((96, 96), 1.5))):
        rows, columns = np.indices((96, 96)) / 96
        truth = rows + np.where(np.hypot(rows - 0.5, columns - 0.5) < 0.3, 1.5 - 2 * columns, 0)
        case = Case(op, truth, [priors.TotalVariation(order=2)], 0.08).drawn(rng)
        flat = total_variation(op, case.b, dims=truth.shape)[0]
        errors = (f"{case.error(x):.4f}" for x in (solve(case)[0], flat))
        row(f"{title} ramps with a step, 96x96", next(errors), "`total_variation`", next(errors))

    truth = problems.low_rank(rng, (36, 36, 36), 3)
    case = Case(problems.samples(rng, truth.size, 0.3), truth, [priors.LowRank()], 0.05).drawn(rng)
    row("36³ of multilinear rank 3, from 30%", f"{case.error(solve(case)[0]):.3f}", "", "")

    for seed in (1, 3):
        op, wavelet, data, truth, smooth = problems.poststack(seed)
        x = regularize(op, data, priors.TotalVariation(about=0) + priors.Quadratic(), x0=smooth)[0]
        tuned = {"epsR": 0.05, "epsRL1": 0.02, "mu": 1.0, "niter_outer": 8, "niter_inner": 3}
        invert = pylops.avo.poststack.PoststackInversion
        theirs = invert(data, wavelet, m0=smooth, iter_lim=10, damp=1e-3, **tuned)[0]
        ours, theirs = (
            np.linalg.norm(y - truth) / np.linalg.norm(smooth - truth) for y in (x, theirs)
        )
        row(
            "poststack, over the background's error",
            f"{ours:.2f}",
            "PyLops, tuned",
            f"{theirs:.2f}",
        )


if __name__ == "__main__":
    describe_machine()
    for part in (weights, speed, targets):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
