"""SciPy's LSQR for ``op x = b``, with the bound on the error that `gmres` describes.

It tends to the least-squares solution of least norm, whatever the null spaces are. So its solution
for a random vector measures the pseudo-inverse.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse.linalg

from .._kernels import vectors
from .._structure.inverses import RANK_GAP
from .._typing import Array
from .gmres import PROBE_RESIDUAL
from .outcome import SAFETY, Goal, Outcome
from .products import Products, Scaling, Seed, noise


def lsqr(op: Products, adjoint: Products, scaling: Scaling, b: Array, goal: Goal) -> Outcome:
    gain, eps = scaling.gain(op) or 1.0, op.eps
    matrix = scipy.sparse.linalg.LinearOperator(
        op.shape, lambda x: op(x) / gain, lambda y: adjoint(y) / gain, dtype=b.dtype
    )

    def solve(data: Array) -> tuple[Array, Array, float, bool]:
        """x, its residual and gradient, and whether the steps ran out."""
        limits = {"atol": eps, "btol": eps, "conlim": 1 / eps, "iter_lim": goal.maxiter}
        x, _, steps, *_ = scipy.sparse.linalg.lsqr(matrix, data, **limits)
        x = np.asarray(x, b.dtype) / gain
        residual = op.residual(x, data)
        return x, residual, vectors.norm(adjoint(residual)), steps >= goal.maxiter

    x, residual, gradient, is_out_of_steps = solve(b)
    misfit = vectors.norm(residual)
    outcome = Outcome(x, misfit, "by LSQR", is_out_of_steps=is_out_of_steps)
    if misfit > math.sqrt(eps) * vectors.norm(b) and is_out_of_steps:
        return outcome
    probe, missed, dropped, is_out_of_steps = solve(noise(b.size, Seed.DATA).astype(b.dtype))
    inverse_norm = vectors.norm(probe)
    is_singular = vectors.norm(missed) > PROBE_RESIDUAL
    # The gradient is about as large as the singular values that were left out.
    has_gap = RANK_GAP * dropped * inverse_norm < 1 and dropped < math.sqrt(eps) * gain
    if not x.any() or (is_singular and not has_gap):
        return replace(outcome, is_out_of_steps=is_out_of_steps)
    weights = scaling.weights(op)
    terms = op.term_sizes(x, b)
    reachable = min(misfit, inverse_norm * gradient)  # bounds the residual within the range
    growth = inverse_norm / vectors.norm(x)
    error = SAFETY * growth * max(reachable, eps * terms.max())
    is_consistent = goal.is_consistent(residual, b, terms, weights)
    return Outcome(x, misfit, "by LSQR", error, growth * terms.max(), is_singular, is_consistent)
