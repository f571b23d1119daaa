"""The data step of `reconstruct`, which learns about the noise as the picture improves."""

import math
from dataclasses import replace

import numpy as np

from ..._typing import Array
from ..noise.model import NoiseModel, Variance
from ..patches.channels import ChannelBasis
from ..patches.weighted_step import WeightedStep
from .gauge import Leftover, noise_over_probe
from .measurement import Measurement

LEAST_SIGMA = 1e-3  # in the units of the `Measurement`


class Fitting:
    """`x` is the first guess, in channels. Conjugate gradients take at most so many `steps`."""

    def __init__(
        self, op: Measurement, noise: NoiseModel, basis: ChannelBasis, x: Array, steps: int
    ) -> None:
        self._op, self._basis, self._steps = op, basis, steps
        self._step = WeightedStep(op, noise, basis, x, 1, steps)
        self.noise, self._prior = noise, basis.to_components(x.copy())

    @property
    def sigma(self) -> float:
        return math.sqrt(np.mean(self.noise.variance(self.noise.data)))

    def __call__(self, prior: Array, precisions: Array) -> Array:
        """What the data cannot see follows the prior, so x starts with that change made."""
        self._step.noise = self.noise
        self._step.x = self._step.x + self._basis.to_channels(prior - self._prior)
        self._prior = prior.copy()
        return self._step(prior, precisions)

    def misfit(self, scene: Array) -> Array:
        return self.noise.data - self._op.forward(self._basis.to_channels(scene))

    def gauge(self, scene: Array, precisions: Array) -> None:
        """Lower sigma to what this scene leaves, if that is less."""
        sigma, misfit = self.sigma, self.misfit(scene)
        probe = np.random.default_rng(0).standard_normal(misfit.size, np.float32)
        data, pure = self._fit(misfit, precisions), self._fit(sigma * probe, precisions)
        pure = Leftover(pure.residual / sigma, pure.picture / sigma)
        lower = np.clip(noise_over_probe(data, pure, self._op.is_sampling), LEAST_SIGMA, sigma)
        self.noise = replace(self.noise, variance=Variance(np.array(lower**2, np.float32)))

    def readmit(self, scene: Array, suspects: Array, limit: float) -> None:
        """Only those `suspects` stay out that this scene misses by more than the `limit`."""
        errors = np.linalg.norm(self.misfit(scene).reshape(suspects.size, -1), axis=1)
        is_good = ~suspects | (errors <= limit)
        self.noise = replace(self.noise, good=is_good.repeat(self.noise.data.size // suspects.size))

    def _fit(self, data: Array, precisions: Array) -> Leftover:
        """A step from zero."""
        noise = replace(self.noise, data=data)
        zero = np.zeros_like(self._prior)
        step = WeightedStep(self._op, noise, self._basis, zero, 1, self._steps)
        step(zero, precisions)
        return Leftover(noise.good * (data - self._op.forward(step.x)), step.x)
