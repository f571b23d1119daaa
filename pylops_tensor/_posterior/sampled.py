"""An estimated covariance: each solve for random data and a random prior mean is an exact sample.

That is Papandreou and Yuille's perturb-and-MAP (2010).
"""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.integrate

from .._kernels import vectors
from .._kernels.locks import Lock
from .._methods.penalised.deflation import preconditioner_for
from .._methods.penalised.pencil import Pencil
from .._methods.penalised.precision import Precision, white_noise
from .._run.probes import probe_count
from .._structure.eigenbases import along_axes
from .._typing import Array
from .covariance import Covariance

_SAMPLES, _SHOWN_EVERY = 64, 8
_RTOL, _SAMPLE_RTOL = 1e-10, 1e-4  # of the residual
STEPS = 2000  # that a solve may take, unless maxiter is larger
_LOST = 0.02  # an entry of a null vector that is drawn from white noise
_STRIDE, _MOST_STRIDES, _LEVEL = 3.0, 30, 0.05  # of mu; and degrees of freedom


class Sampled(Covariance):
    method = f"{_SAMPLES} samples"
    accuracy = (2 * _SAMPLES) ** -0.5

    def __init__(
        self, pencil: Pencil, mu: float, maxiter: int, roots: list[Array] | None, show: bool
    ) -> None:
        self._pencil, self._show = pencil, show
        self._preconditioner = (
            preconditioner_for(pencil) if roots is None else _Jacobi(pencil, roots)
        )
        self._mu, self._steps = mu, max(STEPS, maxiter)
        self.lock = Lock()  # the maps keep work vectors, and so may the user's operator

    def __getstate__(self) -> dict[str, Any]:
        """The approximate inverse is a closure, and soon built again."""
        return {name: value for name, value in vars(self).copy().items() if name != "_precision"}

    def solve(self, right: Array) -> Array:
        return self._solve(self._precision, right, self._reachable(_RTOL))

    def draw(self, rng: np.random.Generator) -> Array:
        # The smaller mu is, the more of a sample hides in a small residual.
        rtol = _SAMPLE_RTOL * math.sqrt(min(self._mu, 1 / self._mu))
        return self._solve(self._precision, self._precision.noise(rng), self._reachable(rtol))

    def variances(self, roots: list[Array] | None) -> Array:
        rng = np.random.default_rng(0)
        counted = _with_progress() if self._show else range(_SAMPLES)
        variances = sum(abs(along_axes(roots, self.draw(rng))) ** 2 for _ in counted)
        variances = np.asarray(variances) / _SAMPLES
        if roots is None:
            is_absurd = variances * self._pencil.op.eps**1.5 > 1
            variances[is_absurd | self._are_unconstrained(rng)] = np.inf
            self.has_null_space = bool(np.isinf(variances).any())
        return variances

    def freedom(self) -> float:
        return self._freedom(self._precision)

    def volume(self) -> tuple[float, int]:
        """Its derivative in log(mu) is minus the freedom that the penalty can take away."""
        if not self._mu:  # there is no path from it to a heavy penalty
            return math.nan, 0
        mu, freedoms = self._mu, [self.freedom()]
        for stride in range(1, _MOST_STRIDES):
            freedoms.append(self._freedom(self._at(mu * _STRIDE**stride)))
            if mu * _STRIDE**stride > 1 and freedoms[-2] - freedoms[-1] < _LEVEL:
                break
        ramps, parts = self._pencil.ramps, 1 + self._pencil.op.domain.is_complex
        seen = np.linalg.eigvalsh(ramps.data[np.ix_(ramps.is_free, ramps.is_free)])
        seen = seen[seen > self._pencil.op.margin]
        total = scipy.integrate.simpson(np.subtract(freedoms, freedoms[-1]), dx=math.log(_STRIDE))
        return float(total + parts * np.log(seen).sum()), parts * seen.size

    @functools.cached_property
    def _precision(self) -> Precision:
        return self._at(self._mu)

    def _solve(self, precision: Precision, right: Array, rtol: float) -> Array:
        x = precision.solve(right, rtol, self._steps)
        self.has_converged &= precision.has_converged
        return x

    def _reachable(self, rtol: float) -> float:
        return max(rtol, self._pencil.op.margin)

    def _at(self, mu: float) -> Precision:
        return Precision(self._pencil, mu, self._preconditioner.inverse(mu))

    def _freedom(self, precision: Precision) -> float:
        total, count = 0.0, probe_count(self._pencil.op)
        for seed in range(count):
            signs = self._pencil.op.range.signs(seed)
            right = self._pencil.adjoint(signs)
            total += vectors.dot(right, self._solve(precision, right, _SAMPLE_RTOL)).real
        return total / count

    def _are_unconstrained(self, rng: np.random.Generator) -> Array:
        """A solve brings back all of a random vector but its part in the null space."""
        precision, pencil = self._precision, self._pencil
        probe = white_noise(pencil.op.domain, rng)
        lost = probe - self.solve(precision(probe))
        size = vectors.norm(lost)
        is_null = size > _LOST and vectors.norm(precision(lost)) <= pencil.op.eps**0.4 * size
        return is_null & (abs(lost) > _LOST * abs(lost).max() / 100)


class _Jacobi:
    """The columns of a prior's `roots` are orthogonal, and their lengths span many decades."""

    def __init__(self, pencil: Pencil, roots: list[Array]) -> None:
        lengths = functools.reduce(np.kron, (np.sum(abs(root) ** 2, axis=0) for root in roots))
        self._data, self._penalty = lengths / lengths.mean(), pencil.penalty_scale**-2

    def inverse(self, mu: float) -> Callable[[Array], Array]:
        gains = 1 / (self._data + mu * self._penalty)
        return lambda x: np.multiply(x, gains, dtype=x.dtype)


def _with_progress() -> Iterator[int]:
    start = time.perf_counter()
    for done in range(1, _SAMPLES + 1):
        yield done
        if done % _SHOWN_EVERY == 1 or done == _SAMPLES:
            spent = time.perf_counter() - start
            left = spent * (_SAMPLES / done - 1)
            print(
                f"std: sample {done} of {_SAMPLES}: {spent:.1f} s, about {left:.1f} s left",
                flush=True,
            )
