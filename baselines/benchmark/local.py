"""Runs the benchmark's cells in worker processes on this machine, so that even a crash fails only one cell.

A worker is a fresh interpreter that never imports the caller's script, so that script needs no `__main__` guard.
"""

import contextlib
import dataclasses
import functools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import BinaryIO

from baselines.benchmark.cells import Cell, Finished, Outcome, failure
from baselines.infrastructure import parallel

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def run_locally(cells: Mapping[Cell, Outcome | None]) -> Finished:
    """Yield each cell with its outcome as it finishes. `cells` maps each cell to its saved outcome, if any.

    Cells that hold Python objects of the caller's run in this process, while the workers run the others.
    """
    portable = [cell for cell in cells if cell.is_portable]
    count = max(min(parallel.cores(), len(portable)), 1)
    workers = [_Worker(parallel.cores() // count) for _ in range(count)]
    idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(cell: Cell) -> tuple[Cell, Outcome]:
        worker = idle.get()
        try:
            return cell, worker.run(cell, cells[cell])
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads:
        try:
            futures = {threads.submit(run, cell) for cell in portable}
            for cell in (cell for cell in cells if not cell.is_portable):
                yield cell, cell.run(cells[cell])
                futures -= (done := {future for future in futures if future.done()})
                yield from (future.result() for future in done)
            yield from (future.result() for future in as_completed(futures))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.close()


class _Worker:
    """A worker process, which is started for its first cell and again after a crash."""

    def __init__(self, threads: int) -> None:
        limits = {"CRW_GYM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
        self._environment = os.environ | limits
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def run(self, cell: Cell, saved: Outcome | None) -> Outcome:
        """Send a cell to the process and wait for its outcome. The model is pickled apart, so `serve` can cache it."""
        with self._lock:
            if self._closed:
                return failure(RuntimeError("the benchmark was stopped"))
            command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
            process = self._process or subprocess.Popen(command, stdin=pipe, stdout=pipe, env=self._environment)
            self._process = process
        assert process.stdin and process.stdout  # noqa: PT018
        try:
            pickle.dump((pickle.dumps(cell.env), dataclasses.replace(cell, env=""), saved), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._kill()
            return failure(RuntimeError(f"the process running the agent died with status {process.returncode}"))

    def close(self) -> None:
        self._closed = True
        self._kill()

    def _kill(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:  # which closes its pipes
                process.kill()
            process.wait()


def serve() -> None:
    """The main loop of a worker process: read a cell from standard input, and write its outcome to standard output.

    Both pipes are first moved to other descriptors, so that nothing that an agent reads or prints can disturb them.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[tuple[bytes, Cell, Outcome | None]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    unpack = functools.lru_cache(maxsize=2)(pickle.loads)  # a network's cells share its load and its tables
    while True:
        model, cell, saved = waiting.get()
        pickle.dump(dataclasses.replace(cell, env=unpack(model)).run(saved), replies)
        replies.flush()


def _listen(requests: BinaryIO, waiting: queue.SimpleQueue[tuple[bytes, Cell, Outcome | None]]) -> None:
    """Read requests in a thread of their own, which notices a closed pipe even while a cell is running."""
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(1)  # the caller is gone, even if it was killed
