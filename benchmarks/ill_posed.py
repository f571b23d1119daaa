"""Small ill-posed problems whose best parameter can be found from a dense SVD.

The integral equations are the classical ones collected in P. C. Hansen's Regularization Tools,
here all discretised by the midpoint rule.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse
import skimage.data
import skimage.transform

Problem = tuple[str, Any, np.ndarray]  # name, operator, solution


def integral_equations(n: int = 200) -> Iterator[Problem]:
    unit = (np.arange(n) + 0.5) / n
    s, t = unit[:, None], unit

    left, right = np.pi * (s - 0.5), np.pi * (t - 0.5)
    kernel = ((np.cos(left) + np.cos(right)) * np.sinc(np.sin(left) + np.sin(right))) ** 2
    humps = 2 * np.exp(-6 * (right - 0.8) ** 2) + np.exp(-2 * (right + 0.5) ** 2)
    yield "shaw", kernel * np.pi / n, humps

    def bump(u: np.ndarray) -> np.ndarray:
        return np.where(abs(u) < 3, 1 + np.cos(np.pi * u / 3), 0)

    yield "phillips", bump(12 * (s - t)) * 12 / n, bump(12 * t - 6)
    kernel = 0.25 / (0.25**2 + (s - t) ** 2) ** 1.5
    yield "gravity", kernel / n, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2
    yield "baart", np.exp(np.pi / 2 * s * np.cos(np.pi * t)) * np.pi / n, np.sin(np.pi * t)
    yield "foxgood", np.hypot(s, t) / n, t
    yield "deriv2", np.where(s < t, s * (t - 1), t * (s - 1)) / n, t
    delay = np.maximum(s - t + 0.5 / n, 1e-9)
    kernel = np.exp(-1 / (4 * delay)) / (2 * np.sqrt(np.pi) * delay**1.5)
    yield "heat", kernel / n, np.exp(-(((t - 0.2) / 0.07) ** 2))


def blurs(n: int = 40) -> Iterator[Problem]:
    picture = skimage.transform.resize(skimage.data.camera(), (n, n)).ravel()
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    for name, psf in (("Gaussian blur", np.outer(bell, bell)), ("diagonal streak", np.eye(5))):
        centre = (len(psf) // 2,) * 2
        yield name, pylops.signalprocessing.Convolve2D((n, n), psf / psf.sum(), centre), picture
    scanline = skimage.data.camera()[200] / 255
    yield "box blur", pylops.Smoothing1D(9, scanline.size), scanline


def tomography(n: int = 32) -> Iterator[Problem]:
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (n, n)).ravel()
    yield "full-angle CT", parallel_beams(n, np.linspace(0, np.pi, 45, endpoint=False)), phantom
    yield "limited-angle CT", parallel_beams(n, np.linspace(0, 2 * np.pi / 3, 30)), phantom


def gaps(n: int = 200, side: int = 32) -> Iterator[Problem]:
    """Problems that need a penalty. The last is too large to be decomposed outright."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, n)
    curve = np.sin(7 * t) + np.exp(-(((t - 0.6) / 0.1) ** 2))
    yield "interpolation", pylops.Restriction(n, np.sort(rng.choice(n, n // 4, False))), curve
    yield "differentiation", pylops.CausalIntegration(n, sampling=1 / n), curve
    picture = skimage.transform.resize(skimage.data.coins(), (side, side))
    picked = pylops.Restriction(side**2, np.flatnonzero(rng.random(side**2) < 0.4))
    yield "inpainting", picked @ pylops.Identity(picture.shape), picture.ravel()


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
