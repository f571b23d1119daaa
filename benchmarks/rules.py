"""How close each rule of `gkb_tikhonov` comes to the best possible mu.

python benchmarks/rules.py [plain] [penalties]
"""

import collections
import functools
import itertools
import sys
import warnings

import ill_posed
import numpy as np
from measure import header, row

from pylops_tensor import ConvergenceWarning, gkb_tikhonov
from pylops_tensor.problems import add_noise

RULES = ("gcv", "upre", "lcurve", "quadrature", "discrepancy")
LEVELS = (0.05, 0.01, 0.001)
DRAWS = 10
PENALTIES = ("gradient", "curvature")


def plain() -> None:
    rng, results = np.random.default_rng(0), collections.defaultdict(list)
    for family in (ill_posed.integral_equations, ill_posed.blurs, ill_posed.tomography):
        for _, op, truth in family():
            best = ill_posed.BestParameter(op, truth)
            for level, _ in itertools.product(LEVELS, range(DRAWS)):
                b, noise_norm = add_noise(best.matrix @ truth, level, rng)
                least = best.error(b)
                for rule in RULES:
                    known = None if rule in ("gcv", "lcurve") else noise_norm
                    x, info = gkb_tikhonov(op, b, known, rule=rule)
                    record = np.linalg.norm(x - truth) / least, info.iterations, info.converged
                    results[rule, "all"].append(record)
                    if rule == "gcv":
                        results[rule, family.__name__.replace("_", " ")].append(record)

    report(results, "problems")


def penalties() -> None:
    rng, results = np.random.default_rng(0), collections.defaultdict(list)
    families = ill_posed.gaps, ill_posed.integral_equations, functools.partial(ill_posed.blurs, 28)
    for family, (order, penalty) in itertools.product(families, enumerate(PENALTIES, 1)):
        for _, op, truth in family():
            best = ill_posed.BestPenalisedParameter(op, truth, order)
            for level, _ in itertools.product(LEVELS, range(3)):
                b, noise_norm = add_noise(best.matrix @ truth, level, rng)
                least = best.error(b)
                for rule in ("gcv", "upre", "quadrature"):
                    known = None if rule == "gcv" else noise_norm
                    x, info = gkb_tikhonov(op, b, known, rule=rule, penalty=penalty)
                    record = np.linalg.norm(x - truth) / least, info.iterations, info.converged
                    results[rule, "all"].append(record)
                    if family is ill_posed.gaps:
                        results[rule, "gaps and differentiation"].append(record)
    report(results, "problems, with a penalty")


def report(results: dict, title: str) -> None:
    header("rule", title, "median", "90th percentile", "worst", "median k", "not converged")
    for rule, family in sorted(results, key=lambda key: RULES.index(key[0])):
        ratios, steps, converged = np.transpose(results[rule, family])
        figures = (f"{value:.2f}" for value in np.percentile(ratios, [50, 90, 100]))
        failures = f"{np.sum(converged == 0)} of {converged.size}"
        row(f"`{rule}`", family, *figures, f"{np.median(steps):.0f}", failures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    for section in sys.argv[1:] or ("plain", "penalties"):
        {"plain": plain, "penalties": penalties}[section]()
