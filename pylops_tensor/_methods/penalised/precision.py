"""``H = A'A + mu L'L`` by its products: the inverse of the covariance of x, for noise of size 1."""

import functools
import math

import numpy as np

from ..._kernels.vectors import as_real
from ..._krylov.conjugate_gradients import ConjugateGradients
from ..._krylov.spaces import Space
from ..._typing import Array
from .deflation import preconditioner_for
from .normal_equations import Inverse
from .pencil import Pencil


def white_noise(space: Space, rng: np.random.Generator) -> Array:
    noise = space.empty()
    as_real(noise)[:] = rng.standard_normal(space.real_dimension)
    return noise


class Precision:
    """`inverse` is a preconditioner; by default one is built."""

    def __init__(self, pencil: Pencil, mu: float, inverse: Inverse | None = None) -> None:
        self.pencil, self.mu, self.has_converged = pencil, mu, True
        self.inverse = inverse or preconditioner_for(pencil).inverse(mu)

    def of_penalty(self, x: Array) -> Array:
        product = np.zeros_like(x)
        self.pencil.add_penalty(x, product, self.mu)
        return product

    def __call__(self, x: Array) -> Array:
        return self.pencil.gram(x) + self.of_penalty(x)

    def solve(self, right: Array, rtol: float, steps: int, start: Array | None = None) -> Array:
        """`rtol` is the factor by which the residual falls, from that of the `start`."""
        op = self.pencil.op
        x = np.zeros_like(right) if start is None else start.copy()
        descent = right.copy() if start is None else right - self(start)
        goal = rtol * op.domain.norm(descent)
        times = functools.partial(self.pencil.normal_product, self.mu, op.range.empty())
        cg = ConjugateGradients(op.domain, times, self.inverse, x, descent)
        self.has_converged &= cg.solve(goal, steps)
        return x

    def noise(self, rng: np.random.Generator) -> Array:
        """With covariance H. The solution for it is a deviation from the posterior's mean."""
        pencil = self.pencil
        total = pencil.adjoint(white_noise(pencil.op.range, rng))
        size = math.sqrt(self.mu) / pencil.penalty_scale
        for part in pencil.penalty.parts:
            part.adjoint(white_noise(part.range, rng), total, size, total, 1.0)
        return total
