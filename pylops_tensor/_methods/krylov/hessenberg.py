"""The paper's baselines: Tikhonov regularisation on the Hessenberg subspace (HT and FHT)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._checks import ROUNDING
from ..._krylov.basis import Basis
from ..._krylov.hessenberg import Hessenberg
from ..._problem.problem import Problem
from ..._problem.system import LinearSystem
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.rules import Rule
from ..._rules.stated_noise import StatedNoise
from ..._rules.survey import Choice, Exact, Units, without_signal
from ..._run.info import Status, Verdict
from ..._run.iterate import Iterate, Subspace
from ..._run.probes import shorter_fit, steps_to_check
from ..._run.run import History, Stepping
from ..._typing import Array
from .projected import Projected

_WORK_VECTORS = 9
_TOO_LONG: Verdict = (
    Status.INACCURATE,
    "x fits b, but so does a solution of less than half its norm, which this subspace does not "
    "hold. Use gkb_tikhonov.",
)


class HessenbergMethod(Projected):
    """Its curve is that of the subspace. `with_adjoint` gives the system once more, for a check."""

    name = "Hessenberg"
    subspace: HessenbergSubspace

    def __init__(
        self,
        problem: Problem,
        history: History,
        inner_iterations: int,
        with_adjoint: Callable[[], LinearSystem],
    ) -> None:
        super().__init__(problem, history)
        self._capacity = problem.stopping.basis_capacity(problem.system, _WORK_VECTORS)
        self.subspace = HessenbergSubspace(problem.system, self._capacity, inner_iterations)
        self._with_adjoint = with_adjoint
        self._y = np.zeros(0)
        self._step = math.inf

    def begin(self, rule: Rule) -> Stepping[None]:
        yield from self.extend()

    def extend(self) -> Stepping[None]:
        yield
        krylov, system = self.subspace, self.problem.system
        krylov.extend()
        if not krylov.steps:
            self.survey = without_signal(system.units)
            return
        self._expansion = values, data, _ = krylov.singular_expansion()
        squares = np.pad(values, (0, len(data) - len(values))) ** 2
        counts = np.r_[np.ones(len(data) - 1), system.b.size - len(data) + 1]
        curve = Spectrum(squares, np.abs(data) ** 2, counts * (1 + system.op.range.is_complex))
        is_last = krylov.exhausted or krylov.steps >= self.history.limit
        self.survey = _Growing(system.units._replace(operator=krylov.scale), curve, is_last)

    def project(self, mu: float) -> Iterate:
        (values, data, right), curve = self._expansion, self.survey.curve
        positive = max(mu, VANISHING)
        previous = np.pad(self._y, (0, self.subspace.steps - len(self._y)))
        self._y = y = right @ (data[: len(values)] * values / (values**2 + positive))
        self._step = float(np.linalg.norm(y - previous))
        residual = math.sqrt(curve.norms(np.array([positive])).residual[0])
        return self.subspace.iterate(mu, y, residual, curve)

    def may_be_the_minimiser(self, iterate: Iterate) -> bool:
        """The gradient is unknown here, so it is verified once x settles."""
        return self._step <= self.problem.rtol * iterate.length

    def objection(self, choice: Choice) -> Verdict | None:
        """The subspace is made of b itself, noise included, and need not hold a good solution."""
        iterate, ceiling = self.history.latest, self.history.rule.ceiling(self.survey.units)
        if ceiling is None:
            return None
        steps = min(steps_to_check(self.subspace.steps), self._capacity)
        iterate.form = functools.partial(np.asarray, iterate.x)  # lets the bases go
        del self.subspace
        try:
            system = self._with_adjoint()
        except TypeError:
            return None
        length = iterate.length * (system.data_norm / iterate.scale)
        is_too_long = not system.op.adjoint_is_wrong and shorter_fit(
            system.op, system.first_residual, ceiling / system.data_norm, length / 2, steps
        )
        return _TOO_LONG if is_too_long else None


class _Growing(Exact):
    def __init__(self, units: Units, spectrum: Spectrum, is_last: bool) -> None:
        super().__init__(units, spectrum)
        self._is_last = is_last

    def is_level(self, noise: StatedNoise, choice: Choice) -> bool:
        return (choice.is_settled or self._is_last) and super().is_level(noise, choice)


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
        is_independent = rest > ROUNDING * self._eps * square.real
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
