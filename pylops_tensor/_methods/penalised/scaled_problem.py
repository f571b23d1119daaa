"""A penalised problem in units where its data and its operator have size 1."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ... import _memory
from ..._kernels import vectors
from ..._krylov.maps import NonFiniteError
from ..._problem.bounds import Bounds
from ..._problem.penalty import Penalty
from ..._problem.system import FAINT, LinearSystem
from ..._rules.curves import Curve
from ..._run.accuracy import ROUNDING
from ..._run.info import Status, Verdict
from ..._run.iterate import Iterate
from ..._run.run import Run
from ..._typing import Array
from .dense_pair import MOST_UNKNOWNS
from .pencil import Pencil

_TEMPORARIES = 16  # tensors that a step may free and take again


@dataclass(frozen=True)
class Regulariser:
    """A function of ``L (x - centre)``, of this `degree`: 2 for its squared norm, 1 for a norm."""

    penalty: Penalty
    penalty_for: Callable[[LinearSystem], Penalty]  # the same, for a system of another type
    centre: Array | None
    bounds: Bounds | None = None
    degree: int = 2


class ScaledProblem:
    """``min ||A y - b||^2 + mu P(y)`` within `bounds`, where ``x = origin + unit * y``.

    The origin is the regulariser's centre, plus any background that the penalty leaves free. So
    no tolerance counts that background. Single precision gives way to double where it would
    lose the signal, or where the problem is too small to gain by it.
    """

    def __init__(self, run: Run, regulariser: Regulariser) -> None:
        self.run, self.regulariser = run, regulariser
        _memory.recycle(_TEMPORARIES * run.system.op.domain.vector_bytes)
        self.curve: Curve | None = None  # on which mu is being chosen
        has_background = self._pose(run.system, regulariser.penalty)
        is_small = run.system.op.domain.real_dimension <= MOST_UNKNOWNS
        if run.system.in_double and (is_small or has_background or self.pencil.is_uneven):
            with contextlib.suppress(Exception):  # an operator may insist on its own type
                system = run.system.in_double()
                self._pose(system, regulariser.penalty_for(system))
        self._normalise()

    def _pose(self, system: LinearSystem, penalty: Penalty) -> bool:
        """Set the origin, and the data that it leaves. Returns whether there is a background."""
        pencil = Pencil.of(system.op, penalty, self.run.system.op.eps)
        if self.regulariser.degree == 1:  # a norm is not scaled
            pencil = replace(pencil, penalty_scale=1.0)
        space, centre = system.op.range, self.regulariser.centre
        origin = None if centre is None else centre.astype(system.op.domain.dtype)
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
        self.pencil, self._origin, self.b = pencil, origin, b
        return has_background

    def _normalise(self) -> None:
        system, pencil, bounds = self.run.system, self.pencil, self.regulariser.bounds
        op, origin = pencil.op, np.zeros(()) if self._origin is None else self._origin
        self.signal = op.range.norm(self.b)  # 0 if the origin is the solution
        if bounds is not None:
            inside = op.domain.zeros()
            inside += bounds.clip(origin) - origin
            self.signal = max(self.signal, op.forward(inside, op.range.empty()))
            self.signal = self.signal or op.domain.norm(inside) * pencil.op_scale
        data_unit = self.signal or system.data_norm
        vectors.divide(self.b, data_unit, self.b)
        self.system = replace(system, x0=None, data_unit=data_unit)
        self.unit = data_unit / pencil.op_scale
        if not 0 < self.unit < math.inf:
            raise NonFiniteError
        self.bounds = (
            None if bounds is None else bounds.relative_to(origin, self.unit, op.domain.dtype)
        )
        # The caller's mu is ours times the square of `scale`.
        self.scale = pencil.op_scale / pencil.penalty_scale
        if self.regulariser.degree == 1:
            self.scale = math.sqrt(data_unit) * math.sqrt(pencil.op_scale)
        self.origin_norm = 0.0 if self._origin is None else op.domain.norm(self._origin) / self.unit

    def first_guess(self) -> Array:
        """A new y from which an iteration may start."""
        y = self.pencil.op.domain.zeros()
        if self.run.guess is not None:
            y += self.run.guess if self._origin is None else self.run.guess - self._origin
            vectors.divide(y, self.unit, y)
        return y if self.bounds is None else self.bounds.clip(y)

    def record(
        self, form: Callable[[], Array], mu: float, residual: float, change: float, is_step: bool
    ) -> None:
        """Note the iterate of a new step, or replace the last. `form` gives y in a new array."""
        steps = len(self.run.history.rows) + is_step
        iterate = Iterate(self.system, lambda: self._unscaled(form()), steps, self.scale, mu)
        iterate.predicted, iterate.change, iterate.curve = residual, change, self.curve
        self.run.history.record(iterate)

    def stay_at_the_origin(self) -> Verdict:
        """Every mu gives the same x."""
        mu = (self.run.choice.mu or 0.0) / self.scale / self.scale
        self.record(self.pencil.op.domain.zeros, mu, 0.0, 0.0, is_step=False)
        return Status.CONVERGED, "What the penalty leaves free fits b exactly."

    def _unscaled(self, y: Array) -> Array:
        """In the caller's units and type, and exactly on each bound that y is on."""
        scaled, given = self.bounds, self.regulariser.bounds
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
