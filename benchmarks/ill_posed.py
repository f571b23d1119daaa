"""Small problems whose best parameter can be found from dense algebra."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse

from pylops_tensor import Stein, problems

CLASSICAL = "shaw", "baart", "foxgood", "gravity", "deriv2", "phillips", "heat", "wing"

Problem = tuple[str, Any, np.ndarray]  # name, operator, solution


def integral_equations(n: int) -> Iterator[Problem]:
    """The classical ones, and four more from Hansen's Regularization Tools."""
    examples = {name: getattr(problems, name)(n, level=0) for name in CLASSICAL}
    yield from ((name, each.op, each.solution) for name, each in examples.items())
    t = (np.arange(n) + 0.5) / n
    yield "deriv2, exponential", examples["deriv2"].op, np.exp(t)
    yield "deriv2, hat", examples["deriv2"].op, np.minimum(t, 1 - t)
    yield "gravity, steps", examples["gravity"].op, 1.0 + (t < 1 / 3)
    times = 20 * t
    yield "Laplace transform", np.exp(-np.outer(10 * t, times)) * 20 / n, np.exp(-times / 2)


def with_other_solutions(n: int, rng: np.random.Generator) -> Iterator[Problem]:
    """The same kernels, each under a random curve: wavy, peaked or with kinks."""
    t = (np.arange(n) + 0.5) / n
    for number, (name, matrix, _) in enumerate(integral_equations(n)):
        waves = np.arange(5)
        wavy = np.cos(np.pi * np.outer(t, waves) + rng.uniform(0, 1, 5)) @ rng.normal(
            0, 0.45**waves
        )
        peaked = np.exp(
            -0.5 * ((t[:, None] - rng.uniform(0.2, 0.8, 2)) / rng.uniform(0.07, 0.25, 2)) ** 2
        )
        kinked = np.interp(t, [0, rng.uniform(0.2, 0.8), 1], rng.random(3))
        yield name.split(",")[0], matrix, (wavy, peaked @ rng.random(2), kinked)[(number + n) % 3]


def peaks(rng: np.random.Generator, n: int) -> np.ndarray:
    t = np.linspace(0, 1, n)[:, None]
    bells = np.exp(-0.5 * ((t - rng.uniform(0.1, 0.9, 3)) / rng.uniform(0.02, 0.08, 3)) ** 2)
    return bells @ rng.uniform(0.4, 1, 3)


