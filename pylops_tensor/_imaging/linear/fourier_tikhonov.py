"""Tikhonov's method for any PSF, where the borders are unknown or periodic.

With its margins completed, the data has a spectrum on which every rule is cheap. The completion
depends on mu in turn, so the two alternate until mu settles.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._problem.system import check_system
from ..._rules.criteria import Criterion, search_grid
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.discrepancy import match_residual
from ..._rules.rules import Classical, Fixed, Rule
from ..._rules.survey import Choice
from ..._run import verdicts
from ..._run.info import SolveInfo, Status, Verdict, report
from ..._run.iterate import Iterate
from ..._typing import Array
from ..psf.checked import Psf
from .fourier_problem import FourierProblem

# `benchmarks/deblurring.py` checks these constants.

# Relative to the operator. No picture is clean enough for less.
_LEAST_MU = 1e-12
# How far the objective may be above its least value, relatively: under a rule, and for a given mu.
_RULE_ACCURACY, _GIVEN_ACCURACY = 1e-6, 1e-14
# A criterion's mu has settled if it moves by less than this factor.
_SETTLED = 1.05
_REACH = 30.0
_MOST_TRIALS = 40
_LARGEST_RESIDUAL = 1 - 1e-9  # that a finite mu gives
_LONGEST_SECANT = 5  # in log(mu)
_LARGEST_CORNER = 1e2  # a larger mu is the end of the L-curve


class _Trial(NamedTuple):
    mu: float
    residual: float
    steps: int  # so far


def suits_completion(boundary: str, rule: Rule) -> bool:
    """An exact fit is left to Golub-Kahan, since the completion's matrix vanishes with mu."""
    is_exact = rule.noise_norm == 0 or (isinstance(rule, Fixed) and rule.mu < _LEAST_MU)
    return boundary in ("unknown", "periodic") and not is_exact


def solve_by_completion(
    observe: Any, misfit: Array, psf: Psf, boundary: str, rule: Rule, maxiter: int
) -> tuple[Array, SolveInfo]:
    """The scene's correction, and its record. `observe`, from scene to frame, confirms it."""
    system = check_system(observe, misfit.reshape(-1), needs_adjoint=False)
    if verdict := verdicts.at_the_start(system, rule):
        return np.zeros(observe.dims, misfit.dtype), report(Iterate(system), rule, verdict)
    criterion, unit = (
        rule.criterion(system.units) if isinstance(rule, Classical) else None,
        system.data_norm,
    )
    needs_trace = criterion is not None and (criterion.needs_trace or bool(criterion.limit))
    problem = FourierProblem(misfit, unit, psf, boundary == "periodic", needs_trace)
    trials: list[_Trial] = []

    def next_mu(curve: Spectrum) -> float | None:
        if isinstance(rule, Fixed):
            return None if trials else min(rule.mu / problem.scale**2, 1 / VANISHING)
        if criterion is not None:
            return _next_by_criterion(curve, trials, criterion, system.op.eps)
        return _next_by_residual(curve, trials, (rule.noise_norm or 0.0) / unit, rule.eta)

    curve, accuracy = (
        problem.curve(),
        _GIVEN_ACCURACY if isinstance(rule, Fixed) else _RULE_ACCURACY,
    )
    while (mu := next_mu(curve)) is not None and len(trials) < _MOST_TRIALS:
        is_complete = problem.complete(mu, accuracy, maxiter)
        curve = problem.curve()
        residual = math.sqrt(curve.norms(np.array([mu])).residual[0])
        trials.append(_Trial(mu, residual, problem.steps))
        if not is_complete:
            break

    with np.errstate(over="ignore"):
        x = problem.correction().astype(misfit.dtype, copy=False).reshape(-1)
    last = trials[-1]
    iterate = Iterate(
        system, lambda: x, last.steps, problem.scale, last.mu, last.residual, curve=curve
    )
    rows: list[tuple[float, ...]] = []
    for trial in trials:
        row = trial.mu * problem.scale**2, trial.residual * unit, 0.0, math.nan
        rows += [row] * (trial.steps - len(rows))
    verdict, choice = _verdict(iterate, rule, mu is None), Choice(last.mu, criterion=criterion)
    return x, replace(report(iterate, rule, verdict, rows, choice), method="Fourier completion")


def _next_by_criterion(
    curve: Spectrum, trials: list[_Trial], criterion: Criterion, eps: float
) -> float | None:
    grid = search_grid(1.0, eps)
    # Margins that were completed for one mu distort the curve at much larger ones.
    grid = grid[(grid >= _LEAST_MU) & (grid <= (_REACH * trials[-1].mu if trials else math.inf))]
    mu, _ = criterion.choose(curve, grid)
    # A return to an earlier mu is a cycle between near ties, in which the larger is the safer.
    for trial in trials[::-1]:
        if trial.mu / _SETTLED <= mu <= trial.mu * _SETTLED:
            return None if mu <= trials[-1].mu * _SETTLED else mu
    return mu


def _next_by_residual(
    curve: Spectrum, trials: list[_Trial], noise: float, eta: float
) -> float | None:
    """The aim is the middle between `noise` and `eta` times that."""
    target = min(noise * (1 + eta) / 2, _LARGEST_RESIDUAL)
    mu = match_residual(curve, target)
    if trials and abs(trials[-1].residual - target) <= (eta - 1) * noise / 3:
        return None
    if len(trials) >= 2:
        # The curve holds the margins fixed, and so misjudges the slope. A secant does not.
        old, new = trials[-2:]
        slope = math.log(new.residual / old.residual) / math.log(new.mu / old.mu)
        if slope > 0:
            mu = new.mu * math.exp(
                np.clip(math.log(target / new.residual) / slope, -_LONGEST_SECANT, _LONGEST_SECANT)
            )
    mu = max(mu, _LEAST_MU)
    return None if trials and mu == trials[-1].mu else mu


def _verdict(iterate: Iterate, rule: Rule, is_settled: bool) -> Verdict:
    if not np.isfinite(iterate.x).all():
        iterate.residual_norm = math.nan
        return verdicts.NON_FINITE
    if not is_settled:
        return Status.MAXITER, (
            f"mu had not settled after {iterate.steps} steps. Raise maxiter, or give a larger "
            "noise_norm."
        )
    if (ceiling := rule.ceiling(iterate.system.units)) and iterate.residual_norm > ceiling:
        return verdicts.unreachable(iterate, rule, is_ill_posed=True)
    if rule.name == "lcurve" and not 2 * _LEAST_MU < iterate.mu < _LARGEST_CORNER:
        return verdicts.NO_CORNER
    return verdicts.contradiction(iterate) or verdicts.success(iterate, rule)
