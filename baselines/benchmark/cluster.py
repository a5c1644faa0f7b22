"""Runs the benchmark's cells on a Dask cluster. Workers need the same crw-gym, but none of the user's files."""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

import cloudpickle

from baselines.benchmark.cells import Cell, Finished, Outcome, Prepared, failure, reusable
from baselines.benchmark.provenance import release, user_modules
from baselines.environments.layers import is_vec_env
from baselines.infrastructure import parallel
from baselines.infrastructure.extras import require
from crw_gym.env.model import Model

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = FETCH_SECONDS = 8
WORKER_WAIT_SECONDS = 60  # how long to wait for a new worker, once the last one is lost


def run_on_dask(cells: Mapping[Cell, Outcome | None], address: str) -> Finished:
    """Yield each cell with its outcome as it finishes. `cells` maps each cell to its saved outcome, if any.

    A cell that cannot be pickled runs in this process. Dask gives the cells of a lost worker to another.
    """
    with contextlib.ExitStack() as stack:
        client, had_workers, last_join = None, False, None  # the connection is opened for the first cell that needs it
        futures, unsent = {}, {}
        for cell, saved in cells.items():
            try:  # a user's agent is made here, where its files are
                needs_no_files = cell.kind == "built-in" and isinstance(cell.env, Model)
                prepared = None if needs_no_files and (cell.is_built_in or not saved) else cell.prepare()
            except (Exception, SystemExit) as error:
                yield cell, failure(error)
                continue
            if prepared and (same := reusable(saved, prepared)):
                yield cell, same
            elif payload := _pack(cell, prepared):
                if client is None:
                    client = stack.enter_context(_connect(address))
                    last_join, had_workers = _last_join(client), _has_workers(client)
                futures[client.submit(_unpack_and_run, payload, release(), pure=False)] = cell
            else:
                unsent[cell] = prepared
        for cell, prepared in unsent.items():
            yield cell, cell.run(prepared=prepared)
        if client:
            yield from _gather(client, futures, address, had_workers, last_join)


def _connect(address: str) -> "Client":
    try:
        return require("distributed", "cluster").Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start one with `dask scheduler`, or give "
            "no scheduler to use this machine."
        ) from None


def _gather(
    client: "Client", futures: dict["Future", Cell], address: str, had_workers: bool, last_join: float | None
) -> Finished:
    """Yield the submitted cells as they finish, and fail the remaining ones if the cluster loses all its workers.

    The first worker may take hours to come through a job queue, so there is no time limit until one has been seen.
    `last_join` is the value of `_last_join` at the start. A later value reveals a worker that joined and died between
    two polls.
    """
    deadline = None
    while futures:
        if _has_workers(client) or (not had_workers and _last_join(client) != last_join):
            had_workers, deadline = True, None
        elif deadline is None:
            deadline = time.monotonic() + (WORKER_WAIT_SECONDS if had_workers else math.inf)
            lost = f"No worker is left at {address}. Waiting {WORKER_WAIT_SECONDS} s for another."
            print(lost if had_workers else f"Waiting for a worker to join {address}.", file=sys.stderr, flush=True)
        elif time.monotonic() > deadline:
            reason = RuntimeError(f"no worker is left at {address}. Start one, and run the same again to go on.")
            yield from ((cell, failure(reason)) for cell in futures.values())
            return
        time.sleep(0.1)
        for future in list(futures):
            if future.done() and (outcome := _fetch(future)):
                yield futures.pop(future), outcome


def _fetch(future: "Future") -> Outcome | None:
    """The outcome of a finished task, or None if it does not arrive because its worker has just died."""
    try:
        return future.result(timeout=FETCH_SECONDS)
    except (Exception, require("distributed", "cluster").CancelledError) as error:
        return None if isinstance(error, TimeoutError) and future.status != "error" else failure(error)


def _has_workers(client: "Client") -> bool:
    with contextlib.suppress(Exception):  # the scheduler may be gone too
        return client.status == "running" and bool(client.nthreads())
    return False


def _last_join(client: "Client") -> float | None:
    """The time at which the scheduler last saw a worker join."""
    with contextlib.suppress(Exception):
        return max(time for time, event in client.get_events("all") if event.get("action") == "add-worker")
    return None


def _pack(cell: Cell, prepared: Prepared | None) -> bytes | None:
    """Pickle a cell for a worker, with the code of the user's modules. Return None if that is impossible."""
    by_value = cloudpickle.list_registry_pickle_by_value()
    modules = [m for m in user_modules() if m.__name__ not in by_value and sys.modules.get(m.__name__) is m]
    try:
        # A pickle of `VecNormalize` silently lacks the environment underneath it.
        if prepared and is_vec_env(prepared.env):
            raise TypeError("it plays through the wrappers of a VecEnv")
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        sent = dataclasses.replace(cell, agent=prepared.agent, env=prepared.env) if prepared else cell
        return cloudpickle.dumps((sent, prepared))
    except Exception as error:
        print(f"{cell.title} cannot be sent to a worker ({error}), so it runs here.", file=sys.stderr)
        return None
    finally:
        for module in modules:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def _unpack_and_run(payload: bytes, expected: str) -> Outcome:
    """The task that a worker runs. `expected` is the hash of the sender's crw-gym."""
    if release() != expected:
        raise RuntimeError("this worker has another version of crw-gym. Install the same one everywhere.")
    parallel.use_one_thread()  # Dask already runs a task per core
    cell, prepared = cloudpickle.loads(payload)
    return cell.run(prepared=prepared)
