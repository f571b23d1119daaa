"""The rounds that `restore` takes: how many, at which levels, and with which fit to the data."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ..._typing import Array
from ..noise.spectrum import Statistics
from .channels import ChannelBasis, principal_axes
from .constraints import Constraints
from .data_steps import BoundedStep, FreeStep, Rho, prior_weights
from .observation import Observation
from .rounds import LEAST_STRENGTH, Rounds
from .start import Start
from .uneven import Uneven
from .weighted_step import WeightedStep

# The constants were chosen on the cases that docs/benchmarks.md names.

# Up to a megapixel gets the most rounds. Larger images get fewer, since the last ones gain little.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SIZE_POWER = 8, 12, 0.12
_MEGAPIXEL = 2**20
# The first and the last s over the scene's contrast, and the last one's share of sigma.
_FIRST, _LAST, _LAST_OF_SIGMA = 1.4, 0.12, 0.1
# rho grows with this power of the squared frequency plus a floor: fine detail is less certain.
_TILT, _TILT_FLOOR = 0.28, 0.05
# The denoiser follows photon noise's variance to this power: bright parts have more contrast too.
_SPREAD_POWER = 0.5

# Factors on s in a sharp mosaic, whose start has good detail and false colours.
_MOSAIC_DETAIL, _MOSAIC_COLOUR = 0.3, 1.5
_MOST_CAUTION = 0.1

# Where this share of the linear start is out of bounds, they are worth the steps of ADMM.
_OFTEN_OUT_OF_BOUNDS = 0.15
# Bounds regularise too. So the denoiser's variance has this power of the share of pixels, in a
# window of this width, that is within them.
_BOUNDS_POWER, _BOUNDS_WINDOW = 1.5, 13


def caution(observation: Observation) -> float:
    """A factor on the strength. Under a slight blur, too little of it cannot do much harm."""
    return max(observation.certainty**2, _MOST_CAUTION) if observation.blur.is_slight else 1.0


def even_rounds(
    observation: Observation,
    constraints: Constraints,
    start: Start,
    variance: Array | None,
    strength: float,
) -> Rounds:
    """With the Fourier step. `variance` is that of photon noise at each pixel, over its mean."""
    canvas, statistics = observation.canvas, start.statistics
    spread = None if variance is None else canvas.pad(variance, "edge") ** _SPREAD_POWER
    # Noise puts half of a dark background out of bounds. More is no sign of more darkness.
    outside = constraints.out_of_bounds(start.scene)
    darkness = min(float(canvas.crop(outside).mean()), 0.5)
    step: Callable[[Array, Rho], Array] = FreeStep(observation.completions, statistics)
    if darkness > _OFTEN_OUT_OF_BOUNDS:
        nearby = scipy.ndimage.uniform_filter(outside, _BOUNDS_WINDOW, axes=canvas.axes)
        discount = (1 - np.minimum(nearby, 0.5)) ** _BOUNDS_POWER
        spread = discount if spread is None else discount * spread
        step = BoundedStep(observation.completions, statistics, constraints, start.scene)
    laplacian = canvas.laplacian()
    tilt = ((laplacian + _TILT_FLOOR) / 2) ** _TILT
    shapes = [each.colour(laplacian) * tilt for each in statistics]

    def fit(prior: Array, rho: Array) -> Array:
        return step(prior, prior_weights(statistics, rho, shapes, max(strength, LEAST_STRENGTH)))

    levels = _levels(statistics, start.scene.size, darkness)
    scene, is_aligned = start.scene.copy(), observation.is_aligned
    rounds = Rounds(scene, fit, constraints.project, levels, strength, is_aligned, spread)
    return _with_shared_prior(rounds, observation.basis)


def weighted_rounds(
    observation: Observation, constraints: Constraints, uneven: Uneven, strength: float
) -> Rounds:
    basis, scene = uneven.basis, uneven.start.scene
    levels = _levels(uneven.start.statistics, scene.size, darkness=0.0)
    if observation.is_mosaic and observation.blur.is_slight:
        levels[:, 1:] *= _MOSAIC_COLOUR
        levels[:, 0] = np.geomspace(_MOSAIC_DETAIL * levels[0, 0], levels[-1, 0], len(levels))
    x = basis.to_channels(scene.copy())
    fit = WeightedStep(observation.blur, uneven.noise, basis, x, len(levels) + 1)
    rounds = Rounds(
        scene.copy(), fit, constraints.project, levels, strength, observation.is_aligned
    )
    return _with_shared_prior(rounds, basis)


def _with_shared_prior(rounds: Rounds, basis: ChannelBasis) -> Rounds:
    """Aligned channels that could not be rotated as data still help each other in the prior."""
    if rounds.are_aligned and basis.rotation is None:
        rounds.rotation = principal_axes(rounds.scene)
        rounds.levels[:] = np.exp(np.log(rounds.levels).mean(axis=1, keepdims=True))
    return rounds


def _levels(statistics: list[Statistics], entries: int, darkness: float) -> Array:
    """s in each round, for each component. A dark background dilutes the contrast."""
    wanted = round(_MOST_ROUNDS * (_MEGAPIXEL / entries) ** _SIZE_POWER)
    count = min(max(wanted, _FEWEST_ROUNDS), _MOST_ROUNDS)
    contrasts = np.array([each.contrast for each in statistics]) / (1 - darkness)
    sigmas = np.array([each.sigma for each in statistics])
    last = np.hypot(_LAST * contrasts, _LAST_OF_SIGMA * sigmas)
    return np.geomspace(np.maximum(_FIRST * contrasts, last), last, count)
