"""The methods that are chosen by their cost, each against a dense or sparse reference."""

import functools

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from pylops_tensor import (
    Blur,
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Stein,
    Sylvester,
    gkb_tikhonov,
    posterior,
    solve,
    spectral_tikhonov,
)
from pylops_tensor._methods.penalised import dense_pair
from pylops_tensor._operators.reading import read
from pylops_tensor._posterior import interface
from pylops_tensor._structure import direct
from pylops_tensor._structure.kronecker_sum import KroneckerSum
from pylops_tensor._structure.nearest import nearest_solvable
from pylops_tensor.problems import add_noise, gaussian_toeplitz


def distance(x, truth):
    return np.linalg.norm(np.ravel(x) - np.ravel(truth)) / np.linalg.norm(truth)


def band(n, below=-1.0, on=2.0, above=-1.0):
    return scipy.sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n))


def grid(n, **bands):
    return scipy.sparse.kronsum(band(n, **bands), band(n, **bands))


def by_eigenbases():
    rng = np.random.default_rng(0)
    short, other = rng.normal(size=(2, 5, 5)) + 6 * np.eye(5)
    patch = scipy.sparse.diags_array(rng.random(900))
    yield Sylvester([band(4, -75.0, 100.0, -25.0)] * 7)
    yield Sylvester([grid(30, above=-0.8), short])
    yield Sylvester([1j * short, grid(30, above=-0.8), other])
    yield KroneckerProduct([grid(30), short]) + KroneckerProduct([patch, other])
    yield (
        KroneckerProduct([grid(30), np.eye(5), np.eye(3)])
        + KroneckerProduct([patch, short, np.diag([1, 2, 3])])
        + KroneckerProduct([band(900), short @ short, np.diag([3, 0, 1])])
    )


@pytest.mark.parametrize("op", list(by_eigenbases()))
def test_shared_eigenvectors_solve_directly(monkeypatch, op):
    monkeypatch.setattr(direct, "triangularise", None)
    real, imag = np.random.default_rng(1).standard_normal((2, *op.dims, 2))
    for truth in real, real + 1j * imag:
        x, info = solve(op, op @ truth)
        assert info.converged and info.iterations == 0 and distance(x, truth) < 1e-11
    assert distance(solve(op.H, op.H @ real)[0], real) < 1e-11


def test_poor_eigenvectors_and_singular_sums_keep_their_triangular_forms():
    op, truth = Sylvester([np.eye(4) + np.eye(4, k=1)] * 7), np.ones((4,) * 7)
    assert distance(solve(op, op @ truth)[0], truth) < 1e-12
    steps = np.diff(np.eye(700), axis=0)
    op = Sylvester([scipy.sparse.csr_array(steps.T @ steps), [[1, -1], [-1, 1]]])
    truth = np.cos(np.linspace(0, np.pi, 1400))
    assert distance(solve(op, op @ truth)[0], truth) < 1e-8


def test_gmres_comes_first_where_it_is_far_cheaper():
    cube = scipy.sparse.kronsum(grid(24, on=6.0), band(24, on=6.0))
    op, truth = Sylvester([cube, np.diag([1.0, 2, 3])]), np.random.default_rng(0).random((24**3, 3))
    x, info = solve(op, op @ truth)
    assert 0 < info.iterations < 50 and distance(x, truth) < 1e-8


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_nearest_sums_are_those_of_van_loan_and_of_least_squares(dtype):
    real, imag = np.random.default_rng(0).standard_normal((2, 4, 2, 5, 5))
    pairs = (real + 1j * imag if dtype is complex else real) + np.eye(5) * 3
    op = functools.reduce(lambda a, b: a + b, (KroneckerProduct(list(each)) for each in pairs))
    whole, matrix = read(op, expand=True), op.todense()
    assert isinstance(whole, KroneckerSum)
    sylvester, one, two = (each.dense() for each in nearest_solvable(whole))
    values = scipy.linalg.svdvals(matrix.reshape(5, 5, 5, 5).swapaxes(1, 2).reshape(25, 25))
    assert np.linalg.norm(matrix - two) == pytest.approx(np.linalg.norm(values[2:]))
    assert abs(np.vdot(one, matrix)) / np.linalg.norm(one) == pytest.approx(values[0])
    assert abs(np.vdot(sylvester, matrix - sylvester)) < 1e-10 * values[0] ** 2


def test_the_nearest_sum_preconditions_where_no_term_leads():
    rng, n = np.random.default_rng(0), 90
    steps = np.diff(np.eye(n + 2), axis=0)[:, 1:-1]
    terms = [
        KroneckerProduct(
            [steps.T * rng.uniform(1, 2, n + 1) @ steps, np.diag(rng.uniform(1, 2, n))][::way]
        )
        for way in (1, -1, 1, -1, 1, -1)
    ]
    op, truth = functools.reduce(lambda a, b: a + b, terms), rng.random((n, n))
    x, info = solve(op, op @ truth)
    assert info.iterations < 20 and distance(x, truth) < 1e-8


