"""Runs compiled kernels, which release the GIL, on all cores.

The threads are plain ones, started and joined in each call. Numba's own thread pool would not survive the fork of a
later `AsyncVectorEnv`, and Ctrl-C could not interrupt it.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import threadpoolctl

from crw_gym import checks

T = TypeVar("T")


class ForkSafeLock:
    """A re-entrant lock for a module's globals, which a forked process finds free if another thread held it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_if_held_elsewhere)

    def _renew_if_held_elsewhere(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()


_inside = threading.local()
_blas_lock = ForkSafeLock()
_blas_limits: list[threadpoolctl.threadpool_limits] = []


def cores() -> int:
    """How many threads to use: `CRW_GYM_THREADS`, or every core. It is 1 inside one of our own threads."""
    if getattr(_inside, "worker", False):
        return 1
    for name in ("CRW_GYM_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(name):
            return checks.whole(name, int(text) if text.isdigit() else text, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_one_thread() -> None:
    """Mark the current thread as a worker, so that the work that it starts uses no further threads."""
    _inside.worker = True


def run_all(
    jobs: Sequence[Callable[[], T]], poll: Callable[[], None] = lambda: None, stop: Callable[[], None] = lambda: None
) -> list[T]:
    """Run the jobs in threads, and return their results in order.

    `poll` is called ten times a second meanwhile. On Ctrl-C, `stop` is called to make the running jobs end early.
    """
    if getattr(_inside, "worker", False):
        return [job() for job in jobs]
    with ThreadPoolExecutor(cores(), initializer=use_one_thread) as threads:
        try:
            futures = [threads.submit(job) for job in jobs]
            while wait(futures, timeout=0.1).not_done:
                poll()
        except BaseException:
            stop()
            threads.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, so that its rounding does not depend on the number of cores.

    The limit holds for the whole process, so it is lifted only when the last thread that asked for it is done.
    """
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else threadpoolctl.threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()
