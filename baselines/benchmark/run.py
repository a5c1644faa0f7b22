"""A whole benchmark: the cells that are not saved yet are run, and all are compared."""

import contextlib
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from baselines.agents.names import REFERENCE
from baselines.benchmark.cells import Cell, Outcome
from baselines.benchmark.cluster import run_on_dask
from baselines.benchmark.entries import NamedAgent, NamedEnv
from baselines.benchmark.local import run_locally
from baselines.benchmark.protocol import CellPlan
from baselines.environments import model_of
from baselines.infrastructure.progress import progress_bar
from baselines.optimum.store import known_optimum
from baselines.reports.results import Record, compare, label

_REFERENCE = NamedAgent(REFERENCE, REFERENCE, REFERENCE, invited=False)
_ABSENT = {"status": "not applicable", "note": "No agent was given for this network."}


def run_benchmark(
    venues: Sequence[NamedEnv],
    rows: Sequence[Sequence[NamedAgent]],
    plan: CellPlan,
    folder: Path | None,
    scheduler: str | None,
    allow_pickle: bool,
) -> list[Record]:
    """One record per network and player. Cells are saved in `folder` as they finish, and found there again."""

    def cell_of(venue: NamedEnv, player: NamedAgent) -> Cell | None:
        title = f"{player.name} on {venue.name} at load {venue.model.load:.4g}"
        return None if player.agent is None else Cell(venue.env_for(player), player.agent, plan, allow_pickle, title)

    grid = [[cell_of(venue, player) for player in [*row, _REFERENCE]] for venue, row in zip(venues, rows, strict=True)]
    found = _outcomes({cell.key: cell for cells in grid for cell in cells if cell}.values(), folder, scheduler)
    records = []
    for venue, row, cells in zip(venues, rows, grid, strict=True):
        *own, reference = (label(venue.name, "", venue.model, found[cell.key] if cell else _ABSENT) for cell in cells)
        optimum = known_optimum(venue.model)
        for player, record in zip(row, own, strict=True):
            if venue.wrapped is not None and player.invited and record["status"] == "ok":
                how = "through" if venue.env_for(player) is venue.wrapped else "without"
                record["note"] = f"played {how} the wrappers. {record['note']}".rstrip()
            records.append(compare(record | {"agent": player.name, "entry": player.entry}, reference, optimum))
    return records


def _outcomes(cells: Iterable[Cell], folder: Path | None, scheduler: str | None) -> dict[str, Record]:
    """By each cell's key."""
    saved = {cell: cell.load(folder) if folder else None for cell in cells}
    done: dict[Cell, Outcome] = {cell: outcome for cell, outcome in saved.items() if outcome and cell.is_ours}
    in_doubt = {cell for cell, outcome in saved.items() if outcome and not cell.is_ours}
    # Those in doubt go first, and then the largest networks, so that no core is left alone with one at the end.
    order = sorted(saved, key=lambda cell: (cell not in in_doubt, -model_of(cell.env).network.num_queues))
    work = {cell: saved[cell] for cell in order if cell not in done}

    def announce() -> None:
        if folder and not in_doubt:
            reused = sum(outcome.reused for outcome in done.values())
            print(f"{len(saved) - reused} cells to run, {reused} already done.", file=sys.stderr)

    announce()
    finishing = run_on_dask(work, scheduler) if scheduler else run_locally(work)
    with progress_bar("benchmark", len(saved)) as advance, contextlib.closing(finishing):
        for cell, outcome in finishing:
            done[cell] = outcome
            if cell in in_doubt:
                in_doubt.remove(cell)
                announce()
            try:
                if folder:
                    cell.save(folder, outcome)
            except OSError as error:
                print(f"{error} The run goes on, but cannot be resumed from here.", file=sys.stderr)
                folder = None
            advance(len(done), f"{len(done)} of {len(saved)} cells")
    return {cell.key: outcome.record for cell, outcome in done.items()}
