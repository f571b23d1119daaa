"""Two versions take turns on the cases of one row."""

import math
import time
from collections.abc import Sequence

import numpy as np

from .cases import Call, Case, Outcome, Row
from .scores import Score, is_slower
from .versions import Version

_TURNS = 6  # of a row, at most
_RETRIALS = 3  # of the times, while they look worse
_BRIEF = 3.0  # seconds. Over a longer row, the machine's noise averages out
_PAUSE = 0.12  # seconds, in which the other's BLAS threads stop spinning
_STRIDE, _MOST_STRIDES = 2.0, 40  # of mu, on the way to the best


def contest(row: Row, half: str, old: Version, new: Version) -> tuple[Score, Score]:
    cases, versions = list(row.cases(half)), (old, new)
    firsts = [each(cases[0].call) for each in versions]
    peaks = [each(cases[0].call, with_memory=True).peak for each in versions]
    outcomes = _in_turns(cases, versions, row.repeats)
    seconds = _seconds(outcomes)
    for _ in range(_RETRIALS):
        if seconds.sum() < _BRIEF and is_slower(*seconds):
            seconds = np.minimum(seconds, _seconds(_in_turns(cases, versions, row.repeats)))
    # The older version sets the measure, so that a change cannot move it.
    judge = int(any(each.failure for each in outcomes[0]))
    pairs = zip(cases, outcomes[judge], strict=True)
    best = [_best_error(case, versions[judge], own) for case, own in pairs]
    one, other = (
        _score(cases, best, *own) for own in zip(outcomes, seconds, firsts, peaks, strict=True)
    )
    return one, other


def _in_turns(cases: list[Case], versions: Sequence[Version], repeats: int) -> list[list[Outcome]]:
    outcomes: list[list[Outcome]] = [[], []]
    for turn, batch in enumerate(np.array_split(cases, min(_TURNS, len(cases)))):
        for side in (0, 1) if turn % 2 else (1, 0):
            time.sleep(_PAUSE)
            outcomes[side] += [versions[side](case.call, repeats) for case in batch]
    return outcomes


def _seconds(outcomes: list[list[Outcome]]) -> np.ndarray:
    return np.array([[each.seconds for each in side] for side in outcomes])


def _error(case: Case, outcome: Outcome) -> float:
    error = math.inf if outcome.failure else case.error(outcome.x, case.truth)
    return math.inf if math.isnan(error) else error


def _best_error(case: Case, judge: Version, own: Outcome) -> float:
    """Walk downhill from the mu that the reference chooses."""
    if not isinstance(case.best, Call):
        return case.best
    start = own if case.best is case.call else judge(case.best)
    least, mu = _error(case, start), start.mu
    if not 0 < mu < math.inf or "mu" in case.best.options:
        return least
    fixed = case.best.given(noise_norm=None)
    for factor in (_STRIDE, 1 / _STRIDE):
        for _ in range(_MOST_STRIDES):
            error = _error(case, judge(fixed.given(mu=mu * factor)))
            if error >= least:
                break
            least, mu = error, mu * factor
        if mu != start.mu:
            break
    return least


def _score(
    cases: list[Case],
    best: list[float],
    outcomes: list[Outcome],
    seconds: np.ndarray,
    first: Outcome,
    peak: int,
) -> Score:
    pairs = list(zip(cases, outcomes, strict=True))
    held = [
        np.mean(abs(own.x - case.truth) < 1.96 * own.deviations)
        for case, own in pairs
        if own.deviations is not None
    ]
    with np.errstate(invalid="ignore"):
        ratios = np.divide([_error(*pair) for pair in pairs], best)
    return Score(
        names=[case.name for case in cases],
        ratios=ratios,
        warned=np.array([each.warned for each in outcomes]),
        products=np.array([each.products for each in outcomes]),
        seconds=seconds,
        first_call=first.seconds,
        peak=peak,
        coverage=float(np.mean(held)) if held else math.nan,
        failure=next((f"{case.name}: {own.failure}" for case, own in pairs if own.failure), ""),
    )
