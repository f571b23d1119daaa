"""The error bars of a curve under ``penalty="auto"``: the second moment of a mixture."""

import numpy as np
import scipy.fft

from .._krylov.spaces import Space
from .._methods.penalised.average import Spread
from .._methods.penalised.precision import white_noise
from .._typing import Array
from .covariance import Covariance


class Averaged(Covariance):
    """The evidence and the freedom are those of the `nearest` penalty, which gives the mean."""

    method = "an average over penalties"

    def __init__(self, domain: Space, spread: Spread, nearest: Covariance) -> None:
        values, basis = np.linalg.eigh(spread.block)
        self._root = (basis * values.clip(0) ** 0.5) @ basis.conj().T
        self._domain, self._tail, self._nearest = domain, spread.tail, nearest

    def solve(self, right: Array) -> Array:
        halfway = self._times_root(scipy.fft.dct(right, norm="ortho"))
        return scipy.fft.idct(self._times_root(halfway), norm="ortho")

    def draw(self, rng: np.random.Generator) -> Array:
        return scipy.fft.idct(self._times_root(white_noise(self._domain, rng)), norm="ortho")

    def variances(self, roots: list[Array] | None) -> Array:
        size = self._domain.size
        slow = sum(abs(scipy.fft.idct(each, n=size, norm="ortho")) ** 2 for each in self._root.T)
        # A squared cosine is a constant, plus a cosine of twice the frequency.
        tail = np.pad(self._tail, (len(self._root), 0))
        doubled = scipy.fft.fft(tail * np.exp(-1j * np.pi * np.arange(size) / size)).real
        return (1 + self._domain.is_complex) * (slow + (tail.sum() + doubled) / size)

    def freedom(self) -> float:
        return self._nearest.freedom()

    def volume(self) -> tuple[float, int]:
        with self._nearest.lock():
            volume = self._nearest.volume()
        self.has_converged = self._nearest.has_converged
        return volume

    def _times_root(self, cosines: Array) -> Array:
        slow, fast = np.split(cosines, [len(self._root)])
        return np.r_[self._root @ slow, self._tail**0.5 * fast]
