"""The input boundary for distributed problems. What one rank refuses, all refuse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pylops_mpi import DistributedArray, MPILinearOperator

from .._checks import finite_array, real_type
from .._krylov.maps import ForeignMap, FusedMap
from .._operators.foreign import Action, adjoint_product, declares_complex
from .._solvers.problem import Problem, check_shape, solution_shape, working_type
from .._typing import Array, Shape
from ._operators import MPITensorOperator
from ._ranks import Ranks, Spread


def team_of(op: Any, b: Any, x0: Any) -> Ranks:
    """The ranks of the data, or failing that of whatever is distributed."""
    return Ranks(next(each.base_comm for each in (b, op, x0) if hasattr(each, "base_comm")))


def pose(op: Any, b: Any, x0: Any) -> Problem:
    """The counterpart of the serial `pose`."""
    ranks = team_of(op, b, x0)
    with ranks.together():
        if not isinstance(op, MPILinearOperator):
            raise TypeError(
                f"A distributed problem needs an MPILinearOperator, not a {type(op).__name__}. "
                "See pylops_tensor.distributed."
            )
        _require_distributed(b, "b")
        shape = solution_shape(b.global_shape, tuple(op.dims), tuple(op.dimsd))
        if x0 is not None:
            _require_distributed(x0, "x0")
            check_shape(x0.global_shape, op.dims, "x0", "input")
    if len(set(ranks.gather(x0 is None))) > 1:
        raise ValueError("x0 was given on some ranks only.")
    data, data_spread = _local(ranks, b, "b")
    guess, guess_spread = (None, data_spread) if x0 is None else _local(ranks, x0, "x0")

    to_caller: Callable[[Array], Any]
    is_ours = type(op)._matvec is MPITensorOperator._matvec
    dtype = working_type(data, guess, op.dtype if is_ours else data.dtype)
    if is_ours:
        if data_spread.is_broadcast:
            raise ValueError("b must be split between the ranks: use Partition.SCATTER.")
        inputs, outputs = op._slabs
        linear_map: Any = FusedMap(op, op._kernels, inputs.space(dtype), outputs.space(dtype))
        as_tensor = b.ndim > 1 and b.global_shape == op.dimsd
        to_caller = lambda x: op._hand_back(x, True, data_spread, as_tensor)  # noqa: E731
    else:
        outputs = data_spread
        zeros = outputs.space(op.dtype if declares_complex(op) else real_type(dtype)).zeros()
        inputs = Spread.of(ranks, adjoint_product(op, outputs.wrap(zeros)))
        del zeros
        linear_map = ForeignMap(
            _on_local_arrays(op.matvec, inputs, outputs),
            _on_local_arrays(op.rmatvec, outputs, inputs),
            inputs.space(dtype),
            outputs.space(dtype),
            declares_complex(op),
        )
        to_caller = _shaped(inputs, shape)
    guess = None if guess is None else inputs.adopt(guess, guess_spread)
    return Problem.of(linear_map, outputs.adopt(data, data_spread), guess, to_caller)


def _require_distributed(array: Any, name: str) -> None:
    if not isinstance(array, DistributedArray):
        raise TypeError(
            f"{name} must be a pylops_mpi.DistributedArray in a distributed problem, "
            f"not a {type(array).__name__}."
        )
    if array.engine != "numpy" or array.mask is not None:
        raise ValueError(f"{name} must use engine='numpy' and no mask.")


def _local(ranks: Ranks, array: Any, name: str) -> tuple[Array, Spread]:
    """This rank's checked entries, in one type on all ranks, and how they are spread."""
    array = array.redistribute(0)
    with ranks.together():
        local = finite_array(array.local_array, name).reshape(-1)
    dtypes = [dtype for dtype, size in ranks.gather((local.dtype, local.size)) if size]
    return np.asarray(local, np.result_type(*dtypes)), Spread.of(ranks, array)


def _on_local_arrays(product: Callable[[Any], Any], source: Spread, target: Spread) -> Action:
    def action(local: Array) -> Array:
        result = product(source.wrap(local))
        entries = np.ascontiguousarray(result.local_array).reshape(-1)
        return target.adopt(entries, Spread.of(source.ranks, result))

    return action


def _shaped(spread: Spread, shape: Shape) -> Callable[[Array], Any]:
    """Hands back a vector as it is spread, or a tensor in whole rows."""
    ranks, target = spread.ranks, spread
    if len(shape) > 1 and not spread.is_broadcast:
        target = Spread(ranks, ranks.even_split(shape[0], spread.size // shape[0]))
    return lambda x: target.wrap(target.adopt(x, spread), shape)
