"""`regularize` with its weights left to the data. Given weights are in `differential_priors`."""

import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.optimize
from differential_priors import Huber
from references import distance

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    priors,
    regularize,
    sparse_inversion,
    total_variation,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

DIMS = 16, 14
RANK_ONE = np.outer(np.repeat([0.0, 1, 1, 3], 4), np.repeat([1.0, 2], 7))
BLUR = KroneckerProduct([gaussian_toeplitz(n, 4, 0.8) for n in DIMS])
SUITED = {
    "quadratic": priors.Quadratic("gradient"),
    "variation": priors.TotalVariation(),
    "ramps": priors.TotalVariation(order=2),
    "analysis": priors.L1(pylops.Gradient(DIMS, kind="forward")),
    "groups": priors.GroupL1(axis=1) + priors.TotalVariation(),
    "rank": priors.LowRank(),
    "monotone": priors.Monotone(0) + priors.Quadratic("gradient"),
    "own": Huber(0.02, pylops.Gradient(DIMS, kind="forward")),
}


def low_rank(rng, dims, rank):
    x = rng.standard_normal([rank] * len(dims))
    for n in dims:
        x = np.tensordot(x, rng.standard_normal((rank, n)), (0, 0))
    return x


@pytest.mark.parametrize("prior", SUITED.values(), ids=SUITED)
def test_chosen_weights_are_nearly_the_best_and_can_be_given_back(prior):
    b = add_noise(BLUR @ RANK_ONE, 0.05, rng=0)[0]
    x, info = regularize(BLUR, b, prior)
    mu = np.array(info.assumed["mu"])
    others = [regularize(BLUR, b, prior, mu=factor * mu)[0] for factor in (1, 0.1, 0.3, 3, 10)]
    assert info.mu == mu[0] and distance(others[0], x) < 2e-3
    assert distance(x, RANK_ONE) < 1.5 * min(distance(each, RANK_ONE) for each in others)


@pytest.mark.slow
@pytest.mark.parametrize("prior", SUITED.values(), ids=SUITED)
@pytest.mark.parametrize("loss", ["robust", "poisson", "own"])
def test_each_loss_with_gaps_background_and_bounds(prior, loss):
    rng, truth = np.random.default_rng(1), 100 * RANK_ONE
    if prior is SUITED["quadratic"]:  # which takes the data beside an edge for outliers
        truth = scipy.ndimage.gaussian_filter(truth, 2)
    counts, is_good = rng.poisson(BLUR @ truth + 20), rng.random(DIMS) < 0.9
    b = np.where(is_good, counts + 2000 * (loss != "poisson") * (rng.random(DIMS) < 0.04), np.nan)
    options = {"weights": is_good, "background": 20, "bounds": (0, None)}
    x, _ = regularize(BLUR, b, prior, loss=Huber(20) if loss == "own" else loss, **options)
    clean = regularize(BLUR, counts, prior, **options)[0]
    assert x.min() >= 0 and distance(x, truth) < 1.5 * distance(clean, truth) + 0.03


@pytest.mark.parametrize("name", sorted(SUITED.keys() - {"monotone", "own"}))
def test_a_phase_of_the_data_is_one_of_the_solution(name):
    b, phase = add_noise(BLUR @ RANK_ONE, 0.05, rng=0)[0], np.exp(0.7j)
    real, turned = (regularize(BLUR, each, SUITED[name], mu=0.1)[0] for each in (b, phase * b))
    assert distance(turned, phase * real) < 1e-3
    single = regularize(BLUR, (phase * b).astype("c8"), SUITED[name], mu=0.1)[0]
    assert single.dtype == "c8" and distance(single, turned) < 1e-3


def test_released_solvers_are_short_calls():
    b = add_noise(BLUR @ RANK_ONE, 0.05, rng=0)[0]
    for solve, prior, options in [
        (total_variation, priors.TotalVariation(), {}),
        (sparse_inversion, priors.L1(), {}),
        (bounded_tikhonov, priors.Quadratic(), {"bounds": (0, None)}),
        (gkb_tikhonov, priors.Quadratic(), {}),
    ]:
        np.testing.assert_array_equal(regularize(BLUR, b, prior, **options)[0], solve(BLUR, b)[0])


