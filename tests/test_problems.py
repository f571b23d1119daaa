"""The integral equations against closed forms and quadrature, and correlated noise."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from numpy import cos, exp, pi, sin
from references import distance

from pylops_tensor import problems
from pylops_tensor.problems import add_noise


def integral(integrand, start, stop, **options):
    return np.vectorize(lambda s: scipy.integrate.quad(integrand, start, stop, (s,), **options)[0])


def slit(t, s):
    u = pi * (sin(s) + sin(t))
    source = 2 * exp(-6 * (t - 0.8) ** 2) + exp(-2 * (t + 0.5) ** 2)
    return ((cos(s) + cos(t)) * scipy.special.spherical_jn(0, abs(u))) ** 2 * source


def field(t, s):
    return 16 * (1 + 16 * (s - t) ** 2) ** -1.5 * sin(pi * t) * (1 + cos(pi * t))


def warmth(t, s):
    if t >= s:
        return 0
    pulse = (
        75 * t * t if t < 0.1 else 1 - (20 * t - 2.5) ** 2 if t < 0.15 else 0.75 * exp(6 - 40 * t)
    )
    return pulse * (s - t) ** -1.5 * exp(-0.25 / (s - t)) / (4 * pi) ** 0.5


def two_bumps(s):
    return (6 - abs(s)) * (1 + cos(pi * s / 3) / 2) + 9 / (2 * pi) * sin(pi * abs(s) / 3)


# The interval of s, where in its cell s lies, and the data.
EQUATIONS = {
    "shaw": (-pi / 2, pi / 2, 0.5, integral(slit, -pi / 2, pi / 2)),
    "baart": (0, pi / 2, 0.5, lambda s: 2 * np.sinh(s) / s),
    "foxgood": (0, 1, 0.5, lambda s: ((1 + s * s) ** 1.5 - s**3) / 3),
    "gravity": (0, 1, 0.5, integral(field, 0, 1)),
    "deriv2": (0, 1, 0.5, lambda s: (s**3 - s) / 6),
    "phillips": (-6, 6, 0.5, two_bumps),
    "heat": (0, 1, 1, integral(warmth, 0, 0.5, points=(0.1, 0.15))),
    "wing": (0, 1, 0.5, lambda s: (exp(-s / 9) - exp(-4 * s / 9)) / (2 * s)),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_data_converges_to_that_of_the_equation_at_second_order(name):
    start, stop, place, exact = EQUATIONS[name]
    errors = []
    for n in (60, 600):
        s = start + (stop - start) * (np.arange(n) + place) / n
        every = slice(None, None, n // 30)
        errors.append(distance(getattr(problems, name)(n, level=0).b[every], exact(s[every])))
    assert errors[1] < 3e-4 and errors[1] < errors[0] / 50


@pytest.mark.parametrize("name", EQUATIONS)
def test_noise_has_the_level_and_follows_the_seed(name):
    example, again = (getattr(problems, name)(3, rng=5) for _ in range(2))
    clean = example.op @ example.solution
    assert distance(example.b, clean) == pytest.approx(0.01, rel=1e-12)
    assert example.noise_norm == pytest.approx(np.linalg.norm(example.b - clean), rel=1e-12)
    assert np.array_equal(example.b, again.b)
    with pytest.raises(ValueError, match="n must be at least 3"):
        getattr(problems, name)(2)


@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
@pytest.mark.parametrize("correlation", [0, 0.6, (0.85, 0), (-0.5, 0.3)])
def test_noise_is_the_cholesky_factor_of_its_covariance_times_white_noise(correlation, dtype):
    clean = np.ones((5, 7), dtype)
    noisy, noise_norm = add_noise(clean, 0.5, rng=0, correlation=correlation)
    white = np.random.default_rng(0).standard_normal(70 if dtype == "c16" else 35)
    left, right = (
        np.linalg.cholesky(scipy.linalg.toeplitz(each ** np.arange(n)))
        for each, n in zip(np.broadcast_to(correlation, 2), clean.shape, strict=True)
    )
    noise = left @ white.view(np.result_type(dtype, float)).reshape(5, 7) @ right.T
    expected = noise_norm * noise / np.linalg.norm(noise)
    assert noisy.dtype == dtype and distance(noisy - clean, expected) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("correlation", [1, -1.2, np.nan, 0.5j, (0.1, 0.2, 0.3)])
def test_a_correlation_that_no_noise_has_is_refused(correlation):
    with pytest.raises(ValueError, match="correlation"):
        add_noise(np.ones((3, 4)), 0.1, correlation=correlation)
