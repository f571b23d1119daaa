"""What every solver promises. One table of solvers drives all of it."""

import functools
import itertools
import pickle
import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg as spla
from references import dense, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    Status,
    Sylvester,
    gkb_tikhonov,
    hessenberg_tikhonov,
    spectral_tikhonov,
)
from pylops_tensor.problems import add_noise, gaussian_toeplitz

GKB = {
    "quadrature": gkb_tikhonov,
    "discrepancy": functools.partial(gkb_tikhonov, rule="discrepancy"),
    "reorth": functools.partial(gkb_tikhonov, reorth=True),
    "two-pass": functools.partial(gkb_tikhonov, max_memory=0),
}
ITERATIVE = GKB | {
    "HT": hessenberg_tikhonov,
    "FHT": functools.partial(hessenberg_tikhonov, flexible=True),
}
ALL = ITERATIVE | {"spectral": spectral_tikhonov}


def over(solvers):
    return pytest.mark.parametrize("solve", solvers.values(), ids=solvers)


FACTORS = [gaussian_toeplitz(n, 4, 1.0) for n in (12, 9, 3)]
OP, MATRIX = KroneckerProduct(FACTORS), dense(KroneckerProduct, FACTORS)
TRUTH = np.random.default_rng(0).random(OP.dims)
B, NOISE = add_noise(OP @ TRUTH, 0.02, rng=1)
B.flags.writeable = False
# Without reorthogonalisation, a change in the rounding errors moves the iterate by up to this.
DRIFT = 3e-5


