"""Quality and speed of ``penalty="auto"`` and of `posterior`.

python benchmarks/evidence.py [FOLDER]

FOLDER holds seismic.npz, for the poststack section.
"""

import collections
import functools
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

import ill_posed
import numpy as np
import pylops
import skimage.data
from losses import peaks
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


def named_penalties() -> None:
    """Over the error of the better named penalty, which has GCV's mu."""
    rng, ratios = np.random.default_rng(10), collections.defaultdict(list)
    for family in ill_posed.gaps, ill_posed.integral_equations, ill_posed.blurs:
        for _, op, truth in family(20) if family is ill_posed.blurs else family():
            for level in 0.05, 0.01, 0.001:
                b = add_noise(op @ truth, level, rng)[0]
                names = "auto", "gradient", "curvature"
                errors = [norm(gkb_tikhonov(op, b, penalty=name)[0] - truth) for name in names]
                for key in (family.__name__.replace("_", " "), "all"):
                    ratios[key].append(errors[0] / min(errors[1:]))
    header("problems", "median", "90th percentile", "worst")
    for name in sorted(ratios, key="all".__eq__):
        row(name, *(f"{value:.2f}" for value in np.percentile(ratios[name], [50, 90, 100])))


def coverage() -> None:
    rng, shares = np.random.default_rng(10), collections.defaultdict(list)

    def record(name: str, op: object, truth: np.ndarray, sigma: float, **options: object) -> None:
        post = posterior(op, rng.normal(op @ truth, sigma), **options)
        shares[name].append(np.mean(abs(post.mean - truth) < 1.96 * post.std()))

    for _ in range(20):
        walk, blur = np.cumsum(rng.standard_normal(150)), gaussian_toeplitz(150, 8, 2)
        record("random walks, with their prior", blur, walk, 0.3, penalty="gradient")
        record('random walks, with `"auto"`', blur, walk, 0.3)
        is_seen = (rng.random(150) < 0.6) & (abs(np.arange(150) - rng.uniform(20, 130)) > 6)
        record("gappy curves", np.eye(150), peaks(rng, 150), 0.05, weights=is_seen)
    blur = KroneckerProduct([gaussian_toeplitz(96, 6, 1.5)] * 2)
    for name in "coins", "moon", "text":
        record(
            "blurred photographs", blur, getattr(skimage.data, name)()[60:156, 90:186] / 255, 0.01
        )
    header("truth", "share within the 95% band", "least")
    for name, values in shares.items():
        row(name, f"{np.mean(values):.1%}", f"{min(values):.0%}")


def speed() -> None:
    header("call", "first call", "time", "peer", "its time", "ratio")

    def compare(name: str, ours: Callable, other: str, theirs: Callable) -> None:
        first, (_, own), (_, peer) = timed(ours)[1], timed(ours), timed(theirs)
        row(name, duration(first), duration(own), other, duration(peer), f"{own / peer:.2g}")

    blur = KroneckerProduct([gaussian_toeplitz(512, 7, 2)] * 2)
    solve = functools.partial(
        gkb_tikhonov, blur, add_noise(blur @ skimage.data.camera(), 0.02, 0)[0]
    )
    auto, gradient = (functools.partial(solve, penalty=name) for name in ("auto", "gradient"))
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
    named_penalties()
    coverage()
