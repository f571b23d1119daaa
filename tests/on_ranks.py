"""Distributed tests. `test_distributed.py` runs this file under mpiexec, on every rank at once."""

import warnings

import numpy as np
import pylops
import pylops_mpi
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition
from references import band, by_tensordot, dense, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Stein,
    Sylvester,
    gkb_tikhonov,
    solve,
    spectral_tikhonov,
)
from pylops_tensor.distributed import MPIKroneckerProduct, MPIStein, MPISylvester
from pylops_tensor.distributed._kernels import HaloKernel, TransposingKernel
from pylops_tensor.problems import add_noise, gaussian_toeplitz

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.Get_rank(), COMM.Get_size()
KINDS = {Sylvester: MPISylvester, Stein: MPIStein, KroneckerProduct: MPIKroneckerProduct}
split = DistributedArray.to_dist


def all_on_last_rank(x):
    shapes = [(0, *x.shape[1:])] * (SIZE - 1) + [x.shape]
    return split(x, local_shapes=shapes)


LAYOUTS = {
    "tensor": split,
    "slabs": lambda x: split(x).ravel(),
    "flat": lambda x: split(x.ravel()),
    "axis 1": lambda x: split(x, axis=min(1, x.ndim - 1)),
    "empty ranks": all_on_last_rank,
}

FACTORS = [gaussian_toeplitz(n, 3, 1.2) for n in (23, 10, 3)]
B, NOISE = add_noise(
    KroneckerProduct(FACTORS) @ np.random.default_rng(0).random((23, 10, 3)), 0.03, 0
)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, complex])
@pytest.mark.parametrize(
    ("dims", "below", "above"),
    [
        ((23, 7, 3), 2, 3),
        ((23, 7, 3), 0, 0),
        ((23, 7), -2, 5),
        ((13, 5), 4, 4),
        ((11, 2), 11, 11),
        ((2, 6, 5), 1, 1),
        ((17,), 1, 2),
        ((9,), 9, 9),
        ((100, 160, 33), 3, 2),
    ],
)
def test_products(kind, dtype, dims, below, above):
    rng = np.random.default_rng(0)
    extra = 2 * (kind is KroneckerProduct)
    factors = [band(rng, n + extra, n, below, above, dtype) for n in dims]
    op, tolerance = KINDS[kind](factors), 100 * np.finfo(dtype).eps
    x, y = random(rng, op.dims, dtype), random(rng, op.dimsd, dtype)
    expected = by_tensordot(kind, factors, x)
    for layout in LAYOUTS.values():
        result = (op @ layout(x)).asarray()
        assert result.dtype == dtype and distance(result, expected) < tolerance
    expected = by_tensordot(kind, [factor.conj().T for factor in factors], y)
    assert distance((op.H @ split(y.ravel())).asarray(), expected) < tolerance
    assert distance((op.H @ split(y)).asarray(), expected) < tolerance
    assert op.H.shape == op.shape[::-1] and op.H.H.dims == op.dims
    assert pylops_mpi.utils.dottest(op, split(x.ravel()), split(y.ravel()), rtol=1e3 * tolerance)


@pytest.mark.skipif(SIZE == 1, reason="nothing is exchanged")
def test_a_band_exchanges_only_halos(monkeypatch):
    rng = np.random.default_rng(0)
    op = MPIStein([band(rng, 60, 60, 2, 2), np.eye(5)])
    assert isinstance(op._kernels[0], HaloKernel)
    assert isinstance(MPIStein([band(rng, 60, 60, 40, 40)])._kernels[0], TransposingKernel)
    sent = []

    class Counting(MPI.Intracomm):
        def Isend(self, buffer, *args):
            sent.append(buffer.size)
            return super().Isend(buffer, *args)

    monkeypatch.setattr(op._ranks, "comm", Counting(COMM))
    op @ split(np.ones(op.dims))
    assert sent == [2 * 5] * (1 if RANK in (0, SIZE - 1) else 2)


@pytest.mark.parametrize(
    ("layout", "rows"), [("slabs", 7), ("slabs", 10), ("flat", 7), ("flat", 11)]
)
def test_works_in_cgls(layout, rows):
    rng = np.random.default_rng(0)
    factors = [band(rng, rows, 7, 1, 1) + 4 * np.eye(rows, 7), random(rng, (5, 5)) + 4 * np.eye(5)]
    b, spread = random(rng, (rows, 5)), LAYOUTS[layout]
    op = MPIKroneckerProduct(factors)
    x = pylops_mpi.cgls(op, spread(b), spread(np.zeros((7, 5))), niter=200, tol=1e-24)[0]
    assert distance(x.asarray(), tikhonov(dense(KroneckerProduct, factors), b, 0)) < 1e-9


