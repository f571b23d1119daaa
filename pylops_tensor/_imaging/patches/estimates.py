"""What `restore` assumes of an image, and the plan and the fit to the data that follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise.model import NoiseModel, Variance
from ..noise.spectrum import Statistics
from .channels import per_channel, principal_axes
from .constraints import Constraints
from .data_steps import BoundedStep, FreeStep, Rho, prior_weights
from .observation import Observation
from .plan import UNDER_A_BLUR, Pace, Plan
from .request import Request
from .rounds import LEAST_STRENGTH, Rounds
from .start import Start
from .uneven import Uneven, Weighting
from .weighted_step import WeightedStep

# The constants were chosen on the cases that docs/benchmarks.md names.

# Up to a megapixel gets the most rounds. Larger images get fewer, since the last ones gain little.
_FEWEST_ROUNDS, _SIZE_POWER = 8, 0.12
_MEGAPIXEL = 2**20
# rho grows with this power of the squared frequency plus a floor: fine detail is less certain.
_TILT, _TILT_FLOOR = 0.28, 0.05
# The denoiser follows photon noise's variance to this power: bright parts have more contrast too.
_SPREAD_POWER = 0.5
_LIGHT_ENTRIES, _LEAST_VARIANCE = 64, 0.05  # pixels that give a brightness; of the mean variance

# Factors on s in a sharp mosaic, whose start has good detail and false colours.
_MOSAIC_DETAIL, _MOSAIC_COLOUR = 0.3, 1.5

# Where this share of the linear start is out of bounds, they are worth the steps of ADMM.
_OFTEN_OUT_OF_BOUNDS = 0.15
# Bounds regularise too. So the denoiser's variance has this power of the share of pixels, in a
# window of this width, that is within them.
_BOUNDS_POWER, _BOUNDS_WINDOW = 1.5, 13


@dataclass(frozen=True)
class Estimates:
    """All that the rounds assume of an image. None of it belongs to a place, so tiles can share it.

    `darkness` is the share of the start that is out of bounds. Under a `weighting` the data step is
    the weighted one. Else it is the Fourier step, and only the denoiser follows the `growth` of the
    noise with the light.
    """

    statistics: list[Statistics]
    plan: Plan
    weighting: Weighting | None
    growth: Variance
    darkness: float

    @classmethod
    def of(
        cls,
        request: Request,
        observation: Observation,
        constraints: Constraints,
        start: Start,
        uneven: Uneven | None,
    ) -> Estimates:
        weighting, darkness = uneven.weighting if uneven else None, 0.0
        if not uneven:
            # Noise puts half of a dark background out of bounds. More is no sign of more darkness.
            outside = observation.canvas.crop(constraints.out_of_bounds(start.scene))
            darkness = min(float(outside.mean()), 0.5)
        views = observation.blur.views
        pace = _pace(start.scene.size / request.share / views)
        levels = _levels(pace, start.statistics, darkness, views)
        if uneven and observation.is_mosaic and observation.blur.is_slight:
            levels[:, 1:] *= _MOSAIC_COLOUR
            levels[:, 0] = np.geomspace(_MOSAIC_DETAIL * levels[0, 0], levels[-1, 0], len(levels))
        rotation, basis = None, weighting.basis if weighting else observation.basis
        if observation.is_aligned and basis.rotation is None:
            # Aligned channels that could not be rotated as data still help each other in the prior.
            rotation = principal_axes(start.scene[::views])
            levels[:] = np.exp(np.log(levels).mean(axis=1, keepdims=True))
        if views > 1:  # the prior sees their mean, as one component of unit length
            rotation = np.eye(levels.shape[1], dtype=np.float32) if rotation is None else rotation
            rotation = rotation.repeat(views, axis=1) / views**0.5
        plan = Plan(pace, levels, request.strength, observation.is_aligned, rotation)
        return cls(start.statistics, plan, weighting, observation.growth, darkness)

    @property
    def has_photon_noise(self) -> bool:
        return (self.weighting.variance if self.weighting else self.growth).has_photons

    def even_noise(self, observation: Observation) -> NoiseModel:
        """In the scaled channels, where there is no `weighting`."""
        data, variances = observation.data, [each.sigma**2 for each in self.statistics]
        levels = per_channel(observation.basis.variances(variances), data)
        variance = Variance(levels * self._relative_variance(observation))
        return NoiseModel(data, observation.good, variance)

    def _relative_variance(self, observation: Observation) -> Array:
        """At each pixel, over its mean."""
        axes = observation.canvas.axes
        side = round(_LIGHT_ENTRIES ** (1 / len(axes)))
        light = scipy.ndimage.uniform_filter(observation.data.mean(axis=0), side, axes=axes)
        return (self.growth(light) + _LEAST_VARIANCE) / (1 + _LEAST_VARIANCE)

    def rounds(
        self,
        observation: Observation,
        constraints: Constraints,
        start: Start,
        uneven: Uneven | None,
    ) -> Rounds:
        fit: Callable[[Array, Array], Array]
        if uneven:
            basis, spread = uneven.weighting.basis, None
            x = basis.to_channels(start.scene.copy())
            step = WeightedStep(observation.blur, uneven.noise, basis, x, len(self.plan.levels) + 1)
            fit = lambda prior, rho: step(prior, rho.repeat(observation.blur.views))  # noqa: E731
        else:
            fit, spread = self._fourier_step(observation, constraints, start)
        return Rounds(self.plan, start.scene.copy(), fit, constraints.project, spread)

    def _fourier_step(
        self, observation: Observation, constraints: Constraints, start: Start
    ) -> tuple[Callable[[Array, Array], Array], Array | None]:
        """With it comes the `spread` of the denoiser's variance."""
        canvas, statistics, spread = observation.canvas, self.statistics, None
        if self.growth.has_photons:
            spread = canvas.pad(self._relative_variance(observation), "edge") ** _SPREAD_POWER
        step: Callable[[Array, Rho], Array] = FreeStep(observation.completions, statistics)
        if self.darkness > _OFTEN_OUT_OF_BOUNDS:
            outside = constraints.out_of_bounds(start.scene)
            nearby = scipy.ndimage.uniform_filter(outside, _BOUNDS_WINDOW, axes=canvas.axes)
            discount = (1 - np.minimum(nearby, 0.5)) ** _BOUNDS_POWER
            spread = discount if spread is None else discount * spread
            step = BoundedStep(observation.completions, statistics, constraints, start.scene)
        laplacian = canvas.laplacian()
        tilt = ((laplacian + _TILT_FLOOR) / 2) ** _TILT
        shapes = [each.colour(laplacian) * tilt for each in statistics]
        strength = max(self.plan.strength, LEAST_STRENGTH)

        def fit(prior: Array, rho: Array) -> Array:
            return step(
                prior, prior_weights(statistics, rho, shapes, strength, observation.has_gaps)
            )

        return fit, spread


def _pace(entries: float) -> Pace:
    most = UNDER_A_BLUR.rounds
    wanted = round(most * (_MEGAPIXEL / entries) ** _SIZE_POWER)
    return replace(UNDER_A_BLUR, rounds=min(max(wanted, _FEWEST_ROUNDS), most))


def _levels(pace: Pace, statistics: list[Statistics], darkness: float, views: int) -> Array:
    """A dark background dilutes the contrast."""
    contrasts = np.reshape([each.contrast for each in statistics], (-1, views)).mean(axis=1)
    contrasts = contrasts * views**0.5 / (1 - darkness)
    sigmas = np.reshape([each.sigma for each in statistics], (-1, views)).min(axis=1)
    return pace.levels(contrasts, sigmas)
