"""From which starts a kernel is refined, and which form it is given."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._run.info import Status, Verdict
from ..._typing import Array, Shape
from . import checks, kernels
from .picture import Picture
from .refinement import Refined, refine, refine_form
from .search import search
from .shapes import FORMS, Form, Gaussian, Line, Oval
from .source import Source
from .streaks import is_star_field, repeated_streak

# The constants were chosen on the cases that docs/benchmarks.md names.

_LARGEST = 1 / 3  # of the picture
_BEYOND_SIZE = 4 / 3  # a kernel is kept centred, and so needs more room than it fills
_STEPS, _STEPS_FROM_A_GUESS = 20, 30
_FLOOR = 0.03  # of a kernel's level: fainter entries are dropped, or are the tails of a guess
_MARGIN = 3  # around the core of a guess
_OWN_SOFTNESS = 0.85  # pixels: the deviation up to which a picture is as sharp as most are
_BLOB = 0.5  # the distance within which that deviation describes a kernel
_NO_STREAK = 0.8  # the distance of a blob from an oval, over that from a line
_SHRUNK = 0.5  # of the variance of a blob
_LEVELS_FOR_FORMS = 5
_ROUGH_GUESS = 0.25  # a distance: if a guess moves further, the truth may be out of its reach
_HELD = 0.7  # the distance by which a streak may move, since clipping has flattened it

_STREAK = "the streak that stars or lamps have drawn"
_GUESS_KEPT: Verdict = (
    Status.SUSPECT_PSF,
    "psf0 could not be refined, and is returned as it is: the parts of the picture call for "
    "different changes. They may have too few clear edges, or different blurs.",
)

Attempt = tuple[Refined | None, Verdict | None]


@dataclass(frozen=True)
class Attempts:
    source: Source
    model: str
    show: bool

    def best(self) -> Attempt:
        if failure := checks.featureless(self.source.picture):
            return None, failure
        guess = self.source.guess
        return self._from_scratch() if guess is None else self._from_guess(guess)

    def _from_scratch(self) -> Attempt:
        """The first attempt that passes its checks, or else the very first."""
        failed: list[tuple[Refined, Verdict]] = []
        for name, start in self._starts():
            self._say(f"refining {name}")
            part = self.source.picture.best_part(start.shape)
            start = kernels.with_room(start)
            free = refine(part, start, 0.0, _STEPS)
            # Where the search is blind to streaks, so is the check that rests on it.
            is_blind = all(estimate.kernel.size == 1 for estimate, _ in failed)
            has_held = kernels.distance(start, free.kernel) < _HELD
            free = free.with_kernel(kernels.reframed(free.kernel, _FLOOR, 1))
            estimate, failure = self._settle(part, free, name == _STREAK and is_blind and has_held)
            if failure is None:
                return estimate, None
            failed.append((estimate, failure))
        return failed[0]

    def _from_guess(self, guess: Array) -> Attempt:
        """Its core is refined. The tails act on frequencies that the likelihood hardly trusts."""
        self._say("refining psf0")
        guess = np.pad(guess, _MARGIN)
        box = kernels.core(guess, _FLOOR, _MARGIN, self._largest())
        share = guess[box].sum()
        core, part = guess[box] / share, self.source.picture.best_part(guess[box].shape)
        free = refine(part, core, core, _STEPS_FROM_A_GUESS)
        is_far = kernels.distance(free.kernel, core) > _ROUGH_GUESS
        has_tails = share < 1 - _FLOOR
        if is_far and not has_tails and guess.ndim < 3:
            afresh, failure = self._from_scratch()
            if afresh and failure is None and afresh.kernel.size > 1:
                return afresh, None
        if self.model in FORMS:
            return self._settle(part, free)
        if is_far and checks.disputed(part, free.kernel):
            return None, _GUESS_KEPT
        guess[box] = share * free.kernel
        return free.with_kernel(guess), None

    def _starts(self) -> Iterator[tuple[str, Array]]:
        picture = self.source.picture
        largest = self._largest()
        levels = []
        lamps = self.source.with_lamps.best_part((1,) * len(largest))
        has_stars = is_star_field(lamps, largest)
        if has_stars and (star := repeated_streak(lamps, largest)) is not None:
            yield _STREAK, star

        for factor, kernel in search(picture, largest):
            levels.append((factor, kernel))
            self._say(f"searched the picture at {1 / factor:.0%} of its size")
        yield "the result of the search", kernel

        if not has_stars and (streak := repeated_streak(lamps, largest)) is not None:
            yield _STREAK, streak

        # Where edges are few, the finer levels may have spoiled what a coarse one found.
        enlarged = (kernels.reframed(k, 0, 1, factor) for factor, k in levels[-_LEVELS_FOR_FORMS:])
        fits = [fit for each in enlarged for fit in self._fits(each) if fit[0].is_distinct()]
        if fits:
            form, _ = min(fits, key=lambda fit: fit[1] / fit[0].tolerance)
            part = picture.best_part(kernel.shape)
            yield f"the nearest {form.name}", refine_form(part, form).kernel

    def _settle(
        self, part: Picture, free: Refined, is_confirmed: bool = False
    ) -> tuple[Refined, Verdict | None]:
        """A point, a form or the `free` kernel, and what speaks against it."""
        blob, distance = Gaussian.nearest(free.kernel)
        if blob.sizes.max() < _OWN_SOFTNESS and distance < _BLOB:
            return free.with_kernel(kernels.point(free.kernel.ndim)), checks.soft(part)
        fits = nearest = self._fits(free.kernel)
        if self.model == "auto":
            fits = [fit for fit in fits if fit[1] < fit[0].tolerance and fit[0].is_distinct()]
        if fits:
            form, distance = min(fits, key=lambda fit: fit[1])
            formed = refine_form(part, form)
            drift = kernels.distance(form.kernel(formed.kernel.shape), formed.kernel)
            failure = checks.unlike(form.name, max(distance, drift))
            if failure is None or self.model != "auto":
                return formed, failure
        if self.model == "auto" and (oval := _unstretched(part, free.kernel, nearest)):
            return oval, None
        return free, None if is_confirmed else checks.disputed(part, free.kernel)

    def _fits(self, kernel: Array) -> list[tuple[Form, float]]:
        """The nearest one of each form that the model allows, and its distance."""
        allowed = (form for form in FORMS.values() if self.model in ("auto", form.name))
        return [form.nearest(kernel) for form in allowed if kernel.ndim in form.dimensions]

    def _largest(self) -> Shape:
        frame, size = self.source.arrangement.frame, self.source.size
        if size is None:
            return tuple(int(_LARGEST * n) for n in frame)
        return tuple(min(int(_BEYOND_SIZE * m), n) for m, n in zip(size, frame, strict=True))

    def _say(self, news: str) -> None:
        if self.show:
            print(f"estimate_psf: {news}", flush=True)


def _unstretched(part: Picture, kernel: Array, fits: list[tuple[Form, float]]) -> Refined | None:
    """Long edges draw a blob out along them. A smaller oval is right if it holds when set free."""
    by_kind = {type(form): (form, distance) for form, distance in fits}
    if Oval not in by_kind or by_kind[Oval][1] > min(_BLOB, _NO_STREAK * by_kind[Line][1]):
        return None
    oval = refine_form(part, by_kind[Oval][0])
    spread, before = (np.trace(kernels.moments(each)[1]) for each in (oval.kernel, kernel))
    # A blur of no form leaves the likelihood of an oval its maximum at a sharp picture.
    if not 2 * _OWN_SOFTNESS**2 < spread <= _SHRUNK * before:
        return None
    freed = refine(part, oval.kernel, 0.0, _STEPS).kernel
    return oval if kernels.distance(oval.kernel, freed) < _ROUGH_GUESS else None
