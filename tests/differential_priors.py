"""Random sums of priors at given weights, against CVXPY.

A third of the draws lower the limits on size, and so meet the methods for large problems.
"""

import contextlib
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.linalg

from pylops_tensor import ConvergenceWarning, priors, regularize
from pylops_tensor._methods.penalised import dense_pair

KINDS = "quadratic", "variation", "ramps", "l1", "analysis", "groups", "rank", "monotone", "convex"
KINDS += ("own",)
CONSTRAINTS = "monotone", "convex"


class Huber:
    """Twice Huber's function, as a user would write it."""

    def __init__(self, knee, operator=None):
        self.knee, self.operator = knee, operator

    def __call__(self, x):
        return np.sum(x**2 - (abs(x) - self.knee).clip(0) ** 2)

    def prox(self, x, tau):
        return x - 2 * tau * (x / (1 + 2 * tau)).clip(-self.knee, self.knee)


def steps(dims, axis):
    """The matrix of forward differences, with zeros where they would cross the border."""
    eye = np.eye(np.prod(dims)).reshape(*dims, -1)
    return np.diff(eye, axis=axis, append=eye.take([-1], axis)).reshape(np.prod(dims), -1)


def generalised_variation(cp, x, dims):
    first, second, index = [], [], np.arange(np.prod(dims)).reshape(dims)
    for axis in range(len(dims)):
        inside = np.delete(index, -1, axis)
        w, spread = cp.Variable(inside.size), np.eye(index.size)[:, inside.ravel()]
        first.append(steps(dims, axis) @ x - spread @ w)
        second += [spread @ steps(inside.shape, other) @ w for other in range(len(dims))]
    return sum(
        cp.sum(cp.norm(cp.vstack(rows), axis=0)) * c for rows, c in ((first, 1), (second, 2))
    )


def draw_prior(cp, kind, rng, dims, x0, unit):
    """Ours, and CVXPY's as a function of x over its `unit`, with the degree of that."""
    size, axes = x0.size, range(len(dims))
    about = [None, None, 0, unit * rng.standard_normal(dims)][rng.integers(4)]
    centre = (x0 if about is None else np.broadcast_to(about, dims).ravel()) / unit
    if kind == "quadratic":
        matrix = np.vstack([steps(dims, axis) for axis in axes])
        ours = priors.Quadratic("gradient", about=about)
        return ours, lambda x: cp.sum_squares(matrix @ (x - centre)), 2
    if kind == "variation":

        def variation(x):
            slopes = cp.vstack([steps(dims, axis) @ (x - centre) for axis in axes])
            return cp.sum(cp.norm(slopes, axis=0))

        return priors.TotalVariation(about=about), variation, 1
    if kind == "ramps":
        ours = priors.TotalVariation(order=2, about=about)
        return ours, lambda x: generalised_variation(cp, x - centre, dims), 1
    if kind == "l1":
        weights = rng.uniform(0.5, 2, size) * (np.arange(size) >= rng.integers(2))
        return priors.L1(weights=weights), lambda x: weights @ cp.abs(x), 1
    if kind == "analysis":
        matrix = rng.standard_normal((size + 5, size)) / size**0.5
        return priors.L1(matrix), lambda x: cp.norm1(matrix @ x), 1
    if kind == "groups":
        labels = rng.permutation(size) % 6
        ours = priors.GroupL1(labels.reshape(dims))
        return ours, lambda x: sum(cp.norm(x[labels == n]) for n in range(6)), 1
    index = np.arange(size).reshape(dims)
    if kind == "rank":
        unfoldings = [np.moveaxis(index, axis, 0).reshape(dims[axis], -1) for axis in axes]
        return priors.LowRank(), lambda x: sum(cp.normNuc(x[each]) for each in unfoldings), 1
    if kind == "own":
        matrix = steps(dims, 0)
        return Huber(0.2 * unit, matrix), lambda x: cp.sum(cp.huber(matrix @ x, 0.2)), 2
    axis, sign = rng.integers(len(dims)), rng.choice([1, -1]) if kind == "monotone" else 1
    order = 1 if kind == "monotone" else 2
    rows = np.diff(np.eye(size).reshape(*dims, -1), order, axis).reshape(-1, size)
    ours = priors.Monotone(axis, sign > 0) if order == 1 else priors.Convex(axis)
    return ours, lambda x: sign * rows @ x, 0


