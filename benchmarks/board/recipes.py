"""Calls that are more than one solver's. Each gives x, and a record or None."""

from typing import Any

import numpy as np

import pylops_tensor as pt


def product(op: Any, x: np.ndarray) -> tuple[np.ndarray, None]:
    return op @ x, None


def by_inverse(op: Any, b: np.ndarray) -> tuple[np.ndarray, None]:
    return pt.inverse(op) @ b, None


def noise(image: np.ndarray) -> tuple[float, None]:
    return pt.estimate_noise(image), None


def blind(image: np.ndarray) -> tuple[np.ndarray, Any]:
    return pt.restore(image, pt.estimate_psf(image)[0])


def with_error_bars(*arguments: Any, **options: Any) -> tuple[np.ndarray, Any, np.ndarray]:
    post = pt.posterior(*arguments, **options)
    return post.mean, post.info, post.std()


def with_priors(op: Any, b: np.ndarray, names: list[tuple[str, dict]], **options: Any) -> Any:
    return pt.regularize(op, b, [getattr(pt.priors, name)(**own) for name, own in names], **options)