def test_tensor_is_completed():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, (24, 24, 24), 2)
    b, is_seen = add_noise(truth, 0.05, rng)[0], rng.random(truth.shape) < 0.35
    x, info = regularize(pylops.Identity(truth.shape), b, priors.LowRank(), weights=is_seen)
    assert info.rule == "holdout" and info.method == "ADMM" and distance(x, truth) < 0.06


def test_nuclear_norm_of_pyproximal_with_gaps_counts_and_bounds():
    pyproximal, rng = pytest.importorskip("pyproximal"), np.random.default_rng(0)
    truth = 20 * rng.random((50, 2)) @ rng.random((2, 40))
    counts = np.where(rng.random(truth.shape) < 0.6, rng.poisson(truth + 3), np.nan)
    options = {"weights": np.isfinite(counts), "loss": "poisson", "background": 3}
    op, prior = pylops.Identity(truth.shape), pyproximal.Nuclear(truth.shape)
    x, info = regularize(op, counts, prior, bounds=(0, None), **options)
    ours, _ = regularize(op, counts, priors.LowRank(0), mu=info.mu, bounds=(0, None), **options)
    assert x.min() >= 0 and distance(x, ours) < 0.01
    others = (regularize(op, counts, prior, mu=k * info.mu, **options)[0] for k in (0.3, 3))
    assert distance(x, truth) < 1.25 * min(distance(each, truth) for each in others)


def test_ramps_are_kept():
    rows, columns = np.indices((48, 48)) / 48
    truth = rows + np.where(columns < 0.5, 2 * columns, 1 - columns)
    op, b = pylops.Identity(truth.shape), add_noise(truth, 0.08, rng=0)[0]
    kept, stairs = (regularize(op, b, priors.TotalVariation(order=n))[0] for n in (2, 1))
    assert distance(kept, truth) < 0.8 * distance(stairs, truth)


@pytest.mark.parametrize("increasing", [True, False])
def test_monotone_alone_is_isotonic_regression(increasing):
    rng = np.random.default_rng(0)
    b, weights = (
        rng.normal(np.linspace(-1, 1, 700) * (2 * increasing - 1), 0.3),
        rng.uniform(1, 2, 700),
    )
    prior = priors.Monotone(increasing=increasing)
    x, info = regularize(pylops.Identity(700), b, prior, weights=weights)
    expected = scipy.optimize.isotonic_regression(b, weights=weights**2, increasing=increasing).x
    assert info.assumed["mu"] == () and distance(x, expected) < 2e-3
    assert (np.diff(x) * (2 * increasing - 1)).min() >= 0


@pytest.mark.parametrize(
    ("prior", "b"),
    [
        (priors.TotalVariation(order=2), np.arange(30.0)),
        (priors.LowRank(), RANK_ONE),
        (priors.Convex(), np.arange(30.0) ** 2),
    ],
)
def test_exact_data_is_kept(prior, b):
    assert distance(regularize(pylops.Identity(b.shape), b, prior)[0], b) < 1e-4


def test_a_first_guess_that_fits_is_not_the_solution():
    x0, op = np.array([3.0, 1, 2]), np.eye(3)
    np.testing.assert_allclose(regularize(op, x0, priors.Monotone(), x0=x0)[0], 2, rtol=1e-3)
    np.testing.assert_allclose(regularize(op, x0, priors.L1(), mu=2, x0=x0)[0], x0 - 1, atol=1e-3)
    x = regularize(op, 0 * x0, priors.Quadratic(about=x0) + priors.L1(), mu=1)[0]
    np.testing.assert_allclose(x, (x0 - 0.5) / 2, rtol=1e-3)


