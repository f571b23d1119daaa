"""Single products of arrays: of a matrix with one axis, and of two tensors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import axis_index, float_type, numeric_array
from ._operators.products import ModeProduct
from ._operators.traced import is_traced
from ._problem.labels import by_label
from ._typing import Array


@by_label
def mode_product(x: ArrayLike, factor: Any, axis: int | str) -> Array:
    r"""Multiply every fibre of `x` along `axis` by `factor`: :math:`X \times_n A`.

    Parameters
    ----------
    x : array_like
        A tensor of any order.
    factor : array, sparse matrix or operator
        It has ``x.shape[axis]`` columns.
    axis : int or str
        The axis that the factor acts on. For an xarray, it may be a name.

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
    op = ModeProduct(factor, tensor.shape, axis_index(axis, tensor.ndim), engine="numpy")
    return op.matvec(tensor.reshape(-1)).reshape(op.dimsd)


@by_label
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
