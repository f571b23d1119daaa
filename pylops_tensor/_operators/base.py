"""What all tensor operators share."""

import copy
import functools
import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import DTypeLike

from .. import _memory
from .._checks import float_type, numeric_array, one_of
from .._kernels.formula import Form, Formula
from .._kernels.fused import numba_works
from .._kernels.kernel import Kernel
from .._structure.expressions import Expression
from .._typing import Array, Engine, Shape
from .algebra import Composite, Operator, adjoint_name
from .factors import as_factors, public_view
from .foreign import by_columns

_HEADROOM = 2.0**60


def check_engine(engine: Engine) -> None:
    one_of(engine, "engine", ("auto", "numpy", "numba"))
    if engine == "numba" and not numba_works():
        raise ImportError(
            "engine='numba' needs numba with its compiler enabled. "
            "Run `pip install numba`, or leave engine='auto'."
        )


def checked_formula(form: Form, factors: Any, dtype: DTypeLike | None) -> tuple[Formula, np.dtype]:
    """The formula with one of the user's factors on each axis, and its number type."""
    checked, dtype = as_factors(factors, dtype)
    for axis, factor in enumerate(checked):
        if form is not Form.PRODUCT and factor.shape[0] != factor.shape[1]:
            raise ValueError(
                f"Factor {axis} has shape {factor.shape}, but Sylvester and Stein factors must "
                "be square. KroneckerProduct takes rectangular ones."
            )
    return Formula(form, tuple(factor.shape[1] for factor in checked), checked), dtype


def operand(x: Any, dtype: np.dtype) -> Array:
    """`x` as a kernel takes it, in the type of its product with an operator of type `dtype`."""
    array = numeric_array(x, "x")
    if array.dtype.kind in "fc":
        dtype = np.result_type(dtype, float_type(array.dtype))
    return np.require(array, dtype, ["C", "A"]).reshape(-1)


class ExpressionOperator(Operator):
    """An operator that knows its own structure. A subclass gives `_expression`."""

    def _expression(self, expand: bool) -> Expression:
        """What is fastest to apply or, to `expand`, a single Kronecker sum if there is one."""
        raise NotImplementedError

    @functools.cached_property
    def _sides(self) -> tuple[Expression, Expression]:
        forward = self._expression(expand=False)
        return forward, forward.adjoint()

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        rows = operand(columns.T, self.dtype).reshape(columns.shape[::-1])
        images = np.empty((len(rows), self.shape[adjoint]), rows.dtype)
        for x, image in zip(rows, images, strict=True):
            # The sums of an FFT must not overflow.
            is_huge = np.finfo(x.dtype).max / _HEADROOM < abs(x).max() < np.inf
            unit = _HEADROOM if is_huge else 1.0
            self._sides[adjoint].update(x / unit if is_huge else x, image, unit, None, 0.0)
        return images.T


class TensorOperator(Operator):
    """A formula as an operator."""

    def __init__(
        self,
        formula: Formula,
        dtype: np.dtype,
        engine: Engine,
        name: str,
        dims: Shape | None = None,
        dimsd: Shape | None = None,
    ) -> None:
        check_engine(engine)
        self._forward = Kernel(formula, engine)
        self._backward = Kernel(formula.adjoint(), engine)
        dims, dimsd = dims or formula.dims, dimsd or formula.dimsd
        super().__init__(dtype=dtype, dims=dims, dimsd=dimsd, name=name)

    @property
    def factors(self) -> tuple[Any, ...]:
        """The operator's own copies of its factors; changing them has no effect on it."""
        return tuple(map(public_view, self._forward.formula.present))

    @property
    def engine(self) -> Engine:
        """The engine that was asked for."""
        return self._forward.engine

    def __truediv__(self, y: Any, niter: int = 100, densesolver: str = "scipy") -> Any:
        """What `solve` gives or, unless the operator is square, least squares. A number scales it.

        PyLops' `div` comes here too. Its `niter` and `densesolver` have no effect.
        """
        from .._equations.interface import divide  # upwards: solvers import operators

        return super().__truediv__(y) if np.isscalar(y) else divide(self, y)

    def todense(self, backend: str = "numpy") -> Array:
        """The operator as a dense matrix, if that fits in memory."""
        _memory.require(
            3 * math.prod(self.shape) * self.dtype.itemsize,
            f"The dense {self.shape[0]} x {self.shape[1]} matrix",
            "Apply the operator instead; no solver needs its matrix.",
        )
        return super().todense(backend)

    def conj(self) -> Operator:
        """The complex conjugate."""
        return self if is_plain(self) and self.dtype.kind != "c" else super().conj()

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        kernel, count = self._backward if adjoint else self._forward, columns.shape[1]
        return kernel(operand(columns, self.dtype), count).reshape(self.shape[adjoint], count)

    def _matmat(self, X: Array, pool: Any = None) -> Array:
        if is_plain(self) or X.shape[1] == 0:
            return super()._matmat(X)
        return by_columns(self.matvec, X)

    def _rmatmat(self, X: Array, pool: Any = None) -> Array:
        if is_plain(self) or X.shape[1] == 0:
            return super()._rmatmat(X)
        return by_columns(self.rmatvec, X)

    def _adjoint(self) -> Operator:
        name = adjoint_name(self.name)
        if not is_plain(self):
            # PyLops' own adjoint would pass over a subclass's matvec and rmatvec.
            turned = pylops.FunctionOperator(
                self.rmatvec, self.matvec, *self.shape[::-1], dtype=self.dtype
            )
            turned.dims, turned.dimsd = self.dimsd, self.dims
            return Composite(turned, name)
        adjoint = copy.copy(self)
        adjoint._forward, adjoint._backward = self._backward, self._forward
        del adjoint.shape, adjoint.dims, adjoint.dimsd
        Operator.__init__(adjoint, dtype=self.dtype, dims=self.dimsd, dimsd=self.dims, name=name)
        return adjoint


def kernels_of(op: TensorOperator) -> tuple[Kernel, Kernel]:
    """Those of the operator and of its adjoint."""
    return op._forward, op._backward


def formula_of(op: TensorOperator) -> Formula:
    return op._forward.formula


def expression_of(op: ExpressionOperator, expand: bool) -> Expression:
    return op._expression(expand=True) if expand else op._sides[0]


def is_plain(op: Any, base: type = TensorOperator) -> bool:
    """Whether `op` is a `base` and still does what its kernels do: a subclass may not."""
    return isinstance(op, base) and all(
        getattr(getattr(op, name), "__func__", None) is getattr(base, name)
        for name in ("_matvec", "_rmatvec", "matvec", "rmatvec")
    )
