"""Tikhonov's method without a penalty: by Golub-Kahan or, where that falls short, decomposed."""

import math
from dataclasses import replace

import numpy as np

from ..._kernels import vectors
from ..._problem.options import CURVE_RULES
from ..._problem.penalty import identity_penalty
from ..._run import verdicts
from ..._run.info import Status
from ..._run.iterate import Iterate
from ..._run.run import Run, Steps
from ..._structure.product_norms import columns_are_even
from ..penalised import dense_pair
from ..penalised.choice_of_mu import regularise
from ..penalised.generalised_svd import GeneralisedSvd
from ..penalised.pencil import Pencil
from ..penalised.scaled_problem import Regulariser, ScaledProblem
from .algorithms import golub_kahan_tikhonov

_SHORT_COLUMN = 1e-2  # of the longest
_CANDIDATES = 3
_SIGNIFICANT = 20.0  # a squared score, beyond the largest that chance gives so many columns
_FEW_DATA = 100  # too few for any score to be significant, and cheap to decompose


def standard_form_tikhonov(run: Run, reorth: bool, needs_basis: bool) -> Steps:
    status, message = yield from _iterate_then_decompose(run, reorth, needs_basis)
    if status is Status.CONVERGED and not run.choice.is_ill_posed:
        message += verdicts.untouched_unknowns(run.history.latest)
        message += verdicts.background(run.history.latest)
    return status, message


def _iterate_then_decompose(run: Run, reorth: bool, needs_basis: bool) -> Steps:
    verdict = yield from golub_kahan_tikhonov(run, reorth, needs_basis)
    system, iterate = run.system, run.history.latest
    if verdict[0] is not Status.CONVERGED or system.is_distributed or run.stopping.xtol is not None:
        return verdict
    # Only lost orthogonality has kept so small a Krylov space from being exhausted.
    is_unfinished = (
        verdict == verdicts.exact_data(iterate) and min(system.op.shape) <= iterate.steps
    )
    has_missed = run.choice.rule in CURVE_RULES and _may_have_missed_a_column(iterate)
    if (
        is_unfinished and run.choice.rule == "picard"
    ):  # it would take the last of the signal for noise
        run.choice = replace(run.choice, rule="gcv", fit=None)
    if is_unfinished or has_missed:
        regulariser = Regulariser(identity_penalty(system), identity_penalty, system.x0)
        if dense_pair.fits(
            Pencil.of(system.op, regulariser.penalty), dense_pair.MOST_UNKNOWNS_TO_DECOMPOSE
        ):
            return (yield from regularise(GeneralisedSvd(ScaledProblem(run, regulariser))))
    return verdicts.SHORT_COLUMN if has_missed else verdict


def _may_have_missed_a_column(iterate: Iterate) -> bool:
    """A score test on the short columns, whose signal an iteration finds last, or never."""
    system, op = iterate.system, iterate.system.op
    if iterate.residual_norm <= op.margin * system.data_norm:
        return False
    if op.formula and columns_are_even(op.formula[1], _SHORT_COLUMN):
        return False
    lengths = op.H.row_norms()
    limit = _SHORT_COLUMN * float(lengths.max())
    if not (short := np.flatnonzero((lengths > 0) & (lengths < limit))).size:
        return False
    if op.range.size <= _FEW_DATA:
        return True
    residual, column, unit = op.range.empty(), op.range.empty(), op.domain.empty()
    vectors.divide(residual, system.residual(iterate.x, residual), residual)
    op.adjoint(residual, unit)
    overlaps = abs(unit[short])
    threshold = (_SIGNIFICANT + 2 * math.log(short.size)) / op.range.size
    for index in np.argsort(overlaps / lengths[short])[-_CANDIDATES:]:
        unit.fill(0)
        unit[short[index]] = 1
        length = op.forward(unit, column)
        if length < limit and overlaps[index] > length * math.sqrt(threshold):
            return True
    return False
