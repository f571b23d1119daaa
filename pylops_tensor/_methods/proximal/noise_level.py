"""The noise for a prior that is not linear, from the Picard model of the plain problem."""

import math
from dataclasses import replace

import numpy as np

from ..._problem.penalty import identity_penalty
from ..._problem.problem import Problem
from ..._problem.stopping import Stopping
from ..._rules import picard
from ..._rules.guards import SMALL_MU
from ..._rules.rules import Classical, Picard
from ..._run.probes import probe_count
from ..._run.run import History
from ..._terms.priors import L1, GroupL1, Quadratic
from ..krylov.bracket import Bracket
from ..krylov.projection import Projection
from ..penalised.dense_pair import is_small
from ..penalised.generalised_svd import GeneralisedSvd
from ..penalised.pencil import Pencil
from ..penalised.scaled_problem import ScaledProblem
from ..window import Window, leaves_smooth_noise

_LOOKS = 12, 25, 50  # steps
_MOST_PROBES = 4  # with two, the level came later, and changed with rounding errors
_LEVEL, _STEEP = 0.85, 0.6  # of the noise at the last look. The second will not level off in time
_PLAIN_FLOOR = 0.3  # of the degrees of freedom, that must be noise for its level to be known
_FEWEST = 20  # of them. Fewer leave its correlation open, and so its level


def with_noise_level(problem: Problem, history: History) -> Problem:
    """Its rule has the model's noise for UPRE, if the data lays that bare."""
    rule = problem.rule
    if not isinstance(rule, Picard) or rule.found_sigma:
        return problem
    plain = replace(
        problem, prior=Quadratic(), bounds=None, start=None, stopping=Stopping(2 * _LOOKS[-1])
    )
    pencil = Pencil.of(plain.system.op, identity_penalty(plain.system))
    if pencil.is_uneven or not plain.system.data_norm:
        return problem
    if isinstance(problem.prior, L1 | GroupL1) and pencil.is_coherent:
        return problem  # what parallel columns differ by would pass for a floor of noise
    units, is_complex = plain.system.units, plain.system.op.range.is_complex
    fit = (_by_svd if is_small(pencil) else _by_golub_kahan)(plain, rule.sigma(units))
    if fit is None or not _has_a_floor(fit):
        return problem
    sigma = fit.sigma * units.data * math.sqrt(1 + is_complex)
    history.assumed.update(sigma=sigma, correlation=fit.correlation)
    # Correlated noise is known less well, and too low an estimate costs more than too high a one.
    found = fit.loudest if fit.correlation else fit.sigma
    return replace(problem, rule=replace(rule, found_sigma=found * units.data))


def if_correlated(problem: Problem, history: History) -> Problem | None:
    """The problem to solve once more, if UPRE has taken a stated noise for white and it is not."""
    rule = problem.rule
    if not (isinstance(rule, Classical) and rule.name == "upre" and rule.holds_the_residual):
        return None
    if not leaves_smooth_noise(problem.system, history.latest.x):
        return None
    # The norm of such noise scatters too widely to hold the residual to the stated one.
    by_model = Picard(name=rule.name, noise_norm=rule.noise_norm, eta=rule.eta)
    revised = with_noise_level(replace(problem, rule=by_model), history)
    return revised if history.assumed.get("correlation") else None


def _has_a_floor(fit: picard.Fit) -> bool:
    """At small singular values. At larger ones, a level floor may be the edges of x."""
    is_lost = fit.bands.centres < SMALL_MU * fit.bands.values.max()
    bare = fit.bands.sizes @ (is_lost & (fit.noise > fit.signal))
    return bool(bare >= max(_PLAIN_FLOOR * fit.bands.counts.sum(), _FEWEST))


def _by_svd(plain: Problem, sigma: float | None) -> picard.Fit | None:
    survey = GeneralisedSvd(ScaledProblem(plain), History(plain)).survey
    choice = survey.model(sigma)
    return choice.fit if choice else None


def _by_golub_kahan(plain: Problem, sigma: float | None) -> picard.Fit | None:
    """None unless a few steps settle it, or both its sigma and its residual have levelled off.

    Signal that the steps have not reached passes for noise, and falls steeply as they double.
    """
    probes = min(probe_count(plain.system.op), _MOST_PROBES)
    krylov = Projection(plain.system, 0, probes=probes, window=Window(plain.system))
    bracket = Bracket(krylov, History(plain))
    earlier = np.full(2, np.nan)
    for steps in _LOOKS:
        while krylov.steps < steps and not krylov.exhausted:
            list(krylov.extend(steps))
        if not (krylov.steps and (choice := bracket.model(sigma)) and choice.fit):
            continue
        noise = np.array([choice.fit.sigma, bracket.curve.solution(choice.mu)[1]])
        left, earlier = noise / earlier, noise
        if choice.is_settled or left.min() > _LEVEL:
            return choice.fit
        if left[0] < _STEEP or (steps > _LOOKS[0] and not _has_a_floor(choice.fit)):
            break
    return None
