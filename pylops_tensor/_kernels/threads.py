"""One thread pool for both engines.

The work releases the GIL, so plain threads suffice. Unlike numba's own pool they can be
entered from several threads at once, survive a fork, and do not spin against BLAS when idle.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")

# OpenBLAS runs products of fewer multiplications on the calling thread. After a larger one its own
# threads spin for a tenth of a second, and halve the speed of ours.
SMALL_PRODUCT = 2**18


@functools.cache
def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return min(int(setting), cores or 1)
    return cores or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="pylops_tensor")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(worker: Callable[[Iterator[Task]], None], tasks: Sequence[Task], threads: int) -> None:
    """Run `worker` on up to `threads` threads that draw from one queue of `tasks`."""
    queue = iter(tasks)
    helpers = [
        _pool().submit(contextvars.copy_context().run, worker, queue)  # carries np.errstate
        for _ in range(min(threads, thread_count(), len(tasks)) - 1)
    ]
    try:
        worker(queue)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
