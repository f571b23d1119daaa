"""Tikhonov's method in general form, where one Kronecker basis makes A'A and L'L diagonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._rules.bracketing import Span
from ..._rules.curves import VANISHING, Histogram, Spectrum
from ..._run.run import History
from ..._structure.eigenbases import Eigenbasis, along_axes, may_commute, sum_of_products
from ..._structure.kronecker_sum import KroneckerSum
from ..._typing import Array
from ..window import Window
from .decomposed import Decomposed
from .pencil import Pencil
from .scaled_problem import ScaledProblem

_LONGEST_AXIS = 3000
_NULL = 1e-14  # of the largest eigenvalue


@dataclass(frozen=True)
class SharedBasis:
    """`data` and `penalty` are the eigenvalues of a pencil's A'A and L'L in the unitary `bases`."""

    bases: list[Array]
    data: Array
    penalty: Array

    @classmethod
    def of(cls, pencil: Pencil, op: KroneckerSum) -> SharedBasis | None:
        """`op` is A, before its scaling."""
        rough = pencil.penalty.gram
        op = (rough and rough.factors and op.on_axes(rough.dims)) or op
        dims = op.dims
        if rough is None or max(dims) > _LONGEST_AXIS or not pencil.op.is_complex_linear:
            return None
        if not rough.factors:
            rough = KroneckerSum.product(dims, {}).scaled(sum(c for c, _ in rough.terms))
        gram = op.adjoint().times(op)
        if gram is None or gram.dims != dims or rough.dims != dims:
            return None
        terms, bases, values = gram.terms + rough.terms, [], []
        for axis, n in enumerate(dims):
            factors = [term.factors[axis] for term in terms]
            if not may_commute(factors) or not (found := Eigenbasis.of(factors, n, is_normal=True)):
                return None
            bases.append(np.eye(n) if found.right is None else found.right)
            values.append(found.values)
        coefficients = np.array([c for c, _ in terms])
        is_data = np.arange(len(terms)) < len(gram.terms)
        data, penalty = (
            sum_of_products(coefficients * each, values).real.clip(0)
            for each in (is_data, ~is_data)
        )
        penalty = cls.without_rounding(penalty)
        data = np.where(penalty > 0, data, cls.without_rounding(data))
        return cls(bases, data / pencil.op_scale**2, penalty / pencil.penalty_scale**2)

    @staticmethod
    def without_rounding(values: Array) -> Array:
        return values * (values > _NULL * values.max())

    def analyse(self, x: Array) -> Array:
        return along_axes([basis.conj().T for basis in self.bases], x)

    def gains(self, mu: float) -> Array:
        """The eigenvalues of the pseudo-inverse of ``A'A + mu L'L``."""
        total = self.data + mu * self.penalty
        return 1 / np.where(total > 0, total, np.inf)


class InSharedBasis(Decomposed):
    """Working with A'A, it resolves singular values down to 1e-7."""

    name, takes_a_step = "spectral", False
    span = Span(1e-16, 1e22)

    def __init__(self, scaled: ScaledProblem, history: History, basis: SharedBasis) -> None:
        self.scaled, self.pencil, self._basis = scaled, scaled.pencil, basis
        self._coefficients = basis.analyse(self.pencil.adjoint(scaled.b))
        super().__init__(scaled, history, self._spectrum())

    def _spectrum(self) -> Spectrum:
        data, penalty, space = self._basis.data, self._basis.penalty, self.pencil.op.range
        parts, is_seen = 1 + self.pencil.op.domain.is_complex, data > _NULL * data.max()
        energies = is_seen * abs(self._coefficients) ** 2 / np.where(is_seen, data, 1)
        nullity = space.real_dimension - parts * np.count_nonzero(is_seen)
        outside = max(space.sum_of_squares(self.scaled.b) - energies.sum(), 0) if nullity else 0.0
        is_damped = is_seen & (penalty > 0)
        ratios = data[is_damped] / penalty[is_damped]
        largest = ratios.max(initial=VANISHING)
        histogram = Histogram()
        histogram.add(ratios / largest, energies[is_damped])
        binned = histogram.spectrum()
        return Spectrum(
            np.r_[largest * binned.values, 0],
            np.r_[binned.energies, outside],
            np.r_[parts * binned.counts, nullity],
        )

    def _synthesise(self, coefficients: Array) -> Array:
        y, dtype = along_axes(self._basis.bases, coefficients), self.pencil.op.domain.dtype
        return (y if dtype.kind == "c" else y.real).astype(dtype)

    def _misfits(self, data: Array, mu: Array, window: Window) -> Array:
        pencil = self.pencil
        pairs = [(b, self._basis.analyse(pencil.adjoint(b))) for b in data]
        misfits = [
            [window(b - pencil.forward(self._synthesise(gains * c))) for b, c in pairs]
            for gains in map(self._basis.gains, mu)
        ]
        return np.array(misfits)

    def _solution(self, mu: float) -> tuple[Array, float, float]:
        pencil, gains = self.pencil, self._basis.gains(mu)
        y = self._synthesise(gains * self._coefficients)
        misfit = self.scaled.b - pencil.forward(y)
        descent = pencil.adjoint(misfit)
        pencil.add_penalty(y, descent, -mu)
        step = gains * self._basis.analyse(descent)
        return y, pencil.op.range.norm(misfit), float(np.linalg.norm(step))

    def settle_null_space(self) -> bool:
        return not (self._basis.data + self._basis.penalty).all()
