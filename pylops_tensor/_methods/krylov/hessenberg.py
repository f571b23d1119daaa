"""The paper's baselines: Tikhonov regularisation on the Hessenberg subspace (HT and FHT)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..._checks import whole_number
from ..._krylov.basis import Basis
from ..._krylov.hessenberg import Hessenberg
from ..._problem.labels import by_label
from ..._problem.options import ParameterChoice, Stopping
from ..._problem.system import LinearSystem, check_square_system, check_system
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.discrepancy import match_residual
from ..._run import verdicts
from ..._run.info import SolveInfo, Status, Verdict
from ..._run.iterate import Iterate, Subspace
from ..._run.probes import shorter_fit, steps_to_check
from ..._run.run import Run, Steps
from ..._run.solver import solve_watched
from ..._typing import Array
from .verification import Verifier

_BREAKDOWN = " The Hessenberg process can also break down early, which gkb_tikhonov does not."
_WORK_VECTORS = 9
_ROUNDING = 16  # times the precision: the error of a squared norm
_TOO_LONG: Verdict = (
    Status.INACCURATE,
    "x fits b, but so does a solution of less than half its norm, which this subspace does not "
    "hold. Use gkb_tikhonov.",
)


def hessenberg_method(run: Run, inner: int, with_adjoint: Callable[[], LinearSystem]) -> Steps:
    system, choice, stopping, history = run.system, run.choice, run.stopping, run.history
    krylov = HessenbergSubspace(system, run.capacity, inner)
    verifier, y = Verifier(krylov, choice, stopping), np.zeros(0)
    while True:
        if not verifier.has_lowered_band:
            yield
            krylov.extend()
        if krylov.steps == 0:
            return verifier.verify(history.latest, False) or verdicts.NOT_STATIONARY

        values, data, right = krylov.singular_expansion()
        squares = np.pad(values, (0, len(data) - len(values))) ** 2
        counts = np.r_[np.ones(len(data) - 1), system.b.size - len(data) + 1]
        curve = Spectrum(squares, np.abs(data) ** 2, counts * (1 + system.op.range.is_complex))
        if choice.mu is None:
            mu = match_residual(curve, verifier.band.high)
            is_last = mu > 0 or krylov.exhausted or krylov.steps >= history.limit
            if is_last and (revised := choice.allowing_for_chance(curve, system)) is not choice:
                run.choice = choice = revised
                verifier = Verifier(krylov, choice, stopping)
                mu = match_residual(curve, verifier.band.high)
        else:
            mu = choice.mu / krylov.scale / krylov.scale
        positive, previous = max(mu, VANISHING), np.pad(y, (0, krylov.steps - len(y)))
        y = right @ (data[: len(values)] * values / (values**2 + positive))
        residual = math.sqrt(curve.norms(np.array([positive])).residual[0])
        iterate = history.record(krylov.iterate(mu, y, residual, curve))

        # The gradient is unknown here, so a fixed mu is verified once x settles.
        has_settled = np.linalg.norm(y - previous) <= stopping.accuracy(system) * iterate.length
        if verdict := verifier.verify(iterate, mu > 0 if choice.mu is None else bool(has_settled)):
            break

    if verdict[0] is Status.NOISE_UNREACHABLE:
        return verdict[0], verdict[1] + _BREAKDOWN
    if choice.mu is None and verdict == verdicts.success(iterate, choice):
        steps = min(steps_to_check(krylov.steps), run.capacity)
        iterate.form = functools.partial(np.asarray, iterate.x)  # lets the bases go
        del krylov, verifier
        return _TOO_LONG if _is_needlessly_long(iterate, choice, with_adjoint, steps) else verdict
    return verdict


def _is_needlessly_long(
    iterate: Iterate, choice: ParameterChoice, with_adjoint: Callable[[], LinearSystem], steps: int
) -> bool:
    """The subspace is made of b itself, noise included, and need not hold a good solution."""
    try:
        system = with_adjoint()
    except TypeError:
        return False
    residual = (choice.ceiling(system) or 0.0) / system.data_norm
    length = iterate.length * (system.data_norm / iterate.scale)
    return not system.op.adjoint_is_wrong and shorter_fit(
        system.op, system.first_residual, residual, length / 2, steps
    )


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
        is_independent = rest > _ROUNDING * self._eps * square.real
        corner = math.sqrt(rest) if is_independent else 0.0
        self.r = np.block([[self.r, column[:, None]], [np.zeros(len(column)), corner]])
        return bool(is_independent)


class HessenbergSubspace(Subspace):
    """D and Z are not orthonormal, so the projected problem is posed through their R factors.

    Then its residual and its penalty are those of the full problem.
    """

    def __init__(self, system: LinearSystem, capacity: int, inner_iterations: int) -> None:
        super().__init__(system)
        op = system.op
        steps = max(0, capacity - 1) // (2 if inner_iterations else 1)
        self._process = process = Hessenberg(op, system.first_residual, steps, inner_iterations)
        self._d_factor = _Cholesky(process.d_basis, op.eps)
        self._d_factor.add(process.d)
        self._z_factor = _Cholesky(process.z_basis, op.eps) if inner_iterations else self._d_factor
        self._phase = process.start_pivot / abs(process.start_pivot)

    def extend(self) -> None:
        process = self._process
        process.step()
        if self._z_factor is not self._d_factor and not self._z_factor.add(process.z):
            self.exhausted = True
            return
        self.exhausted = process.exhausted or not self._d_factor.add(process.d)
        self.steps += 1
        if self.steps == 1:
            self.scale = math.hypot(*np.abs(self._projection()[:, 0])) or 1.0

    def overlap(self, x: Array) -> complex:
        dots = self._process.z_basis.dots(x)[: self.steps]
        return scipy.linalg.solve_triangular(self._z_triangle(), dots, trans="C")[-1]

    def add_combination(self, y: Array, out: Array) -> None:
        self._process.z_basis.add_combination(
            scipy.linalg.solve_triangular(self._z_triangle(len(y)), y), out
        )

    def singular_expansion(self) -> tuple[Array, Array, Array]:
        """The small problem's singular values, the data's coefficients, and the right vectors."""
        left, values, right = np.linalg.svd(self._projection() / self.scale)
        self.operator_norm = float(values[0])
        values[values <= self.system.op.margin * values[0]] = 0
        return values, self._phase * left[0].conj(), right.conj().T

    def _z_triangle(self, steps: int | None = None) -> Array:
        k = self.steps if steps is None else steps
        return self._z_factor.r[:k, :k]

    def _projection(self) -> Array:
        """The operator between the orthonormalised bases: ``R_D H R_Z^-1``."""
        r_d = self._d_factor.r
        product = r_d @ self._process.matrix()[: len(r_d), : self.steps]
        return scipy.linalg.solve_triangular(self._z_triangle(), product.T, trans="T").T


def inner_steps(flexible: bool, inner_iterations: int) -> int:
    steps = whole_number(inner_iterations, "inner_iterations", at_least=1)
    return steps if flexible else 0


@by_label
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
    accelerate: bool = True,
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
    mu, x0, maxiter, xtol, rtol, callback, show, accelerate : optional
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
    choice = ParameterChoice.checked(noise_norm, eta, rule, mu, ("discrepancy",))
    stopping = Stopping.checked(choice, maxiter, xtol, rtol, max_memory)
    inner, with_adjoint = (
        inner_steps(flexible, inner_iterations),
        lambda: check_system(op, b, x0, True, accelerate),
    )
    system = check_square_system(op, b, x0, choice.mu is not None, accelerate)
    method = functools.partial(hessenberg_method, inner=inner, with_adjoint=with_adjoint)
    run = Run(method, system, choice, stopping, _WORK_VECTORS)
    return solve_watched(op, b, run, "HessenbergTikhonov", callback, show)
