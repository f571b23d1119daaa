"""Each message's advice, followed on the input that caused it. `solve` has tests of its own."""

import functools
import itertools

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg as spla
from references import distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Sylvester,
    bounded_tikhonov,
    deblur,
    gkb_tikhonov,
    hessenberg_tikhonov,
    restore,
    solve,
    spectral_tikhonov,
    total_variation,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

BLUR, TRUTH = KroneckerProduct([gaussian_toeplitz(40, 7, 2)]), np.hanning(40)
B, NOISE = add_noise(BLUR @ TRUTH, 0.01, rng=0)
TALL = KroneckerProduct([np.vander(np.linspace(0, 1, 40), 3)])
LINE, LINE_NOISE = add_noise(TALL @ np.ones(3), 0.01, rng=0)
SECOND_DIFFERENCE = 2 * np.eye(24) - np.eye(24, k=1) - np.eye(24, k=-1)
WEIGHTED = [functools.partial(gkb_tikhonov, penalty="gradient"), total_variation, bounded_tikhonov]


def refused(advice):
    return pytest.raises((TypeError, ValueError), match=advice)


def warned(status, advice, solver, *args, **options):
    with pytest.warns(ConvergenceWarning, match=advice):
        assert solver(*args, **options)[1].status is status


@pytest.mark.parametrize("solver", WEIGHTED)
@pytest.mark.parametrize("is_masked", [False, True])
def test_gaps_need_weights(solver, is_masked):
    is_gap = np.arange(40) == 17
    b = np.ma.array(B, mask=is_gap) if is_masked else np.where(is_gap, np.nan, B)
    with refused("weights of 0" if is_masked else r"weights=np.isfinite\(b\)"):
        solver(BLUR, b)
    with refused("Set weights to 0"):
        solver(BLUR, b, weights=1)
    assert (
        distance(solver(BLUR, b, weights=~is_gap if is_masked else np.isfinite(b))[0], TRUTH) < 0.2
    )


def test_real_part_is_built_complex():
    fft, b = pylops.signalprocessing.FFT(4), np.arange(4.0)
    with refused("complex dtype"):
        gkb_tikhonov(fft @ pylops.FirstDerivative(4), b, mu=0.1)
    op = fft @ pylops.FirstDerivative(4, dtype=complex)
    assert distance(gkb_tikhonov(op, b, mu=0.1)[0], tikhonov(op.todense(), b, 0.1)) < 1e-9


def test_shapes():
    op, b = KroneckerProduct([np.eye(2), np.eye(3)]), np.arange(6.0).reshape(2, 3)
    with refused(r"b.ravel\(\); if not, transpose"):
        gkb_tikhonov(op, b.T, mu=0)
    with refused(r"op @ pylops.Identity\(dims\), with a matrix in pylops.MatrixMult"):
        gkb_tikhonov(np.eye(6), b, mu=0)
    gridded = pylops.MatrixMult(np.eye(6)) @ pylops.Identity((2, 3))
    for each, data in ((op, b.ravel()), (op, b.T.T), (gridded, b.ravel())):
        assert distance(gkb_tikhonov(each, data, mu=0)[0], b) < 1e-14


@pytest.mark.parametrize(
    ("solver", "op", "options", "advice", "instead"),
    [
        (hessenberg_tikhonov, TALL, {"mu": 1}, "Use gkb_tikhonov", {"mu": 1}),
        (hessenberg_tikhonov, BLUR, {}, "gkb_tikhonov with rule='gcv'", {"rule": "gcv"}),
        (hessenberg_tikhonov, BLUR, {"rule": "gcv"}, "or gkb_tikhonov", {"rule": "gcv"}),
        (spectral_tikhonov, pylops.Roll(40), {"mu": 1}, "Use gkb_tikhonov", {"mu": 1}),
        (spectral_tikhonov, Sylvester([np.tri(8), np.tri(5)]), {"mu": 1}, "Use gkb_tik", {"mu": 1}),
        (solve, TALL, {}, "gkb_tikhonov or spectral_tikhonov with mu=0", {"mu": 0}),
    ],
)
def test_another_solver_or_rule_is_named(solver, op, options, advice, instead):
    with refused(advice):
        solver(op, B, **options)
    x, info = gkb_tikhonov(op, B, **instead)
    assert distance(x, tikhonov(op.todense(), B, info.mu)) < 0.05


