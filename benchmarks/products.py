"""How many products the choice of mu takes, on operators whose products are slow.

python benchmarks/products.py [gcv] [variation]

The counts and errors do not depend on the hardware.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import blocky
import numpy as np
import photographs
import pylops
import skimage.data
from hand_tuned import STEP, Counted, kirchhoff, two_reflectors
from ill_posed import parallel_beams
from measure import header, row
from pylops.utils import seismicevents, tapers, wavelets

from pylops_tensor import gkb_tikhonov, total_variation
from pylops_tensor.problems import add_noise

Case = tuple[str, Any, np.ndarray, float]  # a name, the operator, the truth and the noise level


def multidimensional_convolution() -> tuple[Any, np.ndarray]:
    """With the sizes and events of PyLops' tutorial."""
    times, receivers = STEP * np.arange(400), 10.0 * np.arange(-30, 31)
    pulse = wavelets.ricker(times[:41], 20)[0]
    events = [0.2, 0.5, 0.7], [1200, 1500, 2000], [1, 0.6, 0.5], pulse
    sources = 10.0 * np.arange(-50, 51)
    shots = [seismicevents.hyperbolic2d(receivers - s, times, *events)[1] for s in sources]
    two_sided = np.pad(shots * tapers.taper3d(400, (101, 61), (5, 5)), [(0, 0), (0, 0), (399, 0)])
    kernel = np.moveaxis(np.fft.rfft(two_sided)[..., :200], 2, 0).copy()
    truth = seismicevents.hyperbolic2d(receivers, times, [0.2], [1100], [1], pulse)[0]
    op = pylops.waveeqprocessing.MDC(kernel, nt=799, nv=1, dt=STEP, dr=1.0)
    return op, np.pad(truth.T, [(399, 0), (0, 0)])


def tomography(n: int, angles: int) -> Any:
    beams = parallel_beams(n, np.linspace(0, np.pi, angles, endpoint=False))
    return beams @ pylops.Identity((n, n))


def for_gcv() -> Iterator[Case]:
    yield "lsm", kirchhoff(10, 11, 651), two_reflectors(), 0.02
    yield "mdd", *multidimensional_convolution(), 0.02
    picture = skimage.data.camera()[::4, ::4] / 255
    for name, psf in (("Gaussian", photographs.gaussian(2, 15)), ("disc", photographs.disc(7))):
        blur = pylops.signalprocessing.Convolve2D(picture.shape, psf, (7, 7))
        yield f"{name} blur", blur, picture, 0.001
    yield "tomography, 180 angles", tomography(128, 180), picture, 0.001
    twice = pylops.CausalIntegration(picture.shape, 0) @ pylops.CausalIntegration(picture.shape, 1)
    yield "integration along both axes", twice, picture - picture.mean(), 0.003


def for_variation() -> Iterator[Case]:
    yield "512x512 tomography, 30 angles", tomography(512, 30), blocky.phantom(512), 0.01


def count(solve: Callable, cases: Iterator[Case]) -> None:
    header(f"`{solve.__name__}`", "noise", "steps", "products", "mu", "error", "converged")
    for name, op, truth, level in cases:
        counted = Counted(op)
        x, info = solve(counted, add_noise(op @ truth.ravel(), level, 0)[0])
        error = np.linalg.norm(x - truth.ravel()) / np.linalg.norm(truth)
        cells = info.iterations, counted.products, f"{info.mu:.2g}", f"{error:.4f}"
        row(name, f"{level:.1%}", *cells, "yes" if info.converged else "no")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"gcv": (gkb_tikhonov, for_gcv()), "variation": (total_variation, for_variation())}
    for part in sys.argv[1:] or parts:
        count(*parts[part])
