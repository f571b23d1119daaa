"""The tensor operators as pylops-mpi operators."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from pylops_mpi import DistributedArray, MPILinearOperator, Partition

from .._kernels.formula import Form
from .._operators.base import check_engine, checked_formula, is_plain, operand
from .._operators.factors import public_view
from .._problem.system import check_shape
from .._typing import Array, Engine, Shape
from ._kernels import split_kernel
from ._ranks import Distribution, Ranks


class MPITensorOperator(MPILinearOperator):
    """A formula on a tensor whose rows are split evenly between the ranks."""

    _form: Form

    def __init__(
        self,
        factors: Sequence[Any],
        dtype: DTypeLike | None = None,
        engine: Engine = "auto",
        name: str | None = None,
        base_comm: Any = MPI.COMM_WORLD,
    ) -> None:
        self._ranks = ranks = Ranks(base_comm)
        with ranks.collectively():
            check_engine(engine)
            formula, dtype = checked_formula(self._form, factors, dtype)
            fingerprints = tuple(factor.fingerprint() for factor in formula.present)
        if not ranks.agree((self._form, dtype, fingerprints)):
            raise ValueError(
                "The ranks were given different factors. Every rank needs the same, whole factors; "
                "only the tensor is split."
            )
        super().__init__(dims=formula.dims, dimsd=formula.dimsd, dtype=dtype, base_comm=base_comm)
        self.name, self.engine = name, engine
        self._formula = formula
        self._kernels = (
            split_kernel(formula, engine, ranks),
            split_kernel(formula.adjoint(), engine, ranks),
        )
        self._slabs = tuple(
            Distribution(ranks, ranks.even_split(dims[0], math.prod(dims[1:])))
            for dims in (self.dims, self.dimsd)
        )

    @property
    def factors(self) -> tuple[Any, ...]:
        """The operator's own copies of its factors; changing them has no effect on it."""
        return tuple(map(public_view, self._formula.present))

    @property
    def local_rows(self) -> slice:
        """The indices along axis 0 of the input that this rank works on."""
        return self._rows(self.dims[0])

    @property
    def local_rowsd(self) -> slice:
        """The same for the output, and so for the data of an equation."""
        return self._rows(self.dimsd[0])

    def dot(self, x: Any) -> Any:
        """Apply the operator to a distributed tensor or vector, or compose it."""
        if isinstance(x, DistributedArray):
            check_shape(x.global_shape, self.dims, "x", "input")
            if is_plain(self, MPITensorOperator):
                return self._apply(x, adjoint=False)
            return self._by_matvec(x)
        if isinstance(x, np.ndarray):
            raise TypeError("x must be a DistributedArray. DistributedArray.to_dist(x) makes one.")
        return super().dot(x)

    def _adjoint(self) -> Any:
        if not is_plain(self, MPITensorOperator):
            return super()._adjoint()
        adjoint = copy.copy(self)
        adjoint._formula = self._formula.adjoint()
        adjoint._kernels, adjoint._slabs = self._kernels[::-1], self._slabs[::-1]
        adjoint._shape, adjoint._dims, adjoint._dimsd = self.shape[::-1], self.dimsd, self.dims
        return adjoint

    def _matvec(self, x: Any) -> Any:
        return self._apply(x, adjoint=False)

    def _rmatvec(self, x: Any) -> Any:
        return self._apply(x, adjoint=True)

    def _rows(self, count: int) -> slice:
        rows = self._ranks.even_split(count)[self.rank]
        return slice(rows.start, rows.stop)

    def _checked(self, x: Any) -> Any:
        """`x`, split along axis 0."""
        with self._ranks.collectively():
            self._ranks.require_own(x, "x")
            if x.partition is not Partition.SCATTER:
                raise ValueError("x must be split between the ranks: use Partition.SCATTER.")
        return x.redistribute(0)

    def _by_matvec(self, x: Any) -> Any:
        """The product as a subclass defines it, which is for flat vectors."""
        result = self.matvec(self._checked(x).ravel())
        if x.ndim == 1:
            return result
        return self._slabs[1].wrap(self._slabs[1].unwrap(result), self.dimsd)

    def _apply(self, x: Any, adjoint: bool) -> Any:
        x = self._checked(x)
        spread = Distribution.of(self._ranks, x)
        with self._ranks.collectively():
            local = operand(x.local_array, self.dtype)
        local = np.asarray(local, np.result_type(*self._ranks.allgather(local.dtype)))
        out = self._slabs[not adjoint].space(local.dtype).empty()
        self._kernels[adjoint].update(
            self._slabs[adjoint].adopt(local, spread), out, 1.0, None, 0.0
        )
        return self._hand_back(out, adjoint, spread, x.global_shape)

    def _hand_back(
        self, local: Array, adjoint: bool, given: Distribution, given_shape: Shape
    ) -> Any:
        """A result, split and shaped the way its source was, so that the two can be combined."""
        source, target = self._slabs[adjoint], self._slabs[not adjoint]
        dims, dimsd = (self.dimsd, self.dims) if adjoint else (self.dims, self.dimsd)
        as_tensor = len(given_shape) > 1 and (
            given_shape == dims or given_shape != (source.size, 1)
        )
        if self.dims == self.dimsd or (self.shape[0] == self.shape[1] and not as_tensor):
            spread = given
        elif as_tensor or given.held == source.held:
            spread = target
        else:
            spread = Distribution(self._ranks, self._ranks.even_split(target.size))
        shape = given_shape if dims == dimsd else dimsd
        return spread.wrap(spread.adopt(local, target), shape if as_tensor else None)


