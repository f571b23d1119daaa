"""The script that `test_jax.py` runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pylops
from references import distance, tikhonov

import pylops_tensor as pt
from pylops_tensor.problems import add_noise, gaussian_toeplitz

factor = gaussian_toeplitz(24, 4, 1.5)
matrix = np.kron(factor, factor)
truth = np.pad(np.ones((10, 12)), [(7, 7), (6, 6)])
b = add_noise(factor @ truth @ factor.T, 0.01, rng=0)[0]
expected = tikhonov(matrix, b.ravel(), 0.01)

for is_double, tolerance in ((False, 2e-3), (True, 1e-7)):
    jax.config.update("jax_enable_x64", is_double)
    given = jnp.asarray(b)
    ours = pt.KroneckerProduct([jnp.asarray(factor)] * 2)
    theirs = pylops.JaxOperator(pylops.MatrixMult(jnp.asarray(matrix), dtype=given.dtype))
    assert distance(ours @ given, factor @ b @ factor.T) < tolerance
    for op, data in ((ours, given), (theirs, given.ravel()), (jnp.asarray(matrix), given.ravel())):
        x, info = pt.gkb_tikhonov(op, data, mu=0.01, weights=jnp.ones_like(data), x0=0 * data)
        assert type(x) is np.ndarray and x.dtype == given.dtype and info.converged
        assert distance(x.ravel(), expected) < tolerance
    assert distance(pt.spectral_tikhonov(ours, given, mu=0.01)[0].ravel(), expected) < tolerance

    shifted = factor + np.eye(24)
    x = pt.solve(pt.Sylvester([jnp.asarray(shifted)] * 2), given)[0]
    assert distance(shifted @ x + x @ shifted.T, b) < tolerance

# Without reorth, the order of the sums decides at which step a rule is satisfied.
for solver in (
    functools.partial(pt.gkb_tikhonov, reorth=True, accelerate=False),
    pt.total_variation,
    pt.bounded_tikhonov,
):
    x = solver(theirs, given.ravel(), dims=truth.shape)[0]
    assert distance(x, solver(matrix, b.ravel(), dims=truth.shape)[0]) < 1e-3

noise_norm = jnp.linalg.norm(given - factor @ truth @ factor.T)
assert pt.gkb_tikhonov(ours, given, noise_norm)[1].converged

psf = np.outer(factor[12, 8:17], factor[12, 8:17])
for method in (pt.restore, pt.deblur):
    np.testing.assert_array_equal(method(given, jnp.asarray(psf))[0], method(b, psf)[0])

# A large convolution is read, and checked against JAX's own products.
picture = np.random.default_rng(0).random((150, 130))
blurs = [
    pylops.signalprocessing.Convolve2D(picture.shape, h, (4, 4)) for h in (psf, jnp.array(psf))
]
x = pt.gkb_tikhonov(blurs[0], picture, mu=0.01)[0]
for op in (blurs[1], pylops.JaxOperator(blurs[1])):
    assert distance(pt.gkb_tikhonov(op, jnp.asarray(picture), mu=0.01)[0], x) < 1e-7
