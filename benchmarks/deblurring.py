"""Quality, time and memory of `restore` and `deblur` on photographs, beside scikit-image's filters.

python benchmarks/deblurring.py
"""

import functools
import itertools

import numpy as np
import scipy.ndimage
import skimage.data
import skimage.restoration
import skimage.transform
from measure import describe_machine, duration, header, peak_resident_bytes, race, row, size, timed
from photographs import compress, degrade, disc, gaussian, psnr, streak, tuned_wiener

from pylops_tensor import deblur, estimate_noise, restore

NAMES = ("astronaut", "chelsea", "coffee")


def colour_under_a_disc() -> None:
    psf = disc(4)
    blurred = scipy.ndimage.convolve(skimage.data.astronaut() / 255, psf[..., None])
    image = np.random.default_rng(0).normal(blurred, 0.005).clip(0)
    lucy = functools.partial(skimage.restoration.richardson_lucy, psf=psf, num_iter=50)
    calls = {
        "`restore`": lambda: restore(image, psf, channel_axis=-1),
        "`deblur`": lambda: deblur(image, psf, channel_axis=-1),
        "50 steps of `richardson_lucy`": lambda: [lucy(image[..., c]) for c in range(3)],
    }
    firsts = [timed(call)[1] for call in calls.values()]
    header("512x512x3, disc", "first call", "later calls")
    for name, *times in zip(calls, firsts, race(*calls.values()), strict=True):
        row(name, *map(duration, times))


def megapixels() -> None:
    psf, rng = gaussian(2, 15), np.random.default_rng(0)
    sharp = skimage.transform.resize(skimage.data.hubble_deep_field(), (3000, 4000))
    image = scipy.ndimage.gaussian_filter(sharp, (2, 2, 0), radius=7)
    image += rng.normal(0, 0.005, image.shape)
    image, sharp = skimage.util.img_as_ubyte(image.clip(0, 1)), skimage.util.img_as_ubyte(sharp)

    header("uint8, Gaussian", "method", "time", "peak of the process", "PSNR of input and result")
    # The peak never falls, so it is an upper bound for all but the hungriest.
    for method, rows in ((restore, 750), (restore, 1500), (deblur, 3000), (restore, 3000)):
        part = np.s_[:rows, : rows * 4 // 3]
        options = {"channel_axis": -1} | ({"find_defects": False} if method is restore else {})
        (restored, _), seconds = timed(functools.partial(method, image[part], psf, **options))
        peak = f"{peak_resident_bytes() / 1e9:.2f} GB" if rows == 3000 else ""
        scores = (f"{psnr(sharp[part] / 255, each / 255):.2f}" for each in (image[part], restored))
        row(
            size(restored.shape), f"`{method.__name__}`", duration(seconds), peak, ", ".join(scores)
        )
        del restored
    wiener = functools.partial(skimage.restoration.unsupervised_wiener, psf=psf, rng=0)
    filtered, theirs = timed(lambda: np.dstack([wiener(image[..., c] / 255)[0] for c in range(3)]))
    scores = (f"{psnr(sharp / 255, each):.2f}" for each in (image / 255, filtered))
    row(size(image.shape), "`unsupervised_wiener`", duration(theirs), "", ", ".join(scores))


def quality() -> None:
    blurs = {"Gaussian": gaussian(2, 15), "disc": disc(4), "streak": streak(9)}
    header("PSF", "noise", *NAMES, "longest `deblur`", "worst `estimate_noise`")
    noises = {f"{level:.1%}": (degrade, level) for level in (0.05, 0.01, 0.001)}
    noises |= {f"JPEG {quality}": (compress, quality) for quality in (95, 75)}
    gains = []
    for (blur, psf), (noise, (spoil, level)) in itertools.product(blurs.items(), noises.items()):
        cells, times, misses = [], [], []
        for name in NAMES:
            truth, image, noise_norm = spoil(name, psf, level)
            (linear, _), seconds = timed(functools.partial(deblur, image, psf, channel_axis=-1))
            ours = [psnr(truth, x) for x in (linear, restore(image, psf, channel_axis=-1)[0])]
            scores = psnr(truth, image), tuned_wiener(truth, image, psf), *ours
            cells.append("{:.2f}, {:.2f}, {:.2f}, **{:.2f}**".format(*scores))
            gains.append(ours[1] - ours[0])
            times.append(seconds)
            misses.append(estimate_noise(image) / noise_norm - 1)
        row(blur, noise, *cells, duration(max(times)), f"{max(misses, key=abs):+.1%}")
    print(f"\nrestore over deblur: at least {min(gains):.2f} dB, on average {np.mean(gains):.2f}")


if __name__ == "__main__":
    describe_machine()
    colour_under_a_disc()
    megapixels()
    quality()
