"""Verifying with the operator itself what the small problem has proposed."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._problem.options import ParameterChoice, Stopping
from ..._rules.criteria import Risk
from ..._rules.curves import Curve
from ..._run import accuracy, overdamping, verdicts
from ..._run.accuracy import RULE_ACCURACY, Sensitivity
from ..._run.info import Status, Verdict
from ..._run.iterate import Iterate, Subspace

_MOST_CORRECTIONS = 6
_EXACT_BAND = 100  # from its top to its bottom, where there is no noise
_FIRST_OVERSHOOT = 1.5  # the power of the first correction; each further one has one more
_GROWTH = 4  # of the least correction, since one below the last digit of x changes nothing


class ResidualBand(NamedTuple):
    """Where the residual norm is to land, relative to the data."""

    low: float
    high: float


class Verifier:
    """For one solve on a Krylov `subspace`. A verdict of None means to go on."""

    def __init__(self, subspace: Subspace, choice: ParameterChoice, stopping: Stopping) -> None:
        self._subspace, self.choice, self._stopping = subspace, choice, stopping
        self._system = subspace.system
        self._ceiling = choice.ceiling(subspace.system)
        self._corrections: list[float] = []
        self._error_bound = accuracy.ErrorBound(subspace, stopping)
        self.has_lowered_band = False

    @property
    def band(self) -> ResidualBand:
        """Just inside ``[noise_norm, eta * noise_norm]``, so that rounding stays inside too."""
        assert self._ceiling is not None
        margin = self._system.op.margin
        unit = math.prod(self._corrections) / self._system.data_norm
        high = self._ceiling * unit * (1 - margin)
        low = (self.choice.noise_norm or self._ceiling / _EXACT_BAND) * unit * (1 + margin)
        return ResidualBand(min(low, high * (1 - 2 * margin)), high)

    def verify(self, iterate: Iterate, is_satisfied: bool) -> Verdict | None:
        """`is_satisfied` is the rule's own test. Rank 0 decides whether the time has come."""
        xtol, exhausted, comm = self._stopping.xtol, self._subspace.exhausted, self._system.comm
        self.has_lowered_band = False
        if xtol is not None and not exhausted:
            if not comm.allgather(iterate.steps > 1 and 0 < iterate.change <= xtol)[0]:
                return None
            settled = f"The iterate changed by less than xtol = {xtol:g}; no rule was enforced."
            return verdicts.contradiction(iterate) or (Status.CONVERGED, settled)
        if not comm.allgather(is_satisfied or exhausted)[0]:
            return None
        if self._ceiling is not None:
            return self._verify_residual(iterate, self._ceiling, is_satisfied)
        if self.choice.mu is not None:
            return self._verify_minimiser(iterate, self.choice.mu)
        if self.choice.rule == "lcurve" and not is_satisfied:
            return verdicts.NO_CORNER
        if iterate.steps and not is_satisfied:
            return verdicts.unsettled(iterate)
        return verify_criterion(iterate, self.choice, self._subspace.operator_norm)

    def _verify_residual(self, iterate: Iterate, ceiling: float, is_due: bool) -> Verdict | None:
        residual = iterate.residual_norm
        if residual <= ceiling:
            return verdicts.success(iterate, self.choice)
        if residual > 2 * ceiling or len(self._corrections) == _MOST_CORRECTIONS or not is_due:
            return verdicts.unreachable(iterate, self.choice)
        # Rounding or lost orthogonality made the projected residual too small: aim lower.
        count = len(self._corrections)
        by_excess = (ceiling / residual) ** (_FIRST_OVERSHOOT + count)
        self._corrections.append(min(by_excess, 1 - self._system.op.margin * _GROWTH**count))
        self.has_lowered_band = True
        return None

    def _verify_minimiser(self, iterate: Iterate, mu: float) -> Verdict | None:
        """The true gradient must vanish, and rounding errors must leave enough digits."""
        subspace, bound = self._subspace, self._error_bound
        gradient, is_stationary = bound.gradient(iterate, mu)
        if not is_stationary:
            return verdicts.NOT_STATIONARY if subspace.exhausted else None
        if (error := bound.forward_error(iterate, gradient, mu)) <= bound.tolerance:
            return verdicts.contradiction(iterate) or verdicts.success(iterate, self.choice)
        if subspace.exhausted or subspace.is_backward_stable:
            return verdicts.spoiled_by_rounding(error, self._system.op.eps, self.choice)
        return None


def verify_criterion(iterate: Iterate, choice: ParameterChoice, largest: float) -> Verdict:
    """For the mu of GCV, UPRE or the L-curve, given the largest singular value."""
    op, curve, criterion = iterate.system.op, iterate.curve, choice.criterion(iterate.system)
    if curve is not None and criterion is not None:
        norms = Sensitivity.of(iterate, largest)
        error = norms.error(curve.extreme_singular_values()[0])
        if isinstance(criterion, Risk) and criterion.wants_more_digits(curve, iterate.mu, op.eps):
            error = math.inf
        if error > RULE_ACCURACY and norms.residual > op.margin * norms.data:
            return verdicts.spoiled_by_rounding(error, op.eps, choice)
    return verdicts.contradiction(iterate) or verdicts.success(iterate, choice)


def overdamps(
    iterate: Iterate, choice: ParameterChoice, curve: Curve, has_plateau: Callable[[], bool]
) -> bool:
    """Whether the rule has taken a part of a well-posed equation for noise."""
    system = iterate.system
    is_blind = choice.rule in ("picard", "gcv") and not choice.noise_norm
    if not is_blind or choice.is_ill_posed or system.op.shape[0] > system.op.shape[1]:
        return False
    share = system.data_norm / max(system.data_norm, system.b_norm)
    return (choice.is_gcv and overdamping.takes_signal_for_noise(curve, iterate.mu, share)) or (
        system.op.shape[0] == system.op.shape[1]
        and overdamping.damps_the_bulk(curve, iterate.mu)
        and has_plateau()
    )
