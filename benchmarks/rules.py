"""The rules that need no noise level, on the integral equations of the scoreboard's reporting half.

python benchmarks/rules.py

Robust GCV (Lukas, with gamma = 0.1) and quasi-optimality are not in the package, and are computed
here from the SVD.
"""

import collections
import warnings
from collections.abc import Iterator

import numpy as np
from board.cases import REPORTING, Case, distance
from board.scores import FAR_OFF
from board.tikhonov import equations, noisy
from measure import header, row

from pylops_tensor import ConvergenceWarning, spectral_tikhonov

DRAWS, GAMMA = 10, 0.1
NAMES = {"picard": "Picard model", "gcv": "GCV", "lcurve": "L-curve"}


def solutions(case: Case) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each rule's name, its x, and whether it warns."""
    matrix, b = case.call.arguments
    for rule, name in NAMES.items():
        x, info = spectral_tikhonov(matrix, b, rule=rule)
        yield name, x, not info.converged

    left, values, right = np.linalg.svd(matrix)
    mu = np.geomspace(values[0], max(values[-1], 1e-8 * values[0]), 161)[:, None] ** 2
    kept, data = values**2 / (values**2 + mu), b @ left
    steps = values / (values**2 + mu) * data
    gcv = np.sum(((1 - kept) * data) ** 2, axis=1) / np.sum(1 - kept, axis=1) ** 2
    robust = gcv * (GAMMA + (1 - GAMMA) * np.mean(kept**2, axis=1))
    yield "robust GCV", steps[robust.argmin()] @ right, False
    change = np.linalg.norm((1 - kept) * steps, axis=1)
    yield "quasi-optimality", steps[change.argmin()] @ right, False


def main() -> None:
    cells = collections.defaultdict(list)
    for correlation in (0, 0.6):
        found = collections.defaultdict(list)
        for case in noisy(equations, DRAWS, "spectral_tikhonov", correlation)(REPORTING):
            for name, x, warns in solutions(case):
                found[name].append((distance(x, case.truth) / case.best, warns))
        for name, results in found.items():
            ratios, warns = np.transpose(results)
            silent = ratios * (1 - warns)
            far_off = f"{np.mean(silent > FAR_OFF):.1%}"
            cells[name] += [f"{np.median(ratios):.2f}", far_off, f"{silent.max():,.0f}"]
    header("rule", "white: median", "over 3x", "worst", "correlated: median", "over 3x", "worst")
    for name, figures in cells.items():
        row(name, *figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    main()
