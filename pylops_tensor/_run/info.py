"""What a solver reports."""

from __future__ import annotations

import enum
import math
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._rules.criteria import Criterion
from .._rules.curves import Curve
from .._rules.picard import Fit
from .._rules.rules import Fixed, Picard, Rule
from .._rules.survey import Choice
from .._typing import Array
from .findings import noise_found
from .iterate import Iterate


class ConvergenceWarning(UserWarning):
    """A solver missed its criterion and returned its best iterate.

    Examples
    --------
    To make every such solve an error:

    >>> import warnings
    >>> from pylops_tensor import ConvergenceWarning
    >>> warnings.simplefilter("error", ConvergenceWarning)
    """


class Status(enum.IntEnum):
    """Why a solver stopped.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import gkb_tikhonov
    >>> gkb_tikhonov(np.eye(3), np.zeros(3))[1].status
    <Status.NOTHING_TO_SOLVE: 1>
    """

    CONVERGED = 0
    """The criterion was met, and the true residual confirms it."""
    NOTHING_TO_SOLVE = 1
    """`x0` already fits `b`, exactly or to within the noise. This counts as converged."""
    MAXITER = 2
    """`maxiter` steps did not meet the criterion."""
    NOISE_UNREACHABLE = 3
    """The residual cannot be brought down to ``eta * noise_norm``, or only by fitting noise."""
    NON_FINITE = 4
    """The operator returned NaN or infinity, or the solution left the range of its type."""
    WRONG_ADJOINT = 5
    """The operator failed the dot test. If only narrowly, `x` is still the solver's result."""
    INACCURATE = 6
    """Rounding errors may have spoiled `x`, or the true residual contradicts the solver."""
    SINGULAR = 7
    """With ``mu`` at 0, the equation has no solution, or is too ill-conditioned to trust one."""
    MEMORY_LIMIT = 8
    """The basis must be stored, and one more vector would not fit."""
    STOPPED = 9
    """A callback asked to stop."""
    NO_CORNER = 10
    """The L-curve has no corner."""
    OVERDAMPED = 11
    """The equation looks well-posed, and the rule has taken a part of `b` for noise."""
    SUSPECT_PSF = 12
    """The PSF seems to be in FFT order, on a background, off centre, turned, or too wide.

    Or it blurs across colours, or it was estimated, and does not explain the picture.
    """
    UNCONSTRAINED = 13
    """Most of `x` lies in directions that neither the data nor the named penalty holds."""
    FEATURELESS = 14
    """The picture has too little structure to show its blur."""
    MAX_RANK = 15
    """The solution is no tensor train of so low a rank, to within the tolerance."""


Verdict: TypeAlias = tuple[Status, str]


@dataclass(frozen=True)
class ParameterCurve:
    """The curve on which mu was chosen, and the units that it is scaled by. For plots."""

    curve: Curve
    criterion: Criterion | None
    operator_scale: float
    data_scale: float
    ceiling: float | None
    fit: Fit | None = None


