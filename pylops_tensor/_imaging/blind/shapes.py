"""Blurs that a few numbers describe: defocus, a Gaussian, and straight motion."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.optimize

from ..._typing import Array, Shape
from . import kernels

_THINNEST = 0.3  # pixels, for any length
_LONGEST_STEP = 0.5  # pixels
_DIFFERENCE = 0.02
_SLENDER = 1.5  # a line's length over its width
_SOFTNESS = 0.35  # pixels of a line's width
_OBLIQUE = 0.2  # at 45 degrees, deviations of 3 to 2. Edges lend a round blur half as much
_TAILS = 4.0  # deviations of a Gaussian


@dataclass(frozen=True)
class Form(abc.ABC):
    """`sizes` are all in pixels."""

    sizes: Array
    name: ClassVar[str]
    dimensions: ClassVar[Shape] = (2,)
    tolerance: ClassVar[float] = 0.2  # the distance within which a kernel has this form

    @classmethod
    @abc.abstractmethod
    def with_moments(cls, covariance: Array) -> Self: ...

    @abc.abstractmethod
    def density(self, places: Array) -> Array:
        """`places` has the offsets from the centre along its last axis."""

    @abc.abstractmethod
    def reach(self) -> Array: ...

    @abc.abstractmethod
    def numbers(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def __str__(self) -> str: ...

    def is_distinct(self) -> bool:
        """Whether it looks like its name, and not like a mere blob."""
        return True

    def crisp(self) -> Self:
        """Without the width that a rough estimate has given its edges."""
        return replace(self, sizes=np.r_[self.sizes[:-1], 1.0])

    def without_softness(self) -> Self:
        """Less what the edges of a sharp picture would have added to it."""
        return self

    def kernel(self, shape: Shape | None = None, centre: Array | float = 0.0) -> Array:
        shape = shape or tuple(2 * math.ceil(n) + 1 for n in self.reach())
        places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2 - centre
        weights = self.density(places)
        return (weights / (weights.sum() or 1)).astype(np.float32)

    @classmethod
    def nearest(cls, kernel: Array) -> tuple[Self, float]:
        """With it comes its distance from `kernel`, over the norm of that."""
        centre, covariance = kernels.moments(kernel)
        smooth = kernels.smoother(kernel)
        kernel = np.pad(kernel, 2)
        norm = np.linalg.norm(smooth(kernel))

        def misfit(unknowns: Array) -> Array:
            centre, sizes = np.split(unknowns, [kernel.ndim])
            error = cls(sizes).kernel(kernel.shape, centre) - kernel
            return smooth(error).ravel() / norm

        def jacobian(unknowns: Array) -> Array:
            return scipy.optimize.approx_fprime(unknowns, misfit, _DIFFERENCE)

        start = np.r_[centre, cls.with_moments(covariance).sizes]
        best = scipy.optimize.least_squares(misfit, start, jacobian, ftol=0.02, max_nfev=20)
        return cls(best.x[kernel.ndim :]), float(np.linalg.norm(best.fun))

    def improved(self, fit: kernels.KernelFit) -> Self:
        """One step of Gauss and Newton. The kernel's sum is free in it, as in `fit.minimise`."""
        shape, moves = fit.b.shape, _DIFFERENCE * np.eye(len(self.sizes))
        kernel = self.kernel(shape)
        slopes = [
            (replace(self, sizes=self.sizes + move).kernel(shape) - kernel) / _DIFFERENCE
            for move in moves
        ]
        columns = np.reshape([kernel, *slopes], (len(slopes) + 1, -1)).astype(float)
        images = np.array([fit.product(column.reshape(shape)).ravel() for column in columns])
        gain, *steps = np.linalg.lstsq(columns @ images.T, columns @ fit.b.ravel())[0]
        step = np.clip(np.array(steps) / gain, -_LONGEST_STEP, _LONGEST_STEP)
        return replace(self, sizes=self.sizes + step)


class Disc(Form):
    """Its radius, and the width of its rim."""

    name = "disc"

    @classmethod
    def with_moments(cls, covariance: Array) -> Self:
        return cls(np.array([math.sqrt(2 * np.trace(covariance)), 1.0]))

    def density(self, places: Array) -> Array:
        radius, rim = np.maximum(self.sizes, _THINNEST)
        return np.clip(0.5 + (radius - np.linalg.norm(places, axis=-1)) / rim, 0, 1)

    def reach(self) -> Array:
        radius, rim = np.maximum(self.sizes, _THINNEST)
        return np.full(2, radius + rim / 2)

    def is_distinct(self) -> bool:
        radius, rim = self.sizes
        return bool(rim < radius)

    def numbers(self) -> dict[str, Any]:
        return {"radius": float(max(self.sizes[0], _THINNEST))}

    def __str__(self) -> str:
        return "defocus: a disc of radius {radius:.1f} pixels".format(**self.numbers())


