"""Operators that PyLops and SciPy both take for their own, as they do sums and products of them."""

from __future__ import annotations

import copy
import math
import re
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from .._checks import is_low_rank, numeric_array, same_but_for_unit_axes
from .._typing import Array, Shape
from .foreign import is_operator
from .traced import is_traced, traced_product

_LARGEST_SIZE = 2**62


class Operator(pylops.LinearOperator, scipy.sparse.linalg.LinearOperator):
    """PyLops' behaviour, under SciPy's class too. A subclass gives `_apply`."""

    # From 1.18 on, SciPy keeps an array namespace in each instance, and pickles it. Ours is fixed.
    _xp = getattr(scipy.sparse.linalg.aslinearoperator(np.eye(1)), "_xp", None)

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._take_shape(self.dims, self.dimsd)

    def _take_shape(self, dims: Shape, dimsd: Shape) -> None:
        """PyLops' own setters multiply the lengths in 64 bits."""
        if max(shape := (math.prod(map(int, dimsd)), math.prod(map(int, dims)))) > _LARGEST_SIZE:
            self._dims, self._dimsd, self._shape = dims, dimsd, shape

    def _composed(self, method: str, name: str | None, *others: Any) -> Composite:
        """By that method of PyLops. An operator that is too large for it goes as a flat one."""
        composite = Composite(
            getattr(pylops.LinearOperator, method)(*map(_countable, (self, *others))), name
        )
        dims = others[0].dims if method == "dot" and is_operator(others[0]) else self.dims
        composite._take_shape(*((self.dimsd, dims) if method == "_adjoint" else (dims, self.dimsd)))
        return composite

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
        return self._composed("_adjoint", adjoint_name(self.name))

    def _transpose(self) -> Operator:
        return self.H.conj()

    def conj(self) -> Operator:
        """The complex conjugate."""
        return self._composed("conj", f"Conjugate({_name(self)})")

    def dot(self, x: Any) -> Any:
        """As ``self @ x``, but flat vectors stay flat. SciPy's functions rely on that."""
        if is_low_rank(x):
            from .._low_rank.chain import product  # upwards: trains read operators

            return product(self, x)
        if np.isscalar(x):
            return self._composed("dot", f"{x!s}*{_name(self)}", x)
        if isinstance(x, pylops.LinearOperator):
            return self._composed("dot", f"{_name(self)}*{_name(x)}", x)
        if isinstance(x, scipy.sparse.linalg.LinearOperator):
            product = self.dot(_from_scipy(x))
            product.dimsd = self.shape[:1]
            return product
        x = x if is_traced(x) or scipy.sparse.issparse(x) else self._tensor(x)
        result = super().dot(x)
        return result.reshape(self.shape[0], *x.shape[1:]) if self._unfolds(x) else result

    def __call__(self, x: Any) -> Any:
        return self.dot(x)

    def __mul__(self, x: Any) -> Any:
        result = self.dot(x)
        if isinstance(result, Operator) or is_low_rank(x) or not self._unfolds(x):
            return result
        return result.reshape(*self.dimsd, *result.shape[1:])

    def __rmul__(self, x: Any) -> Any:
        if is_operator(x) or scipy.sparse.issparse(x) or np.ndim(x) > 2:
            return NotImplemented
        if np.ndim(x) == 0:
            return self.dot(np.asarray(x)[()])
        return self.T.dot((x if is_traced(x) else numeric_array(x, "x")).T).T

    def __add__(self, x: Any) -> Any:
        if not isinstance(x, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator):
            return NotImplemented
        other = x if isinstance(x, pylops.LinearOperator) else _from_scipy(x)
        return self._composed("__add__", f"({_name(self)} + {_name(x)})", other)

    def __neg__(self) -> Operator:
        return self._composed("__neg__", f"-{_name(self)}")

    def __pow__(self, p: Any) -> Any:
        return (
            self._composed("__pow__", f"({_name(self)})**{p!s}", p)
            if np.isscalar(p)
            else NotImplemented
        )

    def _tensor(self, x: Any) -> Array:
        """`x` as an array. It may lack axes of length 1."""
        x = numeric_array(x, "x")
        is_batch = x.shape[:-1] in (self.dims, self.shape[1:])
        is_tensor = x.ndim > 1 and not is_batch and same_but_for_unit_axes(x.shape, self.dims)
        return x.reshape(self.dims) if is_tensor else x

    def _unfolds(self, x: Any) -> bool:
        """Whether PyLops makes a tensor of the product with a flat `x`."""
        is_on = pylops.get_ndarray_multiplication() and not self.forceflat
        return is_on and len(self.dims) == 1 < len(self.dimsd) and np.shape(x)[:1] == self.dims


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


def _countable(op: Any) -> Any:
    if not isinstance(op, Operator) or max(op.shape) <= _LARGEST_SIZE:
        return op
    flat = copy.copy(op)
    flat._take_shape(op.shape[1:], op.shape[:1])
    return flat


def _from_scipy(op: Any) -> pylops.LinearOperator:
    """PyLops' own wrapper passes on the columns that SciPy's private methods return."""
    return pylops.FunctionOperator(op.matvec, op.rmatvec, *op.shape, dtype=op.dtype, name=_name(op))


def _name(op: Any) -> str:
    return getattr(op, "name", None) or type(op).__name__.lstrip("_")