@pytest.mark.parametrize("rule", ["quadrature", "discrepancy", "picard", "gcv", "upre", "lcurve"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, complex])
def test_every_rule_matches_the_serial_solver(rule, dtype):
    b, rough = B.astype(dtype), dtype is np.float32 or rule not in ("quadrature", "discrepancy")
    # On ranks, Golub-Kahan never gives way to a decomposition.
    expected, serial = gkb_tikhonov(
        KroneckerProduct(FACTORS), b, NOISE, rule=rule, accelerate=False
    )
    x, info = gkb_tikhonov(MPIKroneckerProduct(FACTORS), split(b), NOISE, rule=rule)
    assert x.dtype == dtype and x.global_shape == B.shape
    # Over many steps, sums taken in another order lose orthogonality differently.
    assert distance(x.asarray(), expected) < (2e-2 if rough else 1e-9)
    assert info.mu == pytest.approx(serial.mu, rel=5e-2 if rough else 1e-9)
    assert len(set(COMM.allgather((info.mu, info.iterations, info.residual_norm)))) == 1


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_correlated_noise_is_found_across_ranks(layout):
    factors, truth = (
        [gaussian_toeplitz(n, 7, 2) for n in (60, 50)],
        np.outer(np.hanning(60), np.r_[:50]),
    )
    b = add_noise(KroneckerProduct(factors) @ truth, 0.05, 0, correlation=0.6)[0]
    expected, serial = gkb_tikhonov(KroneckerProduct(factors), b)
    x, info = gkb_tikhonov(MPIKroneckerProduct(factors), layout(b))
    assert info.assumed["correlation"] == serial.assumed["correlation"] == 0.6
    assert distance(x.asarray().ravel(), expected.ravel()) < 2e-2


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(
    "options", [{}, {"reorth": True}, {"max_memory": 500 * RANK}, {"xtol": 0.01}]
)
def test_options_and_layouts(layout, options):
    x0, b = np.full(B.shape, 0.4), layout(B)
    expected, serial = gkb_tikhonov(KroneckerProduct(FACTORS), B, NOISE, x0=x0, **options)
    x, info = gkb_tikhonov(MPIKroneckerProduct(FACTORS), b, NOISE, x0=split(x0), **options)
    assert distance(x.asarray(), expected) < 1e-9 and info.iterations == serial.iterations
    assert distance(b.asarray(), B) == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [2, 9])
def test_dense_first_factor_and_idle_ranks(kind, rows):
    rng = np.random.default_rng(0)
    factors = [random(rng, (n, n), complex) for n in (rows, 4)]
    b = random(rng, (rows, 4))
    x = gkb_tikhonov(KINDS[kind](factors), split(b), mu=0.5)[0]
    assert distance(x.asarray(), tikhonov(dense(kind, factors), b, 0.5)) < 1e-7


@pytest.mark.parametrize("dtype", [float, complex])
def test_operators_of_pylops_mpi(dtype):
    rng = np.random.default_rng(0)
    blocks = [random(rng, (6, 4)) for _ in range(SIZE)]
    own = [pylops.MatrixMult(blocks[RANK])]
    derivative = pylops_mpi.MPIFirstDerivative(B.shape)
    smooth = MPIKroneckerProduct(FACTORS)
    cases = [
        (pylops_mpi.MPIBlockDiag(own), scipy.linalg.block_diag(*blocks), Partition.SCATTER),
        (pylops_mpi.MPIVStack(own), np.vstack(blocks), Partition.SCATTER),
        (pylops_mpi.MPIVStack(own).H, np.vstack(blocks).T, Partition.BROADCAST),
        (
            derivative @ smooth.H,
            pylops.FirstDerivative(B.shape, axis=0).todense() @ dense(KroneckerProduct, FACTORS),
            Partition.SCATTER,
        ),
    ]
    for op, matrix, partition in cases:
        b = random(rng, len(matrix), dtype)
        x = gkb_tikhonov(op, split(b, partition=partition), mu=0.1)[0]
        assert distance(x.asarray(), tikhonov(matrix, b, 0.1)) < 1e-7


