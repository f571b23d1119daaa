"""The priors as a caller states them. On a system, each becomes a function of an operator."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass
from typing import Any

from .._problem.penalty import (
    Penalty,
    check_axes,
    check_penalty,
    difference_penalty,
    identity_penalty,
    is_automatic,
    require_named_penalty,
)
from .._problem.system import LinearSystem
from .._typing import Array
from .functions import Function, Norms, Squares


@dataclass(frozen=True)
class Term:
    """``function(operator (x - about))``"""

    function: Function
    operator: Penalty
    about: Array | None


class Prior(abc.ABC):
    @abc.abstractmethod
    def term(self, system: LinearSystem, accelerate: bool) -> Term: ...


@dataclass(frozen=True, eq=False)
class Quadratic(Prior):
    """``||L (x - x0)||^2``"""

    penalty: Any = None
    axes: Any = None

    def __post_init__(self) -> None:
        require_named_penalty(self.penalty, self.axes)

    def term(self, system: LinearSystem, accelerate: bool) -> Term:
        if self.penalty is None or is_automatic(self.penalty):  # which is yet to be chosen
            operator = identity_penalty(system)
        else:
            operator = check_penalty(self.penalty, system, accelerate, self.axes)
        return Term(Squares(system.op.domain), operator, system.x0)


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    """The differences of one place share a norm, across the other axes too."""

    axes: Any = None

    def term(self, system: LinearSystem, accelerate: bool) -> Term:
        if max(system.dims) == 1:
            raise ValueError("Total variation needs at least two unknowns.")
        axes = check_axes(self.axes, system.dims)
        others = tuple(axis for axis, n in enumerate(system.dims) if n > 1 and axis not in axes)
        pool = functools.partial(system.layout.grid(system.dims).summed, axes=others)
        function = Norms(system.op.domain, pool=pool if others else None)
        return Term(function, difference_penalty(1, system, axes), system.x0)


@dataclass(frozen=True, eq=False)
class L1(Prior):
    """`weights` are those of the unknowns that this process holds."""

    weights: Array | float = 1.0

    def term(self, system: LinearSystem, accelerate: bool) -> Term:
        return Term(Norms(system.op.domain, self.weights), identity_penalty(system), None)


class ReweightedL1(L1):
    """Its weights come from the solution, and spare the large entries."""
