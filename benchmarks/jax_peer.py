"""Damped least squares for a blur, as a careful JAX user would write it. It is told mu and k."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

jax.config.update("jax_enable_x64", True)

Blur = Callable[[Any], Any]  # of rows, columns and colours; the PSFs are symmetric


def by_slices(psf: np.ndarray) -> Blur:
    def blur(x: Any) -> Any:
        padded = jnp.pad(x, [(n // 2, n // 2) for n in (*psf.shape, 0)])
        return sum(
            psf[i, j] * padded[i : i + x.shape[0], j : j + x.shape[1]] for i, j in np.argwhere(psf)
        )

    return blur


def by_separate_slices(taps: np.ndarray) -> Blur:
    down, across = by_slices(taps[:, None]), by_slices(taps[None, :])
    return lambda x: across(down(x))


def by_fft(psf: np.ndarray, dims: tuple[int, ...]) -> Blur:
    reach = len(psf) // 2
    lengths = [scipy.fft.next_fast_len(n + reach, real=True) for n in dims[:2]]
    response = scipy.fft.rfft2(psf, lengths)

    def blur(x: Any) -> Any:
        whole = jnp.fft.irfft2(response * jnp.fft.rfft2(jnp.moveaxis(x, 2, 0), lengths), lengths)
        return jnp.moveaxis(whole[:, reach : reach + dims[0], reach : reach + dims[1]], 0, 2)

    return blur


def solver(blur: Blur, mu: float, steps: int) -> Callable[[np.ndarray], np.ndarray]:
    @jax.jit
    def solve(b: Any) -> Any:
        def normal(x: Any) -> Any:
            return blur(blur(x)) + mu * x

        return jax.scipy.sparse.linalg.cg(normal, blur(b), tol=0, maxiter=steps)[0]

    return lambda b: np.asarray(solve(b))
