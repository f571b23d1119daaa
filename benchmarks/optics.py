"""Several views, a PSF that varies and an oversampled one, beside what a user would do without.

python benchmarks/optics.py [PICTURE ...]
"""

import functools
import itertools
import sys
from typing import Any

import numpy as np
import scipy.signal
import skimage.data
import skimage.transform
from measure import describe_machine, duration, header, race, row, timed
from photographs import psnr

from pylops_tensor import Blur, deblur, reconstruct, restore

N, REACH = 232, 12
PICTURES = "coffee", "rocket", "immunohistochemistry"  # the constants saw camera and astronaut
NOISES = 0.005, 0.02
METHODS: tuple[Any, ...] = restore, deblur


def scene_of(name: str) -> np.ndarray:
    whole, side = np.atleast_3d(getattr(skimage.data, name)()).mean(axis=2) / 255, N + 2 * REACH
    small = skimage.transform.downscale_local_mean(whole, 2 if min(whole.shape) >= 2 * side else 1)
    y, x = ((n - side) // 2 for n in small.shape)
    return small[y : y + side, x : x + side]


def oval(long: float, short: float, angle: float, fineness: int = 1) -> np.ndarray:
    y, x = (np.indices((2 * REACH * fineness + 1,) * 2) - REACH * fineness) / fineness
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    bell = np.exp(-((along / long) ** 2 + (across / short) ** 2) / 2)
    return bell / bell.sum()


def cases() -> Any:
    for name, sigma in itertools.product(sys.argv[1:] or PICTURES, NOISES):
        scene = scene_of(name)
        noisy = functools.partial(np.random.default_rng(0).normal, scale=sigma)
        yield f"{name}, {sigma:.1%}", scene, scene[REACH:-REACH, REACH:-REACH], noisy


def views() -> None:
    header("two views: gain on the mean of two", "`restore`", "`deblur`", "`reconstruct`")
    psfs = np.array([oval(3, 1, 0), oval(3, 1, np.pi / 2)])
    for name, scene, sharp, noisy in cases():
        images = noisy([scipy.signal.fftconvolve(scene, psf, "valid") for psf in psfs])
        singles = ([f(*view)[0] for view in zip(images, psfs, strict=True)] for f in METHODS)
        apart = [psnr(sharp, np.mean(each, axis=0)) for each in singles]
        joint = [psnr(sharp, f(images, psfs, view_axis=0)[0]) for f in METHODS]
        op = Blur(images.shape, psfs, view_axis=0)
        general = psnr(sharp, op.crop(reconstruct(op, images)[0])) - apart[0]
        row(name, *(f"{each:.2f}" for each in (*np.subtract(joint, apart), general)))


def varying() -> None:
    header(
        "four corners: gain on the mean PSF",
        *("`restore`", "`deblur`", "`reconstruct`", "time of `restore`", "of `deblur`"),
    )
    psfs = np.array([oval(1, 1, 0), oval(3, 1, 0.8), oval(3, 1, -0.8), oval(2.5, 2.5, 0)])
    positions = list(itertools.product([0, N - 1], repeat=2))
    ramp = np.clip((np.arange(N + 2 * REACH) - REACH) / (N - 1), 0, 1)
    shares = [np.outer(*pair) for pair in itertools.product([1 - ramp, ramp], repeat=2)]
    for name, scene, sharp, noisy in cases():
        pairs = zip(shares, psfs, strict=True)
        image = noisy(sum(scipy.signal.fftconvolve(w * scene, psf, "valid") for w, psf in pairs))
        gains, times = [], []
        for method in METHODS:
            exact = functools.partial(method, image, psfs, psf_positions=positions)
            mean = functools.partial(method, image, psfs.mean(axis=0))
            gains.append([psnr(sharp, call()[0]) for call in (exact, mean)])
            times.append(np.divide(*race(exact, mean, rounds=3)))
        op = Blur(image.shape, psfs, psf_positions=positions)
        gains.append([psnr(sharp, op.crop(reconstruct(op, image)[0])), gains[0][1]])
        row(name, *(f"{new - old:.2f}" for new, old in gains), *(f"{each:.1f}" for each in times))


def oversampled() -> None:
    header("oversampled 3 times: gain on the binned PSF", "`restore`", "`deblur`")
    fine = np.pad(oval(2, 1.2, 0.5, 3), 1)
    binned = fine.reshape(2 * REACH + 1, 3, -1, 3).sum(axis=(1, 3))
    for name, scene, sharp, noisy in cases():
        image = noisy(scipy.signal.fftconvolve(scene, binned, "valid"))
        pairs = ((f(image, fine, oversampling=3)[0], f(image, binned)[0]) for f in METHODS)
        row(name, *(f"{psnr(sharp, one) - psnr(sharp, other):.2f}" for one, other in pairs))


if __name__ == "__main__":
    describe_machine()
    psfs, positions = [oval(1, 1, 0), oval(2, 2, 0)], [(0, 0), (N, 0)]
    image = Blur((N, N), psfs, psf_positions=positions) @ scene_of("camera")
    for call in ("first", "second"):
        _, seconds = timed(lambda: restore(image, psfs, psf_positions=positions))
        print(f"The {call} call with a PSF that varies takes {duration(seconds)}.")
    views()
    varying()
    oversampled()
