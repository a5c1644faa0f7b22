"""Runs a whole benchmark: the cells that are not saved yet are simulated, and then all are compared."""

import contextlib
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from baselines.agents.names import REFERENCE
from baselines.agents.tracks import UNKNOWN, label_of_spec
from baselines.benchmark.cells import Cell, Outcome
from baselines.benchmark.cluster import run_on_dask
from baselines.benchmark.entries import NamedAgent, NamedEnv
from baselines.benchmark.local import run_locally
from baselines.benchmark.protocol import CellPlan
from baselines.environments import model_of
from baselines.infrastructure.progress import progress_bar
from baselines.optimum.store import known_optimum
from baselines.reports.results import Record, compare, label

_REFERENCE = NamedAgent(REFERENCE, REFERENCE, REFERENCE, is_requested=False)
_ABSENT = {"status": "not applicable", "note": "No agent was given for this network."}


def run_benchmark(
    envs: Sequence[NamedEnv],
    rows: Sequence[Sequence[NamedAgent]],
    plan: CellPlan,
    folder: Path | None,
    scheduler: str | None,
    allow_pickle: bool,
) -> list[Record]:
    """Return one record for each network and agent. `rows[k]` holds the agents for `envs[k]`.

    Cells are saved in `folder` as they finish, and a later run finds them there. μ-MaxWeight runs on every network,
    because each record holds the paired difference to it.
    """

    def cell_of(env: NamedEnv, named: NamedAgent) -> Cell | None:
        title = f"{named.name} on {env.name} at load {env.model.load:.4g}"
        return None if named.agent is None else Cell(env.env_for(named), named.agent, plan, allow_pickle, title)

    grid = [[cell_of(env, named) for named in [*row, _REFERENCE]] for env, row in zip(envs, rows, strict=True)]
    found = _outcomes({cell.key: cell for cells in grid for cell in cells if cell}.values(), folder, scheduler)
    records = []
    for env, row, cells in zip(envs, rows, grid, strict=True):
        *own, reference = (label(env.name, "", env.model, found[cell.key] if cell else _ABSENT) for cell in cells)
        optimum = known_optimum(env.model)
        for named, record in zip(row, own, strict=True):
            if env.wrapped is not None and named.is_requested and record["status"] == "ok":
                how = "through" if env.env_for(named) is env.wrapped else "without"
                record["note"] = f"played {how} the wrappers. {record['note']}".rstrip()
            if record["status"] != "ok":  # the agent may never have been made, so only a spec can tell its track
                record.update(label_of_spec(named.agent) if isinstance(named.agent, str) else UNKNOWN)
            records.append(compare(record | {"agent": named.name, "entry": named.entry}, reference, optimum))
    return records


def _outcomes(cells: Iterable[Cell], folder: Path | None, scheduler: str | None) -> dict[str, Record]:
    """Run or reuse each cell, and return the records by the cells' keys.

    A saved cell of a user's agent is unverified until that agent has been made again and its fingerprint compared.
    """
    saved = {cell: cell.load(folder) if folder else None for cell in cells}
    done: dict[Cell, Outcome] = {cell: outcome for cell, outcome in saved.items() if outcome and cell.is_built_in}
    unverified = {cell for cell, outcome in saved.items() if outcome and not cell.is_built_in}
    # Unverified cells go first. The largest networks follow, so that the run does not end with one core on a long cell.
    order = sorted(saved, key=lambda cell: (cell not in unverified, -model_of(cell.env).network.num_queues))
    work = {cell: saved[cell] for cell in order if cell not in done}

    def announce() -> None:
        if folder and not unverified:
            reused = sum(outcome.reused for outcome in done.values())
            print(f"{len(saved) - reused} cells to run, {reused} already done.", file=sys.stderr)

    announce()
    finishing = run_on_dask(work, scheduler) if scheduler else run_locally(work)
    with progress_bar("benchmark", len(saved)) as advance, contextlib.closing(finishing):
        for cell, outcome in finishing:
            done[cell] = outcome
            if cell in unverified:
                unverified.remove(cell)
                announce()
            try:
                if folder:
                    cell.save(folder, outcome)
            except OSError as error:
                print(f"{error} The run goes on, but cannot be resumed from here.", file=sys.stderr)
                folder = None
            advance(len(done), f"{len(done)} of {len(saved)} cells")
    return {cell.key: outcome.record for cell, outcome in done.items()}
