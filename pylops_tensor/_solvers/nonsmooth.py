"""The loop that total variation and bounds share: solve by ADMM, and choose mu by its risk.

Near its solution each of these estimators is linear in the data, with degrees of freedom that count
flat pieces or free entries. A twin solve with slightly changed data measures them (Ramani, Blu and
Unser), and GCV or UPRE then applies as it stands.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from .. import _memory
from .._boundary.bounds import Bounds
from .._boundary.penalty import Penalty
from .._kernels import vectors
from .._kernels.differences import Differences
from .._krylov.maps import NonFiniteError
from .._parameter.criteria import MOSTLY_NOISE, Criterion
from .._parameter.sampled import SampledCurve, next_within_chance
from .._parameter.well_posed import NEARLY_ALL
from .._typing import Array, Shape
from . import verdicts
from .active_set import bounded_least_squares
from .admm import Admm, Model
from .generalised_svd import is_small
from .info import Status
from .iterate import Iterate
from .normal_equations import Pencil
from .null_space import remove_shared_null_vectors
from .quadratic_step import ShiftedInverse
from .run import Run, Steps

WORK_VECTORS = 40

# Estimated gaps, relative to the objective. On the problems of benchmarks/blocky.py the true gap
# was at most about the estimate, so this keeps it within 0.1%.
_GAP = 5e-4
_TRIAL_GAP = 4e-3
_MOST_TRIAL_STEPS = 400
_PATIENCE = 300  # steps, after which a small bounded problem goes to an active-set method
# The first mu, from which the search goes on. For TV it is sigma; otherwise this times the squared
# relative noise.
_QUADRATIC_START = 100
_NUDGE = 0.3  # of the twin's data, in sigmas


def nonsmooth_method(
    run: Run, penalty: Penalty, axes: Shape | None, centre: Array | None, bounds: Bounds | None
) -> Steps:
    """With `axes`, the penalty is TV along them, and `penalty` its differences."""
    system, choice = run.system, run.choice
    _memory.recycle(16 * system.op.domain.vector_bytes)
    solver = _Solver(run, penalty, axes, centre, bounds)
    ceiling = choice.ceiling(system) or choice.eta * (choice.noise_norm or math.inf)
    if choice.mu is not None:
        mu = choice.mu / solver.scale / solver.scale
    elif criterion := choice.criterion(system):
        mu = yield from _minimise(solver, criterion)
    else:  # no noise
        mu = solver.mu_for(system.op.eps**0.5)
    if axes is not None and solver.curve is None:  # a tiny mu alone fills gaps very slowly
        for level in (1e-2, 1e-3, 1e-4):
            if solver.mu_for(level) > 30 * mu:
                yield from solver.solve(solver.mu_for(level), _TRIAL_GAP, most_steps=100)
    yield from solver.solve(mu, _GAP)

    # The risk says nothing of a noise_norm that is too small, so the residual is held to it too.
    previous = math.inf
    while (residual := run.history.latest.residual_norm) > ceiling:
        if residual > 0.999 * previous or mu < solver.mu_for(system.op.eps):
            return verdicts.unreachable(run.history.latest, choice, bounds is not None)
        mu, previous = (
            mu / (2 if residual < 1.1 * ceiling and previous > 1.01 * residual else 10),
            residual,
        )
        yield from solver.solve(mu, _GAP)

    if choice.rule == "gcv" and solver.curve and _is_all_noise(solver.curve, solver.admm.residual):
        return verdicts.no_signal(run.history.latest)
    message = verdicts.success(run.history.latest, choice)[1]
    return Status.CONVERGED, message + (solver.settle_null_space() if bounds is None else "")


def _is_all_noise(curve: SampledCurve, residual: float) -> bool:
    """Whether GCV has given up nearly all the data, although a smaller mu fits most of it."""
    least = min(squared for squared, _, _ in curve.samples.values())
    return residual > NEARLY_ALL and least < MOSTLY_NOISE


def _minimise(solver: "_Solver", criterion: Criterion) -> Generator[None, None, float]:
    space = solver.run.system.op.range
    level = math.sqrt(criterion.variance * space.size) or 0.02
    for _ in range(1 if criterion.variance else 4):  # a rough fit leaves about the noise
        yield from solver.solve(solver.mu_for(level), 10 * _TRIAL_GAP, most_steps=20)
        if criterion.variance or 0.5 < solver.admm.residual / level < 2:
            break
        if solver.admm.residual < level / 10 and solver.admm.variation:  # fill any gaps first
            yield from solver.solve(solver.mu_for(level), _TRIAL_GAP, most_steps=100)
        level = max(solver.admm.residual, solver.run.system.op.eps**0.5)
    mu, admm, signs = solver.mu_for(level), solver.admm, space.empty()
    space.fill_with_signs(2, signs)
    nudge = _NUDGE * max(level, solver.run.system.op.eps**0.4) / math.sqrt(space.size)
    twin, is_done = admm.perturbed(nudge * signs), False
    solver.curve = curve = SampledCurve(space.size)
    stride, floor = (3.0 if admm.variation else 10.0), solver.mu_for(solver.run.system.op.eps**0.4)
    while not is_done:
        yield from solver.solve(mu, _TRIAL_GAP, twin, _MOST_TRIAL_STEPS)
        trace = vectors.dot(signs, twin.r - admm.r).real / nudge
        curve.add(mu, admm.residual**2, 1.0, max(trace, 1e-3))
        mu, is_done = next_within_chance(criterion, curve, floor, stride)
    return mu


class _Solver:
    """ADMM for the user's data, with each step recorded."""

    def __init__(
        self,
        run: Run,
        penalty: Penalty,
        axes: Shape | None,
        centre: Array | None,
        bounds: Bounds | None,
    ) -> None:
        system, pencil = run.system, Pencil.of(run.system.op, penalty)
        self.run, self._bounds, self._unit = run, bounds, system.data_norm / pencil.op_scale
        if not 0 < self._unit < math.inf:
            raise NonFiniteError
        if axes is None:
            self.scale = pencil.op_scale / pencil.penalty_scale
        else:
            pencil = replace(pencil, penalty_scale=1.0)
            self.scale = math.sqrt(system.data_norm) * math.sqrt(pencil.op_scale)
        self.model = Model(
            pencil,
            ShiftedInverse(pencil),
            None if axes is None else Differences(penalty.dims, axes),
            None if centre is None else vectors.divide(centre, self._unit, np.empty_like(centre)),
            bounds and bounds.over(self._unit),
        )
        b, x = system.op.range.empty(), system.first_guess()
        vectors.divide(system.b, system.data_norm, b)
        self.admm = Admm(self.model, b, vectors.divide(x, self._unit, x))
        self.curve: SampledCurve | None = None
        self._steps = 0

    def mu_for(self, level: float) -> float:
        """A first guess, for noise of this norm relative to the data."""
        if self.model.differences is None:
            return _QUADRATIC_START * level**2
        return level / math.sqrt(self.run.system.op.range.size)

    def solve(
        self, mu: float, tolerance: float, twin: Admm | None = None, most_steps: float = math.inf
    ) -> Iterator[None]:
        admm, eps = self.admm, self.run.system.op.eps
        for each in filter(None, (admm, twin)):
            each.set_mu(min(max(mu, eps**2), eps**-2))
        count, next_check = 0, 10 if self._steps == 0 else 8
        if tolerance <= _GAP:  # after a warm start, the first steps say little of the way ahead
            next_check = max(next_check, min(self._steps, 80))
        while count < most_steps:
            yield
            admm.step()
            if twin is not None:
                twin.step(leader=admm)
            count += 1
            self._steps += 1
            self._record()
            if count == next_check:
                next_check += 4 + count // 12
                if admm.is_optimal(tolerance):
                    return
            if count == _PATIENCE and most_steps == math.inf and self._finish_exactly():
                return

    def _finish_exactly(self) -> bool:
        model, admm = self.model, self.admm
        if model.differences or model.bounds is None or not is_small(model.pencil):
            return False
        x = bounded_least_squares(model.pencil, admm.b, admm.mu, model.centre, model.bounds)
        if x is not None:
            admm.jump_to(x)
            self._record()
        return x is not None

    def settle_null_space(self) -> str:
        """Of all minimisers, take the nearest to x0. Returns what the message is to say."""
        centre = 0 if self.model.centre is None else self.model.centre
        if not remove_shared_null_vectors(self.model.pencil, step := self.admm.x - centre):
            return ""
        self.admm.x = step + centre
        self._record()
        return verdicts.SHARED_NULL_VECTOR

    def _record(self) -> None:
        admm, system, bounds = self.admm, replace(self.run.system, x0=None), self._bounds

        def form() -> Array:
            x = system.solution(admm.solution(), self._unit)
            if bounds is not None and admm.box is not None:  # scaling back has rounded them
                np.copyto(x, bounds.low, where=admm.box.t <= admm.box.bounds.low)
                np.copyto(x, bounds.high, where=admm.box.t >= admm.box.bounds.high)
                bounds.clip(x, x)
            return x

        iterate = Iterate(self.run.system, form, self._steps, self.scale, admm.mu, admm.residual)
        iterate.change, iterate.curve = admm.change, self.curve
        self.run.history.record(iterate)
