"""The default rule, against the best mu from a dense SVD and the noise that was drawn."""

import functools

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
from references import distance, tikhonov

import pylops_tensor as pt
from pylops_tensor import KroneckerProduct, gkb_tikhonov, problems, spectral_tikhonov
from pylops_tensor.problems import add_noise, gaussian_toeplitz

SOLVERS = [gkb_tikhonov, spectral_tikhonov]
CLASSICAL = "shaw", "baart", "foxgood", "gravity", "deriv2", "phillips", "heat", "wing"
MU = np.logspace(-14, 1, 121)


def errors(matrix, b, truth):
    left, values, right = np.linalg.svd(matrix)
    solutions = values / (values**2 + MU[:, None]) * (b @ left) @ right
    return np.linalg.norm(solutions - truth, axis=1) / np.linalg.norm(truth)


def scene(*dims):
    rough = np.random.default_rng(0).normal(size=dims).cumsum(0).cumsum(1)
    return rough / rough.std() + (np.indices(dims)[0] % 23 < 9)


def over_the_best(solve, truth):
    x, info = solve()
    others = (distance(solve(mu=info.mu * 3.0**k)[0], truth) for k in (-3, -2, -1, 1, 2, 3))
    return distance(x, truth) / min(others), info


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(("correlation", "is_told"), [(0, False), (0.6, False), (0, True)])
def test_classical_problems(solve, correlation, is_told):
    """A warning would fail this too."""
    rng, ratios, held = np.random.default_rng(7), [], []
    for name in CLASSICAL:
        example = getattr(problems, name)(64, level=0)
        for level in (0.05, 0.005, 0.02):
            chance = np.sqrt(rng.chisquare(64) / 64)
            b, drawn = add_noise(example.b, level * chance, rng, correlation=correlation)
            rule = "quadrature" if is_told else None
            x, info = solve(example.op, b, drawn / chance if is_told else None, rule=rule)
            curve = errors(example.op, b, example.solution)
            ratios.append(example.error(x) / curve.min())
            low, high = info.assumed.get("mu_range", (0, np.inf))
            held.append(curve[(low / 1.4 <= MU) & (1.4 * high >= MU)].min() < 1.2 * curve.min())
    assert np.median(ratios) < 1.2 and np.mean(np.greater(ratios, 3)) < 0.1 and max(ratios) < 20
    assert np.mean(held) > 0.7


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("correlation", [0, 0.3, 0.6, 0.85])
@pytest.mark.parametrize(
    ("dims", "dtype"), [((900,), "f8"), ((70, 60), "f4"), ((50, 60, 3), "c16")]
)
def test_sigma_and_correlation_are_found(solve, correlation, dims, dtype):
    factors = [gaussian_toeplitz(n, 9, 3) if n > 3 else np.eye(3) for n in dims]
    op, truth = KroneckerProduct(factors), scene(*dims, 1).reshape(dims).astype(dtype)
    along = [correlation * (n > 3) for n in dims]
    b, drawn = add_noise((op @ truth).astype(dtype), 0.05, 1, correlation=along)
    found = solve(op, b)[1].assumed
    # Most of strongly correlated noise lies beneath the signal, where only the model tells of it.
    assert abs(np.log(found["sigma"] * b.size**0.5 / drawn)) < 0.05 + 0.7 * correlation**2
    # For the same reason the strongest may pass for its neighbour on the model's grid.
    assert found["correlation"] in (correlation, min(correlation, 0.6))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [362, 363])  # on both sides of the size for an exact spectrum
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_quadrature_comes_to_the_exact_choice(rows, correlation):
    op = KroneckerProduct([gaussian_toeplitz(n, 7, 2) for n in (rows, 362)])
    b = add_noise(op @ scene(rows, 362), 0.05, 1, correlation=correlation)[0]
    expected, exact = spectral_tikhonov(op, b)
    op.reset_count()
    x, info = gkb_tikhonov(op, b)
    assert info.mu == pytest.approx(exact.mu, rel=0.5) and distance(x, expected) < 0.02
    assert (op.rmatvec_count < 1.3 * info.iterations) == (rows == 363)


