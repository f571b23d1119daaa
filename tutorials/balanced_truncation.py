"""
Balanced truncation of a heat model
===================================

A plate is heated along one edge, and a sensor reads the temperature of a patch. The model
``x' = A x + B u, y = C x`` has 10,000 states. Its two Gramians solve Lyapunov equations with 1e8
unknowns, but have a low rank, and show that a few states explain the sensor.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pylops_tensor import Sylvester, TensorTrain, solve

n = 100
line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
a = scipy.sparse.kronsum(line, line, format="csc")
heater, sensor = np.zeros((2, n, n))
heater[0], sensor[40:60, 20:40] = (n + 1) ** 2, 1 / 400
b, c = heater.ravel(), sensor.ravel()


def gramian_root(matrix: scipy.sparse.sparray, vector: np.ndarray) -> np.ndarray:
    """Z, where ``X = Z Z'`` solves ``matrix X + X matrix' = -vector vector'``."""
    rhs = TensorTrain.from_cp([-vector, vector])
    x, info = solve(Sylvester([matrix, matrix]), rhs, rtol=1e-11)
    print(info.message)
    basis, triangle = np.linalg.qr(x.cores[0][0])
    values, vectors = np.linalg.eigh(triangle @ x.cores[1][:, :, 0] @ basis)
    return basis @ vectors * np.sqrt(values.clip(0))


reachable, observable = gramian_root(a, b), gramian_root(a.T, c)
left, hankel, right = np.linalg.svd(observable.T @ reachable)

# %%
# The square-root method keeps the states with the largest Hankel singular values. The error of the
# frequency response is at most twice the sum of the others.
states = 5
test = observable @ left[:, :states] / np.sqrt(hankel[:states])
trial = reachable @ right[:states].T / np.sqrt(hankel[:states])
small_a, small_b, small_c = test.T @ (a @ trial), test.T @ b, c @ trial

frequencies, unit = np.geomspace(1, 1e3, 16), scipy.sparse.eye_array(n * n)
full = [c @ scipy.sparse.linalg.spsolve(1j * w * unit - a, b + 0j) for w in frequencies]
small = [small_c @ np.linalg.solve(1j * w * np.eye(states) - small_a, small_b) for w in frequencies]

figure, (decay, response) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
decay.semilogy(np.arange(1, 13), hankel[:12], "o")
decay.set(title="Hankel singular values", xlabel="state")
response.loglog(frequencies, np.abs(full), label="10,000 states")
response.loglog(frequencies, np.abs(small), ".", label=f"{states} states")
response.loglog(frequencies, np.abs(np.subtract(full, small)), label="error")
response.axhline(2 * hankel[states:].sum(), color="gray", linestyle=":", label="its bound")
response.set(title="from heater to sensor", xlabel="frequency")
response.legend()
figure.savefig("balanced_truncation.png")
