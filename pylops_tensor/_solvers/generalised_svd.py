"""The generalised singular value decomposition of a small pair (A, L)."""

from collections.abc import Callable

import numpy as np

from .._krylov.maps import LinearMap
from .._krylov.spaces import Space
from .._parameter.curves import Spectrum
from .._typing import Array
from .normal_equations import Pencil

# Real unknowns. Decomposing this many takes about 0.2 s on two cores.
_MOST_UNKNOWNS = 512
_MOST_ENTRIES = 2**22


def is_small(pencil: Pencil) -> bool:
    unknowns = pencil.op.domain.real_dimension
    rows = sum(each.range.real_dimension for each in (pencil.op, *pencil.penalty.parts))
    return unknowns <= _MOST_UNKNOWNS and unknowns * rows <= _MOST_ENTRIES


class GeneralisedSvd:
    """``A X = U diag(cosines)`` and ``L X = V diag(sines)``, over the real numbers."""

    def __init__(self, pencil: Pencil) -> None:
        self._domain, self._range = pencil.op.domain, pencil.op.range
        top = dense_matrix(pencil.op, pencil.op_scale)
        rest = [
            dense_matrix(part, pencil.penalty_scale, self._domain) for part in pencil.penalty.parts
        ]
        left, values, right = np.linalg.svd(np.vstack([top, *rest]), full_matrices=False)
        rounding = 16 * pencil.op.eps
        rank = int(np.sum(values > rounding * values[0]))
        self.is_singular = rank < top.shape[1]
        upper, lower = np.split(left[:, :rank], [len(top)])
        self._left, cosines, rotation = np.linalg.svd(upper, full_matrices=len(upper) < rank)
        self._cosines = np.pad(cosines * (cosines > rounding), (0, rank - len(cosines)))
        sines = np.linalg.norm(lower @ rotation.T, axis=0)
        self._sines = sines * (sines > max(rounding, 1e-10))
        self._basis = right[:rank].T / values[:rank] @ rotation.T

    def inverse(self, mu: float) -> Callable[[Array], Array]:
        gain = 1 / (self._cosines**2 + mu * self._sines**2)
        return lambda x: _scatter(
            self._domain, self._basis @ (gain * (_gather(self._domain, x) @ self._basis))
        )

    def spectrum(self, data: Array) -> Spectrum:
        """That of the problem in standard form. The null space of L fits its part exactly."""
        whole = _gather(self._range, data)
        coefficients = whole @ self._left
        cosines, sines = (each[: len(coefficients)] for each in (self._cosines, self._sines))
        outside = np.linalg.norm(whole - self._left @ coefficients) ** 2 * (len(whole) > len(sines))
        damped = sines > 0
        return Spectrum(
            np.r_[(cosines[damped] / sines[damped]) ** 2, 0],
            np.r_[coefficients[damped] ** 2, outside],
            np.r_[np.ones(damped.sum()), len(whole) - len(sines)],
        )


def dense_matrix(op: LinearMap, scale: float, domain: Space | None = None) -> Array:
    """That of ``op / scale`` over the real numbers, on every process."""
    image, columns, domain = op.range.empty(), [], domain or op.domain
    for unit in np.eye(domain.real_dimension):
        op.forward(_scatter(domain, unit), image, 1 / scale)
        columns.append(_gather(op.range, image))
    return np.transpose(columns)


def _scatter(space: Space, whole: Array) -> Array:
    entries = whole.view(complex) if space.is_complex else whole
    return entries[space.held.start : space.held.stop].astype(space.dtype)


def _gather(space: Space, x: Array) -> Array:
    """The whole vector in double precision, a complex entry as two real ones."""
    shares = space.comm.allgather(x)
    whole = np.concatenate(shares[:1] if space.is_replicated else shares)
    return whole.astype(np.result_type(whole, float)).view(float)