@pytest.mark.parametrize("n", [512, 513, 3000])  # decomposed, and by trials
@pytest.mark.parametrize(("sigma", "correlation"), [(0.1, 0), (0.1, 0.6), (1.2, 0)])
def test_smoothing_with_a_penalty(n, sigma, correlation):
    truth = np.sin(np.linspace(0, 10, n))
    b = add_noise(truth, sigma * 2**0.5, 0, correlation=correlation)[0]
    solve = functools.partial(gkb_tikhonov, pylops.Identity(n), b, penalty="curvature")
    ratio, info = over_the_best(solve, truth)
    assert ratio < 1.4 and info.rule == "picard"
    assert info.assumed["correlation"] == pytest.approx(correlation, abs=0.2)


@pytest.mark.parametrize("n", [200, 1024])
@pytest.mark.parametrize("level", [0.02, 0.05])
def test_a_rough_curve_is_not_taken_for_correlated_noise(n, level):
    t = np.linspace(0, 1, n)
    chirp = np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05))
    b = add_noise(chirp, level, 0)[0]
    x = gkb_tikhonov(pylops.Identity(n), b, penalty="curvature")[0]
    assert distance(x, chirp) < 1.2 * level


@pytest.mark.parametrize("solve", [*SOLVERS, pt.bounded_tikhonov, pt.sparse_inversion])
def test_a_signal_that_lasts_to_the_least_singular_value_is_kept(solve):
    spikes = 1.0 * (np.random.default_rng(1).random(200) < 0.05)
    b = add_noise(spikes.cumsum(), 1e-3, 0)[0]
    assert distance(solve(np.tri(200), b)[0], spikes) < 1.2 * distance(
        np.diff(b, prepend=0), spikes
    )


@pytest.mark.parametrize("penalty", ["gradient", "curvature"])
@pytest.mark.parametrize("level", [0.1, 0.3])
def test_the_noise_of_a_picture_is_not_taken_for_texture(penalty, level):
    truth = scene(80, 80)
    b = add_noise(truth, level, 0)[0]
    solve = functools.partial(gkb_tikhonov, pylops.Identity(truth.shape), b, penalty=penalty)
    assert distance(solve()[0], truth) < 1.05 * distance(solve(rule="gcv")[0], truth)


def test_it_warns_if_a_penalty_leaves_hardly_any_signal():
    spikes = 1.0 * (np.random.default_rng(1).random(200) < 0.05)
    with pytest.warns(pt.ConvergenceWarning):
        info = gkb_tikhonov(np.eye(200), add_noise(spikes, 0.02, 0)[0], penalty="curvature")[1]
    assert info.status is pt.Status.OVERDAMPED


@pytest.mark.parametrize("n", [200, 700])
def test_the_corner_of_the_l_curve_with_a_penalty(n):
    example, slope = problems.gravity(n, rng=0), np.diff(np.eye(n), axis=0)
    x, info = gkb_tikhonov(example.op, example.b, penalty="gradient", rule="lcurve")
    gram, right, sizes = example.op.T @ example.op, example.b @ example.op, []
    grid = info.mu * np.geomspace(1e-2, 1e2, 25)
    for mu in grid:
        y = np.linalg.solve(gram + mu * slope.T @ slope, right)
        sizes.append([np.linalg.norm(example.op @ y - example.b), np.linalg.norm(slope @ y)])
    dx, dy = np.gradient(np.log(sizes), axis=0).T
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    assert 1 / 3 < grid[curvature.argmax()] / info.mu < 3 and example.error(x) < 0.2


