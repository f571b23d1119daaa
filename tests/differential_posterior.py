"""`posterior` by each of its methods, held to the inverse of a dense matrix.

Some draws lower the limits on size, and so meet the banded factor or the samples.
"""

import contextlib
import functools
from unittest import mock

import numpy as np
from dense_estimators import differences
from differential_penalised import error_bars, factor
from differential_sparse import normal

from pylops_tensor import KroneckerProduct, posterior
from pylops_tensor._methods.penalised import dense_pair

norm = np.linalg.norm
LIMITS = {
    "small": [],
    "medium": [(dense_pair, "_FEW_UNKNOWNS", 0)],
    "large": [(dense_pair, "_FEW_UNKNOWNS", 0), (dense_pair, "_MOST_ENTRIES", 0)],
}


def run(seed):
    rng = np.random.default_rng([5, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    traits = {
        "size": pick("small", "small", "medium", "medium", "medium", "large"),
        "dims": pick((30,), (50,), (7, 6), (4, 3, 5)),
        "operator": pick("blur", "identity", "identity", "templates", "sensing"),
        "penalty": pick(None, "gradient", "curvature", "prior"),
        "weights": pick(None, None, "gaps", "two decades"),
        "complex": pick(False, False, True),
        "scale": pick(1, 1e-9, 1e7),
    }
    dims, is_complex = traits["dims"], traits["complex"]
    factors = [factor(rng, traits["operator"], n) for n in dims]
    factors[0] = factors[0] * traits["scale"]
    matrix, size = functools.reduce(np.kron, factors), np.prod(dims)
    x0, b = normal(rng, size, is_complex), traits["scale"] * normal(rng, len(matrix), is_complex)
    weights = 1 / error_bars(rng, traits["weights"], b)
    weights *= rng.random(b.size) < (0.8 if traits["weights"] == "gaps" else 1)
    kept = weights > 0
    a, data = (weights[:, None] * matrix)[kept], (weights * (b - matrix @ x0))[kept]
    mu = norm(a, 2) ** 2 * 10.0 ** rng.uniform(-3, 0.5)
    options = {"mu": mu, "x0": x0, "weights": None if traits["weights"] is None else weights}
    order = {"gradient": 1, "curvature": 2}.get(traits["penalty"])
    rows = np.vstack(differences(dims, order)) if order else np.eye(size)
    if traits["penalty"] == "prior":
        options["prior"] = [0.7 ** abs(np.subtract.outer(range(n), range(n))) for n in dims]
        rows = np.linalg.inv(np.linalg.cholesky(functools.reduce(np.kron, options["prior"])))
    else:
        options["penalty"] = traits["penalty"]
    noise_norm = pick(None, traits["scale"] * 3.0)

    precision = a.T @ a + mu * rows.T @ rows
    if np.linalg.cond(precision) > 1e7:  # the reference would not be exact
        return "ill-conditioned", "usual", "SKIPPED", []
    inverse, parts = np.linalg.inv(precision), 1 + is_complex
    step = inverse @ (data @ a)
    misfit = norm(a @ step - data) ** 2
    left = len(a) - np.trace(a @ inverse @ a.T)
    variance = noise_norm**2 / len(a) if noise_norm else misfit / max(left, 1e-3 / parts)
    held = np.linalg.svd(rows, compute_uv=False)
    held = mu * held[held > 1e-10] ** 2
    volume = np.linalg.slogdet(precision).logabsdet - np.log(held).sum()
    volume += (len(a) - size + held.size) * np.log(2 * np.pi * variance / parts)
    evidence = parts * (np.log(weights[kept]).sum() - volume / 2)
    evidence -= parts * (misfit + mu * norm(rows @ step) ** 2) / variance / 2

    with contextlib.ExitStack() as stack:
        for limit in LIMITS[traits["size"]]:
            stack.enter_context(mock.patch.object(*limit))
        post = posterior(KroneckerProduct(factors), b, noise_norm, **options)
        std, probe = post.std(), normal(rng, size, is_complex)
        found = post.mean - x0, std, post.covariance @ probe, post.log_evidence
    expected = step, np.sqrt(variance * inverse.diagonal()), variance * inverse @ probe, evidence
    errors = [norm(one - other) / norm(other) for one, other in zip(found, expected, strict=True)]
    allowed = [1e-8] * 4
    if post.accuracy:  # so few data give few probes little to average over
        errors[3] = abs(found[3] - evidence) / len(a)
        allowed = [1e-6, 2.5 * post.accuracy, 1e-6 if noise_norm else 0.3, 0.25]
    names = "mean", "std", "covariance", "log_evidence"
    faults = [
        f"{name} errs by {error:.1g}"
        for name, error, limit in zip(names, errors, allowed, strict=True)
        if not error <= limit
    ]
    return " ".join(map(str, traits.values())), "usual", post.info.status.name, faults
