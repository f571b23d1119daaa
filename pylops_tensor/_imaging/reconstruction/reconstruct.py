"""`reconstruct` as users call it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _memory
from ..._krylov.maps import NonFiniteError
from ..._problem.bounds import Bounds, check_bounds
from ..._problem.labels import by_label
from ..._problem.system import LinearSystem
from ..._problem.weights import check_weighted_system, reweighted
from ..._rules.rules import Rule, check_rule
from ..._run import verdicts
from ..._run.info import SolveInfo, Status, Verdict, report, warn_unless_converged
from ..._run.iterate import Iterate
from ..._terms.losses import check_loss
from ..._typing import Array
from ..patches.rounds import check_strength, with_progress
from .borders import dark_outside
from .layout import Layout
from .reconstruction import Reconstruction

_TENSORS = 40  # of the larger of x and b, at the peak
# A misfit above so many deviations of the noise, and this share of the data, does not explain it.
_MOST_MISFIT, _MOST_UNEXPLAINED = 2.0, 0.05
_MOSTLY_NOISE = 0.95  # of the data


@by_label
def reconstruct(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    *,
    dims: Any = None,
    channel_axis: int | str | None = None,
    weights: Any = None,
    loss: str = "squared",
    bounds: Any = None,
    strength: float = 1.0,
    x0: Any = None,
    denoiser: Callable[[Array, float], Array] | None = None,
    callback: Callable[[Array], object] | None = None,
    show: bool = False,
    background: Any = None,
) -> tuple[Array, SolveInfo]:
    """Reconstruct a picture, volume, cube or video from any linear measurement of it.

    The prior is that of `restore`: small patches recur. It has no trained weights, and nothing to
    tune. Where the data says nothing, it continues edges and textures that are near.

    Parameters
    ----------
    op : operator or matrix
        With an adjoint, real or complex. ``op.dims`` is the shape of the picture.
    b : array_like
        The data, shaped as in `gkb_tikhonov`. Single precision is kept.
    noise_norm : float, optional
        The 2-norm of the noise in `b`, after any `weights`. By default it is estimated.
    dims : tuple of int or dict, optional
        The shape of the picture, where ``op.dims`` is flat.
    channel_axis : int or str, optional
        An axis of colours, bands or frames, which help each other. A last axis of at most four
        entries is taken for one.
    weights, loss, background : optional
        As in `gkb_tikhonov`.
    bounds : pair of numbers, arrays or None, optional
        ``(low, high)``, which hold exactly. They make x real.
    strength : float, optional
        A factor on the weight of the prior: 2 gives a calmer picture, and 0.5 a sharper one.
    x0 : array_like, optional
        A first guess. It supplies the large scales that the data does not see, such as the mean.
    denoiser : callable, optional
        ``denoiser(x, sigma)`` replaces ours. It gets a real picture in the shape and on the scale
        of the result, and the deviation of the noise to remove.
    callback : callable, optional
        Called as ``callback(x)`` after each round.
    show : bool, optional
        Print the progress, and the time left.

    Returns
    -------
    x : numpy.ndarray
        The picture, in the shape `dims` or ``op.dims``.
    info : SolveInfo
        Its `message` and `assumed` say what noise was assumed. If it has converged, x explains the
        data to within that noise.

    Warns
    -----
    ConvergenceWarning
        If x does not explain the data, or the adjoint is wrong.

    See Also
    --------
    restore : For a convolution. It also finds hot pixels, and noise that is not white.
    total_variation : Minimises a stated objective, and suits objects that are truly blocky.

    Notes
    -----
    It alternates ``x = argmin ||W (op x - b)||^2 + rho ||x - u||^2`` and ``u = D(x, s)``, with the
    denoiser D of `restore` at a falling level s: half-quadratic splitting. No objective is
    minimised.

    References
    ----------
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction",
    GlobalSIP (2013).

    Examples
    --------
    A picture from a third of its pixels:

    >>> import numpy as np
    >>> import pylops
    >>> from pylops_tensor import reconstruct
    >>> stripes = np.sin(np.add.outer(np.arange(48), np.arange(48) / 2))
    >>> op = pylops.Restriction(48 * 48, np.random.default_rng(0).permutation(48 * 48)[:768])
    >>> x, info = reconstruct(op, op @ stripes.ravel(), dims=(48, 48))
    >>> info.converged, bool(np.linalg.norm(x - stripes) < 0.1 * np.linalg.norm(stripes))
    (True, True)
    """
    rule = check_rule(noise_norm, 1.0, None, None, ("discrepancy", "gcv"), "gcv")
    strength = check_strength(strength)
    for name, function in (("denoiser", denoiser), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    system = check_weighted_system(
        op, b, x0, weights, None, True, dims, bounds is not None, background=background
    )
    if dims is None and len(system.dims) == 1:
        raise ValueError(
            f"op.dims is {system.dims}, so the shape of the picture is unknown. Give it as dims. "
            f"For a signal, give dims={system.dims}."
        )
    misfit = check_loss(loss, system, rule, weights, background)
    layout = Layout.checked(system.dims, channel_axis, system.op.domain.dtype)
    limits = check_bounds(bounds, system.dims, system.op.domain.dtype)
    largest = max(system.op.domain.vector_bytes, system.op.range.vector_bytes)
    _memory.require(_TENSORS * largest, "reconstruct", "Use single precision, or work in parts.")

    x = _inside(system.first_guess(), limits)
    mus = []
    assumed = {}
    if x.any():  # its detail may be that of op.H @ b, which fits the data and is no picture
        system = replace(system, x0=layout.flat(layout.large_scales(x)))
    if (verdict := verdicts.at_the_start(system, rule)) is None:
        try:
            if show:
                print(f"reconstruct: a first estimate of shape {system.dims}", flush=True)
            size = math.sqrt(system.op.range.real_dimension)
            sigma = None if rule.noise_norm is None else rule.noise_norm / size
            rounds = Reconstruction(system, layout, sigma, misfit, limits, strength, denoiser)
            for mu in with_progress(rounds) if show else rounds:
                mus.append(mu)
                if callback:
                    callback(rounds.x.reshape(system.dims))
            assumed = _assumed(rounds, system, loss)
            x = rounds.x
            verdict = dark_outside(system, x) or _verdict(rounds, assumed, loss, sigma is not None)
        except NonFiniteError:
            verdict = verdicts.NON_FINITE
    if loss == "robust" and mus:
        system = reweighted(system, ~rounds.outliers, system.b)
    info = _record(system, x, verdict, loss, rule)
    mu = mus[-1] if mus else math.inf
    history = {"mu": np.array(mus)}
    info = replace(info, mu=mu, damp=mu**0.5, iterations=len(mus), history=history, assumed=assumed)
    if show:
        print(info.message)
    warn_unless_converged(info)
    return x.reshape(system.dims), info


def _inside(x: Array, bounds: Bounds | None) -> Array:
    return x if bounds is None else bounds.clip(x)


def _assumed(rounds: Reconstruction, system: LinearSystem, loss: str) -> dict[str, Any]:
    noise_norm = rounds.sigma * math.sqrt(system.op.range.real_dimension)
    assumed: dict[str, Any] = {"noise_norm": noise_norm, "sigma": noise_norm / system.b.size**0.5}
    if loss == "robust":
        outliers = system.in_shape_of_b(rounds.outliers)
        assumed |= {"outliers": outliers, "outlier_threshold": rounds.limit}
    return assumed


def _verdict(rounds: Reconstruction, assumed: dict[str, Any], loss: str, is_told: bool) -> Verdict:
    deviations, share = rounds.misfit()
    if deviations > _MOST_MISFIT and share > _MOST_UNEXPLAINED:
        remedy = "raise noise_norm, or leave it out" if is_told else "give noise_norm"
        return Status.NOISE_UNREACHABLE, (
            f"x misses the data by {deviations:.3g} times the noise. Check op, and any bounds. If "
            f"they are right, {'use the squared loss' if loss == 'poisson' else remedy}."
        )
    if share > _MOSTLY_NOISE and not is_told and loss != "poisson":
        return Status.OVERDAMPED, (
            "Nearly all of b was taken for noise. Check op, dims and the order of b; or give "
            "noise_norm."
        )
    message = f"Assumed noise of about {assumed['sigma']:.3g} a datum."
    if loss == "poisson":
        message = "Took b as counts."
    if loss == "robust":
        message += f" Set aside {assumed['outliers'].sum()} of the data as outliers."
    return Status.CONVERGED, message


def _record(system: LinearSystem, x: Array, verdict: Verdict, loss: str, rule: Rule) -> SolveInfo:
    iterate = Iterate(system, lambda: x)
    try:
        hint = verdicts.outliers(iterate) if loss == "squared" else ""
        iterate.residual_norm  # noqa: B018
    except NonFiniteError:
        iterate.residual_norm, verdict, hint = math.nan, verdicts.NON_FINITE, ""
    verdict = verdicts.despite_the_adjoint(system.op, (verdict[0], verdict[1] + hint))
    info = report(iterate, rule, verdict)
    name = "quiet blocks" if rule.noise_norm is None else "noise_norm"
    return replace(info, rule=name, method="half-quadratic splitting")