@dataclass(frozen=True, eq=False)
class SolveInfo:
    """The record that every solver returns beside its solution.

    Attributes
    ----------
    mu : float
        The parameter in ``||op x - b||^2 + mu ||x - x0||^2``. Infinite if none was chosen and
        `x` is `x0`.
    damp : float
        ``sqrt(mu)``, as SciPy's and PyLops' ``lsqr`` take it. It stays finite where the square
        would overflow.
    iterations : int
        Dimension of the Krylov space; 0 for the exact solver.
    residual_norm : float
        ``||op x - b||`` for the returned `x`, computed with the operator.
    converged : bool
        Whether `x` meets the criterion.
    status : Status
        Why the solver stopped.
    message : str
        The cause in words, with a remedy after a failure.
    rule : str or None
        The rule that chose `mu`; None if it was fixed.
    history : dict of numpy.ndarray
        One value per step of "mu", "residual_norm" (the Gauss-Radau upper bound),
        "lower_bound" (the Gauss bound; 0 where there is none) and "change" (between iterates,
        relative). They come from the small projected problem. `restore` records "mu" alone, and
        `estimate_psf` "change".
    assumed : dict
        With ``rule="picard"``: "sigma", the deviation of the noise in a datum; "correlation", that
        of neighbours; and "mu_range", between whose ends the best `mu` is likely to lie.
        With ``penalty="auto"``: "penalty", the weights that were chosen, which `penalty` takes too.
        From `regularize`: "mu", the weight of each prior.
        With ``loss="robust"``: "outliers", which marks them in the shape of `b`, and
        "outlier_threshold", the misfit that made one. From `reconstruct`: "noise_norm" and "sigma".
        From `restore`: "sigma" and "white_sigma" for each channel, "noise_norm",
        "psf_error", "photon_noise", "bright_sources", "weights_factor", "bad_pixels", "outliers",
        "clipped_pixels", "margin_pixels", "bounds", "channels", "components" and "boundary".
        From `restore` and `deblur` in tiles: "sample", "tiles" and "overlap".
        From `estimate_psf`: "model" with its numbers, "extent", "spread", "sigma", "bad_pixels",
        "clipped_pixels" and "outliers".
    coefficients : numpy.ndarray or None
        From `sparse_inversion`: c, in the shape that `transform` takes.
    method : str
        What computed `x`, such as "Golub-Kahan" or "ADMM". Empty if nothing had to.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import gkb_tikhonov
    >>> x, info = gkb_tikhonov(np.eye(4), np.ones(4), mu=0.25)
    >>> info.converged, info.damp, round(info.residual_norm, 6)
    (True, 0.5, 0.4)
    """

    mu: float
    damp: float
    iterations: int
    residual_norm: float
    converged: bool
    status: Status
    message: str
    rule: str | None
    history: dict[str, Array] = field(repr=False)
    _search: ParameterCurve | None = field(default=None, repr=False)
    assumed: dict[str, Any] = field(default_factory=dict, repr=False)
    coefficients: Array | None = field(default=None, repr=False)
    method: str = ""


HISTORY_KEYS = ("mu", "residual_norm", "lower_bound", "change")


def report(
    iterate: Iterate,
    rule: Rule,
    verdict: Verdict,
    rows: Sequence[tuple] = (),
    choice: Choice | None = None,
) -> SolveInfo:
    """The record of a solve. `rows` holds each step's history."""
    system = iterate.system
    (status, message) = verdict
    choice = choice or Choice(iterate.mu)
    table = np.array(rows, float).reshape(-1, len(HISTORY_KEYS))
    table.flags.writeable = False
    curve = None
    if iterate.curve is not None:
        scales, ceiling = (iterate.scale, system.data_norm), rule.ceiling(system.units)
        curve = ParameterCurve(iterate.curve, choice.criterion, *scales, ceiling, choice.fit)
    return SolveInfo(
        mu=rule.mu if isinstance(rule, Fixed) else iterate.damp * iterate.damp,
        damp=math.sqrt(rule.mu) if isinstance(rule, Fixed) else iterate.damp,
        iterations=len(table),
        residual_norm=iterate.residual_norm,
        converged=status in (Status.CONVERGED, Status.NOTHING_TO_SOLVE),
        status=status,
        message=message,
        rule=rule.name,
        history=dict(zip(HISTORY_KEYS, table.T, strict=True)),
        _search=curve,
        assumed=noise_found(iterate, choice) if isinstance(rule, Picard) else {},
    )


def parameter_curve(info: SolveInfo) -> ParameterCurve | None:
    return info._search


def warn_unless_converged(info: SolveInfo) -> None:
    if info.converged:
        return
    package = f"{Path(__file__).parents[1]}{os.sep}"
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(info.message, ConvergenceWarning, stacklevel=level)
