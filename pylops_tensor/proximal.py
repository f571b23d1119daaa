"""Our denoiser as an operator of pyproximal, which this module alone needs."""

import math
from typing import Any

import numpy as np

try:
    import pyproximal
except ImportError as error:
    raise ImportError("pylops_tensor.proximal needs pyproximal: pip install pyproximal") from error

from ._checks import finite_array, real_number, tensor_shape
from ._imaging.reconstruction.denoising import denoised
from ._imaging.reconstruction.layout import Layout
from ._problem.labels import by_label
from ._typing import Array

__all__ = ["PatchPrior"]


class PatchPrior(pyproximal.ProxOperator):
    """The prior of `restore`, for plug-and-play in pyproximal's solvers.

    ``prox(x, tau)`` removes white noise of variance ``tau * sigma``, as the proximal map of a
    prior does. The prior has no value, so calling it gives 0.

    Parameters
    ----------
    dims : tuple of int or dict
        The shape of the picture. A dict, such as xarray's ``sizes``, names its axes too.
    channel_axis : int or str, optional
        As in `reconstruct`.
    sigma : float, optional
        The weight of the prior, as in pyproximal's own operators. Beside ``L2(Op=op, b=b)``, take
        the variance of the noise in `b`. Large gaps fill in only if `tau` starts so large that the
        root of ``tau * sigma`` is the picture's contrast, as ``HQS`` allows.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor.proximal import PatchPrior
    >>> clean = np.tri(48).ravel()
    >>> noisy = np.random.default_rng(0).normal(clean, 0.1)
    >>> bool(np.std(PatchPrior((48, 48)).prox(noisy, 0.1**2) - clean) < 0.03)
    True
    """

    @by_label
    def __init__(
        self, dims: Any, channel_axis: int | str | None = None, sigma: float = 1.0
    ) -> None:
        super().__init__(None, False)
        self.dims, self.channel_axis = tensor_shape(dims), channel_axis
        self.sigma = real_number(sigma, "sigma")

    def __call__(self, x: Any) -> float:
        return 0.0

    def prox(self, x: Any, tau: float, **kwargs: Any) -> Array:
        """The denoised `x`, in its shape."""
        picture = finite_array(x, "x")
        if picture.size != math.prod(self.dims):
            raise ValueError(f"x has {picture.size} entries, but dims is {self.dims}.")
        if np.unique(tau).size != 1:  # some solvers pass it in an array
            raise ValueError("tau must be one number: the denoiser takes one level of noise.")
        layout = Layout.checked(self.dims, self.channel_axis, picture.dtype)
        deviation = math.sqrt(real_number(np.ravel(tau)[0].item(), "tau") * self.sigma)
        return denoised(picture.reshape(-1), deviation, layout).reshape(picture.shape)
