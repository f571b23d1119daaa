"""The rounds that `reconstruct` takes, from its start to the picture."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._kernels import vectors
from ..._methods.penalised.pencil import LENGTH_PROBES
from ..._problem.bounds import Bounds
from ..._problem.system import LinearSystem
from ..._problem.weights import reweighted
from ..._terms.losses import Loss, Poisson, Robust
from ..._typing import Array
from ..noise.model import NoiseModel, Variance
from ..patches.channels import ChannelBasis
from ..patches.plan import UNDER_ANY_OPERATOR, Plan
from ..patches.rounds import Rounds
from .fitting import LEAST_SIGMA, Fitting
from .layout import Layout
from .measurement import Measurement
from .start import Smoother

# The constants were chosen on the pictures that docs/benchmarks.md names.

# The more data for each unknown, the more noise a round lets in for the denoiser to stop.
_RIDGE_OF_COVERAGE = 0.6
_STEPS, _UNEVEN_STEPS = 5, 20  # of conjugate gradients in a round, at most
# Of the smooth fits. The variance of the noise is relative to the squared contrast.
_FIRST_MU, _MU_PER_VARIANCE, _LEAST_SMOOTH_MU = 1.0, 10.0, 0.01
# Patches move the large scales slowly, so total variation fills those in first. Its mu has shares
# of sigma and of the contrast.
_MU_PER_SIGMA, _LEAST_MU = 0.7, 0.4
# Rounds; and s over the noise in a measured pixel, below which the scene absorbs that noise.
_GAUGE_EVERY, _ABSORBING = 3, 2.2
_FIRST_READMISSION = 6  # a round
_UNEVEN, _LONGEST_ROW = 6.0, 30.0  # times the median. A few steps cannot honour more precise data
_LEAST_COUNTS = 0.1  # a variance, as a share of the mean count or of 1

Denoiser = Callable[[Array, float], Array]


class Reconstruction:
    """Iterating takes the rounds, and yields each one's mu. `sigma` is that of a real datum."""

    def __init__(
        self,
        system: LinearSystem,
        layout: Layout,
        sigma: float | None,
        loss: Loss,
        bounds: Bounds | None,
        strength: float,
        denoiser: Denoiser | None,
    ) -> None:
        counts = loss.counts if isinstance(loss, Poisson) else None
        self._is_gauged, self._bounds = sigma is None and counts is None, bounds
        tempered = _tempered(system) if counts is None else system
        smoother = Smoother(tempered, layout)
        self._suspects = np.zeros(system.b.size, bool)
        self.limit = 0.0
        self._coverage = min(system.op.range.real_dimension / system.op.domain.real_dimension, 1)
        if isinstance(loss, Robust):
            self._suspects, self.limit = smoother.outliers()
            smoother = Smoother(reweighted(tempered, ~self._suspects, tempered.b), layout)

        start = smoother.fit(_FIRST_MU)
        if sigma is None:
            sigma = smoother.noise(start, _FIRST_MU) if counts is None else math.sqrt(counts.mean())
        start = start if bounds is None else bounds.clip(start)
        self._op = op = Measurement(tempered, layout.related_as_in(start), start)
        sigma = max(sigma / op.data_unit, LEAST_SIGMA)
        contrast = op.layout.components(op.scaled(start))[1].max()
        if op.is_sampling:
            x = op.scaled(
                smoother.fit(_MU_PER_VARIANCE * (sigma / contrast) ** 2 + _LEAST_SMOOTH_MU, start)
            )
        else:
            mu = math.hypot(_MU_PER_SIGMA * sigma, _LEAST_MU * contrast) * op.data_unit * op.gain
            x = op.scaled(smoother.fit_with_edges(mu, start))

        rotation, contrasts = op.layout.components(x)
        if denoiser:
            rotation, contrasts = None, np.full(len(x), math.sqrt(np.mean(contrasts**2)))
        self._basis = ChannelBasis(1.0, np.zeros(len(x)), np.ones(len(x)), rotation)
        noise = (
            self._white(sigma) if counts is None else self._counted(counts.astype(system.b.dtype))
        )
        steps = _STEPS if tempered is system and counts is None else _UNEVEN_STEPS
        self._fit = Fitting(op, noise, self._basis, x, steps)
        pace = UNDER_ANY_OPERATOR
        pace = replace(pace, ridge=pace.ridge + _RIDGE_OF_COVERAGE * self._coverage)
        self._rounds = Rounds(
            Plan(pace, pace.levels(contrasts, sigma), strength, op.layout.is_aligned),
            self._basis.to_components(x.copy()),
            self._fit,
            self._project,
            denoiser=denoiser and (lambda stack, s: self._denoised(denoiser, stack, float(s[0]))),
        )

    def __len__(self) -> int:
        return len(self._rounds)

    def __iter__(self) -> Iterator[float]:
        rounds, fit = self._rounds, self._fit
        for turn, rho in enumerate(rounds):
            if self._suspects.any() and _FIRST_READMISSION <= turn < len(self) - 1:
                fit.readmit(rounds.scene, self._suspects, self.limit / self._op.data_unit)
            is_due = self._is_gauged and turn % _GAUGE_EVERY == 0 and turn < len(self) - 2
            absorbing = _ABSORBING * math.sqrt(self._coverage) * fit.sigma
            if is_due and rounds.plan.levels[turn].max() > absorbing:
                fit.gauge(rounds.scene, rho)
            yield float(rho[0]) * (fit.sigma * self._op.gain) ** 2

    @property
    def x(self) -> Array:
        x = self._op.unscaled(self._basis.to_channels(self._rounds.scene))
        return x if self._bounds is None else self._bounds.clip(x, x)

    @property
    def sigma(self) -> float:
        return self._fit.sigma * self._op.data_unit

    @property
    def outliers(self) -> Array:
        return ~self._fit.noise.good.reshape(self._suspects.size, -1)[:, 0]

    def misfit(self) -> tuple[float, float]:
        """Its root mean square over the good data: in deviations, and relative to the data."""
        noise, misfit = self._fit.noise, self._fit.misfit(self._rounds.scene)
        weights = noise.weights(noise.data - misfit)
        left, whole = (vectors.norm(weights**0.5 * each) for each in (misfit, noise.data))
        return left / math.sqrt(max(noise.good.sum(), 1)), left / (whole or 1.0)

    def _white(self, sigma: float) -> NoiseModel:
        good = ~self._suspects.repeat(self._op.data.size // self._suspects.size)
        return NoiseModel(self._op.data, good, Variance(np.array(sigma**2, np.float32)))

    def _counted(self, counts: Array) -> NoiseModel:
        op, least = self._op, _LEAST_COUNTS * min(float(counts.mean()), 1)
        floor = np.array(least / op.data_unit**2, np.float32)
        dark = op.data - op.scaled_data(counts)
        variance = Variance(floor, 1 / op.data_unit, dark)
        return NoiseModel(op.data, np.ones(counts.size, bool), variance)

    def _project(self, components: Array) -> Array:
        if self._bounds is None:
            return components
        x = self._op.unscaled(self._basis.to_channels(components))
        return self._basis.to_components(self._op.scaled(self._bounds.clip(x, x)))

    def _denoised(self, denoiser: Denoiser, stack: Array, s: float) -> Array:
        """It sees a real picture on the caller's scale; of a complex one, each part in turn."""
        shape = self._op.layout.arrangement.shape

        def apply(part: Array) -> Array:
            result = np.asarray(denoiser(part.reshape(shape).copy(), s * self._op.unit))
            if result.shape != shape or not np.isfinite(result).all():
                raise ValueError(f"denoiser must return a finite array of shape {shape}.")
            return result.reshape(-1)

        x = self._op.unscaled(stack)
        return self._op.scaled(
            apply(x.real) + 1j * apply(x.imag) if np.iscomplexobj(x) else apply(x)
        )


def _tempered(system: LinearSystem) -> LinearSystem:
    lengths = system.op.row_norms(LENGTH_PROBES)
    seen = lengths[lengths > system.op.eps * lengths.max()]
    if not seen.size or seen.max() <= _UNEVEN * np.median(seen):
        return system
    longest = _LONGEST_ROW * float(np.median(seen))
    return reweighted(system, longest / np.maximum(lengths, longest), system.b)
