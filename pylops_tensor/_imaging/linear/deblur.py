"""Deblurring with nothing to tune."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ... import _memory
from ..._boundary.options import RULES, ParameterChoice, Stopping
from ..._boundary.system import check_system
from ..._checks import axis_index, finite_array, one_of, whole_number
from ..._kernels.factor import Factor, Structure
from ..._kernels.formula import Form
from ..._kernels.vectors import norm
from ..._operators.base import formula_of
from ..._operators.equations import KroneckerProduct
from ..._solvers.info import SolveInfo, Status, report, warn_unless_converged
from ..._solvers.iterate import Iterate
from ..._solvers.run import Run
from ..._solvers.tikhonov.algorithms import golub_kahan_tikhonov
from ..._solvers.tikhonov.spectral import SPECTRAL_RULES, solve_diagonalised
from ..._structure.decompositions import Decomposition, decompose, once_each, rounding_level
from ..._structure.diagonalisation import Diagonalisation
from ..._typing import Array
from ..canvas import PADDING
from ..psf.checked import Psf, require_picture
from ..psf.flaws import mixed_colours
from .fourier_tikhonov import solve_by_completion, suits_completion
from .grain import check_noise_norm, check_sky
from .model import FourierBlur, convolution_factor, correction_factor, first_guess
from .picard import picard_limit

# `benchmarks/deblurring.py` checks these constants.

# A blur that keeps this much of every frequency is simply inverted.
_SLIGHT_GAIN = 0.8
_SLIGHT_MU = 1e-6
_ETA = 1.01  # as in gkb_tikhonov
# Decomposing an axis takes its length cubed. It may take this long, or this long for each pixel.
_DECOMPOSITION, _PER_PIXEL = 2**33, 2**15
_BYTES_PER_FACTOR_ENTRY = 40
_RESOLVED = 1e-12  # of the largest eigenvalue of a Gram matrix


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    channel_axis: int | None = None,
    noise_norm: float | None = None,
    boundary: str = "unknown",
    rule: str | None = None,
    mu: float | None = None,
    maxiter: int = 1000,
) -> tuple[Array, SolveInfo]:
    """Restore a blurred and noisy image, cube or video.

    This is the linear method: Tikhonov's, with the strength of the regularisation chosen from the
    data. `restore` gives a better picture.

    Parameters
    ----------
    image : array_like
        Integers or floats on any scale.
    psf : array_like
        The blur, as ``scipy.ndimage.convolve`` would apply it. It has one axis for each of the
        image's, the channels aside; a 2-D one acts on each frame of a colour video. It is scaled
        to sum to 1.
    channel_axis : int, optional
        An axis of colours, bands or frames that the blur does not mix.
    noise_norm : float, optional
        The 2-norm of the noise in the whole image, on the image's scale. It must include
        the errors of an approximate PSF.
    boundary : {"unknown", "zero", "reflect", "periodic"}, optional
        The scene beyond the frame. "unknown" is right for photographs; the others undo
        ``scipy.ndimage.convolve`` with the modes "constant", "reflect" and "wrap".
    rule, mu, maxiter : optional
        As in `gkb_tikhonov`. Without a `rule`, GCV is overruled where the result would start to
        grow like noise, as it does for a JPEG.

    Returns
    -------
    restored : numpy.ndarray
        Floats in the shape and on the scale of `image`, not clipped. Single precision is kept.
    info : SolveInfo
        Its residual is that of the whole scene, margins included.

    Warns
    -----
    ConvergenceWarning
        If the solve fails, or `psf` seems to be in FFT order, on a background or off its centre,
        or would blur colours together because `channel_axis` is missing; or if bright sources
        make it amplify the noise of the background.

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
    choice = ParameterChoice.checked(noise_norm, _ETA, rule, mu, SPECTRAL_RULES)
    # GCV alone would restore the artefacts of a JPEG as if they were detail.
    choice = replace(choice, is_ill_posed=True, picard=picard_limit if rule is None else None)
    one_of(boundary, "boundary", tuple(PADDING))
    stopping = Stopping(whole_number(maxiter, "maxiter"))
    frame = finite_array(image, "image")
    require_picture(frame)
    if channel_axis is not None:
        channel_axis = axis_index(channel_axis, frame.ndim, "channel_axis")
    blur = Psf.checked(psf, frame.shape, channel_axis)
    if not blur.blurred_axes:
        verdict = Status.NOTHING_TO_SOLVE, "psf is a single point, so there is no blur to undo."
        nothing = Iterate(check_system([[1]], [0]), mu=0.0)
        return frame.copy(), report(nothing, choice, verdict)
    if noise_norm is None and rule is None and mu is None and blur.least_gain() > _SLIGHT_GAIN:
        # GCV knows noise by what the blur has removed. Here it would take texture for noise.
        choice = replace(choice, rule=None, mu=_SLIGHT_MU)

    scene = first_guess(frame, blur, boundary)
    inside = tuple(slice(m, m + n) for n, (m, _) in zip(frame.shape, blur.margins, strict=True))
    profiles, shape = blur.profiles(), frame.shape
    if profiles is None:
        observe = FourierBlur(blur, shape, frame.dtype)
    else:
        observe = KroneckerProduct(list(map(convolution_factor, shape, profiles)), frame.dtype)
    misfit = frame - observe.matvec(scene.reshape(-1)).reshape(shape)
    image_norm = norm(frame.ravel())
    del frame
    longest = max(shape[axis] for axis in blur.blurred_axes)
    # Decomposing one very long axis would take longer than iterating.
    if longest**3 > max(_DECOMPOSITION, _PER_PIXEL * misfit.size):
        profiles = None
    if profiles is None and suits_completion(boundary, choice):
        correction, info = solve_by_completion(
            observe, misfit, blur, boundary, choice, stopping.maxiter
        )
    else:
        correction, info = _solve_for_z(observe, misfit, blur, profiles, boundary, choice, stopping)
    del misfit
    scene += correction.reshape(scene.shape)
    restored = np.ascontiguousarray(scene[inside])
    info = _in_terms_of_pictures(info, image_norm)
    mixes_rgb = channel_axis is None and shape[2:][-1:] == (3,) and blur.weights.shape[-1] > 1
    if flaw := mixed_colours(shape, -1) if mixes_rgb else blur.flaw:
        info = replace(info, converged=False, status=Status.SUSPECT_PSF, message=flaw)
    if noise_norm and info.converged:
        info = check_noise_norm(finite_array(image, "image"), restored, noise_norm, info)
    if info.rule and noise_norm is None and info.converged:
        info = check_sky(finite_array(image, "image"), restored, info)
    warn_unless_converged(info)
    return restored, info