@pytest.mark.parametrize("dtype", [float, complex])
def test_stacked_operators(dtype):
    rng = np.random.default_rng(0)
    blocks = [random(rng, (6, 4)) for _ in range(SIZE)]
    tall = pylops_mpi.MPIVStack([pylops.MatrixMult(blocks[RANK])])
    gradient = pylops_mpi.MPIGradient((9, 4))
    slopes = np.vstack([pylops.FirstDerivative((9, 4), axis=n).todense() for n in (0, 1)])
    parts = [random(rng, (9, 4), dtype) for _ in range(2)]
    b = pylops_mpi.StackedDistributedArray([split(part).ravel() for part in parts])
    x = gkb_tikhonov(gradient, b, mu=0.1)[0]
    assert distance(x.asarray(), tikhonov(slopes, np.ravel(parts), 0.1)) < 1e-7

    # Here the solution is a stack too, and one of its parts is broadcast.
    op = pylops_mpi.MPIStackedBlockDiag([tall, MPIKroneckerProduct(FACTORS)])
    matrix = scipy.linalg.block_diag(np.vstack(blocks), dense(KroneckerProduct, FACTORS))
    data = random(rng, len(matrix), dtype)
    b = pylops_mpi.StackedDistributedArray([split(part) for part in np.split(data, [6 * SIZE])])
    x = gkb_tikhonov(op, b, mu=0.1)[0]
    expected = tikhonov(matrix, data, 0.1)
    assert distance(x.asarray(), expected) < 1e-7
    again = gkb_tikhonov(op, b, mu=0.1, x0=x)[0]
    assert distance(again.asarray(), tikhonov(matrix, data, 0.1, expected)) < 1e-7


def test_a_column_comes_back_and_a_plain_array_is_refused():
    op = MPIKroneckerProduct(FACTORS)
    x = gkb_tikhonov(op, split(B.reshape(-1, 1)), NOISE)[0].asarray()
    assert x.shape == (B.size, 1)
    assert distance(x, gkb_tikhonov(KroneckerProduct(FACTORS), B, NOISE)[0]) < 1e-9
    with pytest.raises(TypeError, match="to_dist"):
        op @ B


def test_bad_input_on_one_rank_raises_on_all():
    op, is_last = MPIKroneckerProduct(FACTORS), RANK == SIZE - 1
    b = split(B)
    b.local_array[0, 0, 0] = np.nan if is_last else 0
    with pytest.raises(ValueError, match="b contains NaN"):
        gkb_tikhonov(op, b, NOISE)
    with pytest.raises(ValueError, match="noise_norm"):
        gkb_tikhonov(op, split(B), -1 if is_last else NOISE)
    with pytest.raises(TypeError, match="DistributedArray"):
        gkb_tikhonov(op, B if is_last else b, NOISE)
    with pytest.raises(TypeError, match="callback"):
        gkb_tikhonov(op, split(B), NOISE, callback=3 if is_last else None)
    with pytest.raises(ValueError, match="NaN"):
        MPIStein([[[np.nan if is_last else 1]]])
    if SIZE > 1:
        with pytest.raises(ValueError, match="different options"):
            gkb_tikhonov(op, split(B), NOISE + RANK)
        with pytest.raises(ValueError, match="different factors"):
            MPIStein([[[RANK]]])


def test_only_rank_0_prints_and_one_rank_may_watch(capsys):
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        watch = seen.append if RANK == 0 else None
        op = MPIKroneckerProduct(FACTORS)
        info = gkb_tikhonov(op, split(B), NOISE, maxiter=2, show=True, callback=watch)[1]
    assert info.status is Status.MAXITER and len(seen) == 2 * (RANK == 0)
    assert bool(capsys.readouterr().out) == (RANK == 0)


@pytest.mark.skipif(SIZE == 1, reason="one rank agrees with itself")
@pytest.mark.parametrize("comm", [lambda: COMM.Split(RANK), lambda: COMM.Split(0, -RANK)])
def test_data_on_another_communicator_is_refused(comm):
    op, comm = MPIKroneckerProduct(FACTORS), comm()
    b = split(B.ravel(), base_comm=comm)
    for call in (
        lambda: op @ b,
        lambda: op.rmatvec(b),
        lambda: gkb_tikhonov(op, b, NOISE),
        lambda: gkb_tikhonov(2 * op, b, NOISE),
        lambda: gkb_tikhonov(op, split(B), NOISE, x0=b),
    ):
        with pytest.raises(ValueError, match="communicator"):
            call()
    own = 2 * MPIKroneckerProduct(FACTORS, base_comm=comm)
    expected = tikhonov(2 * dense(KroneckerProduct, FACTORS), B, 0.1)
    assert distance(gkb_tikhonov(own, b, mu=0.1)[0].asarray(), expected) < 1e-7


def test_a_copy_of_the_communicator_is_the_same_ranks():
    result = MPIKroneckerProduct(FACTORS) @ split(B, base_comm=COMM.Dup())
    assert distance(result.asarray(), by_tensordot(KroneckerProduct, FACTORS, B)) < 1e-14


def test_masks_are_refused():
    mask = list(range(SIZE))
    with pytest.raises(ValueError, match="mask"):
        MPIKroneckerProduct(FACTORS) @ split(B, mask=mask)
    blocks = pylops_mpi.MPIBlockDiag([pylops.Identity(3)], mask=mask)
    for op in (blocks, 2 * blocks.H):
        with pytest.raises(ValueError, match="mask"):
            gkb_tikhonov(op, split(np.ones(3 * SIZE)), mu=0.1)


