"""Penalties on curves that are too long to decompose, with few samples or a very large mu."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse
from references import distance, random

from pylops_tensor import ConvergenceWarning, Status, gkb_tikhonov


def samples(n, dtype="f8"):
    truth, rng = np.sin(np.linspace(0, 9, n)) + 2, np.random.default_rng(1)
    where, noise = np.sort(rng.choice(n, 40, replace=False)), 0.1 * rng.standard_normal(40)
    b = (truth[where] + noise).astype(dtype)
    return pylops.Restriction(n, where, dtype=dtype), b, np.linalg.norm(noise), truth


@pytest.mark.parametrize("rule", ["gcv", "upre", "discrepancy"])
@pytest.mark.parametrize(("n", "dtype"), [(600, "f8"), (2000, "f4"), (20_000, "f8")])
def test_sparse_samples_are_smoothed_not_interpolated(n, dtype, rule):
    op, b, noise_norm, truth = samples(n, dtype)
    known = None if rule == "gcv" else noise_norm
    x, info = gkb_tikhonov(op, b, known, rule=rule, penalty="curvature")
    assert distance(x, truth) < 0.04 and info.iterations < 100
    assert 0.6 * noise_norm < info.residual_norm < 1.2 * noise_norm


def test_single_precision_names_its_limit():
    op, b, noise_norm, _ = samples(20_000, "f4")
    assert "single precision" in gkb_tikhonov(op, b, noise_norm, penalty="curvature")[1].message


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 9, 40])
def test_bands_match_a_dense_solve(dtype, width):
    rng = np.random.default_rng(0)
    bands = random(rng, (width, 600), dtype) / width + np.eye(width, 1)
    op, b = scipy.sparse.dia_array((bands, range(width)), (600, 600)), random(rng, (600,), dtype)
    x, info = gkb_tikhonov(op, b, mu=3, penalty="gradient", rtol=1e-11)
    stacked = np.vstack([op.toarray(), 3**0.5 * np.diff(np.eye(600), axis=0)])
    assert distance(x, np.linalg.lstsq(stacked, np.pad(b, (0, 599)))[0]) < 1e-10
    assert (info.iterations <= 3) == (width < 40)


@pytest.mark.parametrize("is_banded", [True, False])
@pytest.mark.parametrize(("dtype", "mu"), [("f4", 1e13), ("f4", 1e30), ("f8", 1e20), ("f8", 1e40)])
def test_huge_mu_leaves_the_null_space_or_warns(is_banded, dtype, mu):
    t, lines = np.linspace(0, 1, 600), np.vander(np.arange(600.0), 2)
    op = np.eye(600) if is_banded else np.exp(-100 * (t[::6, None] - t) ** 2) / 30
    b = op @ (np.sin(6 * t) + 2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        x, info = gkb_tikhonov(op.astype(dtype), b.astype(dtype), mu=mu, penalty="curvature")
    if info.converged or mu == 1e20:
        assert distance(x, lines @ np.linalg.lstsq(op @ lines, b)[0]) < 5e-3
    else:
        assert info.status is Status.INACCURATE and "smaller mu" in info.message
