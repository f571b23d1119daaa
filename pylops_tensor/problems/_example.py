"""Noise, and a problem whose solution is known."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike

from .._checks import finite_array, real_number
from .._kernels.vectors import norm
from .._typing import Array


def add_noise(
    b: ArrayLike, level: float, rng: Any = None, *, correlation: ArrayLike = 0.0
) -> tuple[Array, float]:
    """Add Gaussian noise whose norm is exactly `level` times that of `b`.

    Parameters
    ----------
    b : array_like
        Clean data. Complex data gets complex noise.
    level : float
        Relative size of the noise: 0.01 is 1%.
    rng : numpy.random.Generator or int, optional
        A generator, or a seed for one.
    correlation : float or sequence of float, optional
        That of neighbours, strictly between -1 and 1: one for all axes, or one for each. By
        default the noise is white.

    Returns
    -------
    noisy : numpy.ndarray
        A new array in the shape and precision of `b`.
    noise_norm : float
        The norm of the noise, as the solvers take it.

    Notes
    -----
    Along each axis the noise is a stationary autoregression of order 1. Entries that lie ``k``
    apart have the correlation ``correlation ** k``.

    Examples
    --------
    >>> from pylops_tensor.problems import add_noise
    >>> noisy, noise_norm = add_noise([3.0, 4.0], 0.1, rng=0, correlation=0.6)
    >>> noise_norm
    0.5
    """
    clean = finite_array(b, "b")
    noise_norm = real_number(level, "level") * norm(clean.reshape(-1))
    correlations = _one_for_each_axis(correlation, clean.ndim)
    parts = np.random.default_rng(rng).standard_normal((*clean.shape, 1 + np.iscomplexobj(clean)))
    for axis in np.flatnonzero(correlations).tolist():
        parts = _autoregression(parts, correlations[axis], axis)
    parts = parts.reshape(-1)
    parts *= noise_norm / (norm(parts) or 1.0)
    noisy = parts.view(np.result_type(clean, np.float64)).reshape(clean.shape)
    noisy += clean
    return noisy.astype(clean.dtype, copy=False), noise_norm


def _one_for_each_axis(correlation: ArrayLike, ndim: int) -> Array:
    values = finite_array(correlation, "correlation")
    if values.dtype.kind == "c" or values.shape not in ((), (ndim,)) or (abs(values) >= 1).any():
        raise ValueError(
            "correlation must lie strictly between -1 and 1, and be one number or one for each of "
            f"the {ndim} axes of b, not {correlation!r}."
        )
    return np.broadcast_to(values, ndim)


def _autoregression(white: Array, correlation: float, axis: int) -> Array:
    """The first entry stays as it is, so that all have the variance 1."""
    innovation = math.sqrt(1 - correlation**2)
    state = (1 - innovation) * np.split(white, [1], axis)[0]
    return scipy.signal.lfilter([innovation], [1, -correlation], white, axis, state)[0]


@dataclass(frozen=True, eq=False)
class Example:
    """A test problem with a known solution.

    Attributes
    ----------
    op : operator or numpy.ndarray
        The operator; for an integral equation, its matrix.
    b : numpy.ndarray
        ``op @ solution`` plus noise.
    noise_norm : float
        The norm of that noise.
    solution : numpy.ndarray
        The exact solution.

    Examples
    --------
    >>> from pylops_tensor.problems import collocation_example
    >>> example = collocation_example(4, level=0.01, rng=0)
    >>> example.error(0.5 * example.solution)
    0.5
    """

    op: Any
    b: Array
    noise_norm: float
    solution: Array

    def error(self, x: ArrayLike) -> float:
        """The distance from `x` to the solution, relative to the solution's norm."""
        truth = self.solution.reshape(-1)
        return norm(np.ravel(x) - truth) / norm(truth)


def degraded(op: Any, solution: Array, level: float, rng: Any) -> Example:
    return Example(op, *add_noise(op @ solution, level, rng), solution)