def test_upre_without_noise():
    with refused("leave rule out"):
        gkb_tikhonov(TALL, TALL @ np.ones(3), 0, rule="upre")
    assert distance(gkb_tikhonov(TALL, TALL @ np.ones(3), 0)[0], np.ones(3)) < 1e-9


@pytest.mark.parametrize("solver", [gkb_tikhonov, spectral_tikhonov, *WEIGHTED])
def test_unreachable_noise_is_raised_or_left_out(solver):
    warned(
        Status.NOISE_UNREACHABLE,
        "raise it, or (leave it out|use gkb_tikhonov without it)",
        solver,
        TALL,
        LINE,
        LINE_NOISE / 2,
    )
    for noise_norm in (LINE_NOISE, None):
        assert distance(solver(TALL, LINE, noise_norm)[0], np.ones(3)) < 0.1


@pytest.mark.parametrize("solver", [gkb_tikhonov, total_variation, bounded_tikhonov])
@pytest.mark.parametrize("options", [{}, {"noise_norm": NOISE}, {"mu": 1e-3}])
def test_maxiter_is_raised(solver, options):
    warned(Status.MAXITER, "[Rr]aise (it|maxiter)", solver, BLUR, B, maxiter=2, **options)
    assert distance(solver(BLUR, B, **options)[0], TRUTH) < 0.2


@pytest.mark.slow
def test_mu_is_left_out_for_an_ill_posed_equation():
    op, truth = KroneckerProduct([gaussian_toeplitz(30, 7, 2)] * 2), np.tri(30)
    warned(
        Status.MAXITER,
        "ill-posed one, leave mu out",
        gkb_tikhonov,
        op,
        op @ truth,
        mu=0,
        maxiter=400,
    )
    assert distance(gkb_tikhonov(op, op @ truth, maxiter=400)[0], truth) < 0.2


def test_memory_is_raised_or_not_needed():
    warned(
        Status.MEMORY_LIMIT,
        "Raise max_memory, or use gkb_tikhonov without reorth",
        gkb_tikhonov,
        BLUR,
        B,
        NOISE,
        reorth=True,
        max_memory=700,
    )
    for options in ({"reorth": True, "max_memory": 10**5}, {"max_memory": 700}):
        assert distance(gkb_tikhonov(BLUR, B, NOISE, **options)[0], TRUTH) < 0.05


@pytest.mark.parametrize("solver", [gkb_tikhonov, spectral_tikhonov])
def test_no_corner(solver):
    warned(
        Status.NO_CORNER,
        "Use rule='gcv'",
        solver,
        op := KroneckerProduct([np.eye(5)]),
        np.ones(5),
        rule="lcurve",
    )
    assert distance(solver(op, np.ones(5), rule="gcv")[0], np.ones(5)) < 1e-9


def test_well_posed_equation_goes_to_solve():
    op, b = Sylvester([SECOND_DIFFERENCE] * 2), random(np.random.default_rng(0), 576)
    warned(Status.OVERDAMPED, r"use solve\(op, b\)", gkb_tikhonov, op, b)
    assert distance(op @ solve(op, b)[0], b) < 1e-12


def test_error_bars_do_not_hide_the_signal():
    op, truth = gaussian_toeplitz(60, 8, 0.3), 1e6 * np.logspace(0, -4, 60)
    b = np.random.default_rng(0).poisson(op @ truth)
    for penalty, rule in itertools.product((None, np.eye(60)), (None, "gcv")):
        x = gkb_tikhonov(op, b, weights=b**-0.5, penalty=penalty, rule=rule)[0]
        assert distance(x, truth) < 0.02
        x = gkb_tikhonov(op, b, 60**0.5, weights=b**-0.5, penalty=penalty)[0]
        assert distance(x, truth) < 0.02


