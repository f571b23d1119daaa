"""`total_variation` and `bounded_tikhonov` against SciPy's and PyProximal's solvers."""

import functools

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from references import distance, kron, random

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    gkb_tikhonov,
    priors,
    regularize,
    total_variation,
)
from pylops_tensor._problem.system import check_system
from pylops_tensor.problems import add_noise, gaussian_toeplitz

both = pytest.mark.parametrize("solve", [total_variation, bounded_tikhonov])


@functools.cache
def blocks(dims, level=0.01):
    coarse = np.random.default_rng(0).random([-(-n // 8) for n in dims]) - 0.2
    truth = np.kron(coarse.clip(0), np.ones([8] * len(dims)))[tuple(map(slice, dims))]
    op = KroneckerProduct([gaussian_toeplitz(n, 4, 1.2) if n > 3 else np.eye(n) for n in dims])
    return op, truth, *add_noise(op @ truth, level, rng=1)


def slopes(x, axes):
    return np.array([np.diff(x, axis=a, append=np.take(x, [-1], a)) for a in axes])


def variation(x, axes):
    others = [1 + a for a in range(x.ndim) if a not in axes]
    return np.sqrt(np.sum(slopes(x, axes) ** 2, (0, *others))).sum()


@pytest.mark.parametrize(
    ("dims", "axes"), [((9, 7, 3), (0, 1)), ((130, 3, 90), (0, 2)), ((50_000,), (0,))]
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_differences_and_their_adjoint(dims, axes, dtype):
    x, y = random(np.random.default_rng(0), (2, np.prod(dims)), dtype)
    system = check_system(pylops.Identity(dims, dtype=dtype), x.reshape(dims))
    term = priors.TotalVariation(axes)._term(system, accelerate=True)
    field, out = term.operator.apply(x), np.zeros_like(x)
    np.testing.assert_allclose(field.ravel(), slopes(x.reshape(dims), axes).ravel(), atol=1e-6)
    assert term.function(field) == pytest.approx(variation(x.reshape(dims), axes), 1e-5)
    term.operator.add_adjoint(field, out, 2.0)
    assert out @ y == pytest.approx(2 * np.sum(field * term.operator.apply(y)), rel=1e-3)


class OneNorm:
    def __call__(self, x):
        return abs(x).sum()

    def prox(self, x, tau):
        return np.sign(x) * np.maximum(abs(x) - tau, 0)


def test_a_new_prior_gets_the_loop_and_the_choice_of_mu():
    rng, truth = np.random.default_rng(0), np.zeros(60)
    truth[[5, 20, 33, 50]] = 1, -2, 1.5, -1
    op = rng.standard_normal((45, 60))
    x, info = regularize(op, b := add_noise(op @ truth, 0.02, rng)[0], OneNorm())
    (mu,) = np.ravel(info.mu)

    def objective(parts):  # x is their difference
        misfit = op @ (parts[:60] - parts[60:]) - b
        gradient = 2 * np.r_[misfit @ op, -misfit @ op] + mu
        return misfit @ misfit + mu * parts.sum(), gradient

    least = scipy.optimize.minimize(objective, np.zeros(120), jac=True, bounds=[(0, None)] * 120)
    assert info.converged and objective(np.r_[x.clip(0), -x.clip(None, 0)])[0] < 1.001 * least.fun
    assert np.linalg.norm(x - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("dims", "axes", "bounds"),
    [
        ((60,), None, None),
        ((26, 24), None, (0, 0.6)),
        ((14, 12, 3), (0, 1), None),
        ((24, 23), 1, (0, None)),
    ],
)
def test_total_variation_is_within_a_thousandth_of_pyproximal(dims, axes, bounds):
    pyproximal = pytest.importorskip("pyproximal")
    op, _, b, _ = blocks(dims)
    along, mu = tuple(np.atleast_1d(range(len(dims)) if axes is None else axes)), 0.003
    others = [a for a in range(len(dims)) if a not in along]
    order = (
        np.arange(len(along) * b.size)
        .reshape(-1, *dims)
        .transpose(0, *(1 + a for a in [*others, *along]))
    )
    units = np.eye(b.size).reshape(*dims, -1)
    gradient = scipy.sparse.csr_array(slopes(units, along).reshape(-1, b.size)[order.ravel()])
    stack = pylops.MatrixMult(
        scipy.sparse.vstack([scipy.sparse.csr_array(op.todense()), gradient / 3], "csr")
    )
    terms = [
        pyproximal.L2(b=b.ravel(), sigma=2),
        pyproximal.L21(len(along) * int(np.prod([dims[a] for a in others])), 3 * mu),
    ]
    low, high = (
        end if side is None else side
        for side, end in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    reference = pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(low, high),
        pyproximal.VStack(terms, nn=[b.size, gradient.shape[0]]),
        stack,
        np.zeros(b.size),
        10,
        0.05,
        niter=2500,
    ).reshape(dims)

    def objective(x):
        return np.sum((op @ x - b) ** 2) + mu * variation(x, along)

    x, info = total_variation(op, b, mu=mu, axes=axes, bounds=bounds)
    assert objective(x) == pytest.approx(objective(reference), rel=1e-3)
    assert low <= x.min() and x.max() <= high and info.mu == mu
    assert info.residual_norm == pytest.approx(np.linalg.norm(op @ x - b), rel=1e-12)


@pytest.mark.parametrize("dims", [(60,), (26, 24)])
@pytest.mark.parametrize(("penalty", "mu"), [(None, 1e-3), ("curvature", 0.1), (None, 0)])
def test_bounded_tikhonov_is_within_a_thousandth_of_scipy(dims, penalty, mu):
    op, _, b, _ = blocks(dims, 0.2)
    rng, eyes = np.random.default_rng(0), [np.eye(n) for n in dims]
    x0, weights, high = (
        rng.random(dims) - 0.5,
        rng.uniform(0.5, 2, dims),
        rng.uniform(0.3, 0.9, dims[-1]),
    )
    rows = np.eye(b.size)
    if penalty:
        rows = np.vstack(
            [kron([*eyes[:n], np.diff(e, 2, 0), *eyes[n + 1 :]]) for n, e in enumerate(eyes)]
        )
    stack = np.vstack([weights.reshape(-1, 1) * op.todense(), mu**0.5 * rows])
    data = np.r_[(weights * b).ravel(), mu**0.5 * rows @ x0.ravel()]
    least = (
        2
        * scipy.optimize.lsq_linear(
            stack, data, (0, np.broadcast_to(high, dims).ravel()), tol=1e-6
        ).cost
    )
    x = bounded_tikhonov(op, b, bounds=(0, high), mu=mu, penalty=penalty, weights=weights, x0=x0)[0]
    assert np.sum((stack @ x.ravel() - data) ** 2) == pytest.approx(least, rel=1e-3)
    assert x.min() == 0 and (x <= high).all()


@both
@pytest.mark.parametrize("dims", [(96,), (32, 32)])
@pytest.mark.parametrize("is_told", [False, True])
def test_chosen_mu_is_nearly_the_best(solve, dims, is_told):
    op, truth, b, noise = blocks(dims)
    x, info = solve(op, b, noise if is_told else None)
    others = [distance(solve(op, b, mu=info.mu * f)[0], truth) for f in (0.1, 0.3, 3, 10)]
    assert distance(x, truth) < min(2 * min(others), distance(gkb_tikhonov(op, b, noise)[0], truth))
    assert info.rule == ("upre" if is_told else "picard") and info.residual_norm <= 1.1 * noise


@both
@pytest.mark.parametrize(
    ("dtype", "op_scale", "b_scale"),
    [("f4", 1, 1), ("f4", 1e-15, 1e15), ("f8", 1e200, 1e100), ("f8", 1e-100, 1e-250)],
)
def test_types_and_scales(solve, dtype, op_scale, b_scale):
    op, _, b, noise = blocks((26, 24))
    scaled = KroneckerProduct([op_scale * op.factors[0], op.factors[1]])
    x = solve(scaled, (b_scale * b).astype(dtype), b_scale * noise)[0]
    assert x.dtype == dtype and distance(x * (op_scale / b_scale), solve(op, b, noise)[0]) < 0.02


@both
def test_bounds_hold_exactly_in_single_precision(solve):
    op, _, b, _ = blocks((60,))
    x = solve(op, b.astype("f4"), mu=1e-3, bounds=(0.1, 0.3))[0].astype(float)
    assert 0.1 <= x.min() < 0.1 + 1e-7 and 0.3 - 1e-7 < x.max() <= 0.3


def test_gaps_are_filled_and_iterates_are_seen(capsys):
    op, truth, b, _ = blocks((32, 32))
    is_present, seen = np.random.default_rng(0).random(b.shape) < 0.5, []
    x, info = total_variation(
        op,
        np.where(is_present, b, np.nan),
        weights=is_present,
        bounds=(0, 1),
        callback=seen.append,
        show=True,
    )
    assert distance(x, truth) < 0.1 and len(seen) == info.iterations and np.min(seen) >= 0
    assert f"Iterations = {info.iterations}" in capsys.readouterr().out


def test_mean_that_the_data_does_not_see():
    truth = blocks((96,))[1]
    op = pylops.FirstDerivative(96, kind="forward")
    x, info = total_variation(op, add_noise(op @ truth, 0.01, 0)[0])
    assert distance(x, truth - truth.mean()) < 0.05 and "null vector" in info.message


@both
def test_nothing_to_solve_stays_within_bounds(solve):
    x, info = solve(np.eye(3), np.zeros(3))
    assert info.status is Status.NOTHING_TO_SOLVE and not x.any()
    np.testing.assert_array_equal(solve(np.eye(3), np.zeros(3), mu=1, bounds=(2, 3))[0], 2)


@both
def test_failures(solve):
    op, _, b, noise = blocks((60,))
    for options, status, cause in [
        ({"noise_norm": noise, "bounds": (0, 0.2)}, Status.NOISE_UNREACHABLE, "bounds"),
        ({"noise_norm": 0, "bounds": (0, 0.2)}, Status.NOISE_UNREACHABLE, "bounds"),
        ({"maxiter": 3}, Status.MAXITER, "Raise it.$"),
        ({"maxiter": 0, "bounds": (1, 2)}, Status.MAXITER, "Raise it.$"),
    ]:
        with pytest.warns(ConvergenceWarning, match=cause):
            x, info = solve(op, b, **options)
        assert info.status is status and x.min() >= options.get("bounds", [-9])[0]
    with pytest.warns(ConvergenceWarning):
        info = solve(pylops.FunctionOperator(np.cumsum, np.cumsum, 60), b)[1]
    assert info.status is Status.WRONG_ADJOINT


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "contradict"),
        ({"bounds": ([0, 2, 0], 1)}, "contradict"),
        ({"bounds": 0}, "pair"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": (np.zeros(2), None)}, "does not broadcast"),
        ({"b": [np.nan, 1, 1]}, "NaN"),
        ({"noise_norm": 1, "mu": 1}, "only one"),
        ({"noise_norm": -1}, "noise_norm"),
    ],
)
def test_refusals(solve, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"op": np.eye(3), "b": np.ones(3)} | options)


@pytest.mark.parametrize("axes", [1, (0, 0), ()])
def test_refused_axes(axes):
    with pytest.raises(ValueError, match="axes"):
        total_variation(np.eye(3), np.ones(3), axes=axes)


def square():
    truth = np.zeros((32, 32))
    truth[8:20, 10:25] = 1
    return pylops.Identity(truth.shape), truth


@pytest.mark.parametrize("op", [np.eye(3), np.diag(np.linspace(1, 2, 50)), np.eye(9)[::-1]])
def test_well_conditioned_operator_is_not_damped(op):
    truth = np.random.default_rng(0).random(len(op)) - 0.2
    assert distance(bounded_tikhonov(op, op @ truth)[0], truth.clip(0)) < 1e-4


@pytest.mark.parametrize("excess", [0, 1e-4])
def test_start_on_the_bounds_is_not_taken_for_the_solution(excess):
    op, low = square()
    x = total_variation(op, low + excess, mu=1e3, bounds=(low, None))[0]
    y = bounded_tikhonov(op, low + excess, mu=1e6, bounds=(low, None), penalty="gradient")[0]
    assert abs(x - 1).max() < 1e-4 and abs(y - 1).max() < 1e-3


def test_huge_mu_leaves_the_mean():
    op, b = square()
    assert abs(bounded_tikhonov(op, b, mu=1e20, penalty="gradient")[0] - b.mean()).max() < 1e-6


@pytest.mark.parametrize("offset", [0, 1e4])
def test_denoising_ignores_an_offset_in_single_precision(offset):
    truth, op = square()[1], pylops.Identity((32, 32), dtype="f4")
    b = truth + offset + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    assert distance(total_variation(op, b.astype("f4"))[0] - offset, truth) < 0.08


@pytest.mark.parametrize("options", [{"noise_norm": 0}, {"mu": 1e-8}])
def test_hole_in_exact_data_is_filled(options):
    (op, truth), weights = square(), np.ones((32, 32))
    weights[10:18, 12:22] = 0
    assert distance(total_variation(op, truth, weights=weights, **options)[0], truth) < 1e-2


def test_non_negative_least_squares_with_scaled_columns():
    rng, scales = np.random.default_rng(0), np.logspace(0, 5, 60)
    op, b = rng.standard_normal((90, 60)) * scales, rng.standard_normal(90)
    high = np.r_[0, np.full(59, np.inf)]
    x = bounded_tikhonov(op, b, mu=0, bounds=(0, high))[0]
    assert np.linalg.norm(op @ x - b) < 1.0005 * scipy.optimize.nnls(op[:, 1:], b)[1] and x[0] == 0


def test_flat_operator_is_told_how_to_get_a_grid():
    for b, axes in ((np.ones((2, 3)), None), (np.ones(6), (0, 1))):
        with pytest.raises(ValueError, match=r"Identity\(dims\)"):
            total_variation(np.eye(6), b, axes=axes)
    gridded = pylops.MatrixMult(np.eye(6)) @ pylops.Identity((2, 3))
    assert total_variation(gridded, np.arange(6), mu=1, axes=(0, 1))[1].converged


@pytest.mark.parametrize(("width", "level"), [(1.3, 0.08), (2.2, 0.08), (2.2, 0.03)])
def test_correlated_noise_under_a_large_blur_is_not_fitted(width, level):
    truth = np.kron(np.random.default_rng(0).integers(0, 4, (5, 6)), np.ones((11, 9)))
    op = KroneckerProduct([gaussian_toeplitz(n, 9, width) for n in truth.shape])
    b = add_noise(op @ truth, level, rng=1, correlation=0.6)[0]
    x, info = total_variation(op, b)
    assert info.assumed["correlation"] == 0.6
    others = (total_variation(op, b, mu=factor * info.mu)[0] for factor in (1 / 9, 1 / 3, 3, 9))
    assert distance(x, truth) < 1.3 * min(distance(each, truth) for each in others)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("level", [100, 1e4])
def test_a_background_that_a_few_steps_do_not_fit_is_not_taken_for_noise(level, slope):
    bell = gaussian_toeplitz(40, 9, 2) @ np.eye(40)
    op = KroneckerProduct([bell / bell.sum(axis=1, keepdims=True)] * 2)
    step, ground = np.pad(np.ones((16, 20)), [(8, 16), (12, 8)]), 1 + slope * np.arange(40) / 4e3
    b = np.random.default_rng(0).normal(op @ (step + level * ground), 0.02)
    x, info = total_variation(op, b)
    by_gcv = total_variation(op, b, rule="gcv")[0]
    errors = [distance(each - level * ground, step) for each in (x, by_gcv)]
    assert errors[0] < 1.1 * errors[1] and info.assumed["sigma"] < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_total_variation_levels_the_gaps_between_few_samples(seed):
    rng, truth = np.random.default_rng(seed), 2 + (np.arange(3000) > 1000.0)
    op = pylops.Restriction(3000, np.sort(rng.choice(3000, 60, replace=False)))
    x, info = total_variation(op, rng.normal(op @ truth, 0.03))
    assert info.converged
    assert distance(x, truth) < 0.06


@pytest.mark.parametrize("method", ["active set", "ADMM"])
def test_a_penalty_within_bounds_is_solved_exactly_only_if_the_rank_is_very_low(method):
    t, rng = np.linspace(0, 1, 600), np.random.default_rng(0)
    decays = np.exp(-np.outer(np.geomspace(0.1, 1e3, 400), 10 ** (-3 * t)))
    op = decays if method == "active set" else np.eye(600)[::2]
    b = rng.normal(op @ np.exp(-(((t - 0.4) / 0.1) ** 2)), 0.01)
    x, info = bounded_tikhonov(op, b, mu=100, penalty="curvature")
    stack = np.vstack([op, 10 * np.diff(np.eye(600), 2, 0)])
    data = np.r_[b, np.zeros(598)]
    least = scipy.optimize.nnls(stack, data, maxiter=10**4)[1]
    assert info.method == method and np.linalg.norm(stack @ x - data) < 1.0005 * least
