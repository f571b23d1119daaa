"""The penalty ``||L x||^2`` of a Tikhonov problem in general form."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import axis_index, one_of, real_type
from .._kernels import vectors
from .._kernels.differences import Differences
from .._kernels.factor import Factor, identity
from .._kernels.formula import Form, Formula
from .._kernels.kernel import NUMBA_SIZE
from .._krylov.maps import FusedMap, LinearMap, RealUnknowns
from .._operators.foreign import declares_complex, is_operator
from .._operators.reading import read
from .._structure import expressions
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array, Shape
from .backends import Layout
from .smoothness import Difference, all_terms, check_smoothness
from .structured_map import StructuredMap
from .system import HOW_TO_GIVE_DIMS, LinearSystem, as_map, declared_shape

_TIGHT = 100  # times the precision
ORDERS = {"gradient": 1, "curvature": 2}


@dataclass(frozen=True)
class Penalty:
    """L is the `parts` one above the other. `gram` is ``L'L``, where its structure is known."""

    parts: list[LinearMap]
    dims: Shape  # of the grid that the unknowns lie on
    layout: Layout
    gram: KroneckerSum | None = None
    fused_gram: LinearMap | None = None
    is_identity: bool = False  # whether each part is
    square: float = 0.0  # c, if it is a tight frame: L'L = c I

    def norm(self, x: Array, a: float = 1.0) -> float:
        return math.hypot(*(part.forward(x, part.range.empty(), a) for part in self.parts))

    def apply(self, x: Array, a: float = 1.0) -> Array:
        """``a L x``, with a row for each of the parts, which must be of one size."""
        if self.is_identity and len(self.parts) == 1:
            return (a * x)[None]
        space = self.parts[0].range
        image = np.empty((len(self.parts), len(space.held)), space.dtype)
        for part, row in zip(self.parts, image, strict=True):
            part.update(x, row, a, None, 0.0)
        return image

    def add_adjoint(self, image: Array, out: Array, a: float) -> None:
        for part, row in zip(self.parts, image, strict=True):
            if self.is_identity:
                vectors.add_multiple(a, row, out)
            else:
                part.H.update(row, out, a, out, 1.0)

    def add_gradient(self, x: Array, out: Array, a: float, c: float) -> float:
        """``out += c a^2 L'L x`` by way of L x, which loses fewer digits. Returns ``||a L x||``."""
        norms = []
        for part in self.parts:
            image = part.range.empty()
            norms.append(part.forward(x, image, a))
            part.adjoint(image, out, c * a, out, 1.0)
        return math.hypot(*norms)

    def apply_gram(self, x: Array, out: Array, a: float, c: float) -> None:
        """``out = c a^2 L'L x``, in one pass if it can be."""
        if self.square:
            vectors.scaled_copy(c * (a * self.square * a), x, out)
        elif self.fused_gram is not None and 1e-15 < a < 1e15:
            self.fused_gram.update(x, out, c * a * a, None, 0.0)
        else:
            out.fill(0)
            self.add_gradient(x, out, a, c)


def differences(n: int, order: int) -> Any:
    """Forward differences, none across a border. Rows of zeros keep the matrix square."""
    taps = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
    rows, offsets = np.indices((max(n - order, 0), order + 1), np.int32)
    places = rows.ravel(), (rows + offsets).ravel()
    return scipy.sparse.csr_array((np.take(taps, offsets).ravel(), places), (n, n))


def as_list(penalty: Any) -> list[Any]:
    """A list of operators, which a nested list of numbers is not."""
    if not isinstance(penalty, list | tuple):
        return [penalty]
    if not penalty:
        raise ValueError("penalty is an empty list. Give an operator, or leave it out.")
    first = penalty[0]
    if len(penalty) == 1 and is_automatic(first):
        raise ValueError("Give penalty='auto' by itself, not in a list.")
    return (
        list(penalty) if isinstance(first, str | Mapping) or len(_shape(first)) == 2 else [penalty]
    )


