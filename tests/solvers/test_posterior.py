"""Error bars and the automatic penalty. `differential_posterior.py` has the exact formulas."""

from unittest import mock

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.stats
from dense_estimators import differences
from references import distance

from pylops_tensor import (
    ConvergenceWarning,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    posterior,
)
from pylops_tensor._methods.penalised import dense_pair, evidence

RNG = np.random.default_rng(0)
T = np.linspace(0, 1, 60)
CURVE = np.sin(7 * T) + 0.1 * RNG.standard_normal(60)
CURVE.flags.writeable = False
# Smooth down its columns, and white along its rows.
FIELD = np.sin(4 * T[::2, None] + 6 * RNG.random(20))
IS_SEEN = RNG.random(FIELD.shape) < 0.5
SAMPLES = FIELD + 0.02 * RNG.standard_normal(FIELD.shape)


@pytest.fixture(params=["dense", "iterative"])
def _size(request):
    with mock.patch.object(dense_pair, "_MOST_ENTRIES", 2**26 * (request.param == "dense")):
        yield


def test_weights_maximise_the_evidence():
    grams = [rows.T @ rows for rows in (differences((60,), order)[0] for order in range(3))]

    def minus_log_evidence(logs):
        prior = np.linalg.inv(np.tensordot(np.exp(logs), grams, 1))
        return -scipy.stats.multivariate_normal.logpdf(CURVE, cov=0.01 * (np.eye(60) + prior))

    _, info = gkb_tikhonov(np.eye(60), CURVE, 0.1 * 60**0.5, eta=1.3, penalty="auto")
    chosen = np.log(info.mu * np.hstack(list(info.assumed["penalty"].values())))
    least = scipy.optimize.minimize(minus_log_evidence, [-5, 0, 3], bounds=[(-12, 12)] * 3).fun
    assert info.rule == "evidence" and minus_log_evidence(chosen.clip(-12)) < least + 0.1


@pytest.mark.usefixtures("_size")
@pytest.mark.slow
def test_finds_the_smooth_axis_and_can_be_passed_again():
    op = pylops.Identity(FIELD.shape)
    x, info = gkb_tikhonov(op, SAMPLES, penalty="auto", weights=IS_SEEN)
    chosen = info.assumed["penalty"]
    assert distance(x, FIELD) < 0.04 and chosen["curvature"][0] > 1e3 * chosen["curvature"][1]
    again, _ = gkb_tikhonov(op, SAMPLES, penalty=chosen, mu=info.mu, weights=IS_SEEN)
    assert distance(again, x) < 1e-3


def test_simulated_updates_agree_with_exact_ones():
    exact = gkb_tikhonov(np.eye(60), CURVE, penalty="auto")[0]
    with mock.patch.object(evidence, "_FEW_UNKNOWNS", 0):
        assert distance(gkb_tikhonov(np.eye(60), CURVE, penalty="auto")[0], exact) < 0.02


@pytest.mark.parametrize(
    ("solve", "options"),
    [(gkb_tikhonov, {"rule": "gcv"}), (gkb_tikhonov, {"loss": "robust"}), (bounded_tikhonov, {})],
)
def test_automatic_penalty_with_other_options(solve, options):
    x, info = solve(1e-50 * np.eye(60), CURVE + 2, penalty="auto", **options)
    assert distance(1e-50 * x - 2, np.sin(7 * T)) < 0.1 and "penalty" in info.assumed


@pytest.mark.parametrize("offset", [1e3, 1e8])
def test_large_offset_does_not_fall_into_a_gap(offset):
    weights = abs(T - 0.4) > 0.08
    x, _ = gkb_tikhonov(np.eye(60), CURVE + offset, penalty="auto", weights=weights)
    assert distance(x - offset, np.sin(7 * T)) < 0.1


def test_exact_data_is_interpolated():
    x, _ = gkb_tikhonov(np.eye(60), np.sin(7 * T), penalty="auto", weights=abs(T - 0.4) > 0.06)
    assert distance(x, np.sin(7 * T)) < 3e-3


