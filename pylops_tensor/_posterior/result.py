"""The object that `posterior` returns."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops

from .._checks import whole_number
from .._operators.algebra import Operator
from .._operators.foreign import Action, by_columns, by_parts
from .._run.info import ConvergenceWarning, SolveInfo
from .._structure.eigenbases import along_axes
from .._typing import Array, Shape
from .covariance import Covariance
from .sampled import STEPS

_LEFT_OUT = (
    "Nothing constrains x where std() is infinite, and this leaves that uncertainty out. Use "
    "penalty='auto', which holds all of x."
)
UNCONVERGED = (
    "The solves behind these error bars have not converged, so they may be too small. Raise "
    f"maxiter above {STEPS}; or use penalty='auto', a larger mu, or double precision."
)


@dataclass(frozen=True)
class Units:
    """From a `Covariance` to the caller's terms."""

    sigma: float  # of a real datum
    gain: float  # of the operator
    roots: list[Array] | None  # of the prior's covariance
    data_size: int  # real numbers
    objective: float  # over the squared sigma
    log_weights: float


class _Hermitian(Operator):
    def __init__(self, product: Action, dims: Shape, dtype: np.dtype) -> None:
        super().__init__(dtype=dtype, dims=dims, dimsd=dims, name="C")
        self._action = product

    def _apply(self, columns: Any, adjoint: bool) -> Array:
        return by_columns(self._action, columns)


class Posterior:
    """What is known of x, given the data. It comes from `posterior`.

    Attributes
    ----------
    mean : numpy.ndarray
        Tikhonov's solution.
    info : SolveInfo
        Its record. ``info.assumed["sigma"]`` is the deviation of the weighted noise, and
        ``info.message`` says how the covariance is computed.
    accuracy : float
        The relative error of `std`, as a root mean square. 0 if it is exact.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import posterior
    >>> post = posterior(np.eye(2), [2, 4], 2**0.5, penalty=None, mu=1)
    >>> post.mean, post.std() ** 2, post.sample(5, rng=0).shape
    (array([1., 2.]), array([0.5, 0.5]), (5, 2))
    """

    def __init__(self, mean: Array, info: SolveInfo, covariance: Covariance, units: Units) -> None:
        self.mean, self.info, self.accuracy = mean, info, covariance.accuracy
        self._covariance, self._units = covariance, units

    def std(self) -> Array:
        """The standard deviation of each entry, in the shape of `mean`.

        It is infinite where nothing constrains x. For a complex x it is that of the modulus of the
        error.
        """
        return self._deviations.copy()

    def sample(self, count: int = 1, rng: Any = None) -> Array:
        """Draw solutions that fit both data and prior. Unconstrained directions stay at the mean.

        Parameters
        ----------
        count : int, optional
            The length of the result's first axis.
        rng : int or numpy.random.Generator, optional
            A seed.
        """
        rng, units = np.random.default_rng(rng), self._units
        samples = np.empty((whole_number(count, "count"), *self.mean.shape), self.mean.dtype)
        for each in samples:
            with self._covariance.lock():
                step = along_axes(units.roots, self._covariance.draw(rng)).reshape(each.shape)
            each[...] = self.mean + units.sigma / units.gain * step
        self._warn_of_null_space()
        self._warn_unless_converged()
        return samples

    @property
    def covariance(self) -> pylops.LinearOperator:
        """The covariance of x, as an operator. It leaves out unconstrained directions."""
        self._warn_of_null_space()
        product = self._apply if self.mean.dtype.kind == "c" else by_parts(self._apply)
        return _Hermitian(product, self.mean.shape, np.result_type(self.mean, float))

    @functools.cached_property
    def log_evidence(self) -> float:
        """The logarithm of the probability density of `b`, under the prior and the noise.

        The prior is flat, with density 1, along what the penalty leaves free. So compare it only
        between penalties that leave the same free.
        """
        with self._covariance.lock():
            units, (volume, free) = self._units, self._covariance.volume()
        self._warn_unless_converged()
        if not units.sigma:
            return math.inf
        volume += 2 * free * math.log(units.gain)
        spread = (units.data_size - free) * (math.log(2 * math.pi) + 2 * math.log(units.sigma))
        return units.log_weights - (spread + volume + units.objective) / 2

    @functools.cached_property
    def _deviations(self) -> Array:
        units = self._units
        with self._covariance.lock():
            deviations = np.sqrt(self._covariance.variances(units.roots))
        np.multiply(deviations, units.sigma / units.gain, deviations, where=deviations < np.inf)
        self._warn_unless_converged()
        return deviations.astype(self.mean.real.dtype).reshape(self.mean.shape)

    def _apply(self, x: Array) -> Array:
        units, is_complex = self._units, self.mean.dtype.kind == "c"
        back = units.roots and [root.conj().T for root in units.roots]
        right = along_axes(back, np.array(x, complex if is_complex else float))
        with self._covariance.lock():
            solved = along_axes(units.roots, self._covariance.solve(right))
        self._warn_unless_converged()
        return (1 + is_complex) * (units.sigma / units.gain) ** 2 * solved

    def _warn_of_null_space(self) -> None:
        if self._covariance.has_null_space:
            warnings.warn(_LEFT_OUT, ConvergenceWarning, stacklevel=3)

    def _warn_unless_converged(self) -> None:
        if not self._covariance.has_converged:
            warnings.warn(UNCONVERGED, ConvergenceWarning, stacklevel=3)
