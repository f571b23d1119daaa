"""`restore` under the defects and the noise of real instruments, with nothing marked.

python benchmarks/instruments.py [FOLDER]

FOLDER may hold `spitzer.npz`, which docs/benchmarks.md describes.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from measure import describe_machine, duration, header, race, row, timed
from photographs import disc, gaussian, psnr

from pylops_tensor import ConvergenceWarning, Status, restore

# They served to choose constants only for the mosaic.
PICTURES = {
    "rocket": (220, 240),
    "immunohistochemistry": (100, 100),
    "stereo_motorcycle": (150, 300),
}
POINT = np.ones((1, 1))


def shake(seed: int) -> np.ndarray:
    path = np.random.default_rng(seed).standard_normal((2, 300)).cumsum(axis=1).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= 7 / np.abs(path).max(axis=1, keepdims=True)
    psf = scipy.ndimage.gaussian_filter(np.histogram2d(*path, 19, [[-9.5, 9.5]] * 2)[0], 0.5)
    return psf / psf.sum()


BLURS = {"shake": shake(0), "disc": disc(4), "Gaussian, 0.7": gaussian(0.7, 7), "none": POINT}


def pictures(side: int = 160) -> Iterator[np.ndarray]:
    for name, (y, x) in PICTURES.items():
        whole = getattr(skimage.data, name)()
        yield (whole[0] if isinstance(whole, tuple) else whole)[y : y + side, x : x + side] / 255


def blur(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return scipy.signal.fftconvolve(np.pad(scene, len(psf) // 2, "symmetric"), psf, "valid")


def noisy(scene: np.ndarray, psf: np.ndarray, sigma: float = 0.01) -> np.ndarray:
    return np.random.default_rng(0).normal(blur(scene, psf), sigma)


def richardson_lucy(image: np.ndarray, psf: np.ndarray, error: Callable) -> float:
    """The least error of 200 steps, which only the truth can pick."""
    x, errors = np.full(image.shape, image.mean()), []
    for _ in range(200):
        x *= blur(image.clip(0) / blur(x, psf).clip(1e-9), np.flip(psf))
        errors.append(error(x))
    return min(errors)


def span(values: list[float], form: str = ".2f") -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def defects() -> None:
    header(
        "blur",
        "dB lost to 0.5% of stuck pixels",
        "lamps: dB over Richardson-Lucy",
        "sigma over the truth",
    )
    rng = np.random.default_rng(1)
    y, x = np.indices((160, 160))
    masks = (
        rng.random(y.shape) < 0.5,
        rng.random(y.shape) < 0.2,
        (y % 2 == 0) & (x % 2 == 0),
        np.hypot(y - 80, x - 80) < 60,
    )
    for name, psf in BLURS.items():
        lost, gained, sigmas = [], [], []
        for picture in pictures():
            truth = 0.9 * picture.mean(axis=2)
            image = noisy(truth, psf)
            stuck = np.where(
                rng.random(image.shape) < 0.005, rng.choice([0, 1], image.shape), image
            )
            lost.append(np.subtract(*(psnr(truth, restore(b, psf)[0]) for b in (image, stuck))))
            image = noisy(truth, psf, 0.02)
            sigmas += [
                restore(image, psf, mask=good)[1].assumed["sigma"][0] / 0.02 for good in masks
            ]
            if len(psf) > 7:
                gained.append(lamps(truth, psf, rng))
        row(name, span(lost), span(gained, ".1f") if gained else "", span(sigmas))


def lamps(truth: np.ndarray, psf: np.ndarray, rng: np.random.Generator) -> float:
    truth = truth.copy()
    for y, x in rng.integers(12, 145, (10, 2)):
        truth[y : y + 3, x : x + 3] = 25
    image, white = noisy(truth, psf, 0.005).clip(None, 1), truth.clip(None, 1)
    peer = -richardson_lucy(image, psf, lambda x: -psnr(white, x))
    return psnr(white, restore(image, psf)[0]) - peer


def star_field(psf: np.ndarray, side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, truth = np.random.default_rng(seed), np.full((side, side), 100.0)
    truth[tuple(rng.integers(8, side - 8, (2, 60)))] += np.geomspace(1e3, 3e6, 60)
    return truth, 1.0 * rng.poisson(blur(truth, psf))


def stars(folder: Path | None) -> None:
    header("60 stars", "rms error between them", "Richardson-Lucy", "flux", "stars set aside")
    moffat = (1 + (np.hypot(*np.indices((25, 25)) - 12) / 3) ** 2) ** -3
    for name, psf in ("Gaussian, 1.8", gaussian(1.8, 15)), ("Moffat", moffat / moffat.sum()):
        truth, image = star_field(psf, 256, 5)
        is_between = ~scipy.ndimage.binary_dilation(truth > 100, disc(4))

        def error(
            x: np.ndarray, truth: np.ndarray = truth, where: np.ndarray = is_between
        ) -> float:
            return np.sqrt(np.mean((x - truth)[where] ** 2))

        x, info = restore(image, psf)
        errors = error(x), richardson_lucy(image, psf, error)
        set_aside = info.assumed["outliers"][truth > 100].sum()
        row(name, *(f"{each:.1f}" for each in errors), f"{x.sum() / truth.sum():.3f}", set_aside)
    if folder:
        data = np.load(folder / "spitzer.npz")
        x = restore(data["data"], data["psf"])[0]
        row("spitzer", "", "", f"{x.sum() / np.nansum(data['data']):.3f}", "")


def mosaics_and_turns() -> None:
    good = np.zeros((160, 160, 3), bool)
    good[::2, ::2, 0] = good[1::2, ::2, 1] = good[::2, 1::2, 1] = good[1::2, 1::2, 2] = True
    tent, gains = np.outer([1, 2, 1], [1, 2, 1.0])[..., None], []
    for truth in pictures():
        sums, counts = (scipy.ndimage.convolve(each * good, tent) for each in (truth, 1.0))
        restored = restore(truth * good, POINT, mask=good, channel_axis=-1)[0]
        gains.append(psnr(truth, restored) - psnr(truth, np.where(good, truth, sums / counts)))
    print(f"\nBayer mosaic: {span(gains, '.1f')} dB over bilinear interpolation")
    alarms = []
    for truth, seed in itertools.product(pictures(), range(1, 7)):
        image = noisy(truth.mean(axis=2), psf := shake(seed))
        alarms.append(
            [restore(image, p)[1].status is Status.SUSPECT_PSF for p in (np.flip(psf), psf)]
        )
    print(
        "Of {} shakes, {} turned ones and {} right ones warn".format(
            len(alarms), *np.sum(alarms, 0)
        )
    )


def times() -> None:
    psf, truth = disc(4), 0.9 * next(pictures(200)).mean(axis=2)
    plain, lit = noisy(truth, psf), truth.copy()
    lit[50:53, 50:53] = lit[120:123, 150:153] = 25
    is_hot = np.random.default_rng(0).random(plain.shape) < 0.005
    calls = {
        "even": partial(restore, plain, psf),
        "hot pixels": partial(restore, np.where(is_hot, 1, plain), psf),
        "clipped lamps": partial(restore, noisy(lit, psf).clip(None, 1), psf),
        "stars": partial(restore, star_field(psf, 200, 0)[1], psf),
        "`weights`": partial(restore, plain, psf, weights=np.linspace(80, 120, 200)),
    }
    header("200x200", "first call", "later calls", "over even")
    firsts, laters = [timed(call)[1] for call in calls.values()], race(*calls.values())
    for name, first, later in zip(calls, firsts, laters, strict=True):
        row(name, duration(first), duration(later), f"{later / laters[0]:.1f}x")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    times()
    defects()
    stars(Path(sys.argv[1]) if sys.argv[1:] else None)
    mosaics_and_turns()
