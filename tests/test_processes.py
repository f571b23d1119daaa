"""Operators and results in other processes, in several threads, and after a fork."""

import copy
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pylops
import pytest
import scipy.sparse
from references import HAS_NUMBA, distance

import pylops_tensor as pt
from pylops_tensor._kernels import convolution
from pylops_tensor._methods.penalised import dense_pair
from pylops_tensor._operators.foreign import complex_casts

HERE = Path(__file__).parent
needs_numba = pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")


def python(*arguments, sent=b""):
    path = os.pathsep.join(map(str, [HERE, *sys.path]))
    variables = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, *arguments]
    result = subprocess.run(command, input=sent, env=variables, capture_output=True, timeout=200)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def smooth(n, dtype=float):
    return (0.6 * np.eye(n) + 0.25 * np.eye(n, k=1) + 0.15 * np.eye(n, k=-1)).astype(dtype)


def data(*shape, dtype=float):
    curve = np.sin(np.linspace(0, 5, np.prod(shape))).reshape(shape)
    return np.random.default_rng(0).normal(curve, 0.1).astype(dtype)


class OneBuffer(pylops.LinearOperator):
    """It returns the same array each time, and lets other threads run before it does."""

    def __init__(self, matrix):
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self.matrix, self.buffer = matrix, np.empty(len(matrix))

    def _matvec(self, x, is_adjoint=False):
        self.buffer[:] = (self.matrix.T if is_adjoint else self.matrix) @ x
        threading.Event().wait(1e-6)
        return self.buffer

    def _rmatvec(self, x):
        return self._matvec(x, True)


def sampled(*problem, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense_pair, "MOST_UNKNOWNS_TO_DECOMPOSE", 0)
        post = pt.posterior(*problem, **options)
    assert post.accuracy
    return post


def use(thing):
    """All the numbers that it gives."""
    if isinstance(thing, pt.Posterior):
        values = [thing.mean, thing.sample(2, rng=0), use(thing.covariance), use(thing.info)]
        if thing.mean.size < 1000 and not thing.accuracy:
            values += [thing.std(), thing.log_evidence]
    elif isinstance(thing, pt.SolveInfo):
        values = [thing.mu, thing.residual_norm, thing.status, *thing.history.values()]
    elif isinstance(thing, pylops.LinearOperator):
        values = [thing.matvec(data(thing.shape[1])), thing.rmatvec(data(thing.shape[0]))]
    else:
        values = thing
    return np.concatenate(list(map(np.ravel, values)))


def travellers():
    kronecker, b = pt.KroneckerProduct([smooth(6), smooth(7)]), data(6, 7)
    sparse, gaps = scipy.sparse.csr_array(smooth(600)), np.arange(42).reshape(6, 7) % 5 > 0
    prior = [np.exp(-abs(np.arange(n)[:, None] - np.arange(n)) / 3) for n in (6, 7)]
    psf = np.array([[0, 0.1, 0], [0.1, 0.6, 0.1], [0, 0.05, 0.05]])
    blur = pylops.signalprocessing.Convolve2D((128, 128), psf, offset=(1, 1))
    single, uneven = smooth(42, np.float32), np.r_[1e3, np.ones(41)]
    exact = {
        "Kronecker": pt.posterior(kronecker, b, prior=prior, mu=0.1),
        "banded": pt.posterior(sparse, data(600), penalty="curvature", mu=1),
        "dense": pt.posterior(kronecker, b, weights=gaps),
    }
    assert all(name in post.info.message for name, post in exact.items())
    return exact | {
        "stencil": sampled(blur, data(128, 128), 1, mu=1, penalty=None),
        "gaps": sampled(kronecker, b, 1, weights=gaps, prior=prior, mu=0.1),
        "single": sampled(single, data(42, dtype="f4"), 1, mu=1, penalty="gradient"),
        "complex": sampled(pylops.MatrixMult(smooth(42)), 1j * data(42), 1, mu=1, penalty=single),
        "long rows": sampled(smooth(42), data(42), 1, mu=1, penalty=None, weights=uneven),
        "mixed": sampled(smooth(42), data(42), 1, mu=1, penalty=None, weights=smooth(42)),
        "covariance": sampled(kronecker, b, 1, weights=gaps, mu=1, penalty=None).covariance,
        "compiled": pt.Sylvester([smooth(400)] * 2),
        "adjoint": pt.Stein([smooth(5), smooth(4)]).H,
        "mode": 2 * pt.ModeProduct(smooth(6), (6, 7), 0) + kronecker,
        "Einstein": pt.Einstein(data(3, 4, 3, 4), (3, 4)),
        "inverse": pt.inverse(kronecker),
        "sparse inverse": pt.inverse(sparse),
        "bases": pt.golub_kahan(kronecker, b, 3),
        "reduction": pt.hessenberg(kronecker, b, 3),
        "gcv": pt.gkb_tikhonov(kronecker, b, penalty="gradient")[1],
        "upre": pt.spectral_tikhonov(kronecker, b, 0.6, rule="upre")[1],
    }


