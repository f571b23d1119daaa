"""Total variation, bounds and sparsity on ranks. `test_distributed.py` launches this file."""

import numpy as np
import pylops
import pylops_mpi
import pytest
import scipy.fft
import scipy.linalg
import scipy.optimize
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition
from references import dense, distance, random

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    bounded_tikhonov,
    priors,
    sparse_inversion,
    total_variation,
)
from pylops_tensor._kernels.grid import Grid
from pylops_tensor._methods.penalised import dense_pair
from pylops_tensor.distributed import MPIKroneckerProduct
from pylops_tensor.distributed._grids import SplitGrid
from pylops_tensor.distributed._ranks import Distribution, Ranks
from pylops_tensor.distributed._system import check_system
from pylops_tensor.problems import add_noise, gaussian_toeplitz

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.Get_rank(), COMM.Get_size()
IS_LAST = RANK == SIZE - 1
SOLVERS = [total_variation, bounded_tikhonov, sparse_inversion]


def uneven(x):
    """The last rank has most of it, and of three the first has nothing."""
    edges = [0, *(len(x) * np.arange(SIZE - 1) // 5 + (SIZE == 2)), len(x)]
    shapes = [(int(n), *x.shape[1:]) for n in np.diff(edges)]
    return DistributedArray.to_dist(x, local_shapes=shapes)


def problem(solver, dims=(19, 16, 5), dtype=float):
    """Spikes for sparsity, and else blocks. The first rows are empty."""
    rng = np.random.default_rng(0)
    truth = rng.uniform(1, 2, dims) * (rng.random(dims) < 0.04)
    if solver is not sparse_inversion:
        truth = rng.integers(0, 3, [n // 4 + 1 for n in dims])[
            np.ix_(*(np.r_[:n] // 4 for n in dims))
        ]
    truth[: dims[0] // 2 + 1] = 0
    factors = [gaussian_toeplitz(n, 3, 0.9) for n in dims]
    is_complex = np.dtype(dtype).kind == "c" and solver is not bounded_tikhonov
    b, noise = add_noise(
        KroneckerProduct(factors) @ (truth * (1 + 0.5j if is_complex else 1.0)), 0.03, 0
    )
    return factors, b.astype(dtype), noise


def assert_same(solver, found, serial):
    (x, info), (expected, wanted) = found, serial
    assert x.dtype == expected.dtype and x.global_shape == expected.shape
    # FISTA's restarts and step lengths amplify rounding errors, so sums in another order can end a
    # trial a few steps sooner.
    is_sparse, is_single = solver is sparse_inversion, x.dtype == np.float32
    assert info.converged
    assert info.mu == pytest.approx(wanted.mu, rel=0.02 if is_sparse and is_single else 1e-5)
    in_double, in_single = (5e-3, 5e-3) if is_sparse else (1e-6, 1e-3)
    assert distance(x.asarray(), expected) < (in_single if is_single else in_double)
    assert len(set(COMM.allgather((info.mu, info.iterations, info.residual_norm)))) == 1


@pytest.fixture
def iterating(monkeypatch):
    """No problem is small enough for the exact methods to take over."""
    monkeypatch.setattr(dense_pair, "_MOST_ENTRIES", 0)


@pytest.mark.parametrize("dims", [(7,), (2, 5), (3, 1, 4), (5, 2, 9), (40, 64, 33)])
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_a_split_grid_is_the_whole_one(dims, dtype):
    rng, ranks = np.random.default_rng(0), Ranks(COMM)
    x, tolerance = random(rng, dims, dtype), 100 * float(np.finfo(dtype).eps)
    given = Distribution.of(ranks, uneven(x.ravel()))
    grid, own = SplitGrid(dims, given), x.ravel()[given.own.start : given.own.stop]

    def joined(part):
        return np.concatenate(COMM.allgather(part))

    spectrum = grid.to_cosines(own)
    expected = scipy.fft.dctn(x, norm="ortho")[tuple(grid.frequencies)].ravel()
    np.testing.assert_allclose(spectrum, expected, atol=tolerance)
    for axis in range(len(dims)):
        smooth = Grid(dims).smoothed(scipy.fft.dctn(x, norm="ortho"), axis, 3).reshape(dims)
        expected = smooth[tuple(grid.frequencies)].ravel()
        np.testing.assert_allclose(grid.smoothed(spectrum, axis, 3), expected, atol=tolerance)
    assert distance(joined(grid.from_cosines(spectrum)), x) < tolerance

    every = tuple(range(len(dims)))
    for axes in every, every[:1], every[-1:]:
        sums = np.broadcast_to(x.sum(axes, keepdims=True), dims)
        assert distance(joined(grid.summed(own, axes)), sums) < tolerance

    op = MPIKroneckerProduct([np.eye(n, dtype=x.real.dtype) for n in dims])
    system = check_system(op, uneven(x), None, False, np.float32, None)
    long = tuple(axis for axis, n in enumerate(dims) if n > 1)
    for axes in long, long[-1:]:
        term = priors.TotalVariation(axes)._term(system, accelerate=True)
        steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in axes]
        others = tuple(axis for axis in range(len(dims)) if axis not in axes)
        variation = np.sqrt(np.sum(sum(abs(step) ** 2 for step in steps), others)).sum(dtype=float)
        field, out = term.operator.apply(system.b), np.zeros_like(system.b)
        assert term.function(field) == pytest.approx(variation, tolerance)
        term.operator.add_adjoint(field, out, 7.0)
        laplacian = sum(np.diff(s, axis=a, prepend=0) for s, a in zip(steps, axes, strict=True))
        assert distance(joined(out), -7 * laplacian) < tolerance


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("dtype", "is_told"), [(float, False), (np.float32, True), (complex, True)]
)
def test_the_choice_of_mu_is_the_serial_one(solver, dtype, is_told, iterating):
    factors, b, noise = problem(solver, (33, 26, 5) if dtype is np.float32 else (19, 16, 5), dtype)
    noise = noise if is_told else None
    serial = solver(KroneckerProduct(factors), b, noise)
    assert_same(solver, solver(MPIKroneckerProduct(factors), uneven(b), noise), serial)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dims", [(2, 30), (45,)])
def test_small_problems_are_solved_exactly(solver, dims):
    factors, b = (
        [gaussian_toeplitz(n, 3, 0.9) for n in dims],
        random(np.random.default_rng(0), dims),
    )
    x = solver(MPIKroneckerProduct(factors), uneven(b), mu=0.05)[0]
    tolerance = 1e-3 if solver is sparse_inversion else 1e-8  # which iterates at any size
    assert distance(x.asarray(), solver(KroneckerProduct(factors), b, mu=0.05)[0]) < tolerance


def test_bounds_against_scipy(iterating):
    factors, b, _ = problem(bounded_tikhonov, (13, 9, 5))
    rng, matrix = np.random.default_rng(1), dense(KroneckerProduct, factors)
    high = np.where(np.arange(13)[:, None, None] < 9, np.inf, rng.uniform(0.1, 0.5, b.shape))
    stack, data = np.vstack([matrix, 0.1 * np.eye(b.size)]), np.r_[b.ravel(), np.zeros(b.size)]
    best = scipy.optimize.lsq_linear(stack, data, (0, high.ravel()), tol=1e-8).cost
    for given in high, uneven(high):
        op = MPIKroneckerProduct(factors)
        x = bounded_tikhonov(op, uneven(b), mu=0.01, bounds=(0, given))[0].asarray()
        assert (x >= 0).all() and (x <= high).all()
        assert np.sum((stack @ x.ravel() - data) ** 2) / 2 < 1.001 * best


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (total_variation, {"axes": (1, 2), "bounds": (0, 1.5)}),
        (total_variation, {"axes": 0, "x0": np.linspace(0, 1, 1520).reshape(19, 16, 5)}),
        (total_variation, {"weights": np.linspace(1, 2, 19)[:, None, None], "bounds": (0.1, None)}),
        (bounded_tikhonov, {"penalty": "gradient", "x0": -np.ones((19, 16, 5))}),
        (sparse_inversion, {"reweight": True}),
        (sparse_inversion, {"weights": 1.0 * (np.arange(19) > 10)[:, None, None]}),
    ],
)
def test_options(solver, options, iterating):
    factors, b, noise = problem(solver)
    told = {"mu": 0.01} if {"weights", "bounds"} & options.keys() else {"noise_norm": noise}
    serial = solver(KroneckerProduct(factors), b, **told, **options)
    options = {name: uneven(value) if name == "x0" else value for name, value in options.items()}
    assert_same(solver, solver(MPIKroneckerProduct(factors), uneven(b), **told, **options), serial)


@pytest.mark.parametrize("solver", SOLVERS)
def test_ranks_in_different_units(solver):
    factors, b, _ = problem(solver, (12, 10, 5))
    weights = np.where(np.arange(12) < 8, 1, 1e4)[:, None, None]
    serial = solver(KroneckerProduct(factors), b, mu=0.01, weights=weights)
    assert_same(
        solver, solver(MPIKroneckerProduct(factors), uneven(b), mu=0.01, weights=weights), serial
    )


def test_a_low_rank_operator_with_bounds():
    times, rates = np.linspace(0, 5, 40), np.geomspace(0.1, 10, 30)
    factors = [np.exp(-np.outer(times, rates))] * 2
    truth = np.outer(np.hanning(30) ** 8, np.hanning(30) ** 4)
    b, noise = add_noise(KroneckerProduct(factors) @ truth, 0.01, 0)
    serial = bounded_tikhonov(KroneckerProduct(factors), b, noise)
    assert_same(
        bounded_tikhonov, bounded_tikhonov(MPIKroneckerProduct(factors), uneven(b), noise), serial
    )
    x, info = bounded_tikhonov(1 * MPIKroneckerProduct(factors), uneven(b), noise)
    assert distance(x.asarray(), serial[0]) < 1e-3 and info.converged


def test_a_transform(iterating):
    factors, _, _ = problem(sparse_inversion)
    bases = [scipy.fft.idct(np.eye(n), axis=0, norm="ortho") for n in (19, 16, 5)]
    coefficients = np.zeros((19, 16, 5))
    coefficients[:4, :3, :2] = np.random.default_rng(0).uniform(1, 2, (4, 3, 2))
    op, transform = KroneckerProduct(factors), KroneckerProduct(bases)
    b, noise = add_noise(op @ (transform @ coefficients), 0.03, 0)
    serial = sparse_inversion(op, b, noise, transform=transform)
    op = MPIKroneckerProduct(factors)
    found = sparse_inversion(op, uneven(b), noise, transform=MPIKroneckerProduct(bases))
    assert_same(sparse_inversion, found, serial)
    assert distance(found[1].coefficients.asarray(), serial[1].coefficients) < 5e-3
    with pytest.raises(TypeError, match="transform must be an MPILinearOperator"):
        sparse_inversion(op, uneven(b), noise, transform=transform)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("is_broadcast", [False, True])
def test_operators_of_pylops_mpi(solver, is_broadcast, iterating):
    """Blocks of uneven sizes that cut through the grid's rows; or all of x on each rank."""
    rng, truth = np.random.default_rng(0), np.kron(np.eye(5, 4), np.ones((6, 6)))
    sizes = np.diff([0, *(100 + 170 * np.arange(SIZE - 1)), truth.size])
    if is_broadcast:
        blocks = [random(rng, (n, truth.size)) / 30 for n in sizes]
        op, matrix = pylops_mpi.MPIVStack([pylops.MatrixMult(blocks[RANK])]), np.vstack(blocks)
    else:
        blocks = [np.eye(n) + random(rng, (n, n)) / (2 * n**0.5) for n in sizes]
        op = pylops_mpi.MPIBlockDiag([pylops.MatrixMult(blocks[RANK])])
        matrix = scipy.linalg.block_diag(*blocks)
    b, noise = add_noise(matrix @ truth.ravel(), 0.03, 0)
    options = {} if solver is sparse_inversion else {"dims": truth.shape}
    spread = DistributedArray.to_dist(b, local_shapes=[(int(n),) for n in sizes])
    found = solver(op, spread, noise, **options)
    assert_same(solver, found, solver(matrix, b, noise, **options))
    assert found[0].partition is (Partition.BROADCAST if is_broadcast else Partition.SCATTER)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bad_input_on_one_rank_raises_on_all(solver):
    factors, b, noise = problem(solver)
    op, spoilt = MPIKroneckerProduct(factors), uneven(b)
    spoilt.local_array[-1:] = np.inf if IS_LAST else 0
    with pytest.raises(ValueError, match="b contains NaN"):
        solver(op, spoilt, noise)
    with pytest.raises(TypeError, match="DistributedArray"):
        solver(op, b if IS_LAST else spoilt, noise)
    faults = {"noise_norm": -1, "maxiter": 0.5, "loss": "robust", "callback": 3, "weights": "?"}
    if solver is not sparse_inversion:
        faults |= {"axes": 7, "dims": (3, 3), "bounds": (1, 0), "x0": b}
    for name, fault in faults.items():
        with pytest.raises((TypeError, ValueError)):
            solver(op, uneven(b), **({name: fault} if IS_LAST else {}))
    for weights in -1.0, [[1], [1, 2]], np.ones(4), pylops.Identity(b.size):
        with pytest.raises((TypeError, ValueError)):
            solver(op, uneven(b), weights=weights if IS_LAST else 1.0)
    if solver is not sparse_inversion:
        high = np.where(np.arange(19) == 18, -1.0, np.inf)[:, None, None]
        for given in high, uneven(high + 0 * b), uneven(np.where(high < 0, np.nan, 1 + 0 * b)):
            with pytest.raises(ValueError, match="bounds"):
                solver(op, uneven(b), bounds=(0, given))


@pytest.mark.parametrize("solver", SOLVERS)
def test_ranks_reach_one_verdict(solver, capsys):
    factors, b, noise = problem(solver)
    op, seen = MPIKroneckerProduct(factors), []
    watch = seen.append if IS_LAST else None
    with pytest.warns(ConvergenceWarning):
        info = solver(op, uneven(b), noise, maxiter=3, callback=watch, show=True)[1]
    assert info.status is Status.MAXITER and len(seen) == 3 * IS_LAST
    assert bool(capsys.readouterr().out) == (RANK == 0)
    assert solver(op, uneven(0 * b))[1].status is Status.NOTHING_TO_SOLVE
