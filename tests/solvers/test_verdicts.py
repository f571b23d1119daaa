"""Answers that look right and are not: each is mended, or draws a warning whose remedy works."""

import functools

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.signal
from references import dense, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Sylvester,
    gkb_tikhonov,
    hessenberg_tikhonov,
    spectral_tikhonov,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

FHT = functools.partial(hessenberg_tikhonov, flexible=True)
SOLVERS = [gkb_tikhonov, spectral_tikhonov]


def warned(status, solve, *args, match=None, **options):
    with pytest.warns(ConvergenceWarning, match=match):
        info = solve(*args, **options)[1]
    assert info.status is status
    return info


@pytest.mark.parametrize("rule", ["gcv", "upre"])
@pytest.mark.slow
def test_reorthogonalising_does_not_fit_the_noise(rule):
    values = np.logspace(0, -8, 200)
    b, noise = add_noise(values**1.3, 1e-4, rng=0)
    x = gkb_tikhonov(np.diag(values), b, noise, rule=rule, reorth=True)[0]
    assert distance(x, values**0.3) == pytest.approx(0.083, abs=0.005)


@pytest.mark.parametrize("solve", [gkb_tikhonov, hessenberg_tikhonov])
def test_badly_scaled_lyapunov_equation(solve):
    a, b, c, _ = scipy.signal.tf2ss(*scipy.signal.butter(4, 100, analog=True))
    warned(Status.SINGULAR, solve, Sylvester([a, a]), -b @ b.T, mu=0, match="rescale")
    a, scaling = scipy.linalg.matrix_balance(a)
    b, c = np.linalg.solve(scaling, b), c @ scaling
    assert c @ solve(Sylvester([a, a]), -b @ b.T, mu=0)[0] @ c.T == pytest.approx(32.664, abs=1e-3)


@pytest.mark.parametrize("solve", [gkb_tikhonov, hessenberg_tikhonov, FHT, spectral_tikhonov])
def test_equation_that_is_not_solved_in_every_row_is_singular(solve):
    warned(Status.SINGULAR, solve, KroneckerProduct([np.diag([1, 1e-20])]), [1, 1e-20], mu=0)


def test_consistent_singular_equation_has_its_shortest_solution():
    difference = np.diff(np.eye(8), axis=0)
    op, x = Sylvester([difference.T @ difference] * 2), random(np.random.default_rng(0), (8, 8))
    assert distance(gkb_tikhonov(op, op @ x, mu=0)[0], x - x.mean()) < 1e-12


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("mu", [1, 0, None])
@pytest.mark.parametrize("scales", [np.logspace(0, 6, 8), np.array([1, 1e8])])
def test_columns_scaled_beyond_single_precision(solve, mu, scales):
    matrix = random(np.random.default_rng(0), (200, scales.size)) * scales
    op, b = KroneckerProduct([matrix]), matrix @ (1 / scales)
    status = Status.SINGULAR if mu == 0 else Status.INACCURATE
    warned(status, solve, op, b.astype("f4"), mu=mu, match="single.*double precision")
    expected = tikhonov(matrix, b, mu or 0)
    np.testing.assert_allclose(solve(op, b, mu=mu)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("mu", [0, 1e-20, 1e-8])
@pytest.mark.parametrize("shape", [(200, 20), (20, 200)])
def test_tiny_mu_is_harmless_where_the_operator_is_well_conditioned(solve, mu, shape):
    rng = np.random.default_rng(0)
    matrix, b = random(rng, shape), random(rng, shape[0], "f4")
    assert distance(solve(KroneckerProduct([matrix]), b, mu=mu)[0], tikhonov(matrix, b, mu)) < 1e-5


def second_difference(n):
    return (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2


def kernel(n, length):
    return np.exp(-0.5 * np.subtract.outer(*[np.linspace(0, 1, n)] * 2) ** 2 / length**2)


@pytest.mark.slow
def test_gcv_solves_a_poisson_equation_with_a_smooth_source():
    op, (x, y, z) = Sylvester([second_difference(31)] * 3), np.mgrid[1:32, 1:32, 1:32] / 32
    b = np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2))
    assert distance(op @ gkb_tikhonov(op, b)[0], b) < 1e-7


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("source", ["random", "point", "of a random solution"])
def test_gcv_says_what_it_has_removed_from_a_poisson_equation(solve, source):
    factors, rng = [second_difference(24)] * 2, np.random.default_rng(0)
    op, matrix = Sylvester(factors), dense(Sylvester, factors)
    b = {"random": random(rng, 576), "point": np.eye(576)[300]}.get(source, op @ rng.random(576))
    warned(Status.OVERDAMPED, solve, op, b, match=r"removed [\d.]+% of b.*mu=0")
    assert distance(spectral_tikhonov(op, b, mu=0)[0], np.linalg.solve(matrix, b)) < 1e-12