def failing(solve, *args, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        x, info = solve(*args, **options)
    assert not info.converged and info.status != 0 and np.isfinite(x).all()
    assert str(caught[0].message) == info.message and caught[0].filename == __file__
    return x, info


@over(ALL)
@pytest.mark.parametrize("eta", [1.0, 1.01, 1.5])
def test_true_residual_lies_in_the_band(solve, eta):
    x, info = solve(OP, B, NOISE, eta)
    residual = np.linalg.norm(MATRIX @ x.ravel() - B.ravel())
    assert info.converged and info.status == 0 and x.shape == OP.dims
    assert NOISE * (1 - 1e-6 * (eta == 1)) <= residual <= eta * NOISE
    assert info.residual_norm == pytest.approx(residual, rel=1e-12)
    assert info.damp**2 == pytest.approx(info.mu) and distance(x, TRUTH) < 0.5
    assert all(len(column) == info.iterations for column in info.history.values())
    assert pickle.loads(pickle.dumps(info)).mu == info.mu


@over(ALL)
def test_forms_of_b(solve, tmp_path):
    class Subclass(np.ndarray):
        pass

    expected = solve(OP, B, NOISE)[0]
    np.save(tmp_path / "b.npy", B)
    for b in [
        np.asfortranarray(B),
        np.repeat(B, 2, axis=1)[:, ::2],
        B.astype(">f8"),
        B.tolist(),
        B.view(Subclass),
        np.ma.array(B),
        np.load(tmp_path / "b.npy", mmap_mode="r"),
        B.ravel(),
        B.reshape(-1, 1),
    ]:
        x = solve(OP, b, NOISE)[0]
        assert type(x) is np.ndarray and x.shape == np.shape(b)
        np.testing.assert_array_equal(x.ravel(), expected.ravel())


@over(ALL)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_unsigned_data_and_guess(solve, dtype):
    b, x0 = np.round(250 * B).astype(dtype), np.full(OP.dims, 200, dtype)
    expected = solve(OP, b.astype(float), 260 * NOISE, x0=x0.astype(float))[0]
    np.testing.assert_array_equal(solve(OP, b, 260 * NOISE, x0=x0)[0], expected, strict=True)


@over(ALL)
def test_first_guess_shifts_the_problem(solve):
    x0 = np.full(OP.dims, 0.5)
    x0.flags.writeable = False
    expected = x0 + solve(OP, B - OP @ x0, NOISE)[0]
    assert distance(solve(OP, B, NOISE, x0=x0)[0], expected) < 1e-9


@over(ALL)
@pytest.mark.parametrize("op_type", ["f4", "f8"])
def test_single_precision_stays(solve, op_type):
    x, info = solve(KroneckerProduct(FACTORS, op_type), B.astype("f4"), NOISE)
    assert x.dtype == np.float32 and info.residual_norm <= 1.01 * NOISE
    assert distance(x, solve(OP, B, NOISE)[0]) < 5e-3


@over(ALL)
def test_complex_data_or_operator(solve):
    expected, phase = solve(OP, B, NOISE)[0], np.exp(0.7j)
    assert distance(solve(OP, phase * B, NOISE)[0], phase * expected) < DRIFT
    rotated = KroneckerProduct([phase * FACTORS[0], *FACTORS[1:]])
    assert distance(solve(rotated, B, NOISE)[0], expected / phase) < DRIFT


@over(ALL)
@pytest.mark.parametrize(
    ("dtype", "op_scale", "b_scale"),
    [
        *(("f8", *scales) for scales in [(1, 1e300), (1, 1e-300), (1e290, 1), (1e-290, 1)]),
        *(("f8", scale, scale) for scale in (1e250, 1e-250)),
        *(("f4", *scales) for scales in [(1, 1e37), (1, 1e-30), (1e30, 1), (1e-30, 1)]),
    ],
)
def test_any_scale(solve, dtype, op_scale, b_scale):
    expected, reference = solve(OP, B, NOISE)
    op = KroneckerProduct([op_scale * FACTORS[0], *FACTORS[1:]], dtype)
    x, info = solve(op, (b_scale * B).astype(dtype), b_scale * NOISE)
    tolerance = DRIFT if dtype == "f8" else 2e-2
    assert info.converged and distance(x.astype(float) * (op_scale / b_scale), expected) < tolerance
    assert info.damp / op_scale == pytest.approx(reference.damp, rel=tolerance)


@over(ALL)
@pytest.mark.parametrize("diagonal", [[2.0], [1.0] * 6, [1.0, 1, 3, 3, 3], [1.0, 2, 3]])
def test_exhausted_space_gives_the_exact_answer(solve, diagonal):
    op, b = KroneckerProduct([np.diag(diagonal)]), np.arange(1.0, len(diagonal) + 1)
    x, info = solve(op, b, 1e-10)
    assert distance(x, tikhonov(np.diag(diagonal), b, info.mu)) < 1e-10
    assert distance(solve(op, b, 0)[0], b / diagonal) < 1e-10


@over(ALL)
@pytest.mark.parametrize("x0", [None, TRUTH])
def test_nothing_to_solve(solve, x0):
    start = np.zeros(OP.dims) if x0 is None else x0
    for b, noise_norm in [(OP @ start, 0.1), (OP @ start, 0), (B, np.linalg.norm(B))]:
        x, info = solve(OP, b, noise_norm, x0=x0)
        np.testing.assert_array_equal(x, start, strict=True)
        assert info.status is Status.NOTHING_TO_SOLVE and info.converged and x is not x0
        assert info.iterations == 0 and not np.shares_memory(x, start)


@over(ALL)
@pytest.mark.parametrize("noise_norm", [0, 1e-3])
def test_unreachable_noise(solve, noise_norm):
    op, b = KroneckerProduct([np.diag([1.0, 2, 0, 3])]), np.array([1.0, 2, 0.5, 3])
    _, info = failing(solve, op, b, noise_norm)
    assert info.status is Status.NOISE_UNREACHABLE
    assert info.residual_norm == pytest.approx(0.5, rel=1e-2)
    x, info = failing(solve, op, [0, 0, 1.0, 0], noise_norm)
    assert info.status is Status.NOISE_UNREACHABLE and not x.any()


@over(ALL)
def test_noise_below_rounding_error(solve):
    op = Sylvester([factor + np.eye(len(factor)) for factor in FACTORS], "f4")
    assert failing(solve, op, B.astype("f4"), 1e-11)[1].status is Status.NOISE_UNREACHABLE


@over(ITERATIVE)
@pytest.mark.parametrize("maxiter", [0, 1])
def test_maxiter(solve, maxiter):
    x, info = failing(solve, OP, B, NOISE / 10, maxiter=maxiter)
    assert info.status is Status.MAXITER and info.iterations == maxiter
    assert info.residual_norm == pytest.approx(np.linalg.norm(MATRIX @ x.ravel() - B.ravel()))


@over(ITERATIVE)
@pytest.mark.parametrize("good_calls", [0, 3])
def test_operator_that_turns_to_nan(solve, good_calls):
    calls = iter(range(10**6))

    def matvec(x):
        return MATRIX @ x * (1 if next(calls) < good_calls else np.nan)

    op = spla.LinearOperator(MATRIX.shape, matvec, MATRIX.T.dot, dtype=float)
    assert failing(solve, op, B.ravel(), NOISE / 10)[1].status is Status.NON_FINITE


@over(GKB)
@pytest.mark.parametrize("wrong", [1.01 * MATRIX.T, np.roll(MATRIX.T, 1, 0), -MATRIX.T])
def test_wrong_adjoint(solve, wrong):
    op = spla.LinearOperator(MATRIX.shape, MATRIX.dot, wrong.dot, dtype=float)
    info = failing(solve, op, B.ravel(), NOISE)[1]
    assert info.status is Status.WRONG_ADJOINT and "pylops.utils.dottest" in info.message


def rude(matrix):
    """An operator that overwrites its input and reuses one output buffer."""
    buffer = np.empty(len(matrix))

    def apply(a, x):
        np.dot(a, x, out=buffer)
        x[:] = np.nan
        return buffer

    products = (functools.partial(apply, a) for a in (matrix, matrix.T))
    return spla.LinearOperator(matrix.shape, *products, dtype=float)


@over(ITERATIVE)
@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        scipy.sparse.coo_array,
        spla.aslinearoperator,
        rude,
        lambda a: (
            pylops.Identity(len(a)) @ (0.5 * pylops.MatrixMult(a.T).H + pylops.MatrixMult(a / 2))
        ),
        lambda a: pylops.VStack([pylops.MatrixMult(a[:100]), pylops.MatrixMult(a[100:])]),
    ],
)
def test_every_kind_of_operator(solve, convert, phase):
    x, _ = solve(convert(MATRIX), phase * B.ravel(), NOISE)
    assert distance(x, phase * solve(OP, B, NOISE)[0]) < DRIFT


