"""The input boundary for distributed problems. What one rank refuses, all refuse."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pylops_mpi import (
    DistributedArray,
    MPILinearOperator,
    MPIStackedLinearOperator,
    StackedDistributedArray,
)

from .._checks import array_with_gaps, finite_array, real_type
from .._kernels.formula import Formula
from .._kernels.grid import Grid
from .._kernels.kernel import Kernel
from .._krylov.maps import FusedMap, LinearMap, Updater
from .._operators.base import is_plain
from .._operators.foreign import adjoint_product, declares_complex
from .._problem.backends import Layout
from .._problem.foreign_map import ForeignMap
from .._problem.system import LinearSystem, check_shape, checked_grid, solution_shape, working_type
from .._typing import Array, Shape
from ._grids import SplitGrid
from ._kernels import MovingKernel
from ._operators import MPITensorOperator
from ._ranks import Distribution, Ranks
from ._stacks import Stack, layout_of, leaves


def communicator_of(op: Any, b: Any, x0: Any) -> Ranks:
    """The ranks of the operator, or failing that of whatever is distributed."""
    holders = (*_parts(op), b, x0)
    return Ranks(next(each.base_comm for each in holders if hasattr(each, "base_comm")))


def _parts(op: Any) -> list[Any]:
    """The distributed operators that `op` is made of. Their compositions all claim COMM_WORLD."""
    if not isinstance(op, MPILinearOperator | MPIStackedLinearOperator):
        return []
    held = getattr(op, "args", None) or getattr(op, "ops", None)
    if not isinstance(held, list | tuple):
        held = [getattr(op, name, None) for name in ("A", "Op")]
    return [part for each in held for part in _parts(each)] or [op]


def check_system(
    op: Any, b: Any, x0: Any, has_gaps: bool, least_type: DTypeLike, grid: Any
) -> LinearSystem:
    """The counterpart of the serial `check_system`."""
    ranks = communicator_of(op, b, x0)
    with ranks.collectively():
        _require_operator(op, ranks)
        data_shape = _shape(b, "b", op, ranks)
        dims = tuple(op.dims)
        dimsd = tuple(op.dimsd)
        if grid is not None and len(dimsd) == 1 and math.prod(data_shape) == op.shape[0]:
            dimsd = data_shape  # it may have a grid too
        shape = solution_shape(data_shape, dims, dimsd)
        if grid is not None:
            shape = dims = checked_grid(grid, op.shape[1])
        if x0 is not None:
            check_shape(_shape(x0, "x0", op, ranks), dims, "x0", "input")
    if not ranks.agree(x0 is None):
        raise ValueError("x0 was given on some ranks only.")
    b, x0 = _along_rows(b), _along_rows(x0)
    given = layout_of(ranks, b)
    data_type = np.result_type(_checked_type(ranks, b, "b", has_gaps), least_type)
    guess_type = data_type if x0 is None else _checked_type(ranks, x0, "x0")

    is_ours = is_plain(op, MPITensorOperator)
    dtype = working_type(data_type, guess_type, op.dtype if is_ours else data_type)
    inputs: Distribution | Stack
    outputs: Distribution | Stack
    linear_map: LinearMap
    if is_ours:
        if not isinstance(given, Distribution) or given.is_broadcast:
            raise ValueError("b must be split between the ranks: use Partition.SCATTER.")
        inputs, outputs = op._slabs
        linear_map = FusedMap(op, op._kernels, inputs.space(dtype), outputs.space(dtype))
        linear_map.formula = 1.0, op._formula
    else:
        outputs = given
        linear_map, inputs = _foreign_map(op, ranks, outputs, dtype)

    data_shape = data_shape if len(data_shape) > 1 else dimsd
    layout = SplitLayout(op, ranks, inputs, outputs, data_shape)
    to_caller: Any = functools.partial(layout.shaped, shape=shape)
    if is_ours and grid is None and (len(shape) == 1 or b.global_shape == op.dimsd):
        to_caller = functools.partial(
            op._hand_back, adjoint=True, given=given, given_shape=b.global_shape
        )
    guess = None if x0 is None else inputs.unwrap(x0, guess_type)
    data = outputs.unwrap(b, data_type)
    data = array_with_gaps(data, "b") if has_gaps else data
    rest = to_caller, dims, data_shape, layout, lambda: linear_map.formula
    return LinearSystem.of(linear_map, data, guess, *rest)


@dataclass(frozen=True)
class SplitLayout(Layout):
    """The unknowns of `op` lie as its `inputs` do, and the data as its `outputs`."""

    op: Any
    ranks: Ranks
    inputs: Distribution | Stack
    outputs: Distribution | Stack
    data_shape: Shape
    is_distributed = True

    def kernel_for(self, formula: Formula) -> Updater:
        split = self._split()
        return Kernel(formula) if split is None else MovingKernel(formula, split)

    def grid(self, dims: Shape) -> Grid:
        split = self._split()
        return Grid(dims) if split is None else SplitGrid(dims, split)

    def shaped(self, x: Array, shape: Shape) -> Any:
        """A vector or stack as it is spread, or a tensor in whole rows."""
        if isinstance(inputs := self.inputs, Stack):
            return inputs.wrap(x)
        target = inputs.in_rows(shape[0]) if len(shape) > 1 and not inputs.is_broadcast else inputs
        return target.wrap(target.adopt(x, inputs), shape)

    def local_data(self, array: Any, name: str) -> Array:
        """This rank's entries of a finite array like b."""
        with self.ranks.collectively():
            check_shape(_shape(array, name, self.op, self.ranks), self.data_shape, name, "output")
        return self.outputs.unwrap(_along_rows(array), _checked_type(self.ranks, array, name))

    def local_unknowns(self, array: Any, name: str, dims: Shape) -> Array:
        """The same for any array like x."""
        with self.ranks.collectively():
            check_shape(_shape(array, name, self.op, self.ranks), dims, name, "input")
        dtype = _checked_type(self.ranks, array, name, has_gaps=True)
        return self.inputs.unwrap(_along_rows(array), dtype)

    def synthesis(self, transform: Any, dtype: np.dtype) -> tuple[LinearMap, Layout]:
        """The map from the coefficients of `transform` to the unknowns, and their layout."""
        with self.ranks.collectively():
            _require_operator(transform, self.ranks)
        try:
            linear_map, coefficients = _foreign_map(transform, self.ranks, self.inputs, dtype)
        except ValueError as error:
            raise ValueError(
                f"transform cannot make unknowns that are spread as those of op are: {error} Where "
                "each rank holds all of x, wrap a PyLops operator in MPILinearOperator."
            ) from error
        return linear_map, replace(self, inputs=coefficients)

    def _split(self) -> Distribution | None:
        """None if each rank holds all unknowns."""
        if isinstance(self.inputs, Stack):
            raise TypeError(
                "With a penalty, a prior or bounds, the solution must be one DistributedArray, not "
                "a stack."
            )
        return None if self.inputs.is_broadcast or self.ranks.size == 1 else self.inputs


