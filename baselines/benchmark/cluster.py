"""Cells on a Dask cluster. Workers need the same crw-gym, and none of the user's files."""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Generator, Mapping
from typing import Any

import cloudpickle

from baselines.benchmark.cells import Cell, Made, Outcome, failure, reusable
from baselines.benchmark.provenance import release, user_modules
from baselines.environments.layers import is_vec_env
from baselines.infrastructure import parallel
from baselines.infrastructure.extras import require
from crw_gym.env.model import Model

CONNECT_SECONDS = FETCH_SECONDS = 8
PATIENCE_SECONDS = 60  # for a new worker, once the last one is lost


def run_on_dask(cells: Mapping[Cell, Outcome | None], address: str) -> Generator[tuple[Cell, Outcome], None, None]:
    """Yields each of `{cell: its saved outcome}` as it finishes. Dask runs those of a lost worker again."""
    with contextlib.ExitStack() as stack:
        client, staffed, joined, futures, staying = None, False, None, {}, {}
        for cell, saved in cells.items():
            try:  # a user's agent is made here, where its files are
                is_made_there = cell.kind == "built-in" and isinstance(cell.env, Model) and (cell.is_ours or not saved)
                made = None if is_made_there else cell.make()
            except (Exception, SystemExit) as error:
                yield cell, failure(error)
                continue
            if made and (same := reusable(saved, made)):
                yield cell, same
            elif parcel := _pack(cell, made):
                if client is None:
                    client = stack.enter_context(_connect(address))
                    joined, staffed = _last_join(client), _has_workers(client)
                futures[client.submit(_unpack_and_run, parcel, release(), pure=False)] = cell
            else:
                staying[cell] = made
        for cell, made in staying.items():
            yield cell, _run(cell, made)
        yield from _gather(client, futures, address, staffed, joined)


def _connect(address: str) -> Any:
    try:
        return require("distributed", "cluster").Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start one with `dask scheduler`, or leave "
            "--scheduler out to use this machine."
        ) from None


def _gather(
    client: Any, futures: dict[Any, Cell], address: str, staffed: bool, joined: float | None
) -> Generator[tuple[Cell, Outcome], None, None]:
    """The first worker may take hours to come through a job queue. Once there has been one, we wait less long.

    `joined` is the `_last_join` at the start. A later one tells of a worker that came and died between two looks.
    """
    deadline = None
    while futures:
        if _has_workers(client) or (not staffed and _last_join(client) != joined):
            staffed, deadline = True, None
        elif deadline is None:
            deadline = time.monotonic() + (PATIENCE_SECONDS if staffed else math.inf)
            lost = f"No worker is left at {address}. Waiting {PATIENCE_SECONDS} s for another."
            print(lost if staffed else f"Waiting for a worker to join {address}.", file=sys.stderr, flush=True)
        elif time.monotonic() > deadline:
            reason = RuntimeError(f"no worker is left at {address}. Start one, and run the same again to go on.")
            yield from ((cell, failure(reason)) for cell in futures.values())
            return
        time.sleep(0.1)
        for future in list(futures):
            if future.done() and (outcome := _fetch(future)):
                yield futures.pop(future), outcome


def _fetch(future: Any) -> Outcome | None:
    """None if it does not come. A result stays with its worker, and is lost if that has just died."""
    try:
        return future.result(timeout=FETCH_SECONDS)
    except (Exception, require("distributed", "cluster").CancelledError) as error:
        return None if isinstance(error, TimeoutError) and future.status != "error" else failure(error)


def _has_workers(client: Any) -> bool:
    with contextlib.suppress(Exception):  # the scheduler may be gone too
        return client.status == "running" and bool(client.nthreads())
    return False


def _last_join(client: Any) -> float | None:
    """The time at which the scheduler last saw a worker join."""
    with contextlib.suppress(Exception):
        return max(time for time, event in client.get_events("all") if event.get("action") == "add-worker")
    return None


def _pack(cell: Cell, made: Made | None) -> bytes | None:
    """The agent travels with the code of the user's modules, if it can travel."""
    by_value = cloudpickle.list_registry_pickle_by_value()
    modules = [m for m in user_modules() if m.__name__ not in by_value and sys.modules.get(m.__name__) is m]
    try:
        if made and is_vec_env(made.env):  # a pickle of `VecNormalize` silently lacks the environment underneath it
            raise TypeError("it plays through the wrappers of a VecEnv")
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps((dataclasses.replace(cell, agent=made.agent, env=made.env) if made else cell, made))
    except Exception as error:
        print(f"{cell.title} cannot be sent to a worker ({error}), so it runs here.", file=sys.stderr)
        return None
    finally:
        for module in modules:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def _unpack_and_run(parcel: bytes, expected: str) -> Outcome:
    if release() != expected:
        raise RuntimeError("this worker has another version of crw-gym. Install the same one everywhere.")
    parallel.use_one_thread()  # Dask already runs a task per core
    return _run(*cloudpickle.loads(parcel))


def _run(cell: Cell, made: Made | None) -> Outcome:
    try:
        return cell.play(made or cell.make())
    except (Exception, SystemExit) as error:
        return failure(error)
