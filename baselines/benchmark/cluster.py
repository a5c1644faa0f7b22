"""Cells on a Dask cluster. Workers need the same crw-gym, and none of the user's files."""

import contextlib
import sys
from collections.abc import Iterator, Sequence

import cloudpickle

from baselines.agents.loading import kind_of
from baselines.benchmark.cells import Cell, failure
from baselines.benchmark.provenance import release, user_modules
from baselines.plumbing import parallel
from baselines.plumbing.extras import require
from baselines.reports.results import Record

_CONNECT_SECONDS = 8


def run_on_dask(cells: Sequence[Cell], address: str) -> Iterator[tuple[Cell, Record]]:
    """Yields each cell as it finishes. Dask runs those of a lost worker again."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start one with `dask scheduler`, or leave "
            "--scheduler out to use this machine."
        ) from None
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}.", file=sys.stderr)
        futures = {}
        for cell in cells:
            try:
                parcel = _pack(cell)
            except (Exception, SystemExit) as error:
                yield cell, failure(error)
            else:
                futures[client.submit(_unpack_and_run, parcel, release(), pure=False)] = cell
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, distributed.CancelledError) as error:
                outcome = failure(error)
            yield futures[future], outcome


def _pack(cell: Cell) -> bytes:
    """A user's agent is made here, where its files are, and travels with the code of its modules."""
    with contextlib.redirect_stdout(sys.stderr):
        made = None if kind_of(cell.spec) == "built-in" else cell.make_agent()
    for module in user_modules():
        cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps((cell, made))


def _unpack_and_run(parcel: bytes, expected: str) -> Record:
    if release() != expected:
        raise RuntimeError("this worker has another version of crw-gym. Install the same one everywhere.")
    parallel.use_one_thread()  # Dask already runs a task per core
    cell, made = cloudpickle.loads(parcel)
    return cell.run(made)
