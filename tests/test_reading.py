"""PyLops' own operators on our kernels, against the matrices that PyLops itself gives."""

import gc
import weakref

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg as spla
from pylops.signalprocessing import FFT, Convolve1D, Convolve2D, ConvolveND
from references import HAS_NUMBA, band, distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    KroneckerProduct,
    ModeProduct,
    Status,
    Stein,
    Sylvester,
    condition_bounds,
    gkb_tikhonov,
    hessenberg_tikhonov,
    spectral_tikhonov,
)
from pylops_tensor._kernels import convolution
from pylops_tensor._operators.reading import Unread, read
from pylops_tensor._structure.expressions import leaves

RNG = np.random.default_rng(0)
BELL = np.exp(-(np.arange(-3, 4) ** 2) / 3) / 3
DISC = 1.0 * (np.hypot(*np.indices((5, 5)) - 2) <= 2) / 13
SMALL, LARGE = (9, 8, 3), (150, 130, 3)


@pytest.fixture(autouse=True)
def _same_draws_in_any_order():
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def symmetric(n):
    return scipy.sparse.diags_array([0.2, 0.5, 0.2], offsets=[-1, 0, 1], shape=(n, n))


def gaussian(d):
    return Convolve2D(d, np.outer(BELL, BELL), (3, 3), axes=(0, 1))


def every_other(d, axis):
    return pylops.Restriction(d, np.arange(d[axis])[::-2], axis)


# Each of these is a multiple of one formula with factors that can be diagonalised.
DIAGONALISABLE = {
    "separable": gaussian,
    "off-centre": lambda d: Convolve2D(d, np.outer([1, 2, 3, 4], [5, 1]), (1, 0), axes=(0, 1)),
    "3-D": lambda d: ConvolveND(
        d, np.einsum("i,j,k", BELL, [1, 2], [3, 1, 1]), (2, 1, 1), (0, 1, 2)
    ),
    "complex filter": lambda d: Convolve1D(d, np.array([1, 2j, 3]), 1, 1, dtype=complex),
    "Stein": lambda d: pylops.Identity(d) - Convolve1D(d, BELL, 3, 0) @ Convolve1D(d, BELL, 3, 1),
    "smoothing": lambda d: pylops.Smoothing1D(3, d, 0) @ pylops.Smoothing2D((5, 3), d, (0, 1)),
    "first": lambda d: pylops.FirstDerivative(d, 1, 0.3, "centered", True, 5),
    "second": lambda d: pylops.SecondDerivative(d, 0, 2, "forward") + pylops.Identity(d),
    "matrix": lambda d: pylops.MatrixMult(band(RNG, d[0] + 2, d[0], 1, 2), d[1:]),
    "Kronecker": lambda d: pylops.Kronecker(
        pylops.Roll(d[0]), pylops.MatrixMult(symmetric(d[1] * 3))
    ),
    "restricted": lambda d: every_other(d, 1) @ gaussian(d),
    "weighted": lambda d: pylops.Diagonal(1 + RNG.random(d[1]), d, 1) @ gaussian(d).H,
    "multiple": lambda d: -2 * Stein(list(map(symmetric, d))),
    "complex multiple": lambda d: (1 + 2j) * Sylvester(list(map(symmetric, d))),
    "shifted product": lambda d: (
        KroneckerProduct(list(map(symmetric, d))) + 0.1 * pylops.Identity(d)
    ),
    "shifted sum": lambda d: (
        pylops.Identity(int(np.prod(d))) - 0.1 * Sylvester(list(map(symmetric, d)))
    ),
    "two axes": lambda d: ModeProduct(symmetric(d[0]), d, 0) + 2 * ModeProduct(symmetric(3), d, 2),
    "normal equations": lambda d: gaussian(d).T @ gaussian(d) + 0.3 * pylops.Identity(d),
    "of a gradient": lambda d: pylops.Gradient(d).H @ pylops.Gradient(d) + pylops.Identity(d),
    "power": lambda d: gaussian(d) ** 2,
    "cropping": lambda d: pylops.Identity((d[0] - 2, d[1] - 1, 3), d),
}
READABLE = DIAGONALISABLE | {
    "disc": lambda d: Convolve2D(d, DISC, (2, 2), axes=(0, 1)),
    "lopsided": lambda d: Convolve2D(d, random(RNG, (4, 3)), (3, 0), axes=(1, 2)),
    "complex disc": lambda d: Convolve2D(d, DISC + 1j * np.eye(5), (2, 1), (0, 1), dtype=complex),
    "Laplacian": lambda d: pylops.Laplacian(d, (0, 1), (1, 2), (1, 0.5), edge=True),
    "gradient": lambda d: pylops.Gradient(d, (1, 2, 3), kind="forward"),
    "samples": lambda d: (
        pylops.Restriction(int(np.prod(d)), [*range(0, np.prod(d), 3), 0]) @ gaussian(d)
    ),
    "divergence": lambda d: pylops.Gradient(d).H,
    "masked": lambda d: pylops.Diagonal(1.0 * (RNG.random(d) < 0.5)) @ gaussian(d),
    "two products": lambda d: gaussian(d) + KroneckerProduct(list(map(symmetric, d))),
    "sum with a disc": lambda d: (
        2 * Convolve2D(d, DISC, (2, 2), (0, 1)) - pylops.Laplacian(d, (0, 1))
    ),
}
MIXED = {
    "rolled": lambda d: gaussian(d) @ pylops.Roll(d, 0) + 0.5 * pylops.Identity(d),
    "stacked": lambda d: pylops.VStack([gaussian(d), pylops.Flip(d, 1)]),
}


