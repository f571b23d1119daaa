"""Deblurring with nothing to tune."""

import contextlib
import math
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ... import _memory
from ..._api.spectral import SPECTRAL_RULES
from ..._checks import whole_number
from ..._problem.labels import by_label
from ..._problem.stopping import Stopping
from ..._rules.rules import Fixed, Rule, check_rule
from ..._run.info import SolveInfo, Status, warn_unless_converged
from ..._typing import Array
from ..arrangement import first_view
from ..psf.arguments import checked_instrument
from ..psf.checked import least_gain
from ..psf.flaws import mixed_colours
from ..psf.instrument import Instrument
from ..tiles.schedule import checked_chunks
from ..tiles.source import Source
from .estimate import finite_pixels, linear_estimate
from .grain import check_grain
from .growth import growth_limit
from .tiled import deblur_in_tiles

# `benchmarks/deblurring.py` checks these constants.

# A blur that keeps this much of every frequency is simply inverted.
_SLIGHT_GAIN = 0.8
_SLIGHT_MU = 1e-6
_ETA = 1.01  # as in gkb_tikhonov
_LEAST_COPIES = 8  # of the image, that any of the methods holds


@by_label
def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    channel_axis: int | str | None = None,
    noise_norm: float | None = None,
    boundary: str = "unknown",
    rule: str | None = None,
    mu: float | None = None,
    maxiter: int = 1000,
    chunks: Any = None,
    view_axis: int | str | None = None,
    oversampling: Any = 1,
    psf_positions: ArrayLike | None = None,
) -> tuple[Any, SolveInfo]:
    """Restore a blurred and noisy image, cube or video.

    This is the linear method: Tikhonov's, with the strength of the regularisation chosen from the
    data. `restore` gives a better picture.

    Parameters
    ----------
    image : array_like
        Integers or floats on any scale. One that would not fit in memory is deblurred in tiles.
    psf : array_like
        The blur, as ``scipy.ndimage.convolve`` would apply it. It has one axis for each of the
        image's, the channels aside; a 2-D one acts on each frame of a colour video. It is scaled
        to sum to 1. For one PSF for each channel, stack them along `channel_axis`.
    channel_axis : int or str, optional
        An axis of colours, bands or frames that the blur does not mix.
    noise_norm : float, optional
        The 2-norm of the noise in the whole image, on the image's scale. It must include
        the errors of an approximate PSF.
    boundary : {"unknown", "zero", "reflect", "periodic"}, optional
        The scene beyond the frame. "unknown" is right for photographs; the others undo
        ``scipy.ndimage.convolve`` with the modes "constant", "reflect" and "wrap".
    rule, mu, maxiter : optional
        As in `gkb_tikhonov`. Without a `rule`, GCV chooses, unless the result would start to
        grow like noise, as it does for a JPEG.
    chunks : tuple of int, dict or "auto", optional
        Return a lazy Dask array with these chunks, as in `restore`. A sample chooses `mu`.
    view_axis, oversampling, psf_positions : optional
        As in `Blur`: several views of one scene, which give one result without that axis; a PSF
        that is sampled more finely than the image; and PSFs that vary over the frame.

    Returns
    -------
    restored : numpy.ndarray or dask.array.Array
        Floats in the shape and on the scale of `image`, not clipped. Single precision is kept.
    info : SolveInfo
        Its residual is that of the whole scene, margins included. For tiles, it rests on the sample
        that ``assumed["sample"]`` locates.

    Warns
    -----
    ConvergenceWarning
        If the solve fails, or `psf` seems to be in FFT order, on a background or off its centre,
        or would blur colours together because `channel_axis` is missing; or if bright sources
        make it amplify the noise of the background.

    Notes
    -----
    It minimises ``||H x - image||^2 + mu ||L (x - x0)||^2`` for the blur H and a smoothed copy x0
    of the image. ``L'L`` is ``I + 2 D'D`` along each blurred axis, with the first difference D.

    References
    ----------
    Hansen, Nagy and O'Leary, Deblurring Images: Matrices, Spectra, and Filtering, SIAM (2006).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import convolve
    >>> from pylops_tensor import deblur
    >>> from pylops_tensor.problems import add_noise
    >>> sharp = np.kron(np.indices((6, 6)).sum(axis=0) % 2, np.ones((8, 8)))
    >>> psf = np.ones((5, 5)) / 25
    >>> blurred, _ = add_noise(convolve(sharp, psf), 0.001, rng=0)
    >>> restored, info = deblur(blurred, psf)
    >>> bool(np.linalg.norm(restored - sharp) < np.linalg.norm(blurred - sharp) / 2)
    True
    """
    chosen = check_rule(noise_norm, _ETA, rule, mu, SPECTRAL_RULES, "gcv")
    # GCV alone would restore the artefacts of a JPEG as if they were detail.
    chosen = replace(chosen, limit=growth_limit if rule is None else None)
    stopping = Stopping(whole_number(maxiter, "maxiter"))
    source = Source.of_image(image)
    shape = source.shape
    blur = checked_instrument(
        shape, psf, channel_axis, boundary, view_axis, oversampling, psf_positions
    )
    is_chosen = noise_norm is None and rule is None and mu is None
    are_slight = (least_gain(each.weights) > _SLIGHT_GAIN for each in blur.psfs.flat)
    if is_chosen and blur.blurred_axes and all(are_slight):
        # GCV knows noise by what the blur has removed. Here it would take texture for noise.
        chosen = Fixed(_SLIGHT_MU)

    chunks, result = checked_chunks(chunks, source, blur), None
    if chunks is None:
        with contextlib.suppress(MemoryError):
            result = _at_once(source, blur, boundary, chosen, stopping)
    restored, info = result or deblur_in_tiles(source, blur, boundary, chosen, stopping, chunks)
    mixes_rgb = channel_axis is None and shape[2:][-1:] == (3,) and any(blur.margins[-1])
    if blur.blurred_axes and (flaw := mixed_colours(shape, -1) if mixes_rgb else blur.flaw):
        info = replace(info, converged=False, status=Status.SUSPECT_PSF, message=flaw)
    warn_unless_converged(info)
    return first_view(restored, blur.view_axis), info


def _at_once(
    image: Source, blur: Instrument, boundary: str, chosen: Rule, stopping: Stopping
) -> tuple[Array, SolveInfo]:
    _memory.require(_LEAST_COPIES * image.dtype.itemsize * math.prod(image.shape), "deblur", "")
    restored, info = linear_estimate(finite_pixels(image.array), blur, boundary, chosen, stopping)
    return restored, check_grain(
        finite_pixels(image.array), restored, blur, chosen.noise_norm, info
    )
