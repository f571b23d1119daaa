"""The language of the compiled loops, against NumPy."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

pytest.importorskip("numba")

from pylops_tensor._kernels.fused.compiler import Loop
from pylops_tensor._kernels.fused.tracing import SumOfSquares, entries, where


def fold(x, out, sums, level, may_overlap, row):
    squares = SumOfSquares()
    for j in entries(x.shape[1], may_overlap):
        out[row][j] = where(x[row][j] < level, level - x[row][j], x[row][j] / 4)
        squares.add(x[row][j])
    sums[row] = squares.result()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("may_overlap", [False, True])
def test_every_length_and_nothing_beyond_it(dtype, may_overlap):
    for size in range(40):
        x = np.random.default_rng(size).normal(size=(4, size)).astype(dtype)
        out, sums = np.full_like(x, 7), np.full(4, 7.0)
        Loop(fold).on(x, out).on(sums, 0.5, may_overlap)(slice(1, 3))
        np.testing.assert_array_equal(out[1:3], np.where(x < 0.5, 0.5 - x, x / 4)[1:3])
        assert (out[::3] == 7).all() and (sums[::3] == 7).all()
        if not may_overlap:
            np.testing.assert_allclose(sums[1:3], np.sum(x[1:3].astype(float) ** 2, 1), rtol=1e-14)


def test_threads_compile_and_run_at_once():
    def run(power):
        def body(x, i):
            for _ in range(power):
                x[i] *= 2

        Loop(body).on(x := np.ones(3))(slice(0, 3))
        return x[2]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == [2**n for n in range(8)]


def test_deep_copy_works_on_its_own_arrays():
    def double(x, i):
        x[i] *= 2

    twin = copy.deepcopy(Loop(double).on(x := np.ones(3)))
    twin(slice(0, 3))
    assert (x == 1).all() and (twin.arguments[0] == 2).all()


def test_misuse_is_refused():
    def branches(x, i):
        if x[i] < 0:
            x[i] = 0

    with pytest.raises(TypeError, match="only when the loop runs"):
        Loop(branches).on(np.ones(3))(slice(0, 3))
    with pytest.raises(ValueError, match="contiguous"):
        Loop(branches).on(np.ones(6)[::2])
