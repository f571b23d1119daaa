"""Rows for the methods for pictures. The measure is the linear solver at its best mu."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import photographs
import reconstruction
import scipy.signal
from photographs import CROP, disc, gaussian, streak
from published import aligned_psnr

from pylops_tensor.problems import add_noise

from .cases import CHOOSING, REPORTING, Case, Row, call, distance, generator
from .worker import Counted

# A name, and the corner of the part that is taken. The last of each half has clipped whites.
PARTS = {
    CHOOSING: [("astronaut", 30, 100), ("rocket", 100, 180), ("astronaut", 220, 220)],
    REPORTING: [("chelsea", 6, 80), ("coffee", 20, 150), ("stereo_motorcycle", 100, 250)],
}
GREY = {CHOOSING: ("camera", "brick"), REPORTING: ("coffee", "text")}
BLURS = {"disc": disc(3.5), "Gaussian": gaussian(1.6, 13), "streak": streak(9)}
SIDE = 288


def blurred(half: str) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each frame has seen scenery beyond its borders."""
    for (name, y, x), (blur, psf) in itertools.product(PARTS[half], BLURS.items()):
        scene = photographs.whole(name)[y : y + SIDE, x : x + SIDE]
        image = scipy.signal.fftconvolve(scene, psf[..., None], "same", axes=(0, 1))
        inside = (slice(CROP, -CROP),) * 2
        yield f"{name}, {blur}", scene[inside], image[inside], psf


def spoiled(solver: str, is_jpeg: bool) -> Callable[[str], Iterator[Case]]:
    def cases(half: str) -> Iterator[Case]:
        rng, levels = generator(half), itertools.cycle((0.03, 0.01, 0.003, 0.01))
        white = 255 if is_jpeg else 1
        error = functools.partial(_clipped_distance, white=white)
        for name, truth, clean, psf in blurred(half):
            image = (
                photographs.as_jpeg(clean, 80)
                if is_jpeg
                else add_noise(clean, next(levels), rng)[0]
            )
            solve, linear = (call(each, image, psf, channel_axis=-1) for each in (solver, "deblur"))
            yield Case(name, solve, white * truth, solve if solver == "deblur" else linear, error)

    return cases


def _clipped_distance(x: np.ndarray, truth: np.ndarray, white: float) -> float:
    return distance(np.clip(x, 0, white), truth)


def noise_levels(half: str) -> Iterator[Case]:
    """The error is the estimate over the truth, or its reciprocal."""
    rng = generator(half, 1)
    for (name, _, clean, _), level in itertools.product(blurred(half), (0.03, 0.003)):
        image, noise_norm = add_noise(clean, level, rng)
        yield Case(name, call("noise", image), noise_norm, 1.0, lambda a, b: max(a / b, b / a))


def unknown_blurs(half: str) -> Iterator[Case]:
    """The measure is `restore` with the true PSF. Both count at their best shift."""

    def error(x: np.ndarray, truth: np.ndarray) -> float:
        return 10 ** (-aligned_psnr(truth, x) / 20)

    rng = generator(half, 2)
    for name, truth, clean, psf in itertools.islice(blurred(half), 0, None, 4):
        image = rng.normal(clean.mean(axis=2), 0.005)
        yield Case(
            name, call("blind", image), truth.mean(axis=2), call("restore", image, psf), error
        )


def behind_operators(half: str) -> Iterator[Case]:
    rng, names = generator(half, 3), itertools.cycle(GREY[half])
    for name, op, levels in reconstruction.operators():
        truth = reconstruction.picture(next(names))
        b = add_noise(op @ truth.ravel(), levels[0], rng)[0]
        linear = call("gkb_tikhonov", op, b, penalty="gradient")
        yield Case(name, call("reconstruct", Counted(op), b), truth, linear)


ROWS = [
    Row("restore", "photographs", spoiled("restore", False), has_pictures=True),
    Row("restore", "JPEGs", spoiled("restore", True), has_pictures=True),
    Row("deblur", "photographs", spoiled("deblur", False), has_pictures=True),
    Row("reconstruct", "four operators", behind_operators, has_pictures=True),
    Row("estimate_psf", "photographs", unknown_blurs, has_pictures=True),
    Row("estimate_noise", "photographs", noise_levels),
]
