"""Reading the structure of an operator from the PyLops classes that it is built of.

Nothing read here is to be trusted: it rests on attributes that PyLops may change, and the boundary
checks it against the operator. Subclasses and patched instances are left unread.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from pylops import linearoperator, signalprocessing

from .._checks import float_type
from .._kernels import vectors
from .._kernels.convolution import Convolution
from .._kernels.factor import Factor
from .._structure import expressions
from .._structure.convolutions import separated, trimmed_convolution
from .._structure.expressions import Elementwise, Expression, Selection, Stack
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array
from . import algebra
from .base import ExpressionOperator, expression_of, formula_of, is_plain
from .factors import as_factors
from .foreign import actions, by_parts, declares_complex, finite_matrix, is_operator

PRODUCTS = {"matvec", "rmatvec", "_matvec", "_rmatvec"}
_WIDEST_STENCIL = 9  # of PyLops' derivatives, edges included


@dataclass(frozen=True)
class Unread:
    """A part that only the user's operator can apply."""

    op: Any
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self.op.shape)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    @property
    def is_complex(self) -> bool:
        return declares_complex(self.op)

    def adjoint(self) -> Expression:
        return replace(self, is_adjoint=not self.is_adjoint)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        action = actions(self.op)[self.is_adjoint]
        result = (action if self.is_complex else by_parts(action))(
            vectors.scaled_copy(a, x, np.empty_like(x))
        )
        return vectors.combine(1, result, c, y, out)


def read(op: Any, expand: bool = False) -> Expression:
    """What is fastest to apply or, to `expand`, a single Kronecker sum if there is one."""
    if is_plain(op):
        return KroneckerSum.of(formula_of(op), op.engine)
    if is_plain(op, ExpressionOperator):
        return expression_of(op, expand)
    if not is_operator(op):
        return KroneckerSum.product(op.shape[1:], {0: Factor(op)}) if expand else Unread(op)
    reader = _readers().get(type(op))
    if reader is None or PRODUCTS & vars(op).keys():
        return Unread(op)
    return reader(op, expand) or Unread(op)


@functools.cache
def _readers() -> dict[Any, Any]:
    def wrapped(op: Any, expand: bool) -> Expression:
        return read(op.Op, expand)

    named: dict[Any, dict[str, Any]] = {
        algebra: {"Composite": wrapped},
        linearoperator: {
            "LinearOperator": wrapped,
            "_AdjointLinearOperator": lambda op, expand: read(op.A, expand).adjoint(),
            "_TransposedLinearOperator": _transpose,
            "_ConjLinearOperator": _conjugate,
            "_ScaledLinearOperator": _multiple,
            "_SumLinearOperator": lambda op, e: expressions.added(*(read(a, e) for a in op.args)),
            "_ProductLinearOperator": lambda op, expand: _product(op.args, expand),
            "_PowerLinearOperator": lambda op, expand: _product(op.args[:1] * op.args[1], expand),
        },
        pylops: {
            "Identity": _identity,
            "Diagonal": _diagonal,
            "Restriction": _restriction,
            "MatrixMult": _matrix,
            "Kronecker": _kronecker,
            "VStack": lambda op, expand: Stack(tuple(read(each, expand) for each in op.ops)),
            **dict.fromkeys(["FirstDerivative", "SecondDerivative"], _derivative),
            **dict.fromkeys(["Laplacian", "Gradient", "Smoothing1D"], wrapped),
            **dict.fromkeys(["Smoothing2D", "SmoothingND"], _convolution),
        },
        signalprocessing: {
            "Convolve1D": wrapped,
            "Convolve2D": _convolution,
            "ConvolveND": _convolution,
        },
        getattr(signalprocessing, "convolve1d", None): {"_Convolve1Dshort": _filter},
    }
    return {
        getattr(home, name, None): reader for home in named for name, reader in named[home].items()
    }


def _multiple(op: Any, expand: bool) -> Expression:
    multiple = complex(op.args[1])
    return expressions.scaled(
        read(op.args[0], expand), multiple if multiple.imag else multiple.real
    )


