"""Photographs, blurs and the scoring that the deblurring benchmark uses."""

import io

import numpy as np
import PIL.Image
import pylops
import scipy.signal
import skimage.data
import skimage.restoration
import skimage.transform

from pylops_tensor.problems import add_noise

CROP = 16


def gaussian(sigma: float, taps: int) -> np.ndarray:
    bell = np.exp(-0.5 * ((np.arange(taps) - taps // 2) / sigma) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def disc(radius: float) -> np.ndarray:
    inside = np.hypot(*np.indices((2 * int(radius) + 1,) * 2) - int(radius)) <= radius
    return inside / inside.sum()


def streak(length: int) -> np.ndarray:
    return np.eye(length) / length


def blur(picture: np.ndarray, psf: np.ndarray) -> pylops.LinearOperator:
    return pylops.signalprocessing.Convolve2D(picture.shape, psf, [n // 2 for n in psf.shape])


def whole(name: str) -> np.ndarray:
    """One of scikit-image's photographs, with an axis for colour. Of a pair, the first."""
    found = getattr(skimage.data, name)()
    return np.atleast_3d(found[0] if isinstance(found, tuple) else found) / 255


def small(name: str, side: int, is_colour: bool = False) -> np.ndarray:
    picture = skimage.transform.resize(whole(name), (side, side))
    return picture if is_colour else picture.mean(axis=2)


def as_jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    """The bytes that come back from such a file."""
    file = io.BytesIO()
    levels = np.round(255 * image.clip(0, 1)).astype("u1")
    PIL.Image.fromarray(levels).save(file, "JPEG", quality=quality)
    return np.array(PIL.Image.open(file))


def degrade(name: str, psf: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Blur, then crop, so that the frame has seen scenery beyond it; then add noise."""
    scene = whole(name)
    blurred = scipy.signal.fftconvolve(scene, psf[..., None], "same", axes=(0, 1))
    inside = (slice(CROP, -CROP),) * 2
    return scene[inside], *add_noise(blurred[inside], level, rng=0)


def compress(name: str, psf: np.ndarray, quality: int) -> tuple[np.ndarray, np.ndarray, float]:
    """As `degrade`, but the only noise is that of a JPEG file."""
    truth, blurred, _ = degrade(name, psf, 0)
    image = as_jpeg(blurred, quality) / 255
    return truth, image, np.linalg.norm(image - blurred)


def psnr(truth: np.ndarray, image: np.ndarray) -> float:
    return -10 * np.log10(np.mean((np.clip(image, 0, 1) - truth) ** 2))


def tuned_wiener(truth: np.ndarray, image: np.ndarray, psf: np.ndarray) -> float:
    """The best PSNR of twelve Wiener filters, which only the truth can pick."""
    channels = np.pad(image, ((32, 32), (32, 32), (0, 0)), "symmetric").transpose(2, 0, 1)
    scores = []
    for balance in np.logspace(-4.5, 0.5, 12):
        filtered = [skimage.restoration.wiener(c, psf, balance, clip=False) for c in channels]
        scores.append(psnr(truth, np.dstack(filtered)[32:-32, 32:-32]))
    return max(scores)
