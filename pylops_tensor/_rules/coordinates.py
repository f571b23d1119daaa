"""The least of a score over several weights, each value of which costs a solve."""

import itertools
import math
from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

from .._typing import Array

Scoring: TypeAlias = Generator[None, None, float]

_STRIDE = 3.0  # a ratio of weights
_FARTHEST = 12  # strides from the start


def least_score(
    score: Callable[[Array], Scoring], start: Array, chance: float, bump: float = 0.0
) -> Generator[None, None, Array]:
    """A compass search on a lattice of logarithms, which ends on a parabola along all weights.

    Scores that differ by a share below `chance` are alike. Beside each weight alone, it moves all
    together, and one against another: that is how the valley runs where two priors do one job.
    Towards larger weights, it looks past a `bump` of that share.
    """
    known: dict[tuple[int, ...], float] = {}

    def at(place: Array) -> Scoring:
        if (key := tuple(place)) not in known:
            is_near = abs(place).max() <= _FARTHEST
            known[key] = (yield from score(start * _STRIDE**place)) if is_near else math.inf
        return known[key]

    def walk(place: Array, direction: Array) -> Generator[None, None, Array]:
        here = yield from at(place)
        for step in (direction, -direction):
            first = place
            while (there := (yield from at(place + step))) < (1 - chance) * here:
                place, here = place + step, there
            if place is not first:
                break
        return place

    units = np.eye(start.size, dtype=int)
    together = units.sum(axis=0)
    place = 0 * together
    while place[0] > -_FARTHEST // 2:  # off the plateau on which x is at its limit
        here = yield from at(place)
        there = yield from at(place - together)
        if not math.isclose(here, there, rel_tol=chance):
            break
        place = place - together
    place = yield from walk(place if there < (1 - chance) * here else 0 * together, together)
    ahead = place + together
    while bump and (there := (yield from at(ahead))) < (1 + bump) * known[tuple(place)]:
        place = ahead if there < (1 - chance) * known[tuple(place)] else place
        ahead = ahead + together
    directions = [*(p - q for p, q in itertools.combinations(units, 2)), *units, together]
    for _ in range(2 if start.size > 1 else 0):
        for direction in directions:
            place = yield from walk(place, direction)
    below, here, above = [
        (yield from at(place - together)),
        known[tuple(place)],
        (yield from at(place + together)),
    ]
    bend = below - 2 * here + above
    shift = np.clip((below - above) / bend / 2, -1, 1) if 0 < bend < math.inf else 0.0
    return start * _STRIDE ** (place + shift)
