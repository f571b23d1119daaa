"""Preconditioned conjugate gradients on ``(A'A + mu L'L) x = A'b``, for one mu after another."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..._kernels import vectors
from ..._krylov.conjugate_gradients import ConjugateGradients
from ..._krylov.golub_kahan import Start
from ..._typing import Array
from .pencil import Pencil

_HARMLESS_SHARE = 0.1  # of the model of A'A, which the tolerances leave room for
_LARGEST_EIGENVALUE = 1e3  # that the least of a preconditioned matrix is believed to be
_DELAY, _DELAY_SLOWING = 2, 5  # steps whose gains stand for all later ones; and so many add one
_NOTHING = 1e-6  # of a gain that matters: what an exact preconditioner leaves after one step


Inverse: TypeAlias = Callable[[Array], Array]


class Preconditioner(abc.ABC):
    is_exact = False
    least_share = 1.0  # to which its model of A'A may shrink, where rows or columns are short

    @abc.abstractmethod
    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        """A positive definite approximation of ``(A'A + mu L'L + shift I)^-1``."""

    def cautious_inverse(self, mu: float, shift: float | None = None) -> Inverse | None:
        """One that is not much too small in any direction. None if `inverse` is not either."""
        if (share := float(self.least_share)) > _HARMLESS_SHARE:
            return None
        inverse = self.inverse(mu / share, shift)
        return lambda x: inverse(x) / share


Inverses: TypeAlias = Callable[[float], tuple[Inverse, Inverse | None]]


def inverses_of(preconditioner: Preconditioner) -> Inverses:
    """The plain and the cautious one, kept for the latest mu."""
    return functools.lru_cache(1)(
        lambda mu: (preconditioner.inverse(mu), preconditioner.cautious_inverse(mu))
    )


class NormalEquations:
    """For data of norm 1. Each solve starts from the solution `x` of the last.

    `glimpse` is what the `window` shows of the residual.
    """

    def __init__(
        self, pencil: Pencil, inverses: Inverses, data: Start, window: Callable[[Array], Array]
    ) -> None:
        self._window = window
        self._pencil, self._inverses, self._data = pencil, inverses, data
        self.x = pencil.op.domain.zeros()
        self.mu = math.nan
        self.norm = self.step_norm = 0.0  # of x, and of the last step
        self.residual = 1.0
        self.smallest_eigenvalue = math.inf  # of the preconditioned matrix, as far as seen

    def steps(self, mu: float) -> Iterator[None]:
        """Start from the true gradient. Yields then, and after each step, until nothing is left."""
        pencil, data_space = self._pencil, self._pencil.op.range
        if (mu := float(mu)) != self.mu:  # NumPy's would promote single precision
            self.mu, self.smallest_eigenvalue = mu, math.inf
        r, image = data_space.empty(), data_space.empty()
        vectors.divide(r, self._data(r), r)
        self.residual = pencil.op.forward(self.x, r, -1 / pencil.op_scale, r, 1.0)
        self._gradient = pencil.adjoint(r)
        roughness = pencil.add_penalty(self.x, self._gradient, -mu)
        self.objective = self.residual**2 + mu * roughness**2
        self.gains: list[float] = []  # by which each step has lowered the objective
        self._lanczos: list[tuple[float, float]] = []
        times = functools.partial(pencil.normal_product, mu, image)
        cg = ConjugateGradients(
            pencil.op.domain, times, self._inverses(mu)[0], self.x, self._gradient
        )
        while True:
            self.glimpse = self._window(r)
            self.correction = pencil.op.domain.norm(cg.correction)  # about the error
            if len(self.gains) == 1:
                self._left = pencil.op.domain.dot(self._gradient, cg.correction).real
            yield
            if not cg.step():
                return
            self.residual = data_space.norm(r, vectors.combine(-cg.length, image, 1, r, r))
            self.norm, self.step_norm = cg.norm, cg.step_norm
            self.gains.append(cg.length * cg.energy)
            self.objective -= self.gains[-1]
            self._lanczos.append((cg.length, cg.ratio))

    def is_within(self, error: float) -> bool:
        """Whether x is that close to the minimiser, by the gradient and the least Ritz value."""
        if self.correction > error * min(self.smallest_eigenvalue, _LARGEST_EIGENVALUE):
            return False
        if self._lanczos:
            lengths, ratios = np.transpose(self._lanczos)
            diagonal = 1 / lengths + ratios / np.r_[1, lengths[:-1]]
            beside = np.sqrt(ratios[1:]) / lengths[:-1]
            ritz = (
                float(eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0])
                if beside.size
                else diagonal[0]
            )
            self.smallest_eigenvalue = min(self.smallest_eigenvalue, ritz)
        if self.correction and not self.correction <= error * self.smallest_eigenvalue < math.inf:
            return False
        cautious = self._inverses(self.mu)[1]
        return cautious is None or self._pencil.op.domain.norm(cautious(self._gradient)) <= error

    def has_gained(self, energy: float) -> bool:
        """Whether the objective is within `energy` of its minimum, after Hestenes and Stiefel."""
        delay = _DELAY + len(self.gains) // _DELAY_SLOWING
        has_slowed = len(self.gains) >= delay and sum(self.gains[-delay:]) <= energy
        if not (has_slowed or (len(self.gains) == 1 and self._left <= _NOTHING * energy)):
            return False
        cautious, domain = self._inverses(self.mu)[1], self._pencil.op.domain
        return (
            cautious is None or domain.dot(self._gradient, cautious(self._gradient)).real <= energy
        )