@pytest.mark.parametrize("form", ["function", "scipy", "matrix"])
def test_the_caller_s_preconditioner(form):
    matrix = (grid(20, above=-0.5) + scipy.sparse.diags_array(np.linspace(0, 0.01, 400))).tocsc()
    lu, truth = scipy.sparse.linalg.splu(grid(20, above=-0.5).tocsc()), np.exp(1j * np.arange(400))
    given = {
        "function": lu.solve,
        "scipy": scipy.sparse.linalg.LinearOperator(lu.shape, lu.solve),
        "matrix": lu.solve(np.eye(400)),
    }[form]
    x, info = solve(matrix, matrix @ truth, preconditioner=given)
    assert 0 < info.iterations < 10 and distance(x, truth) < 1e-8
    assert distance(solve(matrix, matrix @ truth, preconditioner=np.zeros_like)[0], truth) < 1e-8
    for wrong in np.eye(3), "ilu", lambda v: v[:3]:
        with pytest.raises(ValueError, match="preconditioner"):
            solve(matrix, matrix @ truth, preconditioner=wrong)


def test_golub_kahan_gives_way_to_a_decomposition():
    op, truth = Stein([gaussian_toeplitz(96, 7, 2)] * 2), np.outer(*[np.hanning(96)] * 2)
    b, _ = add_noise(op @ (truth + (truth > 0.5)), 0.005, rng=0)
    (x, info), (exact, reference) = gkb_tikhonov(op, b), spectral_tikhonov(op, b)
    assert info.method == "spectral" and 0 < info.iterations == len(info.history["mu"]) < 200
    assert info.mu == pytest.approx(reference.mu) and distance(x, exact) < 1e-10
    assert gkb_tikhonov(op, b, mu=1e-6)[1].method == "spectral"
    assert gkb_tikhonov(op, b, mu=1e-6, accelerate=False)[1].method == "Golub-Kahan"
    with pytest.warns(ConvergenceWarning):
        assert gkb_tikhonov(op, b, mu=0, maxiter=150)[1].iterations == 150


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("penalty", ["gradient", "curvature"])
def test_spectral_tikhonov_with_a_penalty(penalty, dtype):
    rng, truth = np.random.default_rng(0), np.outer(np.hanning(18), np.hanning(14)) + 3
    op = pylops.Identity((18, 14))
    if penalty == "gradient":
        op = Blur((18, 14), np.outer([1, 4, 6, 4, 1], [1, 3, 1]), boundary="reflect")
    b = rng.normal(op @ truth, 0.03) * (1 + 2j if dtype is complex else 1)
    told = {"noise_norm": 0.5 * abs(b / b.real).max(), "rule": "quadrature"}
    for options in {"mu": 0.3}, {}, {"rule": "gcv"}, told:
        x, info = spectral_tikhonov(op, b, penalty=penalty, x0=truth / 2, **options)
        dense, reference = gkb_tikhonov(op, b, penalty=penalty, x0=truth / 2, **options)
        assert info.converged and reference.method == "generalised SVD"
        assert info.mu == pytest.approx(reference.mu, rel=1e-3)
        assert distance(x, dense) < (1e-12 if "mu" in options else 1e-5)


def test_a_penalty_with_another_basis_is_refused():
    op = KroneckerProduct([gaussian_toeplitz(20, 5, 2)] * 2)
    for penalty in "gradient", "auto":
        with pytest.raises(ValueError, match="gkb_tikhonov"):
            spectral_tikhonov(op, np.eye(20), penalty=penalty)


def process(shape, dtype, is_sampling=True):
    """The arguments of a process with gaps, and its dense mean, deviations and evidence."""
    rng = np.random.default_rng(0)
    lags = [abs(np.subtract.outer(np.arange(n), np.arange(n))) / 4 for n in shape]
    prior = [(1 + lag) * np.exp(-lag) for lag in lags]
    weights = (rng.random(shape) < 0.4) * rng.uniform(5, 10, shape)
    op = pylops.Identity(shape) if is_sampling else pylops.Smoothing2D((3, 3), shape)
    real, imag = rng.standard_normal((2, *shape))
    b = real + 1j * imag if dtype is complex else real
    rows = (weights.reshape(-1, 1) * op.todense())[weights.ravel() > 0]
    covariance, data = np.kron(*prior), (weights * b)[weights > 0]
    gram = rows @ covariance @ rows.T + np.eye(len(rows))
    gain, parts = np.linalg.solve(gram, rows @ covariance).T, 1 + (dtype is complex)
    deviations = np.sqrt(parts * np.diag(covariance - gain @ rows @ covariance))
    volume = np.linalg.slogdet(2 * np.pi * gram)[1] - 2 * np.log(weights[weights > 0]).sum()
    evidence = -(parts * volume + np.vdot(data, np.linalg.solve(gram, data)).real) / 2
    arguments = op, b, (parts * len(rows)) ** 0.5
    return (
        arguments,
        {"weights": weights, "prior": prior, "mu": 1},
        gain @ data,
        deviations,
        evidence,
    )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("is_sampling", [True, False])
