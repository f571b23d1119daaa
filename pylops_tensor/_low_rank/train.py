"""`TensorTrain` as users have it."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _memory
from .._checks import finite_array, is_low_rank, real_number, whole_number
from .._typing import Array, Shape
from . import cores as arithmetic

_NO_ENTRY = "A TensorTrain takes an integer, a slice or a list for each axis, and one Ellipsis."


class TensorTrain:
    r"""A tensor as a chain of small cores, for one that is too large to store.

    ``op @ train`` and ``solve(op, train)`` return one, for `Sylvester`, `Stein`, `KroneckerProduct`
    and their sums. Trains have sums, differences, multiples, entries and slices. A sum or a product
    has larger ranks than it needs, until you `round` it.

    Parameters
    ----------
    cores : sequence of array_like
        Each of shape ``(left rank, size, right rank)``; the outermost ranks are 1. They are copied.
        A train or CP tensor of TensorLy is taken as it is, here and in `solve`.

    Attributes
    ----------
    cores : tuple of numpy.ndarray
        They are read-only.

    Notes
    -----
    With the matrices :math:`G_k(i)` that ``cores[k][:, i]`` holds [1]_,

    .. math:: x_{i_1 \dots i_d} = G_1(i_1) \cdots G_d(i_d).

    References
    ----------
    .. [1] I. V. Oseledets, Tensor-train decomposition, SIAM J. Sci. Comput. 33 (2011).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, TensorTrain, solve
    >>> laplacian = 2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
    >>> op, b = Sylvester([laplacian] * 12), TensorTrain.from_cp([np.ones(50)] * 12)
    >>> x, info = solve(op, b)
    >>> info.converged, (op @ x - b).norm() < 1e-8 * b.norm()
    (True, True)
    >>> x[(25,) * 10].todense().shape
    (50, 50)
    """

    cores: tuple[Array, ...]
    __array_ufunc__ = None  # so that a NumPy number times a train comes here

    def __init__(self, cores: Any) -> None:
        if is_low_rank(cores) and hasattr(cores, "weights"):
            cores = self.from_cp(cores)
        given = cores.cores if isinstance(cores, TensorTrain) else getattr(cores, "factors", cores)
        arrays = _of_one_type(finite_array(core, "A core") for core in given)
        shapes = [core.shape for core in arrays]
        if not shapes or any(len(shape) != 3 or 0 in shape for shape in shapes):
            raise ValueError(
                f"Cores must have the shape (left rank, size, right rank), not {shapes}. For "
                "vectors or a matrix's factors, use TensorTrain.from_cp; for an array, from_dense."
            )
        if [1, *(shape[2] for shape in shapes)] != [*(shape[0] for shape in shapes), 1]:
            raise ValueError(
                f"The ranks of the cores {shapes} do not link up: the first and the last must be "
                "1, and each right rank the next core's left one."
            )
        self.cores = tuple(arrays)
        for core in self.cores:
            core.flags.writeable = False

    @classmethod
    def from_cp(cls, factors: Any) -> TensorTrain:
        """The sum of the outer products of the factors' columns. ``[U, V]`` gives ``U @ V.T``.

        Parameters
        ----------
        factors : sequence of array_like
            For each axis a vector, or a matrix with a column for each product.
        """
        weights = getattr(factors, "weights", None)
        given = (finite_array(each, "A factor") for each in getattr(factors, "factors", factors))
        matrices = [each[:, None] if each.ndim == 1 else each for each in given]
        shapes = [each.shape for each in matrices]
        if {len(shape) for shape in shapes} != {2} or len({shape[1] for shape in shapes}) > 1:
            raise ValueError(
                f"factors must be vectors, or matrices with equally many columns, not {shapes}."
            )
        if weights is not None:
            matrices[0] = matrices[0] * finite_array(weights, "weights")
        if len(matrices) == 1:
            return cls([matrices[0].sum(axis=1)[None, :, None]])
        first, *middles, last = matrices
        rank = first.shape[1]
        needed = sum(2 * each.nbytes * rank for each in middles)
        _memory.require(needed, f"A train of rank {rank}", "Add up rounded parts of it.")
        diagonals = (each * np.eye(rank, dtype=each.dtype)[:, None] for each in middles)
        return cls([first[None], *diagonals, last.T[:, :, None]])

    @classmethod
    def from_dense(
        cls, x: ArrayLike, rtol: float = 1e-14, max_rank: int | None = None
    ) -> TensorTrain:
        """Compress an array.

        Parameters
        ----------
        x : array_like
            With at least one axis.
        rtol, max_rank : optional
            As in `round`.
        """
        array = finite_array(x, "x")
        if not (array.ndim and array.size):
            raise ValueError(f"x has shape {array.shape}, but a train needs an axis and an entry.")
        return cls(arithmetic.of_dense(array, real_number(rtol, "rtol"), checked_rank(max_rank)))

    @property
    def shape(self) -> Shape:
        """That of the tensor."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.cores)

    @property
    def ranks(self) -> Shape:
        """Between the cores, with a 1 at each end, as in TensorLy."""
        return arithmetic.ranks(self.cores)

    @property
    def dtype(self) -> np.dtype:
        """That of the cores."""
        return self.cores[0].dtype

    def todense(self) -> Array:
        """The array, if it fits in memory."""
        size = math.prod(self.shape)
        _memory.require(
            min(size, 10**300) * self.dtype.itemsize,
            f"An array of shape {self.shape}",
            "Take entries or slices of the train instead.",
        )
        return arithmetic.dense(self.cores)

    def norm(self) -> float:
        """The Frobenius norm. That of a difference is accurate to the rounding of its terms."""
        with np.errstate(over="ignore"):
            return float(np.exp(arithmetic.log_norm(self.cores)))

    def dot(self, other: Any) -> Any:
        """The sum of the products of all entries, with this train conjugated, as in ``np.vdot``.

        Parameters
        ----------
        other : TensorTrain
            Of the same shape.
        """
        return arithmetic.inner(self.cores, self._alike(other).cores)

    def round(self, rtol: float = 1e-14, max_rank: int | None = None) -> TensorTrain:
        """A train with ranks as low as the tolerance allows.

        Parameters
        ----------
        rtol : float, optional
            The most error, relative to the norm.
        max_rank : int, optional
            No rank exceeds it, whatever the error.
        """
        limits = real_number(rtol, "rtol"), checked_rank(max_rank)
        return TensorTrain(arithmetic.rounded(self.cores, *limits))

    def __add__(self, other: Any) -> TensorTrain:
        if np.isscalar(other) and other == 0:  # as `sum` begins
            return self
        if not (is_low_rank(other) or isinstance(other, np.ndarray)):
            return NotImplemented
        return TensorTrain(arithmetic.summed([self.cores, self._alike(other).cores]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> TensorTrain:
        return self + -TensorTrain(other) if is_low_rank(other) else NotImplemented

    def __neg__(self) -> TensorTrain:
        return -1 * self

    def __mul__(self, number: Any) -> TensorTrain:
        if is_low_rank(number) or np.ndim(number) or np.asarray(number).dtype.kind not in "iufc":
            return NotImplemented
        return TensorTrain([np.asarray(number).item() * self.cores[0], *self.cores[1:]])

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> TensorTrain:
        return self * (1 / number)

    def __getitem__(self, index: Any) -> Any:
        """A number if each axis has an integer, and else a train. Lists act on their own axes."""
        kept: list[Array] = []
        passed = np.ones((1, 1), self.dtype)  # the product of the cores since the last kept one
        for core, choice in zip(self.cores, self._for_each_axis(index), strict=True):
            part = core[:, choice]
            if part.ndim == 2:
                passed = passed @ part
            else:
                kept.append(arithmetic.from_left(passed, part))
                passed = np.eye(core.shape[2], dtype=self.dtype)
        return TensorTrain([*kept[:-1], kept[-1] @ passed]) if kept else passed[0, 0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.todense(), dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return TensorTrain, (self.cores,)

    def __repr__(self) -> str:
        return f"<TensorTrain of shape {self.shape}, ranks {self.ranks} and dtype {self.dtype}>"

    def _alike(self, other: Any) -> TensorTrain:
        if not is_low_rank(other):
            raise TypeError("The other tensor must be a train too. Use TensorTrain.from_dense.")
        train = other if isinstance(other, TensorTrain) else TensorTrain(other)
        if train.shape != self.shape:
            raise ValueError(f"The trains have different shapes: {self.shape} and {train.shape}.")
        return train

    def _for_each_axis(self, index: Any) -> list[Any]:
        given = list(index) if isinstance(index, tuple) else [index]
        gaps = [place for place, each in enumerate(given) if each is Ellipsis] or [len(given)]
        given[gaps[0] : gaps[0] + 1] = [slice(None)] * (
            self.ndim - len(given) + (gaps[0] < len(given))
        )
        if len(given) != self.ndim or any(each is None or each is Ellipsis for each in given):
            raise IndexError(f"{_NO_ENTRY} It has {self.ndim} axes.")
        for axis, (n, each) in enumerate(zip(self.shape, given, strict=True)):
            if isinstance(each, slice) or np.ndim(each) == 1:
                if not np.arange(n)[each].size:
                    raise IndexError(
                        f"The index selects nothing on axis {axis}, but a train has entries."
                    )
                continue
            given[axis] = operator.index(each)
            if not -n <= each < n:
                raise IndexError(f"Index {each} is out of bounds for axis {axis} of length {n}.")
        return given


def checked_rank(max_rank: Any) -> float:
    return math.inf if max_rank is None else whole_number(max_rank, "max_rank", at_least=1)


def _of_one_type(arrays: Iterable[Array]) -> list[Array]:
    listed = list(arrays)
    return [
        np.array(each, np.result_type(*{a.dtype for a in listed}), order="C") for each in listed
    ]