def _require_operator(op: Any, ranks: Ranks) -> None:
    if not isinstance(op, MPILinearOperator | MPIStackedLinearOperator):
        raise TypeError(
            f"A distributed problem needs an MPILinearOperator, not a {type(op).__name__}. "
            "See pylops_tensor.distributed."
        )
    for part in _parts(op):
        ranks.require_own(part, type(part).__name__)


def _foreign_map(
    op: Any, ranks: Ranks, outputs: Distribution | Stack, dtype: np.dtype
) -> tuple[LinearMap, Distribution | Stack]:
    """With it comes the layout of its inputs, which is that of the adjoint's results."""
    zeros = outputs.space(op.dtype if declares_complex(op) else real_type(dtype)).zeros()
    inputs = layout_of(ranks, adjoint_product(op, outputs.wrap(zeros)))
    del zeros
    linear_map = ForeignMap(
        lambda x: outputs.unwrap(op.matvec(inputs.wrap(x))),
        lambda y: inputs.unwrap(op.rmatvec(outputs.wrap(y))),
        inputs.space(dtype),
        outputs.space(dtype),
        declares_complex(op),
    )
    return linear_map, inputs


def _shape(array: Any, name: str, op: Any, ranks: Ranks) -> Shape:
    """The global shape of a usable array. A stack counts as flat."""
    parts = leaves(array) if isinstance(op, MPIStackedLinearOperator) else [array]
    for part in parts:
        if not isinstance(part, DistributedArray):
            raise TypeError(
                f"{name} must be a pylops_mpi.DistributedArray for this operator, "
                f"not a {type(part).__name__}."
            )
        if part.engine != "numpy":
            raise ValueError(f"{name} must use engine='numpy'.")
        ranks.require_own(part, name)
    if isinstance(array, StackedDistributedArray):
        return (sum(math.prod(part.global_shape) for part in parts),)
    return array.global_shape


def _along_rows(array: Any) -> Any:
    if isinstance(array, StackedDistributedArray):
        return StackedDistributedArray(list(map(_along_rows, array.distarrays)), array.base_comm)
    return None if array is None else array.redistribute(0)


def _checked_type(ranks: Ranks, array: Any, name: str, has_gaps: bool = False) -> np.dtype:
    """The one type that holds the entries on all ranks, if they are finite."""
    with ranks.collectively():
        check = array_with_gaps if has_gaps else finite_array
        parts = (check(leaf.local_array, name) for leaf in leaves(array))
        own = [part.dtype for part in parts if part.size]
    return np.result_type(*(dtype for dtypes in ranks.allgather(own) for dtype in dtypes))
