"""What the plots draw."""

import numpy as np
import pytest

from pylops_tensor import KroneckerProduct, gkb_tikhonov, spectral_tikhonov
from pylops_tensor.problems import add_noise, gaussian_toeplitz

plt = pytest.importorskip("matplotlib.pyplot")
plotting = pytest.importorskip("pylops_tensor.plotting")

MATRIX = 5 * gaussian_toeplitz(60, 9, 2)
OP = KroneckerProduct([MATRIX])
B, NOISE = add_noise(MATRIX @ np.random.default_rng(0).random(60), 0.01, rng=0)


def test_convergence_shows_both_bounds():
    info, ax = gkb_tikhonov(OP, B, NOISE)[1], plt.subplots()[1]
    assert plotting.plot_convergence(info, ax) is ax
    upper, lower, ceiling = (line.get_ydata() for line in ax.lines)
    assert (lower <= upper).all() and upper[-1] <= ceiling[0] == 1.01 * NOISE < upper[-2]
    with pytest.raises(ValueError, match="no steps"):
        plotting.plot_convergence(spectral_tikhonov(OP, B)[1])


@pytest.mark.parametrize("solve", [spectral_tikhonov, gkb_tikhonov])
@pytest.mark.parametrize("rule", ["gcv", "upre", "lcurve", "discrepancy"])
def test_parameter_choice_marks_the_choice(solve, rule):
    x, info = solve(OP, B, NOISE, rule=rule)
    curve, mark = (line.get_xydata() for line in plotting.plot_parameter_choice(info).lines[:2])
    if rule == "lcurve":
        assert mark[0] == pytest.approx([info.residual_norm, np.linalg.norm(x)], rel=1e-2)
    elif rule == "discrepancy":
        assert mark[0] == pytest.approx([info.mu, 1.01 * NOISE])
    else:
        assert mark[0, 0] == pytest.approx(info.mu) and 0 < mark[0, 1] <= curve[:, 1].min()


@pytest.mark.parametrize("op", [OP, MATRIX])
def test_picard_plot_shows_the_svd(op):
    u, s, _ = np.linalg.svd(MATRIX)
    values, coefficients, _ = (line.get_ydata() for line in plotting.plot_picard(op, B).lines)
    np.testing.assert_allclose(values[:10], s[:10], rtol=1e-9)
    np.testing.assert_allclose(coefficients[:10], abs(u.T @ B)[:10], rtol=1e-6)


def test_before_and_after_share_one_scale():
    before = np.array([[0, 100], [200, 50]], np.uint8)
    left, right = plotting.plot_before_after(before, 1.5 * before).images
    np.testing.assert_allclose(left.get_array(), before / 200)
    np.testing.assert_allclose(right.get_array(), np.minimum(1.5 * before / 200, 1))
    with pytest.raises(ValueError, match="one band"):
        plotting.plot_before_after(np.ones((4, 4, 9)), np.ones((4, 4, 9)))


def test_psf_is_shown_beside_the_result():
    psf = np.arange(15.0).reshape(3, 5)
    ax = plotting.plot_before_after(np.eye(8), np.eye(8), psf=psf[..., None])
    assert np.array_equal(ax.images[2].get_array()[2:5, 1:6], psf)
    assert ax.get_xlim()[1] == ax.images[2].get_extent()[1] > ax.images[1].get_extent()[1]
    with pytest.raises(ValueError, match="two axes"):
        plotting.plot_before_after(np.eye(8), np.eye(8), psf=np.ones((3, 3, 3)))
