"""Problems and options drawn together, with each solve held to a dense SVD.

`test_differential.py` runs the first few hundred seeds. For more:

    python tests/differential.py FAMILY FIRST LAST

The family "tikhonov" is drawn here, and its negative seeds have weights, penalties and bounds.
"penalised" and "equations" have modules of their own.
"""

import collections
import functools
import sys
import warnings
from dataclasses import dataclass

import differential_equations
import differential_penalised
import differential_posterior
import differential_priors
import differential_sparse
import numpy as np
import scipy.optimize
import scipy.sparse
from references import random

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    hessenberg_tikhonov,
    spectral_tikhonov,
)

norm = np.linalg.norm
SOLVERS = {
    "gkb": gkb_tikhonov,
    "spectral": spectral_tikhonov,
    "HT": hessenberg_tikhonov,
    "FHT": functools.partial(hessenberg_tikhonov, flexible=True),
}
ETA = 1.01


@dataclass
class Case:
    solver: str
    options: dict
    traits: dict
    matrix: np.ndarray
    b: np.ndarray
    truth: np.ndarray
    noise: float

    @property
    def eps(self):
        return float(np.finfo(self.b.dtype).eps)


def spectrum(rng, kind, size, decades):
    ramp = np.linspace(0, 1, size)
    shapes = {"geometric": ramp, "gap": ramp > rng.random(), "clusters": np.round(3 * ramp) / 3}
    shapes["power"] = np.log1p(np.arange(size)) / np.log(max(size, 2))
    return 10.0 ** (-decades * shapes[kind])


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    solver = pick("gkb", "gkb", "gkb", "gkb", "spectral", "spectral", "HT", "FHT")
    rows = columns = pick(1, 3, 8, 20, 20, 40, 40, 60)
    if "HT" not in solver:
        columns = pick(rows, rows, rows // 3 + 1, rows + 9)
    size = min(rows, columns)
    traits = {
        "shape": (rows, columns),
        "type": pick("f8", "f8", "f8", "f4", "f4", "c16", "c8"),
        "spectrum": pick("geometric", "geometric", "power", "gap", "clusters"),
        "decades": pick(0, 1, 2, 4, 6, 9, 14),
        "rank": pick(size, size, size, size // 2 + 1),
        "scaled": pick(None, None, None, "columns", "columns", "rows"),
        "scaling": pick(2, 4, 7, 12),
        "level": pick(0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1),
    }
    dtype, wide = np.dtype(traits["type"]), np.result_type(traits["type"], float)
    left, right = (np.linalg.qr(random(rng, (n, size), wide))[0] for n in (rows, columns))
    if rows == columns and pick(True, False):
        right = left
    values = spectrum(rng, traits["spectrum"], size, traits["decades"])
    values[traits["rank"] :] = 0
    matrix = left * values @ right.conj().T
    truth = right @ (values ** pick(0, 0.3, 1) * random(rng, size, wide))
    if traits["scaled"] == "columns":
        weights = rng.permutation(np.logspace(0, -traits["scaling"], columns))
        matrix, truth = matrix * weights, truth / weights ** pick(0, 1)
    elif traits["scaled"] == "rows":
        matrix *= rng.permutation(np.logspace(0, -traits["scaling"], rows))[:, None]
    matrix = (matrix * pick(1, 1, 1e-9, 1e7)).astype(dtype)
    clean, error = matrix.astype(wide) @ truth, random(rng, rows, wide)
    b = (clean + traits["level"] * norm(clean) / norm(error) * error).astype(dtype)
    noise = float(norm(b - clean))

    rules = {"HT": ["discrepancy"], "FHT": ["discrepancy"]}.get(
        solver, ["quadrature", "discrepancy", "gcv", "gcv", "upre", "lcurve"]
    )
    rule = pick(*rules) if rng.random() < 0.6 else None
    if rule is None:
        relative = pick(0, 0, 1e-22, 1e-14, 1e-10, 1e-7, 1e-4, 1e-2, 10)
        options = {"mu": relative * norm(matrix.astype(wide), 2) ** 2}
    elif rule in ("gcv", "lcurve") or (rule == "upre" and noise == 0):
        options = {"rule": "lcurve" if rule == "lcurve" else ("gcv", "picard")[seed % 2]}
    else:
        options = {"rule": rule, "noise_norm": noise}
    if rng.random() < 0.25:
        options["x0"] = (truth * (1 + pick(1, 1e-2) * random(rng, columns))).astype(dtype)
    if solver == "gkb":
        options["reorth"] = pick(False, False, True)
    if solver != "spectral":
        options["max_memory"] = pick(None, None, None, 0, 12 * columns * dtype.itemsize)
        options["maxiter"] = 400
    return Case(solver, options, traits, matrix, b, truth, noise)


class Reference:
    """The Tikhonov solutions of the problem as it is stored, in double precision."""

    def __init__(self, case):
        self.case, wide = case, np.result_type(case.b, float)
        self.matrix, self.b = case.matrix.astype(wide), case.b.astype(wide)
        self.x0 = np.asarray(case.options.get("x0", np.zeros(len(case.truth))), wide)
        left, self.values, self.right = np.linalg.svd(self.matrix, full_matrices=False)
        self.data = self.b - self.matrix @ self.x0
        self.coefficients = left.conj().T @ self.data
        self.outside = norm(self.data - left @ self.coefficients) * (len(left) > len(self.values))

    def solution(self, mu, rank=None):
        gains = self.values / np.maximum(self.values**2 + mu, 1e-300)
        return self.x0 + (gains * self.coefficients)[:rank] @ self.right[:rank].conj()

    def residual(self, mu):
        return np.hypot(norm(self.left(mu) * self.coefficients, axis=-1), self.outside)

    def left(self, mu):
        """The share of each component that stays in the residual, for one mu or several."""
        mu = np.asarray(mu)[..., None]
        return mu / (self.values**2 + mu)

    def freedom(self, mu):
        return self.left(mu).sum(axis=-1) + (len(self.b) - len(self.values))

    def curvature(self, grid):
        """Of the L-curve, by differences on a rising grid. It is positive at a corner."""
        gains = self.values / (self.values**2 + grid[:, None])
        sizes = self.residual(grid), norm(gains * self.coefficients, axis=1)
        dx, dy = np.gradient(np.log(sizes), axis=1)
        speed = np.maximum(np.hypot(dx, dy), 1e-8)  # slower than that, the curve has ended
        return (dx * np.gradient(dy) - dy * np.gradient(dx)) / speed**3

    def ranks(self):
        """Those that rounding errors make plausible. Scaling alone makes no matrix singular."""
        scaled = self.matrix / np.maximum(norm(self.matrix, axis=0), 1e-300)
        scaled /= np.maximum(norm(scaled, axis=1), 1e-300)[:, None]
        if self.case.traits["scaled"] is None or len(scaled) > len(self.values):
            scaled = self.matrix / np.maximum(norm(self.matrix, axis=0), 1e-300)
        values = self.values if "HT" in self.case.solver else np.linalg.svd(scaled)[1]
        return range(np.sum(values > self.case.eps**0.5 * values[0]), len(values) + 1)

    def choices(self, rule):
        """The exact mu by the rule's definition, last; and where the data's digits end."""
        case, grid = self.case, self.values[0] ** 2 * np.logspace(-32, 3, 351)
        residuals = self.residual(grid)
        # No rule can see below the rounding errors of the case's own precision.
        least = list(grid[residuals < case.eps ** (2 / 3) * norm(self.b)][-1:])
        if rule in ("quadrature", "discrepancy"):
            return [*least, *(grid[np.abs(residuals - c * case.noise).argmin()] for c in (1, ETA))]
        if rule == "lcurve":
            resolved = grid[grid > (case.eps * self.values[0]) ** 2]
            return [*least, resolved[self.curvature(resolved).argmax()]]
        if rule == "gcv":
            return [*least, grid[np.argmin(residuals / self.freedom(grid))]]
        variance = case.noise**2 / len(self.b)
        return [*least, grid[np.argmin(residuals**2 - 2 * variance * self.freedom(grid))]]

    def is_within_chance(self, rule, mu):
        """Whether mu is at a corner, or a few degrees of freedom from the criterion's minimum."""
        if rule == "lcurve":  # which of several corners is clearest depends on the precision
            curvature = self.curvature(mu * np.geomspace(1 / 30, 30, 61))
            return 15 <= 2 + curvature[2:-2].argmax() <= 45
        if rule not in ("gcv", "upre"):
            return False
        both = np.array([mu, self.choices(rule)[-1]])
        freedom, squares = self.freedom(both), self.residual(both) ** 2
        if rule == "gcv":
            return -np.diff(np.log(squares / freedom**2)) * freedom[0] < 4
        return -np.diff(squares * len(self.b) / self.case.noise**2 - 2 * freedom) < 4


def is_benign(case, reference):
    """Input on which a warning would be a fault."""
    options, values = case.options, reference.values
    if options.get("max_memory") is not None and (options.get("reorth") or "HT" in case.solver):
        return False
    if "HT" in case.solver or options.get("rule") in ("picard", "gcv", "lcurve"):
        return False
    if "mu" in options:
        return values[0] ** 2 < 1e3 * (values[-1] ** 2 + options["mu"])
    return case.traits["level"] >= 1e-2 and case.traits["scaled"] is None and len(case.b) >= 20


def faults(case, x, info):
    """What is wrong with this result, by the promises in docs/solvers.md."""
    reference, eps = Reference(case), case.eps
    x, rule = x.astype(reference.b.dtype), case.options.get("rule")
    top = reference.values[0]
    residual = norm(reference.matrix @ x - reference.b)
    rounding = 10 * eps * (top * (norm(x) + norm(reference.x0)) + norm(reference.b))
    if not np.isfinite(x).all() or abs(residual - info.residual_norm) > rounding:
        yield f"residual_norm is {info.residual_norm:.3g}, not {residual:.3g}"
    if not info.converged:
        if is_benign(case, reference):
            yield f"warned on good input: {info.message}"
        return
    if info.status is Status.NOTHING_TO_SOLVE:
        if residual > ETA * case.options.get("noise_norm", 0) + rounding:
            yield "there was something to solve"
        return

    size = max(norm(x), norm(reference.x0), top * norm(reference.b) / (top**2 + info.mu))
    if rule is None:
        gaps = {rank: x - reference.solution(info.mu, rank) for rank in reference.ranks()}
        if "HT" in case.solver and info.mu == 0:  # any solution of a singular equation
            gaps = {rank: reference.right[:rank] @ gap for rank, gap in gaps.items()}
        gap = min(map(norm, gaps.values())) / size
        if gap > 10 * eps ** (1 / 3):
            yield f"x is {gap:.2g} from the minimiser"
        return

    step = x - reference.solution(info.mu)
    excess = np.hypot(norm(reference.matrix @ step), info.damp * norm(step))
    if rule in ("quadrature", "discrepancy"):
        ceiling = ETA * case.noise or eps ** (2 / 3) * norm(reference.data)
        if "larger than noise_norm by chance" in info.message:  # the data has overruled it
            freedom = len(case.b) * (1 + np.iscomplexobj(case.b))
            ceiling *= 1 + 3.5 / (2 * freedom) ** 0.5
        if residual > ceiling + rounding:
            yield f"the residual is {residual:.3g}, above {ceiling:.3g}"
        allowed = ceiling * (0.15 if rule == "quadrature" or case.solver == "spectral" else 1)
    else:
        allowed = residual
    if "HT" not in case.solver and excess > allowed + 100 * rounding:
        yield f"the objective is ({excess:.3g})^2 above its minimum; allowed ({allowed:.3g})^2"

    if rule == "picard":  # it has no criterion, and must do as well as GCV's exact minimum
        rule = "gcv"
    rivals = [reference.solution(mu) for mu in reference.choices(rule)]
    exact = max(norm(rival - case.truth) for rival in rivals)
    error, slack = norm(x - case.truth), 0.05 * norm(case.truth)
    if "HT" in case.solver:
        shortest = max(norm(rival - reference.x0) for rival in rivals)
        if norm(x - reference.x0) > 2.5 * shortest:
            yield f"x is {norm(x - reference.x0) / shortest:.3g} times as long as it need be"
    elif error > 5 * exact + slack and not reference.is_within_chance(rule, info.mu):
        yield f"the error is {error / exact:.3g} times that of the rule's exact choice"


def run_general(seed):
    """The same problems with weights, a penalty or bounds, for a fixed mu or a chosen one."""
    case, rng = draw(seed), np.random.default_rng([1, seed])
    (rows, columns), wide = case.matrix.shape, np.result_type(case.b, float)
    weights = rng.uniform(0.5, 2, rows) * (rng.random(rows) < 0.8) + (np.arange(rows) == 0)
    matrix, b = weights[:, None] * case.matrix.astype(wide), weights * case.b
    order = rng.integers(min(3, columns))
    rough, top = np.diff(np.eye(columns), order, axis=0), norm(matrix, 2)
    options = {"weights": weights, "penalty": rough, "maxiter": 1500}
    if rng.random() < 0.7:
        options["mu"] = top**2 * 10.0 ** rng.integers(-10, 4)
    is_bounded = wide.kind == "f" and rng.random() < 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, info = (bounded_tikhonov if is_bounded else gkb_tikhonov)(case.matrix, case.b, **options)
    if not info.converged:
        is_benign = 1e-3 <= options.get("mu", 0) / top**2 <= 1 and order == 0
        return case, info, [f"warned on good input: {info.message}"] * bool(is_benign)

    stack, data = (
        np.vstack([matrix, info.damp * rough]) / top,
        np.r_[b, np.zeros(len(rough))] / norm(b),
    )
    x = x.astype(wide) * top / norm(b)
    if is_bounded:
        exact = scipy.optimize.nnls(stack, data, maxiter=10**4)[0]
    else:
        exact = np.linalg.lstsq(stack, data, rcond=case.eps)[0]
    ours, least = (norm(stack @ each - data) for each in (x, exact))
    slack = 1e3 * case.eps * norm(stack, 2) * max(norm(x), 1) + 1e-7
    is_wrong = ours > (1.001 if is_bounded else 1 + case.eps**0.5) * least + slack
    is_outside = is_bounded and x.min() < 0
    return (
        case,
        info,
        [f"objective {ours**2:.6g}, not {least**2:.6g}"] * bool(is_wrong or is_outside),
    )


def run(seed):
    if seed < 0:
        return run_general(-seed)
    case = draw(seed)
    wrap = [np.asarray, scipy.sparse.csr_array, lambda a: KroneckerProduct([a])]
    op = wrap[2 if case.solver == "spectral" else seed % 3](case.matrix)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        x, info = SOLVERS[case.solver](op, case.b, **case.options)
        assert len(caught) == (not info.converged)
        return case, info, list(faults(case, x, info))


def kind_of(case):
    """Whether a warning is due by the way in which the case was drawn, or likely, or neither."""
    options, values = case.options, np.linalg.svd(case.matrix.astype(complex), compute_uv=False)
    if options.get("max_memory") is not None and (options.get("reorth") or "HT" in case.solver):
        return "due"  # the basis may not fit
    if "mu" in options and values[-1] ** 2 + options["mu"] < case.eps * values[0] ** 2:
        return "due"  # the normal equations are singular to working precision
    if 0 < options.get("noise_norm", 0) < 100 * case.eps * norm(case.b):
        return "due"  # the noise is at rounding level
    return "hard" if "HT" in case.solver else "usual"


def summary(seed):
    case, info, found = run(seed)
    options = case.options | {"x0": "x0" in case.options}
    kind = kind_of(case) if seed >= 0 else "usual"
    return f"{case.solver} {case.traits} {options}", kind, info.status.name, found


# Each maps a seed to a description, the kind of draw, the name of the status, and the faults.
FAMILIES = {
    "tikhonov": summary,
    "penalised": differential_penalised.run,
    "sparse": differential_sparse.run,
    "priors": differential_priors.run,
    "posterior": differential_posterior.run,
    "equations": differential_equations.run,
}

if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[2:])):
        description, kind, status, found = FAMILIES[sys.argv[1]](seed)
        counts[kind, "faulty" if found else status] += 1
        if found:
            print(seed, description, *found, flush=True)
    print(dict(sorted(counts.items())))