def test_rounding_errors_call_for_a_larger_mu():
    op = KroneckerProduct([gaussian_toeplitz(40, 39, 6)])
    for solver in (spectral_tikhonov, functools.partial(gkb_tikhonov, penalty=np.eye(40))):
        warned(Status.INACCURATE, "Give a larger mu", solver, op, B, mu=1e-30)
        assert distance(solver(op, B, mu=1e-6)[0], tikhonov(op.todense(), B, 1e-6)) < 1e-8


def test_untouched_unknowns_are_filled_by_a_penalty():
    op, b = pylops.Restriction(9, [0, 4, 8]), np.array([0.0, 4, 8])
    assert "penalty='gradient'" in gkb_tikhonov(op, b, mu=1e-9)[1].message
    assert distance(gkb_tikhonov(op, b, mu=1e-9, penalty="gradient")[0], np.arange(9)) < 1e-8


def test_missing_or_wrong_adjoint():
    matrix = np.tri(40) / 10
    with refused("Give it an rmatvec"):
        gkb_tikhonov(spla.LinearOperator((40, 40), matrix.dot), B, mu=0.1)
    warned(
        Status.WRONG_ADJOINT,
        "dottest",
        gkb_tikhonov,
        wrong := pylops.FunctionOperator(matrix.dot, matrix.dot, 40),
        B,
        mu=0.1,
    )
    assert not pylops.utils.dottest(wrong, raiseerror=False)
    right = pylops.FunctionOperator(matrix.dot, matrix.T.dot, 40)
    assert distance(gkb_tikhonov(right, B, mu=0.1)[0], tikhonov(matrix, B, 0.1)) < 1e-7


@pytest.mark.parametrize("solver", [deblur, restore])
@pytest.mark.parametrize("flaw", ["FFT order", "background", "off centre", "colours", "noise"])
@pytest.mark.slow
def test_advice_on_pictures(solver, flaw):
    line = np.exp(-0.5 * (np.arange(-10, 11) / 1.5) ** 2)
    psf, truth = np.outer(line, line) / line.sum() ** 2, np.kron(np.tri(6), np.ones((10, 10)))
    image = add_noise(scipy.ndimage.convolve(truth, psf, mode="nearest"), 0.01, rng=0)[0]
    options, given = {}, psf
    if flaw == "colours":
        image, truth = (np.stack([each] * 3, axis=-1) for each in (image, truth))
        given, advice, options = (
            psf[:, :, None] * np.ones(3) / 3,
            "channel_axis=2" if solver is restore else "channel_axis=-1",
            {"channel_axis": -1},
        )
    else:
        given, advice = {
            "FFT order": (np.fft.ifftshift(psf), r"np.fft.fftshift\(psf\)"),
            "background": (psf + 1e-3, "Subtract that level"),
            "off centre": (np.roll(psf, 6, 0), r"np.roll it by \(-6, 0\)"),
            "noise": (psf, "leave it out"),
        }[flaw]
    if (solver, flaw) == (restore, "colours"):
        with refused(advice):
            solver(image, given)
    elif flaw == "noise":
        warned(Status.NOISE_UNREACHABLE, advice, solver, image, given, noise_norm=0.004)
    else:
        warned(Status.SUSPECT_PSF, advice, solver, image, given)
    assert distance(solver(image, psf, **options)[0], truth) < distance(image, truth)


def test_tightly_cropped_shake_is_padded():
    psf, truth = np.zeros((7, 7)), np.kron(np.tri(6), np.ones((10, 10)))
    psf[0] = psf[:, 0] = 1 / 13
    image = add_noise(scipy.ndimage.convolve(truth, psf, mode="nearest"), 0.01, rng=0)[0]
    warned(Status.SUSPECT_PSF, r"np.pad\(psf, len\(psf\)\)", deblur, image, psf)
    restored, info = deblur(image, np.pad(psf, len(psf)))
    assert distance(restored, truth) < distance(image, truth) / 2
    share = 100 * info.residual_norm / np.linalg.norm(image)
    assert 0.3 < share < 1 and f"{share:.3g}% of the image" in info.message
