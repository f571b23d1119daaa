"""The figures of one row for one version, and what makes them worse than another's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

FAR_OFF = 3.0  # times the best error

# Errors and counts repeat from run to run. These margins are for what a harmless change does.
_TYPICAL, _WORST, _ONE_PICTURE = 1.03, 1.5, 10 ** (0.25 / 20)  # factors on the error
_SHARE = 0.02  # of the cases, or of the entries that a band holds
_PRODUCTS, _MEMORY, _LITTLE_MEMORY = 1.1, 1.15, 2**20
_TIME = 1.2  # on the least of several times


@dataclass(frozen=True)
class Score:
    """Arrays have an entry for each case."""

    names: Sequence[str]
    ratios: np.ndarray  # the error over the best
    warned: np.ndarray
    products: np.ndarray
    seconds: np.ndarray
    first_call: float
    peak: int
    coverage: float = np.nan  # the share of the truth within the 95% band
    failure: str = ""

    @property
    def median(self) -> float:
        return float(np.median(self.ratios))

    @property
    def silent(self) -> np.ndarray:
        """The errors of the cases that did not warn, and 0 for the others."""
        return np.where(self.warned, 0, self.ratios)

    @property
    def far_off(self) -> float:
        return float(np.mean(self.silent > FAR_OFF))


def is_slower(old: np.ndarray, new: np.ndarray) -> bool:
    return bool(new.sum() > _TIME * old.sum())


def regressions(old: Score, new: Score, has_pictures: bool) -> Iterator[str]:
    if new.failure:
        yield f"it fails: {new.failure}"
    if new.failure or old.failure:
        return
    if new.median > _TYPICAL * old.median:
        yield f"the median error rose from {old.median:.2f} to {new.median:.2f}"
    if new.far_off > old.far_off + _SHARE:
        yield f"over {FAR_OFF:g}x in silence rose from {old.far_off:.0%} to {new.far_off:.0%}"
    if new.silent.max() > _WORST * old.ratios.max():
        yield f"the worst error rose from {old.ratios.max():.3g} to {new.silent.max():.3g}"
    if new.warned.mean() > old.warned.mean() + _SHARE:
        yield f"warnings rose from {old.warned.mean():.0%} to {new.warned.mean():.0%}"
    if new.coverage < min(old.coverage, 0.95) - _SHARE:
        yield f"the bands hold {new.coverage:.0%}, and held {old.coverage:.0%}"
    for name, loss in zip(new.names, new.ratios / old.ratios, strict=True):
        if has_pictures and loss > _ONE_PICTURE:
            yield f"{name} lost {20 * np.log10(loss):.2f} dB"
    if new.products.sum() > _PRODUCTS * old.products.sum():
        yield f"it takes {new.products.sum() / old.products.sum():.2f} times the products"
    if is_slower(old.seconds, new.seconds):
        yield f"it takes {new.seconds.sum() / old.seconds.sum():.2f} times as long"
    if new.peak > _MEMORY * old.peak + _LITTLE_MEMORY:
        yield f"it takes {new.peak / max(old.peak, 1):.2f} times the memory"
