"""The linear problems of PyLops' seismic tutorials, each with the call that they tuned by hand.

The sizes and settings are the tutorials'.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.signal
from pylops.utils import seismicevents, tapers, wavelets

from pylops_tensor.problems import add_noise

STEP = 0.004  # seconds


class Inversion(NamedTuple):
    name: str
    op: Any
    b: np.ndarray
    truth: np.ndarray
    background: np.ndarray
    theirs: np.ndarray


def smoothed(x: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    return scipy.signal.filtfilt(np.ones(length) / length, 1, x, axis)


def logs(rng: np.random.Generator, n: int, top: int) -> np.ndarray:
    """The velocities of both waves and the density, with a jump at `top`."""
    rough = smoothed(rng.normal(0, [80, 20, 30], (n, 3)), 5)
    velocity = 1200 + np.arange(n) + rough[:, 0]
    rock = np.c_[velocity, 600 + velocity / 2 + rough[:, 1], 1000 + velocity + rough[:, 2]]
    return rock + np.outer(np.arange(n) >= top, [500, 200, 100])


def interpolation(rng: np.random.Generator) -> Inversion:
    times, offsets = STEP * np.arange(80), 2.0 * np.arange(70)
    events = [0.1, 0.2, 0.28], [0, 30, -80], [1, -2, 0.5]
    truth = seismicevents.linear2d(
        offsets, times, 1500, *events, wavelets.ricker(times[:41], 20)[0]
    )[1]
    kept = np.sort(rng.permutation(70)[:42])
    op = pylops.Restriction(truth.shape, kept, axis=0)
    b = add_noise(op @ truth, 0.02, rng)[0]
    settings = {"epsRs": [0.1**0.5], "damp": 0.01, "iter_lim": 50}
    theirs = pylops.waveeqprocessing.SeismicInterpolation(b, 70, kept, kind="spatial", **settings)[
        0
    ]
    return Inversion("seismicinterpolation", op, b, truth, 0 * truth, theirs)


def poststack(rng: np.random.Generator) -> Inversion:
    rock, pulse = logs(rng, 301, 131), wavelets.ricker(STEP * np.arange(21), 20)[0] / 2
    truth = np.log(rock[:, 0] * rock[:, 2])
    op, background = pylops.avo.poststack.PoststackLinearModelling(pulse, 301), smoothed(truth, 100)
    b = rng.normal(op @ truth, 0.02)
    theirs = pylops.avo.poststack.PoststackInversion(
        b, pulse, background, explicit=True, epsR=1.0, damp=0.1
    )[0]
    return Inversion("poststack, 1-D", op, b, truth, background, theirs)


def poststack_section(rng: np.random.Generator, impedance: np.ndarray) -> Inversion:
    truth, pulse = np.log(impedance, dtype=float), wavelets.ricker(STEP * np.arange(21), 20)[0] / 2
    op = pylops.avo.poststack.PoststackLinearModelling(pulse, len(truth), truth.shape[1])
    background, b = smoothed(smoothed(truth, 60), 50, 1), rng.normal(op @ truth, 0.1)
    invert = pylops.avo.poststack.PoststackInversion
    by_trace = invert(b, pulse, background, explicit=True, epsI=0.04, simultaneous=False)[0]
    theirs = invert(b, pulse, by_trace, epsR=50.0, damp=0.01, iter_lim=80)[0]
    return Inversion("poststack, 2-D", op, b, truth, background, theirs)


def prestack(rng: np.random.Generator) -> Inversion:
    truth, pulse = np.log(logs(rng, 301, 131)), wavelets.ricker(STEP * np.arange(21), 15)[0]
    angles, background = np.linspace(0, 40, 21), smoothed(truth, 50)
    op = pylops.avo.prestack.PrestackLinearModelling(pulse, angles, 0.5, 301)
    b = rng.normal(op @ truth, 0.01)
    theirs = pylops.avo.prestack.PrestackInversion(
        b, angles, pulse, background, epsR=0.5, damp=0.1, iter_lim=100
    )
    return Inversion("prestack, 1-D", op, b, truth, background, theirs)


def inversions(seed: int, folder: Path | None) -> Iterator[Inversion]:
    """`folder` holds seismic.npz, with the `impedance` of PyLops' test data."""
    rng = np.random.default_rng(seed)
    yield from (make(rng) for make in (interpolation, poststack, prestack))
    if folder:
        yield poststack_section(rng, np.load(folder / "seismic.npz")["impedance"])


def multidimensional_convolution() -> tuple[Any, np.ndarray]:
    """With the sizes and events of PyLops' tutorial."""
    step = 0.004  # seconds
    times, receivers = step * np.arange(400), 10.0 * np.arange(-30, 31)
    pulse = wavelets.ricker(times[:41], 20)[0]
    events = [0.2, 0.5, 0.7], [1200, 1500, 2000], [1, 0.6, 0.5], pulse
    sources = 10.0 * np.arange(-50, 51)
    shots = [seismicevents.hyperbolic2d(receivers - s, times, *events)[1] for s in sources]
    two_sided = np.pad(shots * tapers.taper3d(400, (101, 61), (5, 5)), [(0, 0), (0, 0), (399, 0)])
    kernel = np.moveaxis(np.fft.rfft(two_sided)[..., :200], 2, 0).copy()
    truth = seismicevents.hyperbolic2d(receivers, times, [0.2], [1100], [1], pulse)[0]
    op = pylops.waveeqprocessing.MDC(kernel, nt=799, nv=1, dt=step, dr=1.0)
    return op, np.pad(truth.T, [(399, 0), (0, 0)])
