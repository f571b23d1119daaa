"""``penalty="auto"`` on a curve: the average over penalties, on any grid."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.special
from references import distance

from pylops_tensor import ConvergenceWarning, Status, gkb_tikhonov, posterior
from pylops_tensor._methods.penalised import average, evidence
from pylops_tensor._methods.penalised.scaled_problem import ScaledProblem
from pylops_tensor._problem.problem import check_problem
from pylops_tensor._problem.smoothness import all_terms
from pylops_tensor._problem.stopping import Stopping
from pylops_tensor._rules.rules import Fixed
from pylops_tensor._terms.priors import Quadratic
from pylops_tensor.problems import add_noise, deriv2, foxgood, gaussian_toeplitz


def mixture(a, b, variance):
    """The means, covariances and probabilities of all penalties, by Gaussian conditioning."""
    (m, n), parts = a.shape, 1 + np.iscomplexobj(b)
    grams = [(d := np.diff(np.eye(n), order, 0)).T @ d for order in range(3)]
    found = []
    for shape in average._shapes(n, min(m, n), False):
        unit = np.linalg.inv(np.tensordot(shape, grams, 1))
        for size in np.exp(np.arange(-9, 21, 0.4)) / np.linalg.norm(a @ unit @ a.T, 2):
            inverse = np.linalg.inv(np.eye(m) + size * a @ unit @ a.T)
            kept, gain = np.eye(m) - inverse, size * unit @ a.T @ inverse
            squares = (b.conj() @ inverse @ b).real
            prior = np.sum(kept**2) - (0 if variance else kept.trace() ** 2 / m)
            log = (
                np.log(max(prior, 1e-300) / (1 + kept.trace()))
                + parts * np.linalg.slogdet(inverse)[1]
            )
            log -= parts * squares / variance if variance else parts * m * np.log(squares)
            noise = variance or parts * squares / (parts * m - 2)
            found.append((gain @ b, noise * size * (unit - gain @ a @ unit), log / 2))
    means, covariances, logs = map(np.array, zip(*found, strict=True))
    return means, covariances, scipy.special.softmax(logs)


@pytest.mark.parametrize(
    ("rows", "phase", "is_told"), [(14, 0, False), (30, 0, True), (24, 1j, False)]
)
def test_bars_are_those_of_the_dense_mixture(rows, phase, is_told):
    rng, t = np.random.default_rng(rows), np.linspace(0, 1, 20)
    a = 3 * np.exp(-(((np.linspace(0, 1, rows)[:, None] - t) / 0.06) ** 2))
    b = rng.normal(a @ np.sin(6 * t), 0.8) + phase * rng.normal(a @ t, 0.8)
    post = posterior(a, b, 0.8 * rows**0.5 if is_told else None)
    means, covariances, chances = mixture(a, b, 0.64 if is_told else None)
    offsets = means - post.mean
    expected = np.tensordot(chances, covariances, 1) + (offsets.T * chances) @ offsets.conj()
    assert distance(post.covariance.todense(), expected) < 1e-3
    assert distance(post.std() ** 2, expected.diagonal().real) < 1e-3


def test_mean_of_a_weak_signal_is_near_that_of_the_dense_mixture():
    b = np.random.default_rng(0).normal(np.sin(np.linspace(0, 6, 30)) / 2, 1)
    post = posterior(np.eye(30), b)
    means, _, chances = mixture(np.eye(30), b, None)
    assert np.linalg.norm(chances @ means - post.mean) < 0.2 * np.linalg.norm(post.std())


@pytest.mark.parametrize("n", [40, 1100])
def test_all_parts_of_the_result_agree(n):
    op = pylops.Identity(n)
    b = np.random.default_rng(0).normal(np.sin(np.linspace(0, 7, n)), 1)
    post = pickle.loads(pickle.dumps(posterior(op, b)))
    assert "average" in post.info.message
    diagonal = [(post.covariance @ np.eye(1, n, k)[0])[k] for k in (0, 7, n - 1)]
    assert distance(post.std()[[0, 7, -1]] ** 2, diagonal) < 1e-10
    assert distance(post.sample(1000, rng=0).std(axis=0), post.std()) < 0.06
    noise_norm = post.info.assumed["sigma"] * n**0.5
    one = posterior(op, b, noise_norm, penalty=post.info.assumed["penalty"], mu=post.info.mu)
    assert "average" not in one.info.message and distance(one.mean, post.mean) < 1e-4
    assert one.log_evidence == pytest.approx(post.log_evidence, abs=1e-3)


@pytest.mark.parametrize("kind", ["weak signal", "random walk"])
def test_bands_hold_the_truth_and_are_not_wide(kind):
    rng, n, errors, deviations = np.random.default_rng(3), 50, [], []
    for _ in range(20):
        op, truth, sigma = np.eye(n), 0.35 * np.sin(np.linspace(0, rng.uniform(5, 12), n)), 1
        if kind == "random walk":
            op, truth, sigma = gaussian_toeplitz(n, 8, 2), rng.standard_normal(n).cumsum(), 0.3
        post = posterior(op, rng.normal(op @ truth, sigma))
        errors.append(post.mean - truth)
        deviations.append(post.std())
    assert np.mean(np.abs(errors) < 1.96 * np.array(deviations)) > 0.9
    assert np.linalg.norm(deviations) < 1.4 * np.linalg.norm(errors)


def test_finer_grid_gives_the_same_curve_and_bars():
    rng, found = np.random.default_rng(1), []
    at = rng.integers(0, 101, 60)
    b = rng.normal(np.sin(at / 12), 0.3)
    for finer in (1, 10, 100):
        op = scipy.sparse.eye_array(100 * finer + 1, format="csr")[finer * at]
        post = posterior(op, b)
        found.append((post.mean[::finer], post.std()[::finer]))
    for mean, std in found[1:]:
        assert distance(mean, found[0][0]) < 0.03 and distance(std, found[0][1]) < 0.05


def test_finer_bins_give_the_same_rate():
    rng = np.random.default_rng(0)
    events = rng.random(200)
    events = events[1.8 * rng.random(200) < 1 + 0.8 * np.sin(7 * events)]
    rates = []
    for n in (50, 5000):
        counts = np.histogram(events, n, (0, 1))[0]
        x, _ = gkb_tikhonov(pylops.Identity(n), counts, penalty="auto", loss="poisson")
        rates.append(x.reshape(50, -1).sum(axis=1))
    assert distance(rates[1], rates[0]) < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_straight_line_stays_one_under_a_very_heavy_curvature(seed):
    example = foxgood(200, level=0.001, rng=seed)
    x, info = gkb_tikhonov(example.op, example.b, penalty="auto")
    assert info.converged
    assert distance(x, example.solution) < 0.03


def test_the_prior_traces_resolve_a_ramp_beside_a_heavy_curvature():
    n, weights = 120, np.array([1e-5, 0.1, 1e12])
    problem = check_problem(np.eye(n), np.ones(n), Quadratic("gradient"), Fixed(1.0), Stopping(1))
    pencil, terms = ScaledProblem(problem).pencil, all_terms((n,), None)
    traces = evidence._Dense(pencil, problem.system.b, terms)._prior_traces(weights)
    ramp = 12 / (n * (n + 1))  # its squared differences over its squared norm
    assert traces[1] == pytest.approx(ramp / (weights[0] + weights[1] * ramp), rel=1e-3)
    assert weights @ traces == pytest.approx(n)


def test_a_small_operator_is_read_once_for_all_fits_of_a_loss():
    rng = np.random.default_rng(0)
    op = pylops.MatrixMult(gaussian_toeplitz(150, 8, 2))
    counts = rng.poisson(op @ (30 + 20 * np.sin(np.arange(150) / 9)))
    gkb_tikhonov(op, counts, penalty="auto", loss="poisson", accelerate=False)
    assert 150 <= op.matvec_count < 2 * 150


def test_one_large_coefficient_of_noise_does_not_make_a_smooth_curve_wild():
    example = foxgood(40, level=0.0)
    left = np.linalg.svd(example.op @ np.eye(40))[0]
    white = np.random.default_rng(0).standard_normal(40)
    white += (3.2 - white @ left[:, 3]) * left[:, 3]
    b = example.b + 0.1 * np.linalg.norm(example.b) * white / np.linalg.norm(white)
    assert distance(gkb_tikhonov(example.op, b, penalty="auto")[0], example.solution) < 0.3


@pytest.mark.parametrize("noise_norm", [None, 0.1 * 8**0.5])
def test_a_single_unknown_is_no_background(noise_norm):
    op = np.linspace(1, 5, 8)[:, None]
    b = np.random.default_rng(0).normal(2 * op[:, 0], 0.1)
    assert posterior(op, b, noise_norm).mean == pytest.approx(np.linalg.lstsq(op, b)[0], rel=1e-3)


def test_bars_hold_the_coefficients_of_columns_in_mixed_units():
    rng, truth = np.random.default_rng(5), np.array([2, 0.05, 1e-4, 3])
    op = np.c_[np.ones(200), rng.normal(290, 8, 200), rng.normal(1e5, 900, 200), rng.random(200)]
    for _ in range(5):
        post = posterior(op, rng.normal(op @ truth, 0.1), 0.1 * 200**0.5)
        assert (abs(post.mean - truth) < 4 * post.std()).all()


def test_correlated_noise_is_left_to_the_picard_model():
    example = deriv2(200, level=0.0)
    draws = [add_noise(example.b, 0.1, seed, correlation=0.6)[0] for seed in range(5)]
    results = [gkb_tikhonov(example.op, b, penalty="auto") for b in draws]
    assert sum(info.rule == "picard" for _, info in results) >= 3  # a close fit whitens the rest
    assert np.median([example.error(x) for x, _ in results]) < 0.35


@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("share", [0.5, 1e-8])
def test_a_noise_norm_that_is_out_of_reach_is_reported(correlation, share):
    op = np.vander(np.linspace(0, 1, 200), 5)
    b, drawn = add_noise(op @ np.arange(5.0), 0.01, 0, correlation=correlation)
    with pytest.warns(ConvergenceWarning):
        info = gkb_tikhonov(op, b, share * drawn, penalty="auto")[1]
    assert info.status is Status.NOISE_UNREACHABLE


@pytest.mark.parametrize("penalty", ["auto", "gradient"])
@pytest.mark.parametrize("dims", [(64,), (8, 8)])
def test_a_stated_noise_that_is_listed_twice_gives_the_same_bars(dims, penalty):
    op = gaussian_toeplitz(64, 6, 1.5) @ np.eye(64)
    b, noise_norm = add_noise(op @ np.sin(np.arange(64) / 9), 0.05, 0)
    options = {"dims": dims, "penalty": penalty}
    once = posterior(op, b, noise_norm, **options)
    twice = posterior(np.vstack([op, op]), np.r_[b, b], noise_norm * 2**0.5, **options)
    assert distance(twice.std(), once.std()) < 1e-8


@pytest.mark.parametrize("penalty", [None, "gradient"])
def test_a_stated_sigma_keeps_the_mean_from_fitting_a_large_coefficient_of_noise(penalty):
    example = foxgood(60, level=0.0)
    sigma = 0.01 * np.sqrt(np.mean(example.b**2))
    for seed in range(20):  # UPRE errs by more than 100% in two of these
        b = np.random.default_rng(seed).normal(example.b, sigma)
        post = posterior(example.op, b, sigma * 60**0.5, penalty=penalty)
        assert distance(post.mean, example.solution) < 0.1


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_bars_stay_averaged_where_the_most_probable_penalty_finds_no_noise(seed):
    t, op = (np.arange(30) + 0.5) / 30, np.exp(-((np.c_[:30] - np.arange(30)) ** 2) / 1.125) / 1.88
    truth = np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.13) ** 2))
    post = posterior(op, np.random.default_rng(seed).normal(op @ truth, 0.0045))
    assert np.mean(abs(post.mean - truth) < 2 * post.std()) > 0.7
