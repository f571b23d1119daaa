"""Trains against NumPy on their dense forms, and each method for them against a dense solve."""

import functools
import itertools
import math
import pickle
import tracemalloc
import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Stein,
    Sylvester,
    TensorTrain,
    _memory,
    condition_bounds,
    solve,
)
from pylops_tensor._low_rank import adi
from pylops_tensor._low_rank import solve as methods


def random(rng, shape, dtype=float):
    real, imag = rng.standard_normal((2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def random_train(rng, shape, dtype=float, rank=3):
    """With it comes its dense form."""
    ranks = [1, *rng.integers(1, rank + 1, len(shape) - 1), 1]
    cores = [random(rng, (ranks[k], n, ranks[k + 1]), dtype) for k, n in enumerate(shape)]
    return TensorTrain(cores), functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)[
        0, ..., 0
    ]


def convection(n, speed=10.0):
    h = n + 1.0
    bands = [-h * h - speed * h, 2 * h * h + speed * h, -h * h]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n))


def ones(shape):
    return TensorTrain.from_cp([np.ones(n) for n in shape])


def distance(x, truth):
    return np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("dtype", [float, complex, "f4"])
@pytest.mark.parametrize("shape", [(5,), (4, 6), (3, 1, 4), (3, 4, 2, 5, 3)])
def test_arithmetic(shape, dtype):
    rng, rtol = np.random.default_rng(0), 1e-5 if dtype == "f4" else 1e-13
    (a, dense_a), (b, dense_b) = (random_train(rng, shape, dtype) for _ in range(2))
    for train, expected in [
        (a, dense_a),
        (sum([a, b]), dense_a + dense_b),
        (np.float64(2) * a - b / 4, 2 * dense_a - dense_b / 4),
        ((a + a - b).round(), 2 * dense_a - dense_b),
        (TensorTrain.from_dense(dense_a), dense_a),
        (pickle.loads(pickle.dumps(-a)), -dense_a),
    ]:
        assert (train.shape, train.dtype) == (shape, dtype)
        assert distance(train.todense(), expected) < rtol
    assert a.norm() == pytest.approx(np.linalg.norm(dense_a), rel=rtol)
    assert a.dot(b) == pytest.approx(np.vdot(dense_a, dense_b), rel=100 * rtol)
    assert (a + a).round(10 * rtol).ranks == a.round(10 * rtol).ranks
    assert (a - a).norm() < rtol * a.norm()


@pytest.mark.parametrize(
    "index", [(1, 2, 0, -1), 2, np.s_[1:, 0], np.s_[..., 3], np.s_[0, ..., ::-2], np.s_[:, [3, 0]]]
)
def test_entries_and_slices(index):
    train, dense = random_train(np.random.default_rng(0), (3, 4, 2, 5))
    np.testing.assert_allclose(np.asarray(train[index]), dense[index], atol=1e-13)


@pytest.mark.parametrize("rtol", [1e-1, 1e-4, 1e-9])
def test_rounding_keeps_its_tolerance_at_nearly_the_least_ranks(rtol):
    x = 1 / (1 + np.indices((8, 9, 7, 8)).sum(axis=0))
    values = np.linalg.svd(x.reshape(72, -1), compute_uv=False)
    least = np.count_nonzero(np.hypot.accumulate(values[::-1]) > rtol * np.linalg.norm(x))
    for train in TensorTrain.from_dense(x, rtol), TensorTrain.from_dense(x).round(rtol):
        assert distance(train, x) <= rtol and train.ranks[2] <= least + 1
    assert max(TensorTrain.from_dense(x).round(max_rank=2).ranks) == 2


