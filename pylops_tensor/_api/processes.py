"""The Krylov processes on their own, with their bases as matrices."""

from typing import Any, NamedTuple

import numpy as np

from .. import _memory
from .._checks import real_type, whole_number
from .._krylov.basis import Basis
from .._krylov.golub_kahan import GolubKahan
from .._krylov.hessenberg import Hessenberg
from .._problem.labels import by_label
from .._problem.system import LinearSystem, check_square_system, check_system
from .._typing import Array
from .hessenberg import inner_steps


class Bidiagonalization(NamedTuple):
    """``op @ V == U @ B``, as `golub_kahan` returns it.

    Examples
    --------
    >>> from pylops_tensor import golub_kahan
    >>> golub_kahan([[3, 0], [4, 1]], [1, 0], steps=1).B
    array([[3.],
           [4.]])
    """

    U: Array
    """Orthonormal columns in the space of `b`, the first ``b / ||b||``."""
    B: Array
    """Lower bidiagonal and real."""
    V: Array
    """Orthonormal columns in the space of the solution."""


class HessenbergReduction(NamedTuple):
    """``op @ Z == D @ H``, as `hessenberg` returns it.

    Examples
    --------
    >>> from pylops_tensor import hessenberg
    >>> hessenberg([[3, 0], [4, 1]], [1, 0], steps=1).H
    array([[3.],
           [4.]])
    """

    D: Array
    """Columns whose largest entry is 1, and which vanish where earlier ones are 1."""
    H: Array
    """Upper Hessenberg."""
    Z: Array
    """The search directions: the leading columns of `D`, unless the process is flexible."""


@by_label
def golub_kahan(op: Any, b: Any, steps: int, *, reorth: bool = True) -> Bidiagonalization:
    """Run the Golub-Kahan bidiagonalization of `op`, starting from `b`.

    Parameters
    ----------
    op, b
        As in `gkb_tikhonov`.
    steps : int
        The number of steps, k. Fewer are taken if the Krylov space is exhausted.
    reorth : bool, optional
        Keep both bases orthonormal to rounding error. Without it they drift.

    Returns
    -------
    U, B, V : numpy.ndarray
        With ``op @ V == U @ B``. The columns of the bases are flat tensors. `B` has shape
        ``(k + 1, k)``, or ``(k, k)`` if there is no further column of `U`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, golub_kahan
    >>> op = Sylvester([np.diag([1.0, 2, 4]), np.diag([8.0, 16, 32])])
    >>> U, B, V = golub_kahan(op, np.ones((3, 3)), steps=4)
    >>> B.shape, np.allclose(op @ V, U @ B)
    ((5, 4), True)
    """
    steps = whole_number(steps, "steps")
    system = check_system(op, b)
    if system.op.adjoint_is_wrong:
        raise ValueError("The operator's adjoint is wrong. Check it with pylops.utils.dottest.")
    if reorth:
        steps = min(steps, system.op.range.real_dimension, system.op.domain.real_dimension)
    _require_room(system, steps)
    u, v = Basis(system.op.range, steps + 1), Basis(system.op.domain, steps)
    process = GolubKahan(
        system.op, system.first_residual, u_basis=u, v_basis=v, reorth=reorth, least_squares=False
    )
    while process.steps < steps and not process.exhausted:
        process.step()
    small = process.bidiagonal()[: len(u)].astype(real_type(system.b.dtype))
    return Bidiagonalization(u.as_matrix(), small, v.as_matrix())


@by_label
def hessenberg(
    op: Any, b: Any, steps: int, *, flexible: bool = False, inner_iterations: int = 2
) -> HessenbergReduction:
    """Run the Hessenberg process with pivoting on a square `op`, starting from `b`.

    Parameters
    ----------
    op, b, flexible, inner_iterations
        As in `hessenberg_tikhonov`.
    steps : int
        The number of steps, k. Fewer are taken if the Krylov space is exhausted.

    Returns
    -------
    D, H, Z : numpy.ndarray
        With ``op @ Z == D @ H``. The columns of the bases are flat tensors, and not orthogonal.
        `H` has shape ``(k + 1, k)``, or ``(k, k)`` if there is no further column of `D`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Sylvester, hessenberg
    >>> op = Sylvester([np.diag([1.0, 2, 4]), np.diag([8.0, 16, 32])])
    >>> D, H, Z = hessenberg(op, np.ones((3, 3)), steps=4)
    >>> H.shape, np.allclose(op @ Z, D @ H)
    ((5, 4), True)
    """
    steps = whole_number(steps, "steps")
    inner = inner_steps(flexible, inner_iterations)
    system = check_square_system(op, b)
    steps = min(steps, system.b.size)
    _require_room(system, steps)
    process = Hessenberg(system.op, system.first_residual, steps, inner)
    while process.steps < steps and not process.exhausted:
        process.step()
    d = process.d_basis.as_matrix()
    z = process.z_basis.as_matrix()[:, : process.steps]
    return HessenbergReduction(d, np.asarray(process.matrix()[: d.shape[1]], d.dtype), z)


def _require_room(system: LinearSystem, steps: int) -> None:
    pair = system.op.domain.vector_bytes + system.op.range.vector_bytes
    _memory.require(
        2 * (steps + 1) * pair + 2 * steps**2 * np.dtype(float).itemsize,
        f"Returning the bases of {steps} steps",
        "Take fewer steps, or use gkb_tikhonov, which needs no basis.",
    )