class MPISylvester(MPITensorOperator):
    """`pylops_tensor.Sylvester` on a tensor that is split along axis 0.

    A band on axis 0 exchanges only the rows beside each cut. Any other factor there
    redistributes the tensor. Inputs may be split anywhere, but the split of `local_rows`, which
    is pylops-mpi's own for a tensor, saves moving them.

    Parameters
    ----------
    factors : sequence
        One square factor per axis: the same, whole factors on every rank.
    dtype, engine, name : optional
        As in `pylops_tensor.Sylvester`.
    base_comm : mpi4py.MPI.Comm, optional
        The ranks that share the tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_mpi import DistributedArray
    >>> from pylops_tensor.distributed import MPISylvester
    >>> op = MPISylvester([np.diag([1, 2]), np.diag([10, 20, 30])])
    >>> (op @ DistributedArray.to_dist(np.ones((2, 3)))).asarray()
    array([[11., 21., 31.],
           [12., 22., 32.]])
    """

    _form = Form.SUM


class MPIStein(MPITensorOperator):
    """`pylops_tensor.Stein` on a tensor that is split along axis 0.

    Parameters
    ----------
    factors, dtype, engine, name, base_comm
        As in `MPISylvester`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_mpi import DistributedArray
    >>> from pylops_tensor import gkb_tikhonov
    >>> from pylops_tensor.distributed import MPIStein
    >>> op = MPIStein([np.diag([1, 2]), np.diag([10, 20, 30])])
    >>> x, info = gkb_tikhonov(op, DistributedArray.to_dist(np.ones((2, 3))), noise_norm=0.01)
    >>> info.converged, x.asarray().shape
    (True, (2, 3))
    """

    _form = Form.STEIN


class MPIKroneckerProduct(MPITensorOperator):
    """`pylops_tensor.KroneckerProduct` on a tensor that is split along axis 0.

    Parameters
    ----------
    factors, dtype, engine, name, base_comm
        As in `MPISylvester`, but the factors may be rectangular. For pylops-mpi's own solvers,
        then split both ``x0`` and the data by rows: ``DistributedArray.to_dist(X).ravel()``.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_mpi import DistributedArray
    >>> from pylops_tensor.distributed import MPIKroneckerProduct
    >>> op = MPIKroneckerProduct([[[1, 1]], np.diag([1, 2, 3])])
    >>> (op @ DistributedArray.to_dist(np.ones((2, 3)))).asarray()
    array([[2., 4., 6.]])
    """

    _form = Form.PRODUCT
