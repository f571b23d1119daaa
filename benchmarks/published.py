"""`restore` and `deblur` on public test sets, beside the published figures.

python benchmarks/published.py FOLDER

docs/benchmarks.md says where the data comes from, and what the files in FOLDER hold. With the
``bm3d`` package installed, it is run as a peer. The bead is drawn to ``bead.png``.
"""

import functools
import importlib.util
import itertools
import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
import scipy.ndimage
import skimage.restoration
from measure import describe_machine, duration, header, peak_resident_bytes, race, row, timed

from pylops_tensor import deblur, restore

Method = Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # of image, PSF and sigma


def bm3d_deblurring(image: np.ndarray, psf: np.ndarray, sigma: float) -> np.ndarray:
    np.trapz = np.trapezoid  # noqa: NPY201 (bm3d 4.0.3 still uses the old name)
    import bm3d

    return 255 * np.squeeze(bm3d.bm3d_deblurring(image[..., None] / 255, sigma / 255, psf))


def six_scenarios(folder: Path) -> None:
    data, cases = np.load(folder / "six_scenarios.npz"), []
    for name, number in itertools.product(("cameraman", "house"), range(6)):
        truth, psf, sigma = (
            1.0 * data[name],
            data[f"psf{number + 1}"],
            data[f"sigma_{name}"][number],
        )
        blurred = scipy.ndimage.convolve(truth, psf / psf.sum(), mode="wrap")
        cases.append(
            (truth, np.random.default_rng(number).normal(blurred, sigma), psf / psf.sum(), sigma)
        )
    methods: dict[str, Method] = {
        "`restore`": lambda b, psf, _: restore(b, psf, boundary="periodic")[0],
        "`restore`, borders unknown": lambda b, psf, _: restore(b, psf)[0],
        "`deblur`": lambda b, psf, _: deblur(b, psf, boundary="periodic")[0],
    }
    if importlib.util.find_spec("bm3d"):
        methods["`bm3d_deblurring`, told the noise"] = bm3d_deblurring
    header("ISNR in dB", "cameraman", "house", "both", "first call", "later calls")
    calls = [functools.partial(method, *cases[2][1:]) for method in methods.values()]
    firsts = [timed(call)[1] for call in calls]
    for (name, method), first, later in zip(methods.items(), firsts, race(*calls), strict=True):
        ratios = [
            np.linalg.norm(b - x) / np.linalg.norm(method(b, *rest) - x) for x, b, *rest in cases
        ]
        gains = 20 * np.log10(ratios).reshape(2, 6).mean(axis=1)
        row(
            name,
            *(f"{gain:.2f}" for gain in (*gains, gains.mean())),
            duration(first),
            duration(later),
        )


def aligned_psnr(truth: np.ndarray, image: np.ndarray) -> float:
    """Without 15 pixels on each side, at the best shift: whole pixels first, then quarters."""

    def error(shift: np.ndarray) -> float:
        if np.all(shift % 1 == 0):
            moved = np.roll(image, shift.astype(int), (0, 1))
        else:
            moved = scipy.ndimage.shift(image, shift, order=1)
        return np.mean((moved - truth)[15:-15, 15:-15] ** 2)

    whole = min((np.array(index) - 8 for index in np.ndindex(17, 17)), key=error)
    return -10 * np.log10(min(error(whole + (np.array(q) - 3) / 4) for q in np.ndindex(7, 7)))


def camera_shake(folder: Path) -> None:
    data = dict(np.load(folder / "camera_shake.npz"))
    header("PSNR in dB", "first scene", "second scene", "both")
    for method in (restore, deblur):
        scores = np.zeros((2, 8))
        for i, j in np.ndindex(2, 8):
            restored = method(data["blurred"][i, j] / 65280, data[f"psf{j + 1}"])[0]
            scores[i, j] = aligned_psnr(data["sharp"][i, j] / 65280, restored)
        row(f"`{method.__name__}`", *(f"{s:.2f}" for s in (*scores.mean(axis=1), scores.mean())))


def richardson_lucy(image: np.ndarray, psf: np.ndarray, steps: int) -> np.ndarray:
    """With periodic borders. scikit-image's pads with zeros, which ruins these stacks."""
    transfer = scipy.fft.rfftn(np.fft.ifftshift(psf / psf.sum(dtype=float)))

    def convolve(x: np.ndarray, response: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(scipy.fft.rfftn(x) * response, x.shape)

    x = np.full(image.shape, image.mean(dtype=float))
    for _ in range(steps):
        x *= convolve(image / np.maximum(convolve(x, transfer), 1e-30), transfer.conj())
    return x


def dark_scenes(folder: Path) -> None:
    results, scores = {}, {}
    header("data", "`restore`", "peak of the process", "`deblur`", "200 steps of `richardson_lucy`")
    sets = {name: np.load(folder / f"{name}.npz") for name in ("satellite", "bars", "bead")}
    for name, data in sets.items():  # before the peers can raise the peak
        (restored, _), seconds = timed(functools.partial(restore, data["data"], data["psf"]))
        results[name], scores[name] = (
            [restored],
            [duration(seconds), f"{peak_resident_bytes() / 1e9:.2f} GB"],
        )
    for name, data in sets.items():
        image, psf = data["data"], data["psf"] / data["psf"].sum()
        (linear, _), seconds = timed(functools.partial(deblur, image, psf))
        peer = functools.partial(skimage.restoration.richardson_lucy, image, psf, 200, clip=False)
        row(name, *scores[name], duration(seconds), duration(timed(peer)[1]))
        results[name] += [linear, richardson_lucy(image, psf, 100)]
    print(f"\nPeak of the process with deblur: {peak_resident_bytes() / 1e9:.2f} GB")

    names = "restore", "deblur", "Richardson-Lucy"
    header("", *names)
    truth = sets["bars"]["truth"].ravel()
    row(
        "bars: correlation",
        *(f"{np.corrcoef(x.ravel(), truth)[0, 1]:.3f}" for x in results["bars"]),
    )
    truth = sets["satellite"]["truth"]
    errors = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in results["satellite"])
    row("satellite: relative error", *(f"{error:.3f}" for error in errors))

    stacks = [sets["bead"]["data"], *results["bead"]]
    plane, line, _ = np.unravel_index(
        scipy.ndimage.gaussian_filter(stacks[0], 3).argmax(), stacks[0].shape
    )
    figure, axes = plt.subplots(2, 4, figsize=(12, 6.3), layout="constrained")
    for (top, bottom), name, stack in zip(axes.T, ("data", *names), stacks, strict=True):
        top.imshow(stack[plane], "gray", vmin=0)
        bottom.imshow(stack[:, line], "gray", vmin=0)
        top.set_title(name)
    figure.savefig("bead.png")


if __name__ == "__main__":
    describe_machine()
    for part in (six_scenarios, camera_shake, dark_scenes):
        part(Path(sys.argv[1]))
