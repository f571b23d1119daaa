"""Algorithms 2 and 3 of the paper: Tikhonov regularisation on the Golub-Kahan subspace.

After k steps ``op V = U B``, with B bidiagonal, and ``x = x0 + V y`` leaves the small problem
``min ||B y - e1||^2 + mu ||y||^2``. Its residual is the Gauss-Radau rule for the residual of the
full problem, and bounds that from above. Without B's last row it is the Gauss rule, a lower bound.
"""

from dataclasses import replace

import numpy as np

from ..._rules.discrepancy import match_residual
from ..._rules.search import EXACT_STEPS
from ..._run import verdicts
from ..._run.info import Status
from ..._run.run import Run, Steps
from ..window import Window
from .criterion_search import CriterionSearch, Model
from .exact_data import is_taken_for_exact
from .noise_check import NoiseCheck
from .projection import Projection
from .verification import Verifier, overdamps


def golub_kahan_tikhonov(run: Run, reorth: bool = False, needs_basis: bool = False) -> Steps:
    system, choice, stopping, history = run.system, run.choice, run.stopping, run.history
    criterion = choice.criterion(system)
    noise = None if criterion or stopping.xtol is not None else choice.stated_noise(system)
    noise = noise if noise and noise.is_in_doubt else None
    window = Window(system) if noise or choice.rule == "picard" else None
    needs_trace = criterion is not None and criterion.needs_trace
    krylov = Projection(system, run.capacity, reorth, needs_basis, needs_trace, window)
    model = Model(krylov, choice.stated_sigma(system)) if choice.rule == "picard" else None
    search = CriterionSearch(krylov, criterion, model) if criterion else None
    verifier = Verifier(krylov, choice, stopping)
    check = NoiseCheck(krylov, noise) if noise else None
    mu, is_revised = 0.0, False
    while True:
        # Extend the subspace by one step of Algorithm 1.
        if not (verifier.has_lowered_band or is_revised):
            yield from krylov.extend(history.limit)
        if krylov.steps == 0:  # b is orthogonal to the range
            return verifier.verify(history.latest, False) or verdicts.NOT_STATIONARY

        # Choose mu.
        if search is not None:  # the Picard model, GCV, UPRE or the L-curve
            mu = search.minimise(is_last=krylov.steps >= history.limit)
            run.choice = verifier.choice = choice = replace(
                choice, fit=model.fit if model else None
            )
        gauss, radau = krylov.bounds()
        if choice.rule == "quadrature":  # Algorithm 2: the lower bound meets the noise
            mu = match_residual(gauss, verifier.band.low, above=mu)  # the root falls as k grows
            if krylov.exhausted and mu == 0:
                mu = match_residual(radau, verifier.band.high)
        elif choice.rule == "discrepancy":  # Algorithm 3: the upper bound meets eta times it
            mu = match_residual(radau, verifier.band.high)
        elif choice.mu is not None:
            mu = choice.mu / krylov.scale / krylov.scale
        y, residual = radau.solution(mu)
        iterate = history.record(krylov.iterate(mu, y, residual, radau, gauss.solution(mu)[1]))

        # Test whether the subspace is large enough, on the small problem.
        if search is not None:
            is_satisfied = search.is_settled
        elif choice.mu is not None:  # the gradient over mu bounds the error
            gradient = krylov.operator_norm * radau.entries[-1] * abs(y[-1])
            is_satisfied = gradient <= stopping.accuracy(system) * mu * np.linalg.norm(y)
        else:  # the upper bound allows eta times the noise, as any root of Algorithm 3 does
            has_root = mu > 0 and (choice.rule == "discrepancy" or krylov.exhausted)
            is_satisfied = has_root or residual <= verifier.band.high

        # The noise may prove to be larger than stated, by chance; or there may be none.
        is_last = is_satisfied or krylov.exhausted or krylov.steps >= history.limit
        drawn = check.drawn_norm(bool(is_last)) if check else None
        is_revised = drawn is not None
        if drawn is not None:
            run.choice = choice = choice.with_noise(drawn, system)
            verifier, check, mu = Verifier(krylov, choice, stopping), None, 0.0
            continue
        is_due = krylov.steps == EXACT_STEPS or EXACT_STEPS < krylov.steps == history.limit
        if is_due and not is_satisfied and is_taken_for_exact(run, iterate, radau):
            return verdicts.contradiction(iterate) or verdicts.exact_data(iterate)

        # Verify with the operator.
        if verdict := verifier.verify(iterate, bool(is_satisfied)):
            break

    is_rule_met = verdict[0] is Status.CONVERGED and (stopping.xtol is None or krylov.exhausted)
    if is_rule_met and overdamps(iterate, choice, gauss, lambda: krylov.has_plateau(iterate)):
        return verdicts.overdamped(iterate)
    return verdict
