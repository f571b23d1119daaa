"""A penalised problem in units where its data and its operator have size 1."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ... import _memory
from ..._checks import ROUNDING
from ..._kernels import vectors
from ..._krylov.maps import NonFiniteError
from ..._problem.penalty import Penalty, identity_penalty, stacked
from ..._problem.problem import Problem
from ..._problem.system import FAINT, LinearSystem
from ..._rules.survey import Units
from ..._terms.base import Term, terms_of
from ..._terms.foreign import Foreign
from ..._typing import Array
from .dense_pair import MOST_UNKNOWNS
from .pencil import Pencil
from .scaled_terms import ScaledTerm, gain_of, scaled_loss

_TEMPORARIES = 16  # tensors that a step may free and take again


class ScaledProblem:
    """``min ||A y - b||^2 + mu sum(shares * terms(y))`` within `bounds`: ``x = origin + unit * y``.

    The origin is x0, plus any background that the priors leave free. So no tolerance counts that
    background. Single precision gives way to double where it would lose the signal, or where the
    problem is too small to gain by it. The pencil's L has the operators of all weighted terms.
    """

    def __init__(self, problem: Problem) -> None:
        self.given, system = problem, problem.system
        _memory.recycle(_TEMPORARIES * system.op.domain.vector_bytes)
        has_background = self._pose(system, problem.terms)
        is_small = system.op.domain.real_dimension <= MOST_UNKNOWNS
        if system.in_double and (is_small or has_background or self.pencil.is_uneven):
            with contextlib.suppress(Exception):  # an operator may insist on its own type
                precise = system.in_double()
                self._pose(precise, terms_of(problem.prior, precise, problem.accelerate))
        self._normalise()

    @property
    def sole_term(self) -> ScaledTerm | None:
        """Beside the squared loss, if it is centred on the origin and has nothing more to it."""
        term = self.terms[0]
        is_simple = term.offset is None and not (term.given.is_constraint or term.given.bend)
        return term if is_simple and len(self.terms) == 1 and self.loss is None else None

    @property
    def is_quadratic(self) -> bool:
        return all(term.is_quadratic or term.given.is_constraint for term in self.terms)

    @property
    def units(self) -> Units:
        return self.system.units._replace(operator=self.scale)

    def _pose(self, system: LinearSystem, terms: list[Term]) -> bool:
        """Set the origin, and the data that it leaves. Returns whether there is a background."""
        held = [term for term in terms if not term.is_constraint] or terms
        operator = stacked([term.operator for term in held], system)
        gain = gain_of(held[0]) if len(held) == 1 else None
        pencil = Pencil.of(system.op, operator, self.given.system.op.eps, gain)
        space, origin = system.op.range, system.x0
        b = space.empty()
        size = system.first_residual(b)
        has_background = False
        if size and pencil.roughness(system.op.domain.ones()) <= system.op.eps**0.5:
            unit_data = vectors.divide(b, size, space.empty())
            fit = pencil.ramps.free_fit(pencil.adjoint(unit_data))
            left = system.op.forward(fit, unit_data, -1 / pencil.op_scale, unit_data, 1.0)
            if has_background := left < FAINT:
                fit = fit + pencil.ramps.free_fit(pencil.adjoint(unit_data))  # a step of refinement
                origin = system.solution(fit, size / pencil.op_scale)
                rounding = max(ROUNDING * pencil.op.eps, pencil.eps / 2) * pencil.least_share**0.5
                if system.residual(origin, b) <= rounding * size:
                    b.fill(0)
        self.pencil, self._origin, self.b = pencil, origin, b
        self._terms = [  # a background is nothing to the terms that leave it free
            replace(term, about=origin)
            if term.about is system.x0 and not term.is_constraint
            else term
            for term in terms
        ]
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
        if any(term.about is not self._origin or term.is_constraint for term in self._terms):
            self.signal = self.signal or self.given.at_first.data_norm
        data_unit = self.signal or self.given.at_first.data_norm
        vectors.divide(self.b, data_unit, self.b)
        self.system = replace(self.given.system, x0=None, data_unit=data_unit)
        self.unit = data_unit / pencil.op_scale
        if not 0 < self.unit < math.inf:
            raise NonFiniteError
        self.bounds = bounds and bounds.relative_to(origin, self.unit, op.domain.dtype)
        self.terms = [ScaledTerm.of(term, pencil, self._origin, data_unit) for term in self._terms]
        self.loss, excess = None, 1.0
        if isinstance(self.given.loss, Foreign):
            self.loss, excess = scaled_loss(self.given.loss, pencil, data_unit)
        self.scales = excess * np.array([term.scale for term in self.terms])
        roots = [math.sqrt(t.share) * (not t.is_constraint) for t in self._terms] / self.scales
        # The caller's mu is ours times the square of `scale`.
        self.scale = float(1 / roots.max()) if roots.any() else 1.0
        self.shares = (roots * self.scale) ** 2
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
        return self.given.within_constraints(x)
