"""Penalties, bounds and total variation on measured-looking data, held to dense algebra.

The result must minimise its objective, and a chosen mu must be as good as that of a dense search.
An eighth of the draws lower the limits on size, and so meet the methods for large problems; a few
are really on either side of the smallest limit.
"""

import contextlib
import functools
import warnings
from dataclasses import dataclass
from unittest import mock

import dense_estimators
import numpy as np
import pylops
from dense_estimators import differences

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    total_variation,
)
from pylops_tensor._methods.penalised import dense_pair
from pylops_tensor._methods.proximal import compression

norm = np.linalg.norm
SOLVERS = {"penalty": gkb_tikhonov, "bounds": bounded_tikhonov, "variation": total_variation}
LIMITS = {
    "small": [],
    "medium": [(dense_pair, "_FEW_UNKNOWNS", 0), (compression, "_BLOCK", 4)],
    "large": [(dense_pair, "_FEW_UNKNOWNS", 0), (dense_pair, "_MOST_ENTRIES", 0)],
}


@dataclass
class Case:
    traits: dict
    op: object
    b: np.ndarray
    options: dict
    a: np.ndarray  # weighted, without the missing rows, and in double precision
    data: np.ndarray  # likewise
    truth: np.ndarray
    rows: np.ndarray  # of the penalty, for each axis
    sigma: float


