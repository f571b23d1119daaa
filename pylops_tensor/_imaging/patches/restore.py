"""Nonlinear deblurring with nothing to tune."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _memory
from ..._checks import real_number
from ..._solvers.info import SolveInfo, warn_unless_converged
from ..._typing import Array
from ..noise.photons import relative_variance
from .constraints import Constraints
from .plan import caution, even_rounds, weighted_rounds
from .record import Outcome
from .request import Request
from .rounds import check_strength, with_progress
from .start import Start
from .survey import Survey
from .uneven import prepare

# For each entry of the canvas. A colour photograph takes about 60, and a dark stack more.
_BYTES_PER_ENTRY = 100


def restore(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    channel_axis: int | None = None,
    noise_norm: float | None = None,
    strength: float = 1.0,
    bounds: Any = "auto",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    find_defects: bool = True,
    boundary: str = "unknown",
    show: bool = False,
) -> tuple[Array, SolveInfo]:
    """Restore a blurred and noisy picture, cube, video, volume or signal with nothing to tune.

    The prior is that small patches recur; it has no trained weights. The noise is estimated from
    the data, with the errors of a measured PSF, of compression and of photon counting. Hot and dead
    pixels, clipped highlights and constant margins are found, and need no mask.

    Parameters
    ----------
    image : array_like
        Integers or floats on any scale. NaN, infinite and masked entries are bad pixels.
    psf : array_like
        The blur, as in `deblur`. For one PSF for each channel, stack them along `channel_axis`.
    channel_axis : int, optional
        An axis of colours, bands or frames that the blur does not mix. They help each other.
    noise_norm : float, optional
        The 2-norm of white noise over the good pixels, in place of what the data shows. It must
        include the errors of an approximate PSF. With `weights`, it is that of the weighted noise.
    strength : float, optional
        A factor on the weight of the prior: 2 gives a calmer picture, and 0.5 a sharper one.
    bounds : "auto", None or (low, high), optional
        Each side is a number, an array or None. With "auto", an image that has no negative value
        gives a result with none.
    mask : array_like of bool, optional
        True where a pixel is good. The others are filled in. It may lack `channel_axis`.
    weights : array_like, optional
        1 / sigma for each pixel, and 0 for a bad one. It may lack `channel_axis`. If the data shows
        quite another level of noise, only the proportions count.
    find_defects : bool, optional
        With False, no pixel is taken for hot, dead, clipped or a margin.
    boundary : {"unknown", "zero", "reflect", "periodic"}, optional
        The scene beyond the frame, as in `deblur`.
    show : bool, optional
        Print the progress, and the time left.

    Returns
    -------
    restored : numpy.ndarray
        Floats in the shape and on the scale of `image`. Single precision is kept.
    info : SolveInfo
        Its `message` and `assumed` say what noise was assumed, and which pixels were set aside.

    Raises
    ------
    ValueError
        If `psf` would blur the colours of a picture together, because `channel_axis` is missing.

    Warns
    -----
    ConvergenceWarning
        If the result contradicts the data or `boundary`, `noise_norm` is far below the noise that
        the data shows, or `psf` seems to be in FFT order, on a background, off its centre or turned
        by 180 degrees.

    See Also
    --------
    deblur : The linear method.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import convolve
    >>> from pylops_tensor import restore
    >>> sharp = 1.0 + (np.hypot(*np.indices((48, 48)) - 20) < 14)
    >>> psf = np.ones((5, 5)) / 25
    >>> blurred = np.random.default_rng(0).normal(convolve(sharp, psf), 0.02)
    >>> restored, info = restore(blurred, psf)
    >>> bool(np.linalg.norm(restored - sharp) < np.linalg.norm(blurred - sharp) / 2)
    True
    >>> info.assumed["sigma"].round(2)
    array([0.02])
    """
    if noise_norm is not None:
        noise_norm = real_number(noise_norm, "noise_norm")
    strength = check_strength(strength)
    request, stack = Request.checked(image, psf, channel_axis, bounds, mask, boundary, weights)
    arrangement, canvas = request.arrangement, request.canvas()
    entries = math.prod(stack.shape[:2]) * canvas.size
    _memory.require(_BYTES_PER_ENTRY * entries, "restore", "Restore it in parts, or crop the PSF.")
    if show:
        print(f"restore: estimating the noise of an image of shape {arrangement.shape}", flush=True)

    may_regress = noise_norm is None and request.weights is None
    survey = Survey.of(
        request, stack, may_regress, find_defects and noise_norm != 0, max(strength, 1)
    )
    del stack
    observation, uneven = survey.observation, prepare(survey, request.weights, noise_norm)
    basis, start = (uneven.basis, uneven.start) if uneven else (observation.basis, survey.start)
    strength *= 1.0 if noise_norm is not None else caution(observation)
    constraints = Constraints(observation, basis, boundary, request.stacked_bounds())
    if uneven:
        has_photon_noise = bool(np.any(uneven.noise.gain))
        rounds = weighted_rounds(observation, constraints, uneven, strength)
    else:
        if noise_norm is not None:
            statistics = observation.with_noise_norm(start.statistics, noise_norm)
            start = Start.for_statistics(observation, statistics, max(strength, 1))
        variance = relative_variance(
            observation.data.mean(axis=0), np.all(observation.good, axis=0)
        )
        has_photon_noise = variance is not None
        rounds = even_rounds(observation, constraints, start, variance, strength)
    rhos = np.array(list(with_progress(rounds) if show else rounds))
    scene = basis.to_channels(rounds.scene)
    del rounds
    stack = observation.to_image(scene, request.dtype)
    stack[survey.margin] = survey.margin_values
    restored = arrangement.unstack(stack)
    if request.bounds is not None:  # exactly, after the rounding errors of the change of basis
        request.bounds.clip(restored.reshape(-1), out=restored.reshape(-1))

    outcome = Outcome(
        request, survey, start.statistics, basis, scene, uneven, has_photon_noise, noise_norm
    )
    info = outcome.record(
        rhos[:, 0] * start.statistics[0].sigma ** 2, bool(np.isfinite(restored).all())
    )
    if show:
        print(info.message)
    warn_unless_converged(info)
    return restored, info
