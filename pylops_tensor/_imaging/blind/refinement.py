"""The likeliest kernel near a rough one: with free entries, or of a given form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from ..._typing import Array
from . import kernels
from .picture import Picture
from .propagation import Propagation
from .shapes import Form

# The constants were chosen on the cases that docs/benchmarks.md names.

_FORM_STEPS = 12
_ROOM = 3  # pixels by which a form can grow on each side
# Entries whose surroundings, of this width, are fainter than this share of the kernel's level are
# drawn to the guess, by so many times that height.
_SURROUNDINGS, _FAINT, _PULL = 0.6, 0.04, 4.0
_FAR_PULL = 10.0  # beyond the neighbours of the first support


@dataclass(frozen=True)
class Refined:
    """`changes` has the relative change of the kernel in each step."""

    kernel: Array
    likelihood: Propagation
    changes: list[float]
    form: Form | None = None

    def with_kernel(self, kernel: Array) -> Refined:
        return replace(self, kernel=kernel)


def refine(picture: Picture, kernel: Array, guess: Array | float, steps: int) -> Refined:
    """Where the kernel is faint, it is held at `guess`: at zero, or on the tails of a known PSF."""
    likelihood, changes = Propagation(picture, kernel), []
    is_near = scipy.ndimage.maximum_filter(kernel > 0, 3)
    pull = np.where(is_near, np.float32(_PULL), np.float32(_FAR_PULL))
    for _ in range(steps):
        fit = likelihood.step(kernel)
        surroundings = scipy.ndimage.gaussian_filter(np.maximum(kernel, guess), _SURROUNDINGS)
        faint = _FAINT * kernels.level(surroundings)
        penalty = pull * fit.diagonal * faint / (1 + (surroundings / faint) ** 2)
        previous, kernel = kernel, fit.minimise(kernel, penalty, guess)
        changes.append(_change(previous, kernel))
    return Refined(kernel, likelihood, changes)


def refine_form(picture: Picture, form: Form) -> Refined:
    shape = np.pad(form.kernel(), _ROOM).shape
    form = form.crisp()
    kernel = form.kernel(shape)
    likelihood, changes = Propagation(picture, kernel), []
    for _ in range(_FORM_STEPS):
        form = form.improved(likelihood.step(kernel))
        previous, kernel = kernel, form.kernel(kernel.shape)
        changes.append(_change(previous, kernel))
    return Refined(form.without_softness().kernel(), likelihood, changes, form)


def _change(previous: Array, kernel: Array) -> float:
    return float(np.linalg.norm(kernel - previous) / np.linalg.norm(kernel))