def _solve_for_z(
    observe: Any,
    misfit: Array,
    blur: Psf,
    profiles: list[Array] | None,
    boundary: str,
    choice: ParameterChoice,
    stopping: Stopping,
) -> tuple[Array, SolveInfo]:
    """The scene's correction: exactly if the PSF's `profiles` are given, else by Golub-Kahan."""
    shape, dtype = misfit.shape, misfit.dtype
    corrections = [
        correction_factor(n, margins, boundary)
        for n, margins in zip(shape, blur.margins, strict=True)
    ]
    correct = KroneckerProduct(corrections, dtype)
    if profiles is None:
        if choice.picard and choice.noise_norm is not None:
            choice = replace(choice, rule=RULES[0])  # gkb_tikhonov's default
        system = check_system(observe @ correct, misfit.reshape(-1))
        z, info = Run(golub_kahan_tikhonov, system, choice, stopping).complete()
    else:
        longest = max(shape[axis] for axis in blur.blurred_axes)
        _memory.require(
            4 * misfit.nbytes + _BYTES_PER_FACTOR_ENTRY * longest**2,
            "deblur",
            "Restore it in parts.",
        )
        convolutions = map(convolution_factor, shape, profiles)
        op = KroneckerProduct(
            [c @ s for c, s in zip(convolutions, corrections, strict=True)], dtype
        )
        system = check_system(op, misfit.reshape(-1))
        z, info = solve_diagonalised(system, _diagonalise(op), choice)
    return correct.matvec(z), info


def _in_terms_of_pictures(info: SolveInfo, image_norm: float) -> SolveInfo:
    """The solvers' messages speak of arguments and other solvers that `deblur` does not have."""
    if info.status is Status.NOTHING_TO_SOLVE:
        message = "A smoothed copy of the image fits it to within the noise, and is the result."
    elif info.status is Status.MAXITER and info.rule not in RULES[:2]:
        message = f"maxiter was used up after {info.iterations} steps. " + (
            "The noise may not be white, or the PSF not exact: give noise_norm, or raise maxiter."
            if info.rule
            else "Raise it, or give a larger mu."
        )
    else:  # their b is only what a smoothed copy leaves of the image
        share = 100 * (info.residual_norm / image_norm)
        message = re.sub(r"\S+% of b", f"{share:.3g}% of the image", info.message)
    return replace(info, message=message)


def _diagonalise(op: Any) -> Diagonalisation:
    factors = formula_of(op).present
    parts = once_each(lambda axis: _svd_by_gram(factors[axis]), factors)
    return Diagonalisation(Form.PRODUCT, parts, max(map(rounding_level, factors)))


def _svd_by_gram(factor: Factor) -> Decomposition:
    """The SVD from the eigenvectors of ``A A'``, several times faster than LAPACK's own.

    It loses the singular values below a millionth of the largest. No picture is that clean.
    """
    if factor.structure in (Structure.IDENTITY, Structure.DIAGONAL):
        return decompose(factor, same_basis=False)
    matrix = factor.csr.astype(np.float64)
    gram = (matrix @ matrix.T).toarray(order="F")
    squares, left = scipy.linalg.eigh(gram, overwrite_a=True, check_finite=False, driver="evd")
    resolved = squares > _RESOLVED * squares[-1]
    values = np.sqrt(np.where(resolved, squares, 0))
    right = matrix.T @ left
    right /= np.where(resolved, values, np.inf)
    return Decomposition(left, values, right)
