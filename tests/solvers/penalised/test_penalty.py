"""Penalties and weights against dense stacked least squares."""

import functools
import warnings

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as spla
from references import distance, kron, random, tikhonov

from pylops_tensor import ConvergenceWarning, GKBTikhonov, KroneckerProduct, Status, gkb_tikhonov
from pylops_tensor.problems import add_noise, baart, gaussian_toeplitz, gravity, phillips

# The first is decomposed outright, and the second iterated on.
GRIDS = [(12, 9), (26, 22)]
grids = pytest.mark.parametrize("dims", GRIDS)


def differences(dims, order):
    eyes = [np.eye(n) for n in dims]
    parts = (
        kron([*eyes[:n], np.diff(e, order, axis=0), *eyes[n + 1 :]]) for n, e in enumerate(eyes)
    )
    return np.vstack(list(parts))


def stacked(matrix, b, penalty, mu, x0=None):
    x0 = np.zeros(matrix.shape[1]) if x0 is None else np.ravel(x0)
    data = np.r_[np.ravel(b) - matrix @ x0, np.zeros(len(penalty))]
    return x0 + np.linalg.lstsq(np.vstack([matrix, mu**0.5 * penalty]), data, rcond=1e-12)[0]


@functools.cache
def problem(kind, dims, level=0.02):
    """An operator, weights, the matrix of the two without its zero rows, data, and the noise."""
    rng, (y, x) = np.random.default_rng(0), np.indices(dims) / max(dims)
    truth = np.sin(4 * x + 3 * y * y) + y
    factors = [gaussian_toeplitz(n, 4, 1.3) if "blur" in kind else np.eye(n) for n in dims]
    weights = np.ones(dims)
    if "gaps" in kind:
        weights = rng.uniform(0.5, 2, dims) * (rng.random(dims) < 0.5)
        weights[3:9, 2:8] = 0
    kept = weights > 0
    matrix = (weights.reshape(-1, 1) * kron(factors))[kept.ravel()]
    data, noise = add_noise(matrix @ truth.ravel(), level, rng)
    b = np.full(dims, np.nan)
    b[kept] = data / weights[kept]
    return KroneckerProduct(factors), weights, matrix, b, data, noise


kinds = pytest.mark.parametrize("kind", ["blur", "gaps", "blur with gaps"])


@grids
@kinds
@pytest.mark.parametrize(("name", "order"), [("gradient", 1), ("curvature", 2)])
@pytest.mark.parametrize("mu", [1e-3, 100])
def test_fixed_mu(dims, kind, name, order, mu):
    op, weights, matrix, b, data, _ = problem(kind, dims)
    x0 = np.random.default_rng(1).random(dims)
    x, info = gkb_tikhonov(op, b, mu=mu, x0=x0, penalty=name, weights=weights)
    assert distance(x, stacked(matrix, data, differences(dims, order), mu, x0)) < 1e-7
    assert info.residual_norm == pytest.approx(np.linalg.norm(matrix @ x.ravel() - data), rel=1e-9)


PENALTIES = {
    "list": lambda d, rng: [pylops.FirstDerivative(d, 0), 2 * pylops.SecondDerivative(d, 1)],
    "Laplacian": lambda d, rng: pylops.Laplacian(d),
    "wide": lambda d, rng: random(rng, (d[0] * d[1] - 5, d[0] * d[1])),
    "low rank": lambda d, rng: random(rng, (40, 5)) @ random(rng, (5, d[0] * d[1])),
    "nested list": lambda d, rng: differences(d, 1).tolist(),
    "sparse": lambda d, rng: scipy.sparse.csc_matrix(differences(d, 2)),
    "matrix-free": lambda d, rng: spla.aslinearoperator(differences(d, 1)),
    "complex": lambda d, rng: differences(d, 1) + 0.3j * np.roll(differences(d, 1), 1, 0),
    "ours": lambda d, rng: KroneckerProduct([np.diff(np.eye(d[0]), axis=0), np.eye(d[1])]),
}


@grids
@pytest.mark.parametrize("name", PENALTIES)
def test_any_operator_is_a_penalty(dims, name):
    rng, size = np.random.default_rng(0), dims[0] * dims[1]
    op, penalty = (
        KroneckerProduct([gaussian_toeplitz(n, 2, 0.7) for n in dims]),
        PENALTIES[name](dims, rng),
    )
    parts = penalty if name == "list" else [np.array(penalty) if name == "nested list" else penalty]
    b, rows = random(rng, dims), np.vstack([part @ np.eye(size) for part in parts])
    x = gkb_tikhonov(op, b, mu=1e-3, penalty=penalty)[0]
    assert distance(x, stacked(op.todense(), b, rows, 1e-3)) < 1e-7


