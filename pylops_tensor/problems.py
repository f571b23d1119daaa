"""Test matrices, noise, and the four examples of the paper.

The paper is Beik, Jbilou, Najafi-Kalyani and Reichel, arXiv:1907.08811.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ._checks import finite_array, real_number, whole_number
from ._kernels.vectors import norm
from ._operators.equations import Stein, Sylvester
from ._typing import Array

__all__ = [
    "Example",
    "add_noise",
    "collocation_example",
    "collocation_matrix",
    "color_stein_example",
    "cube_stein_example",
    "cube_sylvester_example",
    "gaussian_toeplitz",
    "uniform_toeplitz",
]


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


def add_noise(b: ArrayLike, level: float, rng: Any = None) -> tuple[Array, float]:
    """Add white Gaussian noise whose norm is exactly `level` times that of `b`.

    Parameters
    ----------
    b : array_like
        Clean data. Complex data gets complex noise.
    level : float
        Relative size of the noise: 0.01 is 1%.
    rng : numpy.random.Generator or int, optional
        A generator, or a seed for one.

    Returns
    -------
    noisy : numpy.ndarray
        A new array in the shape and precision of `b`.
    noise_norm : float
        The norm of the noise, as the solvers take it.

    Examples
    --------
    >>> from pylops_tensor.problems import add_noise
    >>> noisy, noise_norm = add_noise([3.0, 4.0], 0.1, rng=0)
    >>> noise_norm
    0.5
    """
    clean = finite_array(b, "b")
    noise_norm = real_number(level, "level") * norm(clean.reshape(-1))
    parts = np.random.default_rng(rng).standard_normal(clean.size * (1 + np.iscomplexobj(clean)))
    parts *= noise_norm / (norm(parts) or 1.0)
    noisy = parts.view(np.result_type(clean, np.float64)).reshape(clean.shape)
    noisy += clean
    return noisy.astype(clean.dtype, copy=False), noise_norm


@dataclass(frozen=True, eq=False)
class Example:
    """A test problem with a known solution.

    Attributes
    ----------
    op : Sylvester or Stein
        The operator.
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


def collocation_example(n: int = 100, level: float = 0.01, rng: Any = None) -> Example:
    """Example 1: a singular Sylvester equation of three dense collocation matrices.

    Parameters
    ----------
    n : int, optional
        The solution is standard normal, of shape ``(n, n, n)``. The paper has 100, 150 and 180.
    level, rng : optional
        As in `add_noise`.

    Returns
    -------
    Example

    Examples
    --------
    >>> from pylops_tensor.problems import collocation_example
    >>> collocation_example(10, rng=0).b.shape
    (10, 10, 10)
    """
    rng = np.random.default_rng(rng)
    op = Sylvester([collocation_matrix(n)] * 3)
    return _degrade(op, rng.standard_normal(op.dims), level, rng)


def cube_sylvester_example(cube: ArrayLike, level: float = 0.01, rng: Any = None) -> Example:
    """Example 2: a hyperspectral cube under a Sylvester operator of box blurs.

    Parameters
    ----------
    cube : array_like
        The solution, with three axes. The paper's has shape ``(1019, 1337, 33)``.
    level, rng : optional
        As in `add_noise`.

    Returns
    -------
    Example

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor.problems import cube_sylvester_example
    >>> cube_sylvester_example(np.ones((8, 9, 5)), rng=0).op.dims
    (8, 9, 5)
    """
    solution = _three_way(cube, "cube")
    factors = list(map(uniform_toeplitz, solution.shape, (2, 2, 3)))
    return _degrade(Sylvester(factors, dtype=solution.dtype), solution, level, rng)


def color_stein_example(image: ArrayLike, level: float = 0.01, rng: Any = None) -> Example:
    """Example 3: a colour image under a Stein operator of one Gaussian and two box blurs.

    Parameters
    ----------
    image : array_like
        The solution, with colour last. The paper's has shape ``(576, 787, 3)``.
    level, rng : optional
        As in `add_noise`.

    Returns
    -------
    Example

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor.problems import color_stein_example
    >>> color_stein_example(np.ones((16, 20, 3)), rng=0).op.dims
    (16, 20, 3)
    """
    solution = _three_way(image, "image")
    rows, columns, colors = solution.shape
    factors = (
        gaussian_toeplitz(rows, 7, 2),
        uniform_toeplitz(columns, 2),
        uniform_toeplitz(colors, 2),
    )
    return _degrade(Stein(factors, dtype=solution.dtype), solution, level, rng)


def cube_stein_example(cube: ArrayLike, level: float = 0.01, rng: Any = None) -> Example:
    """Example 4: a hyperspectral cube under a Stein operator of box blurs.

    Parameters
    ----------
    cube : array_like
        The solution, with three axes. The paper's has shape ``(1019, 1337, 33)``.
    level, rng : optional
        As in `add_noise`.

    Returns
    -------
    Example

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor.problems import cube_stein_example
    >>> cube_stein_example(np.ones((8, 9, 5)), rng=0).op.dims
    (8, 9, 5)
    """
    solution = _three_way(cube, "cube")
    factors = list(map(uniform_toeplitz, solution.shape, (12, 2, 6)))
    return _degrade(Stein(factors, dtype=solution.dtype), solution, level, rng)


def _symmetric_band(n: int, half: Array, normalize: bool) -> Array:
    column = np.zeros(whole_number(n, "n", at_least=1))
    column[: half.size] = half[:n] / (2 * half.sum() - half[0] if normalize else 1)
    return scipy.linalg.toeplitz(column)


def _positive(value: float, name: str) -> float:
    if real_number(value, name) == 0:
        raise ValueError(f"{name} must be positive, not 0.")
    return float(value)


def _three_way(value: ArrayLike, name: str) -> Array:
    tensor = finite_array(value, name)
    if tensor.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has shape {tensor.shape}.")
    return tensor


def _degrade(op: Any, solution: Array, level: float, rng: Any) -> Example:
    return Example(op, *add_noise(op @ solution, level, rng), solution)
