"""Single products: of a matrix with one axis, and of tensors over several axes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._checks import axis_index, finite_array, float_type, numeric_array, tensor_shape
from .._kernels.formula import Form, Formula
from .._typing import Array, Engine
from .base import TensorOperator, checked_formula
from .factors import as_factors
from .traced import is_traced


class ModeProduct(TensorOperator):
    r"""One factor on one axis, :math:`X \mapsto X \times_n A`.

    Parameters
    ----------
    factor : array, sparse matrix or operator
        It has ``dims[axis]`` columns, and any number of rows.
    dims : tuple of int
        Shape of the input.
    axis : int
        The axis that the factor acts on.
    dtype, engine, name : optional
        As in `Sylvester`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import ModeProduct
    >>> to_grey = ModeProduct([[0.25, 0.5, 0.25]], dims=(4, 6, 3), axis=-1)
    >>> (to_grey @ np.ones((4, 6, 3))).shape
    (4, 6, 1)
    """

    def __init__(
        self,
        factor: Any,
        dims: int | Sequence[int],
        axis: int,
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str = "M",
    ) -> None:
        dims = tensor_shape(dims)
        self.axis = axis_index(axis, len(dims))
        (checked,), dtype = as_factors([factor], dtype)
        if checked.shape[1] != dims[self.axis]:
            raise ValueError(
                f"The factor has shape {checked.shape}, but axis {axis} of a tensor of shape "
                f"{dims} needs one with {dims[self.axis]} columns."
            )
        factors = tuple(checked if n == self.axis else None for n in range(len(dims)))
        super().__init__(Formula(Form.PRODUCT, dims, factors), dtype, engine, name)


class Einstein(TensorOperator):
    """The Einstein product, which contracts the trailing axes of a tensor of coefficients.

    Parameters
    ----------
    coefficients : array_like
        Its shape is that of the output followed by `dims`.
    dims : tuple of int
        Shape of the input.
    dtype, engine, name : optional
        As in `Sylvester`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Einstein
    >>> op = Einstein(np.ones((2, 3, 4)), dims=(3, 4))
    >>> op @ np.ones((3, 4))
    array([12., 12.])
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        dims: int | Sequence[int],
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str = "E",
    ) -> None:
        dims = tensor_shape(dims)
        tensor = finite_array(coefficients, "coefficients")
        if tensor.shape[-len(dims) :] != dims:
            raise ValueError(f"coefficients has shape {tensor.shape}, which must end in {dims}.")
        formula, dtype = checked_formula(Form.PRODUCT, [tensor.reshape(-1, math.prod(dims))], dtype)
        super().__init__(formula, dtype, engine, name, dims, tensor.shape[: -len(dims)])

    @property
    def factors(self) -> tuple[Any, ...]:
        """The coefficients, read-only, as the only factor."""
        return (super().factors[0].reshape(self.dimsd + self.dims),)


def mode_product(x: ArrayLike, factor: Any, axis: int) -> Array:
    r"""Multiply every fibre of `x` along `axis` by `factor`: :math:`X \times_n A`.

    Parameters
    ----------
    x : array_like
        A tensor of any order.
    factor : array, sparse matrix or operator
        It has ``x.shape[axis]`` columns.
    axis : int
        The axis that the factor acts on.

    Returns
    -------
    numpy.ndarray
        Shaped like `x`, but with as many entries along `axis` as `factor` has rows.

    See Also
    --------
    ModeProduct : Analyses the factor once, for many products.

    Examples
    --------
    >>> from pylops_tensor import mode_product
    >>> mode_product([[1, 2], [3, 4]], [[1, 1]], axis=0)
    array([[4., 6.]])
    """
    tensor: Any = x if is_traced(x) else numeric_array(x, "x")
    op = ModeProduct(factor, tensor.shape, axis, engine="numpy")
    return op.matvec(tensor.reshape(-1)).reshape(op.dimsd)


def contracted_product(x: ArrayLike, y: ArrayLike) -> Array:
    r"""Contract two tensors over all axes but the last: :math:`X \boxtimes Y`.

    Entry ``(i, j)`` is the inner product of ``x[..., i]`` and ``y[..., j]``, so the trace is
    the inner product of the tensors. Like `numpy.vdot`, it conjugates `x`.

    Parameters
    ----------
    x, y : array_like
        Tensors whose shapes differ at most in the last axis.

    Returns
    -------
    numpy.ndarray
        A matrix of shape ``(x.shape[-1], y.shape[-1])``.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import contracted_product
    >>> contracted_product(np.ones((4, 5, 1)), np.ones((4, 5, 2)))
    array([[20., 20.]])
    """
    left, right = numeric_array(x, "x"), numeric_array(y, "y")
    if min(left.ndim, right.ndim) == 0 or left.shape[:-1] != right.shape[:-1]:
        raise ValueError(
            f"x and y must agree in all axes but the last, not {left.shape} and {right.shape}."
        )
    left, right = (np.asarray(t, float_type(t.dtype)) for t in (left, right))
    leading = list(range(left.ndim - 1))
    return np.tensordot(left.conj(), right, (leading, leading))