@over(ITERATIVE)
def test_operator_that_returns_its_input(solve):
    x, info = solve(pylops.Identity(B.size), B.ravel(), NOISE)
    assert distance(x, B / (1 + info.mu)) < 1e-14


@over({name: solve for name, solve in ITERATIVE.items() if name != "two-pass"})
@pytest.mark.parametrize("x0", [None, np.full(OP.dims, 0.3)])
def test_xtol_and_callback(solve, x0):
    seen = []
    x, info = solve(OP, B, NOISE / 3, x0=x0, xtol=0.03, callback=seen.append)
    changes = [distance(new, old) for old, new in itertools.pairwise(seen)]
    assert info.converged and len(seen) == info.iterations and seen[0].shape == OP.dims
    assert changes[-1] <= 0.03 < min(changes[:-1])
    np.testing.assert_allclose(info.history["change"][1:], changes, rtol=1e-5)
    np.testing.assert_array_equal(seen[-1], x)


@over(ITERATIVE)
def test_progress(solve, capsys):
    info = solve(OP, B, NOISE, show=True)[1]
    printed = capsys.readouterr().out
    assert "324 rows" in printed and f"Iterations = {info.iterations}" in printed
    solve(OP, B, NOISE)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("solve", [gkb_tikhonov, ALL["HT"], ALL["FHT"], spectral_tikhonov])
@pytest.mark.parametrize("dtype", [float, complex])
def test_fixed_mu_is_tikhonov_or_says_so(solve, dtype):
    rng = np.random.default_rng(0)
    b, x0 = random(rng, OP.dims, dtype), random(rng, OP.dims, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, info = solve(OP, b, mu=0.01, x0=x0)
    assert info.mu == 0.01 and (info.converged or solve is ALL["FHT"])
    assert (distance(x, tikhonov(MATRIX, b, 0.01, x0)) < 1e-5) or not info.converged


@over({name: ITERATIVE[name] for name in ("quadrature", "reorth", "HT", "FHT")})
@pytest.mark.parametrize(
    ("matrix", "mu", "rtol"),
    [(np.array([[1.0, 1], [0, 0]]), 1e-8, 1e-6), (gaussian_toeplitz(40, 7, 2), 1e-4, 1e-2)],
)
def test_converged_means_within_rtol(solve, matrix, mu, rtol):
    b = add_noise(matrix @ (1 + np.hanning(len(matrix))), 0.01 * (len(matrix) > 2), rng=0)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, info = solve(matrix, b, mu=mu, rtol=rtol)
    assert info.converged == (distance(x, tikhonov(matrix, b, mu)) < rtol)


@over(ALL)
def test_best_iterate_of_a_singular_equation_stays_moderate(solve):
    difference = np.diff(np.eye(8), axis=0)
    op, b = Sylvester([difference.T @ difference] * 2), random(np.random.default_rng(0), (8, 8))
    x, info = failing(solve, op, b, 1e-3)
    assert info.residual_norm == pytest.approx(abs(b.sum()) / 8, rel=1e-2)
    assert np.linalg.norm(x) < 1e3


@pytest.mark.parametrize(
    "op",
    [
        1j * pylops.FirstDerivative(4),
        pylops.signalprocessing.FFT(4) @ pylops.FirstDerivative(4),
        KroneckerProduct([(1 + 1j) * np.eye(4)]) @ pylops.BlockDiag([pylops.Identity(2)] * 2),
    ],
)
def test_real_part_that_is_fed_complex_numbers_is_refused(op):
    with pytest.raises(TypeError, match="complex dtype"):
        gkb_tikhonov(op, np.ones(4), mu=0.1)


def test_wrong_adjoint_of_a_matrix_free_factor_is_refused():
    def shift(x):
        return x + np.roll(x, 1) / 2

    with pytest.raises(ValueError, match="dottest"):
        KroneckerProduct([spla.LinearOperator((2100, 2100), shift, shift, dtype=float)])


def spoiled(value):
    b = B.copy()
    b[3, 4, 1] = value
    return b


@over(ALL)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": spoiled(np.nan)}, "b contains NaN"),
        ({"b": spoiled(np.inf)}, "b contains NaN or infinity"),
        ({"b": np.ma.masked_invalid(spoiled(np.nan))}, "masked"),
        ({"b": list(np.ma.masked_greater(B, 0.3))}, "masked"),
        ({"b": B.T}, "transpose"),
        ({"b": B[1:]}, "has shape"),
        ({"b": "data"}, "numbers"),
        ({"x0": B.T}, "x0 has shape"),
        ({"x0": spoiled(np.nan)}, "x0 contains NaN"),
        ({"noise_norm": -1}, "noise_norm"),
        ({"noise_norm": np.nan}, "noise_norm"),
        ({"noise_norm": np.inf}, "noise_norm"),
        ({"noise_norm": [1, 2]}, "noise_norm"),
        ({"eta": 0.99}, "eta"),
        ({"rule": "magic"}, "Unknown rule"),
        ({"mu": 0.1}, "only one"),
        ({"noise_norm": None, "mu": 0.1, "rule": "gcv"}, "only one"),
        ({"noise_norm": None, "mu": -1, "rule": None}, "mu must be"),
        ({"noise_norm": None, "rule": "discrepancy"}, "needs noise_norm"),
    ],
)
def test_refusals(solve, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"op": OP, "b": B, "noise_norm": NOISE} | options)