def _transpose(op: Any, expand: bool) -> Expression | None:
    inner = read(op.A, expand)
    return None if inner.is_complex else inner.adjoint()


def _conjugate(op: Any, expand: bool) -> Expression | None:
    inner = read(op.Op, expand)
    return None if inner.is_complex else inner


def _product(ops: tuple[Any, ...], expand: bool) -> Expression | None:
    multiplied = functools.partial(expressions.multiplied, expand=expand)
    return functools.reduce(multiplied, (read(op, expand) for op in ops)) if ops else None


def _along(op: Any, axis: int, matrix: Any, expand: bool) -> Expression | None:
    """A matrix on one axis. If there is no other, PyLops applies it as fast as we could."""
    if not expand and matrix.shape[1] == op.shape[1]:
        return None
    return KroneckerSum.product(op.dims, {axis % len(op.dims): Factor(finite_matrix(matrix, "op"))})


def _identity(op: Any, expand: bool) -> Expression | None:
    if op.mode == "same":
        return KroneckerSum.product(op.shape[1:], {})
    if not expand and len(op.dims) == 1:
        return None
    eyes = (
        scipy.sparse.eye_array(m, n, format="csr") for m, n in zip(op.dimsd, op.dims, strict=True)
    )
    return KroneckerSum.product(op.dims, dict(enumerate(map(Factor, eyes))))


def _diagonal(op: Any, expand: bool) -> Expression | None:
    diagonal = np.asarray(op.diag, float_type(op.diag.dtype))
    if diagonal.size == op.shape[1]:
        if expand:
            return read(scipy.sparse.diags_array(diagonal.ravel(), format="csr"), expand)
        return Elementwise(diagonal.ravel())
    return _along(op, op.axis, scipy.sparse.diags_array(diagonal.ravel()), expand)


def _restriction(op: Any, expand: bool) -> Expression | None:
    count = op.iava.size
    if len(op.dims) == 1 and not expand:
        return Selection(np.array(op.iava), op.shape[1])
    entries = np.ones(count), op.iava, np.arange(count + 1)
    return _along(op, op.axis, scipy.sparse.csr_array(entries, (count, op.dims[op.axis])), expand)


def _matrix(op: Any, expand: bool) -> Expression | None:
    return _along(op, 0, op.A, expand)


def _derivative(op: Any, expand: bool) -> Expression | None:
    """The band is read from the same derivative of one fibre, applied to combs."""
    n, width = op.dims[op.axis], _WIDEST_STENCIL
    if not expand and n == op.shape[1]:
        return None
    options = {
        name: getattr(op, name)
        for name in ("sampling", "kind", "edge", "order")
        if hasattr(op, name)
    }
    fibre = type(op)(n, **options)
    rows = np.arange(n)
    images = np.array([fibre.matvec(1.0 * (rows % width == tooth)) for tooth in range(width)])
    teeth, rows = images.nonzero()
    columns = rows + (teeth - rows + width // 2) % width - width // 2
    return _along(
        op, op.axis, scipy.sparse.coo_array((images[teeth, rows], (rows, columns)), (n, n)), True
    )


def _kronecker(op: Any, expand: bool) -> Expression:
    def whole(part: Any) -> KroneckerSum:
        if isinstance(known := read(part, expand=True), KroneckerSum):
            return known
        return KroneckerSum.product(part.shape[1:], {0: as_factors([part], None)[0][0]})

    return whole(op.Op1).kron(whole(op.Op2))


def _filter(op: Any, expand: bool) -> Expression | None:
    """Unless each trace has a filter of its own."""
    return _convolution(op, expand) if op.h.size == op.h.shape[op.axis] else None


def _convolution(op: Any, expand: bool) -> Expression:
    """PyLops has padded `h` so that its centre is the origin."""
    weights = np.flip(np.asarray(op.h, float_type(op.h.dtype)))
    dims = tuple(map(int, op.dims))
    convolution = trimmed_convolution(
        Convolution(weights, tuple(n // 2 for n in weights.shape), dims, dims)
    )
    return separated(convolution, expand) or convolution
