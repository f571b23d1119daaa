"""The four examples of Beik, Jbilou, Najafi-Kalyani and Reichel, arXiv:1907.08811."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import finite_array
from .._operators.equations import Stein, Sylvester
from .._typing import Array
from ._example import Example, degraded
from ._matrices import collocation_matrix, gaussian_toeplitz, uniform_toeplitz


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
    return degraded(op, rng.standard_normal(op.dims), level, rng)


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
    return degraded(Sylvester(factors, dtype=solution.dtype), solution, level, rng)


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
    return degraded(Stein(factors, dtype=solution.dtype), solution, level, rng)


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
    return degraded(Stein(factors, dtype=solution.dtype), solution, level, rng)


def _three_way(value: ArrayLike, name: str) -> Array:
    tensor = finite_array(value, name)
    if tensor.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has shape {tensor.shape}.")
    return tensor
