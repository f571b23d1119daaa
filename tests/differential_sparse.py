"""`sparse_inversion` on measured-looking data, held to dense reweighted least squares.

A quarter of the draws lower the limits on size or patience, and so meet the probe, the
interior-point method, or FISTA with nothing to fall back on.
"""

import contextlib
import warnings
from unittest import mock

import numpy as np
from dense_estimators import lasso, lasso_objective
from differential_penalised import error_bars

from pylops_tensor import ConvergenceWarning, Status, sparse_inversion
from pylops_tensor._methods import select
from pylops_tensor._methods.penalised import dense_pair
from pylops_tensor._methods.proximal import shrinkage

norm = np.linalg.norm
LIMITS = {
    "as given": [],
    "probed": [(dense_pair, "_FEW_UNKNOWNS", 0), (shrinkage, "_MANY_DATA", 0)],
    "impatient": [(dense_pair, "_FEW_UNKNOWNS", 0), (select, "_PATIENCE", 10)],
    "large": [(dense_pair, "_FEW_UNKNOWNS", 0), (dense_pair, "_MOST_ENTRIES", 0)],
}


def normal(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def run(seed):
    rng = np.random.default_rng([4, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    traits = {
        "limits": pick(*["as given"] * 9, "probed", "impatient", "large"),
        "operator": pick("sensing", "sensing", "tall", "wavelet"),
        "type": pick("f8", "f8", "f4", "c16", "c8"),
        "weights": pick(None, None, None, "gaps", "two decades", "few precise"),
        "columns": pick(0, 0, 0, 0, 3),
        "transform": pick(False, False, True),
        "level": pick(0, 1e-3, 1e-2, 0.05),
        "rule": pick("mu", "gcv", "gcv", "told"),
    }
    dtype = np.dtype(traits["type"])
    is_complex, rows = dtype.kind == "c", {"sensing": 45, "tall": 90, "wavelet": 60}
    matrix = normal(rng, (rows[traits["operator"]], 60), is_complex)
    if traits["operator"] == "wavelet":
        t = np.subtract.outer(np.arange(60), np.arange(60)) / rng.uniform(1, 1.5)
        matrix = (1 - t**2) * np.exp(-(t**2) / 2)
    units = rng.permutation(np.logspace(0, -traits["columns"], 60)) * pick(1, 1, 1e-9, 1e7)
    truth = np.zeros(60, np.result_type(dtype, float))
    truth[6 * rng.choice(10, 4, replace=False) + 3] = 2 + normal(rng, 4, is_complex) / 2
    basis = np.linalg.qr(normal(rng, (60, 60), is_complex)).Q if traits["transform"] else np.eye(60)
    basis, op = basis.astype(dtype), ((matrix * units) @ basis.conj().T).astype(dtype)
    whole = op.astype(truth.dtype) @ basis
    clean = whole @ truth
    bars = error_bars(rng, traits["weights"], clean)
    sigma = traits["level"] * norm(clean) / (clean.size * (1 + is_complex)) ** 0.5
    b = (clean + sigma * bars * normal(rng, clean.size, is_complex)).astype(dtype)
    weights = (1 / bars).astype(b.real.dtype)
    if traits["weights"] == "gaps":
        weights *= rng.random(b.size) < 0.85
    a, data = (
        (weights[:, None] * whole)[weights > 0],
        (weights * b.astype(truth.dtype))[weights > 0],
    )
    highest = 2 * abs(data.conj() @ a).max()

    options = {"weights": None if traits["weights"] is None else weights, "maxiter": 4000}
    options["transform"] = basis if traits["transform"] else None
    if traits["rule"] == "mu":
        options["mu"] = highest * 10.0 ** rng.uniform(-4, 0.3)
    elif traits["rule"] == "told":
        options["noise_norm"] = norm(data - a @ truth) if sigma else 0.0
    with contextlib.ExitStack() as stack:
        for limit in LIMITS[traits["limits"]]:
            stack.enter_context(mock.patch.object(*limit))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        x, info = sparse_inversion(op, b, **options)
    assert len(caught) == (not info.converged)

    faults, c, eps = [], info.coefficients.astype(truth.dtype), float(np.finfo(dtype).eps)
    rounding = 50 * eps * (norm(abs(a) @ abs(c)) + norm(data)) * (1 + 10 * traits["transform"])
    if x.dtype != dtype or norm(x - basis @ c) > 50 * eps * norm(c):
        faults.append("x is not the transform of the coefficients")
    if abs(norm(a @ c - data) - info.residual_norm) > rounding:
        faults.append("residual_norm is wrong")
    is_usual = traits["weights"] in (None, "gaps") and not traits["columns"] and traits["level"] > 0
    if not info.converged:
        faults += [f"warned on good input: {info.message}"] * is_usual
    elif info.status is not Status.NOTHING_TO_SOLVE:
        if "taken to be exact" in info.message and norm(a @ c - data) > 0.01 * norm(data):
            faults.append("the data is taken to be exact, with over 1% of it left")
        ours, least = (lasso_objective(a, data, v, info.mu) for v in (c, lasso(a, data, info.mu)))
        if ours**0.5 > ((1.001 if "mu" in options else 1.02) * least) ** 0.5 + rounding:
            faults.append(f"the objective is {ours:.6g}, not {least:.6g}")
        error, slack = norm(c - truth), (1e-3 + traits["level"]) * norm(truth)
        if "mu" not in options and not traits["columns"] and error > slack:
            path = (
                [lasso(a, data, mu) for mu in highest * np.logspace(-1, -13, 13)] if sigma else []
            )
            best = min((norm(each - truth) for each in path), default=0.0)
            if error > 4 * best + slack:
                faults.append(f"the error is {error:.3g}, and could be {best:.3g}")
    description = " ".join(map(str, traits.values())) + f", {info.iterations} steps"
    return description, "usual" if is_usual else "hard", info.status.name, faults
