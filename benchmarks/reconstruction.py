"""Quality and speed of `reconstruct`, beside total variation and plug-and-play with BM3D.

python benchmarks/reconstruction.py [FOLDER]

FOLDER holds ct_tooth.npz and mri_brain_8coil.npz; their pictures are saved as measured.png.
"""

import functools
import importlib.util
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
import scipy.ndimage
import skimage.data
import skimage.transform
from ill_posed import parallel_beams
from measure import describe_machine, duration, header, row, timed
from photographs import gaussian, psnr

from pylops_tensor import reconstruct, total_variation
from pylops_tensor.problems import add_noise

N = 128
PICTURES = "coffee", "chelsea", "text"  # the constants saw camera, astronaut, coins and brick


def picture(name: str) -> np.ndarray:
    whole = np.atleast_3d(getattr(skimage.data, name)()).mean(axis=2) / 255
    small = skimage.transform.downscale_local_mean(whole, 2 if min(whole.shape) >= 2 * N else 1)
    y, x = ((n - N) // 2 for n in small.shape)
    return small[y : y + N, x : x + N]


def operators() -> Iterator[tuple[str, Any, tuple[float, float]]]:
    """Each with two levels of noise. A sinogram is mostly its mean, and so gets less."""
    rng, grid = np.random.default_rng(1), pylops.Identity((N, N))
    beams = parallel_beams(N, np.linspace(0, np.pi, 28, endpoint=False))
    yield "tomography, 28 angles", beams @ grid, (0.003, 0.015)
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(N), np.fft.fftfreq(N)))
    measured = np.argsort(rng.random((N, N)) * (1 + (frequency / 0.1) ** 2), None)[: N * N // 4]
    sample = pylops.Restriction(N * N, np.union1d(measured, [0]), dtype=complex)
    fourier = pylops.signalprocessing.FFT2D((N, N), engine="scipy")
    yield "a quarter of the frequencies", (sample @ fourier).toreal(forw=False) @ grid, (0.01, 0.05)
    halve = pylops.Restriction(N * N, np.arange(N * N).reshape(N, N)[::2, ::2].ravel())
    blur = pylops.signalprocessing.Convolve2D((N, N), gaussian(1, 7), (3, 3))
    yield "blurred and halved", halve @ blur, (0.01, 0.05)
    scattered = pylops.Restriction(N * N, rng.permutation(N * N)[: N * N // 5])
    yield "a fifth of the pixels", scattered @ grid, (0.01, 0.05)


def quality() -> None:
    header("problem", "TV", "gain", "least gain", "lost without `noise_norm`", "time over TV's")
    everything = []
    for name, op, levels in operators():
        figures = []
        for truth, level in ((picture(each), level) for each in PICTURES for level in levels):
            b, noise_norm = add_noise(op @ truth.ravel(), level, 0)
            runs = (total_variation, noise_norm), (reconstruct, noise_norm), (reconstruct, None)
            results, times = zip(
                *(timed(functools.partial(f, op, b, n)) for f, n in runs), strict=True
            )
            blocky, told, untold = (psnr(truth, x.reshape(N, N)) for x, _ in results)
            figures.append([blocky, told - blocky, told - untold, times[1] / times[0]])
        everything += figures
        summarise(name, figures)
    summarise("all", everything)


def summarise(name: str, figures: list) -> None:
    blocky, gain, loss, time = np.transpose(figures)
    cells = blocky.mean(), gain.mean(), gain.min(), loss.mean()
    row(
        name, *(f"{cell:.2f}" for cell in cells), f"{np.median(time):.2f}, at most {time.max():.2f}"
    )


def plug_and_play() -> None:
    """As in pyproximal's tutorial: 40 steps of ADMM, with BM3D's first stage at a falling level."""
    import bm3d

    _, op, _ = list(operators())[1]
    truth = picture(PICTURES[0])
    b, noise_norm = add_noise(op @ truth.ravel(), 0.01, 0)
    sigmas = iter(np.geomspace(0.1, 0.015, 40))

    def denoiser(x: np.ndarray, _: float) -> np.ndarray:
        return bm3d.bm3d(x.real, next(sigmas), "np", bm3d.BM3DStages.HARD_THRESHOLDING).ravel()

    def theirs() -> tuple[np.ndarray, ...]:
        flat = pylops.FunctionOperator(op.matvec, op.rmatvec, *op.shape, dtype=complex)
        data = pyproximal.L2(Op=flat, b=b, niter=5, warm=True)
        start, solver = flat.H @ b + 0j, pyproximal.optimization.primal.ADMM
        return pyproximal.optimization.pnp.PlugAndPlay(
            data, denoiser, (N, N), start, solver=solver, tau=10.0, niter=40
        )

    header("a quarter of the frequencies", "PSNR", "time")
    for name, run in (
        ("`reconstruct`, first call", lambda: reconstruct(op, b, noise_norm)),
        ("`reconstruct`", lambda: reconstruct(op, b, noise_norm)),
        ("`PlugAndPlay` with `bm3d`", theirs),
    ):
        result, seconds = timed(run)
        row(name, f"{psnr(truth, result[0].real.reshape(N, N)):.2f}", duration(seconds))


def tooth(folder: Path) -> tuple[Any, np.ndarray, np.ndarray]:
    """Every eighth angle, and the filtered back-projection of all."""
    with np.load(folder / "ct_tooth.npz") as file:
        sinogram, degrees, centre = file["sinogram"], file["theta_deg"], float(file["centre"])
    cells, width = int(1.5 * N), 3.2  # in the detector's own
    places = centre + width * (np.arange(cells) - (cells - 1) / 2)
    binned = scipy.ndimage.gaussian_filter1d(sinogram, width / 2, axis=1)  # as the projector blurs
    views = np.array([np.interp(places, np.arange(len(view)), view) for view in binned])
    ramp = np.fft.irfft(np.fft.rfft(views, 4 * N) * np.fft.rfftfreq(4 * N), 4 * N)[:, :cells]
    reference = parallel_beams(N, np.radians(degrees)).H @ ramp.ravel() * np.pi / len(degrees)
    # Nine points in each pixel keep the projector free of moiré, which measured data does not have.
    points = itertools.product([-1 / 3, 0, 1 / 3], repeat=2)
    matrix = sum(parallel_beams(N, np.radians(degrees[::8]), point).A for point in points) / 9
    op = pylops.MatrixMult(matrix) @ pylops.Identity((N, N))
    return op, views[::8].ravel(), reference.reshape(N, N)


def brain(folder: Path) -> tuple[Any, np.ndarray]:
    """The sensitivities come from the centre of k-space."""
    with np.load(folder / "mri_brain_8coil.npz") as file:
        kspace, mask = file["kspace"], file["mask"]
    window = np.outer(*(np.pad(np.hanning(22), (n - 22) // 2) for n in mask.shape))
    unshifted = functools.partial(np.fft.ifftshift, axes=(-2, -1))
    coarse = np.fft.fftshift(np.fft.ifft2(unshifted(kspace * window)), (-2, -1))
    coils = (coarse / np.linalg.norm(coarse, axis=0)).astype("c8")
    fourier = pylops.signalprocessing.FFT2D(
        mask.shape, ifftshift_before=True, fftshift_after=True, engine="scipy", dtype="c8"
    )
    sample = pylops.Restriction(mask.size, np.flatnonzero(mask), dtype="c8")
    stack = pylops.VStack([sample @ fourier @ pylops.Diagonal(coil, dtype="c8") for coil in coils])
    return stack @ pylops.Identity(mask.shape, dtype="c8"), kspace[:, mask].ravel()


def measured(folder: Path) -> None:
    header("data", "solver", "error", "time")
    figure, axes = plt.subplots(2, 3, figsize=(15, 11), layout="constrained")
    *ct, reference = tooth(folder)
    mri = brain(folder)
    axes[0, 0].imshow(reference, "gray", vmin=0, vmax=reference.max())
    axes[1, 0].imshow(abs(mri[0].H @ mri[1]).reshape(mri[0].dims), "gray")
    for column, solve in enumerate((total_variation, reconstruct), 1):
        (x, _), seconds = timed(functools.partial(solve, *ct, bounds=(0, None)))
        error = np.linalg.norm(x.ravel() - reference.ravel()) / np.linalg.norm(reference)
        row("tooth", f"`{solve.__name__}`", f"{error:.3f}", duration(seconds))
        axes[0, column].imshow(x.reshape(N, N), "gray", vmin=0, vmax=reference.max())
        (x, _), seconds = timed(functools.partial(solve, *mri))
        row("brain", f"`{solve.__name__}`", "", duration(seconds))
        size = abs(x).reshape(mri[0].dims)
        axes[1, column].imshow(size, "gray", vmin=0, vmax=np.quantile(size, 0.995))
    figure.savefig("measured.png")


if __name__ == "__main__":
    describe_machine()
    if importlib.util.find_spec("bm3d"):
        plug_and_play()
    quality()
    if sys.argv[1:]:
        measured(Path(sys.argv[1]))
