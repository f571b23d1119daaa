"""Locks that survive a fork, after which the thread that held one is gone."""

import contextlib
import functools
import logging  # noqa: F401  (so that a fork takes its lock after ours, as an import of numba does)
import os
import sys
import threading
from typing import Any

# A fork waits for this one. It guards what a child could not finish: an import, LLVM, the loader.
NO_FORK = threading.Lock()
_held = contextlib.ExitStack()


class Lock:
    """``with lock():`` may be nested. A child process, or a copy, has a free one of its own."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()

    def __call__(self) -> threading.RLock:
        return self._by_process.setdefault(os.getpid(), threading.RLock())


def unlock_cached_properties(package: str) -> None:
    """Python 3.11 computes one under a lock that all instances share. Later versions have none."""
    modules = [each for name, each in sys.modules.copy().items() if name.startswith(f"{package}.")]
    for kind in {each for m in modules for each in vars(m).values() if isinstance(each, type)}:
        for member in vars(kind).values() if kind.__module__.startswith(package) else ():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = contextlib.nullcontext()


def _before_fork() -> None:
    _held.enter_context(NO_FORK)
    with contextlib.suppress(KeyError, AttributeError):  # numba may be compiling for somebody else
        _held.enter_context(vars(sys.modules["llvmlite.binding.ffi"].lib._lock)["_lock"])  # noqa: SLF001


def _after_fork() -> None:
    _held.pop_all().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
