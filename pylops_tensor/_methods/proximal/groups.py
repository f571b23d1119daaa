"""A sum of 2-norms of groups of entries of ``L x``, as the interior-point method sees it."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._krylov.spaces import Space
from ..._terms.functions import Norms
from ..._typing import Array
from ..penalised.dense_pair import matrix_of, whole
from ..penalised.scaled_terms import ScaledTerm


class Groups:
    """`matrix` is L over the real numbers, and `group` numbers the norm of each of its rows."""

    def __init__(self, term: ScaledTerm, domain: Space) -> None:
        norms, space, parts = term.function, term.operator.parts[0].range, term.operator.parts
        assert isinstance(norms, Norms)
        marks = space.noise().real.astype(float)  # whose sums tell the groups apart
        columns = whole(space, marks if norms.pool is None else norms.pool(marks))
        weights, columns = (
            np.tile(np.repeat(each, 1 + space.is_complex), len(parts))
            for each in (whole(space, norms.weights), columns)
        )
        rows = scipy.sparse.eye_array(domain.real_dimension)
        if not term.operator.is_identity:
            rows = scipy.sparse.vstack(
                [scipy.sparse.csr_array(matrix_of(p, domain)) for p in parts]
            )
        matrix = scipy.sparse.csr_array(scipy.sparse.diags_array(weights / term.gain) @ rows)
        is_used = abs(matrix).sum(axis=1) > 0
        self.matrix = matrix[is_used]
        self.group = group = np.unique(columns[is_used], return_inverse=True)[1]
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
