"""The solve behind a posterior's mean, with advice in terms of `posterior`'s own arguments."""

from dataclasses import replace
from typing import Any

from .._api.gkb import GKBTikhonov
from .._run.info import SolveInfo, Status

_ADVICE = {
    "give loss='robust'; if b holds counts, loss='poisson'": (
        "give them weights of 0; if b holds counts, weights of 1 / sqrt(their expected values)"
    ),
    "give noise_norm and no rule": "give mu",
    ", or use spectral_tikhonov": "",
    "solve(op, b), which is surer than mu=0": "mu=0",
    "; for a square one, solve(op, b) does that itself": "",
    "use gkb_tikhonov without it": "leave it out",
    "Use gkb_tikhonov in double": "Use double",
}


class _Quiet(GKBTikhonov):
    _warns = False


def fit(op: Any, b: Any, noise_norm: float | None, **options: Any) -> tuple[Any, SolveInfo]:
    """As `gkb_tikhonov`, but it leaves the warning to the caller."""
    x, info = _Quiet(op).solve(b, noise_norm, **options)
    if info.status is Status.NON_FINITE:
        raise ValueError(info.message)
    for theirs, ours in _ADVICE.items():
        info = replace(info, message=info.message.replace(theirs, ours))
    return x, info
