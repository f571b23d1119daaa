"""The blur of an instrument as a public operator."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._checks import float_type, numeric_array, tensor_shape
from .._operators.base import ExpressionOperator
from .._problem.labels import by_label
from .._structure.expressions import Expression
from .._typing import Array
from .psf.arguments import checked_instrument
from .psf.instrument import Instrument


class Blur(ExpressionOperator):
    r"""The blur from a scene to its image: the model of `restore` and `deblur`, for any solver.

    Parameters
    ----------
    shape : tuple of int or dict
        That of the image, which becomes `dimsd`. The keys of a dict name its axes.
    psf : array_like
        As ``scipy.ndimage.convolve`` would apply it, scaled to sum to 1. It has the image's axes,
        and may lack `channel_axis` and `view_axis`, or have one PSF for each channel and view.
    channel_axis : int or str, optional
        An axis of colours, bands or frames that the blur does not mix.
    boundary : {"unknown", "zero", "reflect", "periodic"}, optional
        The scene beyond the frame. If it is "unknown", `dims` are larger than the frame by the
        reach of the PSF, and `crop` gives the part inside.
    view_axis : int or str, optional
        An axis of the image that holds several views of one scene, which has no such axis.
    oversampling : int or sequence of int, optional
        The PSF is sampled so many times as finely as the image. Its blocks are summed, centre on
        centre.
    psf_positions : array_like, optional
        ``psf[i]`` is then the PSF of a source at the pixel ``psf_positions[i]``, such as
        ``(row, column)``. They form a grid, in any order. Beyond it the outermost PSFs hold.
    dtype : dtype, optional
        The number type. With ``float32``, single precision is kept.
    name : str, optional
        For ``pylops.utils.describe``.

    See Also
    --------
    restore : Undoes this blur with a prior for pictures.

    Notes
    -----
    With the PSFs :math:`h_{vi}` of view :math:`v`, and weights :math:`w_i` that interpolate
    linearly between the positions, the scene is weighed and then convolved [1]_:

    .. math:: b_v = \sum_i h_{vi} * (w_i \, x).

    So every source keeps its flux.

    References
    ----------
    .. [1] L. Denis, E. Thiébaut, F. Soulez, J.-M. Becker and R. Mourya, Fast approximations of
       shift-variant blur, International Journal of Computer Vision 115 (2015).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Blur, total_variation
    >>> op = Blur((2, 32, 32), [np.eye(5), np.eye(5)[::-1]], view_axis=0)
    >>> op.dims, op.dimsd
    ((36, 36), (2, 32, 32))
    >>> scene = np.pad(np.ones((20, 20)), 8)
    >>> views = np.random.default_rng(0).normal(op @ scene, 0.01)
    >>> x, info = total_variation(op, views)
    >>> bool(abs(op.crop(x - scene)).mean() < 0.01)
    True
    """

    @by_label
    def __init__(
        self,
        shape: Any,
        psf: ArrayLike,
        *,
        channel_axis: int | str | None = None,
        boundary: str = "unknown",
        view_axis: int | str | None = None,
        oversampling: Any = 1,
        psf_positions: ArrayLike | None = None,
        dtype: DTypeLike = "float64",
        name: str = "Blur",
    ) -> None:
        shape = tensor_shape(shape)
        instrument = checked_instrument(
            shape, psf, channel_axis, boundary, view_axis, oversampling, psf_positions
        )
        self._hold(instrument, shape, boundary, float_type(dtype), name)

    def _hold(
        self, instrument: Instrument, shape: Any, boundary: str, dtype: np.dtype, name: str
    ) -> None:
        self._instrument, self._boundary = instrument, boundary
        margins = instrument.margins if boundary == "unknown" else [(0, 0)] * len(shape)
        sides = [
            side
            for a, side in enumerate(zip(shape, margins, strict=True))
            if a != instrument.view_axis
        ]
        self._frame = tuple(slice(before, before + n) for n, (before, _) in sides)
        dims = tuple(n + sum(margin) for n, margin in sides)
        super().__init__(dtype=dtype, dims=dims, dimsd=shape, name=name)

    def _expression(self, expand: bool) -> Expression:
        return self._instrument.operator(self.dimsd, self._boundary, expand)

    def crop(self, x: ArrayLike) -> Array:
        """The part of a scene that lies in the frame.

        Parameters
        ----------
        x : array_like
            In the shape `dims`, or flat. Any axes before `dims`, as of samples, are kept.

        Returns
        -------
        numpy.ndarray
            A view, in the shape of the image without `view_axis`.
        """
        scene = numeric_array(x, "x")
        if scene.shape in ((math.prod(self.dims),), (math.prod(self.dims), 1)):
            scene = scene.reshape(self.dims)
        if scene.shape[-len(self.dims) :] != self.dims:
            raise ValueError(f"x has shape {scene.shape}, but a scene has the shape {self.dims}.")
        return scene[(slice(None),) * (scene.ndim - len(self.dims)) + self._frame]


def blur_of(instrument: Instrument, shape: Any, dtype: np.dtype) -> Blur:
    """From the scene with its margins, for an instrument that has been checked."""
    blur = Blur.__new__(Blur)
    blur._hold(instrument, shape, "unknown", dtype, "Blur")  # noqa: SLF001
    return blur
