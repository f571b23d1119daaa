"""Blind deconvolution: the blur, from the picture alone."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from ..._checks import one_of
from ..._problem.labels import by_label
from ..._run.info import SolveInfo, warn_unless_converged
from ..._typing import Array
from . import checks, kernels
from .attempts import Attempts
from .record import record
from .shapes import FORMS
from .source import Source


@by_label
def estimate_psf(
    image: ArrayLike,
    *,
    channel_axis: int | str | None = None,
    size: int | Sequence[int] | Mapping[str, int] | None = None,
    model: str = "auto",
    psf0: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    show: bool = False,
) -> tuple[Array, SolveInfo]:
    r"""Estimate the point-spread function of a blurred picture, for blind deconvolution.

    It finds camera shake, defocus, Gaussian blur and straight motion, and has no trained weights.
    The blur must be the same throughout the picture. Pass the result to `restore`.

    Parameters
    ----------
    image : array_like
        A picture, volume or signal, on any scale. NaN, infinite and masked entries are bad pixels.
        Clipped highlights, hot pixels and constant margins are found, and need no mask.
    channel_axis : int or str, optional
        An axis of colours, bands or frames, which share one blur.
    size : int, sequence of int or dict, optional
        The shape of the PSF, for each axis but `channel_axis`. By default it is found, up to a
        third of the picture. An axis of size 1 is not blurred, nor one that a dict by name lacks.
    model : {"auto", "free", "gaussian", "oval", "disc", "line"}, optional
        With "free", any entries that are not negative. "auto" starts so, and takes one of the other
        three if it comes near to that. A "disc" or "line" needs a picture with two axes.
    psf0 : array_like, optional
        A measured or guessed PSF to refine, as `restore` takes it. Its faint tails are kept.
    mask : array_like of bool, optional
        True where a pixel is good, and has the blur that you are after.
    show : bool, optional
        Print the progress.

    Returns
    -------
    psf : numpy.ndarray
        Its entries are not negative, and sum to 1. It has the image's axes but `channel_axis`. For
        a sharp picture it is a point.
    info : SolveInfo
        Its `message` describes the blur in words, and `assumed` in numbers.

    Warns
    -----
    ConvergenceWarning
        If the picture has too little structure: the result is then `psf0`, or a point. And if the
        estimate does not explain the picture, or does not fit `size` or `model`.

    See Also
    --------
    restore : Removes the blur.

    Notes
    -----
    A search from coarse to fine, on cartoons of the scene [1]_, gives a rough PSF. From there it
    maximises the marginal likelihood [2]_

    .. math:: p(b \mid k) = \int p(b \mid k * x) \, p(\nabla x) \, dx,

    by expectation propagation, with a mixture of Gaussians as the prior on the gradients.

    References
    ----------
    .. [1] L. Xu, S. Zheng and J. Jia, Unnatural L0 sparse representation for natural image
       deblurring, CVPR 2013.
    .. [2] A. Levin, Y. Weiss, F. Durand and W. T. Freeman, Understanding and evaluating blind
       deconvolution algorithms, CVPR 2009.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import convolve, gaussian_filter
    >>> from pylops_tensor import estimate_psf, restore
    >>> rng = np.random.default_rng(0)
    >>> sharp = 1.0 * (gaussian_filter(rng.normal(size=(96, 96)), 4) > 0)
    >>> blurred = rng.normal(convolve(sharp, np.ones((1, 9)) / 9), 0.005)
    >>> psf, info = estimate_psf(blurred)
    >>> info.assumed["model"], round(info.assumed["length"])
    ('line', 9)
    >>> restored, _ = restore(blurred, psf)
    """
    one_of(model, "model", ("auto", "free", *FORMS))
    source = Source.checked(image, channel_axis, size, psf0, mask)
    ndim = source.picture.pixels.ndim
    if model in FORMS and ndim not in FORMS[model].dimensions:
        raise ValueError(
            f"model={model!r} needs a picture with two axes, but the blur would have {ndim}. Give "
            "channel_axis, or use 'gaussian' or 'free'."
        )
    estimate, failure = Attempts(source, model, show).best()
    kernel = kernels.point(ndim) if source.guess is None else source.guess
    if estimate is not None:
        kernel = estimate.kernel
    if source.size is not None:
        kernel, lost = kernels.boxed(kernel, source.size)
        failure = failure or checks.outgrown(lost)
    info = record(source, kernel, estimate, failure)
    if show:
        print(info.message)
    warn_unless_converged(info)
    return source.as_psf(kernel), info