def needs_complex_unknowns(penalty: Any) -> bool:
    operators = (each for each in as_list(penalty) if not isinstance(each, str | Mapping))
    return any(
        declares_complex(each if hasattr(each, "dtype") else np.asarray(each))
        and getattr(each, "clinear", True)
        for each in operators
    )


def check_axes(axes: Any, dims: Shape) -> Shape:
    """Those that are longer than 1. By default all."""
    given = range(len(dims)) if axes is None else axes
    given = given if np.iterable(given) else [given]
    if len(dims) == 1 and axes is not None and np.size(axes) > 1:
        raise ValueError(f"axes is {axes}, but op.dims is {dims}. {HOW_TO_GIVE_DIMS}")
    found = [axis_index(axis, len(dims), "axes") for axis in given]
    if len(set(found)) < len(found) or not any(dims[axis] > 1 for axis in found):
        raise ValueError(f"axes must name distinct axes of {dims}, one of them longer than 1.")
    return tuple(axis for axis in found if dims[axis] > 1)


def is_automatic(penalty: Any) -> bool:
    return isinstance(penalty, str) and penalty == "auto"


def is_named_penalty(penalty: Any) -> bool:
    return all(isinstance(each, str) for each in as_list(penalty))


def automatic_terms(system: LinearSystem, axes: Any) -> list[Difference]:
    if system.is_distributed:
        raise TypeError("For a distributed problem, penalty is 'gradient' or 'curvature'.")
    return all_terms(system.dims, None if axes is None else check_axes(axes, system.dims))


def require_named_penalty(penalty: Any, axes: Any) -> None:
    if axes is not None and not any(isinstance(each, str) for each in as_list(penalty)):
        raise ValueError("axes limits a named penalty. Give penalty='gradient' or 'curvature'.")


def check_penalty(
    penalty: Any, system: LinearSystem, accelerate: bool = True, axes: Any = None
) -> Penalty:
    with system.comm.collectively():
        given = as_list(penalty)
        axes = None if axes is None else check_axes(axes, system.dims)
        for each in given:
            if isinstance(each, str):
                one_of(each, "penalty", (*ORDERS, "auto") if len(given) == 1 else tuple(ORDERS))
            elif system.is_distributed:
                raise TypeError("For a distributed problem, penalty is 'gradient' or 'curvature'.")
    pieces = [
        difference_penalty(ORDERS[each], system, axes)
        if isinstance(each, str)
        else weighted_differences(check_smoothness(each, system.dims), system)
        if isinstance(each, Mapping)
        else given_penalty(each, system, accelerate)
        for each in given
    ]
    return stacked(pieces, system)


def stacked(pieces: list[Penalty], system: LinearSystem) -> Penalty:
    if len(pieces) == 1:
        return pieces[0]
    grams: Any = [piece.gram for piece in pieces]
    gram = None if None in grams else functools.reduce(expressions.added, grams)
    parts = [p for piece in pieces for p in piece.parts]
    dims = max((p.dims for p in pieces), key=len)
    return _with_gram(parts, dims, gram, system)


def difference_penalty(order: int, system: LinearSystem, axes: Shape | None = None) -> Penalty:
    dims = system.dims
    long = [axis for axis in (range(len(dims)) if axes is None else axes) if dims[axis] > order]
    if not long:
        raise ValueError(
            f"The unknowns have shape {dims}, too short for differences of order {order}."
        )
    return weighted_differences({Difference(order, axis): 1.0 for axis in long}, system)


