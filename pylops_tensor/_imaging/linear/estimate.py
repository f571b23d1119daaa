"""The linear estimate of a checked picture, by the method that suits its blur."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _memory
from ..._checks import finite_array, masked_array
from ..._kernels.factor import Factor, Structure
from ..._kernels.formula import Form
from ..._kernels.vectors import norm
from ..._methods.search import search
from ..._methods.solve import least_squares
from ..._methods.spectral import solve_diagonalised
from ..._operators.base import formula_of
from ..._operators.equations import KroneckerProduct
from ..._problem.problem import Problem
from ..._problem.stopping import Stopping
from ..._problem.system import check_system
from ..._rules.rules import RULES, Rule
from ..._run.info import SolveInfo, Status, report
from ..._run.iterate import Iterate
from ..._run.run import History, Run, Steps
from ..._structure.decompositions import (
    Decomposition,
    decompose,
    eigh_in_place,
    once_each,
    rounding_level,
)
from ..._structure.diagonalisation import Diagonalisation
from ..._typing import Array
from ..blur import blur_of
from ..canvas import Cuts
from ..psf.checked import Psf
from ..psf.instrument import Instrument
from .fourier_tikhonov import Completing, suits_completion
from .model import convolution_factor, correction_factor, first_guess

# `benchmarks/deblurring.py` checks these constants.

# Decomposing an axis takes its length cubed. It may take this long, or this long for each pixel.
_DECOMPOSITION, _PER_PIXEL = 2**33, 2**15
_BYTES_PER_FACTOR_ENTRY = 40
_RESOLVED = 1e-12  # of the largest eigenvalue of a Gram matrix


def finite_pixels(image: Any) -> Array:
    remedy = "Replace those entries, or use restore, which leaves them out."
    if np.ma.is_masked(pixels := masked_array(image, "image")):
        raise ValueError(f"image has masked entries. {remedy}")
    return finite_array(pixels, "image", remedy)


def linear_estimate(
    frame: Array,
    blur: Instrument,
    boundary: str,
    rule: Rule,
    stopping: Stopping,
    cuts: Cuts = (),
    joins: Sequence[list[int]] = (),
) -> tuple[Array, SolveInfo]:
    """`boundary` holds on the sides that are no `cuts`. They and the `joins` are a tile's.

    Each of the result's views is the same.
    """
    if not blur.blurred_axes:
        verdict = Status.NOTHING_TO_SOLVE, "psf is a single point, so there is no blur to undo."
        nothing = Iterate(check_system([[1]], [0]), mu=0.0)
        mean = frame if blur.view_axis is None else frame.mean(blur.view_axis, keepdims=True)
        return np.broadcast_to(mean, frame.shape).copy(), report(nothing, rule, verdict)
    scene = first_guess(frame, blur, boundary, cuts, joins)
    inside = tuple(slice(m, m + n) for n, (m, _) in zip(frame.shape, blur.margins, strict=True))
    psf, shape = blur.only_psf, frame.shape
    profiles = psf.profiles() if psf else None
    observe: Any
    if profiles is None:
        observe = blur_of(blur, shape, frame.dtype)
    else:
        observe = KroneckerProduct(list(map(convolution_factor, shape, profiles)), frame.dtype)
    misfit = frame - observe.matvec(scene.reshape(-1)).reshape(shape)
    image_norm = norm(frame.ravel())
    del frame
    longest = max(shape[axis] for axis in blur.blurred_axes)
    # Decomposing one very long axis would take longer than iterating.
    if longest**3 > max(_DECOMPOSITION, _PER_PIXEL * misfit.size):
        profiles = None
    if psf and profiles is None and suits_completion(boundary, rule):
        correction, info = _by_completion(observe, misfit, psf, boundary, rule, stopping)
    else:
        correction, info = _solve_for_z(
            observe, misfit, blur, profiles, boundary, cuts, rule, stopping
        )
    del misfit
    scene += correction.reshape(scene.shape)
    restored = np.require(np.broadcast_to(scene[inside], shape), requirements=["C", "W"])
    return restored, _in_terms_of_pictures(info, image_norm)


def _by_completion(
    observe: Any, misfit: Array, psf: Psf, boundary: str, rule: Rule, stopping: Stopping
) -> tuple[Array, SolveInfo]:
    def solve(problem: Problem, history: History) -> Steps:
        return (yield from search(rule, Completing(problem, history, psf, boundary == "periodic")))

    system = check_system(observe, misfit.reshape(-1), needs_adjoint=False)
    return Run(Problem(system, rule, stopping, is_ill_posed=True), solve).complete()


def _solve_for_z(
    observe: Any,
    misfit: Array,
    blur: Instrument,
    profiles: list[Array] | None,
    boundary: str,
    cuts: Cuts,
    rule: Rule,
    stopping: Stopping,
) -> tuple[Array, SolveInfo]:
    """The scene's correction: exactly if the PSF's `profiles` are given, else by Golub-Kahan."""
    shape, dtype = blur.without_views(misfit.shape), misfit.dtype
    cuts = cuts or ((False, False),) * len(shape)
    corrections = [
        correction_factor(n, margins, boundary, cut)
        for n, margins, cut in zip(shape, blur.margins, cuts, strict=True)
    ]
    correct = KroneckerProduct(corrections, dtype)
    if profiles is None:
        if rule.limit and rule.noise_norm is not None:
            rule = replace(rule, name=RULES[0])  # gkb_tikhonov's default
        system = check_system(observe @ correct, misfit.reshape(-1))
        z, info = Run(Problem(system, rule, stopping, is_ill_posed=True), least_squares).complete()
    else:
        longest = max(shape[axis] for axis in blur.blurred_axes)
        _memory.require(
            4 * misfit.nbytes + _BYTES_PER_FACTOR_ENTRY * longest**2,
            "deblur",
            "Crop the PSF.",
        )
        convolutions = map(convolution_factor, shape, profiles)
        op = KroneckerProduct(
            [c @ s for c, s in zip(convolutions, corrections, strict=True)], dtype
        )
        system = check_system(op, misfit.reshape(-1))
        z, info = solve_diagonalised(
            Problem(system, rule, stopping, is_ill_posed=True), _diagonalise(op)
        )
    return correct.matvec(z), info


def _in_terms_of_pictures(info: SolveInfo, image_norm: float) -> SolveInfo:
    """The solvers' messages speak of arguments and other solvers that `deblur` does not have."""
    if info.status is Status.NOTHING_TO_SOLVE:
        message = "A smoothed copy of the image fits it to within the noise, and is the result."
    elif info.status is Status.MAXITER and info.rule not in RULES[:2]:
        message = f"maxiter was used up after {info.iterations} steps. " + (
            "The noise may not be white, or the PSF not exact: give noise_norm, or use restore."
            if info.rule
            else "Raise it, or give a larger mu."
        )
    else:  # their b is only what a smoothed copy leaves of the image
        share = 100 * (info.residual_norm / image_norm)
        message = re.sub(r"\S+% of b", f"{share:.3g}% of the image", info.message)
    return replace(info, message=message)


def _diagonalise(op: Any) -> Diagonalisation:
    factors = formula_of(op).present
    parts = once_each(lambda axis: _svd_by_gram(factors[axis]), factors)
    return Diagonalisation(Form.PRODUCT, parts, max(map(rounding_level, factors)))


def _svd_by_gram(factor: Factor) -> Decomposition:
    """The SVD from the eigenvectors of ``A A'``, several times faster than LAPACK's own.

    It loses the singular values below a millionth of the largest. No picture is that clean.
    """
    if factor.structure in (Structure.IDENTITY, Structure.DIAGONAL):
        return decompose(factor, same_basis=False)
    matrix = factor.csr.astype(np.float64)
    gram = (matrix @ matrix.T).toarray(order="F")
    squares, left = eigh_in_place(gram)
    resolved = squares > _RESOLVED * squares[-1]
    values = np.sqrt(np.where(resolved, squares, 0))
    right = matrix.T @ left
    right /= np.where(resolved, values, np.inf)
    return Decomposition(left, values, right)
