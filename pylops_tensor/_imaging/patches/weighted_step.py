"""Fitting the data near a prior estimate, for any operator and a weight for each datum.

With the components c(x) of the scene, as the prior sees them, it lowers

    sum w (op x - b)^2 + sum precision (c(x) - u)^2

by one Gauss-Newton step from the last x, which conjugate gradients solve roughly.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._kernels.vectors import dot
from ..._krylov.conjugate_gradients import ConjugateGradients
from ..._krylov.spaces import Space
from ..._typing import Array
from ..noise.model import NoiseModel
from .channels import ChannelBasis, mix

# The constants were chosen on the cases that docs/benchmarks.md names.

_MOST_STEPS = 10
_TOLERANCE = 0.01  # of an entry's gradient, in its own deviations
_DEEPEST = 1.5  # spans that a fit may go below the prior, or below the knee
_MOST_WEIGHT = 1e5  # over the prior's, which single precision would lose beside more
_STRIDE = 7  # of the entries whose median is taken
# The share of the glare that is in doubt falls from this, while bright sources find their places.
_FIRST_ERROR, _LEAST_ERROR = 0.5, 0.005


class Operator(Protocol):
    """From stacks of channels to data, in single precision."""

    def forward(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...

    def glare(self, x: Array) -> Array:
        """The part of `forward` that errs with the operator."""

    def diagonal(self, weights: Array) -> Array:
        """That of ``op' diag(weights) op``, or an estimate."""

    def preconditioner(self, ratios: Array) -> Callable[[Array], Array]:
        """For the matrix with its diagonal at 1, in which data outweighs prior by `ratios`."""


class WeightedStep:
    """`x` is the first guess, in channels. The step will be taken so many `times`, or more."""

    def __init__(
        self,
        op: Operator,
        noise: NoiseModel,
        basis: ChannelBasis,
        x: Array,
        times: int,
        steps: int = _MOST_STEPS,
    ) -> None:
        self._op, self.noise, self._basis, self.x = op, noise, basis, x
        last = min(max(noise.error, _LEAST_ERROR), _FIRST_ERROR)
        self._errors = np.geomspace(_FIRST_ERROR, last, times).tolist()
        self._steps = steps

    def __call__(self, prior: Array, precisions: Array) -> Array:
        op, basis, tone, x = self._op, self._basis, self._basis.tone, self.x
        error = self._errors.pop(0) if len(self._errors) > 1 else self._errors[0]
        predicted = op.forward(x)
        glare = 0.0 if tone is None else op.glare(tone.excess(x))
        weights = self.noise.weights(predicted, error * glare)
        weights = np.minimum(weights, _MOST_WEIGHT * float(precisions.max()))
        slope = 1.0 if tone is None else tone.slope(x)
        pull = basis.matrix.T * precisions.astype(np.float32)
        coupling = pull @ basis.matrix
        shape = (-1,) + (1,) * (x.ndim - 1)

        gap = mix(pull, prior - basis.to_components(x))
        descent = op.adjoint(weights * (self.noise.data - predicted)) + slope * gap
        of_data = op.diagonal(weights)
        of_prior = coupling.diagonal().reshape(shape) * slope**2
        scale = 1 / np.sqrt(of_data + of_prior)
        ratios = np.median((of_data / of_prior).reshape(len(x), -1)[:, ::_STRIDE], axis=1)
        sloped = scale * slope

        precondition = op.preconditioner(ratios.reshape(shape))

        def times(flat: Array, out: Array) -> float:
            z, image = flat.reshape(x.shape), out.reshape(x.shape)
            np.multiply(scale, op.adjoint(weights * op.forward(scale * z)), out=image)
            image += sloped * mix(coupling, sloped * z)
            return dot(flat, out).real

        space = Space.whole(x.size, x.dtype)
        descent = (scale * descent).astype(x.dtype).ravel()
        cg = ConjugateGradients(
            space, times, lambda r: precondition(r.reshape(x.shape)).ravel(), space.zeros(), descent
        )
        cg.solve(_TOLERANCE * x.size**0.5, self._steps)
        self.x = x = x + scale * cg.x.reshape(x.shape)
        if tone is not None:  # where a source's own pixels ring, the linear model has ended
            lowest = np.minimum(basis.to_channels(prior), tone.knee) - _DEEPEST * tone.span
            np.maximum(x, lowest, out=x)
        return basis.to_components(x.copy())
