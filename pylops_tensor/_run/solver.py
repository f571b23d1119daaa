"""A `Run` behind PyLops' solver interface: steps, callbacks and progress."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pylops.optimization.basesolver import Solver

from .._checks import one_of, whole_number
from .._krylov.spaces import Communicator
from .._problem.backends import is_distributed
from .._problem.stopping import WORK_VECTORS
from .._rules.rules import Fixed
from . import verdicts
from .info import SolveInfo, warn_unless_converged
from .run import Run

_RULE_WIDTH = 70
_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}


class IterativeSolver(Solver):
    """A subclass's `setup` builds the `Run` from the user's arguments."""

    info: SolveInfo
    iiter: int
    cost: Any
    callback: Any
    _warns = True

    def __init__(self, Op: Any, callbacks: Sequence[Any] | None = None) -> None:
        super().__init__(Op, callbacks)
        self.ncp = np
        self._run: Run | None = None
        self._forms_iterates = True

    def step(self, x: Any, show: bool = False) -> Any:
        """Take one step and return the new iterate.

        Parameters
        ----------
        x : array
            The last iterate. It is passed to the callbacks, and not changed.
        show : bool, optional
            Print one line of progress.
        """
        run = self._current
        run.advance()
        is_new = len(run.history.rows) > self.iiter
        self.iiter = len(run.history.rows)
        if run.history.rows:
            self.cost[self.iiter :] = [run.history.rows[-1][1]]
        if show and is_new:
            self._print_step()
        return run.system.to_caller(run.solution().copy()) if self._forms_iterates else x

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
        run = self._current
        limit = run.problem.most_steps if niter is None else whole_number(niter, "niter")
        first, last, every = itershow
        run.history.limit, self._forms_iterates = limit, self._is_watched(run.system.comm)
        try:
            while run.verdict is None and self.iiter < limit:
                done = self.iiter
                x = self.step(
                    x, show and (done < first or limit - done <= last or (done + 1) % every == 0)
                )
                if self._forms_iterates and self.iiter > done:
                    self.callback(x)
                    stop = any(getattr(each, "stop", False) for each in self.callbacks or ())
                    if any(run.system.comm.allgather(stop)) and run.verdict is None:
                        run.verdict = verdicts.STOPPED
        finally:
            self._forms_iterates = True
        return run.system.to_caller(run.solution())

    def finalize(self, show: bool = False) -> None:
        """Set `info`, free the basis, and warn if the criterion was missed.

        Parameters
        ----------
        show : bool, optional
            Print a summary.
        """
        run = self._current
        self.info = run.finish()[1]
        self.cost = np.array(self.cost)
        # PyLops' callback wrappers tie a solver into a cycle, which would keep the basis alive.
        self._run = None
        super().finalize()
        if show and run.system.comm.rank == 0:
            print(f"\n{self.info.message}")
            print(f"mu = {self.info.mu:.4e}\tresidual = {self.info.residual_norm:.4e}")
            self._print_finalize(nbar=_RULE_WIDTH)
        if self._warns:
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
            if not self._is_watched(self._current.system.comm):
                x = None  # one tensor less to hold
            x = self.run(x, show=show, itershow=itershow)
            self.finalize(show)
        finally:
            self._run = None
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
        usage = WORK_VECTORS * max(self.Op.shape) * np.dtype(self.Op.dtype).itemsize
        if run := self._run:
            stopping = run.problem.stopping
            vectors = min(stopping.basis_capacity(run.system), stopping.maxiter)
            usage += vectors * run.system.op.domain.vector_bytes
        if show:
            print(
                f"{type(self).__name__} predicted memory usage: {usage / _UNITS[unit]:.2f} {unit}"
            )
        return usage

    def setup(self, y: Any, *args: Any, show: bool = False, **options: Any) -> Any:
        return self._begin(y, *args, show=show)

    def _begin(self, y: Any, run: Run, title: str, *, show: bool) -> Any:
        self._run = run
        self.tstart = time.time()
        self.iiter = 0
        self.cost = [run.system.data_norm]
        self.y = y if is_distributed(y) else np.asarray(y)
        if show and run.system.comm.rank == 0:
            self._print_setup(title)
        return run.system.to_caller(run.system.first_guess())

    def _is_watched(self, comm: Communicator) -> bool:
        """Whether anyone, on any process, wants to see the iterates."""
        with comm.collectively():
            if not callable(self.callback):
                raise TypeError(
                    "callback must be a function of x. PyLops' Callbacks go to "
                    "GKBTikhonov(op, callbacks)."
                )
        has_callback = getattr(self.callback, "__func__", None) is not Solver.callback
        return any(comm.allgather(bool(self.callbacks) or has_callback))

    @property
    def _current(self) -> Run:
        if self._run is None:
            raise RuntimeError("Call setup first.")
        return self._run

    def _print_setup(self, title: str) -> None:
        run = self._current
        rule, (rows, columns) = run.problem.rule, run.system.op.shape
        setting = f"mu = {rule.mu:.4e}" if isinstance(rule, Fixed) else f"rule = {rule.name}"
        if rule.noise_norm is not None:
            setting += f"\tnoise_norm = {rule.noise_norm:.4e}\teta = {rule.eta:g}"
        print(f"{title}\n{'-' * _RULE_WIDTH}")
        print(f"The Operator Op has {rows} rows and {columns} cols")
        print(f"Products are computed by {run.system.op.path}")
        print(f"{setting}\tmaxiter = {run.problem.stopping.maxiter}\n{'-' * _RULE_WIDTH}\n")
        print(f"{'Itn':>7}{'mu':>15}{'residual':>15}{'lower bound':>15}{'change':>15}")

    def _print_step(self) -> None:
        if self._current.system.comm.rank == 0:
            print(
                f"{self.iiter:7d}" + "".join(f"{v:15.4e}" for v in self._current.history.rows[-1]),
                flush=True,
            )


def solve_watched(
    op: Any, b: Any, run: Run, title: str, callback: Callable[[Any], object] | None, show: bool
) -> tuple[Any, SolveInfo]:
    """Take `run` to its end, with the callback, progress and warning of a public solver."""
    solver = IterativeSolver(op)
    solver.callback = solver.callback if callback is None else callback
    return solver.solve(b, run, title, show=show)
