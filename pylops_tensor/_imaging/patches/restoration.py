"""From a surveyed image to the restored one, with estimates of its own or those of a sample."""

import numpy as np

from ..._typing import Array
from ..arrangement import over_views
from .constraints import Constraints
from .estimates import Estimates
from .lost_detail import return_lost_detail
from .record import Outcome
from .request import Request
from .rounds import with_progress
from .sources import refit_faint_stars
from .start import Start
from .survey import Survey
from .uneven import Weighting


def restore_surveyed(
    request: Request, survey: Survey, estimates: Estimates | None = None, show: bool = False
) -> tuple[Array, Outcome]:
    """Without `estimates`, they are made from this image."""
    observation, strength = survey.observation, max(request.strength, 1)
    if estimates is None:
        uneven = Weighting.estimate(survey, request.weights, request.noise_norm)
    else:
        uneven = estimates.weighting.apply(survey, request.weights) if estimates.weighting else None
    basis, start = survey.observation.basis, survey.start
    if uneven:
        basis, start = uneven.weighting.basis, uneven.start
    elif request.noise_norm is not None:
        if estimates is None:
            statistics = observation.with_noise_norm(start.statistics, request.noise_norm)
        else:
            statistics = estimates.statistics
        start = Start.for_statistics(observation, statistics, strength)
    constraints = Constraints(observation, basis, request.boundary, request.stacked_bounds())
    estimates = estimates or Estimates.of(request, observation, constraints, start, uneven)

    rounds = estimates.rounds(observation, constraints, start, uneven)
    rhos = np.array(list(with_progress(rounds) if show else rounds))
    scene = basis.to_channels(rounds.scene)
    del rounds
    if not basis.dropped:
        if observation.blur.is_slight:
            noise = uneven.noise if uneven else estimates.even_noise(observation)
            return_lost_detail(scene, observation.blur, noise, strength)
        refit_faint_stars(scene, observation, uneven.noise if uneven else None)

    stack = observation.to_image(scene, request.dtype)
    is_blank = over_views(survey.margin, observation.blur.views) == 1
    stack[is_blank] = survey.margin_values[is_blank[survey.margin]]
    restored = request.within_bounds(request.arrangement.unstack(stack))
    is_finite = bool(np.isfinite(restored).all())
    return restored, Outcome(request, survey, estimates, basis, scene, rhos[:, 0], is_finite)
