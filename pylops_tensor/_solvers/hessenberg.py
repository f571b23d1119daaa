"""The paper's baselines: Tikhonov regularisation on the Hessenberg subspace (HT and FHT)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .._checks import whole_number
from .._krylov.basis import Basis
from .._krylov.hessenberg import Hessenberg
from .._krylov.probes import shorter_fit
from .._parameter.curves import VANISHING, Spectrum
from .._parameter.discrepancy import match_residual
from .._typing import Array
from .goal import Goal, rounding_margin
from .info import SolveInfo
from .iteration import Limits
from .problem import Problem, pose
from .solver import IterativeSolver
from .subspace import Band, Estimate, Subspace


class _Cholesky:
    """The triangular R of ``basis = Q R``, grown from inner products alone."""

    def __init__(self, basis: Basis, eps: float) -> None:
        self._basis, self._eps = basis, eps
        self.r = np.zeros((0, 0))

    def add(self, newest: Array) -> bool:
        """Take in the basis's newest vector. False if it depends on the others."""
        *dots, square = self._basis.dots(newest)[: len(self.r) + 1]
        column = scipy.linalg.solve_triangular(self.r, dots, trans="C") if dots else np.zeros(0)
        rest = square.real - np.vdot(column, column).real
        is_independent = rest > 16 * self._eps * square.real
        corner = math.sqrt(rest) if is_independent else 0.0
        self.r = np.block([[self.r, column[:, None]], [np.zeros(len(column)), corner]])
        return bool(is_independent)


class HessenbergSubspace(Subspace):
    """D and Z are not orthonormal, so the projected problem is posed through their R factors.

    Then its residual and its penalty are those of the full problem.
    """

    caveat = " The Hessenberg process can also break down early, which gkb_tikhonov does not."

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        rtol: float,
        inner_iterations: int,
        with_adjoint: Callable[[], Problem],
        data_norm: float,
        capacity: int,
    ) -> None:
        op = problem.op
        self._goal, self._rtol, self._with_adjoint = goal, rtol, with_adjoint
        steps = max(0, capacity - 1) // (2 if inner_iterations else 1)
        self._process = process = Hessenberg(op, problem.first_residual, steps, inner_iterations)
        self._d_factor = _Cholesky(process.d_basis, op.eps)
        self._d_factor.add(process.d)
        self._z_factor = _Cholesky(process.z_basis, op.eps) if inner_iterations else self._d_factor
        self._phase = process.start_pivot / abs(process.start_pivot)
        self._steps, self._stalled = 0, False
        self._previous = np.zeros(0)

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def exhausted(self) -> bool:
        return self._process.exhausted or self._stalled

    def extend(self) -> None:
        process = self._process
        process.step()
        if self._z_factor is not self._d_factor and not self._z_factor.add(process.z):
            self._stalled = True
            return
        self._stalled = not (process.exhausted or self._d_factor.add(process.d))
        self._steps += 1
        if self._steps == 1:
            self.scale = math.hypot(*np.abs(self._projection()[:, 0])) or 1.0

    def overlap(self, x: Array) -> complex:
        dots = self._process.z_basis.dots(x)[: self.steps]
        return scipy.linalg.solve_triangular(self._z_triangle(), dots, trans="C")[-1]

    def add_combination(self, y: Array, out: Array) -> None:
        self._process.z_basis.add_combination(
            scipy.linalg.solve_triangular(self._z_triangle(len(y)), y), out
        )

    def estimate(self, band: Band | None, is_last: bool) -> Estimate:
        left, values, right = np.linalg.svd(self._projection() / self.scale)
        self.operator_norm = float(values[0])
        values[values <= rounding_margin(self._process.op.eps) * values[0]] = 0
        data = self._phase * left[0].conj()
        padded = np.pad(values, (0, len(data) - len(values)))
        curve = Spectrum(padded**2, np.abs(data) ** 2, np.ones(len(data)))
        if band is None:
            mu = (self._goal.mu or 0.0) / self.scale / self.scale
        else:
            mu = match_residual(curve, band.high)
        positive = max(mu, VANISHING)
        y = right.conj().T @ (data[: len(values)] * values / (values**2 + positive))
        residual = math.sqrt(curve.norms(np.array([positive])).residual[0])
        satisfied = mu > 0
        if band is None:  # the gradient is unknown here, so propose a check once x settles
            moved = np.linalg.norm(y - np.pad(self._previous, (0, len(y) - len(self._previous))))
            satisfied, self._previous = bool(moved <= self._rtol * np.linalg.norm(y)), y
        return Estimate(mu, y, residual, 0.0, satisfied, curve)

    def is_needlessly_long(self, step: float, residual: float) -> bool:
        """The space is made of b itself, noise included, and need not hold a good solution."""
        try:
            problem = self._with_adjoint()
        except TypeError:
            return False
        return not problem.op.adjoint_is_wrong and shorter_fit(
            problem.op, problem.first_residual, residual, step / 2, 4 * self.steps + 50
        )

    def _z_triangle(self, steps: int | None = None) -> Array:
        k = self.steps if steps is None else steps
        return self._z_factor.r[:k, :k]

    def _projection(self) -> Array:
        """The operator between the orthonormalised bases: ``R_D H R_Z^-1``."""
        r_d = self._d_factor.r
        product = r_d @ self._process.matrix()[: len(r_d), : self.steps]
        return scipy.linalg.solve_triangular(self._z_triangle(), product.T, trans="T").T


