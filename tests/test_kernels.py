"""Both engines against dense references, over structures, shapes and number types."""

import functools

import numpy as np
import pytest
import scipy.sparse
from references import ENGINES, HAS_NUMBA, KINDS, band, by_tensordot, distance, random

from pylops_tensor import KroneckerProduct, ModeProduct, Stein, Sylvester
from pylops_tensor._kernels import vectors
from pylops_tensor._kernels.factor import Factor, Structure
from pylops_tensor._kernels.fused import DensePlan, FusedPlan


def random_factor(rng, rows, columns):
    choice = rng.integers(8)
    if choice == 0:
        return np.eye(rows, columns)
    if choice == 1:
        return band(rng, rows, columns, 0, 0)
    if choice == 2:
        return random(rng, (rows, columns))
    if choice == 3:
        return random(rng, (rows, columns)) * (rng.random((rows, columns)) < 0.03)
    return band(rng, rows, columns, rng.integers(-2, 6), rng.integers(0, 6))


def check(kind, factors, engine, rng, dtype=float):
    op = kind(factors, engine=engine, dtype=np.finfo(dtype).dtype)
    eps = float(np.finfo(dtype).eps)
    factors = [scipy.sparse.csr_array(f) if len(f) > 400 else f for f in factors]  # for speed
    adjoints = [factor.conj().T for factor in factors]
    for applied, matrices in ((op, factors), (op.H, adjoints)):
        x = random(rng, applied.dims, dtype)
        expected, result = by_tensordot(kind, matrices, x), applied @ x
        assert result.dtype == dtype
        size = np.linalg.norm(expected) + np.linalg.norm(x)
        assert np.linalg.norm(result - expected) <= 50 * eps * size

    # The fused step, in place.
    x, y = random(rng, op.dims, dtype), random(rng, op.shape[0], dtype)
    expected = 0.3 * by_tensordot(kind, factors, x).ravel() - 1.7 * y
    squares = op._forward.update(x.ravel(), y, 0.3, y, -1.7)
    assert distance(y, expected) <= 50 * eps
    assert squares == pytest.approx(np.linalg.norm(expected) ** 2, rel=100 * eps)
    return op


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(50))
def test_random_structures_and_shapes(kind, engine, seed):
    rng = np.random.default_rng(seed)
    lengths = [1, 2, 3, 4, 7, 9, 16, 33, 50, 70, 131]
    dims = rng.choice(lengths, rng.integers(1, 5))
    while dims.prod() > 2e5:
        dims[dims.argmax()] //= 3
    rows = (
        np.maximum(dims + rng.integers(-4, 5, dims.size), 1) if kind is KroneckerProduct else dims
    )
    factors = [random_factor(rng, *shape) for shape in zip(rows, dims, strict=True)]
    check(kind, factors, engine, rng, [float, np.float32, complex][seed % 3])


@functools.lru_cache(2)
def long_bands(dims, extra):
    rng = np.random.default_rng(1)
    return [band(rng, n, n + extra * (n > 3), 2, 5) for n in dims]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "dims",
    [(130, 1100, 3), (41, 150, 33), (3, 200, 500), (9, 60, 90, 3), (301, 2500), (6, 7, 2100)],
)
def test_several_strips_slabs_and_threads(kind, engine, dtype, dims):
    factors = long_bands(dims, 4 if kind is KroneckerProduct else 0)
    op = check(kind, factors, engine, np.random.default_rng(0), dtype)
    assert isinstance(op._forward.plan(np.dtype(dtype)), FusedPlan) == (engine == "numba")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("ratio", [0.5, 0.37, 2])
def test_sloping_bands(engine, axis, ratio):
    rng = np.random.default_rng(0)
    dims = [6, 7, 3]
    dims[axis] = 400
    row, column = np.indices((int(400 * ratio), 400))
    factor = random(rng, row.shape) * (abs(row / ratio - column) < 3)
    x = random(rng, dims)
    expected = np.moveaxis(np.tensordot(factor, x, (1, axis)), 0, axis)
    assert distance(ModeProduct(factor, dims, axis, engine=engine) @ x, expected) < 1e-14


@pytest.mark.parametrize("engine", ENGINES)
def test_large_factors_do_not_overflow_in_the_padding(engine):
    rng = np.random.default_rng(0)
    check(Stein, [1e3 * band(rng, n, n, 2, 2) for n in (400, 21, 5)], engine, rng, np.float32)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_structure_is_found_in_any_storage(convert):
    rng = np.random.default_rng(0)
    cases = {
        Structure.IDENTITY: np.eye(200),
        Structure.DIAGONAL: band(rng, 200, 200, 0, 0),
        Structure.BANDED: band(rng, 200, 210, 3, 7),
        Structure.SPARSE: (rng.random((200, 200)) < 0.01) * 1.0,
        Structure.DENSE: random(rng, (200, 200)),
    }
    for structure, matrix in cases.items():
        assert Factor(convert(matrix)).structure is structure


@pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")
def test_auto_compiles_for_large_tensors_only():
    def is_fused(n):
        op = Sylvester([band(np.random.default_rng(0), n, n, 1, 1)] * 2)
        return isinstance(op._forward.plan(op.dtype), FusedPlan)

    assert is_fused(600) and not is_fused(60)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e300), ("f8", 1e-300), ("f4", 1e35), ("f4", 1e-35), ("c8", 1e30)]
)
def test_norm_at_extreme_scales(dtype, scale):
    x = np.full(10_000, scale, dtype)
    assert vectors.norm(x) == pytest.approx(100 * scale, rel=1e-6, abs=0)


def test_single_precision_norm_of_a_long_vector():
    x = np.full(2**24, 0.1, np.float32)
    assert vectors.norm(x) == pytest.approx(2**12 * float(x[0]), rel=1e-6)


@pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("dims", [(61, 50, 53), (49, 130), (3, 70, 17, 64), (97,)])
def test_dense_factors_of_moderate_order(kind, dtype, dims):
    rng = np.random.default_rng(0)
    factors = [random(rng, (n + 3 * (kind is KroneckerProduct), n)) / n**0.5 for n in dims]
    op = check(kind, factors, "numba", rng, dtype)
    assert isinstance(op._forward.plan(np.dtype(dtype)), DensePlan)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(12))
def test_colour_planes_first(engine, seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    dims = [rng.integers(1, 5), rng.integers(5, 40), *[(131,), (30, 3), (9, 9, 2)][seed // 3 % 3]]
    rows = np.maximum(dims + rng.integers(-2, 2, len(dims)) * (kind is KroneckerProduct), 1)
    check(kind, [band(rng, *shape, 2, 3) for shape in zip(rows, dims, strict=True)], engine, rng)
    check(
        kind,
        [np.eye(n) if i < 2 else band(rng, n, n, 1, 1) for i, n in enumerate(dims)],
        engine,
        rng,
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
def test_single_precision_factors_keep_the_digits_of_double_data(kind, engine):
    rng, dims = np.random.default_rng(0), (17, 201, 3)
    factors, x = [band(rng, n, n, 2, 2).astype("f4") for n in dims], random(rng, dims)
    expected = kind([factor.astype(float) for factor in factors], engine=engine) @ x
    assert distance(kind(factors, engine=engine) @ x, expected) < 1e-14
