"""
The paper's four methods
========================

All solvers take the same arguments and return the same record, so a comparison is a loop. This is
the paper's Example 1, at half its size.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np

from pylops_tensor import gkb_tikhonov, hessenberg_tikhonov
from pylops_tensor.problems import collocation_example

example = collocation_example(50, level=0.01, rng=0)
methods = {
    "Golub-Kahan, quadrature": gkb_tikhonov,
    "Golub-Kahan, discrepancy": functools.partial(gkb_tikhonov, rule="discrepancy"),
    "Hessenberg (HT)": hessenberg_tikhonov,
    "flexible Hessenberg (FHT)": functools.partial(hessenberg_tikhonov, flexible=True),
}


# %%
# Steps are not equal: one costs two products with the operator for Golub-Kahan, one for HT and five
# for FHT. The operator counts them. It is symmetric and semidefinite, which suits the Hessenberg
# methods; on the Stein examples they lose that lead.
op, points = example.op, []


def record(x: np.ndarray) -> None:
    points.append((op.matvec_count + op.rmatvec_count, example.error(x)))


figure, ax = plt.subplots(layout="constrained")
for name, solve in methods.items():
    op.reset_count()
    points.clear()
    x, info = solve(op, example.b, example.noise_norm, callback=record)
    print(f"{name}: k = {info.iterations}, mu = {info.mu:.2g}, error = {example.error(x):.3f}")
    ax.loglog(*np.transpose(points), ".-", label=name)

ax.set(xlabel="products with the operator or its adjoint", ylabel="relative error")
ax.legend()
figure.savefig("four_methods.png")
