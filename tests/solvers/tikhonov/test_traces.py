"""The exact and the extrapolated trace, against SVDs and `spectral_tikhonov`."""

import numpy as np
import pylops
import pytest
from references import distance

from pylops_tensor import KroneckerProduct, Stein, gkb_tikhonov, spectral_tikhonov
from pylops_tensor._methods.krylov import traces
from pylops_tensor._problem.system import as_map
from pylops_tensor._structure.product_norms import columns_are_even
from pylops_tensor.problems import add_noise, gaussian_toeplitz

BLUR = gaussian_toeplitz(60, 7, 2)
FACTORS = {
    "symmetric": [BLUR, BLUR[:50, :50]],
    "colours": [BLUR, np.eye(3), 1e100 * BLUR],
    "lopsided": [np.triu(BLUR, -2), BLUR],
    "tall": [BLUR[:, :40], BLUR],
    "wide": [BLUR[5:], BLUR],
    "tall and wide": [BLUR[:, :40], BLUR[9:]],
    "complex": [BLUR * np.exp(1j * np.subtract.outer(range(60), range(60))), 2j * BLUR],
}


def scene(*dims):
    rough = np.random.default_rng(0).normal(size=dims).cumsum(0).cumsum(1)
    return rough / rough.std() + (np.indices(dims)[0] % 23 < 9)


@pytest.mark.parametrize("name", FACTORS)
def test_exact_spectrum_gives_the_trace(name, monkeypatch):
    monkeypatch.setattr(traces, "_LEAST_FOR_A_SPECTRUM", 0)
    op = KroneckerProduct(FACTORS[name])
    norm, spectrum = traces.exact_spectrum(as_map(op, "op", op.dtype))
    values = np.ones(1)
    for factor in FACTORS[name]:
        values = np.kron(values, np.linalg.svd(factor, compute_uv=False))
    mu = np.logspace(-14, 1, 16)
    squares = (values / values.max()) ** 2
    expected = op.shape[0] - np.sum(squares / (squares + mu[:, None]), axis=1)
    assert norm == pytest.approx(values.max(), rel=1e-12)
    np.testing.assert_allclose(spectrum.trace(mu), expected * (1 + (name == "complex")), rtol=1e-3)


def test_other_operators_have_no_exact_spectrum(monkeypatch):
    monkeypatch.setattr(traces, "_LEAST_FOR_A_SPECTRUM", 0)
    shifted = KroneckerProduct([BLUR + 0.1 * np.eye(60)] * 2)
    long = KroneckerProduct([np.triu(gaussian_toeplitz(900, 7, 2))])
    for op in (Stein([BLUR] * 2), KroneckerProduct([0 * BLUR, BLUR]), shifted, long):
        assert traces.exact_spectrum(as_map(op, "op", op.dtype)) is None


@pytest.mark.parametrize("share", [0.009, 0.011])
def test_short_columns_are_seen_in_the_factors(share):
    scales = np.r_[np.ones(4), share**0.5]
    formula = KroneckerProduct([np.diag(scales), 1e200 * np.ones((3, 5)) * scales])._forward.formula
    assert columns_are_even(formula, 0.01) == (share > 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [362, 363])  # on both sides of the size for an exact spectrum
@pytest.mark.parametrize(("rule", "dtype"), [("gcv", "f8"), ("upre", "f8"), ("gcv", "f4")])
def test_large_blur_gets_the_rule_of_the_full_problem(rows, rule, dtype):
    op = KroneckerProduct([gaussian_toeplitz(n, 7, 2) for n in (rows, 362)])
    b, noise_norm = add_noise(op @ scene(rows, 362), 0.02, rng=1)
    noise_norm = noise_norm if rule == "upre" else None
    expected, exact = spectral_tikhonov(op, b, noise_norm, rule=rule)
    op.reset_count()
    x, info = gkb_tikhonov(op, b.astype(dtype), noise_norm, rule=rule)
    assert info.mu == pytest.approx(exact.mu, rel=0.2) and distance(x, expected) < 0.02
    assert (op.rmatvec_count < 1.3 * info.iterations) == (rows == 363)


@pytest.mark.parametrize(("noise", "guess"), [(0.25, 0), (0.4, 0), (3, 0), (0.01, 0.99), (0.01, 1)])
def test_loud_noise_and_good_guesses_on_a_large_blur(noise, guess):
    op, truth = KroneckerProduct([gaussian_toeplitz(364, 7, 2)] * 2), scene(364, 364)
    b = add_noise(op @ truth, noise, rng=1)[0]
    expected = (
        guess * truth + spectral_tikhonov(op, b - op @ (guess * truth))[0] if guess < 1 else truth
    )
    x = gkb_tikhonov(op, b, x0=guess * truth, maxiter=100)[0]
    assert distance(x, truth) < 1.05 * distance(expected, truth) + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"reorth": True}, {"max_memory": 0}, {"rule": "gcv"}])
def test_long_run_rests_its_probe(options):
    ours = KroneckerProduct([gaussian_toeplitz(110, 9, 2)] * 2)
    truth = scene(110, 110)
    b = add_noise(ours @ truth, 5e-4, rng=1)[0]
    expected, exact = spectral_tikhonov(ours, b, rule=options.get("rule"))
    op = pylops.FunctionOperator(ours.matvec, ours.rmatvec, *ours.shape)
    x, info = gkb_tikhonov(op, b.ravel(), **options)
    assert abs(np.log(info.mu / exact.mu)) < 0.5
    assert distance(x, truth.ravel()) < 1.01 * distance(expected, truth)
    passes = 1 + ("max_memory" in options)
    assert info.iterations > 150 and op.rmatvec_count < (passes + 0.9) * info.iterations
