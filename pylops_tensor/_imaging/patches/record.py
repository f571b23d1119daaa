"""What `restore` reports: what it assumed, and whether the result bears that out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._problem.bounds import Bounds
from ..._run.info import SolveInfo, Status, Verdict
from ..._typing import Array, Shape
from ..noise.estimate import understated, views_disagree
from ..noise.sharpness import TOO_WIDE
from ..noise.spectrum import COLOURED
from ..psf.orientation import TURNED
from .channels import ChannelBasis
from .estimates import Estimates
from .observation import is_empty_sky
from .request import Request
from .survey import Survey
from .uneven import rough_tone

# A residual above this many times the noise, and this share of the data, does not explain it.
_MOST_RESIDUAL, _MOST_UNEXPLAINED = 3.0, 0.25
# A boundary is wrong if the misfit in a rim of this width is this many times that inside it.
_RIM, _RIM_MISFIT, _SHORTEST_WITH_A_RIM = 3, 2.5, 24
_FEWEST_PIXELS = 2**8  # to know the noise better than the caller does
_STAR = 2.0  # spans of the tone above its knee
_FEW_SAMPLES = 10  # pixels under a PSF, of which gaps may leave one or none
_NEGLIGIBLE = 1e-6  # as a squared misfit, where the image's range is about 1


@dataclass(frozen=True)
class Outcome:
    """`scene` is in scaled channels, and was made with these `estimates` in this `basis`.

    `rhos` are those of the first component in each round.
    """

    request: Request
    survey: Survey
    estimates: Estimates
    basis: ChannelBasis
    scene: Array
    rhos: Array
    is_finite: bool

    @cached_property
    def _misfit(self) -> Array:
        observation = self.survey.observation
        if not observation.blur.varies:
            return observation.misfit(self.scene)
        return observation.good * (observation.blur.forward(self.scene) - observation.data)

    def record(self, known_flaw: Verdict | None) -> SolveInfo:
        assumed, rhos = self._assumed(), self.rhos * self.estimates.statistics[0].sigma ** 2
        residual_norm = self.survey.observation.norm_of(self._misfit)
        failure = known_flaw or (self.is_finite and self._flaw()) or self.failure()
        status, message = failure or (Status.CONVERGED, in_words(assumed))
        return SolveInfo(
            mu=float(rhos[-1]),
            damp=math.sqrt(rhos[-1]),
            iterations=len(rhos),
            residual_norm=residual_norm,
            converged=failure is None,
            status=status,
            message=message,
            rule="spectrum" if self.request.noise_norm is None else "noise_norm",
            history={"mu": rhos},
            assumed=assumed,
        )

    def _assumed(self) -> dict[str, Any]:
        request, survey, observation = self.request, self.survey, self.survey.observation
        sigmas = [each.sigma for each in self.estimates.statistics]
        bounds, shape = request.bounds, request.arrangement.shape
        channels = 1 if (axis := request.arrangement.channel_axis) is None else shape[axis]
        channels *= request.arrangement.views
        sigma, white_sigma = (
            np.resize(self.basis.deviations(each), channels)
            for each in (sigmas, [each.white_sigma for each in self.estimates.statistics])
        )
        return {
            "noise_norm": observation.total(sigmas, self.basis),
            "sigma": sigma,
            "white_sigma": white_sigma,
            "psf_error": max(each.psf_error for each in self.estimates.statistics),
            "photon_noise": self.estimates.has_photon_noise,
            "bright_sources": self.basis.tone is not None,
            "line_offsets": survey.has_line_offsets,
            "weights_factor": self.estimates.weighting and self.estimates.weighting.factor,
            "bad_pixels": survey.marked,
            "outliers": request.arrangement.unstack(survey.outliers),
            "clipped_pixels": int(np.count_nonzero(survey.clipped)),
            "margin_pixels": survey.margin_values.size,
            "bounds": None if bounds is None else _as_given(bounds, shape),
            "channels": request.relation and request.relation.value,
            "components": len(self.estimates.statistics),
            "boundary": request.boundary,
        }

    def _flaw(self) -> Verdict | None:
        """In what was given. It holds for all tiles alike."""
        request, observation = self.request, self.survey.observation
        if flaw := request.instrument.flaw:
            return Status.SUSPECT_PSF, flaw
        if self.survey.is_psf_turned:
            return Status.SUSPECT_PSF, TURNED
        if observation.is_sharper_than_the_blur(self.survey.start.statistics[0]):
            if observation.blur.views > 1 and (failure := self.failure()):
                return failure
            return Status.SUSPECT_PSF, TOO_WIDE
        is_coarse = observation.has_scattered_gaps and not observation.is_mosaic
        is_narrow = np.sum(observation.blur.kernel(0) ** 2) > 1 / _FEW_SAMPLES
        if is_coarse and is_narrow and self._has_stars():
            return Status.INACCURATE, (
                "The image has bright sources, and a PSF that is no wider than the gaps between "
                "its good pixels. Their places and fluxes are guesses. Mask fewer pixels."
            )
        is_judged = request.weights is None and observation.good[0].size >= _FEWEST_PIXELS
        stated = request.noise_norm
        verdict = None if stated is None else understated(stated, self._shown_noise())
        return verdict if verdict and is_judged and self._strays_from_the_estimate() else None

    def _has_stars(self) -> bool:
        survey, observation = self.survey, self.survey.observation
        if self.basis.tone is not None and not survey.clipped.any():
            return True
        is_seen = observation.good | survey.clipped
        return (
            is_empty_sky(observation)
            and rough_tone(survey).reach(observation.data, is_seen) > _STAR
        )

    def _shown_noise(self) -> float:
        return self.survey.observation.total([each.sigma for each in self.survey.start.statistics])

    def failure(self) -> Verdict | None:
        """If the result contradicts the data."""
        request, observation, misfit = self.request, self.survey.observation, self._misfit
        if not self.is_finite:
            return Status.NON_FINITE, f"The result overflows {request.dtype}. Scale the image down."
        assumed = observation.total([each.sigma for each in self.estimates.statistics], self.basis)
        noise = max(self._shown_noise(), assumed)
        residual_norm = observation.norm_of(misfit)
        variation = observation.norm_of(observation.good * observation.data)
        if observation.blur.views > 1 and (verdict := views_disagree(residual_norm, noise)):
            return verdict
        if residual_norm > max(_MOST_RESIDUAL * noise, _MOST_UNEXPLAINED * variation):
            return Status.NOISE_UNREACHABLE, (
                f"Blurred again, the result misses the image by {residual_norm:.4g}, though the "
                f"noise is about {noise:.4g}. Check that bounds are on the image's scale, and that "
                "psf, boundary and strength are as meant."
            )
        if request.boundary != "unknown" and _is_worse_at_the_rim(misfit):
            return Status.NOISE_UNREACHABLE, (
                "The result fits the image far worse along its borders than inside, so the scene "
                f"does not seem to have boundary={request.boundary!r}. Use 'unknown' for a "
                "photograph."
            )
        return None

    def _strays_from_the_estimate(self) -> bool:
        """By more than the contrast, from the linear one for the noise that the data shows."""
        observation, estimated = self.survey.observation, self.survey.start
        gap = observation.canvas.crop(self.scene - observation.basis.to_channels(estimated.scene))
        contrast = observation.total([each.contrast for each in estimated.statistics])
        return observation.norm_of(observation.good * gap) > contrast


def _as_given(bounds: Bounds, shape: Shape) -> tuple[Any, ...]:
    return tuple(
        side.reshape(shape) if side.ndim else float(side) for side in (bounds.low, bounds.high)
    )


def _is_worse_at_the_rim(misfit: Array) -> bool:
    energy = np.einsum("cf...,cf...->...", misfit, misfit)
    inside = energy[
        tuple(slice(_RIM, -_RIM) if n > _SHORTEST_WITH_A_RIM else slice(None) for n in energy.shape)
    ]
    rim = (energy.sum(dtype=float) - inside.sum(dtype=float)) / max(energy.size - inside.size, 1)
    return bool(rim > _RIM_MISFIT**2 * max(inside.mean(), _NEGLIGIBLE))


def in_words(assumed: dict[str, Any]) -> str:
    sigma, white = (float(np.median(assumed[key])) for key in ("sigma", "white_sigma"))
    parts = [f"Assumed noise of about {sigma:.3g} a pixel"]
    if sigma > COLOURED * white:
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
    if (factor := assumed["weights_factor"]) not in (None, 1):
        sentences.append(f"Took the noise to be {factor:.3g} / weights")
    if assumed["bright_sources"]:
        sentences.append("Let the prior give way at bright sources")
    if assumed["line_offsets"]:
        sentences.append("Removed offsets of whole rows or columns")
    for count, sentence in (
        (assumed["bad_pixels"], "Filled in {} bad {}"),
        (np.count_nonzero(assumed["outliers"]), "Set aside {} hot or dead {}"),
        (assumed["clipped_pixels"], "Took {} clipped {} as lower bounds"),
        (assumed["margin_pixels"], "Left alone a margin of {} constant {}"),
    ):
        if count:
            sentences.append(sentence.format(count, "pixel" if count == 1 else "pixels"))
    return ". ".join(sentences) + "."
