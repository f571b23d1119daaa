"""Problems for `regularize`, each with the priors that suit it. Even seeds choose constants."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pylops
import scipy.ndimage

from pylops_tensor import KroneckerProduct, priors
from pylops_tensor.problems import add_noise, gaussian_toeplitz

Array = np.ndarray


@dataclass
class Case:
    op: Any
    truth: Array
    priors: list[Any]
    level: float
    options: dict[str, Any] = field(default_factory=dict)
    b: Array = field(init=False)

    def drawn(self, rng: np.random.Generator) -> "Case":
        self.b = add_noise(self.op @ self.truth.ravel(), self.level, rng)[0]
        self.options["dims"] = self.truth.shape
        return self

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(x.ravel() - self.truth.ravel()) / np.linalg.norm(self.truth))


def blur(dims: tuple[int, ...], width: float) -> Any:
    return KroneckerProduct([gaussian_toeplitz(n, min(n - 1, 8), width) for n in dims])


def samples(rng: np.random.Generator, size: int, share: float) -> Any:
    return pylops.Restriction(size, np.sort(rng.permutation(size)[: round(share * size)]))


def any_operator(rng: np.random.Generator, dims: tuple[int, ...]) -> tuple[Any, float]:
    """Denoising, a blur or samples, with a level of noise that suits it."""
    size = int(np.prod(dims))
    kinds = (pylops.Identity(size), 0.15), (blur(dims, 1.5), 0.03), (samples(rng, size, 0.5), 0.08)
    op, level = kinds[rng.integers(3)]
    return op, level * rng.uniform(0.5, 1.5)


def pieces(rng: np.random.Generator, dims: tuple[int, ...], slope: float = 0.0) -> Array:
    """Four overlapping balls, each with its own level and slope."""
    grid, x = np.indices(dims) / dims[0], np.zeros(dims)
    for radius in (9, 0.35, 0.25, 0.15):
        offsets = grid - rng.uniform(0.2, 0.8, len(dims)).reshape(-1, *[1] * len(dims))
        ramp = np.tensordot(slope * rng.standard_normal(len(dims)), offsets, 1)
        x = np.where(np.linalg.norm(offsets, axis=0) < radius, rng.uniform(-1, 1) + ramp, x)
    return x


def low_rank(rng: np.random.Generator, dims: tuple[int, ...], rank: int) -> Array:
    x = rng.standard_normal([rank] * len(dims))
    for n in dims:
        x = np.tensordot(x, rng.standard_normal((rank, n)), (0, 0))
    return x


def wavelets(dims: tuple[int, ...]) -> Any:
    return pylops.signalprocessing.DWT2D(dims, wavelet="db2", level=3)


def smooth(rng: np.random.Generator) -> Case:
    op, level = any_operator(rng, dims := (40, 40))
    truth = scipy.ndimage.gaussian_filter(rng.standard_normal(dims), 4)
    return Case(op, truth, [priors.Quadratic("curvature")], level)


def blocks(rng: np.random.Generator) -> Case:
    op, level = any_operator(rng, dims := (40, 40))
    return Case(op, pieces(rng, dims), [priors.TotalVariation()], level)


def ramps(rng: np.random.Generator) -> Case:
    op, level = any_operator(rng, dims := [(200,), (40, 40)][rng.integers(2)])
    return Case(op, pieces(rng, dims, 2), [priors.TotalVariation(order=2)], level)


def in_wavelets(rng: np.random.Generator) -> Case:
    op, level = any_operator(rng, dims := (32, 32))
    return Case(op, pieces(rng, dims, 1), [priors.L1(wavelets(dims))], level)


def regression(rng: np.random.Generator) -> Case:
    """With an intercept."""
    rows, columns = [(120, 200), (300, 700)][rng.integers(2)]
    op, truth = rng.standard_normal((rows, columns)), np.zeros(columns)
    op[:, 0], truth[rng.choice(columns, 12)], truth[0] = 1, rng.standard_normal(12), 3
    return Case(op, truth, [priors.L1(weights=np.arange(columns) > 0)], rng.uniform(0.03, 0.15))


def groups(rng: np.random.Generator, density: float = 1.0) -> Case:
    rows, dims = [(100, (40, 5)), (300, (100, 8))][rng.integers(2)]
    truth = np.zeros(dims)
    truth[rng.choice(dims[0], dims[0] // 10)] = 1
    truth *= rng.standard_normal(dims) * (rng.random(dims) < density)
    op = rng.standard_normal((rows, truth.size))
    return Case(op, truth, [priors.GroupL1()], rng.uniform(0.03, 0.15))


def completion(rng: np.random.Generator) -> Case:
    truth = low_rank(rng, [(60, 50), (16, 14, 15)][rng.integers(2)], 2)
    op = samples(rng, truth.size, 0.4 if rng.integers(4) else 1)
    return Case(op, truth, [priors.LowRank()], rng.uniform(0.03, 0.3))


def calibration(rng: np.random.Generator) -> Case:
    t = np.linspace(0, 1, 150)
    op, level = any_operator(rng, t.shape)
    curves = [
        (np.tanh(rng.uniform(4, 12) * (t - rng.uniform(0.3, 0.7))), priors.Monotone()),
        (np.exp(-rng.uniform(2, 9) * t) + t**2, priors.Convex()),
    ]
    truth, constraint = curves[rng.integers(2)]
    return Case(op, truth, [priors.Quadratic("curvature"), constraint], level)


def wavelets_and_edges(rng: np.random.Generator) -> Case:
    case = in_wavelets(rng)
    case.priors.append(priors.TotalVariation())
    return case


def fused(rng: np.random.Generator) -> Case:
    truth = np.zeros(200)
    for start in rng.integers(0, 185, 3):
        truth[start : start + rng.integers(4, 15)] = rng.uniform(1, 3)
    op, level = [(rng.standard_normal((80, 200)), 0.1), (blur((200,), 2), 0.1)][rng.integers(2)]
    return Case(op, truth, [priors.L1(), priors.TotalVariation()], level)


def sparse_groups(rng: np.random.Generator) -> Case:
    case = groups(rng, 0.5)
    case.priors.append(priors.L1())
    return case


def smooth_low_rank(rng: np.random.Generator) -> Case:
    truth = scipy.ndimage.gaussian_filter(low_rank(rng, (50, 40), 3), 2)
    op = samples(rng, truth.size, 0.3)
    return Case(op, truth, [priors.LowRank(), priors.Quadratic("gradient")], rng.uniform(0.05, 0.3))


SINGLES = smooth, blocks, ramps, in_wavelets, regression, groups, completion, calibration
SUMS = wavelets_and_edges, fused, sparse_groups, smooth_low_rank


def draw(family: Any, seed: int) -> Case:
    rng = np.random.default_rng([11, seed])
    return family(rng).drawn(rng)


def poststack(seed: int) -> tuple[Any, Array, Array, Array, Array]:
    """The operator, its wavelet, the data, a blocky impedance and its smooth background."""
    rng, shape = np.random.default_rng(seed), (200, 60)
    depth = np.arange(shape[0])[:, None] + 8 * np.sin(np.arange(shape[1]) / 15)
    tops = np.cumsum(rng.integers(4, 20, 40)) - 30
    truth = (8.3 + np.cumsum(rng.normal(0.01, 0.08, 41)))[np.searchsorted(tops, depth)]
    wavelet = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, 20)[0] / 2
    op = pylops.avo.poststack.PoststackLinearModelling(wavelet, nt0=shape[0], spatdims=shape[1])
    data = add_noise(op @ truth, 0.2, rng)[0]
    return op, wavelet, data, truth, scipy.ndimage.gaussian_filter(truth, (15, 6))
