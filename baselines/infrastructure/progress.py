"""Progress on standard error, shown only once a task has proved to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich import progress
from rich.console import Console

from baselines.infrastructure.console import fit

_DELAY_SECONDS = 1.0  # before a bar appears
_LOG_SECONDS = 10.0  # between two lines, where standard error is not a terminal


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield a function `advance(done, note="")`, by which the caller reports how much of `total` is done.

    A terminal shows a bar. Another stream gets a line of text now and then.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    due = time.monotonic() + (_DELAY_SECONDS if terminal else _LOG_SECONDS / 2)
    bar: progress.Progress | None = None

    def advance(done: float, note: str = "") -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        if not terminal:
            print(fit(f"{title}: {min(done / total, 1):.0%} {note}".rstrip(), sys.stderr), file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS
            return
        if bar is None:
            bar = stack.enter_context(_rich_bar())
            bar.add_task(fit(title, sys.stderr), total=total, note="")
        bar.update(bar.task_ids[0], completed=done, note=fit(note, sys.stderr))

    with ExitStack() as stack:
        yield advance


def _rich_bar() -> progress.Progress:
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
