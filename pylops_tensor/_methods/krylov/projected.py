"""What the Krylov methods share: grow the subspace, and verify with the operator itself."""

import abc

from ..._rules.rules import Fixed, Rule
from ..._rules.survey import Choice
from ..._run.accuracy import RULE_ACCURACY, ErrorBound, error_under_a_rule
from ..._run.diagnosis import End, Result
from ..._run.iterate import Iterate, Subspace
from ..._run.run import Stepping
from ..search import EarlyEnd, Method


class Projected(Method):
    """Tikhonov's problem on a `subspace`. Under MPI, rank 0 decides when that is large enough."""

    subspace: Subspace

    @abc.abstractmethod
    def extend(self) -> Stepping[None]: ...

    @abc.abstractmethod
    def project(self, mu: float) -> Iterate:
        """The minimiser on the subspace."""

    @abc.abstractmethod
    def may_be_the_minimiser(self, iterate: Iterate) -> bool:
        """Of the full problem, as far as the small one can tell."""

    def explore(self, choice: Choice) -> Stepping[bool]:
        iterate = self._record(choice.mu)
        is_enough = choice.is_settled and self.problem.stopping.xtol is None
        if self._all_take(is_enough or self.subspace.exhausted):
            return False
        yield from self._step_on(iterate)
        return True

    def solve(self, rule: Rule, choice: Choice) -> Stepping[Result]:
        if isinstance(rule, Fixed):
            return (yield from self._minimise(rule.mu, choice.mu))
        iterate = self.history.latest
        error = error_under_a_rule(iterate, choice.criterion, self.subspace.operator_norm)
        return Result(iterate, error=error, tolerance=RULE_ACCURACY)

    def _minimise(self, given: float, mu: float) -> Stepping[Result]:
        """The true gradient must vanish, and rounding errors must leave enough digits."""
        subspace, iterate = self.subspace, self.history.latest
        bound = ErrorBound(subspace, self.problem.rtol, self.problem.stopping.maxiter)
        while True:
            if self._all_take(subspace.exhausted or self.may_be_the_minimiser(iterate)):
                gradient, is_stationary = bound.gradient(iterate, given)
                if is_stationary:
                    error = bound.forward_error(iterate, gradient, given)
                    is_final = subspace.exhausted or subspace.is_backward_stable
                    if error <= bound.tolerance or is_final:
                        return Result(iterate, error=error, tolerance=bound.tolerance)
                elif subspace.exhausted:
                    return Result(iterate, End.STALLED)
            yield from self.extend()
            iterate = self._record(mu)

    def _record(self, mu: float) -> Iterate:
        """Without a step, b is orthogonal to the range, and x0 stays."""
        return self.history.record(self.project(mu)) if self.subspace.steps else self.history.latest

    def _step_on(self, iterate: Iterate) -> Stepping[None]:
        xtol = self.problem.stopping.xtol
        if xtol is not None and self._all_take(iterate.steps > 1 and 0 < iterate.change <= xtol):
            raise EarlyEnd(End.STEADY)
        yield from self.extend()

    def _all_take(self, decision: bool) -> bool:
        return self.problem.system.comm.allgather(bool(decision))[0]
