"""Data without noise, under an ill-posed operator: a rule would draw mu down for ever."""

import numpy as np

from ..._krylov.golub_kahan import GolubKahan
from ..._krylov.maps import LinearMap
from ..._rules.bracketing import falls_like_exact_data
from ..._rules.criteria import Gcv
from ..._rules.curves import Bidiagonal
from ..._run.overdamping import WEAK
from ..._run.probes import probe_starts
from ..._run.run import History

_PROBE_STEPS = 12


def is_taken_for_exact(history: History) -> bool:
    """Whether Golub-Kahan's residual falls as it does without noise, and the operator smooths.

    k steps resolve the squared singular values above about ``1 / k^2``, as that mu would.
    """
    rule, iterate, curve = history.rule, history.latest, history.latest.curve
    op, may_be_exact = iterate.system.op, isinstance(history.choice.criterion, Gcv)
    if not (may_be_exact or rule.noise_norm == 0):
        return False
    assert isinstance(curve, Bidiagonal)
    earlier = curve.first_half().solution(0)[1]
    least = curve.solution(0)[1]
    is_falling = falls_like_exact_data(least**2, earlier**2, 4.0)
    if iterate.predicted > op.margin and not (is_falling and iterate.predicted <= earlier):
        return False
    if rule.noise_norm == 0:  # which asks for rounding level, if that is in reach
        halves_left = 2 * (history.limit / iterate.steps - 1)
        if least * min(least / earlier, 1) ** halves_left <= op.margin:
            return False
    return _smooths(op, iterate.scale * curve.extreme_singular_values()[1])


def _smooths(op: LinearMap, largest: float) -> bool:
    """Most singular values are small, or else those of smooth vectors are not.

    Under a differential operator, a small residual may still hide most of the solution.
    """
    if op.forward(op.domain.ones(), op.range.empty()) > largest * WEAK**0.5 * op.domain.size**0.5:
        return True
    probe = GolubKahan(op, probe_starts(op)[0])
    for _ in range(_PROBE_STEPS):
        probe.step()
    return bool(Bidiagonal(probe.entries() / largest).objective(np.array([WEAK]))[0] > 1 / 2)
