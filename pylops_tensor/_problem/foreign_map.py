"""Finding out what an operator that is not ours really does."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import with_precision
from .._kernels import vectors
from .._krylov.maps import LinearMap
from .._krylov.spaces import Space
from .._operators.foreign import Action, by_parts, complex_casts, dot_test_tolerance
from .._typing import Array

_REAL_PART = (
    "A part of the operator is declared real, and drops or refuses the complex numbers that "
    "another part gives it. Build every part with a complex dtype."
)


class ForeignMap(LinearMap):
    """Any other operator. It gets a copy of its input, and its result is only read.

    Declared types are often wrong, so one random vector on each side finds out whether the
    operator is real, how precise it is, and whether its adjoint is right. The spaces come in
    with the types of the data, and leave with those of the problem.
    """

    path = "the operator's own products"
    _work: Array = np.empty(0, np.uint8)

    def __init__(
        self, forward: Action, adjoint: Action | None, domain: Space, range: Space, hint: bool
    ) -> None:
        super().__init__(domain, range)
        self._actions: tuple[Any, Any] = (forward, adjoint)
        data_is_complex = domain.is_complex or range.is_complex
        complex_in, complex_out = (False, False) if hint else self._probe(False)
        if hint or complex_out:
            complex_in, complex_out = self._probe_complex()
        if not (complex_in or complex_out):
            self._actions = (by_parts(forward), adjoint and by_parts(adjoint))
            complex_in = complex_out = data_is_complex
        self.domain = self._typed(domain, complex_in)
        self.range = self._typed(range, complex_out or range.is_complex)

    @cached_property
    def is_complex_linear(self) -> bool:  # type: ignore[override]
        """False for operators that are linear over the reals only, such as a real FFT."""
        if not (self.domain.is_complex and self.range.is_complex):
            return self.domain.is_complex == self.range.is_complex
        probe = self._unit_probe(self.domain, 0)
        image = self.range.empty()
        size = self.forward(probe, image)
        image *= 1j
        return self.forward(1j * probe, image, 1.0, image, -1.0) <= math.sqrt(self.eps) * size

    def _update(
        self, adjoint: bool, x: Array, out: Array, a: float, y: Array | None, c: float
    ) -> float:
        if self._work.nbytes < x.nbytes:  # kept, because fresh pages cost more than the copying
            self._work = np.empty(x.nbytes, np.uint8)
        copy = vectors.scaled_copy(a, x, self._work[: x.nbytes].view(x.dtype))
        result = self._actions[adjoint](copy)
        with np.errstate(over="ignore", invalid="ignore"):
            return vectors.combine(1, result if out.dtype.kind == "c" else result.real, c, y, out)

    def _probe_complex(self) -> tuple[bool, bool]:
        """`_probe` for an operator that declares or returns complex numbers."""
        comm = self.range.comm
        # The adjoint of a real FFT declares a complex type, but takes none.
        with complex_casts() as casts, contextlib.suppress(TypeError):
            kinds = self._probe(True)
            if not any(comm.allgather(bool(casts))):
                return kinds
        with complex_casts() as casts:
            kinds = self._probe(False)
        if any(comm.allgather(bool(casts))):
            raise TypeError(_REAL_PART)
        return kinds

    def _probe(self, use_complex: bool) -> tuple[bool, bool]:
        """Whether the adjoint and the operator return complex numbers."""
        forward, adjoint = self._actions
        if adjoint is None:
            image = self._image(forward, self._unit_probe(self._typed(self.domain, use_complex), 0))
            return np.iscomplexobj(image), np.iscomplexobj(image)
        q = self._unit_probe(self._typed(self.range, use_complex), 1)
        back = self._image(adjoint, q)
        p = self._unit_probe(self._typed(self.domain, np.iscomplexobj(back)), 0)
        right, right_size = self._overlap(self.domain, p, back)
        complex_in = np.iscomplexobj(back)
        del back
        image = self._image(forward, p)
        left, left_size = self._overlap(self.range, q, image)
        allowed = dot_test_tolerance(self.eps) * max(left_size, right_size)
        self.adjoint_is_wrong = abs(left - right) > allowed
        return complex_in, np.iscomplexobj(image)

    def _image(self, action: Callable[[Array], Array], probe: Array) -> Array:
        try:
            image = action(probe.copy())
        except TypeError as error:
            if type(error).__name__ == "UFuncTypeError" and "complex" in str(error):
                raise TypeError(_REAL_PART) from error
            raise
        if image.dtype.kind in "fc":
            self.eps = max(self.eps, float(np.finfo(image.dtype).eps))
        return np.ascontiguousarray(image, np.result_type(image, np.float32))

    @staticmethod
    def _overlap(space: Space, probe: Array, image: Array) -> tuple[float, float]:
        """The real inner product with a unit probe, and its typical size."""
        return space.dot(probe, image).real, space.norm(image) / math.sqrt(space.size)

    @staticmethod
    def _unit_probe(space: Space, seed: int) -> Array:
        probe = space.empty()
        # Signs are quicker, but a few of them can pass a dot test by chance.
        fill = space.fill_with_signs if space.size > 2**12 else space.fill_with_noise
        return vectors.divide(probe, fill(seed, probe), probe)

    def _typed(self, space: Space, is_complex: bool) -> Space:
        return space.of_type(with_precision(complex if is_complex else float, self.range.dtype))
