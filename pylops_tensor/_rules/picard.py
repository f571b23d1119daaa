"""The discrete Picard condition as a statistical model of the data, and the mu that it asks for.

The data's coefficient along a left singular vector with the value s has the variance

    sigma^2 ((s^2 / crossover)^(1 + decay) + gain(s))

The first term is signal. The second is noise, whose gain is 1 unless neighbours are correlated.
Each crossover, decay and correlation on a grid is one model, and sigma is integrated out. The
choice is the mu whose error, over the least that a model allows, is smallest in geometric mean.

The constants were chosen on the scoreboard's half for choosing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.special

from .._typing import Array
from . import colour
from .bands import Bands
from .colour import CORRELATIONS, ResidualsAt
from .misfit import energy_rises, is_quieter_than_noise, is_undecided, shows_a_floor

_DECAYS = np.array([0, 0.25, 0.5, 1, 1.5, 2])
# By the order of the penalty's differences: x may be a little rougher than a random walk.
_ROUGH_DECAYS: dict[int, list[float]] = {0: [], 1: [-0.25], 2: [-0.6, -0.45, -0.25]}
_CORRELATION_ODDS = np.array([1, 0.3, 0.2, 0.1])
_POINTS_PER_DECADE = 4
_NO_NOISE, _NO_NOISE_DECADES = 1e-34, 3  # the crossover of exact data, and its share of the prior
# A band strays from the model by a share of its energy. A random signal keeps to its power law as
# closely as noise does. Any other strays further, and more so for each decade above the noise.
_SLACK = 0.1
_RANDOM, _IRREGULAR = (_SLACK, 0.0), (0.7, 0.2)
_ROUGHNESS_SLACK, _SIGNAL_ROUGHNESS = 0.05, 0.5
# A rough signal can mimic correlated noise in the bands. So they may raise the logarithm of its
# odds by only this much, and the residual must show the rest.
_MOST_BY_SHAPE = 8.0
_PURER = 3.0  # a ratio of mu, by which less signal is left in the residual
_PLAUSIBLE = 0.05  # a probability
_IMPOSSIBLE = 20.0  # in the logarithm of the likelihood, below the best
_CAUTION = 0.9  # a quantile
_DEPTH = 30.0
_WORST_LOSS = 10  # times the least error


@dataclass(frozen=True)
class Fit:
    """The average model. `losses` is the expected error, over the least, at each of `grid`."""

    bands: Bands
    sigma: float
    correlation: float
    signal: Array  # the energy of a degree of freedom, in each band
    noise: Array
    loudest: float  # the largest deviation of the noise that is plausible where the signal fades
    grid: Array
    losses: Array
    mu: float
    mu_range: tuple[float, float]  # that holds the best mu of nine models in ten
    # A ratio of mu: how far below the choice the data must be resolved to bear it out. Signal that
    # an iteration has not reached is smooth, and looks like correlated noise.
    depth: float

    @property
    def noise_norm(self) -> float:
        """That of the noise which was drawn, as far as the data tells it."""
        share = self.noise / (self.signal + self.noise)
        seen, hidden = share**2 * self.bands.energies, share * self.signal * self.bands.sizes
        return math.sqrt(np.sum(seen + hidden))

    def least_mu(self, excess: float) -> float:
        """Down to which the expected error is within this factor of the chosen mu's."""
        is_worse = (self.losses > excess * self.losses.min()) & (self.grid < self.mu)
        return float(self.grid[is_worse].max(initial=0))

    def largest_mu(self, excess: float) -> float:
        """Up to which the expected error is within this factor of the least."""
        return float(self.grid[self.losses <= excess * self.losses.min()].max(initial=self.mu))


def fit(
    bands: Bands,
    residuals_at: ResidualsAt | None = None,
    sigma: float | None = None,
    order: int = 0,
) -> Fit | None:
    """The average model, unless the data contradicts it. Without residuals, the noise is white.

    `order` is that of the differences which the penalty takes, up to 2.
    """
    cluster = bands.below_a_gap()
    bands = cluster or bands
    if not (bands.energies.size and bands.values.any()) or energy_rises(bands):
        return None
    white = _Models(bands, np.ones((1, bands.values.size)), sigma, order)
    models, weights = white, scipy.special.softmax(white.log_odds)
    if residuals_at is not None:
        models, weights = _with_correlation(white, weights, residuals_at)
    found = models.average(weights)
    if is_quieter_than_noise(bands, found.noise):
        return None
    # A stated sigma, or a penalty's idea of smoothness, tells signal from noise by itself.
    if (sigma or order) and cluster is None:
        return found
    has_a_floor = shows_a_floor(bands, found.signal, found.noise)
    return found if has_a_floor and not is_undecided(bands, found.mu, found.mu_range) else None