def pack(pickler, thing):
    """With read-only arrays, as joblib and Dask deliver them."""
    buffers = []
    frame = pickler.dumps(thing, 5, buffer_callback=buffers.append)
    return frame, [bytes(each.raw()) for each in buffers]


def receive():
    convolution.NUMBA_SIZE = 0
    things = (pickle.loads(frame, buffers=rest) for frame, rest in pickle.load(sys.stdin.buffer))
    pickle.dump(list(map(use, things)), sys.stdout.buffer)


def test_operators_and_results_travel(monkeypatch):
    monkeypatch.setattr(convolution, "NUMBA_SIZE", 0)
    things, picklers = travellers(), [pickle]
    expected = {name: use(thing) for name, thing in things.items()}  # which fills their caches
    if importlib.util.find_spec("cloudpickle"):
        picklers.append(importlib.import_module("cloudpickle"))
    sent = pickle.dumps([pack(each, thing) for each in picklers for thing in things.values()])
    found = pickle.loads(python("-c", "import test_processes as t; t.receive()", sent=sent))
    found += [use(copy.deepcopy(thing)) for thing in things.values()]
    for name, values in zip([*things] * (len(picklers) + 1), found, strict=True):
        np.testing.assert_allclose(values, expected[name], rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", ["covariance", "foreign inverse", "inverse"])
def test_threads_share_a_result(kind):
    matrix, weights = smooth(24), np.linspace(1, 2, 24)
    if kind == "covariance":
        post = sampled(OneBuffer(matrix), data(24), 24**0.5, mu=1, penalty=None, weights=weights)
        op, matrix = post.covariance, matrix.T * weights**2 @ matrix + np.eye(24)
    elif kind == "inverse":
        matrix = np.random.default_rng(0).normal(size=(300, 300))
        op = pt.inverse(pt.KroneckerProduct([matrix]))
    else:
        op = pt.inverse(OneBuffer(matrix))
    columns = data(200 if kind == "inverse" else 12, len(matrix))
    with ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(op.matvec, columns)))
    assert distance(found.T, np.linalg.solve(matrix, columns.T)) < 1e-6


def test_probing_an_operator_hides_no_warning_of_another_thread():
    def cast():
        np.ones(1)[:] = np.full(1, 1j)

    with pytest.warns(np.exceptions.ComplexWarning), complex_casts() as casts:
        (thread := threading.Thread(target=cast)).start()
        thread.join()
    assert not casts
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("default")
        cast()  # NumPy would not repeat itself
        with complex_casts() as casts:
            cast()
    assert casts


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_runs_whatever_another_thread_was_doing():
    outcomes = dict(line.split() for line in python(HERE / "in_a_fork.py").decode().splitlines())
    assert len(outcomes) >= 5 and outcomes == dict.fromkeys(outcomes, "0")


@needs_numba
def test_numpy_takes_over_from_a_broken_compiler():
    python(HERE / "with_a_broken_compiler.py")


def test_an_old_threadpoolctl_is_named(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("threadpoolctl"), "__version__", "3.4.0")
    with pytest.warns(RuntimeWarning, match="threadpoolctl>=3.5"), pt._kernels.threads.alone():
        pass