def test_a_small_difference_of_large_trains_keeps_its_digits():
    large, small = ones((100,) * 30), TensorTrain.from_cp([np.eye(100)[0]] * 30)
    assert (large + 1e19 * small - large).norm() == pytest.approx(1e19, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_sums_of_outer_products_and_tensorly_s(order):
    factors, weights = list(random(np.random.default_rng(0), (order, 4, 3))), np.arange(1.0, 4)
    dense = sum(
        functools.reduce(np.multiply.outer, [f[:, r] for f in factors]) * weights[r]
        for r in range(3)
    )
    cp = type("CPTensor", (), {"factors": factors, "weights": weights})()
    tt = type("TTTensor", (), {"factors": list(TensorTrain.from_cp(cp).cores)})()
    op = Sylvester([convection(4)] * order)
    for foreign in cp, tt:
        assert distance(TensorTrain(foreign), dense) < 1e-14
        assert distance(op @ foreign, op @ dense) < 1e-14
        assert distance(op @ solve(op, foreign)[0], dense) < 1e-8


@pytest.mark.parametrize(
    ("action", "error"),
    [
        (lambda: TensorTrain([np.ones((3, 3))]), ValueError),
        (lambda: TensorTrain([]), ValueError),
        (lambda: TensorTrain([np.ones((1, 3, 2)), np.ones((3, 3, 1))]), ValueError),
        (lambda: TensorTrain([np.full((1, 3, 1), np.nan)]), ValueError),
        (lambda: TensorTrain.from_cp([np.ones((3, 2)), np.ones((3, 3))]), ValueError),
        (lambda: ones((3, 4)) + ones((4, 3)), ValueError),
        (lambda: ones((3, 4)) + 1, TypeError),
        (lambda: ones((3, 4)) * ones((3, 4)), TypeError),
        (lambda: ones((3, 4))[0, 0, 0], IndexError),
        (lambda: ones((3, 4))[3], IndexError),
        (lambda: ones((100,) * 200).todense(), MemoryError),
        (lambda: Sylvester([np.eye(3), 2 * np.ones((4, 4))]) @ ones((4, 3)), ValueError),
        (lambda: solve(pylops.Roll(12), ones((3, 4))), TypeError),
        (lambda: solve(Sylvester([np.eye(3)]), np.ones(3), max_rank=2), ValueError),
        (lambda: solve(Sylvester([np.eye(3)]), ones((3,)), max_rank=0), ValueError),
    ],
)
def test_refusals(action, error):
    with pytest.raises(error):
        action()


def test_the_caller_s_cores_are_copied():
    cores = [np.ones((1, 3, 1))]
    train = TensorTrain(cores)
    cores[0] *= 2
    assert train[0] == 1


def random_equation(rng, shape, kind, dtype):
    def factor(n, shift=2.0):
        matrix = random(rng, (n, n), dtype) / (2 * n**0.5) + shift * np.eye(n)
        return scipy.sparse.csr_array(matrix) if rng.random() < 0.5 else matrix

    def factors(shift=2.0):
        return [factor(n, shift) for n in shape]

    return {
        "sylvester": lambda: Sylvester(factors()),
        "negative": lambda: -2 * Sylvester(factors()) - pylops.Identity(shape),
        "unstable factor": lambda: Sylvester(
            [factor(shape[0], -1.0), *(factor(n, 4) for n in shape[1:])]
        ),
        "stein": lambda: Stein(factors(0.1)),
        "product": lambda: 3 * KroneckerProduct(factors()),
        "two products": lambda: KroneckerProduct(factors()) + KroneckerProduct(factors(3)),
        "three terms": lambda: Sylvester(factors()) + KroneckerProduct(factors(1)).H,
        "square": lambda: Sylvester(factors()) @ Sylvester(factors()),
    }[kind]()


KINDS = (
    "sylvester",
    "negative",
    "unstable factor",
    "stein",
    "product",
    "two products",
    "three terms",
    "square",
)


@pytest.mark.parametrize("may_solve_in_full", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(25, 18), (9, 8, 7), (3, 4, 1, 5, 3)])
@pytest.mark.parametrize("types", [(float, float), (complex, float), (float, complex)])
def test_each_method_agrees_with_the_dense_solve(
    monkeypatch, types, shape, kind, may_solve_in_full
):
    monkeypatch.setattr(methods, "_SMALL", 2**20 * may_solve_in_full)
    rng = np.random.default_rng([KINDS.index(kind), *shape])
    op, (b, dense) = random_equation(rng, shape, kind, types[0]), random_train(rng, shape, types[1])
    matrix = op.todense()
    assert distance(op @ b, (matrix @ dense.ravel()).reshape(shape)) < 1e-13
    x, info = solve(op, b, rtol=1e-9)
    residual = np.linalg.norm(matrix @ x.todense().ravel() - dense.ravel())
    assert info.converged and x.dtype == np.result_type(*types)
    assert info.residual_norm == pytest.approx(residual, abs=1e-12 * b.norm())
    assert distance(x, solve(op, dense)[0]) < 1e-9 * np.linalg.cond(matrix)
    if not may_solve_in_full and len(shape) == 2 and kind in ("sylvester", "stein", "two products"):
        assert info.method == "ADI"
    if len(shape) > 2 and kind in KINDS[:3]:
        assert info.method == "exponential sums"


