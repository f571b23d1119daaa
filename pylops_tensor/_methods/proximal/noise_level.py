"""The noise for a prior that is not linear, from the Picard model of the plain problem."""

import math
from dataclasses import replace

from ..._problem.penalty import identity_penalty
from ..._problem.system import LinearSystem
from ..._rules import picard
from ..._rules.bands import Bands
from ..._rules.criteria import SMALL_MU
from ..krylov.criterion_search import Model
from ..krylov.projection import Projection
from ..penalised.dense_pair import is_small
from ..penalised.generalised_svd import GeneralisedSvd
from ..penalised.scaled_problem import Regulariser, ScaledProblem
from ..window import Window

_MOST_STEPS = 25
_PLAIN_FLOOR = 0.3  # of the degrees of freedom, that must be noise for its level to be known


def find_noise(problem: ScaledProblem) -> None:
    """Let UPRE choose with the model's noise, if the data lays that bare."""
    run = problem.run
    if run.choice.rule != "picard" or not problem.signal or problem.pencil.is_uneven:
        return
    if is_small(problem.pencil):
        plain = ScaledProblem(
            run, Regulariser(identity_penalty(run.system), identity_penalty, None)
        )
        svd, system = GeneralisedSvd(plain), plain.system
        fit = picard.fit(Bands.of_spectrum(svd.spectrum), svd.residuals)
    else:
        fit = _by_golub_kahan(system := replace(run.system, data_unit=None))
    if fit is None or _bare_noise(fit) < _PLAIN_FLOOR * system.op.range.real_dimension:
        return
    # Too low an estimate lets x fit the noise, which costs more than too high a one.
    run.choice = replace(run.choice, sigma=fit.loudest * system.data_norm)
    sigma = fit.sigma * system.data_norm * math.sqrt(1 + system.op.range.is_complex)
    run.assumed.update(sigma=sigma, correlation=fit.correlation)


def _bare_noise(fit: picard.Fit) -> float:
    """Its degrees of freedom. At larger singular values, a level floor may be the edges of x."""
    is_lost = fit.bands.centres < SMALL_MU * fit.bands.values.max()
    return float(fit.bands.sizes @ (is_lost & (fit.noise > fit.signal)))


def _by_golub_kahan(system: LinearSystem) -> picard.Fit | None:
    """None unless a few steps settle it."""
    krylov = Projection(system, 0, False, False, True, Window(system))
    model = Model(krylov, None)
    while krylov.steps < _MOST_STEPS and not krylov.exhausted:
        list(krylov.extend(_MOST_STEPS))
        if krylov.steps and model.update():
            return model.fit
    return None