def run(seed):
    cp = pytest.importorskip("cvxpy")

    rng = np.random.default_rng([7, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kinds = [KINDS[seed % len(KINDS)], *pick([], [], [pick(*KINDS[:-3], "own")])]
    traits = {
        "large": pick(False, False, True),
        "dims": pick((7, 6), (4, 4, 3)) if "rank" in kinds else pick((40,), (7, 6)),
        "operator": pick("identity", "blur", "tall", "wide"),
        "weights": pick(None, None, "gaps", "uneven"),
        "bounds": pick(None, None, None, (-0.2, 0.8)),
        "loss": pick(*["squared"] * 5, "own"),
        "x0": pick(False, False, True),
        "unit": pick(1.0, 1.0, 1e-7, 1e9),
    }
    dims, unit = traits["dims"], traits["unit"]
    size = int(np.prod(dims))
    matrix = {
        "identity": np.eye(size),
        "blur": scipy.linalg.toeplitz(np.exp(-(np.arange(size) ** 2) / 4)) / 3,
        "tall": rng.standard_normal((2 * size, size)) / size**0.5,
        "wide": rng.standard_normal((2 * size // 3, size)) / size**0.5,
    }[traits["operator"]]
    truth = np.sin(np.linspace(0, 4, size)) + (rng.random(size) < 0.1)
    b = matrix @ truth + 0.05 * rng.standard_normal(len(matrix))
    weights = {"gaps": rng.random(b.size) < 0.8, "uneven": rng.uniform(0.2, 3, b.size)}.get(
        traits["weights"], np.ones(b.size)
    )
    x0 = traits["x0"] * unit * rng.uniform(0, 0.5, size)
    drawn = [draw_prior(cp, kind, rng, dims, x0, unit) for kind in kinds]
    mus = 10.0 ** rng.uniform(-2.5, 0, len(kinds))

    options = {"dims": dims, "weights": weights if traits["weights"] else None, "background": unit}
    options["mu"] = [
        mu * unit ** (2 - degree) for mu, (_, _, degree) in zip(mus, drawn, strict=True)
    ]
    options["bounds"] = traits["bounds"] and tuple(unit * each for each in traits["bounds"])
    options["loss"] = "squared" if traits["loss"] == "squared" else Huber(0.05 * unit)
    options["x0"] = x0 if traits["x0"] else None
    with contextlib.ExitStack() as stack:
        for name in ("_FEW_UNKNOWNS", "_MOST_ENTRIES") * traits["large"]:
            stack.enter_context(mock.patch.object(dense_pair, name, 0))
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))
        ours, info = regularize(matrix, unit * (b + 1), [each[0] for each in drawn], **options)
    ours = ours.ravel() / unit

    def least(x, is_free):
        misfit = cp.multiply(weights, matrix @ x - b)
        total = (
            cp.sum_squares(misfit)
            if traits["loss"] == "squared"
            else cp.sum(cp.huber(misfit, 0.05))
        )
        total += sum(mu * f(x) for mu, (_, f, degree) in zip(mus, drawn, strict=True) if degree)
        constraints = [f(x) >= 0 for _, f, degree in drawn if not degree]
        constraints += [x >= -0.2, x <= 0.8] if traits["bounds"] else []
        with warnings.catch_warnings(action="ignore"):
            return cp.Problem(cp.Minimize(total), constraints * is_free).solve("CLARABEL")

    faults = []
    if traits["bounds"] and not -0.2 - 1e-15 <= ours.min() <= ours.max() <= 0.8 + 1e-15:
        faults.append("x is out of bounds")
    if any(np.min(f(ours)) < -1e-12 for _, f, degree in drawn if not degree):
        faults.append("x breaks a constraint")
    if info.converged:
        found, best = least(cp.Constant(ours), False), least(cp.Variable(size), True)
        if found > (1.001 if traits["large"] else 1.0001) * best + 1e-8:
            faults.append(f"the objective is {found:.7g}, not {best:.7g}")
    description = (
        f"{'+'.join(kinds)} {' '.join(map(str, traits.values()))}, {info.iterations} steps"
    )
    return description, "usual", info.status.name, faults