@over(ITERATIVE)
@pytest.mark.parametrize("name", ["maxiter", "xtol", "rtol", "max_memory", "callback"])
def test_refused_limits(solve, name):
    with pytest.raises((ValueError, TypeError), match=name):
        solve(OP, B, NOISE, **{name: -1})


class ForwardOnly(pylops.LinearOperator):
    def _matvec(self, x):
        return 2 * x


@pytest.mark.parametrize(
    "op",
    [
        spla.LinearOperator((3, 3), lambda x: 2 * x, dtype=float),
        pylops.FunctionOperator(lambda x: 2 * x, 3, 3),
        ForwardOnly(shape=(3, 3)),
    ],
)
def test_only_golub_kahan_needs_an_adjoint(op):
    with pytest.raises(TypeError, match="no adjoint"):
        gkb_tikhonov(op, np.ones(3), 0.1)
    assert distance(hessenberg_tikhonov(op, np.ones(3), 0)[0], np.full(3, 0.5)) < 1e-10


@over(ALL)
def test_axes_of_length_one_need_not_match(solve):
    op, expected = KroneckerProduct([*FACTORS, [[1.0]]]), solve(OP, B, NOISE)[0]
    for each, b in ((op, B), (OP, B[None]), (op, B[:, None])):
        x = solve(each, b, NOISE, x0=np.zeros(OP.dims))[0]
        assert x.shape == b.shape and distance(x, expected) < DRIFT


@over(GKB)
@pytest.mark.parametrize("op", [OP, pylops.MatrixMult(MATRIX)])
def test_operator_whose_dims_is_an_integer(solve, op):
    x = solve(op.apply_columns([0, 5]), MATRIX[:, [0, 5]] @ [1, 2], 1e-12)[0]
    assert distance(x, [1, 2]) < 1e-9


@over(ALL)
def test_several_right_hand_sides_are_shown_a_way(solve):
    both = np.stack([B, 2 * B], axis=-1)
    with pytest.raises(ValueError, match=r"KroneckerProduct\(\[op, np.eye\(2\)\]\).*\(324, -1\)"):
        solve(OP, both, NOISE)
    x = solve(KroneckerProduct([OP, np.eye(2)]), both.reshape(324, -1), 5**0.5 * NOISE)[0]
    assert distance(x[:, 0], solve(OP, B, NOISE)[0]) < DRIFT


class Flagged:
    """Like astropy's NDData: the mask is an attribute, and conversion drops it."""

    def __init__(self, mask):
        self.mask = mask

    def __array__(self, dtype=None, copy=None):
        return B


@over(ALL)
def test_masks_that_are_not_numpys(solve):
    dask = pytest.importorskip("dask.array")
    expected = solve(OP, B, NOISE)[0]
    for level in (0.3, 99):
        lazy = dask.ma.masked_greater(dask.from_array(B, 6), level)
        for b in (lazy, list(lazy), Flagged(level < B)):
            if level < B.max():
                with pytest.raises(ValueError, match="masked"):
                    solve(OP, b, NOISE)
            else:
                np.testing.assert_array_equal(solve(OP, b, NOISE)[0], expected)
