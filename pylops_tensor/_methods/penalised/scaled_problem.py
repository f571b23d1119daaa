"""A penalised problem in units where its data and its operator have size 1."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ... import _memory
from ..._kernels import vectors
from ..._krylov.maps import NonFiniteError
from ..._problem.penalty import Penalty, identity_penalty
from ..._problem.problem import Problem
from ..._problem.system import FAINT, LinearSystem
from ..._rules.survey import Units
from ..._run.accuracy import ROUNDING
from ..._terms.functions import Squares
from ..._terms.priors import Term
from ..._typing import Array
from .dense_pair import MOST_UNKNOWNS
from .pencil import Pencil

_TEMPORARIES = 16  # tensors that a step may free and take again


class ScaledProblem:
    """``min ||A y - b||^2 + mu P(y)`` within `bounds`, where ``x = origin + unit * y``.

    The origin is the prior's centre, plus any background that the prior leaves free. So no
    tolerance counts that background. Single precision gives way to double where it would lose the
    signal, or where the problem is too small to gain by it.
    """

    def __init__(self, problem: Problem) -> None:
        self.given, system = problem, problem.system
        _memory.recycle(_TEMPORARIES * system.op.domain.vector_bytes)
        has_background = self._pose(system, problem.term)
        is_small = system.op.domain.real_dimension <= MOST_UNKNOWNS
        if system.in_double and (is_small or has_background or self.pencil.is_uneven):
            with contextlib.suppress(Exception):  # an operator may insist on its own type
                precise = system.in_double()
                self._pose(precise, problem.prior.term(precise, problem.accelerate))
        self._normalise()

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.term.function, Squares)

    @property
    def units(self) -> Units:
        return self.system.units._replace(operator=self.scale)

    def _pose(self, system: LinearSystem, term: Term) -> bool:
        """Set the origin, and the data that it leaves. Returns whether there is a background."""
        pencil = Pencil.of(system.op, term.operator, self.given.system.op.eps)
        if not isinstance(term.function, Squares):  # a norm is not scaled
            pencil = replace(pencil, penalty_scale=1.0)
        space, origin = system.op.range, term.about
        size = replace(system, x0=origin, data_unit=None).first_residual(b := space.empty())
        has_background = False
        if size and pencil.roughness(system.op.domain.zeros() + 1) <= system.op.eps**0.5:
            unit_data = vectors.divide(b, size, space.empty())
            fit = pencil.ramps.free_fit(pencil.adjoint(unit_data))
            left = system.op.forward(fit, unit_data, -1 / pencil.op_scale, unit_data, 1.0)
            if has_background := left < FAINT:
                origin = replace(system, x0=origin).solution(fit, size / pencil.op_scale)
                rounding = max(ROUNDING * pencil.op.eps, pencil.eps / 2) * pencil.least_share**0.5
                if system.residual(origin, b) <= rounding * size:
                    b.fill(0)
        self.pencil, self.term, self._origin, self.b = pencil, term, origin, b
        return has_background

    def _normalise(self) -> None:
        pencil, bounds = self.pencil, self.given.bounds
        op, origin = pencil.op, np.zeros(()) if self._origin is None else self._origin
        self.signal = op.range.norm(self.b)  # 0 if the origin is the solution
        if bounds is not None:
            inside = op.domain.zeros()
            inside += bounds.clip(origin) - origin
            self.signal = max(self.signal, op.forward(inside, op.range.empty()))
            self.signal = self.signal or op.domain.norm(inside) * pencil.op_scale
        data_unit = self.signal or self.given.at_first.data_norm
        vectors.divide(self.b, data_unit, self.b)
        self.system = replace(self.given.system, x0=None, data_unit=data_unit)
        self.unit = data_unit / pencil.op_scale
        if not 0 < self.unit < math.inf:
            raise NonFiniteError
        self.bounds = bounds and bounds.relative_to(origin, self.unit, op.domain.dtype)
        # The caller's mu is ours times the square of `scale`.
        self.scale = pencil.op_scale / pencil.penalty_scale
        if not self.is_quadratic:
            self.scale = math.sqrt(data_unit) * math.sqrt(pencil.op_scale)
        self.origin_norm = 0.0 if self._origin is None else op.domain.norm(self._origin) / self.unit

    def identity(self) -> Penalty:
        return identity_penalty(replace(self.system, op=self.pencil.op))

    def first_guess(self) -> Array:
        """A new y from which an iteration may start."""
        y, start = self.pencil.op.domain.zeros(), self.given.start
        if start is not None:
            y += start if self._origin is None else start - self._origin
            vectors.divide(y, self.unit, y)
        return y if self.bounds is None else self.bounds.clip(y)

    def unscaled(self, y: Array) -> Array:
        """In the caller's units and type, and exactly on each bound that y is on. Uses up y."""
        scaled, given = self.bounds, self.given.bounds
        is_on = None if scaled is None else (y <= scaled.low, y >= scaled.high)
        x = replace(self.system, x0=self._origin).solution(y, self.unit)
        with np.errstate(over="ignore"):
            x = x.astype(self.system.op.domain.dtype, copy=False)
        if not math.isfinite(self.system.op.domain.norm(x)):
            raise NonFiniteError
        if given is not None and is_on is not None:
            np.copyto(x, given.low, where=is_on[0])
            np.copyto(x, given.high, where=is_on[1])
            given.clip(x, x)
        return x
