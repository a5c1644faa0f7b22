"""`leaderboard`: the benchmark as a call."""

import contextlib
import functools
import io
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TextIO

from baselines.benchmark.entries import Entry, Envs, NamedEnv, assign_agents, entries_of, named_envs
from baselines.benchmark.protocol import PRECISION, REPLICATIONS, CellPlan
from baselines.benchmark.run import run_benchmark
from baselines.infrastructure.console import fit
from baselines.infrastructure.table import as_latex, as_markdown, print_table
from baselines.reports import results, tables
from baselines.reports.ranking import Standing, rank
from baselines.reports.results import Record
from crw_gym.files import CannotWrite, PathLike, check_writable, write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Leaderboard:
    """The outcome of `leaderboard`. Its parts are those of results.json, which docs/benchmarking.md describes."""

    records: list[Record]  # one per network and agent
    settings: dict[str, Any]

    @functools.cached_property
    def ranking(self) -> list[Standing]:
        """One row per entry, best first."""
        return rank(self.records)

    def save(self, folder: PathLike) -> None:
        """Write the result files and the report. If one cannot be written, the others are still tried."""
        from baselines.reports.page import report  # keeps Matplotlib out of start-up

        def markdown() -> str:
            both = tables.ranking_table(self.ranking), tables.cost_table(self.records)
            return "\n".join(f"## {table.title}\n\n{as_markdown(table)}" for table in both)

        contents: dict[str, Callable[[], str]] = {
            "results.json": self.to_json,
            "results.csv": lambda: results.results_csv(self.records),
            "table.md": markdown,
            "table.tex": lambda: as_latex(tables.cost_table(self.records)),
            "report.html": lambda: report(self.records, self.ranking, self._footer),
        }
        errors = []
        for name, content in contents.items():
            try:
                write_atomically(Path(folder, name), content())
            except CannotWrite as error:
                errors.append((name, error))
        if errors:
            others = ", ".join(name for name, _ in errors[1:])
            raise CannotWrite(f"{errors[0][1]} Not written either: {others}.") if others else errors[0][1]

    def to_json(self) -> str:
        return results.results_json(self.records, self.settings, ranking=self.ranking)

    def show(self, file: TextIO | None = None) -> None:
        """Print each network's table, and then the ranking."""
        for table in [*tables.comparisons(self.records, ranked=True), tables.ranking_table(self.ranking, narrow=True)]:
            print_table(table, file)
        print(fit("\n".join(self._footer)), file=file)

    @property
    def _footer(self) -> list[str]:
        return tables.footer(self.records, self.settings["protocol"])

    def __repr__(self) -> str:
        self.show(text := io.StringIO())
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        from baselines.reports.page import summary

        return summary(self.records, self.ranking, self._footer)


def leaderboard(
    envs: Envs,
    agents: Entry = (),
    *,
    precision: float = PRECISION,
    out: PathLike | None = None,
    scheduler: str | None = None,
    budget: int | str | None = None,
    slots: int | None = None,
    replications: int = REPLICATIONS,
    warmup: int | None = None,
    seed: int = 0,
    allow_pickle: bool = False,
) -> Leaderboard:
    """Measure each agent on each network in steady state, and rank them by the gap to the best known cost.

    Args:
        envs: ids, network files, `Network`s or environments; or a mapping from names to those. The agents that you
            give play through an environment's wrappers, and the baselines that join them play without.
        agents: specs as for `load_agent`, live agents as for `evaluate`, or factories (a class, or a function whose
            first parameter is `env`); or a mapping from names to those. A list in an agent's place holds the training
            seeds of one entry, and a mapping there has an agent for each network's name. They join all the
            baselines, unless some baselines are among them.
        precision: the half-width of the 95% interval to aim at, as a share of the cost.
        out: a folder for the result files. Cells are saved there as they finish, and used again by the next call.
        scheduler: the address of a Dask scheduler. By default this machine's cores do the work.
        budget: the most slots per cell, or a multiple of the default such as "0.5x".
        slots: measure exactly so many per replication, after `warmup`, with the plain average.

    An agent that raises spoils only its own cells. That, and a file that cannot be written, is a warning: the
    results are returned all the same.
    """
    plan = CellPlan(slots, replications, warmup, seed, None if precision == PRECISION else precision, budget)
    board = build(named_envs(envs), agents, plan, out, getattr(scheduler, "scheduler_address", scheduler), allow_pickle)
    problems = tables.failures(board.records)
    try:
        if out is not None:
            board.save(out)
    except CannotWrite as error:
        problems.append(f"{error} The results are returned all the same; keep them with .save(folder).")
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    return board


def build(
    venues: list[NamedEnv],
    agents: Entry,
    plan: CellPlan,
    out: PathLike | None,
    scheduler: str | None,
    allow_pickle: bool,
    keywords: Mapping[str, Any] | None = None,
) -> Leaderboard:
    """Only cells are written, under `out`. `keywords` are those that the networks were made with."""
    for venue in venues:
        venue.model.warn_if_unstable()
    with contextlib.redirect_stdout(sys.stderr):  # a user's module may print as it is imported
        rows = assign_agents(entries_of(agents), venues, allow_pickle)
    if folder := None if out is None else Path(out, "cells"):
        check_writable(folder / "cell")
    records = run_benchmark(venues, rows, plan, folder, scheduler, allow_pickle)
    return Leaderboard(records, asdict(plan) | {"protocol": str(plan), "keywords": dict(keywords or {})})
