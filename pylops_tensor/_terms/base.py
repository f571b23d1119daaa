"""What a prior is to the solvers: terms, each of them a function of an operator's image."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from .._problem.penalty import Penalty, given_penalty, identity_penalty
from .._problem.system import LinearSystem
from .._typing import Array, Shape
from .foreign import Foreign
from .functions import Function


@dataclass(frozen=True)
class Term:
    """``share * function(operator (x - about))``, times mu unless it `is_constraint`.

    A constraint that can be made to hold exactly has a `repair`. With a `bend`, a field w is free
    to be taken from the image, at ``bend`` times the function of the differences of w.
    """

    function: Function
    operator: Penalty
    about: Array | None = None
    share: float = 1.0
    is_constraint: bool = False
    repair: Callable[[Array], Array] | None = None
    bend: Bend | None = None


class Bend(NamedTuple):
    weight: float
    axes: Shape


class Prior(abc.ABC):
    """What is believed of x, whatever its shape. Priors add."""

    needs_real_unknowns: ClassVar[bool] = False
    has_cheap_trace: ClassVar[bool] = True

    @abc.abstractmethod
    def _term(self, system: LinearSystem, accelerate: bool) -> Term: ...

    def __add__(self, other: Any) -> Sum:
        return Sum((*parts_of(self), *parts_of(as_prior(other))))

    def __radd__(self, other: Any) -> Prior:
        return self if isinstance(other, int) and other == 0 else as_prior(other) + self


@dataclass(frozen=True, eq=False)
class Sum(Prior):
    """`shares` are factors on mu, one for each part. Until they are chosen, they are None."""

    parts: tuple[Prior, ...]
    shares: tuple[float, ...] | None = None

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        raise NotImplementedError("Each part has its own.")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, eq=False)
class ForeignPrior(Prior):
    given: Any
    has_cheap_trace = False

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        on = getattr(self.given, "operator", None)
        name = f"The operator of {type(self.given).__name__}"
        operator = (
            identity_penalty(system) if on is None else given_penalty(on, system, accelerate, name)
        )
        space = operator.parts[0].range
        function = Foreign.checked(self.given, "prior", space.size)
        if not function.is_constraint(space):
            return Term(function, operator)
        repair = functools.partial(function.prox, tau=1.0) if on is None else None
        return Term(function, operator, is_constraint=True, repair=repair)

    def __repr__(self) -> str:
        return type(self.given).__name__


def as_prior(given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    if isinstance(given, list | tuple) and given:
        return Sum(tuple(part for each in given for part in parts_of(as_prior(each))))
    return ForeignPrior(Foreign.checked(given, "prior", 0).given)


def parts_of(prior: Prior) -> tuple[Prior, ...]:
    return prior.parts if isinstance(prior, Sum) else (prior,)


def terms_of(prior: Prior, system: LinearSystem, accelerate: bool) -> list[Term]:
    parts = parts_of(prior)
    shares = getattr(prior, "shares", None) or [1.0] * len(parts)
    terms = (part._term(system, accelerate) for part in parts)  # noqa: SLF001
    return [replace(term, share=share) for term, share in zip(terms, shares, strict=True)]
