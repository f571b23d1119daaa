"""`estimate_psf` followed by `restore`, beside `restore` with the true PSF.

python benchmarks/blind.py FOLDER [PART ...]

FOLDER is that of published.py. The real photographs are drawn to ``blind.png``.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.color
import skimage.data
import skimage.transform
from measure import describe_machine, duration, header, race, row, size, timed
from photographs import as_jpeg
from published import aligned_psnr
from scenes import picture

from pylops_tensor import ConvergenceWarning, estimate_psf, restore

Case = tuple[np.ndarray, np.ndarray, np.ndarray]  # the image, the truth and the PSF


def scenes() -> list[np.ndarray]:
    """Other parts or scales of scikit-image's pictures than the constants were chosen on."""
    data, halve = skimage.data, functools.partial(skimage.transform.downscale_local_mean, factors=2)
    grey = [skimage.color.rgb2gray(x) for x in (data.astronaut(), data.coffee())]
    bike = skimage.color.rgb2gray(data.stereo_motorcycle()[1])
    parts = (
        grey[0][-260:, :260],
        halve(grey[1]),
        bike[200:460, 400:660],
        data.camera()[-260:, -260:],
    )
    return [part / part.max() for part in parts]


def disc(radius: float) -> np.ndarray:
    return 1.0 * (np.hypot(*np.indices((19, 19)) - 9) <= radius)


def gaussian(deviation: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter(np.pad([[1.0]], 12), deviation)


def line(length: int, angle: float) -> np.ndarray:
    level = np.pad(np.ones((1, length)), [(length // 2 + 1,) * 2, (1, 1)])
    return scipy.ndimage.rotate(level, angle, reshape=False, order=1)


def degraded(scene: np.ndarray, psf: np.ndarray) -> Case:
    image = np.random.default_rng(0).normal(scipy.ndimage.convolve(scene, psf / psf.sum()), 0.005)
    inside = (slice(len(psf) // 2, -(len(psf) // 2)),) * 2
    return image[inside], scene[inside], psf


def scattered(value: float, share: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.where(np.random.default_rng(1).random(x.shape) < share, value, x)


def score(name: str, cases: list[Case]) -> None:
    blind, known, warned, harmed = [], [], 0, 0
    for image, truth, psf in cases:
        found, info = estimate_psf(image)
        blind.append(aligned_psnr(truth, restore(image, found)[0]))
        known.append(aligned_psnr(truth, restore(image, psf)[0]))
        warned += not info.converged
        harmed += info.converged and blind[-1] < aligned_psnr(truth, image)
    figures = np.mean(blind), min(blind), np.mean(known), max(np.subtract(known, blind))
    row(name, len(cases), *(f"{each:.2f}" for each in figures), warned, harmed)


def quality(folder: Path) -> None:
    data = dict(np.load(folder / "camera_shake.npz"))
    images, truths = data["blurred"] / 65280, data["sharp"] / 65280
    shakes = [data[f"psf{j + 1}"] for j in range(8)]
    counts = "warned", "worse in silence"
    header("PSNR in dB", "cases", "mean", "lowest", "mean, true PSF", "largest loss", *counts)
    score("real shake", [(images[i, j], truths[i, j], shakes[j]) for i, j in np.ndindex(2, 8)])
    for name, psfs in {
        "discs": [disc(radius) for radius in (3, 7.5, 5, 4.2, 6, 2.5, 8, 3.5)],
        "Gaussians": [gaussian(each) for each in (1.3, 3, 2, 1.6, 2.5, 1.1, 1.8, 2.2)],
        "lines": [line(n, 23 * turn) for turn, n in enumerate((9, 21, 15, 7, 13, 25, 11, 17))],
        "simulated shake": shakes,
    }.items():
        score(name, [degraded(scene, psf) for scene, psf in zip(2 * scenes(), psfs, strict=True)])
    cases = list(map(degraded, scenes(), (shakes[1], disc(5), line(15, 60), shakes[7])))
    for name, spoil in {
        "JPEG at quality 75": lambda image: as_jpeg(image, 75) / 255,
        "0.5% hot pixels": scattered(1, 0.005),
        "30% missing": scattered(np.nan, 0.3),
    }.items():
        score(name, [(spoil(image), *rest) for image, *rest in cases])


def photographs(folder: Path) -> None:
    figure, axes = plt.subplots(
        3, 3, figsize=(16, 15), width_ratios=(1, 3, 3), layout="constrained"
    )
    for name, panels in zip(("roma", "flower", "car"), axes, strict=True):
        data = np.load(folder / f"photo_{name}.npz")
        psf, info = estimate_psf(data["data"], channel_axis=-1)
        restored = restore(data["data"], psf, channel_axis=-1)[0]
        print(f"{name}: {info.message}")
        for ax, shown in zip(panels, (psf, restored / 255, data["published"] / 255), strict=True):
            ax.imshow(shown.clip(0, 1), "gray")
    figure.savefig("blind.png")

    clock, guess = skimage.data.clock(), np.ones((1, 36))
    header("clock", "ghosts beside it, in grey levels")
    for name, psf in {
        "the guess": guess,
        "refined": estimate_psf(clock, psf0=guess)[0],
        "without a guess": estimate_psf(clock)[0],
    }.items():
        restored = restore(clock, psf)[0]
        ripple = (restored - scipy.ndimage.gaussian_filter(restored, 15))[95:215]
        row(name, f"{np.hstack([ripple[:, :145], ripple[:, 275:]]).std():.2f}")


def speed(folder: Path) -> None:
    data = np.load(folder / "camera_shake.npz")
    image, psf = data["blurred"][0, 3] / 65280, data["psf4"]
    header("image", "`estimate_psf`, first call", "later calls", "`restore`", "ratio")
    first = timed(lambda: estimate_psf(image))[1]
    ours, peer = race(lambda: estimate_psf(image), lambda: restore(image, psf), warm=True, rounds=3)
    row(size(image.shape), *map(duration, (first, ours, peer)), f"{ours / peer:.2f}")
    scene = np.tile(skimage.color.rgb2gray(picture((375, 500, 3))), (8, 8))  # a hard, periodic one
    large = np.random.default_rng(0).normal(scipy.ndimage.convolve(scene, psf), 0.005)
    (found, _), ours = timed(lambda: estimate_psf(large))
    peer = timed(lambda: restore(large, found))[1]
    row(size(large.shape), "", *map(duration, (ours, peer)), f"{ours / peer:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    for part in (speed, quality, photographs):
        if part.__name__ in (sys.argv[2:] or [part.__name__]):
            part(Path(sys.argv[1]))
