"""What `restore` reports: what it assumed, and whether the result bears that out."""

import math
from typing import Any

import numpy as np

from ..._boundary.bounds import Bounds
from ..._solvers.info import SolveInfo, Status, Verdict
from ..._typing import Array, Shape
from ..noise.estimate import understated
from .observation import Observation
from .request import Request
from .rounds import Rounds
from .start import Start

# A residual above this many times the noise, and this share of the data, does not explain it.
_MOST_RESIDUAL, _MOST_UNEXPLAINED = 3.0, 0.25
# A boundary is wrong if the misfit in a rim of this width is this many times that inside it.
_RIM, _RIM_MISFIT, _SHORTEST_WITH_A_RIM = 3, 2.5, 24
_FEWEST_PIXELS = 2**8  # to know the noise better than the caller does
_NEGLIGIBLE = 1e-6  # as a squared misfit, where the image's range is about 1
# sigma over the finest noise, from which the noise is worth calling coloured.
_COLOURED = 1.5


def record(
    request: Request,
    observation: Observation,
    estimated: Start,
    rounds: Rounds,
    rhos: list[float],
    noise_norm: float | None,
    is_finite: bool,
) -> SolveInfo:
    sigmas = [each.sigma for each in rounds.statistics]
    bounds, shape = request.bounds, request.arrangement.shape
    channels = 1 if (axis := request.arrangement.channel_axis) is None else shape[axis]
    sigma, white_sigma = (
        np.resize(observation.basis.deviations(each), channels)
        for each in (sigmas, [each.white_sigma for each in rounds.statistics])
    )
    assumed = {
        "noise_norm": observation.total(sigmas),
        "sigma": sigma,
        "white_sigma": white_sigma,
        "psf_error": max(each.psf_error for each in rounds.statistics),
        "photon_noise": observation.spread is not None,
        "bad_pixels": int(observation.good.size - np.count_nonzero(observation.good)),
        "bounds": None if bounds is None else _as_given(bounds, shape),
        "channels": request.relation.value,
        "boundary": request.boundary,
    }
    misfit = observation.misfit(rounds.scene)
    residual_norm = observation.norm_of(misfit)
    failure = _failure(
        request, observation, estimated, rounds, misfit, residual_norm, noise_norm, is_finite
    )
    status, message = failure or (Status.CONVERGED, _in_words(assumed))
    return SolveInfo(
        mu=rhos[-1],
        damp=math.sqrt(rhos[-1]),
        iterations=len(rhos),
        residual_norm=residual_norm,
        converged=failure is None,
        status=status,
        message=message,
        rule="spectrum" if noise_norm is None else "noise_norm",
        history={"mu": np.array(rhos)},
        assumed=assumed,
    )


def _as_given(bounds: Bounds, shape: Shape) -> tuple[Any, ...]:
    return tuple(
        side.reshape(shape) if side.ndim else float(side) for side in (bounds.low, bounds.high)
    )


def _failure(
    request: Request,
    observation: Observation,
    estimated: Start,
    rounds: Rounds,
    misfit: Array,
    residual_norm: float,
    noise_norm: float | None,
    is_finite: bool,
) -> Verdict | None:
    if not is_finite:
        return Status.NON_FINITE, f"The result overflows {request.dtype}. Scale the image down."
    for psf in request.psfs:
        if psf.flaw:
            return Status.SUSPECT_PSF, psf.flaw
    shown = observation.total([each.sigma for each in estimated.statistics])
    contrast = observation.total([each.contrast for each in estimated.statistics])
    verdict = None if noise_norm is None else understated(noise_norm, shown)
    has_enough_pixels = observation.good[0].size >= _FEWEST_PIXELS
    if (
        verdict
        and has_enough_pixels
        and _distance(observation, rounds.scene, estimated.scene) > contrast
    ):
        return verdict
    noise = max(shown, noise_norm or 0.0)
    variation = observation.total([float(each.std()) for each in observation.components])
    if residual_norm > max(_MOST_RESIDUAL * noise, _MOST_UNEXPLAINED * variation):
        return Status.NOISE_UNREACHABLE, (
            f"Blurred again, the result misses the image by {residual_norm:.4g}, though the noise "
            f"is about {noise:.4g}. Check that bounds are on the image's scale, and that psf, "
            "boundary and strength are as meant."
        )
    if request.boundary != "unknown" and _is_worse_at_the_rim(misfit):
        return Status.NOISE_UNREACHABLE, (
            "The result fits the image far worse along its borders than inside, so the scene does "
            f"not seem to have boundary={request.boundary!r}. Use 'unknown' for a photograph."
        )
    return None


def _is_worse_at_the_rim(misfit: Array) -> bool:
    energy = np.einsum("cf...,cf...->...", misfit, misfit)
    inside = energy[
        tuple(slice(_RIM, -_RIM) if n > _SHORTEST_WITH_A_RIM else slice(None) for n in energy.shape)
    ]
    rim = (energy.sum(dtype=float) - inside.sum(dtype=float)) / max(energy.size - inside.size, 1)
    return bool(rim > _RIM_MISFIT**2 * max(inside.mean(), _NEGLIGIBLE))


def _distance(observation: Observation, one: Array, other: Array) -> float:
    crop = observation.canvas.crop
    return observation.total(
        [float(np.std(a - b)) for a, b in zip(crop(one), crop(other), strict=True)]
    )


def _in_words(assumed: dict[str, Any]) -> str:
    sigma, white = (float(np.median(assumed[key])) for key in ("sigma", "white_sigma"))
    parts = [f"Assumed noise of about {sigma:.3g} a pixel"]
    if sigma > _COLOURED * white:
        parts.append(
            f"of which {white:.2g} is white and the rest like an error of the PSF or of compression"
        )
    if assumed["photon_noise"]:
        parts.append("stronger where the image is bright")
    if assumed["psf_error"]:
        parts.append(f"and a further error of {assumed['psf_error']:.1%} in the PSF's response")
    sentences = [", ".join(parts)]
    if assumed["bounds"]:
        low, high = assumed["bounds"]
        is_scalar = isinstance(low, float) and isinstance(high, float)
        sentences.append(
            "Kept the result " + (f"in [{low:g}, {high:g}]" if is_scalar else "in bounds")
        )
    if count := assumed["bad_pixels"]:
        sentences.append(f"Filled in {count} bad pixel{'s' * (count > 1)}")
    return ". ".join(sentences) + "."
