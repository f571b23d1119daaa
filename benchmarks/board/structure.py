"""Rows for products and well-posed equations. An error within the tolerance counts as the best."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import peers
import pylops
from equations import convection_diffusion

from pylops_tensor import KroneckerProduct, Stein, Sylvester
from pylops_tensor.problems import gaussian_toeplitz, uniform_toeplitz

from .cases import CHOOSING, REPORTING, Case, Row, call, generator
from .tikhonov import at_least

_PRODUCT, _SOLVE = 1e-14, 1e-9
SHAPES = {
    "colour": {CHOOSING: (576, 787, 3), REPORTING: (720, 960, 3)},
    "31 bands": {CHOOSING: (640, 480, 31), REPORTING: (600, 500, 31)},
    "video": {CHOOSING: (30, 240, 320, 3), REPORTING: (24, 200, 360, 3)},
}


def banded(kind: type, shape: str, engine: str) -> Callable[[str], Iterator[Case]]:
    def cases(half: str) -> Iterator[Case]:
        first, second, *others = SHAPES[shape][half]
        factors = [gaussian_toeplitz(first, 5, 2), uniform_toeplitz(second, 4)]
        op = kind(factors + [uniform_toeplitz(n, 3) for n in others], engine=engine)
        x = generator(half).random(op.dims)
        yield Case(shape, call("product", op, x), peers.by_csr(op)(x), _PRODUCT, at_least(_PRODUCT))

    return cases


def equations(function: str, half: str) -> Iterator[Case]:
    rng, n = generator(half), 64 if half == REPORTING else 56
    drift = convection_diffusion(n)
    one, other = rng.standard_normal((2, 6 * n, 6 * n)) / np.sqrt(6 * n)
    shifted = [each + 2 * np.eye(6 * n) for each in (one, other)]
    mass = [uniform_toeplitz(n, 1) + 2 * np.eye(n)] * 2
    for name, op in {
        "convection-diffusion": Sylvester([drift] * 3),
        "dense Sylvester": Sylvester(shifted),
        "dense Stein": Stein([0.8 * one, 0.8 * other]),
        "Kronecker product": KroneckerProduct(shifted),
        "three terms": pylops.LinearOperator(Sylvester([drift] * 2)) + KroneckerProduct(mass),
    }.items():
        truth = rng.standard_normal(op.dims)
        yield Case(name, call(function, op, op @ truth), truth, _SOLVE, at_least(_SOLVE))


ROWS = [
    *(
        Row(kind.__name__, f"{shape}, {engine}", banded(kind, shape, engine), repeats=12)
        for kind, shape, engine in [
            (Stein, "colour", "numba"),
            (Stein, "31 bands", "numba"),
            (Stein, "31 bands", "numpy"),
            (Sylvester, "31 bands", "numba"),
            (Stein, "video", "numba"),
        ]
    ),
    Row("solve", "five equations", functools.partial(equations, "solve")),
    Row("inverse", "five equations", functools.partial(equations, "by_inverse")),
]