@pytest.mark.skipif(SIZE == 1, reason="one rank agrees with itself")
@pytest.mark.parametrize(
    "factor",
    [
        scipy.sparse.eye_array(3, k=1 - 2 * (RANK % 2)),
        [[1e-60 * (1 + RANK)]],
        [[1e60 * (1 + RANK)]],
        pylops.Diagonal(np.full(2100, 1.0 + RANK)),
    ],
)
def test_factors_that_differ_in_any_way_are_refused(factor):
    with pytest.raises(ValueError, match="different factors"):
        MPIKroneckerProduct([np.eye(2), factor])


@pytest.mark.parametrize("names", [("_matvec", "_rmatvec"), ("matvec", "rmatvec")])
def test_overrides_are_respected(names):
    def tripled(name):
        return lambda self, x: getattr(MPIKroneckerProduct, name)(self, x) * 3

    op = type("Tripled", (MPIKroneckerProduct,), {name: tripled(name) for name in names})(FACTORS)
    matrix = 3 * dense(KroneckerProduct, FACTORS)
    for layout in LAYOUTS.values():
        assert distance((op @ layout(B)).asarray(), matrix @ B.ravel()) < 1e-14
    assert (
        distance(gkb_tikhonov(op, split(B), mu=0.1)[0].asarray(), tikhonov(matrix, B, 0.1)) < 1e-7
    )


def test_axes_of_length_one_need_not_match():
    op, expected = MPIKroneckerProduct([*FACTORS, [[1.0]]]), KroneckerProduct(FACTORS) @ B
    assert distance((op @ split(B)).asarray(), expected) < 1e-14
    x = gkb_tikhonov(op, split(B), mu=0.1)[0].asarray()
    assert x.shape == B.shape
    assert distance(x, tikhonov(dense(KroneckerProduct, FACTORS), B, 0.1)) < 1e-7


@pytest.mark.parametrize(
    ("factor", "options", "status"),
    [
        (np.diag(np.arange(23.0)), {"mu": 0}, Status.SINGULAR),
        (np.diag(np.arange(23.0)), {"mu": 1e-22}, Status.INACCURATE),
        (np.eye(23) / 100 + 1, {}, Status.OVERDAMPED),
    ],
)
def test_ranks_reach_one_verdict(factor, options, status):
    with pytest.warns(ConvergenceWarning):
        info = gkb_tikhonov(
            MPIKroneckerProduct([factor, np.eye(10), np.eye(3)]), split(B), **options
        )[1]
    assert info.status is status


@pytest.mark.parametrize(
    ("rows", "options", "penalty"),
    [
        (23, {"noise_norm": NOISE}, None),
        (23, {"mu": 0.05}, "curvature"),
        (23, {"noise_norm": NOISE}, "gradient"),
        (4, {}, "curvature"),
    ],
)
def test_penalties_and_weights_match_the_serial_solver(rows, options, penalty):
    factors, rng = [FACTORS[0][:rows, :rows], *FACTORS[1:]], np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, (rows, 10, 3)) * (rng.random((rows, 10, 3)) < 0.8)
    weights[: rows // 2] *= rows == 23  # a rank without data
    b = np.where(weights > 0, B[:rows], np.nan)
    expected, serial = gkb_tikhonov(
        KroneckerProduct(factors), b, penalty=penalty, weights=weights, **options
    )
    for given in (weights, split(weights)):
        x, info = gkb_tikhonov(
            MPIKroneckerProduct(factors), split(b), penalty=penalty, weights=given, **options
        )
        assert distance(x.asarray(), expected) < (1e-6 if "mu" in options else 2e-2)
        assert info.mu == pytest.approx(serial.mu, rel=0.2)


def test_penalty_on_an_operator_of_pylops_mpi():
    op, b = pylops_mpi.MPIFirstDerivative(B.shape), split(B).ravel()
    x, info = gkb_tikhonov(op, b, mu=0.1, penalty="gradient")
    expected = gkb_tikhonov(pylops.FirstDerivative(B.shape, 0), B, mu=0.1, penalty="gradient")[0]
    assert distance(x.asarray(), expected) < 1e-6 and "null vector" in info.message
    with pytest.raises(TypeError, match="'gradient' or 'curvature'"):
        gkb_tikhonov(op, b, penalty=np.eye(B.size))


def test_the_other_solvers_run_on_one_machine():
    with pytest.raises(TypeError, match="one machine"):
        solve(MPIKroneckerProduct(FACTORS), split(B))
    with pytest.raises(TypeError, match="gkb_tikhonov"):
        spectral_tikhonov(MPIKroneckerProduct(FACTORS), split(B))
