"""Cells on this machine's cores, each in a worker process, so that even a crash spoils one cell only."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from baselines.benchmark.cells import Cell, failure
from baselines.plumbing import parallel
from baselines.reports.results import Record


def run_locally(cells: Sequence[Cell]) -> Iterator[tuple[Cell, Record]]:
    """Yields each cell as it finishes."""
    waiting, count = deque(cells), min(parallel.cores(), len(cells))
    context = multiprocessing.get_context("spawn")
    workers: dict[Any, Any] = {}  # by the connection to each
    busy: dict[Any, Cell] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if (line := next((line for line in workers if line not in busy), None)) is None:
                    line, far_end = context.Pipe()
                    workers[line] = context.Process(target=_serve, args=(far_end, parallel.cores() // count))
                    workers[line].start()
                    far_end.close()
                busy[line] = waiting.popleft()
                line.send(busy[line])
            ready: list[Any] = wait(list(busy))
            for line in ready:
                try:
                    outcome = line.recv()
                except (EOFError, OSError):
                    (worker := workers.pop(line)).join()
                    outcome = failure(RuntimeError(f"the process running the agent died with status {worker.exitcode}"))
                yield busy.pop(line), outcome
    finally:
        for worker in workers.values():
            worker.kill()
            worker.join()


def _serve(line: Connection, threads: int) -> None:
    os.environ |= {"CRW_GYM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
    sys.dont_write_bytecode = True  # Python would not notice an agent's edit within the same second
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    while True:
        try:
            cell = line.recv()
        except EOFError:
            return
        line.send(cell.run())


def _follow_parent() -> None:
    """If the command is killed, nobody is left to stop its workers."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)