def factor(rng, kind, n):
    t = np.arange(n)
    if kind == "blur":
        bell = np.exp(-0.5 * (np.subtract.outer(t, t) / rng.uniform(0.8, 2.2)) ** 2)
        return bell / bell.sum(axis=1, keepdims=True)
    if kind == "decay":
        return np.exp(-np.outer(np.geomspace(1e-3, 10, 3 * n // 2), np.geomspace(0.1, 1e3, n)))
    if kind == "templates":
        return rng.random((3 * n if n > 25 else 3 * n // 2, n))
    if kind == "sensing":
        return rng.standard_normal((3 * n // 4, n))
    return np.tril(np.ones((n, n))) if kind == "integral" else np.eye(n)


def scene(rng, solver, dims):
    def profile(n):
        t = np.linspace(0, 1, n)
        if solver == "variation":
            return rng.uniform(0.1, 1, 4)[np.searchsorted(np.sort(rng.random(3)), t)]
        width = rng.uniform(0.04, 0.12) * (2 if solver == "penalty" else 1) + 0.5 / n
        return np.exp(-0.5 * ((t[:, None] - rng.random(2)) / width) ** 2) @ rng.uniform(0.3, 1, 2)

    return functools.reduce(np.multiply.outer, map(profile, dims)).ravel()


def error_bars(rng, kind, clean):
    """Relative to the largest."""
    if kind == "few precise":
        return np.where(np.arange(clean.size) % 17 == 3, 10.0 ** -rng.integers(2, 7), 1)
    if kind == "counts":
        return np.sqrt(abs(clean) / abs(clean).max() + 1e-6)
    decades = {"two decades": 2, "six decades": 6}.get(kind, 0)
    return 10.0 ** (-decades * rng.random(clean.size))


def is_usual(traits):
    """Even weights and columns, and enough noise for a rule to go by."""
    is_even = traits["weights"] in (None, "gaps") and not traits["columns"]
    return is_even and traits["rule"] != "mu" and traits["level"] >= 1e-3


def draw(seed):
    rng = np.random.default_rng([2, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    solver = pick("penalty", "penalty", "bounds", "bounds", "bounds", "variation")
    traits = {
        "solver": solver,
        "size": pick(*["small"] * 22, "medium", "medium", "large"),
        "dims": pick((5,), (24,), (40,), (64,), (7, 6), (9, 8)),
        "operator": pick("blur", "blur", "decay", "templates", "sensing", "integral", "identity"),
        "weights": pick(*[None] * 3, "gaps", "few precise", "counts", "two decades", "six decades"),
        "columns": pick(0, 0, 0, 0, 3, 6),
        "truth": pick(None, None, None, "falling", "background"),
        "type": pick("f8", "f8", "f4", "c16" if solver == "penalty" else "f8"),
        "level": pick(0, 1e-4, 1e-3, 1e-2, 1e-2, 0.05),
        "rule": pick("mu", "untold", "untold", "untold", "told", "stated"),
        "order": {"penalty": pick(1, 2), "bounds": pick(0, 0, 0, 1, 2), "variation": 1}[solver],
    }
    if seed % 200 == 199:  # dear, so with a fixed mu
        traits |= {"size": "small", "dims": pick((22, 23), (23, 23), (512,), (513,)), "rule": "mu"}
        traits |= {"operator": pick("blur", "identity"), "type": pick("f8", "f4")}
    dims, dtype = traits["dims"], np.dtype(traits["type"])
    factors = [factor(rng, traits["operator"], n) for n in dims]
    units = rng.permutation(np.logspace(0, -traits["columns"], dims[0]))
    factors[0] = factors[0] * units * pick(1, 1, 1e-9, 1e7)
    factors = [each.astype(np.finfo(dtype).dtype) for each in factors]
    matrix = functools.reduce(np.kron, [each.astype(float) for each in factors])
    truth = scene(rng, solver, dims)
    if traits["truth"] == "falling":
        truth = (truth + 0.3) * np.logspace(0, -4, truth.size)
    if traits["order"] == 0:
        truth /= np.repeat(units, truth.size // dims[0])
    if dtype.kind == "c":
        truth = truth + 1j * scene(rng, solver, dims)
    signal = matrix @ truth
    if traits["truth"] == "background" and traits["order"]:
        truth = truth + 1013

    bars = error_bars(rng, traits["weights"], signal)
    sigma = traits["level"] * norm(signal) / signal.size**0.5
    white = rng.standard_normal((signal.size, 2)) @ ([1, 1j] if dtype.kind == "c" else [2**0.5, 0])
    b = (matrix @ truth + sigma * bars * white / 2**0.5).astype(dtype)
    weights = (1 / bars).astype(b.real.dtype)
    if traits["weights"] == "gaps":
        weights[1:-1] *= rng.random(signal.size - 2) < 0.7
    kept, wide = weights > 0, np.result_type(dtype, float)
    a, data = (weights[:, None] * matrix)[kept], (weights * b.astype(wide))[kept]

    options = {} if traits["weights"] is None else {"weights": weights}
    if solver != "variation" and traits["order"]:
        options["penalty"] = ["gradient", "curvature"][traits["order"] - 1]
    if solver == "bounds" and traits["rule"] == "mu":
        options["bounds"] = pick((0, None), (0, None), (0, float(dtype.type(0.6 * truth.max()))))
    if solver == "variation" and seed % 3 == 0:
        options["bounds"] = 0, None  # the reference is merely clipped to them
    if traits["rule"] == "mu":
        unit = norm(a, 2) * (norm(weights * signal) if solver == "variation" else norm(a, 2))
        options["mu"] = unit * 10.0 ** rng.integers(-7 if solver == "variation" else -12, 3)
    elif traits["rule"] == "untold":
        options["rule"] = "gcv" if seed % 3 == 0 else None
    else:
        drawn = norm(data - a @ truth) if sigma else 0.0
        # Error bars cannot be stated below the rounding of the data.
        is_resolved = sigma * len(data) ** 0.5 > 30 * np.finfo(dtype).eps * norm(data)
        is_stated = traits["rule"] == "stated" and is_resolved
        options["noise_norm"] = sigma * len(data) ** 0.5 if is_stated else drawn
    if traits["size"] == "large" and not is_usual(traits):  # a failure would otherwise take minutes
        options["maxiter"] = 500
    op = KroneckerProduct(factors)
    if seed % 2:
        op = pylops.MatrixMult(matrix.astype(factors[0].dtype)) @ pylops.Identity(dims)
        a = (weights[:, None] * matrix.astype(factors[0].dtype).astype(float))[kept]
    rows = differences(dims, traits["order"])[: None if traits["order"] else 1]
    return Case(traits, op, b, options, a.astype(wide), data, truth, rows, sigma)


def reference_for(case):
    solver, rows = case.traits["solver"], np.vstack(case.rows)
    if solver == "variation":
        return dense_estimators.Variation(case.a, case.data, case.rows)
    if solver == "penalty":
        return dense_estimators.Quadratic(case.a, case.data, rows)
    high = case.options.get("bounds", (0, None))[1]
    return dense_estimators.Bounded(case.a, case.data, rows, 0.0, high or np.inf)


class DenseSearch:
    """The estimator on a grid of mu that covers all that double precision can resolve."""

    def __init__(self, case, reference, mu):
        top, self.case = norm(case.a, 2), case
        if case.traits["solver"] == "variation":
            grid = top * norm(case.data) * np.logspace(0, -13, 14)
        else:
            grid = top**2 * np.logspace(4, -24, 57 if len(case.truth) < 100 else 15)
        self.mu = np.r_[grid, np.clip(mu, grid[-1], 1e6 * grid[0])]
        solutions, freedom = zip(*map(reference, self.mu), strict=True)
        self.x = np.array(solutions)
        self.squares = norm(self.x @ case.a.T - case.data, axis=1) ** 2
        self.size = len(case.data) * (1 + np.iscomplexobj(case.data))
        self.trace = np.maximum(self.size * (1 - np.array(freedom) / len(case.data)), 1e-6)

    def choices(self, rule, noise_norm):
        """The rule's own; and where the data's digits or freedom end, as no rule sees past."""
        floor = np.finfo(self.case.b.dtype).eps ** (2 / 3) * norm(self.case.data)
        ends = np.flatnonzero((self.squares[:-1] <= floor**2) | (self.trace[:-1] < 1))[:1]
        if rule in ("gcv", "upre"):
            return [*ends, self.values(rule, noise_norm)[:-1].argmin()]
        fits = np.flatnonzero(self.squares[:-1] <= noise_norm**2)
        first = fits[0] if fits.size else self.values("gcv", 0)[:-1].argmin()
        return [*ends, first, max(first - 1, 0)]

    def values(self, rule, noise_norm):
        if rule == "gcv":
            return np.log(np.maximum(self.squares, 1e-300) / self.trace**2)
        return self.squares * self.size / noise_norm**2 - 2 * self.trace

    def is_within_chance(self, rule, noise_norm):
        """Whether no mu is better than the one chosen by more than noise can explain."""
        if rule not in ("gcv", "upre"):
            return False
        gain = self.values(rule, noise_norm)[-1] - self.values(rule, noise_norm)
        if rule == "gcv":
            gain *= np.sqrt(self.trace * self.trace[-1])
        luck = 3 * np.sqrt(2 * np.maximum(self.trace[-1] - self.trace, 0) + 2)
        return bool((gain <= luck + 4).all())


def faults(case, x, info):
    reference, eps, traits = reference_for(case), float(np.finfo(case.b.dtype).eps), case.traits
    if x.dtype != case.b.dtype or not np.isfinite(x).all():
        yield f"x is of type {x.dtype}, or not finite"
    x, noise_norm = x.astype(case.a.dtype), case.options.get("noise_norm")
    residual, rounding = norm(case.a @ x - case.data), 4 * eps * norm(abs(case.a) @ abs(x))
    rounding += 4 * eps * norm(case.data)
    if abs(residual - info.residual_norm) > rounding:
        yield f"residual_norm is {info.residual_norm:.3g}, not {residual:.3g}"
    if traits["solver"] == "bounds" and ((x < reference.low) | (x > reference.high)).any():
        yield "x is out of bounds"
    if not info.converged:
        if is_benign(case, info):
            yield f"warned on good input: {info.message}"
        return
    if info.status is Status.NOTHING_TO_SOLVE:
        if residual > 1.01 * (noise_norm or 0) + rounding:
            yield "there was something to solve"
        return

    is_exact = "taken to be exact" in info.message
    if is_exact and residual > 0.01 * norm(case.data):
        yield f"the data is taken to be exact, with {residual / norm(case.data):.1%} of it left"
    if info.mu < np.inf:
        best = reference(info.mu)[0]
        best = (
            best.clip(0) if traits["solver"] == "variation" and "bounds" in case.options else best
        )
        ours, least = (reference.objective(each, info.mu) for each in (x, best))
        steps = abs(np.vstack(case.rows)) @ abs(x) * eps
        rough = steps.sum() ** 0.5 if traits["solver"] == "variation" else norm(steps)
        excess = 1.01 if is_exact else 1.001  # on exact data the last solve is cut short
        allowed = (excess * least) ** 0.5 + rounding + info.mu**0.5 * rough
        if ours**0.5 > allowed + 1e-10 * norm(case.data):
            yield f"the objective is {ours:.6g}, not {least:.6g}"
    if traits["rule"] == "mu":
        return

    if noise_norm and residual > (1 + 4 / (2 * len(case.data)) ** 0.5) * noise_norm + rounding:
        yield f"the residual is {residual:.3g}, for a noise_norm of {noise_norm:.3g}"
    lengths = norm(case.a, axis=0) ** (traits["order"] == 0)
    slack = 0.05 * norm(lengths * (case.truth - case.truth.mean()))
    fit_slack = 5 * case.sigma + 10 * rounding + 1e-10 * norm(case.data)
    if norm(lengths * (x - case.truth)) <= slack and norm(case.a @ (x - case.truth)) <= fit_slack:
        return  # no rival can fault it, so the search is spared
    search, rule = DenseSearch(case, reference, info.mu), info.rule or "gcv"
    if rule == "picard":  # it has no criterion, and must do as well as GCV's exact minimum
        rule = "gcv"
    if not is_exact and search.is_within_chance(rule, noise_norm):
        return
    rivals = search.x[search.choices(rule, noise_norm)]
    if is_exact:  # it stops early, but must be as good as any mu that fits no more closely
        rivals = np.vstack([rivals, search.x[search.squares >= residual**2][-2:]])
    errors = norm(lengths * (np.vstack([x, rivals]) - case.truth), axis=1)
    if errors[0] > 3 * errors[1:].max() + slack:
        yield f"the error is {errors[0] / errors[1:].max():.3g} times that of a dense search"
    misfits = norm((np.vstack([x, rivals]) - case.truth) @ case.a.T, axis=1)
    if misfits[0] > 3 * misfits[1:].max() + fit_slack:
        yield f"the prediction errs {misfits[0] / misfits[1:].max():.3g} times as much as need be"


def is_benign(case, info):
    """Input on which a warning would be a fault."""
    traits = case.traits
    if info.status is Status.OVERDAMPED:  # GCV may be right to find no signal in so few data
        return len(case.data) > 20 and traits["weights"] is None and not traits["columns"]
    is_direct = traits["size"] != "large"
    return is_usual(traits) or (is_direct and info.status is Status.MAXITER)


def run(seed):
    case = draw(seed)
    with contextlib.ExitStack() as stack:
        for limit in LIMITS[case.traits["size"]]:
            stack.enter_context(mock.patch.object(*limit))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        x, info = SOLVERS[case.traits["solver"]](case.op, case.b, **case.options)
    assert len(caught) == (not info.converged)
    description = " ".join(map(str, case.traits.values())) + f", {info.iterations} steps"
    kind = "usual" if is_usual(case.traits) else "hard"
    return description, kind, info.status.name, list(faults(case, x, info))
