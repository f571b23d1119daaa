"""The Golub-Kahan process and solver against dense linear algebra."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla
from pylops.optimization import callback as callbacks
from references import distance, random, tikhonov

from pylops_tensor import (
    ConvergenceWarning,
    GKBTikhonov,
    Status,
    Stein,
    gkb_tikhonov,
    golub_kahan,
)
from pylops_tensor._rules.curves import Bidiagonal
from pylops_tensor.problems import add_noise


def ill_posed(seed, shape=(70, 50), dtype=float, decades=4, level=0.01):
    rng = np.random.default_rng(seed)
    u, s, vh = np.linalg.svd(random(rng, shape, dtype), full_matrices=False)
    matrix = u * np.logspace(0, -decades, s.size) @ vh
    truth = random(rng, shape[1], dtype)
    return matrix, truth, *add_noise(matrix @ truth, level, rng)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("steps", [0, 1, 12, 99])
def test_process_relations(shape, dtype, steps):
    matrix, _, b, _ = ill_posed(0, shape, dtype)
    u, small, v = golub_kahan(matrix, b, steps)
    k = min(steps, 20)
    assert v.shape == (shape[1], k) and u.shape == (shape[0], min(k + 1, shape[0]))
    np.testing.assert_allclose(matrix @ v, u @ small, atol=1e-14)
    np.testing.assert_allclose(matrix.conj().T @ u[:, :k], v @ small[:k].T, atol=1e-14)
    np.testing.assert_array_equal(small, np.triu(np.tril(small), -1))
    assert distance(u[:, 0], b / np.linalg.norm(b)) < 1e-15
    for basis in (u, v):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=1e-14)


def test_process_ends_early_and_refuses_huge_bases():
    assert golub_kahan(np.eye(5), np.ones(5), 4, reorth=False).B.shape == (1, 1)
    assert golub_kahan(np.eye(5), np.zeros(5), 4).B.shape == (0, 0)
    with pytest.raises(MemoryError, match="fewer steps"):
        golub_kahan(Stein([2 * np.eye(100)] * 3), np.ones(10**6), 10**6)


@pytest.mark.parametrize("mu", [0, 1e-14, 1e-3, 1e6])
def test_small_problem_is_solved_stably(mu):
    entries = np.random.default_rng(0).uniform(0.5, 1, 24) * np.logspace(0, -6, 24)
    matrix = np.eye(13, 12) * entries[::2] + np.eye(13, 12, -1) * entries[1::2]
    assert distance(Bidiagonal(entries).solution(mu)[0], tikhonov(matrix, np.eye(13)[0], mu)) < 1e-9


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("reorth", [False, True])
def test_gauss_and_radau_bracket_the_exact_residual(seed, reorth):
    shape, dtype = [(70, 50), (50, 70), (60, 60)][seed % 3], [float, complex][seed % 2]
    matrix, _, b, noise = ill_posed(seed, shape, dtype)
    info = gkb_tikhonov(matrix, b, noise, reorth=reorth)[1]
    history = info.history
    exact = [np.linalg.norm(matrix @ tikhonov(matrix, b, mu) - b) for mu in history["mu"]]
    assert info.iterations > 5 and noise <= info.residual_norm <= 1.01 * noise
    assert (history["lower_bound"] <= np.multiply(exact, 1 + 1e-10)).all()
    assert (history["residual_norm"] >= np.multiply(exact, 1 - 1e-10)).all()
    np.testing.assert_allclose(history["lower_bound"], noise, rtol=1e-9)
    assert (history["residual_norm"][:-1] > 1.01 * noise).all()


@pytest.mark.parametrize("seed", range(40))
def test_lost_orthogonality_does_not_break_the_promise(seed):
    dtype = [np.float64, np.float32][seed % 2]
    matrix, _, b, noise = ill_posed(seed, (40, 40), decades=12, level=10.0 ** -(2 + seed % 3))
    rule = ["quadrature", "discrepancy"][seed // 2 % 2]
    x, info = gkb_tikhonov(matrix.astype(dtype), b.astype(dtype), noise, rule=rule)
    assert info.converged and 0.99 * noise < np.linalg.norm(matrix @ x - b) < 1.011 * noise


def test_discrepancy_stops_where_lsqr_first_can():
    matrix, _, b, noise = ill_posed(0, decades=2, level=0.05)
    x, info = gkb_tikhonov(matrix, b, noise, rule="discrepancy")

    def lsqr(steps, damp=0):
        return spla.lsqr(matrix, b, damp, atol=0, btol=0, iter_lim=steps)

    assert lsqr(info.iterations)[3] < 1.01 * noise < lsqr(info.iterations - 1)[3]
    assert distance(x, lsqr(info.iterations, info.damp)[0]) < 1e-7


@pytest.mark.parametrize("shape", [(70, 50), (50, 70)])
@pytest.mark.parametrize("rtol", [1e-3, 1e-12])
def test_fixed_mu_to_the_accuracy_asked(shape, rtol):
    matrix, _, b, _ = ill_posed(0, shape, complex)
    assert (
        distance(gkb_tikhonov(matrix, b, mu=1e-3, rtol=rtol)[0], tikhonov(matrix, b, 1e-3)) < rtol
    )


@pytest.mark.parametrize("seed", range(10))
def test_low_rank_gives_the_minimum_norm_solution(seed):
    rng = np.random.default_rng(seed)
    matrix, b = random(rng, (40, 6)) @ random(rng, (6, 30)), random(rng, 40)
    expected = np.linalg.lstsq(matrix, b, rcond=1e-10)[0]
    assert distance(gkb_tikhonov(matrix, b, mu=0)[0], expected) < 1e-10
    with pytest.warns(ConvergenceWarning):
        x, info = gkb_tikhonov(matrix, b, 0.01)
    assert info.status is Status.NOISE_UNREACHABLE and distance(x, expected) < 1e-8


@pytest.mark.parametrize("reorth", [False, True])
@pytest.mark.parametrize("engine", ["numpy", "scipy"])
def test_real_fft_is_linear_over_the_reals(reorth, engine):
    rng = np.random.default_rng(0)
    fft = pylops.signalprocessing.FFT(32, real=True, engine=engine)
    op = pylops.Diagonal(np.logspace(0, -2, 17) + 0j, dtype=complex) @ fft
    columns = np.stack([op @ e for e in np.eye(32)], axis=1)
    matrix, b = np.vstack([columns.real, columns.imag]), random(rng, 17, complex)
    x = gkb_tikhonov(op, b, mu=1e-3, reorth=reorth)[0]
    assert x.dtype == float and distance(x, tikhonov(matrix, np.r_[b.real, b.imag], 1e-3)) < 1e-8

    b = random(rng, 32)
    x, expected = gkb_tikhonov(op.H, b, mu=1e-3, reorth=reorth)[0], tikhonov(matrix.T, b, 1e-3)
    assert distance(x, expected[:17] + 1j * expected[17:]) < 1e-8


def test_pylops_operators_with_misleading_types():
    rng = np.random.default_rng(0)
    a, b = random(rng, (4, 4), complex), random(rng, 16, complex)
    derivative = pylops.FirstDerivative(16)
    for op, matrix in [
        (pylops.Kronecker(*[pylops.MatrixMult(a, dtype=complex)] * 2), np.kron(a, a)),
        (derivative, derivative.todense()),
        (
            pylops.signalprocessing.FFT(16, engine="scipy", overwrite_x=True),
            np.fft.fft(np.eye(16), norm="ortho"),
        ),
    ]:
        for data in (b, b.real):
            assert distance(gkb_tikhonov(op, data, mu=0.1)[0], tikhonov(matrix, data, 0.1)) < 1e-7


def test_subclass_that_changes_the_product_is_respected():
    class Doubled(Stein):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

        _rmatvec = _matvec

    assert distance(gkb_tikhonov(Doubled([np.eye(3) / 2]), np.ones(3), mu=0)[0], np.ones(3)) < 1e-14


def test_class_stepped_by_hand_matches_the_function():
    matrix, _, b, noise = ill_posed(0)
    expected, info = gkb_tikhonov(matrix, b, noise)
    solver = GKBTikhonov(matrix)
    x = solver.setup(b, noise)
    for _ in range(3):
        x = solver.step(x)
    assert solver.cost[-1] == pytest.approx(np.linalg.norm(matrix @ x - b))
    assert solver.memory_usage() > 3 * x.nbytes
    x = solver.run(solver.run(x, niter=6))
    solver.finalize()
    np.testing.assert_array_equal(x, expected)
    assert solver.info.mu == info.mu and len(solver.cost) == info.iterations + 1


def test_pylops_callbacks():
    matrix, truth, b, noise = ill_posed(0)
    metrics = callbacks.MetricsCallback(truth, which=("mse",))
    stock = [metrics, callbacks.CostNanInfCallback(), callbacks.CostToDataCallback(0.05)]
    solver = GKBTikhonov(pylops.MatrixMult(matrix), stock)
    with pytest.warns(ConvergenceWarning):
        x, info = solver.solve(b, noise)
    assert info.status is Status.STOPPED
    assert solver.cost[-1] < 0.05 * np.linalg.norm(b) <= solver.cost[-2]
    assert metrics.metrics["mse"][-1] == pytest.approx(np.mean((x - truth) ** 2))


def test_callback_may_spoil_what_it_is_given():
    matrix, _, b, noise = ill_posed(0)
    x = gkb_tikhonov(matrix, b, noise, callback=lambda x: x.fill(np.nan))[0]
    np.testing.assert_array_equal(x, gkb_tikhonov(matrix, b, noise)[0])


@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"mu": 0}, {"noise_norm": 0.01}, {}, {"max_memory": 20}])
@pytest.mark.parametrize("b", [[1.0, 2, 3], [0.0, 0, 1]])
def test_callbacks_see_each_iterate_once(options, b):
    metrics = callbacks.MetricsCallback(np.ones(3), which=("mse",))
    x, info = GKBTikhonov(np.diag([1.0, 2, 0]), [metrics]).solve(np.array(b), **options)
    assert len(metrics.metrics["mse"]) == info.iterations
    assert metrics.metrics["mse"][-1:] in ([], [pytest.approx(np.mean((x - 1) ** 2))])