Fitter: TypeAlias = Callable[..., Fit | None]  # `fit`, for the bands and a `sigma`


def _with_correlation(
    white: _Models, weights: Array, residuals_at: ResidualsAt
) -> tuple[_Models, Array]:
    """Weigh each correlation by how rough the residual of the best white model is."""
    bands, mu = white.bands, white.average(weights).mu
    residuals = residuals_at(np.array([mu / _PURER]))
    found = colour.roughness(residuals, bands.counts.sum())
    left = bands.counts * (residuals.mu[0] / (bands.values + residuals.mu[0])) ** 2
    freedom = found.share * left.sum() ** 2 / np.sum(left**2 / bands.counts)
    unfitted = white.total_signal(left)
    impurity = _SIGNAL_ROUGHNESS * unfitted / (unfitted + left.sum())
    variance = (2 * found.spread / freedom + _ROUGHNESS_SLACK**2)[:, None, None] + impurity**2
    misses = (found.observed - found.expected)[:, None, None] ** 2 / variance + np.log(variance)
    log_odds = scipy.special.logsumexp(-misses / 2 + white.log_odds, (1, 2)) + np.log(
        _CORRELATION_ODDS
    )
    if log_odds[1:].max() + _MOST_BY_SHAPE < log_odds[0] + math.log(_PLAUSIBLE):
        return white, weights

    gains = colour.gains(residuals_at, mu, bands.values)
    gains /= np.average(gains, axis=1, weights=bands.counts, keepdims=True)
    models = _Models(bands, gains, white.sigma, white.order)
    by_shape = scipy.special.logsumexp(models.log_odds, (1, 2))
    by_shape[0] = max(by_shape[0], by_shape.max() - _MOST_BY_SHAPE)
    odds = scipy.special.softmax(log_odds + by_shape)
    return models, odds[:, None, None] * scipy.special.softmax(models.log_odds, (1, 2))


