"""Complex problems, `x0`, `dims` and `axes`, against the same problem in another form."""

from unittest import mock

import numpy as np
import pylops
import pytest
import scipy.optimize
from dense_estimators import differences
from references import distance, random

from pylops_tensor import bounded_tikhonov, gkb_tikhonov, total_variation
from pylops_tensor._methods.penalised import dense_pair

RNG = np.random.default_rng(0)
DIMS, MATRIX = (6, 5), random(RNG, (24, 30), complex)
STEPS = np.arange(30.0) // 10
B = MATRIX @ (STEPS * (1 + 0.5j)) + 0.1 * random(RNG, 24, complex)
STACKED, PARTS = np.vstack([MATRIX.real, MATRIX.imag]), np.r_[B.real, B.imag]


@pytest.fixture(params=["exact", "iterative"])
def _method(request):
    with mock.patch.object(dense_pair, "_FEW_UNKNOWNS", 512 * (request.param == "exact")):
        yield


@pytest.mark.usefixtures("_method")
def test_complex_variation_is_that_of_two_channels():
    pairs = np.stack([STACKED, np.vstack([-MATRIX.imag, MATRIX.real])], axis=-1).reshape(48, 60)
    expected = total_variation(pairs, PARTS, mu=2, dims=(*DIMS, 2), axes=(0, 1))[0] @ [1, 1j]
    x, info = total_variation(MATRIX, B, mu=2, dims=DIMS)

    def objective(x):
        variation = np.linalg.norm(differences(DIMS, 1) @ x.ravel(), axis=0).sum()
        return np.linalg.norm(MATRIX @ x.ravel() - B) ** 2 + 2 * variation

    assert x.shape == DIMS and objective(x) == pytest.approx(objective(expected), rel=1e-3)
    assert info.residual_norm == pytest.approx(np.linalg.norm(MATRIX @ x.ravel() - B))
    assert distance(total_variation(MATRIX, B, dims=DIMS)[0], STEPS * (1 + 0.5j)) < 0.05


@pytest.mark.usefixtures("_method")
def test_bounds_make_the_unknowns_real():
    expected = scipy.optimize.nnls(np.vstack([STACKED, np.eye(30)]), np.r_[PARTS, np.zeros(30)])[0]
    x, _ = bounded_tikhonov(MATRIX, B, mu=1)
    assert x.dtype == float and distance(x, expected) < 1e-2
    x, _ = total_variation(MATRIX.astype("c8"), B.astype("c8"), mu=2, bounds=(None, None))
    assert x.dtype == "f4" and distance(x, total_variation(STACKED, PARTS, mu=2)[0]) < 1e-2
    with pytest.raises(ValueError, match="x0 is complex"):
        bounded_tikhonov(MATRIX, B, x0=np.full(30, 1j))


@pytest.mark.usefixtures("_method")
def test_variation_is_that_of_the_step_from_x0():
    x0 = np.sin(np.arange(30.0))
    expected = x0 + total_variation(STACKED, PARTS - STACKED @ x0, mu=3)[0]
    assert distance(total_variation(STACKED, PARTS, mu=3, x0=x0)[0], expected) < 1e-6


@pytest.mark.parametrize("solve", [gkb_tikhonov, bounded_tikhonov])
@pytest.mark.parametrize("axis", [0, -1])
def test_named_penalty_along_one_axis(solve, axis):
    rows = differences(DIMS, 2)[axis]
    x, _ = solve(STACKED, PARTS, mu=5, penalty="curvature", dims=DIMS, axes=axis)
    assert x.shape == DIMS and distance(x, solve(STACKED, PARTS, mu=5, penalty=rows)[0]) < 1e-8


def test_data_may_come_on_the_grid_too():
    b = STEPS.reshape(DIMS)
    assert distance(total_variation(pylops.Identity(30), b, mu=1e-8, dims=DIMS)[0], b) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dims": (5, 5)}, "30 columns"), ({"dims": DIMS, "axes": 0}, "named penalty")],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        gkb_tikhonov(STACKED, PARTS, **options)