@pytest.mark.parametrize("solve", [pt.total_variation, pt.bounded_tikhonov, pt.sparse_inversion])
def test_other_priors_take_their_noise_from_the_model(solve):
    op, truth = gaussian_toeplitz(240, 15, 3), np.zeros(240)
    truth[[40, 100, 130, 200]] = 1, 2, -2, -1
    truth = abs(truth) if solve is pt.sparse_inversion else truth.cumsum()
    b, drawn = add_noise(op @ truth, 0.02, 3)
    # Half of 240 data show the noise, and they tell its level to 6%.
    assert solve(op, b)[1].assumed["sigma"] == pytest.approx(drawn / 240**0.5, rel=0.12)
    # Under so singular an operator, x varies several times over within the objective's tolerance.
    draws = (add_noise(op @ truth, 0.005, seed, correlation=0.6)[0] for seed in range(5))
    results = [over_the_best(functools.partial(solve, op, b), truth) for b in draws]
    assert np.median([ratio for ratio, _ in results]) < 2
    assert np.median([info.assumed["correlation"] for _, info in results]) > 0


def test_the_edges_in_a_few_projections_are_not_taken_for_noise():
    rows, columns = np.indices((24, 24)) - 11.5
    truth = (np.hypot(rows, columns) < 9) + 1.0 * (abs(rows - 2) + abs(columns) < 4)
    angles = np.linspace(0, np.pi, 10, endpoint=False)
    places = [(rows * np.cos(a) + columns * np.sin(a)).ravel() / 34 + 0.5 for a in angles]
    op = scipy.sparse.vstack([sampling(each, 34).T for each in places])
    b = add_noise(op @ truth.ravel(), 0.002, 0)[0]
    x, other = (pt.total_variation(op, b, dims=(24, 24), rule=rule)[0] for rule in (None, "gcv"))
    assert distance(x, truth) < 1.3 * distance(other, truth)


@pytest.mark.parametrize("solve", SOLVERS)
def test_gcv_chooses_where_the_signal_lies_at_small_singular_values(solve):
    example = problems.color_stein_example(scene(40, 44, 3) + 3, rng=0)
    x, info = solve(example.op, example.b)
    assert distance(x, solve(example.op, example.b, rule="gcv")[0]) < 1e-6
    assert info.assumed["mu_range"][0] <= info.mu <= info.assumed["mu_range"][1]


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_signal_that_does_not_fall_is_not_taken_for_noise(solve):
    rng, scales = np.random.default_rng(0), np.logspace(0, -6, 24)
    matrix = rng.standard_normal((36, 24)) * scales
    b = add_noise(matrix @ (1 / scales), 1e-3, rng)[0]
    assert distance(solve(matrix, b)[0] * scales, tikhonov(matrix, b, 0) * scales) < 0.01


def sampling(places, n):
    below, share = np.divmod(places * (n - 1), 1)
    rows, columns = np.tile(np.arange(places.size), 2), np.r_[below, below + 1].astype(int)
    return scipy.sparse.csr_array((np.r_[1 - share, share], (rows, columns)), (places.size, n))


@pytest.mark.parametrize("penalty", ["curvature", "auto"])
def test_readings_that_are_listed_again_count_once(penalty):
    rng = np.random.default_rng(0)
    places = rng.random(60)
    b, again = rng.normal(np.sin(8 * places), 0.2), rng.permutation(180) % 60
    once, thrice = (
        pt.posterior(sampling(places[each], 200), b[each], penalty=penalty)
        for each in (slice(None), again)
    )
    assert distance(thrice.mean, once.mean) < 1e-3 and distance(thrice.std(), once.std()) < 1e-2


def test_independent_readings_of_one_place_all_count():
    rng = np.random.default_rng(0)
    places = np.repeat(rng.random(30), 8)
    b = rng.normal(np.sin(8 * places), 0.5).round()
    info = gkb_tikhonov(sampling(places, 100), b, penalty="curvature")[1]
    assert info.assumed["sigma"] == pytest.approx(np.hypot(0.5, 12**-0.5), rel=0.15)


@pytest.mark.parametrize("solve", [gkb_tikhonov, pt.total_variation, pt.bounded_tikhonov])
def test_a_mask_in_the_operator_is_one_of_weights(solve):
    op, mask = KroneckerProduct([gaussian_toeplitz(20, 4, 1)] * 2), scene(20, 20) % 0.1 < 0.05
    b = mask * add_noise(op @ abs(scene(20, 20)), 0.05, 0)[0]
    x = solve(pylops.Diagonal(1.0 * mask) @ op, b)[0]
    assert distance(x, solve(op, b, weights=mask)[0]) < 1e-6


