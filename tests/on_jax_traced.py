"""The script that `test_jax.py` runs for products under JAX's transformations.

The reference is the same transformation of a product with the dense matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import scipy.sparse
from references import band, dense, distance, kron, random

import pylops_tensor as pt

rng = np.random.default_rng(0)
a, b, c = random(rng, (3, 3)) + 4 * np.eye(3), band(rng, 4, 4, 1, 0), random(rng, (5, 4), complex)
total, stein = dense(pt.Sylvester, [a, b]), dense(pt.Stein, [a, b])
S, T = pt.Sylvester([a, scipy.sparse.csr_array(b)]), pt.Stein([a, b])
coefficients, weights = random(rng, (2, 5, 3, 4)), random(rng, 12)
CASES = [
    (S, total),
    (T.T, stein.T),
    (pt.KroneckerProduct([a, c]), kron([a, c])),
    (pt.KroneckerProduct([a, c]).T, kron([a, c]).T),
    (pt.ModeProduct(c.real, (3, 4), 1), kron([np.eye(3), c.real])),
    (pt.Einstein(coefficients, (3, 4)), coefficients.reshape(10, 12)),
    (pt.inverse(S), np.linalg.inv(total)),
    (
        pylops.Diagonal(weights) @ (S.H @ T - 2 * S),
        weights[:, None] * (total.T @ stein - 2 * total),
    ),
]


def transformations(product):
    def loss(x):
        return jnp.sum(abs(jnp.sin(product(x) / 9)) ** 2)

    def tangent(x):
        return jax.jvp(product, (x,), (x**2,))[1]

    def of_a_batch(x):
        batch = x[None, :, None] * jnp.arange(1, 7).reshape(2, 1, 3) / 6
        return jax.vmap(jax.vmap(jax.grad(loss), 1))(batch)

    def everything(x):
        curvature = jax.jvp(jax.grad(loss), (x,), (x,))[1]
        return product(x), tangent(x), of_a_batch(x), curvature

    return jax.jit(everything)


def check(product, matrix, dtype, tolerance):
    x = jnp.asarray(random(rng, matrix.shape[1], dtype))
    found = transformations(product)(x)
    expected = transformations(lambda x: jnp.asarray(matrix) @ x)(x)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert distance(ours, theirs) < tolerance


check(S.matvec, total, "f4", 1e-5)
jax.config.update("jax_enable_x64", True)
for op, matrix in CASES:
    check(op.matvec, matrix, "f8", 1e-13)
    check(op.rmatvec, matrix.conj().T, "c16", 1e-13)

# Tensors and batches keep their shapes, without jit too. A plain array still gives NumPy's.
x = jnp.asarray(random(rng, (3, 4)))
assert (
    distance(jax.grad(lambda x: jnp.sum((S @ x) ** 2) / 2)(x), total.T @ total @ x.ravel()) < 1e-14
)
assert jax.jit(S.dot)(jnp.ones((3, 4, 2))).shape == (3, 4, 2) and type(S @ x) is np.ndarray
assert distance(jax.jit(lambda x: pt.mode_product(x, a, 0))(x), a @ x) < 1e-14
assert distance(pylops.JaxOperator(S) @ x, total @ x.ravel()) < 1e-14
assert jax.jit(pt.Stein([a, b], dtype="f4").dot)(x.astype("f4")).dtype == "f4"
assert distance(jax.jit(S.matvec)(jnp.arange(12)), total @ np.arange(12)) < 1e-14

# The compiled kernels, with their threads, inside a loop of JAX's.
wide = band(rng, 600, 600, 2, 2) / 9
large, x = pt.Stein([wide, wide]), random(rng, (600, 600))
expected = x
for _ in range(3):
    expected = expected - wide @ expected @ wide.T
found = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: large @ y, x))(x)
assert distance(found, expected) < 1e-14
