"""Bounds on the condition number of a tensor operator, from its factors alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ._checks import EPS
from ._kernels.factor import Factor
from ._kernels.formula import Form, Formula
from ._problem.structured_map import require_formula
from ._structure.decompositions import NotNormalError, decompose, double_matrix, once_each
from ._structure.diagonalisation import norm_bound
from ._structure.spectra import extreme_moduli
from ._typing import Array


@dataclass(frozen=True)
class ConditionBounds:
    """What is known of a condition number in the 2-norm.

    Attributes
    ----------
    lower, upper : float
        The tightest pair. They are equal where the value is known exactly, and both infinite
        for a singular operator. `upper` alone is infinite if no upper bound applies.
    lower_bounds, upper_bounds : dict of str to float
        Each bound that applies, by name. An exact value is in both, as "exact".

    Examples
    --------
    >>> from pylops_tensor import Stein, condition_bounds
    >>> bounds = condition_bounds(Stein([[[0.5, 0.25], [0, 0.5]], [[0.5]]]))
    >>> round(bounds.upper_bounds["small_norm"], 2), bounds.exact
    (1.94, None)
    """

    lower: float
    upper: float
    lower_bounds: dict[str, float]
    upper_bounds: dict[str, float]

    @property
    def exact(self) -> float | None:
        """The condition number, if the structure gives it."""
        return self.lower_bounds.get("exact")


class _Extreme(NamedTuple):
    """An extreme singular value, and the Rayleigh quotient of its left singular vector."""

    value: float
    quotient: complex


@dataclass(frozen=True)
class _Facts:
    """What the bounds need to know of one square factor."""

    largest: _Extreme
    smallest: _Extreme
    eigenvalues: Array
    basis_condition: float  # of the eigenvectors
    is_normal: bool
    is_real: bool
    hermitian_range: tuple[float, float]  # extreme eigenvalues of the Hermitian part
    skew_norm: float


def condition_bounds(op: Any) -> ConditionBounds:
    """Bound the condition number of `op` without forming its matrix.

    The cost is a few dense decompositions of each factor, at any order. The bounds hold up to
    rounding errors, of relative size about the condition number times the machine precision.

    Parameters
    ----------
    op : operator or matrix
        A `Sylvester`, `Stein` or `KroneckerProduct`, or whatever proves to be a multiple of one.
        The value is exact for `KroneckerProduct`, and for the others if all factors are normal;
        but for a spectrum of over 1e8 values that has some on all sides of zero.

    Returns
    -------
    ConditionBounds
        The tightest pair, and each bound that applies.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import Stein, condition_bounds
    >>> bounds = condition_bounds(Stein([np.diag([0.9, -0.9])]))
    >>> round(bounds.lower, 6), round(bounds.upper, 6)
    (19.0, 19.0)
    """
    formula = require_formula(op, "to bound its condition number by", "Describe it")[1]
    # An axis without a factor only repeats the singular values.
    neutral = Factor(np.full((1, 1), float(formula.form is not Form.SUM)))
    formula = replace(formula, factors=tuple(factor or neutral for factor in formula.factors))
    if formula.form is Form.PRODUCT:
        exact = _product_condition(formula)
        return ConditionBounds(exact, exact, {"exact": exact}, {"exact": exact})

    facts = once_each(lambda axis: _facts(formula.present[axis]), formula.present)
    norm = norm_bound(formula.form, [fact.largest.value for fact in facts])
    least, nearest, furthest = extreme_moduli(formula.form, [fact.eigenvalues for fact in facts])
    negligible = max(4, *formula.dims) * EPS * norm

    def ratio(largest: float, smallest: float) -> float:
        return float(largest / smallest) if smallest > negligible else math.inf

    # Each upper bound divides `norm` by a lower bound on the smallest singular value.
    lower = {"eigenvalues": ratio(furthest, nearest)}
    floors = {"diagonalizable": least / math.prod(fact.basis_condition for fact in facts)}
    if formula.form is Form.STEIN:
        lower |= {name: ratio(*pair) for name, pair in _stein_quotients(facts)}
        floors |= dict(_stein_floors(facts))
    else:
        floors["positive_definite"] = sum(fact.hermitian_range[0] for fact in facts)
        floors["negative_definite"] = -sum(fact.hermitian_range[1] for fact in facts)
    upper = {name: ratio(norm, floor) for name, floor in floors.items() if floor > negligible}

    if math.inf in lower.values() or (least == nearest and all(fact.is_normal for fact in facts)):
        exact = math.inf if math.inf in lower.values() else lower["eigenvalues"]
        return ConditionBounds(exact, exact, lower | {"exact": exact}, upper | {"exact": exact})
    tightest = max(1.0, *lower.values())
    return ConditionBounds(tightest, max(tightest, min([*upper.values(), math.inf])), lower, upper)


def _stein_quotients(facts: Sequence[_Facts]) -> Iterator[tuple[str, tuple[float, float]]]:
    """Lower bounds on the largest singular value, with upper bounds on the smallest."""

    def stretch(extremes: list[_Extreme], side: int) -> float:
        """``||op^H v||`` for the Kronecker product v of these singular vectors."""
        value = math.prod(extreme.value for extreme in extremes)
        quotient = math.prod(extreme.quotient for extreme in extremes)
        return _root(value, quotient.real, side)

    largest, smallest = [fact.largest for fact in facts], [fact.smallest for fact in facts]
    yield "singular_vectors", (stretch(largest, -1), stretch(smallest, 1))
    if all(fact.is_real and fact.hermitian_range[0] > 0 for fact in facts):
        big, small = (math.prod(e.value for e in extremes) for extremes in (largest, smallest))
        reach = math.prod(fact.hermitian_range[1] for fact in facts)
        if big >= math.sqrt(2 * reach):
            yield "positive_definite", (_root(big, reach, -1), math.hypot(1, small))


def _root(value: float, quotient: float, side: int) -> float:
    """``sqrt(1 + value^2 - 2 quotient)``, with the cancellation's error pushed to one `side`."""
    unit = math.hypot(1, value)
    return unit * math.sqrt(max(0, 1 - 2 * quotient / unit / unit + side * 64 * EPS))


