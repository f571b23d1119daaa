"""Penalised least squares by dense algebra that shares no code with the package.

Each estimator maps mu to the minimiser and to the degrees of freedom that its fit takes.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.optimize

norm = np.linalg.norm


def differences(dims, order):
    """One block of rows for each axis, padded with zeros to one row for each unknown."""
    units = np.eye(np.prod(dims)).reshape(*dims, -1)
    pads = [[(0, order * (n == axis)) for n in range(units.ndim)] for axis in range(len(dims))]
    blocks = [np.pad(np.diff(units, order, axis), pad) for axis, pad in enumerate(pads)]
    return np.reshape(blocks, (len(dims), units.shape[-1], -1))


def stacked(a, b, rows, tail=None):
    """The minimiser of ``||a x - b||^2 + ||rows x - tail||^2``, and the freedom that it takes."""
    stack, data = np.vstack([a, rows]), np.r_[b, np.zeros(len(rows)) if tail is None else tail]
    if not stack.shape[1]:
        return np.zeros(0), 0.0
    lengths = np.maximum(norm(stack, axis=0), 1e-150)
    order = np.argsort(-abs(stack / lengths).max(axis=1))
    q, r, pivots = scipy.linalg.qr((stack / lengths)[order], mode="economic", pivoting=True)
    rank, x = np.sum(abs(r.diagonal()) > 1e-14), np.zeros(stack.shape[1], stack.dtype)
    q = q[:, :rank]
    if rank:
        x[pivots[:rank]] = scipy.linalg.solve_triangular(r[:rank, :rank], data[order] @ q.conj())
    return x / lengths, norm(q[order < len(a)]) ** 2


class Quadratic:
    def __init__(self, a, b, rows):
        self.a, self.b, self.rows = a, b, rows

    def penalty(self, x):
        return norm(self.rows @ x) ** 2

    def objective(self, x, mu):
        return norm(self.a @ x - self.b) ** 2 + mu * self.penalty(x)

    def __call__(self, mu):
        return stacked(self.a, self.b, mu**0.5 * self.rows)


class Bounded(Quadratic):
    """Above `low`, and below `high` if that is finite."""

    def __init__(self, a, b, rows, low, high):
        super().__init__(a, b, rows)
        self.low, self.high = np.full(a.shape[1], low), np.full(a.shape[1], high)

    def __call__(self, mu):
        stack = np.vstack([self.a, mu**0.5 * self.rows])
        data = np.r_[self.b, np.zeros(len(self.rows))] - stack @ self.low
        lengths, size = np.maximum(norm(stack, axis=0), 1e-150), norm(data) or 1.0
        room = (self.high - self.low) * lengths / size
        if np.isinf(room).all():
            y = scipy.optimize.nnls(stack / lengths, data / size, maxiter=10**5)[0]
        else:
            y = scipy.optimize.lsq_linear(stack / lengths, data / size, (0, room), "bvls", 1e-15).x
        free = (y > 0) & (y < room)
        x = np.clip(self.low + y * size / lengths, self.low, self.high)
        return x, stacked(self.a[:, free], self.b, stack[len(self.a) :, free])[1]


class Variation(Quadratic):
    """By Chan, Golub and Mulet's primal-dual Newton method, on an ever less rounded norm."""

    def penalty(self, x):
        return norm(self.rows @ x, axis=0).sum()

    @functools.cache  # noqa: B019
    def __call__(self, mu):
        a, rows, axes = self.a, self.rows, len(self.rows)
        size = norm(self.b) / norm(a, 2) / a.shape[1] ** 0.5
        x = np.zeros(a.shape[1])
        dual, rounding = np.zeros((len(x), axes)), size
        for _ in range(150):
            slope = (rows @ x).T
            length = np.sqrt(np.sum(slope**2, axis=1) + rounding**2)[:, None]
            outer = dual[:, :, None] * (slope / length)[:, None]
            curvature = (np.eye(axes) - (outer + outer.swapaxes(1, 2)) / 2) / length[..., None]
            values, turns = np.linalg.eigh(curvature)
            roots = np.sqrt(np.maximum(values, 1e-14 / length))
            turned = np.einsum("iab,aij->ibj", turns, rows) * roots[..., None]
            tail = -np.einsum("iab,ia->ib", turns, slope / length) / roots
            weight = (mu / 2) ** 0.5
            step, freedom = stacked(
                a, self.b - a @ x, weight * turned.reshape(-1, len(x)), weight * tail.ravel()
            )
            change = (rows @ step).T
            along = np.sum(slope * change, axis=1, keepdims=True) / length
            dual = (slope + change - dual * along) / length
            dual /= np.maximum(norm(dual, axis=1, keepdims=True), 1)
            values = [self.rounded(x + t * step, mu, rounding) for t in (0, 1)]
            while values[1] > values[0] and norm(step) > 1e-15 * norm(x):
                step /= 4
                values[1] = self.rounded(x + step, mu, rounding)
            x, gain, error = x + step, values[0] - values[1], mu * rounding * len(x)
            wanted = 1e-4 * norm(a @ x - self.b) ** 2 + 1e-10 * values[1]
            if error < wanted and gain < wanted / 100:
                break
            if gain < error >= wanted:
                rounding /= 4
        return x, freedom

    def rounded(self, x, mu, rounding):
        lengths = np.hypot(norm(self.rows @ x, axis=0), rounding) - rounding
        return norm(self.a @ x - self.b) ** 2 + mu * lengths.sum()


def lasso(a, b, mu, steps=150):
    """By reweighted least squares, with ``|x|`` rounded ever less."""
    size = norm(b) / norm(a, axis=0).min()
    scales = np.full(a.shape[1], size)
    for rounding in np.geomspace(1e-2, 1e-14, steps):
        left, values, right = np.linalg.svd(a * scales**0.5, full_matrices=False)
        x = scales**0.5 * ((values / (values**2 + mu / 2) * (b @ left.conj())) @ right.conj())
        scales = abs(x) + rounding * size
    return x


def lasso_objective(a, b, x, mu):
    return norm(a @ x - b) ** 2 + mu * abs(x).sum()
