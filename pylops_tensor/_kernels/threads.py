"""One thread pool for both engines.

The work releases the GIL, so plain threads suffice. Unlike numba's own pool they can be
entered from several threads at once, survive a fork, and do not spin against BLAS when idle.
They are daemons, because the standard library's executor refuses work once the main thread ends.
"""

import contextlib
import contextvars
import functools
import os
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from .locks import NO_FORK

Task = TypeVar("Task")

# OpenBLAS runs products of fewer multiplications on the calling thread. After a larger one its own
# threads spin for a tenth of a second, and halve the speed of ours.
SMALL_PRODUCT = 2**18
_OLD_THREADPOOLCTL = (
    "This threadpoolctl cannot limit the threads of NumPy's OpenBLAS, so tiles may compete for the "
    "cores. Run `pip install 'threadpoolctl>=3.5'`."
)

_is_alone = contextvars.ContextVar("is_alone", default=False)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def thread_count() -> int:
    """The least of the limits that the user has set, by any of the usual means."""
    if _is_alone.get():
        return 1
    limits = [core_count()]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        with contextlib.suppress(ValueError):  # a list has one number for each level of nesting
            limits.append(int(os.environ.get(name, "").split(",")[0]))
    if numba := sys.modules.get("numba"):
        with contextlib.suppress(ValueError, AttributeError):
            numba.threading_layer()  # raises if none has started; the next line would start one
            limits.append(numba.get_num_threads())
    if threadpoolctl := sys.modules.get("threadpoolctl"):
        limits += [library.num_threads or 0 for library in _blas_libraries(threadpoolctl)]
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _blas_libraries(threadpoolctl: Any) -> list[Any]:
    with NO_FORK:
        if not hasattr(threadpoolctl, "ThreadpoolController"):
            return []
        libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    # A build without threads, as some packages bring along, reports a limit that nobody has set.
    return [each for each in libraries if getattr(each, "threading_layer", None) != "disabled"]


def _on_a_passing_thread(action: Callable[[], object]) -> None:
    """From version 3.8, threadpoolctl obeys only the thread that set a limit, while it lives."""
    thread = threading.Thread(target=action, daemon=True)
    try:
        thread.start()
    except RuntimeError:  # no new threads: a quota, or the program's end
        action()
    else:
        thread.join()


class _SerialBlas:
    """BLAS has one limit for the whole process, so it holds until the last thread has left."""

    def __init__(self) -> None:
        self._users: list[int] = []
        self._limit = contextlib.ExitStack()

    def __enter__(self) -> None:
        with NO_FORK:
            if not self._users:
                self._set_limit()
            self._users.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with NO_FORK:
            self._users.remove(threading.get_ident())
            if not self._users:
                _on_a_passing_thread(self._limit.close)

    def forget_other_threads(self) -> None:
        self._users = [user for user in self._users if user == threading.get_ident()]
        if not self._users:
            self._limit.close()

    def _set_limit(self) -> None:
        with contextlib.suppress(ImportError):
            import threadpoolctl

            if tuple(map(int, threadpoolctl.__version__.split(".")[:2])) < (3, 5):
                warnings.warn(_OLD_THREADPOOLCTL, RuntimeWarning, stacklevel=1)
            limit = functools.partial(threadpoolctl.threadpool_limits, 1, "blas")
            _on_a_passing_thread(lambda: self._limit.enter_context(limit()))


_serial_blas = _SerialBlas()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Work on the calling thread only, as a task must whose scheduler fills the other cores."""
    token = _is_alone.set(True)
    try:
        with _serial_blas:
            yield
    finally:
        _is_alone.reset(token)


class _Pool:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[None], Callable[[], None]]] = queue.SimpleQueue()
        self._size = 0

    def submit(self, job: Callable[[], None], copies: int) -> list[Future[None]]:
        with contextlib.suppress(RuntimeError):  # no new threads: a quota, or the program's end
            while self._size < copies:
                threading.Thread(target=self._serve, name="pylops_tensor", daemon=True).start()
                self._size += 1
        futures: list[Future[None]] = [Future() for _ in range(min(copies, self._size))]
        for future in futures:  # the context carries np.errstate
            self._jobs.put((future, functools.partial(contextvars.copy_context().run, job)))
        return futures

    def _serve(self) -> None:
        while True:
            self._run(*self._jobs.get())

    @staticmethod
    def _run(future: Future[None], job: Callable[[], None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                job()
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)


_pool = functools.cache(_Pool)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_serial_blas.forget_other_threads)


def share(worker: Callable[[Iterator[Task]], None], tasks: Sequence[Task], threads: int) -> None:
    """Run `worker` on up to `threads` threads that draw from one queue of `tasks`."""
    if min(threads, len(tasks)) <= 1:
        return worker(iter(tasks))
    threads = min(threads, thread_count(), len(tasks))
    # Threads work far apart: two that touch one fresh huge page would each wait for its zeros.
    stride = -(-len(tasks) // threads)
    remaining = iter([task for first in range(stride) for task in tasks[first::stride]])
    job = [functools.partial(worker, remaining)]
    helpers = _pool().submit(lambda: job[0](), threads - 1)
    try:
        worker(remaining)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        job.clear()  # a cancelled job waits in the queue, and must not keep the arrays alive
