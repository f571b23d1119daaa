"""The method of `restore`: half-quadratic splitting, with a denoiser as the prior.

A round fits the data near the last estimate u, and denoises the result at a level s:

    x = argmin |H x - b|^2 + rho |x - u|^2,    u = denoise(x, s).

s falls from round to round, and ``rho`` is proportional to ``(sigma / s)^2``. A last fit restores
what the data knows better than the denoiser does.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._kernels.patches import denoise
from .._kernels.vectors import combine
from .._typing import Array
from .channels import mix, principal_axes
from .constraints import Constraints
from .data_steps import BoundedStep, FreeStep, Rho
from .observation import Observation
from .spectrum import Levels

# The constants were chosen on the cases that docs/restoring.md names.

# A megapixel gets the most rounds. Larger images get fewer, since the last ones gain little.
_FEWEST_ROUNDS, _MOST_ROUNDS, _THRIFT = 8, 12, 0.12
# The first and the last s over the scene's contrast, and the last one's share of sigma.
_FIRST, _LAST, _LAST_OF_SIGMA = 1.4, 0.13, 0.3
# rho over (sigma / s)^2. The error of x is far from white, which makes this less than 1.
_COUPLING = 0.32
# rho grows with this power of the squared frequency, as fine detail is the less certain.
_TILT = 0.15
# rho is at least this many times the PSF's squared error, or its dips would raise ghosts.
_GHOSTS = 20.0
# Weaker rounds would take their own noise for detail. Less strength goes to the last fit alone.
_LEAST_STRENGTH = 0.6
_RHO_RANGE = 1e-7, 1e4
# The denoiser's variance over s^2. In a signal, the error of x crowds into fewer patterns.
_RIDGE, _RIDGE_OF_SIGNALS = 1.25, 4.0
_MOMENTUM = 0.75
# The pilot is u, with this share of what the data has just added to it.
_NEWS = 0.27
# Patches are matched on x of this round. Later ones would only confirm their own groups.
_GUIDING_ROUND = 3
# The linear start expects squared differences of this many times the squared contrast.
_START_VARIANCE = 9.0
# The denoiser follows photon noise's variance to this power: bright parts have more contrast too.
_SPREAD_POWER = 0.5

# Bad pixels are filled again until the noise falls by less than this factor.
_MOST_JUDGEMENTS, _SETTLED = 4, 0.85
# At most, of conjugate gradients: in the linear start, and in a round.
_FIRST_STEPS, _STEPS = 300, 30
# Where this share of the linear start is out of bounds, they are worth the steps of ADMM.
_DARK = 0.15
_ADMM_STEPS = 200  # in all rounds
# Bounds regularise too: rho falls with this power of the share that is within them.
_DARK_RELIEF = 1.5


class Rounds:
    """It starts from a linear estimate. Iterating updates `scene`, and yields each mean rho."""

    def __init__(
        self, seen: Observation, constraints: Constraints, noise_norm: float | None, strength: float
    ) -> None:
        self._seen, self._constraints = seen, constraints
        self._strength = max(strength, _LEAST_STRENGTH)
        self._sharpening = min(self._strength / strength, 10) ** 2
        self.scene: Array
        self._laplacian = seen.canvas.laplacian()
        self._start_from(seen.judge(is_filled=False))
        # A crude filling of bad pixels looks like noise, so each better filling is judged again.
        for _ in range(_MOST_JUDGEMENTS if seen.has_bad_pixels else 0):
            before = self._sigmas
            self._start_from(seen.judge(is_filled=True))
            if (self._sigmas > _SETTLED * before).all():
                break
        self.judged, self._cautious = self.levels, None
        if noise_norm is not None:
            self._cautious = self.scene
            self._start_from(seen.told(self.judged, noise_norm))
        self._darkness = min(constraints.share_out_of_bounds(self.scene), 0.5)

    def __len__(self) -> int:
        wanted = round(_MOST_ROUNDS * (2**20 / self.scene.size) ** _THRIFT)
        return min(max(wanted, _FEWEST_ROUNDS), _MOST_ROUNDS)

    def departures(self) -> list[float]:
        """For each component, the scene's deviation from the linear one for the judged noise."""
        crop, cautious = self._seen.canvas.crop, self._cautious
        pairs = zip(self.scene, self.scene if cautious is None else cautious, strict=True)
        return [float(np.std(crop(one) - crop(other))) for one, other in pairs]

    def __iter__(self) -> Iterator[float]:
        seen, project, fit = self._seen, self._constraints.project, self._data_step()
        # Channels that could not be rotated as data still help each other in the prior.
        is_pending = seen.is_aligned and seen.basis.rotation is None
        rotation = principal_axes(self.scene) if is_pending else None
        back = None if rotation is None else rotation.T
        spread = None if seen.spread is None else seen.canvas.pad(seen.spread, "edge")
        spread = None if spread is None else spread**_SPREAD_POWER
        tilt = ((self._laplacian + 0.05) / 2) ** _TILT
        shapes = [each.colour(self._laplacian) * tilt for each in self.levels]
        coupling = _COUPLING * (1 - self._darkness) ** _DARK_RELIEF
        schedule = self._schedule(is_shared=rotation is not None)
        ridge = _RIDGE if len(seen.canvas.shape) > 1 else _RIDGE_OF_SIGNALS
        guiding = slice(1 if seen.is_aligned else None)

        ahead, guides = self.scene.copy(), mix(rotation, self.scene)[guiding].copy()
        pilot = np.empty_like(ahead)
        for turn, s in enumerate(schedule):
            rho = self._weights(coupling / s**2, shapes)
            fitted = mix(rotation, fit(ahead, rho))
            if turn == _GUIDING_ROUND:
                guides = fitted[guiding].copy()
            pilot = _blend(mix(rotation, self.scene), fitted, _NEWS, out=pilot)
            denoise(fitted, pilot, guides, ridge * s**2, spread, turn, out=fitted)
            previous, self.scene = self.scene, project(mix(back, fitted))
            ahead = _blend(self.scene, previous, -_MOMENTUM, out=previous)
            if turn == len(self) - 1:
                self.scene = project(
                    fit(self.scene, self._weights(1 / (self._sharpening * s**2), shapes))
                )
            yield float(rho(0).mean())

    def _data_step(self) -> Callable[[Array, Rho], Array]:
        if self._darkness > _DARK:
            return BoundedStep(
                self._seen.completions, self._constraints, self.scene, _ADMM_STEPS // len(self)
            )
        return FreeStep(self._seen.completions, self._sigmas, _STEPS)

    def _schedule(self, is_shared: bool) -> Array:
        """The level s in each round, for each component."""
        first = _FIRST * self._contrasts
        last = np.hypot(_LAST * self._contrasts, _LAST_OF_SIGMA * self._sigmas)
        logs = np.linspace(np.log(np.maximum(first, last)), np.log(last), len(self))
        if is_shared:
            logs[:] = logs.mean(axis=1, keepdims=True)
        return np.exp(logs)

    def _start_from(self, levels: list[Levels]) -> None:
        """Set the scene to the linear estimate for these `levels`."""
        self.levels = levels
        self._contrasts = np.array([each.contrast for each in levels])
        self._sigmas = np.array([each.sigma for each in levels])
        seen, laplacian = self._seen, self._laplacian
        shapes = [each.colour(laplacian) * (laplacian + 1e-3) for each in self.levels]
        rho = self._weights(1 / (_START_VARIANCE * self._contrasts**2), shapes)
        self.scene = FreeStep(seen.completions, self._sigmas, _FIRST_STEPS)(seen.trend(), rho)

    def _weights(self, precisions: Array, shapes: list[Array]) -> Rho:
        """rho for a prior of these `precisions`, made on demand to save memory."""
        low, high = _RHO_RANGE
        factors = np.minimum(self._strength * self._sigmas**2 * precisions, high)
        floors = [self._strength * _GHOSTS * each.psf_error**2 for each in self.levels]
        return lambda c: np.clip(float(factors[c]) * shapes[c] + floors[c], low, high)


def _blend(start: Array, end: Array, share: float, out: Array) -> Array:
    combine(1 - share, start.reshape(-1), share, end.reshape(-1), out.reshape(-1))
    return out
