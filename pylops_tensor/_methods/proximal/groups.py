"""A sum of 2-norms of groups of entries of ``L x``, as the exact methods see it."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._krylov.spaces import Space
from ..._rules.bracketing import span_of_a_norm
from ..._run.run import History, Stepping
from ..._terms.functions import Norms
from ..._typing import Array
from ..penalised.dense_pair import matrix_of, own_part, whole
from ..penalised.estimator import TYPICAL_NOISE, Estimator
from ..penalised.scaled_problem import ScaledProblem
from ..penalised.scaled_terms import ScaledTerm

_LEAST_MU = 1e-24  # the square of a residual that rounding errors still leave alone


class ExactNorms(Estimator):
    """A method for such a prior whose trials are exact. `_x` is whole, and real."""

    _x: Array

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        span = span_of_a_norm(_LEAST_MU, self.pencil.op.domain.real_dimension)
        self.span = replace(span.with_less_caution(), is_exact=True)

    @property
    def x(self) -> Array:
        return own_part(self.pencil.op.domain, self._x)

    def first_mu(self, noise: float) -> Stepping[float]:
        yield from ()
        typical_noise = TYPICAL_NOISE * math.sqrt(self.pencil.typical_share)
        return (noise or typical_noise) / math.sqrt(self.pencil.op.range.real_dimension)


def labels_and_weights(term: ScaledTerm) -> tuple[Array, Array]:
    """The number of the group, and its weight, for each real entry of the term's image."""
    norms, parts = term.function, term.operator.parts
    assert isinstance(norms, Norms)
    space = parts[0].range
    marks = space.noise().real.astype(float)  # whose sums tell the groups apart
    marks = whole(space, marks if norms.pool is None else norms.pool(marks))
    labels, weights = (
        np.tile(np.repeat(each, 1 + space.is_complex), len(parts))
        for each in (np.unique(marks, return_inverse=True)[1], whole(space, norms.weights))
    )
    return labels, weights


class Groups:
    """`matrix` is L over the real numbers, and `group` numbers the norm of each of its rows."""

    def __init__(self, term: ScaledTerm, domain: Space) -> None:
        labels, weights = labels_and_weights(term)
        parts = term.operator.parts
        rows = scipy.sparse.eye_array(domain.real_dimension)
        if not term.operator.is_identity:
            rows = scipy.sparse.vstack(
                [scipy.sparse.csr_array(matrix_of(p, domain)) for p in parts]
            )
        matrix = scipy.sparse.csr_array(scipy.sparse.diags_array(weights / term.gain) @ rows)
        is_used = abs(matrix).sum(axis=1) > 0
        self.matrix = matrix[is_used]
        self.group = group = np.unique(labels[is_used], return_inverse=True)[1]
        self.size, self.count = matrix.shape[1], int(group.max()) + 1
        members = scipy.sparse.csr_array((np.ones(group.size), (np.arange(group.size), group)))
        self.pairs = (members @ members.T).nonzero()  # of rows under one norm

    def of(self, x: Array) -> Array:
        return self.matrix @ x

    def dot(self, one: Array, other: Array) -> Array:
        """Within each group."""
        return np.bincount(self.group, one * other)

    def lengths(self, x: Array) -> Array:
        return np.sqrt(self.dot(slope := self.of(x), slope))

    def flattened(self, x: Array, is_flat: Array) -> Array:
        """The nearest vector for which these groups vanish, if they hold entries or differences."""
        rows = abs(self.matrix[is_flat[self.group]])
        piece = connected_components(rows.T @ rows, directed=False)[1]
        levels = np.bincount(piece, x) / np.bincount(piece)
        levels[piece[rows[np.diff(rows.indptr) == 1].indices]] = 0
        return levels[piece]
