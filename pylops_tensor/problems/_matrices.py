"""Factors for test problems."""

import math

import numpy as np
import scipy.linalg

from .._checks import real_number, whole_number
from .._typing import Array


def gaussian_toeplitz(n: int, radius: int, sigma: float, *, normalize: bool = False) -> Array:
    """The banded matrix of a Gaussian blur.

    Parameters
    ----------
    n : int
        Order of the matrix.
    radius : int
        Entries further than this from the diagonal are 0.
    sigma : float
        Standard deviation of the Gaussian density that fills the band.
    normalize : bool, optional
        Scale the band so that full rows sum to 1.

    Returns
    -------
    numpy.ndarray
        A dense symmetric matrix. The operators detect its band.

    Examples
    --------
    >>> from pylops_tensor.problems import gaussian_toeplitz
    >>> gaussian_toeplitz(3, 1, 1.0).round(2)
    array([[0.4 , 0.24, 0.  ],
           [0.24, 0.4 , 0.24],
           [0.  , 0.24, 0.4 ]])
    """
    distance = np.arange(whole_number(radius, "radius") + 1)
    sigma = _positive(sigma, "sigma")
    density = np.exp(-0.5 * (distance / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
    return _symmetric_band(n, density, normalize)


def uniform_toeplitz(n: int, radius: int, *, normalize: bool = False) -> Array:
    """The banded matrix of a box blur.

    As in the paper, the ``2 radius + 1`` entries of a row are ``1 / (2 radius - 1)`` each, so
    that they sum to more than 1.

    Parameters
    ----------
    n : int
        Order of the matrix.
    radius : int
        Entries further than this from the diagonal are 0. At least 1, unless normalised.
    normalize : bool, optional
        Use ``1 / (2 radius + 1)``, so that full rows sum to 1.

    Returns
    -------
    numpy.ndarray
        A dense symmetric matrix. The operators detect its band.

    Examples
    --------
    >>> from pylops_tensor.problems import uniform_toeplitz
    >>> uniform_toeplitz(6, 2, normalize=True)[2]
    array([0.2, 0.2, 0.2, 0.2, 0.2, 0. ])
    """
    radius = whole_number(radius, "radius", at_least=0 if normalize else 1)
    height = 1 / (2 * radius + 1 if normalize else 2 * radius - 1)
    return _symmetric_band(n, np.full(radius + 1, height), normalize=False)


def collocation_matrix(n: int, length: float = 300) -> Array:
    """The Fourier collocation matrix of the second derivative on a periodic interval.

    Parameters
    ----------
    n : int
        Number of points. The matrix is singular if it is even.
    length : float, optional
        Length of the interval.

    Returns
    -------
    numpy.ndarray
        A dense symmetric matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor.problems import collocation_matrix
    >>> wave = np.sin(2 * np.pi * np.arange(8) / 8)
    >>> np.allclose(collocation_matrix(8, length=2 * np.pi) @ wave, -wave)
    True
    """
    n = whole_number(n, "n", at_least=1)
    distance = np.arange(1, n)
    # The smaller of the two equal angles keeps its sine accurate.
    sine = np.sin(np.pi * np.minimum(distance, n - distance) / n)
    column = np.r_[-(n**2 + 2) / 3, -2 * (-1.0) ** distance / sine**2]
    return scipy.linalg.toeplitz((np.pi / _positive(length, "length")) ** 2 * column)


def _symmetric_band(n: int, half: Array, normalize: bool) -> Array:
    column = np.zeros(whole_number(n, "n", at_least=1))
    column[: half.size] = half[:n] / (2 * half.sum() - half[0] if normalize else 1)
    return scipy.linalg.toeplitz(column)


def _positive(value: float, name: str) -> float:
    if real_number(value, name) == 0:
        raise ValueError(f"{name} must be positive, not 0.")
    return float(value)
