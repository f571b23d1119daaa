"""Running a user's operator on our kernels, once what was read of it has been checked."""

import contextlib
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.fft

from .._checks import float_type, with_precision
from .._kernels import threads, vectors
from .._kernels.convolution import Convolution
from .._kernels.formula import Formula
from .._krylov.maps import LinearMap
from .._krylov.spaces import Space
from .._operators.base import formula_of, is_plain
from .._operators.fingerprint import fingerprint
from .._operators.foreign import (
    actions,
    by_parts,
    complex_casts,
    declares_complex,
    dot_test_tolerance,
    finite_matrix,
    is_operator,
)
from .._operators.reading import Unread, read
from .._structure.expressions import Expression, leaves
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array
from .backends import is_distributed

# Entries of a vector. Reading and checking take milliseconds, too long for a smaller solve.
SMALLEST_READ = 2**14
# In units of the machine precision. PyLops' FFTs differ from our bands by up to 5.
_AGREEMENT = 200
# For each operator that has been checked: its state then, and the precision that it showed.
_FAITHFUL: weakref.WeakKeyDictionary[Any, tuple[Hashable, float]] = weakref.WeakKeyDictionary()


class StructuredMap(LinearMap):
    """The steps use `expression`. A true residual comes from the user's own product."""

    def __init__(
        self, expression: Expression, own: Callable[[Array], Array], domain: Space, range: Space
    ) -> None:
        super().__init__(domain, range)
        self.expression = expression
        self._sides = expression, expression.adjoint()
        self._own = own
        self.formula = single_formula(expression)
        self.is_read_whole = not any(isinstance(leaf, Unread) for leaf in leaves(expression))
        self.path = " and ".join(sorted(set(map(_path, leaves(expression)))))

    def residual(self, x: Array, b: Array, out: Array) -> float:
        image = self._own_product(x)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._checked(self.range, out, vectors.combine(-1, image, 1, b, out))

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._sides[adjoint].update(x, out, a, y, c)

    def is_faithful(self) -> bool:
        """Whether it agrees with the user's operator on a random vector."""
        x = self.domain.signs(0)
        image = self.range.empty()
        size = self.forward(x, image)
        theirs = self._own_product(x)
        self.eps = max(self.eps, float(np.finfo(theirs.dtype).eps))
        if not self.is_read_whole:
            # Their adjoint may be wrong, or hold for the real part of the inner product only.
            y = self.range.signs(1)
            back = self.domain.empty()
            typical = max(size, self.adjoint(y, back))
            gap = abs(vectors.dot(y, image) - vectors.dot(back, x))
            if not gap <= dot_test_tolerance(self.eps) * typical:
                return False
        gap = vectors.norm(image, vectors.combine(-1, theirs, 1, image, image))
        return 0 < size < math.inf and gap <= _AGREEMENT * self.eps * size

    def _own_product(self, x: Array) -> Array:
        with scipy.fft.set_workers(threads.thread_count()):  # PyLops convolves by SciPy's FFTs
            return self._own(vectors.scaled_copy(1, x, np.empty_like(x)))


def structured_map(
    op: Any, dtype: np.dtype, expand: bool, whole: bool = True
) -> StructuredMap | None:
    """`op` in the precision of `dtype`, if any of it can be read; on any doubt, None.

    To `expand` it must be one Kronecker sum, unless it need not be read `whole`.
    """
    with complex_casts() as casts, contextlib.suppress(Exception):
        expression = read(op, expand)
        if expand and whole and not isinstance(expression, KroneckerSum):
            return None
        if all(isinstance(leaf, Unread) for leaf in leaves(expression)):
            return None
        dtype = with_precision(complex, dtype) if expression.is_complex else dtype
        rows, columns = (Space.whole(n, dtype) for n in op.shape)
        own = actions(op)[0]
        own = own if expression.is_complex or declares_complex(op) else by_parts(own)
        found = StructuredMap(expression, own, columns, rows)
        # An iteration ends on the operator's own residual, so it may rest on an earlier check.
        state = fingerprint(op) if found.is_read_whole and not expand else None
        if state and (known := _FAITHFUL.get(op)) and known[0] == (state, dtype):
            found.eps = known[1]
            return found
        if found.is_faithful() and not casts:
            if state:
                _FAITHFUL[op] = (state, dtype), found.eps
            return found
    return None


def formula_behind(op: Any) -> tuple[complex, Formula] | None:
    """The multiple of a Sylvester, Stein or Kronecker formula that `op` proves to be, if any."""
    if is_plain(op):
        return 1.0, formula_of(op)
    if is_distributed(op):
        return None
    op = op if is_operator(op) else finite_matrix(op, "op")
    found = structured_map(op, float_type(np.dtype(getattr(op, "dtype", None))), expand=True)
    return single_formula(found.expression) if found else None


def single_formula(expression: Expression) -> tuple[complex, Formula] | None:
    if not isinstance(expression, KroneckerSum):
        return None
    (multiple, formula), *others = expression.formulas
    if others or not multiple:
        return None
    return multiple if multiple.imag else multiple.real, formula


def require_formula(op: Any, purpose: str, remedy: str) -> tuple[complex, Formula]:
    if (known := formula_behind(op)) is None:
        raise TypeError(
            f"This {type(op).__name__} has no factors {purpose}: it is no multiple or shift of a "
            f"Kronecker product or sum, as far as can be read. {remedy} as a KroneckerProduct, "
            "Sylvester or Stein."
        )
    return known


def _path(leaf: Expression) -> str:
    if isinstance(leaf, Convolution):
        return "a direct convolution" if leaf.is_direct else "FFTs"
    return "the operator's own products" if isinstance(leaf, Unread) else "our kernels"
