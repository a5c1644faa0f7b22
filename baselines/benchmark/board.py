"""The benchmark's Python interface: the function `leaderboard`, and the `Leaderboard` that it returns."""

import contextlib
import functools
import io
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TextIO

from baselines.agents.tracks import checked_tracks
from baselines.benchmark.entries import Entry, Envs, NamedEnv, assign_agents, entries_of, named_envs
from baselines.benchmark.protocol import PRECISION, REPLICATIONS, CellPlan
from baselines.benchmark.run import run_benchmark
from baselines.infrastructure.console import fit
from baselines.infrastructure.table import as_latex, as_markdown, print_table, printable
from baselines.reports import results, tables
from baselines.reports.ranking import Standing, rank
from baselines.reports.results import Record
from crw_gym.files import CannotWrite, PathLike, check_writable, write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Leaderboard:
    """The results of `leaderboard`. It prints as tables, in a terminal and in a notebook.

    Its parts are those of the file results.json, whose fields docs/reference/file-formats.md lists.

    Attributes:
        records: One dictionary for each network and agent. Among its keys are `env`, `agent`, `status`, `mean_cost`
            (the average cost per slot), `ci95` (the half-width of its 95% confidence interval), `track` ("model-free",
            "model-based" or "not stated") and `uses` (what the agent knows).
        settings: The options of the measurement, with the same in words under the key `protocol`.
    """

    records: list[Record]
    settings: dict[str, Any]
    _advice: tables.Advice = field(default=tables.FOR_PYTHON, kw_only=True)

    @functools.cached_property
    def ranking(self) -> list[Standing]:
        """One dictionary for each entry, best first. An entry is an agent, or all training seeds of one algorithm.

        Among the keys are `entry` and `gap`, which is the entry's average excess over the best known costs, as a share
        of those. The list holds all tracks: `rank` is the place among all entries, and `track_rank` the place among
        those with the same `track`.
        """
        return rank(self.records)

    def save(self, folder: PathLike) -> None:
        """Write results.json, results.csv, table.md, table.tex and report.html.

        Args:
            folder: The folder for the files. It is made if it does not exist.

        Raises:
            OSError: If a file cannot be written. The other files are still tried first.
        """
        from baselines.reports.page import report  # keeps Matplotlib out of start-up

        costs, notes = tables.cost_table(self.records), tables.track_notes(self.records)

        def markdown() -> str:
            parts = [*tables.ranking_tables(self.ranking), costs._replace(notes=[*costs.notes, *notes])]
            return "\n".join(f"## {table.title}\n\n{as_markdown(table)}" for table in parts)

        contents: dict[str, Callable[[], str]] = {
            "results.json": self.to_json,
            "results.csv": lambda: results.results_csv(self.records),
            "table.md": markdown,
            "table.tex": lambda: as_latex(costs) + "".join(f"% {printable(note)}\n" for note in notes),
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
        """Return the text of results.json: the versions, the settings, the ranking and the records."""
        return results.results_json(self.records, self.settings, ranking=self.ranking)

    def show(self, file: TextIO | None = None) -> None:
        """Print each network's table, and then the ranking of each track.

        Args:
            file: The text stream to print to. The default is standard output.
        """
        for table in tables.comparisons(self.records, ranked=True) + tables.ranking_tables(self.ranking, narrow=True):
            print_table(table, file)
        print(fit("\n".join(self._footer)), file=file)

    @property
    def _footer(self) -> list[str]:
        return tables.footer(self.records, self.settings["protocol"], self._advice)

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
    tracks: Mapping[str, str] | None = None,
) -> Leaderboard:
    """Measure each agent on each network in steady state, and rank them by the gap to the best known cost.

    All agents run under common random numbers. One agent on one network is called a cell. If an agent raises an
    exception, only its own cells fail. A failed cell and a file that cannot be written each give a warning, and the
    results are still returned.

    Args:
        envs: Ids, network files, `Network` objects or environments, or a mapping from names to those. The agents that
            you give play through an environment's wrappers. Baselines that are added for you play without them.
        agents: Specs as for `load_agent`, agents as for `evaluate`, or factories (a class, or a function whose first
            parameter is `env`), or a mapping from names to those. A list in an agent's place holds the training seeds
            of one algorithm, and a mapping there has an agent for each network's name. All the baselines are added,
            unless you name some of them here.
        precision: The half-width of the 95% confidence interval to aim at, as a share of the cost.
        out: A folder for the result files. Cells are saved there as they finish, so the same call resumes.
        scheduler: The address of a Dask scheduler. By default this machine's cores do the work.
        budget: The most slots to simulate for one cell, or a multiple of the default such as "4x".
        slots: If given, exactly so many slots of each replication are measured, with the plain time average.
        replications: The number of independent runs in each cell.
        warmup: The number of slots to discard at the start of each replication. Giving it selects the plain time
            average. By default it is chosen as needed, or is a tenth of `slots`.
        seed: The seed from which the replications' random streams are derived.
        allow_pickle: Whether a spec may name a Stable-Baselines3 zip. Loading one can run arbitrary code.
        tracks: A mapping from the names of your agents to "model-free" or "model-based". The tracks are ranked apart.
            Our own agents are labelled already, and so is an SB3 model under `ShapedReward` or `ExpectedAdvantage`.
            The track of any other agent is "not stated" unless it is given here.

    Returns:
        The `Leaderboard`, with a record for each cell and the ranking.

    Raises:
        ValueError: If a network, an agent or an option is not valid, or the scheduler cannot be reached.

    Example:
        >>> from baselines import leaderboard
        >>> board = leaderboard("CRW-Fig11-v0", ["maxweight", "maxweight:ties=serve"], slots=1000)  # doctest: +SKIP
        >>> board.ranking[0]["entry"]  # doctest: +SKIP
        'maxweight:ties=serve'
    """
    plan = CellPlan(slots, replications, warmup, seed, None if precision == PRECISION else precision, budget)
    address = getattr(scheduler, "scheduler_address", scheduler)
    board = build(named_envs(envs), agents, plan, out, address, allow_pickle, tracks)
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
    envs: list[NamedEnv],
    agents: Entry,
    plan: CellPlan,
    out: PathLike | None,
    scheduler: str | None,
    allow_pickle: bool,
    tracks: Mapping[str, str] | None,
    keywords: Mapping[str, object] | None = None,
) -> Leaderboard:
    """Run the benchmark, for both `leaderboard` and the command.

    Finished cells are saved under `out`, but the result files are left to the caller. `keywords` are the environment
    keywords that the networks were made with, which are recorded in the settings.
    """
    for env in envs:
        env.model.warn_if_unstable()
    with contextlib.redirect_stdout(sys.stderr):  # a user's module may print as it is imported
        rows = assign_agents(entries_of(agents), envs, allow_pickle)
    stated = checked_tracks(tracks, list(dict.fromkeys(agent.entry for row in rows for agent in row)))
    if folder := None if out is None else Path(out, "cells"):
        check_writable(folder / "cell")
    records = results.with_tracks(run_benchmark(envs, rows, plan, folder, scheduler, allow_pickle), stated)
    return Leaderboard(records, asdict(plan) | {"protocol": str(plan), "keywords": dict(keywords or {})})
