"""Forks while another thread is in the middle of something, and prints each child's status."""

import contextlib
import os
import signal
import sys
import threading
import warnings

import numpy as np
import pylops
import scipy.sparse
from references import HAS_NUMBA
from test_processes import data, sampled, smooth

import pylops_tensor as pt
from pylops_tensor._kernels import threads
from pylops_tensor._operators import factors

PARENT, is_inside, has_forked = os.getpid(), threading.Event(), threading.Event()


def pause():
    """A fork that rightly waits for this thread does so until the time is up."""
    if os.getpid() == PARENT and threading.current_thread().name == "busy":
        is_inside.set()
        has_forked.wait(0.2)


def fork_during(name, work, check=None):
    is_inside.clear()
    has_forked.clear()
    (thread := threading.Thread(target=work, name="busy")).start()
    assert is_inside.wait(60)
    if not (child := os.fork()):
        signal.alarm(15)
        try:
            os._exit(0 if (check or work)() else 1)
        finally:
            os._exit(2)
    has_forked.set()
    thread.join()
    print(name, os.waitpid(child, 0)[1], flush=True)


def holding(context):
    def work():
        with context:
            pause()

    return work


def product(dtype=float):
    """Without BLAS: OpenBLAS itself hangs if its threads are at work during a fork."""
    band, x = scipy.sparse.csr_array(smooth(400, dtype)), data(400, 400, dtype=dtype)
    return np.allclose(pt.Sylvester([band] * 2) @ x, band @ x + x @ band.T, atol=1e-5)


def slow_import(frame, *_):
    if frame.f_code.co_filename.endswith("tracing.py") and frame.f_code.co_name == "<module>":
        pause()


if HAS_NUMBA:
    from llvmlite.binding import ffi

    fork_during("LLVM", holding(ffi.lib._lock), product)
    threading.settrace(slow_import)
    fork_during("import", product)
    threading.settrace(None)
    compiler = sys.modules["pylops_tensor._kernels.fused.compiler"]
    compiler._machine_code = lambda code, real=compiler._machine_code: pause() or real(code)
    fork_during("compiler", lambda: product(np.float32))


def halve(x):
    pause()
    return x / 2


def warns():
    warnings.simplefilter("error", pt.ConvergenceWarning, append=True)
    with contextlib.suppress(pt.ConvergenceWarning):
        pt.gkb_tikhonov(smooth(9), data(9), mu=1e-3, maxiter=1)
        return False
    return True


half = pylops.FunctionOperator(halve, halve, 40, 40)
fork_during("probe", lambda: pt.KroneckerProduct([half]), warns)
factors._READABLE_ENTRIES = 0
op, inverse = pt.KroneckerProduct([half]), pt.inverse(half)
fork_during("factor", lambda: np.allclose(op @ np.ones(40), 0.5))
fork_during("inverse", lambda: np.allclose(inverse @ np.ones(40), 2))
post = sampled(half, data(40), 40**0.5, mu=0.75, penalty=None)
fork_during("std", lambda: abs(post.std().mean() - 1) < 0.1)

with contextlib.suppress(ImportError):
    from threadpoolctl import threadpool_info

    def limits():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def limit_comes_and_goes():
        before = limits()
        with threads.alone():
            within = limits()
        return before == limits() == usual and set(within) <= {1}

    usual = limits()
    fork_during("BLAS", holding(threads.alone()), limit_comes_and_goes)

unlocked = [
    not isinstance(getattr(member, "lock", None), type(threading.RLock()))
    for name, module in sys.modules.items()
    if name.startswith("pylops_tensor")
    for kind in vars(module).values()
    if isinstance(kind, type) and kind.__module__ == name
    for member in vars(kind).values()
]
print("properties", unlocked.count(False))