@pytest.mark.slow
def test_blocky_impedance_beside_a_smooth_background():
    rng, shape = np.random.default_rng(1), (200, 30)
    depth = np.arange(200)[:, None] + 8 * np.sin(np.arange(30) / 15)
    tops = np.cumsum(rng.integers(4, 20, 40)) - 30
    truth = (8.3 + np.cumsum(rng.normal(0.01, 0.08, 41)))[np.searchsorted(tops, depth)]
    smooth = scipy.ndimage.gaussian_filter(truth, (15, 6))
    wavelet = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, 20)[0] / 2
    op = pylops.avo.poststack.PoststackLinearModelling(wavelet, nt0=200, spatdims=shape[1])
    b = add_noise(op @ truth, 0.2, rng)[0]
    with pytest.warns(ConvergenceWarning, match="about=0"):
        assert total_variation(op, b, x0=smooth)[1].status is Status.UNCONSTRAINED
    x, _ = regularize(op, b, priors.TotalVariation(about=0) + priors.Quadratic(), x0=smooth)
    assert np.linalg.norm(x - truth) < 0.4 * np.linalg.norm(smooth - truth)


def test_holdout_leaves_the_plateau_where_x_is_zero():
    rng, op = np.random.default_rng(0), gaussian_toeplitz(80, 8, 2)
    truth = np.repeat([0.0, 1, 0, 2, 0], 16)
    b = rng.normal(op @ truth, 0.02)
    b[rng.choice(80, 5)] += 30
    x, _ = regularize(op, b, priors.TotalVariation() + priors.L1(), loss=Huber(0.02))
    assert distance(x, truth) < 0.15


def test_a_constraint_that_misses_the_noise_warns():
    with pytest.warns(ConvergenceWarning):
        _, info = regularize(np.eye(20), np.cos(np.arange(20)), priors.Monotone(), 0.01)
    assert info.status is Status.NOISE_UNREACHABLE


@pytest.mark.parametrize("size", [64, 1024])
@pytest.mark.parametrize("real", [False, True])
def test_a_real_signal_is_sparse_in_frequencies(size, real):
    fft = pylops.signalprocessing.FFT(size, real=real, dtype="f8" if real else "c16")
    b = np.random.default_rng(0).normal(np.cos(np.arange(size) * np.pi / 4), 0.1)
    x, _ = regularize(pylops.Identity(size), b, priors.L1(fft), mu=0.4)
    expected = fft.H @ ((spectrum := fft @ b) * (1 - 0.2 / abs(spectrum)).clip(0))
    assert x.dtype == "f8" and distance(x, expected.real) < 2e-3


@pytest.mark.parametrize("mu", [0, 0.5])
def test_a_loss_of_ones_own_beside_the_plain_norm(mu):
    b, loss = np.array([1.0, 1.1, 0.9, 50]), Huber(0.5)
    x, _ = regularize(np.ones((4, 1)), b, priors.Quadratic(), mu=mu, loss=loss)
    least = scipy.optimize.minimize_scalar(lambda x: loss(x - b) + mu * x**2)
    assert x[0] == pytest.approx(least.x, rel=1e-3)


def test_callback_progress_and_pickle(capsys):
    b, seen = add_noise(BLUR @ RANK_ONE, 0.05, rng=0)[0], []
    prior = pickle.loads(pickle.dumps(priors.LowRank() + priors.TotalVariation()))
    x, info = regularize(BLUR, b, prior, callback=seen.append, show=True)
    assert len(seen) == info.iterations and distance(seen[-1], x) < 1e-6
    assert info.message in capsys.readouterr().out
    assert pickle.loads(pickle.dumps(info)).assumed == info.assumed


def test_axes_by_name():
    xarray = pytest.importorskip("xarray")
    b = xarray.DataArray(add_noise(RANK_ONE, 0.2, rng=0)[0], dims=("time", "band"))
    op, weights = pylops.Identity(DIMS), np.linspace(0, 1, 16)
    named = priors.Monotone("time") + priors.L1(weights=xarray.DataArray(weights, dims="time"))
    placed = priors.Monotone(0) + priors.L1(weights=weights[:, None])
    np.testing.assert_array_equal(
        regularize(op, b, named, mu=1)[0], regularize(op, b.values, placed, mu=1)[0]
    )


def test_memory_does_not_grow_with_the_steps():
    b, peaks = add_noise(np.tri(128), 0.3, rng=0)[0], []
    for maxiter in (14, 14, 30):
        tracemalloc.start()
        with pytest.warns(ConvergenceWarning):
            regularize(pylops.Identity(b.shape), b, SUITED["groups"], mu=1, maxiter=maxiter)
        peaks.append(tracemalloc.get_traced_memory()[1] / b.nbytes)
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1] < 60


