"""The same operators as a careful SciPy or PyLops user would write them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from pylops_tensor import Sylvester

Apply = Callable[[np.ndarray], np.ndarray]


def taps(factor: np.ndarray) -> np.ndarray:
    """The kernel of a symmetric Toeplitz factor."""
    half = np.trim_zeros(factor[0], "b")
    return np.r_[half[:0:-1], half]


def _assemble(op: Any, along: Callable[[np.ndarray, int], np.ndarray]) -> Apply:
    axes = range(len(op.dims))
    if isinstance(op, Sylvester):
        return lambda x: functools.reduce(operator.iadd, (along(x, axis) for axis in axes))
    return lambda x: x - functools.reduce(along, axes, x)


def by_csr(op: Any) -> Apply:
    matrices = [scipy.sparse.csr_array(factor) for factor in op.factors]

    def along(x: np.ndarray, axis: int) -> np.ndarray:
        moved = np.moveaxis(x, axis, 0)
        product = matrices[axis] @ moved.reshape(len(moved), -1)
        return np.moveaxis(product.reshape(moved.shape), 0, axis)

    return _assemble(op, along)


def by_ndimage(op: Any) -> Apply:
    kernels = list(map(taps, op.factors))
    return _assemble(op, lambda x, n: scipy.ndimage.correlate1d(x, kernels[n], n, mode="constant"))


def stein_by_convolve1d(op: Any) -> Any:
    blurs = [
        # Convolve1D wants a kernel no longer than its axis; the paper's colour one is then dense.
        pylops.signalprocessing.Convolve1D(op.dims, kernel, kernel.size // 2, axis)
        if kernel.size <= op.dims[axis]
        else _on_last_axis(op.factors[axis], op.dims)
        for axis, kernel in enumerate(map(taps, op.factors))
    ]
    return pylops.Identity(op.dims) - functools.reduce(operator.matmul, blurs)


def _on_last_axis(matrix: np.ndarray, dims: tuple[int, ...]) -> Any:
    def product(x: np.ndarray) -> np.ndarray:
        return (x.reshape(-1, len(matrix)) @ matrix).ravel()

    return pylops.FunctionOperator(product, product, int(np.prod(dims)))


def sylvester_by_matmul(op: Any) -> LinearOperator:
    """For three symmetric factors."""
    a, b, c = op.factors

    def product(flat: np.ndarray) -> np.ndarray:
        y = (a @ flat.reshape(len(a), -1)).ravel()
        y += (b @ flat.reshape(op.dims)).ravel()
        y += (flat.reshape(-1, len(c)) @ c).ravel()
        return y

    return LinearOperator(op.shape, product, product, dtype=op.dtype)
