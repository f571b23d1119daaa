"""A solver's method under the `loss` that the user has named."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._problem.options import ParameterChoice, Stopping
from ..._problem.rows import scales_without_repeats
from ..._problem.system import LinearSystem
from ..._problem.weights import is_matrix, with_fewer_rows
from ..._run import verdicts
from ..._run.run import Method, Run, Steps
from . import poisson, robust
from .fits import Fits
from .robust import Judges

_MOST_FITS = 2 * robust.MOST_STAGES + poisson.MOST_STEPS


def check_loss(loss: Any, system: LinearSystem, choice: ParameterChoice, weights: Any) -> None:
    one_of(loss, "loss", ("squared", "robust", "poisson"))
    if loss == "squared":
        return
    if system.is_distributed:
        raise TypeError("A distributed problem has the squared loss only.")
    if weights is not None and is_matrix(weights, system.data_shape):
        raise ValueError(f"loss={loss!r} looks at each datum alone, so weights must be an array.")
    if loss != "poisson":
        return
    if system.op.range.is_complex or (system.b < 0).any():
        raise ValueError(
            "With loss='poisson', b holds counts: op must be real, and b real and not negative. "
            "Do not subtract a background."
        )
    if choice.noise_norm is not None or choice.rule not in (None, "picard", "gcv"):
        raise ValueError("With loss='poisson' the noise is known. Leave out noise_norm and rule.")
    if weights is not None and not np.isin(getattr(weights, "diag", weights), (0, 1)).all():
        raise ValueError("With loss='poisson', weights only marks missing counts: give 0 or 1.")


def run_with_loss(
    loss: str,
    method: Method,
    judges: Judges,
    system: LinearSystem,
    choice: ParameterChoice,
    stopping: Stopping,
    work_vectors: int,
) -> Run:
    if loss == "squared":
        if choice.rule in ("picard", "evidence") and not choice.noise_norm:
            system = with_fewer_rows(system, scales_without_repeats)
        return Run(functools.partial(_squared, method), system, choice, stopping, work_vectors)

    def reweighting(run: Run) -> Steps:
        fits = Fits(run, method, stopping.maxiter)
        if loss == "poisson" and system.b.any():
            return poisson.poisson_method(fits)
        return robust.robust_method(fits, judges) if loss == "robust" else method(run)

    in_all = replace(stopping, maxiter=_MOST_FITS * stopping.maxiter)
    run = Run(reweighting, system, choice, in_all, work_vectors)
    if loss == "robust":
        run.assumed.setdefault("outliers", system.in_shape_of_b(np.zeros(system.b.size, bool)))
    return run


def _squared(method: Method, run: Run) -> Steps:
    status, message = yield from method(run)
    return status, message + verdicts.outliers(run.history.latest)