class Faulty(Huber):
    def __init__(self, spoil):
        super().__init__(1.0)
        self.prox = lambda x, tau: spoil(x)


@pytest.mark.parametrize(
    ("prior", "options", "error", "cause"),
    [
        (Faulty(lambda x: x * np.nan), {}, ValueError, "Faulty returned NaN"),
        (Faulty(lambda x: x[1:]), {}, ValueError, "Faulty returned shape"),
        (Faulty(lambda x: x.reshape(5, 5)), {}, ValueError, "Faulty failed in its prox"),
        (Huber(1, np.eye(3)), {}, ValueError, "operator of Huber"),
        (priors.L1(np.eye(3)), {}, ValueError, "analysis of L1"),
        (priors.L1(weights=[1, 2]), {}, ValueError, "weights of L1"),
        (priors.L1(weights=-1), {}, ValueError, "weights of L1"),
        (priors.GroupL1([0, 1]), {}, ValueError, "groups of GroupL1"),
        (priors.GroupL1([[0, 1], [1, 2]]), {}, ValueError, "groups of GroupL1"),
        (priors.LowRank(), {}, ValueError, "LowRank needs"),
        (priors.Monotone(1), {}, ValueError, "Monotone"),
        (priors.LowRank, {}, TypeError, "class LowRank"),
        ("tv", {}, TypeError, "prox"),
        (priors.L1() + priors.Quadratic(), {"mu": [1, 2, 3]}, ValueError, "3 weights"),
        (priors.L1() + priors.Quadratic("auto"), {}, ValueError, "auto"),
        (priors.L1(), {"loss": Huber(1), "noise_norm": 1}, ValueError, "loss of your own"),
    ],
)
def test_bad_input_is_refused_by_name(prior, options, error, cause):
    with pytest.raises(error, match=cause):
        regularize(np.eye(12), np.arange(12.0), prior, **options)


def test_a_noise_at_rounding_level_does_not_start_admm_where_it_diverges():
    t = np.linspace(0, 1, 120)
    truth = np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.13) ** 2))
    op = np.exp(-np.outer(np.geomspace(1e-3, 30, 100), np.geomspace(100, 0.1, 120)))
    weights = abs(np.arange(100) - 56) > 6
    x, info = regularize(op, op @ truth, priors.TotalVariation(order=2), weights=weights)
    assert info.converged and distance(x, truth) < 0.1


@pytest.mark.parametrize(
    "prior",
    [priors.Convex(), priors.Monotone(increasing=False), priors.Quadratic() + priors.Convex()],
)
def test_spikes_on_a_quiet_curve_are_found_under_a_constraint(prior):
    b = np.random.default_rng(0).normal(np.exp(-np.linspace(0, 4, 60)), 1e-3)
    b[[11, 30, 47]] += 0.03
    info = regularize(np.eye(60), b, prior, loss="robust")[1]
    assert np.flatnonzero(info.assumed["outliers"]).tolist() == [11, 30, 47]


def test_constraints_that_exact_data_leaves_unmet_are_named_with_a_remedy():
    op = np.random.default_rng(0).standard_normal((41, 80))
    b, prior = op @ np.tanh(np.linspace(-3, 3, 80)), priors.TotalVariation() + priors.Monotone()
    with pytest.warns(ConvergenceWarning, match="constraints.*positive noise_norm"):
        regularize(op, b, prior, 0)
    assert regularize(op, b, prior, 1e-3 * np.linalg.norm(b))[1].converged


def test_holdout_looks_past_a_dip_among_weights_that_are_far_too_small():
    pyproximal = pytest.importorskip("pyproximal")
    t = (np.arange(100) + 0.5) / 100
    op = np.exp(-0.5 * ((t[:, None] - t) / 0.025) ** 2) / 6.2666
    truth = np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.13) ** 2))
    b = np.random.default_rng(3).normal(op @ truth, 0.01)
    x, info = regularize(op, b, priors.Quadratic("curvature"), loss=pyproximal.L1())
    assert info.converged and distance(x, truth) < 0.04
