"""Operators that PyLops and SciPy both take for their own, as they do sums and products of them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from .._typing import Array
from .traced import is_traced, traced_product


class Operator(pylops.LinearOperator, scipy.sparse.linalg.LinearOperator):
    """PyLops' behaviour, under SciPy's class too. A subclass gives `_apply`."""

    # From 1.18 on, SciPy keeps an array namespace in each instance, and pickles it. Ours is fixed.
    _xp = getattr(scipy.sparse.linalg.aslinearoperator(np.eye(1)), "_xp", None)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        """The product with each column of a matrix, as a new NumPy array."""
        raise NotImplementedError

    def _product(self, columns: Any, adjoint: bool) -> Array:
        if is_traced(columns):
            return traced_product(self._apply, self.shape, self.dtype, columns, adjoint)
        return self._apply(columns, adjoint)

    def _matvec(self, x: Array) -> Array:
        return self._product(x.reshape(-1, 1), adjoint=False).reshape(-1)

    def _rmatvec(self, x: Array) -> Array:
        return self._product(x.reshape(-1, 1), adjoint=True).reshape(-1)

    def _matmat(self, X: Array, pool: Any = None) -> Array:
        return self._product(X, adjoint=False)

    def _rmatmat(self, X: Array, pool: Any = None) -> Array:
        return self._product(X, adjoint=True)

    def _adjoint(self) -> Operator:
        return Composite(super()._adjoint(), adjoint_name(self.name))

    def _transpose(self) -> Operator:
        return self.H.conj()

    def conj(self) -> Operator:
        """The complex conjugate."""
        return Composite(super().conj(), f"Conjugate({_name(self)})")

    def dot(self, x: Any) -> Any:
        """Apply the operator to an array, scale it, or compose it with another."""
        if np.isscalar(x):
            return Composite(super().dot(x), f"{x!s}*{_name(self)}")
        if isinstance(x, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator):
            return Composite(super().dot(x), f"{_name(self)}*{_name(x)}")
        return super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        if np.isscalar(x):
            return self.dot(x)
        if getattr(x, "ndim", 0) not in (1, 2) or hasattr(x, "matvec"):
            return NotImplemented
        return self.T.matvec(x) if x.ndim == 1 else self.T.matmat(x.T).T

    def __add__(self, x: Any) -> Any:
        total = super().__add__(x)
        return (
            total if total is NotImplemented else Composite(total, f"({_name(self)} + {_name(x)})")
        )

    def __neg__(self) -> Operator:
        return Composite(super().__neg__(), f"-{_name(self)}")

    def __pow__(self, p: Any) -> Any:
        power = super().__pow__(p)
        return power if power is NotImplemented else Composite(power, f"({_name(self)})**{p}")


class Composite(Operator):
    """An operator that PyLops has built of ours. Each part traces its own products."""

    def __init__(self, op: pylops.LinearOperator, name: str | None) -> None:
        super().__init__(op, name=name)

    @property
    def args(self) -> tuple[Any, ...]:
        """The operands."""
        return self.Op.args

    # On a column, PyLops would add one part's flat result to another's column.
    def _matvec(self, x: Array) -> Array:
        return self.Op._matvec(x.reshape(-1))

    def _rmatvec(self, x: Array) -> Array:
        return self.Op._rmatvec(x.reshape(-1))

    def _matmat(self, X: Array, pool: Any = None) -> Array:
        return self.Op._matmat(X, pool=pool)

    def _rmatmat(self, X: Array, pool: Any = None) -> Array:
        return self.Op._rmatmat(X, pool=pool)


def adjoint_name(name: str | None) -> str | None:
    """As ``pylops.utils.describe`` prints the adjoints of other operators."""
    undone = re.fullmatch(r"Adjoint\(([^()]*)\)", name or "")
    return undone[1] if undone else name and f"Adjoint({name})"


def _name(op: Any) -> str:
    return getattr(op, "name", None) or type(op).__name__.lstrip("_")
