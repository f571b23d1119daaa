"""Scene, blur, noise, mask and outliers drawn together: `restore` improves on its input, or warns.

`imaging/patches/test_instruments.py` runs the first seeds. For more:

    python tests/random_frames.py FIRST LAST
"""

import collections
import sys
import warnings

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data

from pylops_tensor import ConvergenceWarning, restore

PHOTOGRAPHS = "camera", "astronaut", "coffee", "chelsea", "coins", "text", "gravel", "moon", "page"


def gaussian(sigma):
    bell = np.exp(-0.5 * (np.arange(-int(3.5 * sigma) - 1, int(3.5 * sigma) + 2) / sigma) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def disc(radius):
    inside = np.hypot(*np.indices((2 * radius + 1,) * 2) - radius) <= radius
    return inside / inside.sum()


def shake(rng, side=13):
    """The path of a hand that drifts, with its mean at the centre."""
    path = np.cumsum(np.cumsum(rng.standard_normal((2, 200)), axis=1) + rng.normal(0, 5, (2, 1)), 1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (side // 2 - 1) / abs(path).max()
    psf = np.histogram2d(*path, side, [[-side / 2, side / 2]] * 2)[0]
    psf = scipy.ndimage.gaussian_filter(psf, 0.45)
    return psf / psf.sum()


def blurred(scene, psf):
    psf = psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim))
    padded = np.pad(scene, [(n // 2, n // 2) for n in psf.shape], "symmetric")
    return scipy.signal.fftconvolve(padded, psf, "valid")


def photograph(rng, name, side):
    """Halved in size, which leaves little of its own noise."""
    whole = scipy.ndimage.uniform_filter(getattr(skimage.data, name)() / 255, 2, axes=(0, 1))
    whole = whole[::2, ::2]
    y, x = (rng.integers(n - side + 1) for n in whole.shape[:2])
    return whole[y : y + side, x : x + side]


def stars(rng, side, count, brightest):
    scene = np.zeros((side, side))
    fluxes = np.geomspace(1, brightest, count)
    scene[tuple(rng.integers(6, side - 6, (2, count)))] = fluxes
    return scene


def draw(seed):
    rng = np.random.default_rng([3, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    traits = {
        "scene": pick(*PHOTOGRAPHS, "stars", "stars"),
        "blur": pick("none", "slight", "gaussian", "gaussian", "disc", "shake", "shake", "streak"),
        "noise": pick("white", "white", "white", "photons", "weights"),
        "level": pick(0.005, 0.01, 0.02, 0.05),
        "mask": pick(None, None, None, "few", "half", "grid", "field", "margin"),
        "outliers": pick(None, None, "stuck", "hot"),
        "lamps": pick(False, False, False, True),
    }
    side = pick(48, 64, 80)
    if traits["scene"] == "stars":
        scene = 0.1 + stars(rng, side, side // 5, pick(10, 3000))
    else:
        scene = photograph(rng, traits["scene"], side)
        scene = scene.mean(axis=2) if scene.ndim == 3 and pick(True, False) else scene.copy()
    if traits["lamps"]:
        for y, x in rng.integers(8, side - 8, (2, 2)):
            scene[y : y + 3, x : x + 3] = pick(5, 25)
    psf = {
        "none": np.ones((1, 1)),
        "slight": gaussian(0.6),
        "gaussian": gaussian(rng.uniform(1, 2)),
        "disc": disc(pick(2, 3, 4)),
        "shake": shake(rng),
        "streak": np.eye(7) / 7,
    }[traits["blur"]]

    clean, sigma, options = blurred(scene, psf).clip(0), traits["level"], {}
    if traits["noise"] == "weights":
        sigma = sigma * pick(np.geomspace(0.3, 10, side), np.exp(rng.normal(0, 1, (side, side))))
        options["weights"] = np.broadcast_to(1 / sigma, (side, side))
        sigma = sigma[..., None] if scene.ndim == 3 else sigma
    if traits["noise"] == "photons":
        image = rng.poisson(clean / (2 * sigma**2)) * (2 * sigma**2)
    else:
        image = rng.normal(clean, sigma)
    if traits["lamps"]:
        image = image.clip(None, 1.1)
    wrong = rng.random(image.shape) < 0.005 * bool(traits["outliers"])
    if traits["outliers"] == "stuck":
        image[wrong] = rng.choice([0, 1.1], wrong.sum())
    else:
        image[wrong] += rng.uniform(0.2, 2, wrong.sum())
    y, x = np.indices((side, side))
    good = {
        "few": rng.random((side, side)) > 0.1,
        "half": rng.random(image.shape) > 0.5,
        "grid": (y % 2 == 0) & (x % 2 == 0),
        "field": np.hypot(y - side / 2, x - side / 2) < 0.45 * side,
        "margin": (x > 4 + y / 8) & (y < side - 5),
    }.get(traits["mask"], np.ones((side, side), bool))
    image[~good] = 0
    if traits["mask"] != "margin":
        options["mask"] = good
    if scene.ndim == 3:
        options["channel_axis"] = -1
    return traits, scene, psf, image, good, options


def run(seed):
    """A description, the status, and the gain over the input in dB at the good pixels."""
    traits, scene, psf, image, good, options = draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        restored, info = restore(image, psf, **options)
    assert len(caught) == (not info.converged)
    white = 1.1 if traits["lamps"] else np.inf  # how bright a clipped lamp is, nobody can say
    before, after = (
        np.linalg.norm((each.clip(None, white) - scene.clip(None, white))[good])
        for each in (image, restored)
    )
    description = f"{scene.shape} {' '.join(map(str, traits.values()))}"
    return description, info.status.name, 20 * np.log10(before / after)


if __name__ == "__main__":
    counts, gains = collections.Counter(), []
    for seed in range(*map(int, sys.argv[1:])):
        description, status, gain = run(seed)
        is_wrong = status == "CONVERGED" and not gain >= 0
        counts["worse in silence" if is_wrong else status] += 1
        gains.append(gain)
        if is_wrong or status != "CONVERGED":
            print(seed, description, status, f"{gain:.1f} dB", flush=True)
    print(dict(counts), f"median gain {np.median(gains):.1f} dB")
