"""An approximate inverse from the part of an operator that has an exact one."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse.linalg

from .._checks import EPS
from .._kernels import vectors
from .._kernels.factor import Structure
from .._typing import Array
from .direct import DirectInverse, DirectPlan
from .expressions import Expression, Product, Sum
from .kronecker_sum import KroneckerSum, Term
from .nearest import nearest_solvable
from .piecewise import applied

_WORST_CONDITION = 1e12
_TRIAL_STEPS, _USES = 6, 30


def approximate_inverse(expression: Expression) -> Callable[[Array], Array] | None:
    """It maps columns to columns, up to a multiple. None if no part will serve."""
    if expression.shape[0] != expression.shape[1]:
        return None
    if isinstance(expression, KroneckerSum):
        return _inverse_of_a_neighbour(expression)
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


def _inverse_of_a_neighbour(whole: KroneckerSum) -> DirectInverse | None:
    """Of its leading part or a nearest sum that can be solved, whichever serves GMRES best."""
    if exact := regular_inverse(whole):
        return exact
    leading = next(filter(None, map(regular_inverse, _leading_parts(whole))), None)
    found = list(filter(None, [leading, *map(regular_inverse, nearest_solvable(whole))]))
    return (
        min(found, key=lambda each: leftover(whole, each)) if found[1:] else next(iter(found), None)
    )


def regular_inverse(op: KroneckerSum, most_seconds: float = math.inf) -> DirectInverse | None:
    direct = DirectPlan(op, solves=_USES).inverse(None, most_seconds)
    is_regular = direct and not direct.is_rank_deficient and direct.condition < _WORST_CONDITION
    return direct if is_regular else None


def leftover(op: KroneckerSum, inverse: DirectInverse) -> float:
    """Of a random vector, after a few steps."""
    b = np.random.default_rng(0).standard_normal(op.shape[0])
    b = b.astype(complex if op.is_complex else float)

    def product(v: Array) -> Array:
        return applied(op, inverse(v))

    matrix = scipy.sparse.linalg.LinearOperator(op.shape, product, dtype=b.dtype)
    v, _ = scipy.sparse.linalg.gmres(matrix, b, restart=_TRIAL_STEPS, maxiter=1)
    return float(np.nan_to_num(vectors.norm(b - product(v)), nan=np.inf))


def _inverse_of_part(part: Expression) -> Callable[[Array], Array] | None:
    """A singular part makes a product singular too, so its pseudo-inverse loses nothing."""
    direct = DirectInverse.of(part, EPS) if isinstance(part, KroneckerSum) else None
    if direct and direct.is_reliable and direct.condition < _WORST_CONDITION:
        return direct
    return approximate_inverse(part)


def _leading_parts(whole: KroneckerSum) -> Iterator[KroneckerSum]:
    """Its Sylvester part, if that has the strongest term; and its strongest terms."""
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
