"""The Hessenberg process, and that its solver is optimal on its subspace."""

import numpy as np
import pytest
from references import distance, random, tikhonov

from pylops_tensor import ConvergenceWarning, Status, hessenberg, hessenberg_tikhonov


def problem(dtype, n=40):
    rng = np.random.default_rng(0)
    return random(rng, (n, n), dtype) / n**0.5 + 1.6 * np.eye(n), random(rng, n, dtype)


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_process_relations(flexible, dtype):
    matrix, b = problem(dtype)
    d, h, z = hessenberg(matrix, b, 5, flexible=flexible)
    np.testing.assert_allclose(matrix @ z, d @ h, atol=1e-13)
    assert h.shape == (6, 5) and not np.tril(h, -2).any()
    at_pivots = d[np.abs(d).argmax(axis=0)]
    np.testing.assert_array_equal(np.triu(at_pivots), np.eye(6))
    assert distance(d[:, 0], b / b[np.abs(b).argmax()]) < 1e-15
    assert np.array_equal(z, d[:, :5]) != flexible


def test_inner_steps_are_those_of_bicgstab():
    from scipy.sparse.linalg import bicgstab

    matrix, b = problem(complex)
    d, _, z = hessenberg(matrix, b, 1, flexible=True, inner_iterations=3)
    expected = bicgstab(matrix, d[:, 0], rtol=0, maxiter=3)[0]
    assert distance(z[:, 0], expected / np.linalg.norm(expected)) < 1e-13


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_solution_minimises_the_true_objective(flexible, dtype):
    matrix, b = problem(dtype)
    x, info = hessenberg_tikhonov(matrix, b, 1e-3, flexible=flexible)
    q = np.linalg.qr(hessenberg(matrix, b, info.iterations, flexible=flexible).Z)[0]
    assert distance(x, q @ tikhonov(matrix @ q, b, info.mu)) < 1e-10
    one_less = matrix @ q[:, :-1]
    assert np.linalg.norm(one_less @ tikhonov(one_less, b, 0) - b) > 1.01e-3


def test_stagnation_is_not_convergence():
    shift, b = np.roll(np.eye(8), 1, 0), np.eye(8)[0]
    x, info = hessenberg_tikhonov(shift, b, mu=0.1)
    assert info.iterations == 8 and distance(x, tikhonov(shift, b, 0.1)) < 1e-14
    with pytest.warns(ConvergenceWarning):
        x, info = hessenberg_tikhonov(shear := np.array([[1.0, 1], [0, 1]]), [1.0, 0], mu=0.1)
    assert info.status is Status.INACCURATE and distance(x, tikhonov(shear, [1.0, 0], 0.1)) > 0.01


def test_refusals():
    with pytest.raises(ValueError, match="square"):
        hessenberg_tikhonov(np.ones((3, 2)), np.ones(3), 0.1)
    with pytest.raises(ValueError, match="no rule 'gcv'"):
        hessenberg_tikhonov(np.eye(2), np.ones(2), rule="gcv")
    with pytest.raises(ValueError, match="inner_iterations"):
        hessenberg(np.eye(2), np.ones(2), 1, flexible=True, inner_iterations=0)
