"""The process in which one version of the package answers calls.

It gets plain data, and imports nothing that another version may lack.
"""

import contextlib
import pickle
import sys
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pylops

import pylops_tensor

from . import recipes
from .cases import Call, Outcome


class Counted(pylops.LinearOperator):
    """Counts the products of any solver, and hides the structure of `op` from it."""

    def __init__(self, op: Any) -> None:
        op = pylops.MatrixMult(op, dtype=op.dtype) if not hasattr(op, "matvec") else op
        super().__init__(dtype=op.dtype, dims=op.dims, dimsd=op.dimsd, clinear=op.clinear)
        self._op, self.products = op, 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return self._op.matvec(x)

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.products += 1
        return self._op.rmatvec(y)


def rebuilt(kind: str, factors: Any, engine: str) -> Any:
    """One of our operators, in this process's version."""
    return getattr(pylops_tensor, kind)(factors, engine=engine)


def answer(call: Call, repeats: int, with_memory: bool) -> Outcome:
    function = getattr(recipes, call.function, None) or getattr(pylops_tensor, call.function)
    op, outcome = call.arguments[0], Outcome()
    for _ in range(repeats):
        before = getattr(op, "products", 0)
        with warnings.catch_warnings(record=True) as caught, _tracing(with_memory):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", pylops_tensor.ConvergenceWarning)
            start = time.perf_counter()
            outcome.x, info, *rest = function(*call.arguments, **call.options)
            outcome.seconds = min(outcome.seconds, time.perf_counter() - start)
            outcome.peak = tracemalloc.get_traced_memory()[1]
    outcome.deviations = rest[0] if rest else None
    outcome.mu, outcome.warned = getattr(info, "mu", np.nan), bool(caught)
    outcome.products = getattr(op, "products", 0) - before
    return outcome


@contextlib.contextmanager
def _tracing(is_wanted: bool) -> Any:
    if is_wanted:
        tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()


def serve(tree: str) -> None:
    if Path(pylops_tensor.__file__).parents[1] != Path(tree):
        sys.exit(f"The package comes from {pylops_tensor.__file__}, and not from {tree}.")
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    while requests.peek(1):
        request = pickle.load(requests)
        try:
            outcome = answer(*request)
        except Exception as error:
            outcome = Outcome(failure=f"{type(error).__name__}: {error}")
        pickle.dump(outcome, replies)
        replies.flush()