@pytest.mark.parametrize("method", ["space of the data", "dense algebra"])
def test_a_process_with_gaps_is_exact_in_either_space(monkeypatch, method, is_sampling, dtype):
    if method == "dense algebra":
        monkeypatch.setattr(interface, "_MOST_WORK", 0)
    arguments, options, mean, deviations, evidence = process((26, 23), dtype, is_sampling)
    post = posterior(*arguments, **options)
    assert post.info.message.endswith(method + ".")
    assert distance(post.mean, mean) < 1e-10 and distance(post.std(), deviations) < 1e-10
    assert post.log_evidence == pytest.approx(evidence, rel=1e-10)
    assert (post.covariance @ np.eye(26 * 23)[5])[5].real == pytest.approx(deviations[5] ** 2)
    assert distance(post.sample(300, rng=0).std(axis=0), deviations) < 0.06


def test_a_large_process_with_gaps_is_preconditioned_and_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(interface, "_MOST_WORK", 0)
    monkeypatch.setattr(dense_pair, "_MOST_ENTRIES", 0)
    arguments, options, mean, deviations, _ = process((26, 23), float)
    post = posterior(*arguments, **options, show=True)
    assert post.info.status is Status.CONVERGED and distance(post.mean, mean) < 1e-8
    assert distance(post.std(), deviations) < 1.5 * post.accuracy
    assert "sample 64 of 64" in capsys.readouterr().out


@pytest.mark.parametrize("n", [50, 600])
@pytest.mark.parametrize("noise_norm", [None, 0.1])
def test_posterior_of_two_data_is_their_line(n, noise_norm):
    line, is_known = 1 + np.arange(n) / 7, np.isin(np.arange(n), [5, 20])
    post = posterior(pylops.Identity(n), line, noise_norm, weights=is_known, penalty="curvature")
    np.testing.assert_allclose(post.mean, line, rtol=1e-7)
    assert np.isfinite(post.std()).all() and "No mu was chosen" in post.info.message


@pytest.mark.parametrize("n", [500, 501])
@pytest.mark.parametrize(("power", "phase"), [(1, 0), (2, 0), (2, 0.1j)])
def test_a_long_prior_of_full_or_low_rank(n, power, phase):
    lags, is_known = np.subtract.outer(np.arange(n), np.arange(n)), np.arange(n) % 25 == 0
    prior, b = np.exp(-(abs(lags / 30) ** power) + phase * lags), np.sin(np.arange(n) / 40) + phase
    op = pylops.Identity(n, dtype=b.dtype)
    gain = prior[:, is_known] @ np.linalg.inv(prior[is_known][:, is_known] + np.eye(is_known.sum()))
    post = posterior(op, b, 1.0, weights=is_known, prior=[prior], mu=1)
    np.testing.assert_allclose(post.mean, gain @ b[is_known], atol=1e-10)
    with pytest.raises(ValueError, match="semi-definite"):
        posterior(op, b, 1.0, prior=[prior - 0.1 * np.eye(n)], mu=1)


def test_a_wide_matrix_is_not_diagonalised():
    a = np.random.default_rng(0).standard_normal((30, 800))
    post = posterior(a, a[:, 0], 30**0.5, penalty=None, mu=0.5)
    np.testing.assert_allclose(post.mean, a.T @ np.linalg.solve(a @ a.T + np.eye(30) / 2, a[:, 0]))
    assert "space of the data" in post.info.message


@pytest.mark.parametrize("n", [22, 23])
def test_three_dense_terms_beside_the_order_at_which_lu_comes_first(n):
    factors = np.random.default_rng(0).standard_normal((3, 2, n, n))
    op = functools.reduce(lambda a, b: a + b, (KroneckerProduct(list(each)) for each in factors))
    x, info = solve(op, np.ones(n * n))
    expected = np.linalg.solve(sum(np.kron(*each) for each in factors), np.ones(n * n))
    assert np.linalg.norm(x - expected) < 1e-9 * np.linalg.norm(expected)
    assert (info.iterations == 0) == (n == 23)


def test_an_incomplete_lu_preconditions():
    matrix = scipy.sparse.diags_array([-1.0, 3, -1.5], offsets=[-1, 0, 1], shape=(40, 40)).tocsc()
    x, info = solve(matrix, matrix @ np.ones(40), preconditioner=scipy.sparse.linalg.spilu(matrix))
    np.testing.assert_allclose(x, 1)
    assert "as given" in info.message
