"""A whole benchmark: the missing cells are run, and the results are written."""

import contextlib
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from baselines.agents.loading import AGENTS, REFERENCE, NoFactory, find_factory, kind_of, load_agent, parse_built_in
from baselines.benchmark.cells import Cell
from baselines.benchmark.cluster import run_on_dask
from baselines.benchmark.local import run_locally
from baselines.benchmark.protocol import CellPlan
from baselines.benchmark.provenance import noting_reads
from baselines.optimum.store import known_optimum
from baselines.plumbing.files import check_writable, write_atomically
from baselines.plumbing.progress import progress_bar
from baselines.policy.base import NotApplicable
from baselines.reports import tables
from baselines.reports.page import report
from baselines.reports.results import Record, compare, label, write_results
from crw_gym.env.model import Model

BASELINES = [name for name in AGENTS if name != "optimal"]


def line_up(specs: Sequence[str], model: Model, allow_pickle: bool) -> list[str]:
    """The user's own agents join all baselines, unless some baselines are named. Mistakes are refused here."""
    for spec in specs:
        kind = kind_of(spec)
        if kind == "factory":
            _find(spec)
        elif kind == "file" or (parse_built_in(spec)[1] and not spec.startswith("optimal")):
            with contextlib.suppress(NotApplicable):
                load_agent(spec, model, allow_pickle=allow_pickle)
    chosen = any(kind_of(spec) == "built-in" for spec in specs)
    return list(dict.fromkeys([*specs] if chosen else [*BASELINES, *specs]))


def _find(spec: str) -> None:
    try:
        with noting_reads():
            find_factory(spec)
    except NoFactory:
        raise
    except (Exception, SystemExit):  # an error within the module spoils only that agent's cells
        return


def run_benchmark(
    models: Sequence[tuple[str, Model]],
    specs: Sequence[str],
    protocol: CellPlan,
    out: Path,
    scheduler: str | None = None,
    allow_pickle: bool = False,
) -> list[Record]:
    """One record per named model and agent. Cells are saved under `out` as they finish, and found there again."""
    folder = out / "cells"
    check_writable(folder / "cell")
    grid = [{spec: Cell(model, spec, protocol, allow_pickle) for spec in [*specs, REFERENCE]} for _, model in models]
    cells = {cell.key: cell for row in grid for cell in row.values()}
    outcomes = {key: outcome for key, cell in cells.items() if (outcome := cell.load(folder))}
    # The largest networks go first, so that no core is left alone with one at the end.
    missing = sorted(
        (cell for key, cell in cells.items() if key not in outcomes),
        key=lambda cell: -cell.model.network.num_queues,
    )
    print(f"{len(missing)} cells to run, {len(outcomes)} already done.", file=sys.stderr)
    with progress_bar("benchmark", len(cells)) as advance:
        for cell, outcome in run_on_dask(missing, scheduler) if scheduler and missing else run_locally(missing):
            cell.save(folder, outcome)
            outcomes[cell.key] = outcome
            advance(len(outcomes), f"{len(outcomes)} of {len(cells)} cells")
    records = []
    for (env, model), row in zip(models, grid, strict=True):
        labelled = {spec: label(env, spec, model, outcomes[cell.key]) for spec, cell in row.items()}
        optimum = known_optimum(model)
        records += [compare(labelled[spec], labelled[REFERENCE], optimum) for spec in specs]
    return [{name: value for name, value in record.items() if name != "files"} for record in records]


def write_outputs(out: Path, records: Sequence[Record], protocol: CellPlan, keywords: Mapping[str, Any]) -> None:
    for name in ("results.json", "results.csv"):
        write_results(out / name, records, asdict(protocol) | {"protocol": str(protocol), "keywords": dict(keywords)})
    board = tables.leaderboard(records)
    write_atomically(out / "table.md", tables.as_markdown(board))
    write_atomically(out / "table.tex", tables.as_latex(board))
    write_atomically(out / "report.html", report(records, str(protocol)))