def _stein_floors(facts: Sequence[_Facts]) -> Iterator[tuple[str, float]]:
    """Lower bounds on the smallest singular value. One that is not positive does not apply."""
    yield "small_norm", 1 - math.prod(fact.largest.value for fact in facts)
    least = math.prod(fact.smallest.value for fact in facts)
    if least > 1:
        yield "large_singular_values", least - 1
        yield "proposition_2_1", 1 - 1 / least
    hermitian = max(max(map(abs, fact.hermitian_range)) for fact in facts)
    parts = hermitian + max(fact.skew_norm for fact in facts)
    if parts < 1:
        yield "hermitian_and_skew", 1 - parts ** len(facts)
    bases = math.prod(fact.basis_condition for fact in facts)
    moduli = [np.abs(fact.eigenvalues) for fact in facts]
    yield "small_eigenvalues", (1 - math.prod(float(m.max()) for m in moduli)) / bases
    if (least := math.prod(float(m.min()) for m in moduli)) > 1:
        yield "large_eigenvalues", (1 - 1 / least) / bases


def _facts(factor: Factor) -> _Facts:
    matrix = double_matrix(factor)
    is_real = not np.iscomplexobj(matrix)
    try:
        eigenvalues = decompose(Factor(matrix), same_basis=True).values
    except NotNormalError:
        pass
    else:  # everything follows from the eigenvalues
        order = np.argsort(np.abs(eigenvalues))
        ends = (_Extreme(abs(z), z) for z in eigenvalues[order[[-1, 0]]].tolist())
        reach = float(eigenvalues.real.min()), float(eigenvalues.real.max())
        skew = float(np.abs(eigenvalues.imag).max())
        return _Facts(next(ends), next(ends), eigenvalues, 1.0, True, is_real, reach, skew)

    left, values, _ = np.linalg.svd(matrix)
    largest, smallest = (
        _Extreme(float(values[i]), np.vdot(left[:, i], matrix @ left[:, i]).item()) for i in (0, -1)
    )
    eigenvalues, basis = np.linalg.eig(matrix)
    hermitian = np.linalg.eigvalsh(matrix / 2 + matrix.conj().T / 2)
    reach = float(hermitian[0]), float(hermitian[-1])
    skew = float(np.linalg.norm(matrix / 2 - matrix.conj().T / 2, 2))
    condition = float(np.linalg.cond(basis))
    return _Facts(largest, smallest, eigenvalues, condition, False, is_real, reach, skew)


def _product_condition(formula: Formula) -> float:
    factors = formula.present
    excess = [rows - columns for rows, columns in (factor.shape for factor in factors)]
    if min(excess) < 0 < max(excess):  # a tall factor beside a wide one leaves a rank deficit
        return math.inf

    def condition(index: int) -> float:
        values = np.abs(decompose(factors[index], same_basis=False).values)
        is_singular = values.min() <= max(factors[index].shape) * EPS * values.max()
        return math.inf if is_singular else float(values.max() / values.min())

    return math.prod(once_each(condition, factors))
