"""How the misfit between the predicted data and b counts."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._checks import one_of
from .._problem.system import LinearSystem
from .._problem.weights import is_matrix
from .._rules.rules import Fixed, Holdout, Rule
from .._typing import Array
from .foreign import Foreign

_LEAST_MEAN = 0.01  # counts, or of the mean count if that is less. Below it the variance is held


class Squared:
    """``||op x - b||^2``"""


class Robust:
    """The same, over the data that the others do not contradict."""


@dataclass(frozen=True)
class Poisson:
    """``2 sum(m - counts + counts log(counts / m))``, for the means ``m = op x + background``."""

    counts: Array
    background: Array | float

    @property
    def unit(self) -> float:
        """The mean count if it is below 1, so that finer bins of the same events change nothing."""
        return min(float(self.counts.mean()), 1.0)

    def slope(self, means: Array) -> Array:
        """Half of the derivative."""
        return (means - self.counts) / self._variances(means)

    def curvature(self, means: Array) -> Array:
        """Half of the second derivative, or of its expectation if that is larger."""
        variances = self._variances(means)
        return np.maximum(self.counts / variances, 1) / variances

    def pearson(self, means: Array) -> float:
        variances = self._variances(np.maximum(means, self.counts))
        return float(np.sum((means - self.counts) ** 2 / variances))

    def _variances(self, means: Array) -> Array:
        return np.maximum(means, _LEAST_MEAN * self.unit)


Loss: TypeAlias = Squared | Robust | Poisson | Foreign  # the last of the weighted residual


def check_loss(loss: Any, system: LinearSystem, rule: Rule, weights: Any, background: Any) -> Loss:
    """The `background` has been taken from the system's data."""
    if not isinstance(loss, str) and hasattr(loss, "prox"):
        return _foreign_loss(loss, system, rule)
    one_of(loss, "loss", ("squared", "robust", "poisson"))
    if loss == "squared":
        return Squared()
    if system.is_distributed:
        raise TypeError("A distributed problem has the squared loss only.")
    if weights is not None and is_matrix(weights, system.data_shape):
        raise ValueError(f"loss={loss!r} looks at each datum alone, so weights must be an array.")
    if loss == "robust":
        return Robust()
    if rule.noise_norm is not None or rule.name not in (
        None,
        "picard",
        "evidence",
        "holdout",
        "gcv",
    ):
        raise ValueError("With loss='poisson' the noise is known. Leave out noise_norm and rule.")
    if weights is not None and not np.isin(getattr(weights, "diag", weights), (0, 1)).all():
        raise ValueError("With loss='poisson', weights only marks missing counts: give 0 or 1.")
    level = 0.0 if background is None else system.at_its_rows(background, "background")
    counts = system.b.real.astype(float) + np.real(level)
    if system.op.range.is_complex or (counts < -4 * system.op.eps * np.abs(level)).any():
        raise ValueError(
            "With loss='poisson', b holds counts: op must be real, and b real and not negative. "
            "Do not subtract a background, but give it as background."
        )
    if np.any(level < 0):
        raise ValueError("With loss='poisson', background holds expected counts, none negative.")
    return Poisson(counts.clip(0), level)


def _foreign_loss(loss: Any, system: LinearSystem, rule: Rule) -> Foreign:
    if not isinstance(rule, Fixed | Holdout) or system.is_distributed:
        raise ValueError(
            "A loss of your own needs regularize on one machine, with mu or with neither rule nor "
            "noise_norm: those stand for the squared loss."
        )
    size = system.b.size if system.rows is None else math.prod(system.data_shape)
    checked = Foreign.checked(loss, "loss", size, system.rows)
    moved = system.op.range.norm(checked.prox(system.op.range.zeros(), 1.0))
    if moved > system.op.margin * (system.b_norm or 1.0):
        raise ValueError(
            f"{checked.name} is not least at 0. It gets the residual op x + background - b, so "
            "do not give it b."
        )
    return checked
