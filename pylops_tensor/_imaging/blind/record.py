"""What `estimate_psf` reports: the blur in words and numbers."""

import math
from typing import Any

import numpy as np

from ..._run.info import SolveInfo, Status, Verdict
from ..._typing import Array
from . import kernels
from .refinement import Refined
from .source import Source

_VISIBLE = 0.1  # of a kernel's level


def record(
    source: Source, kernel: Array, estimate: Refined | None, failure: Verdict | None
) -> SolveInfo:
    """Without an `estimate`, `kernel` is the guess or a point."""
    form = estimate.form if estimate else None
    extent = np.ptp(np.argwhere(kernels.body(kernel, _VISIBLE)), axis=0) + 1
    sigma = math.sqrt(estimate.likelihood.noise) if estimate else source.picture.sigma
    assumed: dict[str, Any] = {
        "model": form.name if form else "point" if np.count_nonzero(kernel) == 1 else "free",
        **(form.numbers() if form else {}),
        "extent": tuple(extent.tolist()),
        "spread": math.sqrt(np.trace(kernels.moments(kernel)[1])),
        "sigma": source.scale * sigma,
        **source.defects,
    }
    if form:
        words = f"The blur is {form}."
    elif assumed["model"] == "point":
        words = "No blur was found, so the PSF is a point."
    else:
        words = f"The blur has no simple form, and spans {' x '.join(map(str, extent))} pixels."
    if count := assumed["clipped_pixels"] + assumed["outliers"]:
        words += f" Clipped, hot or dead pixels that were set aside: {count}."
    if source.flaw:
        failure = Status.SUSPECT_PSF, source.flaw.replace("psf", "psf0")
    status, message = failure or (Status.CONVERGED, words)
    mu, residual_norm, changes = math.inf, 0.0, []
    if estimate:
        likelihood, changes = estimate.likelihood, estimate.changes
        mu = likelihood.noise / likelihood.variance
        residual_norm = source.scale * float(np.linalg.norm(likelihood.residual()))
    return SolveInfo(
        mu=mu,
        damp=math.sqrt(mu),
        iterations=len(changes),
        residual_norm=residual_norm,
        converged=failure is None,
        status=status,
        message=message,
        rule="evidence",
        history={"change": np.array(changes)},
        assumed=assumed,
    )