def test_a_short_floor_under_an_integral_is_not_taken_for_exact_data():
    t, op = np.linspace(0, 1, 100), np.tri(100) / 100
    truth = np.exp(-(((t - 0.3) / 0.04) ** 2)) + 0.6 * np.exp(-(((t - 0.65) / 0.08) ** 2))
    draws = np.random.default_rng(0).normal(op @ truth, 3e-3, (9, 100))
    errors = [
        distance(pt.gkb_tikhonov(op, b)[0], truth) / distance(np.linalg.solve(op, b), truth)
        for b in draws
    ]
    assert np.median(errors) < 0.5


@pytest.mark.parametrize("solve", [pt.total_variation, pt.bounded_tikhonov])
@pytest.mark.parametrize("kind", ["correlated", "listed twice"])
def test_a_stated_noise_that_is_not_white_is_not_fitted(solve, kind):
    t, op = np.linspace(0, 1, 600), gaussian_toeplitz(600, 45, 9)
    truth = 1.0 * (abs(t - 0.4) < 0.2) if solve is pt.total_variation else np.sin(np.pi * t) ** 8
    b, noise_norm = add_noise(op @ truth, 0.05, 0, correlation=0.6 * (kind == "correlated"))
    if kind == "listed twice":
        op, b, noise_norm = np.vstack([op, op]), np.r_[b, b], noise_norm * 2**0.5
    x, info = solve(op, 1e200 * b, 1e200 * noise_norm)
    assert info.converged
    assert distance(x / 1e200, truth) < 0.1


@pytest.mark.parametrize("solve", [pt.total_variation, pt.bounded_tikhonov])
def test_a_stated_noise_that_is_listed_twice_counts_once(solve):
    op, truth = gaussian_toeplitz(80, 15, 3), 1.0 * (abs(np.arange(80) - 30) < 15)
    b, noise_norm = add_noise(op @ truth, 0.1, 0)
    twice = solve(np.vstack([op, op]), np.r_[b, b], noise_norm * 2**0.5)[0]
    assert distance(twice, solve(op, b, noise_norm)[0]) < 0.01


@pytest.mark.parametrize("shape", [(120, 60), (300, 250), (1500, 200)])
@pytest.mark.parametrize("design", ["positive", "masks", "two clusters"])
def test_signal_in_a_cluster_of_small_singular_values_is_not_taken_for_noise(design, shape):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        op = {
            "positive": rng.random(shape) ** 2,
            "masks": 1.0 * (rng.random(shape) < 0.5),
            "two clusters": rng.normal(size=shape) * np.where(np.arange(shape[1]) < 12, 50, 1),
        }[design]
        truth = rng.random(shape[1])
        b = rng.normal(op @ truth, 1e-3)
        x, info = gkb_tikhonov(op, b, accelerate=False)
        assert info.converged
        assert distance(x, truth) < 2 * distance(np.linalg.lstsq(op, b)[0], truth)


def test_a_spectrum_is_found_where_divide_and_conquer_fails(monkeypatch):
    def only_by_qr(matrix, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return scipy.linalg.svd(matrix, lapack_driver=lapack_driver, **options)

    example = problems.shaw(60, level=0.01, rng=0)
    expected = gkb_tikhonov(example.op, example.b)[0]
    monkeypatch.setattr("pylops_tensor._rules.curves.svd", only_by_qr)
    assert distance(gkb_tikhonov(example.op, example.b)[0], expected) < 1e-8


@pytest.mark.parametrize("seed", range(1, 4))
def test_the_model_speaks_for_what_lies_below_a_few_large_values(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, 100)))[0] for n in (400, 100))
    values = np.repeat([1, 0.03, 1e-5], [5, 33, 62])
    op, truth = left * values @ right.T, right @ (rng.standard_normal(100) * values**0.5)
    x, info = gkb_tikhonov(op, add_noise(op @ truth, 1e-4, rng)[0])
    assert info.converged and distance(x, truth) < 0.02
