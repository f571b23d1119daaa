"""The problem on which `speed.py` meets JAX. As a script, it times a first call in this process.

python benchmarks/colour_blur.py BLUR [PEER MU STEPS]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import photographs
import pylops
import scenes
import scipy.ndimage
from measure import timed

from pylops_tensor import gkb_tikhonov
from pylops_tensor.problems import add_noise

BELL = np.exp(-(np.arange(-7, 8) ** 2) / 8) / np.sqrt(8 * np.pi)
PSFS = {"Gaussian": np.outer(BELL, BELL), "disc": photographs.disc(7)}


def problem(blur: str) -> tuple[Any, np.ndarray, float]:
    """The operator has not been used."""
    blurred = scipy.ndimage.convolve(scenes.picture(), PSFS[blur][..., None], mode="constant")
    op = pylops.signalprocessing.Convolve2D(scenes.PICTURE, PSFS[blur], (7, 7), axes=(0, 1))
    return op, *add_noise(blurred, 0.01, rng=0)


def peer(blur: str, way: str, mu: float, steps: int) -> Callable[[np.ndarray], np.ndarray]:
    import jax_peer

    ways = {
        "slices of each axis": lambda: jax_peer.by_separate_slices(BELL),
        "slices": lambda: jax_peer.by_slices(PSFS[blur]),
        "FFTs": lambda: jax_peer.by_fft(PSFS[blur], scenes.PICTURE),
    }
    return jax_peer.solver(ways[way](), mu, steps)


if __name__ == "__main__":
    name, *rival = sys.argv[1:]
    op, b, noise_norm = problem(name)
    if rival:
        solve = functools.partial(peer(name, rival[0], float(rival[1]), int(rival[2])), b)
    else:
        solve = functools.partial(gkb_tikhonov, op, b, noise_norm)
    print(timed(solve)[1])