def test_gcv_says_what_it_has_removed_from_an_equation_of_the_second_kind():
    smoothing = KroneckerProduct([kernel(40, 0.1), kernel(50, 0.2)])
    b = 1 + 0.1 * random(np.random.default_rng(0), (40, 50))
    op = smoothing + 0.01 * pylops.Identity((40, 50))
    warned(Status.OVERDAMPED, gkb_tikhonov, op, b, match="mu=0")
    info = warned(Status.OVERDAMPED, gkb_tikhonov, op, b, rule="gcv", match="mu=0")
    share = 100 * info.residual_norm / np.linalg.norm(b)
    assert share == pytest.approx(9.82, abs=0.005) and f"{share:.3g}% of b" in info.message
    assert gkb_tikhonov(smoothing, b)[1].converged
    shifted = Sylvester([kernel(200, 0.1), [[0.01]]])
    warned(Status.OVERDAMPED, spectral_tikhonov, shifted, b.ravel()[:200])


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("level", [0.01, 0.3])
@pytest.mark.parametrize(
    "matrix",
    [
        np.tril(np.ones((200, 200))),
        np.linalg.inv(second_difference(200)),
        gaussian_toeplitz(200, 3, 1),
    ],
    ids=["integral", "Green's function", "slight blur"],
)
def test_mildly_ill_posed_equation_is_not_taken_for_well_posed(solve, level, matrix):
    b = add_noise(matrix @ np.sin(np.arange(200) / 20), level, rng=0)[0]
    assert solve(KroneckerProduct([matrix]), b)[1].converged


@pytest.mark.parametrize("solve", [hessenberg_tikhonov, FHT])
def test_hessenberg_subspace_that_holds_no_good_solution(solve):
    rng = np.random.default_rng(3)
    left, _, right = np.linalg.svd(random(rng, (20, 20)))
    matrix = left * np.logspace(0, -12, 20) @ right
    b, noise = add_noise(matrix @ right[:3].sum(0), 1e-4, rng)
    warned(Status.INACCURATE, solve, matrix, b, noise, match="Use gkb_tikhonov")
    assert distance(gkb_tikhonov(matrix, b, noise)[0], right[:3].sum(0)) < 0.05


@pytest.mark.parametrize("options", [{}, {"mu": 1e-3}])
def test_spectral_solver_is_recommended_only_where_it_works(options):
    symmetric, b = gaussian_toeplitz(20, 4, 1), np.arange(400.0)
    for op, works in [
        (Sylvester([symmetric] * 2), True),
        (KroneckerProduct([np.triu(symmetric)] * 2), True),
        (Sylvester([np.triu(symmetric)] * 2), False),
        (KroneckerProduct([symmetric] * 2) + pylops.Identity(400), True),
        (pylops.Roll(400) @ Sylvester([symmetric] * 2), False),
    ]:
        message = warned(Status.MAXITER, gkb_tikhonov, op, b, maxiter=2, **options).message
        assert ("spectral_tikhonov" in message) == works
        assert not works or spectral_tikhonov(op, b, mu=1e-3)[1].converged


def test_coloured_noise_is_sent_to_noise_norm():
    op, truth = KroneckerProduct([gaussian_toeplitz(40, 7, 2)] * 2), np.outer(*[np.hanning(40)] * 2)
    white = random(np.random.default_rng(0), (40, 40))
    noise = 0.01 * KroneckerProduct([gaussian_toeplitz(40, 5, 1.5)] * 2) @ white
    message = warned(Status.MAXITER, gkb_tikhonov, op, op @ truth + noise, maxiter=200).message
    assert message.index("give noise_norm") < message.index("raise maxiter")
    assert distance(gkb_tikhonov(op, op @ truth + noise, np.linalg.norm(noise))[0], truth) < 0.05


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_first_guess_that_leaves_only_noise_draws_no_warning(solve):
    op, truth = KroneckerProduct([gaussian_toeplitz(40, 7, 2)] * 2), np.outer(*[np.hanning(40)] * 2)
    assert distance(solve(op, add_noise(op @ truth, 0.01, 0)[0], x0=truth)[0], truth) < 0.01