def test_solution_that_runs_off_warns_and_the_remedy_works():
    rng, pulse = (
        np.random.default_rng(1),
        pylops.utils.wavelets.ricker(0.004 * np.arange(21), 20)[0],
    )
    op = pylops.avo.poststack.PoststackLinearModelling(pulse, 150)
    truth = np.convolve(rng.standard_normal(154), np.ones(5) / 5, "valid")
    b = rng.normal(op @ truth, 0.1)
    with pytest.warns(ConvergenceWarning, match="penalty='auto'"):
        x, info = gkb_tikhonov(op, b, penalty="curvature")
    assert info.status is Status.UNCONSTRAINED and distance(x, truth) > 3
    assert distance(gkb_tikhonov(op, b, penalty="auto")[0], truth) < 1


@pytest.mark.usefixtures("_size")
def test_unconstrained_entries_have_no_bar():
    weights = np.ones(FIELD.shape)[:8, :5]
    weights[:, 2] = 0
    op = pylops.Identity(weights.shape)
    std = posterior(op, SAMPLES[:8, :5], penalty="gradient", axes=0, mu=1, weights=weights).std()
    assert np.array_equal(np.isinf(std), weights == 0)


def test_constant_that_nothing_sees_makes_all_bars_infinite():
    op = pylops.FirstDerivative(60, kind="forward")
    post = posterior(op, CURVE, penalty="curvature", mu=1)
    assert np.isinf(post.std()).all()
    with pytest.warns(ConvergenceWarning, match="penalty='auto'"):
        post.sample()
    assert np.isfinite(posterior(op, CURVE).std()).all()


@pytest.mark.parametrize("weights", [None, 1 + T], ids=["Kronecker", "banded"])
def test_samples_have_the_covariance(weights):
    with mock.patch.object(dense_pair, "_FEW_UNKNOWNS", 0):
        post = posterior(pylops.Identity(60), CURVE, penalty="curvature", mu=9, weights=weights)
    samples = post.sample(3000, rng=0)
    assert distance(np.cov(samples.T), post.covariance.todense()) < 0.12
    assert distance(samples.mean(axis=0), post.mean) < 0.01
    assert np.array_equal(post.sample(2, rng=0), samples[:2])


@pytest.mark.parametrize("weights", [None, IS_SEEN[:12, :9]], ids=["full", "gappy"])
def test_gaussian_process_with_a_singular_covariance(weights):
    b, sigma = SAMPLES[:12, :9], 0.3
    prior = [np.exp(-((T[:n, None] - T[:n]) ** 2) / 0.05) for n in b.shape]
    kept = np.ones(b.size, bool) if weights is None else weights.ravel()
    whole = np.kron(*prior)
    observed = whole[np.ix_(kept, kept)] + sigma**2 * np.eye(kept.sum())
    gain = np.linalg.solve(observed, whole[kept]).T
    noise_norm = sigma * kept.sum() ** 0.5
    post = posterior(pylops.Identity(b.shape), b, noise_norm, prior=prior, mu=0.09, weights=weights)
    assert post.mean.shape == b.shape and distance(post.mean, gain @ b.ravel()[kept]) < 1e-9
    assert distance(post.std(), np.diag(whole - gain @ whole[kept]) ** 0.5) < 1e-9
    expected = scipy.stats.multivariate_normal.logpdf(b.ravel()[kept], cov=observed)
    assert post.log_evidence == pytest.approx(expected, rel=1e-10)


def test_single_precision_is_kept():
    post = posterior(np.eye(60, dtype="f4"), CURVE.astype("f4"))
    assert post.mean.dtype == post.std().dtype == post.sample().dtype == "f4"
    assert distance(post.std(), posterior(np.eye(60), CURVE).std()) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": {"slope": 1}}, "Unknown key"),
        ({"penalty": {"gradient": (1, 2)}}, "one for each axis"),
        ({"prior": [np.eye(59)]}, "square matrix for each axis"),
        ({"prior": [-np.eye(60)]}, "semi-definite"),
        ({"prior": [np.eye(60)], "penalty": "gradient"}, "only one"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        posterior(**{"op": np.eye(60), "b": CURVE} | options)


@pytest.mark.parametrize("size", [50, 3000])
def test_evidence_without_a_penalty_is_that_of_a_flat_prior(size):
    gains = np.linspace(1, 2, size)
    post = posterior(pylops.Diagonal(gains), np.sin(gains), 1.0, penalty="curvature", mu=0)
    assert post.log_evidence == pytest.approx(-np.log(gains).sum(), rel=1e-9)
