"""The problems of PyLops' and pyproximal's tutorials, each with the call that they tuned by hand.

The sizes and settings are the tutorials'. Where one has no noise of its own, 2% is added.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal
import skimage.data
from board.worker import Counted
from pylops.optimization.sparsity import fista
from pylops.utils import seismicevents, wavelets

from pylops_tensor import sparse_inversion, total_variation
from pylops_tensor.problems import add_noise

NOISE = 0.02
STEP = 0.004  # seconds


class Tutorial(NamedTuple):
    """Both calls take no argument, and return an estimate of `truth`."""

    name: str
    op: Counted
    truth: np.ndarray
    theirs: Callable[[], np.ndarray]
    ours: Callable[[], np.ndarray]


def noisy(op: Any, truth: np.ndarray) -> tuple[Counted, np.ndarray]:
    return Counted(op), add_noise(op @ truth.ravel(), NOISE, 0)[0]


def three_tones() -> Tutorial:
    synthesis = (10 * pylops.signalprocessing.FFT(200, nfft=2048, real=True)).H
    signal = synthesis @ np.isin(np.arange(1025), [25, 41, 66]).astype(complex)
    op, b = noisy(pylops.Restriction(200, np.random.default_rng(10).permutation(200)[:40]), signal)
    return Tutorial(
        "solvers",
        op,
        signal,
        lambda: synthesis @ fista(op @ synthesis, b, niter=1000, eps=0.1, tol=1e-7)[0],
        lambda: sparse_inversion(op, b, transform=synthesis)[0],
    )


def radon_filter() -> Tutorial:
    """The truth is the three flat events, which are to be freed of a curved one."""
    times, offsets = STEP * np.arange(100), 2.0 * np.arange(121)
    pulse = wavelets.ricker(times[:41], 30)[0]
    flat = seismicevents.linear2d(
        offsets, times, 1500, [0.1, 0.2, 0.3], [0] * 3, [1, -2, 0.5], pulse
    )
    curved = seismicevents.parabolic2d(offsets, times, [0.13], [0], [5e-7], [0.7], pulse)
    slopes = np.linspace(-5e-4, 5e-4, 61)
    radon = pylops.signalprocessing.Radon2D(times, offsets, slopes, centeredh=False, engine="numba")
    op, b = Counted(radon), add_noise((flat[1] + curved[1]).ravel(), NOISE, 0)[0]
    keep = radon @ pylops.Diagonal(np.repeat(abs(np.arange(61) - 30) <= 3, 100).astype(float))
    return Tutorial(
        "radonfiltering",
        op,
        flat[1],
        lambda: keep @ fista(op, b, niter=15, eps=10)[0],
        lambda: keep @ sparse_inversion(op, b)[0],
    )


def kirchhoff(sources: int, receivers: int, samples: int, **options: Any) -> Any:
    def line(count: int, depth: float) -> np.ndarray:
        return np.array([np.linspace(40, 284, count), np.full(count, depth)])

    times = STEP * np.arange(samples)
    pulse, _, centre = wavelets.ricker(times[:41], 20)
    grid = 4.0 * np.arange(60), 4.0 * np.arange(81), times
    stations = line(sources, 10), line(receivers, 20)
    return pylops.waveeqprocessing.Kirchhoff(
        *grid, *stations, 1000.0, pulse, centre, mode="analytic", engine="numba", **options
    )


def two_reflectors() -> np.ndarray:
    return np.tile(0.5 * (np.arange(60) == 50) - (np.arange(60) == 30), (81, 1))


def migration() -> Tutorial:
    op, b = noisy(kirchhoff(10, 11, 651), two_reflectors())
    return Tutorial(
        "lsm",
        op,
        two_reflectors(),
        lambda: fista(op, b, niter=100, eps=100)[0],
        lambda: sparse_inversion(op, b)[0],
    )


def image_domain_migration() -> Tutorial:
    """Six local PSFs stand for the Hessian, so the error is the operator's.

    An early version's eps of 1e5 gives zero on PyLops 2.9. Our gap takes thousands of steps.
    """
    model = kirchhoff(51, 51, 151, wavfilter=True)
    migrate = kirchhoff(51, 51, 151, wavfilter=True, dynamic=True, aperture=2, angleaperture=50).H
    rows, columns, points = np.array([10, 40, 70]), np.array([15, 45]), np.zeros((81, 60))
    points[np.ix_(rows, columns)] = 1
    spread, b = (migrate @ (model @ each) for each in (points, two_reflectors()))
    psfs = np.array([[spread[i - 10 : i + 11, j - 10 : j + 11] for j in columns] for i in rows])
    blur = pylops.signalprocessing.NonStationaryConvolve2D
    op = Counted(blur((81, 60), psfs, rows, columns, engine="numba"))
    return Tutorial(
        "ilsm",
        op,
        two_reflectors(),
        lambda: fista(op, b.ravel(), niter=100, eps=100, eigsdict={"niter": 5, "tol": 1e-2})[0],
        lambda: sparse_inversion(op, b, maxiter=400)[0],
    )


def basis_pursuit() -> Tutorial:
    rng = np.random.default_rng(10)
    truth = rng.permutation(np.r_[rng.standard_normal(10), np.zeros(90)])
    op, b = noisy(pylops.MatrixMult(rng.standard_normal((40, 100))), truth)

    def theirs() -> np.ndarray:
        terms = pyproximal.AffineSet(op, b, niter=20), pyproximal.L1()
        return pyproximal.optimization.primal.ADMM(*terms, np.zeros(100), 0.1, niter=150)[0]

    return Tutorial("basis pursuit", op, truth, theirs, lambda: sparse_inversion(op, b)[0])


def salt_and_pepper() -> Tutorial:
    """The operator is the identity, so the products that count are those of the gradient."""
    truth, rng = skimage.data.camera()[::2, ::2] / 255, np.random.default_rng(0)
    b = np.where(rng.random(truth.shape) < 0.19, rng.integers(2, size=truth.shape), truth)
    op = Counted(pylops.Identity(truth.shape))

    def theirs() -> np.ndarray:
        gradient = pylops.Gradient(truth.shape, kind="forward") @ op
        terms = pyproximal.L1(g=b.ravel()), pyproximal.L21(ndim=2, sigma=0.7)
        return pyproximal.optimization.primaldual.PrimalDual(
            *terms, gradient, np.zeros(b.size), tau=1.0, mu=1 / 8, niter=100
        )

    return Tutorial(
        "salt and pepper", op, truth, theirs, lambda: total_variation(op, b, loss="robust")[0]
    )


def deblending(gather: np.ndarray) -> Tutorial:
    shots, samples = gather.shape
    dither = np.random.default_rng(10).uniform(-0.5, 0.5, shots)
    firing = STEP * samples / 2 * (np.arange(shots) + dither)
    firing[0] = 0
    blend = pylops.waveeqprocessing.BlendingContinuous(
        samples, 1, shots, STEP, firing, dtype=complex
    )
    window, overlap, spectrum = (20, 80), (10, 40), (128, 65)
    dims = pylops.signalprocessing.patch2d_design(gather.shape, window, overlap, spectrum)[1]
    fourier = pylops.signalprocessing.FFT2D(window, nffts=(128, 128), real=True, engine="scipy")
    patches = pylops.signalprocessing.Patch2D(
        fourier.H, dims, gather.shape, window, overlap, spectrum, tapertype="hanning"
    )
    op, b = Counted(blend), blend @ gather.ravel().astype(float)

    def theirs() -> np.ndarray:
        whole, probe = op @ patches, patches.H @ (op.H @ b)
        for _ in range(5):  # the tutorial takes as many steps of LOBPCG
            probe = whole.H @ (whole @ (probe / np.linalg.norm(probe)))
        decay, step = (np.exp(-0.05 * np.arange(60)) + 0.2) / 1.2, 1 / np.linalg.norm(probe)
        return patches @ fista(whole, b, niter=60, eps=5, alpha=step, decay=decay)[0]

    return Tutorial(
        "deblending", op, gather, theirs, lambda: sparse_inversion(op, b, transform=patches)[0]
    )


def sparse_tutorials(folder: Path | None) -> Iterator[Tutorial]:
    """`folder` holds seismic.npz, with the Mobil `gather` of PyLops' test data."""
    yield three_tones()
    yield basis_pursuit()
    yield radon_filter()
    yield migration()
    yield image_domain_migration()
    yield salt_and_pepper()
    if folder:
        yield deblending(np.load(folder / "seismic.npz")["gather"])
