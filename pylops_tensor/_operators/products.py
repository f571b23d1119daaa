"""Single products: of a matrix with one axis, and of tensors over several axes."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from .._checks import axis_index, finite_array, tensor_shape
from .._kernels.formula import Form, Formula
from .._typing import Engine
from .base import TensorOperator, checked_formula
from .factors import as_factors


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
