"""What the scoreboard is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

CHOOSING, REPORTING = HALVES = "choosing", "reporting"


@dataclass(frozen=True)
class Call:
    """`function` names a solver of the package, or one of `recipes`."""

    function: str
    arguments: tuple[Any, ...]
    options: dict[str, Any] = field(default_factory=dict)

    def given(self, **options: Any) -> Call:
        return replace(self, options=self.options | options)


def call(function: str, *arguments: Any, **options: Any) -> Call:
    return Call(function, arguments, options)


@dataclass
class Outcome:
    x: Any = None
    deviations: Any = None
    mu: float = np.nan
    warned: bool = False
    products: int = 0
    seconds: float = np.inf
    peak: int = 0  # bytes, if they were asked for
    failure: str = ""


def distance(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(x) - np.ravel(truth)))


@dataclass(frozen=True)
class Case:
    """`best` is the error to measure by; or a call that has it, at its best mu if it has one."""

    name: str
    call: Call
    truth: Any
    best: float | Call
    error: Callable[[Any, Any], float] = distance


@dataclass(frozen=True)
class Row:
    """One line of the scoreboard. If it `has_pictures`, each of them counts alone."""

    solver: str
    problems: str
    cases: Callable[[str], Iterable[Case]]  # of one half
    has_pictures: bool = False
    repeats: int = 1  # of each call, whose least time counts

    @property
    def title(self) -> str:
        return f"{self.solver}: {self.problems}"


def generator(half: str, *purpose: int) -> np.random.Generator:
    """The halves share no random numbers."""
    return np.random.default_rng([HALVES.index(half), *purpose])