class Gaussian(Form):
    """Its deviation along each axis."""

    name = "gaussian"
    dimensions = (1, 2, 3)

    @classmethod
    def with_moments(cls, covariance: Array) -> Self:
        return cls(np.maximum(np.sqrt(np.diag(covariance)), _THINNEST))

    def density(self, places: Array) -> Array:
        return np.exp(-np.sum((places / np.maximum(self.sizes, _THINNEST)) ** 2, axis=-1) / 2)

    def reach(self) -> Array:
        return _TAILS * np.maximum(self.sizes, _THINNEST)

    def crisp(self) -> Self:
        return self

    def numbers(self) -> dict[str, Any]:
        return {"deviations": tuple(np.maximum(self.sizes, _THINNEST).tolist())}

    def __str__(self) -> str:
        deviations = " x ".join(f"{each:.2f}" for each in self.numbers()["deviations"])
        return f"a Gaussian with a standard deviation of {deviations} pixels"


class Oval(Form):
    """A Gaussian at any angle. Its covariance is ``R R``; these are the entries of R, by rows."""

    name = "oval"

    @classmethod
    def with_moments(cls, covariance: Array) -> Self:
        variances, directions = np.linalg.eigh(covariance)
        root = directions * np.sqrt(variances.clip(_THINNEST**2)) @ directions.T
        return cls(root[np.triu_indices(2)])

    def _axes(self) -> tuple[Array, Array]:
        """The two deviations, the smaller first, and their directions."""
        deviations, directions = np.linalg.eigh(self.sizes[[[0, 1], [1, 2]]])
        return np.maximum(deviations, _THINNEST), directions

    def density(self, places: Array) -> Array:
        deviations, directions = self._axes()
        return np.exp(-np.sum((places @ directions / deviations) ** 2, axis=-1) / 2)

    def reach(self) -> Array:
        deviations, directions = self._axes()
        return _TAILS * np.linalg.norm(directions * deviations, axis=1)

    def crisp(self) -> Self:
        return self

    def is_distinct(self) -> bool:
        """From an upright Gaussian."""
        rows, both, columns = self.sizes
        return bool(abs(both) > _OBLIQUE * math.sqrt(abs(rows * columns)))

    def numbers(self) -> dict[str, Any]:
        deviations, directions = self._axes()
        down, right = directions[:, 1]
        angle = math.degrees(math.atan2(-down, right)) % 180
        return {"deviations": tuple(deviations[::-1].tolist()), "angle": angle}

    def __str__(self) -> str:
        (long, short), angle = self.numbers().values()
        return (
            f"a Gaussian with a standard deviation of {long:.2f} x {short:.2f} pixels, at "
            f"{round(angle) % 180} degrees"
        )


class Line(Form):
    """The rows and the columns from its middle to one end, and half of its width."""

    name = "line"
    tolerance = 0.13

    @classmethod
    def with_moments(cls, covariance: Array) -> Self:
        variances, directions = np.linalg.eigh(covariance)
        return cls(np.r_[math.sqrt(3 * variances[1] + 1 / 4) * directions[:, 1], 1.0])

    def density(self, places: Array) -> Array:
        down, right, width = self.sizes
        half = math.hypot(down, right)
        along, across = (abs(places @ each) / half for each in ([down, right], [right, -down]))
        thinnest = max(abs(down), abs(right)) / half  # interpolation between two pixels
        sides = np.clip(1 - across / max(width, thinnest), 0, 1)
        return sides * np.clip(half + 0.5 - along, 0, 1)

    def reach(self) -> Array:
        return abs(self.sizes[:2]) + max(self.sizes[2], 1)

    def without_softness(self) -> Self:
        return replace(self, sizes=self.sizes - [0, 0, _SOFTNESS])

    def is_distinct(self) -> bool:
        down, right, width = self.sizes
        return bool(_SLENDER * width < math.hypot(down, right))

    def numbers(self) -> dict[str, Any]:
        down, right, _ = self.sizes
        angle = math.degrees(math.atan2(-down, right)) % 180
        return {"length": 2 * math.hypot(down, right), "angle": angle}

    def __str__(self) -> str:
        length, angle = self.numbers().values()
        return f"straight motion over {length:.1f} pixels, at {round(angle) % 180} degrees"


FORMS: dict[str, type[Form]] = {form.name: form for form in (Gaussian, Oval, Disc, Line)}
