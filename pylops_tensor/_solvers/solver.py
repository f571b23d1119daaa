"""An `Iteration` behind PyLops' solver interface: steps, callbacks and progress."""

import abc
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from pylops.optimization.basesolver import Solver

from .._checks import one_of, whole_number
from .._krylov.spaces import Team
from .goal import Goal
from .info import SolveInfo, Status, warn_unless_converged
from .iteration import Iteration, Limits
from .problem import Problem, is_distributed
from .subspace import Subspace

_RULE_WIDTH = 70
_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}


class IterativeSolver(Solver):
    """Subclasses write `setup`, which ends in `_begin`."""

    info: SolveInfo
    iiter: int
    cost: Any
    callback: Any

    def __init__(self, Op: Any, callbacks: Sequence[Any] | None = None) -> None:
        super().__init__(Op, callbacks)
        self.ncp = np
        self._iteration: Iteration | None = None
        self._forms_iterates = True
        self._maxiter = 0

    def step(self, x: Any, show: bool = False) -> Any:
        """Take one step and return the new iterate.

        Parameters
        ----------
        x : array
            The last iterate. It is passed to the callbacks, and not changed.
        show : bool, optional
            Print one line of progress.
        """
        iteration = self._current
        iteration.advance(self._maxiter)
        is_new = len(iteration.rows) > self.iiter
        self.iiter = len(iteration.rows)
        if iteration.rows:
            self.cost[self.iiter :] = [iteration.rows[-1][1]]
        if show and is_new:
            self._print_step()
        return self._caller_iterate() if self._forms_iterates else x

    def run(
        self,
        x: Any,
        niter: int | None = None,
        show: bool = False,
        itershow: tuple[int, int, int] = (10, 10, 10),
    ) -> Any:
        """Step until the criterion is met, and return the solution.

        Parameters
        ----------
        x : array
            What `setup` or the last `step` returned.
        niter : int, optional
            Stop after this many steps in all. By default `maxiter`.
        show : bool, optional
            Print progress.
        itershow : tuple of int, optional
            Print the first so many steps, the last so many, and every so many between.
        """
        iteration = self._current
        limit = iteration.limits.maxiter if niter is None else whole_number(niter, "niter")
        first, last, every = itershow
        self._maxiter, self._forms_iterates = limit, self._is_watched(iteration.problem.team)
        try:
            while iteration.verdict is None and self.iiter < limit:
                done = self.iiter
                x = self.step(
                    x, show and (done < first or limit - done <= last or (done + 1) % every == 0)
                )
                if self._forms_iterates and self.iiter > done:
                    self.callback(x)
                    stop = any(getattr(each, "stop", False) for each in self.callbacks or ())
                    if any(iteration.problem.team.gather(stop)) and iteration.verdict is None:
                        iteration.verdict = Status.STOPPED, "A callback stopped the solver early."
        finally:
            self._forms_iterates = True
        return iteration.problem.to_caller(iteration.finish()[0])

    def finalize(self, show: bool = False) -> None:
        """Set `info`, free the basis, and warn if the criterion was missed.

        Parameters
        ----------
        show : bool, optional
            Print a summary.
        """
        iteration = self._current
        self.info = iteration.finish()[1]
        self.cost = np.array(self.cost)
        # PyLops' callback wrappers tie a solver into a cycle, which would keep the basis alive.
        self._iteration = None
        super().finalize()
        if show and iteration.problem.team.rank == 0:
            print(f"\n{self.info.message}")
            print(f"mu = {self.info.mu:.4e}\tresidual = {self.info.residual_norm:.4e}")
            self._print_finalize(nbar=_RULE_WIDTH)
        warn_unless_converged(self.info)

    def solve(
        self,
        y: Any,
        *args: Any,
        show: bool = False,
        itershow: tuple[int, int, int] = (10, 10, 10),
        **options: Any,
    ) -> tuple[Any, SolveInfo]:
        """Run `setup`, `run` and `finalize`, and return ``(x, info)``.

        Parameters
        ----------
        y : array_like
            The data.
        *args, **options
            As in `setup`.
        show, itershow : optional
            As in `run`.
        """
        try:
            x = self.setup(y, *args, show=show, **options)
            if not self._is_watched(self._current.problem.team):
                x = None  # one tensor less to hold
            x = self.run(x, show=show, itershow=itershow)
            self.finalize(show)
        finally:
            self._iteration = None
        return x, self.info

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """The bytes that the work vectors and, after `setup`, the basis can take at most.

        Parameters
        ----------
        show : bool, optional
            Print the figure.
        unit : {"B", "KB", "MB", "GB"}, optional
            Unit of the printed figure.
        """
        one_of(unit, "unit", tuple(_UNITS))
        usage = self._work_vectors * max(self.Op.shape) * np.dtype(self.Op.dtype).itemsize
        if self._iteration is not None:
            usage += self._basis_bytes
        if show:
            print(
                f"{type(self).__name__} predicted memory usage: {usage / _UNITS[unit]:.2f} {unit}"
            )
        return usage

    def _calling(self, callback: Callable[[Any], object] | None) -> Self:
        if callback is not None:
            self.callback = callback
        return self

    @property
    @abc.abstractmethod
    def _work_vectors(self) -> int: ...

    def _begin(
        self,
        y: Any,
        problem: Problem,
        goal: Goal,
        limits: Limits,
        build: Callable[[float, int], Subspace],
        show: bool,
    ) -> Any:
        """`build` makes the subspace from the data's norm and the capacity of the basis."""
        self.tstart = time.time()
        capacity = limits.basis_capacity(problem, self._work_vectors)
        self._basis_bytes = min(capacity, limits.maxiter) * problem.op.domain.vector_bytes
        self._iteration = Iteration(problem, goal, limits, lambda norm: build(norm, capacity))
        self._maxiter = limits.maxiter
        self.y = y if is_distributed(y) else np.asarray(y)
        self.iiter = 0
        self.cost = [self._iteration.data_norm]
        if show and problem.team.rank == 0:
            self._print_setup()
        return problem.to_caller(problem.first_guess())

    def _is_watched(self, team: Team) -> bool:
        """Whether anyone, on any process, wants to see the iterates."""
        with team.together():
            if not callable(self.callback):
                raise TypeError(
                    "callback must be a function of x. PyLops' Callbacks go to "
                    "GKBTikhonov(op, callbacks)."
                )
        has_callback = getattr(self.callback, "__func__", None) is not Solver.callback
        return any(team.gather(bool(self.callbacks) or has_callback))

    @property
    def _current(self) -> Iteration:
        if self._iteration is None:
            raise RuntimeError("Call setup first.")
        return self._iteration

    def _caller_iterate(self) -> Any:
        return self._current.problem.to_caller(self._current.iterate().copy())

    def _print_setup(self) -> None:
        iteration = self._current
        goal, (rows, columns) = iteration.goal, iteration.problem.op.shape
        choice = f"mu = {goal.mu:.4e}" if goal.rule is None else f"rule = {goal.rule}"
        if goal.noise_norm is not None:
            choice += f"\tnoise_norm = {goal.noise_norm:.4e}\teta = {goal.eta:g}"
        print(f"{type(self).__name__.lstrip('_')}\n{'-' * _RULE_WIDTH}")
        print(f"The Operator Op has {rows} rows and {columns} cols")
        print(f"{choice}\tmaxiter = {iteration.limits.maxiter}\n{'-' * _RULE_WIDTH}\n")
        print(f"{'Itn':>7}{'mu':>15}{'residual':>15}{'lower bound':>15}{'change':>15}")

    def _print_step(self) -> None:
        if self._current.problem.team.rank == 0:
            print(
                f"{self.iiter:7d}" + "".join(f"{v:15.4e}" for v in self._current.rows[-1]),
                flush=True,
            )