def test_large_penalty_of_pylops_matches_the_named_one():
    dims, rng = (140, 130), np.random.default_rng(0)
    b, weights = random(rng, dims), rng.random(dims) < 0.4
    solve = functools.partial(gkb_tikhonov, pylops.Identity(dims), b, mu=0.5, weights=weights)
    x, info = solve(penalty=pylops.Gradient(dims, kind="forward"))
    gradient = pylops.Gradient(dims, kind="forward")
    assert distance(0.5 * gradient.H @ (gradient @ x), weights * (b - x)) < 1e-6
    assert distance(x, solve(penalty="gradient")[0]) < 1e-7 and info.iterations < 60


@grids
@kinds
@pytest.mark.parametrize(("rule", "factor"), [(None, 1), ("discrepancy", 1.01)])
def test_discrepancy(dims, kind, rule, factor):
    op, weights, matrix, b, data, noise = problem(kind, dims)
    x, info = gkb_tikhonov(op, b, noise, rule=rule, penalty="curvature", weights=weights)
    assert noise <= info.residual_norm <= 1.01 * noise
    assert info.residual_norm == pytest.approx(factor * noise, rel=2.1e-3)
    assert distance(x, stacked(matrix, data, differences(dims, 2), info.mu)) < 1e-4


@grids
@kinds
@pytest.mark.parametrize("rule", ["gcv", "upre"])
def test_criteria_follow_their_definitions(dims, kind, rule):
    op, weights, matrix, b, data, noise = problem(kind, dims)
    rows = differences(dims, 2)
    gram, rough = matrix.T @ matrix, rows.T @ rows
    values, basis = scipy.linalg.eigh(gram, gram + rough)
    mu = np.logspace(-4, 3, 300)[:, None]
    gains = 1 / (values + mu * (1 - values))
    squares = (
        np.linalg.norm(gains * (data @ matrix @ basis) @ (matrix @ basis).T - data, axis=1) ** 2
    )
    free = data.size - gains @ values
    criterion = squares / free**2 if rule == "gcv" else squares - 2 * noise**2 / data.size * free
    x, info = gkb_tikhonov(op, b, noise, rule=rule, penalty="curvature", weights=weights)
    assert info.mu == pytest.approx(
        mu[criterion.argmin(), 0], rel=0.05 if dims == GRIDS[0] else 0.5
    )
    assert distance(x, stacked(matrix, data, rows, info.mu)) < 1e-4


@grids
@pytest.mark.parametrize("options", [{"mu": 1e12}, {"noise_norm": 1e-3}, {}])
def test_null_space_of_the_penalty_is_not_damped(dims, options):
    op, (y, x) = problem("blur", dims)[0], np.indices(dims)
    plane = 3 + x - 0.2 * x * y
    b = op @ plane + 1e-6 * random(np.random.default_rng(0), dims)
    assert distance(gkb_tikhonov(op, b, penalty="curvature", **options)[0], plane) < 1e-3


@grids
@pytest.mark.parametrize("options", [{"mu": 0.1}, {"noise_norm": 0.5}, {}])
def test_shared_null_vector(dims, options):
    op = pylops.Gradient(dims, kind="forward")
    b = add_noise(op @ np.indices(dims)[0] ** 2 / 20, 0.01, 0)[0]
    x, info = gkb_tikhonov(op, b, penalty="curvature", **options)
    assert "share a null vector" in info.message
    assert distance(x, stacked(op.todense(), b, differences(dims, 2), info.mu)) < 1e-4
    assert "null" not in gkb_tikhonov(op, b, mu=1, penalty=["curvature", np.eye(x.size)])[1].message


@grids
@pytest.mark.parametrize(
    ("dtype", "op_scale", "b_scale"),
    [
        ("f8", 1e200, 1e100),
        ("f8", 1e-200, 1e-250),
        ("f4", 1, 1),
        ("f4", 1e-20, 1e10),
        ("c16", 1, 1j),
    ],
)
def test_types_and_scales(dims, dtype, op_scale, b_scale):
    op, weights, _, b, _, noise = problem("blur with gaps", dims)
    solve = functools.partial(gkb_tikhonov, penalty="gradient", weights=weights)
    scaled = KroneckerProduct([op_scale * op.factors[0], op.factors[1]])
    x = solve(scaled, (b_scale * b).astype(dtype), abs(b_scale) * noise)[0]
    assert x.dtype == dtype and distance(x * (op_scale / b_scale), solve(op, b, noise)[0]) < 1e-3


