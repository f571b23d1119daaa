"""A system whose unknowns are the coefficients c of ``x = S c``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import real_type
from .._krylov.maps import Composed, LinearMap, RealUnknowns
from .._operators.foreign import finite_matrix, is_operator
from .._typing import Array
from .backends import Layout, is_distributed
from .system import LinearSystem, as_map, declared_shape, no_formula


def check_synthesis(
    check: Callable[..., LinearSystem], transform: Any, accelerate: bool
) -> LinearSystem:
    """`check` makes the system for x. This one has the `dims` of c, and `to_caller` makes x."""
    system = check()
    if system.is_distributed != is_distributed(transform):
        raise TypeError(
            "transform must be an MPILinearOperator for a distributed problem, and only for one. "
            "Where each rank holds all of x, wrap a PyLops operator in MPILinearOperator."
        )
    transform = transform if is_operator(transform) else finite_matrix(transform, "transform")
    if transform.shape[0] != system.op.domain.size:
        raise ValueError(
            f"transform has shape {transform.shape}, but must make the {system.op.domain.size} "
            "unknowns of op from their coefficients. If it analyses them, give transform.H."
        )
    alone, _ = _synthesis(system, transform, real_type(system.b.dtype), accelerate)
    if alone.adjoint_is_wrong:
        raise ValueError(
            "transform's rmatvec is not its matvec's adjoint. Check it with pylops.utils.dottest."
        )
    is_real = alone.domain.is_complex and not alone.range.is_complex  # as from a real FFT
    if alone.domain.is_complex or alone.range.is_complex:
        system = check(is_real=is_real, is_complex=not is_real)
    return _on_coefficients(system, transform, accelerate)


def _synthesis(
    system: LinearSystem, transform: Any, dtype: np.dtype, accelerate: bool
) -> tuple[LinearMap, Layout]:
    """With it comes the layout of the coefficients."""
    if system.is_distributed:
        return system.layout.synthesis(transform, dtype)
    return as_map(transform, "transform", dtype, accelerate=accelerate), system.layout


def _on_coefficients(system: LinearSystem, transform: Any, accelerate: bool) -> LinearSystem:
    op = system.op
    synthesis, layout = _synthesis(system, transform, op.domain.dtype, accelerate)
    if synthesis.range.is_complex and not op.domain.is_complex:  # op takes real vectors only
        synthesis = RealUnknowns(synthesis.H).H

    def to_caller(coefficients: Array) -> Any:
        x = op.domain.empty()
        synthesis.forward(coefficients, x)
        return system.to_caller(x)

    precise = system.in_double
    return replace(
        system,
        op=Composed(op, synthesis),
        to_caller=to_caller,
        layout=layout,
        dims=declared_shape(transform, "dims", synthesis.domain.size),
        formula=no_formula,
        in_double=precise and (lambda: _on_coefficients(precise(), transform, accelerate)),
    )
