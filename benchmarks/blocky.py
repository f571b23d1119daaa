"""Small problems whose solutions have edges, or cannot be negative."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import skimage.data
import skimage.transform
from ill_posed import parallel_beams

from pylops_tensor import KroneckerProduct
from pylops_tensor.problems import gaussian_toeplitz


def phantom(n: int) -> np.ndarray:
    return skimage.transform.resize(
        skimage.data.shepp_logan_phantom(), (n, n), order=0, anti_aliasing=False
    )


def steps(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    edges = np.sort(rng.choice(np.arange(2, n // 6 - 1), count, replace=False)) * 6
    return rng.uniform(0, 1, count + 1)[np.searchsorted(edges, np.arange(n))]


def problems(seed: int) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Name, operator and solution. The seed varies shapes and blurs as well as solutions."""
    rng = np.random.default_rng(seed)
    yield "blurred steps", gaussian_toeplitz(200, 20, rng.uniform(2, 5)), steps(rng, 200, 6)

    n, angles = 32 + 4 * (seed % 3), np.linspace(0, np.pi, rng.integers(12, 25), endpoint=False)
    yield "few-angle tomography", parallel_beams(n, angles) @ pylops.Identity((n, n)), phantom(n)
    blur = KroneckerProduct([gaussian_toeplitz(n + 16, 6, rng.uniform(1, 1.8))] * 2)
    yield "blurred phantom", blur, phantom(n + 16)

    t = np.arange(-25, 26) / rng.uniform(4, 6)
    wavelet = pylops.signalprocessing.Convolve1D(300, (1 - 2 * t**2) * np.exp(-(t**2)), 25)
    layers = steps(rng, 300, 10)  # reflections say nothing of the mean
    yield (
        "seismic impedance",
        wavelet @ pylops.FirstDerivative(300, kind="forward"),
        layers - layers.mean(),
    )

    rates, times = np.linspace(-2, 2, 80), np.geomspace(1e-3, 300, 150)
    peaks = rng.uniform([-1.3, 0.4], [-0.4, 1.3]), rng.uniform(0.12, 0.25, 2)
    spectrum = np.exp(-0.5 * ((rates[:, None] - peaks[0]) / peaks[1]) ** 2) @ rng.uniform(0.5, 1, 2)
    yield "decaying exponentials", np.exp(-np.outer(times, 10**rates)), spectrum