@grids
def test_no_noise_interpolates(dims):
    op, weights, matrix, b, data, _ = problem("gaps", dims, 0)
    x = gkb_tikhonov(op, b, 0, penalty="curvature", weights=weights)[0]
    assert distance(x, stacked(matrix, data, differences(dims, 2), 1e-10)) < 1e-4


@grids
def test_failures(dims):
    op, weights, _, b, _, noise = problem("gaps", dims)
    with pytest.warns(ConvergenceWarning):
        info = gkb_tikhonov(op, b, noise, penalty="gradient", weights=weights, maxiter=0)[1]
    assert info.status is Status.MAXITER
    twice = pylops.VStack([op, op])
    with pytest.warns(ConvergenceWarning):
        info = gkb_tikhonov(twice, np.arange(2.0 * b.size), 1, penalty="gradient")[1]
    assert info.status is Status.NOISE_UNREACHABLE


@grids
def test_watching(dims, capsys):
    plotting = pytest.importorskip("pylops_tensor.plotting")
    op, weights, matrix, b, data, _ = problem("blur with gaps", dims)
    seen, options = [], {"penalty": "gradient", "weights": weights}
    x, info = gkb_tikhonov(op, b, callback=seen.append, show=True, max_memory=0, **options)
    assert len(seen) == info.iterations > 0 and distance(seen[-1], x) < 1e-12
    residuals = [np.linalg.norm(matrix @ each.ravel() - data) for each in seen]
    np.testing.assert_allclose(info.history["residual_norm"], residuals, rtol=1e-8)
    assert f"Iterations = {info.iterations}" in capsys.readouterr().out
    assert plotting.plot_parameter_choice(info).lines[1].get_xdata()[0] == pytest.approx(info.mu)
    assert len(plotting.plot_convergence(info).lines[0].get_ydata()) == info.iterations
    np.testing.assert_array_equal(GKBTikhonov(op).solve(b, **options)[0], x)


@pytest.mark.parametrize("rule", ["quadrature", "discrepancy", "gcv", "upre", "lcurve"])
@pytest.mark.parametrize("form", ["array", "masked", "Diagonal", "operator", "sparse"])
def test_weights_alone_are_a_smaller_problem(rule, form):
    op, weights, matrix, b, data, noise = problem("blur with gaps", GRIDS[1])
    given = {
        "Diagonal": pylops.Diagonal(weights),
        "operator": 1 * pylops.Diagonal(weights),
        "sparse": scipy.sparse.diags_array(weights.ravel()),
    }.get(form, weights)
    b = np.ma.array(np.nan_to_num(b, nan=1e9), mask=np.isnan(b)) if form == "masked" else b
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, info = gkb_tikhonov(op, b, noise, rule=rule, weights=given, maxiter=150)
        expected, reference = gkb_tikhonov(matrix, data, noise, rule=rule, maxiter=150)
    assert info.mu == pytest.approx(reference.mu, rel=0.1) and distance(x, expected) < 0.02


def test_weights_broadcast_or_mix():
    rng, op = np.random.default_rng(0), problem("blur", GRIDS[0])[0]
    b, per_row, mixing = random(rng, op.dims), rng.random((12, 1)), random(rng, (70, 108), complex)
    for weights, data, matrix in [
        (per_row, b, np.diag(np.repeat(per_row, 9))),
        (per_row, b.ravel(), np.diag(np.repeat(per_row, 9))),
        (3, b, 3 * np.eye(108)),
        (mixing.real, b.ravel(), mixing.real),
        (pylops.MatrixMult(mixing, dtype=complex), b, mixing),
    ]:
        expected = tikhonov(matrix @ op.todense(), matrix @ b.ravel(), 0.1)
        assert distance(gkb_tikhonov(op, data, mu=0.1, weights=weights)[0], expected) < 1e-7