def products(expression, x):
    out, y = np.empty(expression.shape[0], x.dtype), np.ones(expression.shape[0], x.dtype)
    squares = expression.update(x, out, 0.5, y, -2.0)
    assert squares == pytest.approx(np.linalg.norm(out) ** 2)
    return 2 * (out + 2)


@pytest.mark.parametrize("name", READABLE)
@pytest.mark.parametrize("expand", [False, True])
def test_what_is_read_is_the_operator(name, expand):
    op = READABLE[name](SMALL)
    expression, matrix = read(op, expand), op.todense()
    assert not any(isinstance(leaf, Unread) for leaf in leaves(expression))
    x, y = (random(RNG, n, complex) for n in op.shape[::-1])
    assert distance(products(expression, x), matrix @ x) < 1e-13
    assert distance(products(expression.adjoint(), y), matrix.conj().T @ y) < 1e-13


@pytest.mark.parametrize(
    "is_direct",
    [False, pytest.param(True, marks=pytest.mark.skipif(not HAS_NUMBA, reason="needs numba"))],
)
@pytest.mark.parametrize("seed", range(25))
def test_convolutions_of_any_shape(is_direct, seed, monkeypatch):
    monkeypatch.setattr(convolution.Convolution, "is_direct", is_direct)
    rng, dtype = np.random.default_rng(seed), [float, np.float32, complex][seed % 3]
    dims, dimsd, widths = rng.integers(1, [[9], [9], [6]], (3, rng.integers(1, 4)))
    dims[-1] += 4200 * (seed % 5 == 0)
    origin = rng.integers(0, widths)
    dimsd = np.where((widths > 1) | (seed % 2 == 0), dims + dimsd - 4, dims).clip(1)
    weights, x = random(rng, widths) * (rng.random(widths) < 0.8), random(rng, dims, dtype)
    padded = np.pad(x, [(o, 15) for o in origin])
    windows = np.lib.stride_tricks.sliding_window_view(padded, widths)[tuple(map(slice, dimsd))]
    expected = np.tensordot(windows, weights, len(dims)).ravel()
    blur = convolution.Convolution(weights, *(tuple(map(int, v)) for v in (origin, dims, dimsd)))
    blur.update(x.ravel(), out := np.empty(expected.size, dtype), 1.0, None, 0.0)
    np.testing.assert_allclose(out, expected, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", READABLE | MIXED)
def test_large_operator_gives_the_answer_of_its_own_products(name, capsys):
    op = (READABLE | MIXED)[name](LARGE)
    b = random(RNG, op.shape[0])
    mu = np.linalg.norm(op.H @ b) ** 2 / b.size
    expected = gkb_tikhonov(op, b, mu=mu, accelerate=False, show=True)[0]
    assert "by the operator's own products\n" in capsys.readouterr().out
    op.reset_count()
    x, info = gkb_tikhonov(op, b, mu=mu, show=True)
    assert ("own products" in capsys.readouterr().out) == (name in MIXED)
    assert op.matvec_count == 2 and distance(x, expected) < 1e-7
    assert info.residual_norm == pytest.approx(np.linalg.norm(op @ x - b), rel=1e-14)


@pytest.mark.parametrize("name", ["separable", "disc", "Stein"])
@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
@pytest.mark.parametrize("solve", [gkb_tikhonov, hessenberg_tikhonov])
def test_number_types(name, dtype, solve, capsys):
    op = READABLE[name](LARGE) + 2 * pylops.Identity(LARGE)
    truth = random(RNG, LARGE, dtype)
    x = solve(op, (op @ truth).astype(dtype), 1e-2, show=True)[0]
    assert "own products" not in capsys.readouterr().out
    assert x.dtype == dtype and distance(x, truth) < 1e-4


@pytest.mark.parametrize("name", DIAGONALISABLE)
def test_exact_solver_and_condition_number(name):
    op = DIAGONALISABLE[name](SMALL)
    matrix, b = op.todense(), random(RNG, op.shape[0])
    assert distance(spectral_tikhonov(op, b, mu=0.1)[0], tikhonov(matrix, b, 0.1)) < 1e-11
    if (condition := np.linalg.cond(matrix)) < 1e9:
        assert condition_bounds(op).exact == pytest.approx(condition, rel=1e-6)


@pytest.mark.parametrize("name", ["disc", "gradient", "two products", "masked"])
def test_exact_solver_refuses_the_rest(name):
    op = READABLE[name](SMALL)
    with pytest.raises(TypeError, match="gkb_tikhonov"):
        spectral_tikhonov(op, np.ones(op.shape[0]))


def test_shifts_and_multiples_share_one_decomposition(monkeypatch):
    shapes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: shapes.append(a.shape) or eigh(a))
    for op in (kind([symmetric(6), symmetric(5)]) for kind in (KroneckerProduct, Sylvester)):
        for shift in (0.1, 0.2):
            spectral_tikhonov(3 * op + shift * pylops.Identity(30), np.ones(30), mu=0)
    assert shapes == [(6, 6), (5, 5)] * 2


