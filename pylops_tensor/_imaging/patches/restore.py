"""Nonlinear deblurring with nothing to tune."""

import contextlib
from typing import Any

from numpy.typing import ArrayLike

from ..._checks import real_number
from ..._problem.labels import by_label
from ..._run.info import SolveInfo, warn_unless_converged
from ..._typing import Array
from ..arrangement import first_view
from ..noise.stated import inverted_mask
from ..psf.arguments import checked_instrument
from ..tiles.schedule import checked_chunks
from ..tiles.source import Source
from .request import Request
from .restoration import restore_surveyed
from .rounds import check_strength
from .survey import Survey
from .tiled import restore_in_tiles


@by_label
def restore(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    channel_axis: int | str | None = None,
    noise_norm: float | None = None,
    strength: float = 1.0,
    bounds: Any = "auto",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    find_defects: bool = True,
    boundary: str = "unknown",
    chunks: Any = None,
    show: bool = False,
    view_axis: int | str | None = None,
    oversampling: Any = 1,
    psf_positions: ArrayLike | None = None,
) -> tuple[Any, SolveInfo]:
    """Restore a blurred and noisy picture, cube, video, volume or signal with nothing to tune.

    The prior is that small patches recur; it has no trained weights. The noise is estimated from
    the data, with the errors of a measured PSF, of compression and of photon counting. Hot and dead
    pixels, clipped highlights, constant margins and offsets of rows are found, and need no mask.

    Parameters
    ----------
    image : array_like
        Integers or floats on any scale. NaN, infinite and masked entries are bad pixels. One
        that would not fit in memory is restored in tiles, and may be a memory map or on Zarr. If it
        is an xarray, the other arguments are aligned with it by label, and axes may be named.
    psf : array_like
        The blur, as in `deblur`. For one PSF for each channel, stack them along `channel_axis`.
    channel_axis : int or str, optional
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
    chunks : tuple of int, dict or "auto", optional
        Return a lazy Dask array with these chunks; with "auto", those of `image`. They may lack
        `channel_axis`. Only a sample is read now. `image`, `mask`, `weights` and `bounds` may be
        Dask, Zarr, HDF5, xarray or NumPy arrays.
    show : bool, optional
        Print the progress, and the time left.
    view_axis, oversampling, psf_positions : optional
        As in `Blur`: several views of one scene, which give one result without that axis; a PSF
        that is sampled more finely than the image; and PSFs that vary over the frame.

    Returns
    -------
    restored : numpy.ndarray or dask.array.Array
        Floats in the shape and on the scale of `image`. Single precision is kept.
    info : SolveInfo
        Its `message` and `assumed` say what noise was assumed, and which pixels were set aside.
        For tiles, it rests on the sample that ``assumed["sample"]`` locates.

    Raises
    ------
    ValueError
        If `psf` would blur the colours of a picture together, because `channel_axis` is missing.

    Warns
    -----
    ConvergenceWarning
        If the result contradicts the data or `boundary`, `noise_norm` is far below the noise that
        the data shows, `mask` seems inverted, or `psf` seems to be in FFT order, on a background,
        off its centre, far too wide or turned by 180 degrees.

    See Also
    --------
    deblur : The linear method.
    Blur : The same model as an operator, for other solvers.

    Notes
    -----
    With the blur H, weights W of 1 / sigma, and a denoiser D at a falling level s, it alternates
    ``x = argmin ||W (H x - image)||^2 + rho ||x - u||^2`` and ``u = D(x, s)``, where rho goes as
    ``1 / s^2``.

    References
    ----------
    Herbreteau and Kervrann, "Towards a unified view of unsupervised non-local methods for image
    denoising: the NL-Ridge approach", ICIP (2022).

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
    options = noise_norm, check_strength(strength), bool(find_defects)
    source = Source.of_image(image)
    instrument = checked_instrument(
        source.shape, psf, channel_axis, boundary, view_axis, oversampling, psf_positions
    )
    request = Request.checked(instrument, *options)
    chunks, result = checked_chunks(chunks, source, instrument), None
    if chunks is None:
        with contextlib.suppress(MemoryError):
            result = _at_once(request, source, mask, weights, bounds, show)
    restored, info = result or restore_in_tiles(
        request, source, mask, weights, bounds, chunks, show
    )
    if show:
        print(info.message)
    warn_unless_converged(info)
    return first_view(restored, instrument.view_axis), info


def _at_once(
    request: Request, image: Source, mask: Any, weights: Any, bounds: Any, show: bool
) -> tuple[Array, SolveInfo]:
    request.require_memory("restore", "")
    request, stack = request.holding(*request.with_gaps(image.array, mask, weights), bounds)
    if show:
        print(f"restore: estimating the noise of an image of shape {image.shape}", flush=True)
    survey = Survey.of(request, stack)
    del stack
    restored, outcome = restore_surveyed(request, survey, show=show)
    return restored, outcome.record(inverted_mask(image.array, mask, request.optional_axis))
