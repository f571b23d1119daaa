"""Operators with one factor on every axis."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import DTypeLike

from .._kernels.formula import Form
from .._typing import Engine
from .base import TensorOperator, checked_formula


class Sylvester(TensorOperator):
    r"""The Sylvester operator :math:`X \mapsto X \times_0 A_0 + X \times_1 A_1 + \dots`.

    With two factors it is ``A @ X + X @ B.T``, whose equation SciPy solves by
    ``solve_sylvester(A, B.T, C)``.

    Parameters
    ----------
    factors : sequence
        One square factor per axis: an array, a sparse matrix, or a PyLops or SciPy operator.
        The operator keeps its own copies.
    dtype : dtype, optional
        Number type of the operator. By default that of the factors.
    engine : {"auto", "numpy", "numba"}, optional
        How banded factors, and dense ones up to order 200, are applied. "auto" takes numba if it
        is installed and the tensor is large. All others, and complex ones, go through NumPy.
    name : str, optional
        Name in ``pylops.utils.describe``.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester
    >>> op = Sylvester([np.diag([1, 2]), np.diag([10, 20, 30])])
    >>> op @ np.ones((2, 3))
    array([[11., 21., 31.],
           [12., 22., 32.]])
    """

    def __init__(
        self,
        factors: Sequence[Any],
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str = "S",
    ) -> None:
        super().__init__(*checked_formula(Form.SUM, factors, dtype), engine, name)


class Stein(TensorOperator):
    r"""The Stein operator :math:`X \mapsto X - X \times_0 A_0 \times_1 A_1 \cdots`.

    With two factors it is ``X - A @ X @ B.T``.

    Parameters
    ----------
    factors : sequence
        One square factor per axis.
    dtype, engine, name : optional
        As in `Sylvester`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Stein
    >>> op = Stein([np.diag([1, 2]), np.diag([10, 20, 30])])
    >>> op @ np.ones((2, 3))
    array([[ -9., -19., -29.],
           [-19., -39., -59.]])
    """

    def __init__(
        self,
        factors: Sequence[Any],
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str = "S",
    ) -> None:
        super().__init__(*checked_formula(Form.STEIN, factors, dtype), engine, name)


class KroneckerProduct(TensorOperator):
    r"""All mode products in turn, :math:`X \mapsto X \times_0 A_0 \times_1 A_1 \cdots`.

    On flat vectors in C order it is the matrix ``kron(A0, kron(A1, ...))``.

    Parameters
    ----------
    factors : sequence
        One factor per axis. They may be rectangular.
    dtype, engine, name : optional
        As in `Sylvester`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import KroneckerProduct
    >>> op = KroneckerProduct([[[1, 1]], np.diag([1, 2, 3])])
    >>> op.dims, op.dimsd
    ((2, 3), (1, 3))
    >>> op @ np.ones((2, 3))
    array([[2., 4., 6.]])
    """

    def __init__(
        self,
        factors: Sequence[Any],
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str = "K",
    ) -> None:
        super().__init__(*checked_formula(Form.PRODUCT, factors, dtype), engine, name)
