"""Problems whose solutions are sparse, or sparse in some transform."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pylops
import skimage.data
import skimage.transform


class Problem(NamedTuple):
    name: str
    op: Any
    truth: np.ndarray
    transform: Any = None


def ricker(width: float) -> np.ndarray:
    t = np.arange(-round(5 * width), round(5 * width) + 1) / width
    return (1 - t**2) * np.exp(-(t**2) / 2)


def spikes(rng: np.random.Generator, size: int, count: int, gap: int = 1) -> np.ndarray:
    x = np.zeros(size)
    places = gap * rng.choice(np.arange(1, size // gap - 1), count, replace=False)
    x[places] = rng.choice([-1, 1], count) * rng.uniform(0.3, 1.5, count)
    return x


def problems(seed: int) -> Iterator[Problem]:
    """The first three are truly sparse."""
    rng = np.random.default_rng(seed)
    wavelet = ricker(rng.uniform(2, 3.5))
    blur = pylops.signalprocessing.Convolve1D(400, wavelet, len(wavelet) // 2)
    yield Problem("spikes", blur, spikes(rng, 400, 10, gap=12))
    yield Problem("compressed sensing", rng.standard_normal((100, 300)), spikes(rng, 300, 12))

    spectrum = spikes(rng, 256, 6) * np.exp(2j * np.pi * rng.random(256))
    synthesis = pylops.signalprocessing.FFT(256, dtype=complex).H
    samples = pylops.Restriction(256, np.sort(rng.choice(256, 64, replace=False)), dtype=complex)
    yield Problem("tones", samples, synthesis @ spectrum, synthesis)

    whole = getattr(skimage.data, ("camera", "coins", "moon", "brick")[seed % 4])() / 255
    picture = skimage.transform.resize(whole, (64, 64)).ravel()
    wavelets = pylops.signalprocessing.DWT2D((64, 64), wavelet="db2", level=3).H
    coefficients = wavelets.H @ picture
    coefficients *= abs(coefficients) >= np.quantile(abs(coefficients), 0.94)
    signs = pylops.Diagonal(rng.choice([-1.0, 1.0], picture.size))
    rows = pylops.Restriction(picture.size, np.sort(rng.permutation(picture.size)[:2048]))
    sensing = rows @ pylops.signalprocessing.DCT(picture.size) @ signs
    yield Problem("wavelet-sparse picture", sensing, wavelets @ coefficients, wavelets)
