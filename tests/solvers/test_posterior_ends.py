"""`posterior` where its solve ends early, and the advice that it gives."""

import re

import numpy as np
import pytest
from references import distance, tikhonov
from test_processes import data, sampled, smooth

from pylops_tensor import ConvergenceWarning, Status, posterior

N = 30
A, B, X0 = smooth(N), data(N), np.linspace(1, 2, N)
PENALTIES = [{"penalty": each} for each in ("auto", None, "gradient", "curvature", smooth(N))]
PENALTIES.append({"prior": [A @ A.T]})


@pytest.mark.parametrize("options", PENALTIES)
@pytest.mark.parametrize("mu", [None, 0, 1])
def test_no_data_gives_x0(options, mu):
    post = posterior(A, np.zeros(N), mu=mu, **options)
    assert post.info.status is Status.NOTHING_TO_SOLVE
    assert not (post.mean.any() or post.std().any() or post.sample(2).any())


@pytest.mark.parametrize("options", PENALTIES)
def test_noise_that_explains_all_gives_x0_and_claims_no_certainty(options):
    post = posterior(A, A @ X0 + B, 100, x0=X0, **options)
    assert post.info.status is Status.NOTHING_TO_SOLVE and distance(post.mean, X0) < 1e-14
    mu = float(re.search(r"for mu = (\S+)\. ", post.info.message)[1])
    given = options | {"penalty": None} if str(options.get("penalty")) == "auto" else options
    assert distance(post.std(), posterior(A, B, 100, mu=mu, **given).std()) < 0.01


@pytest.mark.parametrize("options", PENALTIES)
def test_mu_of_zero_is_least_squares(options):
    post, inverse = posterior(A, B, N**0.5, mu=0, **options), np.linalg.inv(A)
    assert post.info.converged and distance(post.mean, inverse @ B) < 1e-8
    assert distance(post.std(), np.linalg.norm(inverse, axis=1)) < 1e-8


@pytest.mark.parametrize(("b", "mu"), [(0 * B, None), (0 * B, 1), (B, 0)])
def test_early_ends_with_sampled_error_bars(b, mu):
    weights, inverse = np.linspace(1, 2, N), np.linalg.inv(A)
    post = sampled(A, b, N**0.5, mu=mu, weights=weights)
    np.testing.assert_allclose(post.mean, inverse @ b, atol=1e-5)
    assert post.info.converged and (post.std() > 0).all()
    assert mu != 0 or distance(post.std(), np.linalg.norm(inverse / weights, axis=1)) < 0.2


@pytest.mark.parametrize("options", PENALTIES)
def test_no_steps_give_a_result_and_one_warning(options):
    with pytest.warns(ConvergenceWarning) as caught:
        post = posterior(A, B, maxiter=0, **options)
    assert len(caught) == 1 and post.info.status is Status.MAXITER and post.mean.shape == (N,)


def test_raising_maxiter_helps():
    weights = np.linspace(1, 2, N)
    options = {"mu": 0.01, "penalty": None, "weights": weights}
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        sampled(A, B, 1, maxiter=2, **options)
    expected = tikhonov(weights[:, None] * A, weights * B, 0.01)
    assert distance(sampled(A, B, 1, maxiter=200, **options).mean, expected) < 1e-6


@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
def test_advice_names_no_argument_that_posterior_lacks():
    spiked = np.where(np.arange(200) == 90, 3, data(200))
    posts = [
        posterior(np.eye(200), spiked, penalty="curvature"),
        posterior(A, B, penalty=None, maxiter=2),
        sampled(A, B, 1, penalty=None, mu=0, weights=X0, maxiter=2),
    ]
    assert "weights of 0" in posts[0].info.message
    for post in posts:
        assert not re.search(r"loss=|no rule|_tikhonov|solve\(", post.info.message)
