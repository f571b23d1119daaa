"""What every solver is asked. Nothing behind the boundary changes it; a method may pose another."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

from .. import _memory
from .._rules.rules import Fixed, Rule
from .._rules.trials import RULE_RTOL
from .._terms.base import Prior, Term, parts_of, terms_of
from .._terms.foreign import Foreign
from .._terms.losses import Loss, Poisson, Robust, Squared, check_loss
from .._terms.priors import Quadratic
from .._typing import Array
from .backends import communicator_of, require_same_options
from .bounds import Bounds, check_bounds_of
from .penalty import automatic_terms, is_automatic
from .rows import scales_without_repeats
from .stopping import Stopping
from .synthesis import check_synthesis
from .system import LinearSystem, less_memory
from .weights import check_weighted_system, with_fewer_rows

_MOST_FITS = 100


@dataclass(frozen=True)
class Problem:
    """Minimise ``loss(op x, b) + mu prior(x)`` within the `bounds`. The `rule` chooses mu."""

    system: LinearSystem
    rule: Rule
    stopping: Stopping
    prior: Prior = field(default_factory=Quadratic)
    loss: Loss = field(default_factory=Squared)
    bounds: Bounds | None = None
    start: Array | None = None  # for an iteration. It has no part in the objective
    accelerate: bool = True
    is_ill_posed: bool = False  # as the caller knows, so that the data may well be all noise

    @functools.cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.prior, self.system, self.accelerate)

    @property
    def is_plain(self) -> bool:
        """Whether it is Tikhonov's, in standard form, without bounds or a user's loss."""
        prior, has_no_penalty = self.prior, isinstance(self.rule, Fixed) and not self.rule.mu
        is_standard = isinstance(prior, Quadratic) and (prior.penalty is None or has_no_penalty)
        return is_standard and self.bounds is None and not isinstance(self.loss, Foreign)

    @property
    def rtol(self) -> float:
        """Of x. A rule knows mu to within a factor at best, so that fewer digits will do."""
        accuracy = self.stopping.accuracy(self.system)
        return accuracy if self.rule.name is None else max(accuracy, RULE_RTOL)

    @property
    def most_steps(self) -> int:
        """Outliers and counts take several fits, and maxiter holds for each."""
        return self.stopping.maxiter * (
            _MOST_FITS if isinstance(self.loss, Robust | Poisson) else 1
        )

    @functools.cached_property
    def at_first(self) -> LinearSystem:
        """With the nearest first guess that the constraints allow, which is also the fallback."""
        system = self.system
        if self.is_plain:
            return system
        x0 = self.within_constraints(guess := system.first_guess())
        centres = [t.about for t in self.terms if not t.is_constraint and t.about is not system.x0]
        is_moved = system.op.domain.count_nonzero(x0 != guess)
        if not (is_moved or centres or any(t.is_constraint and not t.repair for t in self.terms)):
            return system
        # This guess may fit b, and yet be far from the solution.
        moved = replace(system, x0=x0) if is_moved else system
        misfits = (replace(system, x0=centre).data_norm for centre in centres)
        return replace(moved, data_unit=max(moved.data_norm, system.b_norm, *misfits))

    def count_constraints(self) -> int:
        terms = [] if self.is_plain else self.terms
        return (self.bounds is not None) + sum(term.is_constraint for term in terms)

    def within_constraints(self, x: Array) -> Array:
        """Near to it, if it nearly obeys them all. The bounds have the last word."""
        for term in self.terms:
            x = term.repair(x) if term.repair else x
        return x if self.bounds is None else self.bounds.clip(x)


def check_problem(
    op: Any,
    b: Any,
    prior: Prior,
    rule: Rule,
    stopping: Stopping,
    *,
    loss: Any = "squared",
    background: Any = None,
    weights: Any = None,
    bounds: Any = None,
    x0: Any = None,
    dims: Any = None,
    transform: Any = None,
    accelerate: bool = True,
    is_ill_posed: bool = False,
) -> Problem:
    """With a `transform`, the unknowns are its coefficients."""
    comm = communicator_of(op, b, x0)
    parts = parts_of(prior)
    penalty = getattr(prior, "penalty", None)
    is_real = bounds is not None or any(part.needs_real_unknowns for part in parts)
    limits = replace(stopping, max_memory=None)  # which each rank has for itself
    options = prior, rule, limits, loss, background, bounds, dims, transform
    require_same_options(comm, weights, *options)

    check = functools.partial(
        check_weighted_system, op, b, x0, weights, penalty, accelerate, dims, background=background
    )
    if transform is None:
        system = check(is_real=is_real)
    else:
        system = check_synthesis(check, transform, accelerate)
    grid = max(system.dims, tuple(getattr(penalty, "dims", ())), key=len)
    bounds = check_bounds_of(system, bounds, grid)
    loss = check_loss(loss, system, rule, weights, background)
    if isinstance(loss, Squared) and rule.merges_repeats:
        system = with_fewer_rows(system, scales_without_repeats)
    require_room(system)

    problem = Problem(system, rule, stopping, prior, loss, bounds, None, accelerate, is_ill_posed)
    if is_automatic(penalty):
        automatic_terms(system, getattr(prior, "axes", None))
    elif penalty is not None or not problem.is_plain:
        problem.terms  # noqa: B018  # which checks the prior against the unknowns
    return problem


def require_room(system: LinearSystem) -> None:
    op, comm = system.op, system.comm
    needed = 4 * max(op.domain.vector_bytes, op.range.vector_bytes) * comm.ranks_on_this_machine()
    with comm.collectively():
        _memory.require(needed, "The solver", less_memory(op.range.dtype))
