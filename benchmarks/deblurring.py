"""Quality, time and memory of `deblur`, beside scikit-image's Wiener filters.

python benchmarks/deblurring.py
"""

import functools
import itertools

import numpy as np
import scipy.ndimage
import skimage.data
import skimage.restoration
import skimage.transform
from measure import describe_machine, duration, header, peak_resident_bytes, row, timed
from photographs import compress, degrade, disc, gaussian, psnr, streak, tuned_wiener

from pylops_tensor import deblur, estimate_noise

NAMES = ("astronaut", "chelsea", "coffee")


def twelve_megapixels() -> None:
    psf, rng = gaussian(2, 15), np.random.default_rng(0)
    sharp = skimage.transform.resize(skimage.data.hubble_deep_field(), (3000, 4000))
    image = scipy.ndimage.gaussian_filter(sharp, (2, 2, 0), radius=7)
    image += rng.normal(0, 0.005, image.shape)
    image, sharp = skimage.util.img_as_ubyte(image.clip(0, 1)), skimage.util.img_as_ubyte(sharp)

    (restored, _), ours = timed(lambda: deblur(image, psf, channel_axis=-1))
    peak = peak_resident_bytes()
    wiener = functools.partial(skimage.restoration.unsupervised_wiener, psf=psf, rng=0)
    filtered, theirs = timed(lambda: np.dstack([wiener(image[..., c] / 255)[0] for c in range(3)]))
    header("3000x4000x3, uint8", "time", "peak of the process", "PSNR")
    row("input", "", "", f"{psnr(sharp / 255, image / 255):.2f}")
    row(
        "`deblur`",
        duration(ours),
        f"{peak / 1e9:.2f} GB",
        f"{psnr(sharp / 255, restored / 255):.2f}",
    )
    row("`unsupervised_wiener`", duration(theirs), "", f"{psnr(sharp / 255, filtered):.2f}")


def quality() -> None:
    blurs = {"Gaussian": gaussian(2, 15), "disc": disc(4), "streak": streak(9)}
    header("PSF", "noise", *NAMES, "longest time", "worst `estimate_noise`")
    noises = {f"{level:.1%}": (degrade, level) for level in (0.05, 0.01, 0.001)}
    noises |= {f"JPEG {quality}": (compress, quality) for quality in (95, 75)}
    for (blur, psf), (noise, (spoil, level)) in itertools.product(blurs.items(), noises.items()):
        cells, times, misses = [], [], []
        for name in NAMES:
            truth, image, noise_norm = spoil(name, psf, level)
            (restored, _), seconds = timed(functools.partial(deblur, image, psf, channel_axis=-1))
            scores = psnr(truth, image), tuned_wiener(truth, image, psf)
            cells.append("{:.2f}, {:.2f}, **{:.2f}**".format(*scores, psnr(truth, restored)))
            times.append(seconds)
            misses.append(estimate_noise(image) / noise_norm - 1)
        row(blur, noise, *cells, duration(max(times)), f"{max(misses, key=abs):+.1%}")


if __name__ == "__main__":
    describe_machine()
    twelve_megapixels()  # first, while the process's peak memory is still its own
    quality()
