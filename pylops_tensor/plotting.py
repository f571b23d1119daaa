"""Plots of a solve. Each takes a Matplotlib `ax`, or makes one, and returns it."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "pylops_tensor.plotting needs Matplotlib. Install the extra pylops-tensor[plot], or run "
        "`pip install matplotlib`."
    ) from error

from ._api.processes import golub_kahan
from ._checks import axis_index, finite_array, numeric_array, with_precision
from ._posterior.result import Posterior
from ._problem.labels import by_label
from ._problem.structured_map import formula_behind
from ._problem.system import check_system
from ._rules.criteria import Upre
from ._rules.curves import VANISHING
from ._rules.sampled import SampledCurve
from ._run.info import ParameterCurve, SolveInfo, parameter_curve
from ._structure.decompositions import NotNormalError
from ._structure.diagonalisation import Diagonalisation, can_diagonalise
from ._typing import Array

__all__ = [
    "plot_band",
    "plot_before_after",
    "plot_convergence",
    "plot_parameter_choice",
    "plot_picard",
]

_MOST_POINTS = 300
_GUIDE: dict[str, Any] = {"color": "0.4", "linestyle": ":"}


def plot_convergence(info: SolveInfo, ax: Axes | None = None) -> Axes:
    """Plot the residual norm at each step, with the bounds closing on it.

    Parameters
    ----------
    info : SolveInfo
        From an iterative solver. For `gkb_tikhonov` the curves are the Gauss and Gauss-Radau
        bounds on the residual of the full problem, at each step's `mu`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pylops_tensor import gkb_tikhonov, plotting, problems
    >>> example = problems.collocation_example(20, rng=0)
    >>> x, info = gkb_tikhonov(example.op, example.b, example.noise_norm)
    >>> plotting.plot_convergence(info).get_xlabel()
    'step'
    """
    if info.iterations == 0:
        raise ValueError("This solve took no steps, so it has no convergence to plot.")
    if list(info.history) == ["change"]:
        raise ValueError("estimate_psf lowers no residual. Plot info.history['change'] instead.")
    if "residual_norm" not in info.history:
        raise ValueError("restore plans its rounds beforehand, so it has no convergence to plot.")
    ax = _axes(ax)
    steps = np.arange(1, info.iterations + 1)
    upper, lower = info.history["residual_norm"], info.history["lower_bound"]
    ax.semilogy(steps, upper, label="Gauss-Radau (upper bound)" if lower.any() else "residual")
    if lower.any():
        ax.semilogy(steps, lower, label="Gauss (lower bound)")
        ax.fill_between(steps, lower, upper, alpha=0.15)
    if (search := parameter_curve(info)) and search.ceiling:
        ax.axhline(search.ceiling, label="eta * noise_norm", **_GUIDE)
    return _labelled(ax, "step", "residual norm")


def plot_band(
    post: Posterior, t: ArrayLike | None = None, ax: Axes | None = None, *, level: float = 0.95
) -> Axes:
    """Plot the mean of a curve, in a band that holds each of its points with a given probability.

    Parameters
    ----------
    post : Posterior
        From `posterior`, for a real x with one axis.
    t : array_like, optional
        The place of each entry. By default its index.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    level : float, optional
        That probability.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import plotting, posterior
    >>> post = posterior(np.eye(5), [0, 1, 3, 2, 2], 1, penalty="gradient", mu=1)
    >>> plotting.plot_band(post).get_legend_handles_labels()[1]
    ['mean', '95% band']
    """
    if post.mean.size != max(post.mean.shape) or post.mean.dtype.kind == "c":
        raise ValueError("A band needs a real curve. For a picture, show post.std() with imshow.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    mean = post.mean.ravel()
    reach = scipy.special.ndtri((1 + level) / 2) * post.std().ravel()
    places = np.arange(mean.size) if t is None else np.ravel(t)
    ax = _axes(ax)
    (line,) = ax.plot(places, mean, label="mean")
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(places, mean - reach, mean + reach, label=f"{100 * level:g}% band", **style)
    ax.legend()
    return ax


def plot_parameter_choice(info: SolveInfo, ax: Axes | None = None) -> Axes:
    """Plot the curve on which `mu` was chosen, and mark the choice.

    For ``rule="picard"`` that is the data's spectrum with the fitted model, against the squared
    singular values, of which `mu` damps those to its left. For the other rules it is the GCV or
    UPRE function, the L-curve, or the residual norm against `mu`.

    Parameters
    ----------
    info : SolveInfo
        From any solver. An iterative one knows the curve well only from about its `mu` upwards.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pylops_tensor import plotting, problems, spectral_tikhonov
    >>> example = problems.shaw(100, rng=0)
    >>> x, info = spectral_tikhonov(example.op, example.b)
    >>> plotting.plot_parameter_choice(info).get_ylabel()
    'energy of a coefficient'
    """
    search = parameter_curve(info)
    if search is None:
        raise ValueError(f"This solve chose no parameter on a curve. {info.message}")
    ax = _axes(ax)
    if search.fit is not None:
        return _plot_model(info, search, ax)
    chosen = max((info.damp / search.operator_scale) ** 2, VANISHING)
    centre = max(chosen, 1e-12)
    lowest = centre / (10 if info.iterations and info.rule != "lcurve" else 1e3)
    span = lowest, 1e3 * centre
    if isinstance(search.curve, SampledCurve):
        span = min(chosen, *search.curve.samples), max(chosen, *search.curve.samples)
    mu = np.r_[np.geomspace(*span, 120), chosen]
    norms = search.curve.norms(mu)
    residual = np.sqrt(norms.residual) * search.data_scale

    x, labels, scale = mu * search.operator_scale**2, ("mu", "residual norm"), "log"
    if info.rule == "lcurve":
        x, y = residual, np.sqrt(norms.solution) * search.data_scale / search.operator_scale
        labels = ("residual norm", "norm of x - x0")
    elif search.criterion is not None:
        y = search.criterion(search.curve, mu) * search.data_scale**2
        labels = ("mu", f"{search.criterion.name.upper()} function")
        if isinstance(search.criterion, Upre):  # restore the constant that the rule leaves out
            freedom = search.curve.trace(np.array([1 / VANISHING]))
            y += search.criterion.variance * freedom * search.data_scale**2
            scale = "log" if y.min() > 0 else "linear"
    else:
        y = residual
    ax.plot(x[:-1], y[:-1])
    if info.damp > 0 or info.rule == "lcurve":
        ax.plot(x[-1], y[-1], "o", label=f"mu = {info.mu:.3g}")
    else:
        ax.axhline(y[-1], label="mu = 0")
    if search.ceiling:
        ax.axhline(search.ceiling, label="eta * noise_norm", **_GUIDE)
    ax.set(xscale="log", yscale=scale)
    return _labelled(ax, *labels)


@by_label
def _plot_model(info: SolveInfo, search: ParameterCurve, ax: Axes) -> Axes:
    fit, unit = search.fit, search.data_scale**2
    assert fit is not None
    centres = fit.bands.centres * search.operator_scale**2
    centres[-1] = max(centres[-1], centres[:-1].min(initial=info.mu) / 10)  # it may lie at 0
    ax.plot(centres, unit * (fit.signal + fit.noise), label="model")
    at_mu = np.interp(np.log(info.mu), np.log(centres[::-1]), np.log(fit.signal + fit.noise)[::-1])
    ax.plot(info.mu, unit * np.exp(at_mu), "o", label=f"mu = {info.mu:.3g}")
    ax.plot(centres, unit * fit.bands.levels, ".", label="data")
    ax.plot(centres, unit * fit.noise, label="noise", **_GUIDE)
    ax.axvspan(*info.assumed["mu_range"], alpha=0.15, linewidth=0, label="likely range of mu")
    ax.set(xscale="log", yscale="log")
    return _labelled(ax, "squared singular value", "energy of a coefficient")


def plot_picard(op: Any, b: Any, ax: Axes | None = None, *, steps: int = 50) -> Axes:
    """Plot the singular values, the data's coefficients, and their ratios.

    Where the coefficients level off, noise has taken over. A long spectrum is shown by the root
    mean squares of groups of neighbours.

    Parameters
    ----------
    op, b
        As in `gkb_tikhonov`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    steps : int, optional
        If `spectral_tikhonov` cannot take `op`, the plot is that of its projection by this many
        Golub-Kahan steps.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pylops_tensor import plotting, problems
    >>> example = problems.collocation_example(20, rng=0)
    >>> len(plotting.plot_picard(example.op, example.b).lines)
    3
    """
    values, coefficients = _singular_expansion(op, b, steps)
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values)]
    if order.size == 0:
        raise ValueError("b has no part in the range of the operator, so there is nothing to plot.")
    starts = np.arange(0, order.size, math.ceil(order.size / _MOST_POINTS))
    counts = np.diff(starts, append=order.size)
    values, coefficients = (
        np.hypot.reduceat(each[order], starts) / np.sqrt(counts) for each in (values, coefficients)
    )
    ax, index = _axes(ax), starts + (counts + 1) / 2
    ax.semilogy(index, values, label="singular value")
    ax.semilogy(index, coefficients, ".", label="data coefficient")
    ax.semilogy(index, coefficients / values, ".", label="their ratio")
    return _labelled(ax, "index", "size")


@by_label
def plot_before_after(
    before: ArrayLike,
    after: ArrayLike,
    ax: Axes | None = None,
    *,
    channel_axis: int | str = -1,
    labels: tuple[str, str] = ("before", "after"),
    limits: tuple[float, float] | None = None,
    psf: ArrayLike | None = None,
) -> Axes:
    """Show two grey or RGB images side by side, on one scale.

    Parameters
    ----------
    before, after : array_like
        Images of one shape.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    channel_axis : int or str, optional
        The axis of the colours, if there are any.
    labels : tuple of str, optional
        The text above each image.
    limits : tuple of float, optional
        The values shown as black and white. By default the range of `before`.
    psf : array_like, optional
        A PSF with two axes, as from `estimate_psf`. It is shown enlarged, beside `after`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import plotting
    >>> len(plotting.plot_before_after(np.eye(8) / 2, np.eye(8)).images)
    2
    """
    images = [finite_array(before, "before"), finite_array(after, "after")]
    if images[0].ndim == images[1].ndim == 3:
        axis = axis_index(channel_axis, 3, "channel_axis")
        images = [np.moveaxis(image, axis, -1) for image in images]
    shape = images[0].shape
    if shape != images[1].shape or len(shape) < 2 or shape[2:] not in ((), (1,), (3,)):
        raise ValueError(
            f"before and after must be grey or RGB images of one shape, not {np.shape(before)} "
            f"and {np.shape(after)}. Of a cube or a video, pass one band or frame."
        )
    black, white = (images[0].min(), images[0].max()) if limits is None else limits
    ax, (height, width) = _axes(ax), shape[:2]
    for left, image, label in zip((0, 1.02 * width), images, labels, strict=True):
        shown = np.clip((image - black) / (white - black or 1), 0, 1)
        ax.imshow(shown, "gray", vmin=0, vmax=1, extent=(left, left + width, height, 0))
        ax.text(left + width / 2, -0.01 * height, label, ha="center", va="bottom")
    right = 2.02 * width
    if psf is not None:
        right = _draw_psf(ax, psf, right + 0.02 * width, min(height, width) / 2)
    ax.set(xlim=(0, right), ylim=(height, 0))
    ax.set_axis_off()
    return ax


def _draw_psf(ax: Axes, psf: ArrayLike, left: float, side: float) -> float:
    """In a square of this `side`, whose right edge is returned."""
    weights = finite_array(psf, "psf")
    if weights.ndim == 3 and 1 in weights.shape:  # the axis of the colours
        weights = weights.squeeze(2 - weights.shape[::-1].index(1))
    if weights.ndim != 2 or weights.size == 0:
        raise ValueError(f"psf must have two axes, not shape {weights.shape}. Pass one plane.")
    (rows, columns), width = weights.shape, max(weights.shape) + 2
    square = np.pad(weights, [((width - n) // 2, (width - n + 1) // 2) for n in weights.shape])
    ax.imshow(square, "gray", interpolation="nearest", extent=(left, left + side, side, 0))
    ax.text(left + side / 2, -0.02 * side, f"PSF, {rows} x {columns}", ha="center", va="bottom")
    return left + side


def _singular_expansion(op: Any, b: Any, steps: int) -> tuple[Array, Array]:
    """The singular values, and the moduli of the data's coefficients."""
    if (known := formula_behind(op)) is not None and can_diagonalise(known[1]):
        data = check_system(op, b).b
        with contextlib.suppress(NotNormalError):
            basis = Diagonalisation.of(*known)
            pieces = [np.abs(piece) for _, piece in basis.values(data.dtype)]
            data = data.astype(with_precision(complex, data.dtype)) if basis.is_complex else data
            return basis.scale * np.concatenate(pieces), np.abs(basis.analyse_data(data))
    u, small, _ = golub_kahan(op, b, steps)
    if small.size == 0:
        return np.zeros(0), np.zeros(0)
    left, values, _ = np.linalg.svd(small, full_matrices=False)
    return values, np.abs(left[0] * np.vdot(u[:, 0], numeric_array(b, "b")))


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend()
    return ax
