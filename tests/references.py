"""Dense references that share no code with the package."""

import functools
import importlib.util

import numpy as np
import pytest

from pylops_tensor import KroneckerProduct, Stein, Sylvester

HAS_NUMBA = importlib.util.find_spec("numba") is not None
ENGINES = [
    "numpy",
    pytest.param("numba", marks=pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")),
]
KINDS = [Sylvester, Stein, KroneckerProduct]


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def dense(kind, factors):
    if kind is KroneckerProduct:
        return kron(factors)
    eyes = [np.eye(len(factor)) for factor in factors]
    if kind is Stein:
        return kron(eyes) - kron(factors)
    return sum(kron([*eyes[:n], factor, *eyes[n + 1 :]]) for n, factor in enumerate(factors))


def by_tensordot(kind, factors, x):
    """The same for tensors too large for a Kronecker matrix. The factors may be sparse."""

    def along(tensor, axis):
        moved = np.moveaxis(tensor, axis, 0)
        product = factors[axis] @ moved.reshape(len(moved), -1)
        return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)

    axes = range(len(factors))
    if kind is Sylvester:
        return sum(along(x, axis) for axis in axes)
    product = functools.reduce(along, axes, x)
    return x - product if kind is Stein else product


def tikhonov(matrix, b, mu, x0=None):
    x0 = np.zeros(matrix.shape[1]) if x0 is None else np.ravel(x0)
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    return x0 + vh.conj().T @ (s / (s**2 + mu) * (u.conj().T @ (np.ravel(b) - matrix @ x0)))


def random(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def band(rng, rows, columns, below, above, dtype=float):
    return np.triu(np.tril(random(rng, (rows, columns), dtype), above), -below)


def distance(x, reference):
    return np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(np.ravel(reference))