def blurs(picture: np.ndarray) -> Iterator[Problem]:
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    for name, psf in (("Gaussian blur", np.outer(bell, bell)), ("diagonal streak", np.eye(5))):
        centre = (len(psf) // 2,) * 2
        blur = pylops.signalprocessing.Convolve2D(picture.shape, psf / psf.sum(), centre)
        yield name, blur, picture.ravel()
    yield "box blur", pylops.Smoothing1D(9, picture.size), picture.ravel()


def tomography(picture: np.ndarray) -> Iterator[Problem]:
    for name, angles in (
        ("full-angle CT", np.linspace(0, np.pi, 45, endpoint=False)),
        ("limited-angle CT", np.linspace(0, 2 * np.pi / 3, 30)),
    ):
        yield name, parallel_beams(len(picture), angles), picture.ravel()


def gaps(rng: np.random.Generator, picture: np.ndarray, n: int = 200) -> Iterator[Problem]:
    """Problems that need a penalty. The last is too large to be decomposed outright."""
    t = np.linspace(0, 1, n)
    curve = np.sin(rng.uniform(5, 9) * t) + np.exp(-(((t - rng.uniform(0.3, 0.7)) / 0.1) ** 2))
    yield "smoothing", pylops.Identity(n), curve
    yield "interpolation", pylops.Restriction(n, np.sort(rng.choice(n, n // 4, False))), curve
    yield "differentiation", pylops.CausalIntegration(n, sampling=1 / n), curve
    picked = pylops.Restriction(picture.size, np.flatnonzero(rng.random(picture.size) < 0.4))
    yield "inpainting", picked @ pylops.Identity(picture.shape), picture.ravel()


def well_posed(n: int, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    eye, t = np.eye(n), np.linspace(0, 1, n)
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


def right_hand_sides(matrix: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    n = round(len(matrix) ** 0.5)
    y, x = np.indices((n, n)).reshape(2, -1) / n
    for field in (np.ones(n * n), x * np.sin(5 * y), 1.0 * (x > y), rng.random(n * n)):
        yield from (field, matrix @ field)
    yield rng.standard_normal(n * n)


def parallel_beams(n: int, angles: np.ndarray, offset: tuple[float, float] = (0, 0)) -> Any:
    """Each pixel casts its value on the two nearest detector cells."""
    y, x = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2 + np.c_[list(offset)]
    cells, pixels = int(1.5 * n), np.tile(np.arange(n * n), 2)
    views = []
    for angle in angles:
        cell, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (cells - 1) / 2, 1)
        rows = np.r_[cell, cell + 1].astype(int)
        views.append(
            scipy.sparse.coo_array((np.r_[1 - share, share], (rows, pixels)), (cells, n * n))
        )
    return pylops.MatrixMult(scipy.sparse.vstack(views, format="csr"))


class BestParameter:
    """The least error that any mu can give, from the operator's SVD."""

    def __init__(self, op: Any, solution: np.ndarray) -> None:
        self.matrix = op if isinstance(op, np.ndarray) else op @ np.eye(op.shape[1])
        self._left, self._values, right = np.linalg.svd(self.matrix, full_matrices=False)
        self._truth = right @ solution
        self._unseen = np.linalg.norm(solution - right.T @ self._truth)

    def error(self, b: np.ndarray) -> float:
        mu = self._values[0] ** 2 * np.logspace(-16, 1, 341)[:, None]
        solutions = self._values / (self._values**2 + mu) * (self._left.T @ b)
        return np.hypot(np.linalg.norm(solutions - self._truth, axis=1).min(), self._unseen)


class BestPenalisedParameter:
    """The same with a penalty on the differences of this order along every axis."""

    def __init__(self, op: Any, solution: np.ndarray, order: int) -> None:
        self.matrix, self._truth = op if isinstance(op, np.ndarray) else op.todense(), solution
        dims = getattr(op, "dims", solution.shape)
        unit = np.eye(solution.size).reshape(*dims, -1)
        steps = [np.diff(unit, order, axis).reshape(-1, solution.size) for axis in range(len(dims))]
        data, rough = self.matrix.T @ self.matrix, sum(each.T @ each for each in steps)
        self._values, self._basis = scipy.linalg.eigh(
            data, data + np.trace(data) / np.trace(rough) * rough
        )

    def error(self, b: np.ndarray) -> float:
        values = self._values.clip(0, 1)
        gains = 1 / (values + np.logspace(-8, 12, 201)[:, None] * (1 - values))
        solutions = gains * (b @ self.matrix @ self._basis) @ self._basis.T
        return np.linalg.norm(solutions - self._truth, axis=1).min()


class BestSeparableParameter:
    """The same for a Stein operator or Kronecker product whose factors are symmetric."""

    def __init__(self, op: Any, solution: np.ndarray) -> None:
        values, self._bases = zip(*map(np.linalg.eigh, op.factors), strict=True)
        product = functools.reduce(np.multiply.outer, values)
        self._values = 1 - product if isinstance(op, Stein) else product
        self._truth = self._coefficients(solution)

    def error(self, b: np.ndarray) -> float:
        back, squares = self._values * self._coefficients(b), self._values**2
        trials = squares.max() * np.logspace(-9, 0, 91)
        return min(np.linalg.norm(back / (squares + mu) - self._truth) for mu in trials)

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda t, basis: np.tensordot(t, basis, (0, 0)), self._bases, x)
