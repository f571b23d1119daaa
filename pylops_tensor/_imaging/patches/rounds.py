"""The method of `restore`: half-quadratic splitting, with a denoiser as the prior.

A round fits the data near the last estimate u, and denoises the result at a level s:

    x = argmin |H x - b|^2 + rho |x - u|^2,    u = denoise(x, s).

s falls from round to round, and ``rho`` is proportional to ``(sigma / s)^2``. A last fit restores
what the data knows better than the denoiser does.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.ndimage

from ..._kernels.patches import denoise
from ..._kernels.vectors import combine
from ..._typing import Array
from .channels import mix, principal_axes
from .constraints import Constraints
from .data_steps import BoundedStep, FreeStep, Rho, prior_weights
from .observation import Observation
from .start import Start

# The constants were chosen on the cases that docs/benchmarks.md names.

# Up to a megapixel gets the most rounds. Larger images get fewer, since the last ones gain little.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SIZE_POWER = 8, 12, 0.12
_MEGAPIXEL = 2**20
# The first and the last s over the scene's contrast, and the last one's share of sigma.
_FIRST, _LAST, _LAST_OF_SIGMA = 1.4, 0.12, 0.1
# rho over (sigma / s)^2. With much less, the denoiser would take the noise of x for detail.
_COUPLING = 0.35
# So any strength below this goes to the last fit alone, down to that fraction of it.
_LEAST_STRENGTH, _MOST_SHARPENING = 0.6, 10
# rho grows with this power of the squared frequency plus a floor: fine detail is less certain.
_TILT, _TILT_FLOOR = 0.28, 0.05
# The denoiser's variance over s^2. In a signal, the error of x crowds into fewer patterns.
_RIDGE, _RIDGE_OF_SIGNALS = 1.25, 4.0
_MOMENTUM = 0.75
# The pilot is u, with this share of what the data has just added to it.
_PILOT_DATA_SHARE = 0.27
# Patches are matched on x of this round. Later ones would only confirm their own groups.
_GUIDING_ROUND = 3
# The denoiser follows photon noise's variance to this power: bright parts have more contrast too.
_SPREAD_POWER = 0.5

# Where this share of the linear start is out of bounds, they are worth the steps of ADMM.
_OFTEN_OUT_OF_BOUNDS = 0.15
# Bounds regularise too. So the denoiser's variance has this power of the share of pixels, in a
# window of this width, that is within them.
_BOUNDS_POWER, _BOUNDS_WINDOW = 1.5, 13


class Rounds:
    """Iterating updates `scene`, and yields each round's mean rho."""

    def __init__(
        self, observation: Observation, constraints: Constraints, start: Start, strength: float
    ) -> None:
        self._observation, self._constraints, self._strength = observation, constraints, strength
        self.statistics, self.scene = start.statistics, start.scene.copy()
        self._spread = None
        if observation.spread is not None:
            self._spread = observation.canvas.pad(observation.spread, "edge") ** _SPREAD_POWER
        # Noise puts half of a dark background out of bounds. More is no sign of more darkness.
        outside = constraints.out_of_bounds(self.scene)
        self._out_of_bounds = min(float(observation.canvas.crop(outside).mean()), 0.5)
        if self._out_of_bounds > _OFTEN_OUT_OF_BOUNDS:
            nearby = scipy.ndimage.uniform_filter(
                outside, _BOUNDS_WINDOW, axes=observation.canvas.axes
            )
            discount = (1 - np.minimum(nearby, 0.5)) ** _BOUNDS_POWER
            self._spread = discount if self._spread is None else discount * self._spread

    def __len__(self) -> int:
        wanted = round(_MOST_ROUNDS * (_MEGAPIXEL / self.scene.size) ** _SIZE_POWER)
        return min(max(wanted, _FEWEST_ROUNDS), _MOST_ROUNDS)

    def __iter__(self) -> Iterator[float]:
        observation, project, fit = self._observation, self._constraints.project, self._data_step()
        # Aligned channels that could not be rotated as data still help each other in the prior.
        is_pending = observation.is_aligned and observation.basis.rotation is None
        rotation = principal_axes(self.scene) if is_pending else None
        back = None if rotation is None else rotation.T
        guiding = slice(1 if observation.is_aligned else None)
        laplacian = observation.canvas.laplacian()
        tilt = ((laplacian + _TILT_FLOOR) / 2) ** _TILT
        shapes = [each.colour(laplacian) * tilt for each in self.statistics]
        ridge = _RIDGE if len(observation.canvas.shape) > 1 else _RIDGE_OF_SIGNALS
        strength = max(self._strength, _LEAST_STRENGTH)

        ahead, pilot = self.scene.copy(), np.empty_like(self.scene)
        guides = mix(rotation, self.scene)[guiding].copy()
        for turn, s in enumerate(self._schedule(is_shared=rotation is not None)):
            rho = prior_weights(self.statistics, s**2 / _COUPLING, shapes, strength)
            fitted = mix(rotation, fit(ahead, rho))
            if turn == _GUIDING_ROUND:
                guides = fitted[guiding].copy()
            _blend(mix(rotation, self.scene), fitted, _PILOT_DATA_SHARE, out=pilot)
            denoise(fitted, pilot, guides, ridge * s**2, self._spread, turn, out=fitted)
            previous, self.scene = self.scene, project(mix(back, fitted))
            ahead = _blend(self.scene, previous, -_MOMENTUM, out=previous)
            if turn == len(self) - 1:
                uncertainty = s * min(strength / self._strength, _MOST_SHARPENING)
                last = prior_weights(self.statistics, uncertainty**2, shapes, strength)
                self.scene = project(fit(self.scene, last))
            yield float(rho(0).mean())

    def _data_step(self) -> Callable[[Array, Rho], Array]:
        if self._out_of_bounds > _OFTEN_OUT_OF_BOUNDS:
            return BoundedStep(
                self._observation.completions, self.statistics, self._constraints, self.scene
            )
        return FreeStep(self._observation.completions, self.statistics)

    def _schedule(self, is_shared: bool) -> Array:
        """The level s in each round, for each component. A dark background dilutes the contrast."""
        contrasts = np.array([each.contrast for each in self.statistics]) / (
            1 - self._out_of_bounds
        )
        sigmas = np.array([each.sigma for each in self.statistics])
        last = np.hypot(_LAST * contrasts, _LAST_OF_SIGMA * sigmas)
        logs = np.linspace(np.log(np.maximum(_FIRST * contrasts, last)), np.log(last), len(self))
        if is_shared:
            logs[:] = logs.mean(axis=1, keepdims=True)
        return np.exp(logs)


def _blend(start: Array, end: Array, share: float, out: Array) -> Array:
    combine(1 - share, start.reshape(-1), share, end.reshape(-1), out.reshape(-1))
    return out
