"""``penalty="auto"`` beside the tuned calls of tutorials, and the speed of it and of `posterior`.

python benchmarks/evidence.py [FOLDER]

FOLDER holds seismic.npz, for the poststack section.
"""

import functools
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pylops
import skimage.data
from measure import describe_machine, duration, header, row, timed
from seismic_problems import inversions

from pylops_tensor import KroneckerProduct, gkb_tikhonov, posterior
from pylops_tensor.problems import add_noise, gaussian_toeplitz

norm = np.linalg.norm


def tutorials(folder: Path | None) -> None:
    header("tutorial", "its error", '`"auto"`')
    for name, op, b, truth, background, theirs in inversions(10, folder):
        ours = gkb_tikhonov(op, b, x0=background, penalty="auto")[0]
        errors = (
            norm(x.ravel() - truth.ravel()) / norm(truth - background) for x in (theirs, ours)
        )
        row(name, *(f"{error:.3f}" for error in errors))


def speed() -> None:
    header("call", "first call", "time", "peer", "its time", "ratio")

    def compare(name: str, ours: Callable, other: str, theirs: Callable) -> None:
        first, (_, own), (_, peer) = timed(ours)[1], timed(ours), timed(theirs)
        row(name, duration(first), duration(own), other, duration(peer), f"{own / peer:.2g}")

    blur = KroneckerProduct([gaussian_toeplitz(512, 7, 2)] * 2)
    solve = functools.partial(
        gkb_tikhonov, blur, add_noise(blur @ skimage.data.camera(), 0.02, 0)[0]
    )
    auto = functools.partial(solve, penalty="auto")
    gradient = functools.partial(solve, penalty="gradient", rule="gcv")
    compare('`"auto"`, 512x512', auto, '`"gradient"` by GCV', gradient)

    cube = KroneckerProduct([gaussian_toeplitz(100, 7, 2)] * 3)
    b = add_noise(cube @ np.random.default_rng(0).random(cube.dims), 0.02, 0)[0]

    def with_bars() -> object:
        post = posterior(cube, b, penalty=None)
        return post.std(), post.log_evidence

    compare("`posterior`, 100³, with both", with_bars, "the mean", lambda: gkb_tikhonov(cube, b))
    if importlib.util.find_spec("sklearn"):
        gaussian_process(compare)


def gaussian_process(compare: Callable, n: int = 70, length: float = 0.15) -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    t, found = np.linspace(0, 1, n), {}
    b = np.random.default_rng(0).normal(np.outer(np.sin(7 * t), np.cos(5 * t)), 0.3)

    def ours() -> None:
        prior = [np.exp(-0.5 * (np.subtract.outer(t, t) / length) ** 2)] * 2
        post = posterior(pylops.Identity(b.shape), b, 0.3 * n, prior=prior, mu=0.09)
        found["ours"] = post.mean.ravel(), post.std().ravel(), post.log_evidence

    def theirs() -> None:
        points = t[np.indices(b.shape).reshape(2, -1).T]
        fit = GaussianProcessRegressor(kernels.RBF(length), alpha=0.09, optimizer=None)
        fit.fit(points, b.ravel())
        found["theirs"] = *fit.predict(points, return_std=True), fit.log_marginal_likelihood_value_

    compare(f"Gaussian process, {n}x{n}", ours, "scikit-learn", theirs)
    gap = max(norm(one - other) / norm(other) for one, other in zip(*found.values(), strict=True))
    print(f"\nMean, deviation and evidence agree to {gap:.0e}.")


if __name__ == "__main__":
    describe_machine()
    speed()
    tutorials(Path(sys.argv[1]) if sys.argv[1:] else None)
