"""The field's integral equations of the first kind, each by the midpoint rule."""

from typing import Any

import numpy as np
import scipy.linalg

from .._checks import whole_number
from .._typing import Array
from ._example import Example, degraded


def shaw(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Shaw's image restoration in one dimension: light through a slit. Severely ill-posed.

    Parameters
    ----------
    n : int
        The number of unknowns, and of data. At least 3.
    level, rng : optional
        As in `add_noise`.

    Returns
    -------
    Example

    Notes
    -----
    On :math:`[-\pi/2, \pi/2]`, with :math:`u = \pi (\sin s + \sin t)`, the kernel is
    :math:`(\cos s + \cos t)^2 (\sin u / u)^2`. The solution is
    :math:`2 e^{-6 (t - 0.8)^2} + e^{-2 (t + 0.5)^2}`.

    References
    ----------
    C. B. Shaw, J. Math. Anal. Appl. 37 (1972), 83-112.

    Examples
    --------
    >>> from pylops_tensor.problems import shaw
    >>> shaw(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, -np.pi / 2, np.pi / 2)
    kernel = ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2
    solution = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return degraded(step * kernel, solution, level, rng)


def baart(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Baart's equation. Severely ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    The kernel is :math:`e^{s \cos t}`, for :math:`s` in :math:`[0, \pi/2]` and :math:`t` in
    :math:`[0, \pi]`. The solution is :math:`\sin t`, and the data :math:`2 \sinh(s) / s`.

    References
    ----------
    M. L. Baart, IMA J. Numer. Anal. 2 (1982), 241-247.

    Examples
    --------
    >>> from pylops_tensor.problems import baart
    >>> baart(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, 0, np.pi)
    kernel = np.exp(s / 2 * np.cos(t))
    solution = np.sin(t)
    return degraded(step * kernel, solution, level, rng)


def foxgood(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Fox and Goodwin's equation. Severely ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    On :math:`[0, 1]`, the kernel is :math:`\sqrt{s^2 + t^2}`. The solution is :math:`t`, and the
    data :math:`((1 + s^2)^{3/2} - s^3) / 3`.

    References
    ----------
    C. T. H. Baker, The Numerical Treatment of Integral Equations (1977), 665.

    Examples
    --------
    >>> from pylops_tensor.problems import foxgood
    >>> foxgood(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, 0, 1)
    kernel = np.hypot(s, t)
    solution = t
    return degraded(step * kernel, solution, level, rng)


def gravity(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Gravity surveying: a line of mass from its vertical field. Severely ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    On :math:`[0, 1]`, at the depth :math:`d = 1/4`, the kernel is
    :math:`d (d^2 + (s - t)^2)^{-3/2}`. The solution is :math:`\sin \pi t + \sin(2 \pi t) / 2`.

    References
    ----------
    G. M. Wing and J. D. Zahrt, A Primer on Integral Equations of the First Kind (1991), 17.

    Examples
    --------
    >>> from pylops_tensor.problems import gravity
    >>> gravity(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, 0, 1)
    depth = 0.25
    kernel = depth / (depth**2 + (s - t) ** 2) ** 1.5
    solution = np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2
    return degraded(step * kernel, solution, level, rng)


def deriv2(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""The second derivative of noisy data. Mildly ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    On :math:`[0, 1]`, the kernel is Green's function :math:`\min(s, t) (\max(s, t) - 1)`. The
    solution is :math:`t`, and the data :math:`(s^3 - s) / 6`.

    References
    ----------
    L. M. Delves and J. L. Mohamed, Computational Methods for Integral Equations (1985), 310.

    Examples
    --------
    >>> from pylops_tensor.problems import deriv2
    >>> deriv2(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, 0, 1)
    kernel = np.minimum(s, t) * (np.maximum(s, t) - 1)
    solution = t
    return degraded(step * kernel, solution, level, rng)


def phillips(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Phillips's convolution of a bump with itself. Mildly ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    Let :math:`\phi(t) = 1 + \cos(\pi t / 3)` for :math:`|t| < 3`, and 0 elsewhere. On
    :math:`[-6, 6]`, the kernel is :math:`\phi(s - t)` and the solution :math:`\phi(t)`.

    References
    ----------
    D. L. Phillips, J. ACM 9 (1962), 84-97.

    Examples
    --------
    >>> from pylops_tensor.problems import phillips
    >>> phillips(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, -6, 6)
    kernel = _bump(s - t)
    solution = _bump(t)
    return degraded(step * kernel, solution, level, rng)


def heat(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""The inverse heat equation: a surface's temperature from that inside the body.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    It is a Volterra equation on :math:`[0, 1]`, whose kernel at the delay :math:`d = s - t > 0` is
    :math:`e^{-1 / (4 d)} / (2 \sqrt{\pi d^3})`. Each :math:`s` is the end of a cell. The solution
    is Hansen's pulse: with :math:`u = 20 t`, it is :math:`3 u^2 / 16` up to 2, then
    :math:`3/4 + (u - 2)(3 - u)` up to 3, then :math:`3 e^{6 - 2 u} / 4` up to 10, and then 0.

    References
    ----------
    A. S. Carasso, SIAM J. Appl. Math. 42 (1982), 558-574.

    Examples
    --------
    >>> from pylops_tensor.problems import heat
    >>> heat(40, rng=0).op.shape
    (40, 40)
    """
    _, t, step = _midpoints(n, 0, 1)
    response = np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi * t**3))
    kernel = scipy.linalg.toeplitz(response, np.zeros_like(t))
    u = 20 * t
    pieces = 3 * u**2 / 16, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(6 - 2 * u)
    solution = np.select([u < 2, u < 3, u < 10], pieces)
    return degraded(step * kernel, solution, level, rng)


def wing(n: int, level: float = 0.01, rng: Any = None) -> Example:
    r"""Wing's equation, whose solution jumps. Severely ill-posed.

    Parameters
    ----------
    n, level, rng
        As in `shaw`.

    Returns
    -------
    Example

    Notes
    -----
    On :math:`[0, 1]`, the kernel is :math:`t e^{-s t^2}`. The solution is 1 between 1/3 and 2/3,
    and 0 elsewhere. The data is :math:`(e^{-s/9} - e^{-4s/9}) / (2 s)`.

    References
    ----------
    G. M. Wing and J. D. Zahrt, A Primer on Integral Equations of the First Kind (1991), 109.

    Examples
    --------
    >>> from pylops_tensor.problems import wing
    >>> wing(40, rng=0).op.shape
    (40, 40)
    """
    s, t, step = _midpoints(n, 0, 1)
    kernel = t * np.exp(-s * t**2)
    solution = 1.0 * (abs(t - 1 / 2) < 1 / 6)
    return degraded(step * kernel, solution, level, rng)


def _midpoints(n: int, start: float, stop: float) -> tuple[Array, Array, float]:
    """Those of `n` cells, as a column and as a row, and the width of a cell."""
    step = (stop - start) / whole_number(n, "n", at_least=3)
    points = start + step * (np.arange(n) + 0.5)
    return points[:, None], points, step


def _bump(t: Array) -> Array:
    return np.where(abs(t) < 3, 1 + np.cos(np.pi * t / 3), 0)