def test_unknowns_that_no_datum_touches_are_pointed_out():
    picked, b = pylops.Restriction(20, [1, 5, 7]), np.arange(3.0)
    assert "touches 17 of the 20" in gkb_tikhonov(picked, b, mu=0.1)[1].message
    assert "penalty" not in gkb_tikhonov(np.eye(3), b, mu=0.1)[1].message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "smooth"}, "Unknown penalty"),
        ({"penalty": []}, "empty"),
        ({"penalty": np.eye(5)}, "one column for each"),
        ({"penalty": np.full((2, 4), np.nan)}, "penalty contains NaN"),
        ({"penalty": pylops.FunctionOperator(np.cumsum, np.cumsum, 4)}, "dottest"),
        ({"weights": -1}, "not negative"),
        ({"weights": [1, np.inf, 1, 1]}, "weights contains"),
        ({"weights": np.ones(3)}, "does not broadcast"),
        ({"weights": 0}, "zero everywhere"),
        ({"weights": pylops.Identity(5)}, "b has 4 entries"),
        ({"weights": 1, "b": [1, np.nan, 1, 1]}, "Set weights to 0"),
        ({"weights": pylops.Roll(4), "b": [1, np.nan, 1, 1]}, "Leave them out"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gkb_tikhonov(**{"op": np.eye(4), "b": np.ones(4)} | options)


def noisy_ramp(size, level):
    """Curvature leaves it free, so that all which mu decides on is noise."""
    t = np.linspace(0, 1, size)
    op = np.hypot(t[:, None], t) / size
    b, drawn = add_noise(op @ t, level, rng=1)
    lines = np.vander(t, 2)
    line = lines @ np.linalg.lstsq(op @ lines, b)[0]
    return op, b, drawn, line


@pytest.mark.parametrize("rule", ["quadrature", "discrepancy"])
def test_discrepancy_just_below_the_residual_of_the_free_fit(rule):
    op, b, _, line = noisy_ramp(60, 0.1)
    target = 0.999 * np.linalg.norm(op @ line - b)
    x, _ = gkb_tikhonov(op, b, target, eta=1, rule=rule, penalty="curvature")
    assert np.linalg.norm(op @ x - b) == pytest.approx(target, rel=1e-8)


@pytest.mark.parametrize("size", [60, 600])
@pytest.mark.parametrize("level", [0.1, 0.001])
@pytest.mark.parametrize("rule", ["quadrature", "discrepancy"])
def test_noise_above_the_stated_norm_is_not_fitted_beside_a_free_fit(size, level, rule):
    op, b, drawn, line = noisy_ramp(size, level)
    stated = drawn / (1 + 2 / (2 * size) ** 0.5)
    x, _ = gkb_tikhonov(op, b, stated, rule=rule, penalty="curvature")
    assert distance(x, line) < level**0.5


@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_do_not_fit_noise_above_the_stated_norm(seed):
    example = phillips(600, level=0.0)
    b, drawn = add_noise(example.b, 0.01, seed)
    x, info = gkb_tikhonov(example.op, b, drawn / 1.02, penalty="curvature")
    assert info.method == "conjugate gradients"
    assert example.error(x) < 0.05


@pytest.mark.parametrize(
    ("kernel", "penalty", "error"), [(baart, "gradient", 0.3), (gravity, "curvature", 0.02)]
)
@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_find_the_huge_mu_of_a_smooth_kernel(kernel, penalty, error, seed):
    example = kernel(600, level=0.001, rng=seed)
    x, info = gkb_tikhonov(example.op, example.b, penalty=penalty)
    assert info.method == "conjugate gradients"
    assert example.error(x) < error


def test_few_travel_times_on_a_fine_grid_are_not_taken_for_exact():
    depth = np.linspace(0, 1, 3000)
    op, slowness = (depth < np.linspace(0.025, 1, 40)[:, None]) / 3000, 2 + np.sin(7 * depth)
    b = add_noise(op @ slowness, 0.005, 0)[0]
    x, info = gkb_tikhonov(op, b, penalty="curvature")
    assert info.converged
    assert distance(x, slowness) < 0.03


def test_xtol_ends_conjugate_gradients_early():
    op, _, matrix, b, data, _ = problem("blur", GRIDS[1])
    (x, info), (_, full) = (
        gkb_tikhonov(op, b, mu=1e-2, penalty="gradient", xtol=xtol) for xtol in (1e-3, None)
    )
    assert 1 < info.iterations < full.iterations / 2
    assert 1e-6 < distance(x.ravel(), stacked(matrix, data, differences(GRIDS[1], 1), 1e-2)) < 1e-2