class Louder(Convolve2D):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


def doubled(way, monkeypatch):
    if way == "subclass":
        return Louder(LARGE, np.outer(BELL, BELL), (3, 3), axes=(0, 1))
    op = gaussian(LARGE)
    if way == "lost attribute":
        op = 2 * op
        monkeypatch.setattr(Convolve2D, "h", property(lambda self: 1 / 0), raising=False)
        blur = KroneckerProduct([Convolve1D(n, BELL, 3) for n in LARGE[:2]] + [np.eye(3)])
        monkeypatch.setattr(Convolve2D, "_matvec", lambda self, x: blur.matvec(x))
        monkeypatch.setattr(Convolve2D, "_rmatvec", lambda self, x: blur.rmatvec(x))
        return op
    for name in ("_matvec", "_rmatvec"):
        own = getattr(Convolve2D, name)
        if way == "instance":
            setattr(op, name, lambda x, own=own: 2 * own(op, x))
        else:
            monkeypatch.setattr(Convolve2D, name, lambda self, x, own=own: 2 * own(self, x))
    return op


@pytest.mark.parametrize("way", ["subclass", "instance", "changed PyLops", "lost attribute"])
def test_operator_that_is_not_what_it_seems_falls_back_in_silence(way, monkeypatch, recwarn):
    b = random(RNG, LARGE)
    expected = spectral_tikhonov(2 * gaussian(LARGE), b, mu=3)[0]
    op = doubled(way, monkeypatch)
    assert distance(gkb_tikhonov(op, b, mu=3)[0], expected) < 1e-7 and not recwarn
    with pytest.raises(TypeError, match="no factors"):
        spectral_tikhonov(op, b, mu=3)


def own_products(op, b):
    op.reset_count()
    x = gkb_tikhonov(op, b, mu=3)[0]
    count = op.matvec_count
    assert distance(x, gkb_tikhonov(op, b, mu=3, accelerate=False)[0]) < 1e-7
    return count


@pytest.mark.parametrize("name", READABLE)
def test_check_is_remembered(name):
    op = READABLE[name](LARGE)
    b = random(RNG, op.shape[0])
    for count in (2, 1):
        op.reset_count()
        gkb_tikhonov(op, b, mu=1e9)
        assert op.matvec_count == count


@pytest.mark.parametrize("change", ["entry", "array", "function", "class", "nested", "precision"])
def test_remembered_check_never_goes_stale(change, monkeypatch):
    blur, b = gaussian(LARGE), random(RNG, LARGE)
    op = blur + pylops.Identity(LARGE)
    assert [own_products(op, b) for _ in range(2)] == [2, 1]
    if change == "entry":
        blur.h[2, 3] += 0.01
    elif change == "array":
        blur.h = blur.h.astype("f4")
    elif change == "function":  # which reading does not look at
        blur.h[2, 3] += 0.01
        own_products(op, b)
        blur.convolve, blur.correlate = blur.correlate, blur.convolve
    elif change == "class":
        doubled("changed PyLops", monkeypatch)
    elif change == "nested":
        op.args = blur, 2 * op.args[1]
    else:
        gkb_tikhonov(op, b.astype("f4"), mu=3)
    assert own_products(op, b) >= 2


def test_remembering_keeps_no_operator_alive():
    op = pylops.Laplacian(LARGE) + gaussian(LARGE)
    gkb_tikhonov(op, np.ones(LARGE), mu=1e3)
    op = weakref.ref(op)
    gc.collect()
    assert op() is None


def test_unread_part_keeps_its_checks():
    size, b = int(np.prod(LARGE)), np.ones(LARGE)
    wrong = pylops.FunctionOperator(lambda x: np.roll(x, 1), lambda x: np.roll(x, 1), size)
    with pytest.warns(ConvergenceWarning):
        assert gkb_tikhonov(gaussian(LARGE) @ wrong, b, mu=1)[1].status is Status.WRONG_ADJOINT
    with pytest.raises(TypeError, match="complex dtype"):
        gkb_tikhonov(1j * pylops.FirstDerivative(LARGE, 0), b, mu=1)
    op = FFT(LARGE, 1, real=True) @ gaussian(LARGE)
    x = gkb_tikhonov(op, op @ b, mu=1)[0]
    assert (
        x.dtype == float
        and distance(x, spectral_tikhonov(gaussian(LARGE), gaussian(LARGE) @ b, mu=1)[0]) < 1e-7
    )


def test_small_problems_and_scipys_operators_are_not_read(capsys):
    for op in (gaussian(SMALL), spla.aslinearoperator(symmetric(2**15))):
        gkb_tikhonov(op, np.ones(op.shape[0]), mu=1, show=True)
        assert "by the operator's own products\n" in capsys.readouterr().out