@pytest.mark.parametrize("seed", range(20))
def test_converged_means_a_small_true_residual(monkeypatch, seed):
    """These spectra surround zero."""
    monkeypatch.setattr(methods, "_SMALL", 0)
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 7, rng.integers(2, 5)))
    op = (Sylvester, Stein)[seed % 2]([random(rng, (n, n)) for n in shape])
    b, dense = random_train(rng, shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        x, info = solve(op, b)
    assert info.converged == (distance(op @ x.todense(), dense) <= 1e-8) == (not caught)
    monkeypatch.undo()
    assert solve(op, b)[1].converged


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_lyapunov_equation_with_a_mass_matrix(dtype):
    rng, n = np.random.default_rng(0), 900
    a = scipy.sparse.kronsum(convection(30, 60), convection(30, 20)) * (
        1 + 0.2j if dtype is complex else 1
    )
    e, inputs = scipy.sparse.diags_array(rng.uniform(1, 2, n)), random(rng, (n, 2), dtype)
    op = KroneckerProduct([a, e]) + KroneckerProduct([e, a.conj()])
    x, info = solve(op, TensorTrain.from_cp([inputs, inputs.conj()]), rtol=1e-10)
    gramian = x.todense()
    assert info.method == "ADI" and x.ranks[1] < 100
    assert distance(a @ gramian @ e.T + e @ gramian @ a.conj().T, inputs @ inputs.conj().T) < 1e-10


def test_twenty_axes_within_200_megabytes():
    op, b = Sylvester([convection(100)] * 20), ones((100,) * 20)
    tracemalloc.start()
    x, info = solve(op, b, rtol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert info.converged and peak < 200e6
    for point in np.random.default_rng(0).integers(10, 90, (3, 20)):
        lines = (x[(*point[:k], slice(None), *point[k + 1 :])].todense() for k in range(20))
        stencil = sum((convection(100) @ line)[i] for line, i in zip(lines, point, strict=True))
        assert stencil == pytest.approx(1, abs=1e-7)


def test_diffusion_with_eight_parameters():
    n, values = 40, np.linspace(0, 10, 5)
    steps = np.diff(np.eye(n + 2), axis=0)[:, 1:-1]
    stiffness = [steps.T * (np.arange(n + 1) // 5 == k) @ steps for k in range(8)]
    op = KroneckerProduct([steps.T @ steps] + [np.eye(5)] * 8)
    for k, matrix in enumerate(stiffness):
        op = op + KroneckerProduct(
            [matrix, *(np.diag(values if j == k else values**0) for j in range(8))]
        )
    x, info = solve(op, ones((n,) + (5,) * 8), rtol=1e-5)
    assert info.converged and info.method == "AMEn"
    for index in np.random.default_rng(0).integers(0, 5, (4, 8)):
        matrix = steps.T @ steps + np.tensordot(values[index], stiffness, 1)
        assert distance(x[(slice(None), *index)], np.linalg.solve(matrix, np.ones(n))) < 1e-4


@pytest.mark.parametrize("shape", [(900, 800), (12,) * 7])
@pytest.mark.parametrize("limit", ["max_rank", "memory"])
def test_a_solution_without_a_low_rank_warns_and_is_the_best_train(monkeypatch, shape, limit):
    op, b = Sylvester([convection(n) for n in shape]), ones(shape)
    if limit == "memory":
        monkeypatch.setattr(_memory, "available_bytes", lambda: 6e5 if len(shape) == 2 else 3e5)
    with pytest.warns(ConvergenceWarning, match=limit):
        x, info = solve(op, b, max_rank=3 if limit == "max_rank" else None)
    assert info.status is (Status.MAX_RANK if limit == "max_rank" else Status.MEMORY_LIMIT)
    assert info.residual_norm == pytest.approx((op @ x - b).norm(), rel=1e-6)
    assert info.residual_norm < b.norm() and 1 < max(x.ranks) <= (3 if limit == "max_rank" else 10)


def test_amen_stops_at_max_rank_and_at_maxiter():
    rng, shape = np.random.default_rng(0), (8,) * 8
    op, b = random_equation(rng, shape, "three terms", float), ones(shape)
    for options, status in ({"max_rank": 3}, Status.MAX_RANK), ({"maxiter": 2}, Status.MAXITER):
        with pytest.warns(ConvergenceWarning):
            x, info = solve(op, b, **options)
        assert info.status is status and (op @ x - b).norm() < b.norm() / 2


def test_no_solution_zero_and_single_precision():
    neumann = np.diff(np.eye(20), axis=0).T @ np.diff(np.eye(20), axis=0)
    with pytest.warns(ConvergenceWarning):
        assert solve(Sylvester([neumann] * 6), ones((20,) * 6))[1].status is Status.SINGULAR
    op = Sylvester([convection(20)] * 6)
    x, info = solve(op, 0 * ones((20,) * 6))
    assert x.norm() == 0 and info.status is Status.NOTHING_TO_SOLVE
    x, info = solve(op, TensorTrain.from_cp([np.ones(20, "f4")] * 6))
    assert x.dtype == "f4" and info.converged


@pytest.mark.parametrize(("of_op", "of_b"), [(1e-100, 1e100), (1e100, 1e-100), (1, 1e-250)])
@pytest.mark.parametrize("shape", [(700, 600), (12,) * 6])
def test_any_scale(shape, of_op, of_b):
    op, b = Sylvester([convection(n) for n in shape]), ones(shape)
    x, _ = solve(op, b)
    scaled, info = solve(Sylvester([of_op * convection(n) for n in shape]), of_b * b)
    assert info.converged and (scaled * (of_op / of_b) - x).norm() < 1e-7 * x.norm()


@pytest.mark.parametrize("n", [100, 128])
def test_shapes_are_exact_at_any_size(n):
    op, wide = Sylvester([convection(n)] * 10), KroneckerProduct([np.ones((2, n))] * 10)
    for each in op, op.H, op.T, 2j * op - op @ op, (op + op).H, op**2, (1j * op).conj():
        assert (each.shape, each.dims, each.dimsd) == ((n**10,) * 2, (n,) * 10, (n,) * 10)
    assert (wide @ op).H.shape == (n**10, 2**10)
    assert ((wide @ op) @ ones((n,) * 10)).shape == (2,) * 10


def test_condition_bounds_at_any_order():
    laplacian = convection(32, 0).toarray()
    low, high = np.linalg.eigvalsh(laplacian)[[0, -1]]
    assert condition_bounds(Sylvester([laplacian] * 40)).exact == pytest.approx(high / low)
    stein = condition_bounds(Stein([laplacian / high * 0.99] * 40)).exact
    assert stein == pytest.approx(1 / (1 - 0.99**40))
    indefinite = condition_bounds(Sylvester([laplacian - high / 3 * np.eye(32)] * 40))
    assert indefinite.exact is None and indefinite.lower > 100 and indefinite.upper == math.inf


@pytest.mark.parametrize(
    ("form", "shift"), list(itertools.product([Sylvester, Stein], [0, 0.5, 3]))
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_condition_bounds_by_the_hull_are_those_of_all_eigenvalues(form, shift, dtype):
    spectra = random(np.random.default_rng(0), (6, 8), dtype) / 5 + shift
    values = functools.reduce((np.add if form is Sylvester else np.multiply).outer, spectra)
    moduli = abs(values if form is Sylvester else 1 - values)
    bounds = condition_bounds(form([np.diag(each) for each in spectra]))
    assert bounds.exact == pytest.approx(moduli.max() / moduli.min(), rel=1e-9)


def test_an_rtol_below_the_rounding_errors_is_not_reported_as_met():
    op, b = Sylvester([convection(30)] * 5), ones((30,) * 5)
    with pytest.warns(ConvergenceWarning):
        x, info = solve(op, b, rtol=1e-17)
    assert info.status is Status.INACCURATE and (op @ x - b).norm() < 1e-11 * b.norm()


def second_differences(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_factors_does_not_matter(scale):
    stiffness, b = second_differences(12).toarray(), TensorTrain.from_cp([np.ones(12)] * 6)
    mass = np.eye(12) - stiffness / 6

    def solution(unit):
        rows = ([stiffness if j == k else mass for j in range(6)] for k in range(6))
        terms = (KroneckerProduct([unit * first, *others]) for first, *others in rows)
        return unit * solve(functools.reduce(lambda a, b: a + b, terms), b, rtol=1e-6)[0]

    expected = solution(1.0)
    assert (solution(scale) - expected).norm() < 1e-5 * expected.norm()


def test_adi_goes_on_without_ritz_values():
    shift, u = 0.9 * scipy.sparse.eye_array(4000, k=1), random(np.random.default_rng(0), (4000,))
    x, info = solve(Stein([shift, shift]), TensorTrain.from_cp([u, u]))
    powers = np.transpose(list(itertools.accumulate(range(150), lambda v, _: shift @ v, initial=u)))
    smith = TensorTrain.from_cp([powers, powers])
    assert info.method == "ADI" and (x - smith).norm() < 1e-7 * smith.norm()


def test_the_message_gives_the_residual_after_rounding_to_single_precision():
    op, b = Sylvester([second_differences(300)] * 2), TensorTrain.from_cp([np.ones(300, "f")] * 2)
    x, info = solve(op, b)
    residual = (op @ TensorTrain([core.astype(float) for core in x.cores]) - b).norm() / 300
    assert residual > 1e-5 and f"{residual:.1e}" in info.message


def test_a_bad_index_names_its_axis():
    train = TensorTrain.from_cp([np.ones(4), np.ones(5)])
    for index, cause in (4, "axis 0 of length 4"), (np.s_[:, 2:2], "nothing on axis 1"):
        with pytest.raises(IndexError, match=cause):
            train[index]


def test_a_lyapunov_equation_takes_one_solve_for_both_sides(monkeypatch):
    sides, side = [], adi._Side
    monkeypatch.setattr(adi, "_Side", lambda *given: sides.append(given) or side(*given))
    a, u = 1.7 * second_differences(3000), np.ones(3000)
    e = 3.1 * scipy.sparse.eye_array(3000) - a / 4
    op = KroneckerProduct([a, e]) + KroneckerProduct([e, a])
    assert solve(op, TensorTrain.from_cp([u, u]), rtol=1e-4)[1].converged and len(sides) == 1
