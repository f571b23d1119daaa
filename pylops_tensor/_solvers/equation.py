"""A square equation ``op x = b``: solved directly where its structure allows, and else by GMRES."""

import contextlib
import math
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from .._boundary.structured_map import structured_map
from .._checks import float_type
from .._kernels import vectors
from .._krylov.maps import LinearMap
from .._operators.base import is_plain, kernels_of
from .._operators.reading import read
from .._structure.direct import DirectInverse
from .._structure.kronecker_sum import KroneckerSum
from .._structure.preconditioning import approximate_inverse
from .._typing import Array

_MOST_REFINEMENTS = 3
# Entries of GMRES's basis. Small equations need no restart at all; large ones get 30 steps.
_BASIS_ENTRIES = 2**22

_KEPT: weakref.WeakKeyDictionary[Any, "Structure"] = weakref.WeakKeyDictionary()


class Structure:
    """What is known of an operator's inverse. For one of ours it is kept with the operator."""

    def __init__(self, op: Any) -> None:
        self._expression = read(op, expand=True) if is_plain(op) else None
        dtype = float_type(np.dtype(getattr(op, "dtype", None)))
        if self._expression is None and (found := structured_map(op, dtype, True, whole=False)):
            self._expression = found.expression
        self.eps, self.direct, self.gain = float(np.finfo(dtype).eps), None, 0.0
        if isinstance(self._expression, KroneckerSum):
            with contextlib.suppress(MemoryError):
                self.direct = DirectInverse.of(self._expression)

    @classmethod
    def of(cls, op: Any) -> "Structure":
        if not is_plain(op):
            return cls(op)
        if (key := kernels_of(op)[0]) not in _KEPT:
            _KEPT[key] = cls(op)
        return _KEPT[key]

    @property
    def is_singular(self) -> bool:
        """So that hardly three digits are left; or none, of an operator in single precision."""
        limit = min(1e-3 / float(np.finfo(float).eps), 0.2 / self.eps)
        return self.direct is not None and not self.direct.condition < limit

    @cached_property
    def preconditioner(self) -> Callable[[Array], Array] | None:
        with contextlib.suppress(MemoryError, TypeError):  # too large, or matrix-free
            return None if self._expression is None else approximate_inverse(self._expression)
        return None


class Outcome(NamedTuple):
    x: Array
    residual: float  # the true norm
    backward_error: float
    history: list[float]  # GMRES's residual norms
    has_stalled: bool = False


def gain_of(op: LinearMap) -> float:
    """For a random vector: a lower bound on the norm, so that backward errors are not flattered."""
    probe = op.domain.empty()
    return op.forward(
        vectors.divide(probe, op.domain.fill_with_signs(0, probe), probe), op.range.empty()
    )


def refine(
    op: LinearMap, gain: float, direct: DirectInverse, b: Array, x: Array, rtol: float
) -> Outcome:
    """Iterative refinement of a direct solution, for as long as it is needed and helps."""
    best, residual = _measure(op, gain, b, x)
    for _ in range(_MOST_REFINEMENTS):
        if best.backward_error <= min(rtol, 50 * op.eps):
            break
        x = best.x + apply_scaled(direct, residual[:, None])[:, 0].astype(x.dtype)
        trial, residual = _measure(op, gain, b, x)
        if not trial.backward_error < best.backward_error:
            break
        best = trial
    return best


def gmres(
    op: LinearMap,
    gain: float,
    inverse: Callable[[Array], Array] | None,
    b: Array,
    rtol: float,
    maxiter: int,
) -> Outcome:
    """SciPy's, preconditioned from the right so that it minimises the true residual."""
    size, b_norm, history = b.size, vectors.norm(b), list[float]()
    restart = min(size, max(30, min(300, _BASIS_ENTRIES // size)))

    def precondition(v: Array) -> Array:
        if inverse is None:
            return v
        solved = inverse(v[:, None])[:, 0]
        return np.asarray(solved if v.dtype.kind == "c" else solved.real, v.dtype)

    unit = op.forward(precondition(b / (b_norm or 1)), op.range.empty()) or gain or 1.0

    def product(v: Array) -> Array:
        op.forward(
            precondition(np.ascontiguousarray(v, b.dtype)), image := op.range.empty(), 1 / unit
        )
        return image

    matrix = scipy.sparse.linalg.LinearOperator((size, size), product, dtype=b.dtype)
    best, residual = _measure(op, gain, b, op.domain.zeros())
    while best.residual > rtol * b_norm and len(history) < maxiter:
        before = best.residual
        step = scipy.sparse.linalg.gmres(
            matrix,
            vectors.divide(residual, before, residual),
            rtol=max(rtol * b_norm / before / 2, 4 * op.eps),
            restart=min(restart, maxiter - len(history)),
            maxiter=1,
            callback=lambda norm, before=before: history.append(float(norm) * before),
            callback_type="pr_norm",
        )[0]
        trial, residual = _measure(op, gain, b, best.x + precondition(step) * (before / unit))
        best = min(best, trial, key=lambda each: each.residual)
        if trial.residual > (0.5 if best.backward_error <= rtol else 0.999) * before:
            return best._replace(history=history, has_stalled=len(history) < maxiter)
    return best._replace(history=history)


def apply_scaled(direct: Callable[[Array], Array], columns: Array) -> Array:
    """With each column at size 1, so that nothing overflows on the way."""
    sizes = np.abs(columns).max(axis=0, initial=0).astype(float)
    sizes[(sizes == 0) | ((sizes > 1e-50) & (sizes < 1e50))] = 1
    with np.errstate(all="ignore"):
        return direct(columns) if (sizes == 1).all() else direct(columns / sizes) * sizes


def _measure(op: LinearMap, gain: float, b: Array, x: Array) -> tuple[Outcome, Array]:
    norm = op.residual(x, b, residual := op.range.empty())
    size = gain * vectors.norm(x) + vectors.norm(b)
    return Outcome(x, norm, norm / size if 0 < size < math.inf else float(norm > 0), []), residual