def weighted_differences(weights: dict[Difference, float], system: LinearSystem) -> Penalty:
    """The `weights` multiply the squared norms."""
    dims, domain = system.dims, system.op.domain

    def as_fused(formula: Formula) -> LinearMap:
        kernels = system.layout.kernel_for(formula), system.layout.kernel_for(formula.adjoint())
        return FusedMap(None, kernels, domain, domain)

    eyes = [identity(n, real_type(float)) for n in dims]
    parts: list[LinearMap] = []
    grams = [Factor(scipy.sparse.csr_array((n, n))) for n in dims]
    for (order, axis), weight in weights.items():
        step = Factor(math.sqrt(weight) * differences(dims[axis], order))
        if order == 1 and not system.is_distributed:
            forward = Differences(dims, axis, math.sqrt(weight))
            parts.append(
                FusedMap(None, (forward, replace(forward, is_adjoint=True)), domain, domain)
            )
        else:
            factors = *eyes[:axis], step, *eyes[axis + 1 :]
            parts.append(as_fused(Formula(Form.PRODUCT, dims, factors)))
        grams[axis] = grams[axis].plus(step.adjoint().times(step))
    gram = Formula(Form.SUM, dims, tuple(grams))
    is_plain = all(order == 1 for order, _ in weights) and not system.is_distributed
    fused = None if is_plain and domain.size < NUMBA_SIZE else as_fused(gram)  # which is faster
    return Penalty(parts, dims, system.layout, KroneckerSum.of(gram), fused)


def identity_penalty(system: LinearSystem, copies: int = 1) -> Penalty:
    space, gram = system.op.domain, KroneckerSum.product(system.dims, {}).scaled(copies)
    ones = expressions.Elementwise(np.broadcast_to(np.float32(1), len(space.held)))
    parts: list[LinearMap] = [FusedMap(None, (ones, ones), space, space)] * copies
    return Penalty(parts, system.dims, system.layout, gram, is_identity=True, square=copies)


def given_penalty(
    op: Any, system: LinearSystem, accelerate: bool, name: str = "penalty"
) -> Penalty:
    domain = system.op.domain
    part = as_map(op, name, domain.dtype, accelerate=accelerate, keeps_type=True)
    if part.domain.size != domain.size:
        raise ValueError(
            f"{name} has shape {part.shape}, but must have one column for each of the "
            f"{domain.size} unknowns."
        )
    if domain.is_complex and not part.domain.is_complex:
        raise ValueError(f"The unknowns are complex, but {name} takes real ones only.")
    if part.adjoint_is_wrong:
        raise ValueError(
            f"{name}'s rmatvec is not its matvec's adjoint. Check it with pylops.utils.dottest."
        )
    if part.domain.is_complex and not domain.is_complex:  # as a Fourier transform of a real x
        part = RealUnknowns(part)
    dims, gram = max(system.dims, declared_shape(op, "dims", domain.size), key=len), None
    if isinstance(part, StructuredMap | FusedMap) and (
        domain.is_complex or not declares_complex(op)
    ):
        whole = read(op, expand=True)
        if all(
            f.is_narrow for leaf in expressions.leaves(whole) for f in getattr(leaf, "factors", ())
        ):
            gram = expressions.multiplied(whole.adjoint(), whole, expand=True)
    return replace(_with_gram([part], dims, gram, system), square=_tight_square(part))


def _tight_square(op: LinearMap) -> float:
    """Orthogonal wavelets have one, and so need no product for L'L."""
    noise = op.domain.noise()
    image = op.image(noise)
    size = op.domain.norm(noise)
    gain = op.range.norm(image) / size
    if not 1e-15 < gain < 1e15:
        return 0.0
    is_tight = op.adjoint(image, noise, 1 / gain**2, noise, -1.0) <= _TIGHT * op.eps * size
    return gain**2 if is_tight else 0.0


def _with_gram(parts: list[LinearMap], dims: Shape, gram: Any, system: LinearSystem) -> Penalty:
    if not isinstance(gram, KroneckerSum) or system.is_distributed:
        return Penalty(parts, dims, system.layout)
    fused = FusedMap(None, (gram, gram), system.op.domain, system.op.domain)
    return Penalty(
        parts, dims, system.layout, gram, fused if len(gram.formulas) <= 2 * len(parts) else None
    )


def _shape(value: Any) -> Shape:
    return tuple(value.shape) if is_operator(value) else np.shape(value)
