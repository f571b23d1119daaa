"""An approximate inverse from the part of an operator that has an exact one."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._kernels import vectors
from .._kernels.factor import Structure
from .._typing import Array
from .direct import DirectInverse
from .expressions import Expression, Product, Sum
from .inverses import EPS
from .kronecker_sum import KroneckerSum, Term

_WORST_CONDITION = 1e12


def approximate_inverse(expression: Expression) -> Callable[[Array], Array] | None:
    """It maps columns to columns, up to a multiple. None if no part will serve."""
    if expression.shape[0] != expression.shape[1]:
        return None
    if isinstance(expression, KroneckerSum):
        inverses = filter(None, map(DirectInverse.of, _leading_parts(expression)))
        regular = (each for each in inverses if not each.is_rank_deficient)
        return next((each for each in regular if each.condition < _WORST_CONDITION), None)
    if isinstance(expression, Product) and all(
        p.shape == expression.shape for p in expression.parts
    ):
        known = list(filter(None, map(_inverse_of_part, expression.parts)))
        return (lambda x: functools.reduce(lambda v, f: f(v), known, x)) if known else None
    if isinstance(expression, Sum):
        strongest, *others = sorted(_summands(expression), key=_strength, reverse=True)
        for other in others:
            if isinstance(strongest, KroneckerSum) and isinstance(other, KroneckerSum):
                strongest = strongest.plus(other) or strongest.plus(_mean_shift(other)) or strongest
        return next(filter(None, map(approximate_inverse, [strongest, *others[:1]])), None)
    return None


def _inverse_of_part(part: Expression) -> Callable[[Array], Array] | None:
    """A singular part makes a product singular too, so its pseudo-inverse loses nothing."""
    direct = DirectInverse.of(part, EPS) if isinstance(part, KroneckerSum) else None
    if direct and direct.is_reliable and direct.condition < _WORST_CONDITION:
        return direct
    return approximate_inverse(part)


def _leading_parts(whole: KroneckerSum) -> Iterator[KroneckerSum]:
    """The whole; its Sylvester part, if that has the strongest term; its strongest terms."""
    yield whole
    terms = sorted(whole.terms, key=lambda term: -_strength(replace(whole, terms=(term,))))
    if len(terms[0].axes) <= 1:
        yield replace(whole, terms=tuple(term for term in terms if len(term.axes) <= 1))
    for count in range(len(terms) - 1, 0, -1):
        yield replace(whole, terms=tuple(terms[:count]))


def _summands(expression: Expression) -> list[Expression]:
    if not isinstance(expression, Sum):
        return [expression]
    return [each for part in expression.parts for each in _summands(part)]


def _mean_shift(other: KroneckerSum) -> KroneckerSum:
    """The multiple of the identity that stands best for a diagonal; zero for anything else."""
    mean: complex = 0
    if all(factor.structure is Structure.DIAGONAL for factor in other.factors):
        mean = sum(
            c * np.prod([f.matrix.diagonal().mean() for f in fs if f]).item()
            for c, fs in other.terms
        )
    return KroneckerSum(other.shape[:1], (Term(mean, (None,)),))


def _strength(expression: Expression) -> float:
    x = np.random.default_rng(0).standard_normal(expression.shape[1])
    x = x.astype(complex if expression.is_complex else float)
    return vectors.norm(out := np.empty_like(x), expression.update(x, out, 1.0, None, 0.0))