def pose_square(op: Any, b: Any, x0: Any = None, needs_adjoint: bool = False) -> Problem:
    shape = getattr(op, "shape", None) or np.shape(op)
    if len(shape) == 2 and shape[0] != shape[1]:
        raise ValueError(
            f"The Hessenberg process needs a square operator, not one of shape {shape}. "
            "Use gkb_tikhonov."
        )
    problem = pose(op, b, x0, needs_adjoint)
    if not problem.op.is_complex_linear:
        raise ValueError("The operator is linear over the reals only. Use gkb_tikhonov.")
    return problem


def inner_steps(flexible: bool, inner_iterations: int) -> int:
    steps = whole_number(inner_iterations, "inner_iterations", at_least=1)
    return steps if flexible else 0


class _HessenbergTikhonov(IterativeSolver):
    _work_vectors = 9

    def setup(self, y: Any, goal: Goal, limits: Limits, inner: int, *, x0: Any, show: bool) -> Any:
        needs_adjoint = goal.mu is not None  # to verify the gradient
        problem = pose_square(self.Op, y, x0, needs_adjoint)
        accuracy = limits.accuracy(problem.op.eps)
        with_adjoint = functools.partial(pose, self.Op, y, x0)
        build = functools.partial(HessenbergSubspace, problem, goal, accuracy, inner, with_adjoint)
        return self._begin(y, problem, goal, limits, build, show)


def hessenberg_tikhonov(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    eta: float = 1.01,
    *,
    flexible: bool = False,
    inner_iterations: int = 2,
    rule: str | None = None,
    mu: float | None = None,
    x0: Any = None,
    maxiter: int = 300,
    xtol: float | None = None,
    rtol: float | None = None,
    max_memory: float | None = None,
    callback: Callable[[Any], object] | None = None,
    show: bool = False,
) -> tuple[Array, SolveInfo]:
    """Tikhonov regularisation on the pivoted Hessenberg process: the baselines HT and FHT.

    It minimises the same objective as `gkb_tikhonov` over another subspace, and stops at the first
    step where the true residual can meet the discrepancy principle. The methods are reconstructed
    from the paper's short description of them.

    Parameters
    ----------
    op : operator or matrix
        It must be square. It needs an adjoint only with a fixed `mu`.
    b, noise_norm, eta
        As in `gkb_tikhonov`. One of `noise_norm` and `mu` is required.
    flexible : bool, optional
        FHT: precondition each step with BiCGSTAB.
    inner_iterations : int, optional
        The number of those BiCGSTAB steps.
    rule : {"discrepancy"}, optional
        The only rule, as the others rest on Golub-Kahan quadrature.
    mu, x0, maxiter, xtol, rtol, callback, show : optional
        As in `gkb_tikhonov`.
    max_memory : int, optional
        Bytes for the bases; by default half of what is available. The solver stops there.

    Returns
    -------
    x : numpy.ndarray
        The solution, shaped as in `gkb_tikhonov`.
    info : SolveInfo
        The chosen `mu`, the true residual, and whether the solver converged.

    Examples
    --------
    >>> from pylops_tensor import hessenberg_tikhonov
    >>> from pylops_tensor.problems import collocation_example
    >>> example = collocation_example(20, level=0.01, rng=0)
    >>> x, info = hessenberg_tikhonov(example.op, example.b, example.noise_norm, flexible=True)
    >>> info.converged, x.shape
    (True, (20, 20, 20))
    """
    goal = Goal.checked(noise_norm, eta, rule, mu, ("discrepancy",))
    limits = Limits.checked(goal, maxiter, xtol, rtol, max_memory)
    inner = inner_steps(flexible, inner_iterations)
    solver = _HessenbergTikhonov(op)._calling(callback)
    return solver.solve(b, goal, limits, inner, x0=x0, show=show)
