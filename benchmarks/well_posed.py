"""What GCV makes of equations without noise, and whether it takes noisy ones for such.

python benchmarks/well_posed.py
"""

import collections
import itertools
import warnings
from collections.abc import Iterator

import ill_posed
import numpy as np
import scipy.linalg
from measure import header, row

from pylops_tensor import ConvergenceWarning, Status, gkb_tikhonov
from pylops_tensor.problems import add_noise


def equations(n: int = 18) -> Iterator[tuple[str, np.ndarray]]:
    rng, eye, t = np.random.default_rng(1), np.eye(n), np.linspace(0, 1, n)
    slope = np.diff(np.eye(n + 2)[:, 1:-1], axis=0)
    stiff = slope.T @ (slope * rng.uniform(1, 5, (n + 1, 1)))
    for name, factor in (
        ("varying diffusion", stiff),
        ("advection", stiff + 4 * slope[:-1]),
        ("implicit time step", eye / 2 + stiff),
    ):
        yield name, np.kron(factor, eye) + np.kron(eye, factor)
    distance = abs(t[:, None] - t) / 0.4
    matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
    yield "Matern kernel with a nugget", np.kron(matern, matern) + 0.05 * np.eye(n * n)
    waves = scipy.linalg.toeplitz(np.sinc(np.arange(n * n) / 20))
    yield "Fredholm, second kind", np.eye(n * n) + waves


def right_hand_sides(matrix: np.ndarray) -> Iterator[np.ndarray]:
    rng, n = np.random.default_rng(2), round(len(matrix) ** 0.5)
    y, x = np.indices((n, n)).reshape(2, -1) / n
    for field in (np.ones(n * n), x * np.sin(5 * y), 1.0 * (x > y), rng.random(n * n)):
        yield from (field, matrix @ field)
    yield rng.standard_normal(n * n)


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    header("no noise", "solved to 1%", "warned", "wrong in silence")
    for name, matrix in equations():
        counts: collections.Counter[int] = collections.Counter()
        for b in right_hand_sides(matrix):
            exact, (x, info) = np.linalg.solve(matrix, b), gkb_tikhonov(matrix, b)
            is_solved = np.linalg.norm(x - exact) < 0.01 * np.linalg.norm(exact)
            counts[1 if not info.converged else 0 if is_solved else 2] += 1
        row(name, counts[0], counts[1], counts[2])

    header("ill-posed, with noise", "taken for well-posed")
    problems = [*ill_posed.integral_equations(90), *ill_posed.blurs(28)]
    for level in (0.003, 0.03, 0.2):
        statuses = [
            gkb_tikhonov(op, add_noise(op @ truth, level, seed)[0])[1].status
            for (_, op, truth), seed in itertools.product(problems, range(10, 13))
        ]
        row(f"{level:.1%}", f"{statuses.count(Status.OVERDAMPED)} of {len(statuses)}")


if __name__ == "__main__":
    main()
