"""The input boundary for distributed problems. What one rank refuses, all refuse."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pylops_mpi import (
    DistributedArray,
    MPILinearOperator,
    MPIStackedLinearOperator,
    StackedDistributedArray,
)

from .._boundary.foreign_map import ForeignMap
from .._boundary.system import LinearSystem, check_shape, solution_shape, working_type
from .._checks import array_with_gaps, finite_array, real_type
from .._krylov.maps import FusedMap, LinearMap
from .._operators.base import is_plain
from .._operators.foreign import adjoint_product, declares_complex
from .._typing import Array, Shape
from ._kernels import kernel_on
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


def check_system(op: Any, b: Any, x0: Any, has_gaps: bool = False) -> LinearSystem:
    """The counterpart of the serial `check_system`."""
    ranks = communicator_of(op, b, x0)
    with ranks.collectively():
        if not isinstance(op, MPILinearOperator | MPIStackedLinearOperator):
            raise TypeError(
                f"A distributed problem needs an MPILinearOperator, not a {type(op).__name__}. "
                "See pylops_tensor.distributed."
            )
        for part in _parts(op):
            ranks.require_own(part, type(part).__name__)
        shape = solution_shape(_shape(b, "b", op, ranks), tuple(op.dims), tuple(op.dimsd))
        if x0 is not None:
            check_shape(_shape(x0, "x0", op, ranks), op.dims, "x0", "input")
    if not ranks.agree(x0 is None):
        raise ValueError("x0 was given on some ranks only.")
    b, x0 = _along_rows(b), _along_rows(x0)
    layout = layout_of(ranks, b)
    data_type = _checked_type(ranks, b, "b", has_gaps)
    guess_type = data_type if x0 is None else _checked_type(ranks, x0, "x0")

    is_ours = is_plain(op, MPITensorOperator)
    dtype = working_type(data_type, guess_type, op.dtype if is_ours else data_type)
    inputs: Distribution | Stack
    outputs: Distribution | Stack
    linear_map: LinearMap
    if is_ours:
        if not isinstance(layout, Distribution) or layout.is_broadcast:
            raise ValueError("b must be split between the ranks: use Partition.SCATTER.")
        inputs, outputs = op._slabs
        linear_map = FusedMap(op, op._kernels, inputs.space(dtype), outputs.space(dtype))
        linear_map.formula = 1.0, op._formula
    else:
        outputs = layout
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

    to_caller = _shaped(inputs, shape)
    if is_ours and (len(shape) == 1 or b.global_shape == op.dimsd):
        to_caller = lambda x: op._hand_back(x, True, layout, b.global_shape)  # noqa: E731
    guess = None if x0 is None else inputs.unwrap(x0, guess_type)
    data = outputs.unwrap(b, data_type)
    dims, data_shape = tuple(op.dims), _shape(b, "b", op, ranks)

    def local_part(array: Any, name: str) -> Array:
        with ranks.collectively():
            check_shape(_shape(array, name, op, ranks), op.dimsd, name, "output")
        return outputs.unwrap(_along_rows(array), _checked_type(ranks, array, name))

    return LinearSystem.of(
        linear_map,
        array_with_gaps(data, "b") if has_gaps else data,
        guess,
        to_caller,
        dims,
        data_shape if len(data_shape) > 1 else tuple(op.dimsd),
        lambda formula: kernel_on(formula, inputs),
        local_part,
    )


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


def _shaped(layout: Distribution | Stack, shape: Shape) -> Callable[[Array], Any]:
    """Hands back a vector or stack as it is spread, or a tensor in whole rows."""
    if isinstance(layout, Stack):
        return layout.wrap
    ranks, target = layout.ranks, layout
    if len(shape) > 1 and not layout.is_broadcast:
        target = Distribution(ranks, ranks.even_split(shape[0], layout.size // shape[0]))
    return lambda x: target.wrap(target.adopt(x, layout), shape)