class _Models:
    """Arrays have the axes correlation, crossover and decay, and then one for bands or values."""

    def __init__(self, bands: Bands, gains: Array, sigma: float | None, order: int) -> None:
        self.bands, self.gains = bands, gains
        self.sigma, self.order = sigma, order
        top = bands.values.max()
        least = bands.values[bands.values > 0].min()
        crossovers = np.r_[_NO_NOISE * top, _rising(max(least / 1e3, 1e-30 * top), 10 * top)]
        self._grid = np.r_[crossovers[0], _rising(crossovers[1], 10 * crossovers[-1], 2)]
        decays = np.r_[_ROUGH_DECAYS[order], _DECAYS]
        self._slopes = (bands.values / top) ** (1 + decays[:, None])
        self.noise = bands.mean(gains)
        heights = (top / crossovers[:, None, None]) ** (1 + decays[:, None])
        self._heights = heights[self._are_possible(heights)]
        self.signal = self._heights * bands.mean(self._slopes)
        # The prior is flat in the logarithm of the ratio of signal to noise.
        odds = np.ones(len(self._heights))[:, None] * (1 + decays)
        odds[0] *= _NO_NOISE_DECADES * _POINTS_PER_DECADE
        fits = [self._likelihoods(self.signal, *kind) for kind in (_RANDOM, _IRREGULAR)]
        likelihoods, variances = np.moveaxis(np.array(fits), 2, 0)
        self._variances = np.sum(scipy.special.softmax(likelihoods, axis=0) * variances, axis=0)
        self.log_odds = np.logaddexp.reduce(likelihoods) + np.log(odds)

    def _are_possible(self, heights: Array) -> Array:
        """Which crossovers deserve a closer look, by one in each decade. Exact data always does."""
        looked_at = np.r_[0, 1 : len(heights) : _POINTS_PER_DECADE, len(heights) - 1]
        signal = heights[looked_at] * self.bands.mean(self._slopes)
        best = np.array(self._likelihoods(signal, *_IRREGULAR))[:, 0].max(axis=-1)
        is_near = (best > best.max(axis=1, keepdims=True) - _IMPOSSIBLE).any(axis=0)
        distances = abs(np.arange(len(heights)) - np.c_[looked_at[is_near]]).min(axis=0)
        return np.r_[True, distances[1:] < _POINTS_PER_DECADE]

    def _likelihoods(self, signal: Array, slack: float, growth: float) -> list[tuple[Array, Array]]:
        return [self._likelihood(signal, noise, slack, growth) for noise in self.noise]

    def total_signal(self, weights: Array) -> Array:
        """Each model's, summed over the values with these `weights`."""
        return self._heights[..., 0] * (self._slopes @ weights)

    def _likelihood(
        self, signal: Array, noise: Array, signal_slack: float, growth: float
    ) -> tuple[Array, Array]:
        """Its logarithm, and sigma squared. The level of a band has a gamma distribution."""
        share = noise / (signal + noise)
        stray = signal_slack - growth * np.log10(share) if growth else signal_slack
        shapes = 1 / (2 / self.bands.sizes + (stray * (1 - share)) ** 2 + (_SLACK * share) ** 2)
        scaled = shapes * share * (self.bands.levels / noise)
        free = np.sum(shapes * np.log(scaled) - scipy.special.gammaln(shapes), axis=-1)
        shape, total = shapes.sum(axis=-1), scaled.sum(axis=-1)
        if self.sigma is None:
            return free + scipy.special.gammaln(shape) - shape * np.log(total), total / shape
        variance = self.sigma**2
        return free - shape * math.log(variance) - total / variance, np.full_like(total, variance)

    def average(self, weights: Array) -> Fit:
        grid = self._grid
        is_likely = weights > 1e-6 * weights.max()
        likely = weights[is_likely] / weights[is_likely].sum()
        places = np.nonzero(is_likely)
        excess = self._log_errors(grid, *places)
        cumulative = np.cumsum(np.bincount(excess.argmin(axis=1), likely, grid.size))
        excess -= excess.min(axis=1, keepdims=True)
        losses = np.exp(likely @ np.minimum(excess, math.log(_WORST_LOSS), out=excess))
        mu = _vertex(grid, losses)
        low, high = grid[np.searchsorted(cumulative, [_PLAUSIBLE, 1 - _PLAUSIBLE])]

        def typical(values: Array, share: float = 1 / 2) -> Array:
            """A weighted quantile. A mean would follow the unlikely model of exact data."""
            order = values.argsort(axis=0)
            place = np.sum(likely[order].cumsum(axis=0) < share, axis=0, keepdims=True)
            return np.take_along_axis(values, np.take_along_axis(order, place, 0), 0)[0]

        variances, correlations = self._variances[is_likely], CORRELATIONS[places[0]]
        fading = abs(np.log(np.maximum(self.bands.values, grid[0]) / mu)).argmin()
        return Fit(
            bands=self.bands,
            sigma=math.sqrt(typical(variances)),
            correlation=float(typical(correlations)),
            signal=typical(variances[:, None] * self.signal[places[1:]]),
            noise=typical(variances[:, None] * self.noise[places[0]]),
            loudest=math.sqrt(typical(variances * self.gains[places[0], fading], _CAUTION)),
            grid=grid,
            losses=losses,
            mu=mu,
            mu_range=(min(float(low), mu), max(float(high), mu)),
            depth=float(_DEPTH ** min(likely @ correlations / CORRELATIONS[1], 1)),
        )

    def _log_errors(self, grid: Array, kinds: Array, crossovers: Array, decays: Array) -> Array:
        """Of x, as each of these models expects it at each mu."""
        values = self.bands.values
        # Under a penalty, the norm of x lies between that of L x and that of the prediction.
        lengths = np.where(values > 0, values, np.inf) ** (-1 / 2 if self.order else -1)
        sizes, totals = (self.bands.counts * lengths)[:, None], values[:, None] + grid
        bias = self._slopes @ (sizes * (grid / totals) ** 2)
        scatter = self.gains @ (sizes * (values[:, None] / totals) ** 2)
        squares = bias[decays]  # large, so it is updated in place; `kinds` is sorted
        squares *= self._heights[crossovers, decays]
        for kind, noise in enumerate(scatter):
            squares[slice(*np.searchsorted(kinds, [kind, kind + 1]))] += noise
        return np.log(np.sqrt(squares, out=squares), out=squares)


def _rising(low: float, high: float, fineness: int = 1) -> Array:
    """Points whose places do not depend on `low`."""
    density = _POINTS_PER_DECADE * fineness
    return high / 10 ** (np.arange(math.ceil(density * math.log10(high / low)), -1, -1) / density)


def _vertex(grid: Array, losses: Array) -> float:
    """The minimum, between the points by a parabola."""
    best = int(losses.argmin())
    if not 1 < best < grid.size - 1:
        return float(grid[best])
    before, here, after = losses[best - 1 : best + 2]
    shift = (before - after) / (before - 2 * here + after) / 2
    return float(grid[best] * (grid[best + 1] / grid[best]) ** shift)
