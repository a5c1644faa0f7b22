"""`crw-gym benchmark` builds a leaderboard, prints it and writes its files."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from baselines.benchmark.board import Leaderboard, build
from baselines.benchmark.entries import Entry, NamedEnv
from baselines.benchmark.protocol import CellPlan
from baselines.cli import inputs, outputs
from baselines.reports import tables


def run(args: Namespace) -> int:
    plan = CellPlan(**inputs.run_options(args))
    envs = [NamedEnv(*named) for named in inputs.models(args)]
    outputs.check_plot(args)
    agents: list[Entry] = [*args.agent, _entries(args.entry)]
    tracks, keywords = inputs.tracks(args), inputs.keywords(args)
    board = build(envs, agents, plan, args.out, args.scheduler, args.allow_pickle, tracks, keywords)
    board = replace(board, _advice=tables.FOR_THE_COMMAND)
    failures = tables.failures(board.records)
    try:
        outputs.deliver(
            partial(_show, board, args.json), partial(board.save, args.out), partial(outputs.plot, args, board.records)
        )
    finally:
        for failure in failures:
            print(f"crw-gym: {failure}", file=sys.stderr)
    if not args.json:
        print(f"The report is {Path(args.out, 'report.html')}")
    return 1 if failures else 0


def _entries(given: list[list[str]]) -> dict[str, list[str]]:
    """From the words after each `--entry` to the specs by the entry's name. A repeated name adds to its entry."""
    entries: dict[str, list[str]] = {}
    for name, *specs in given:
        if not specs:
            raise ValueError(f"--entry {name} has a name but no agents. Write --entry NAME SPEC SPEC ...")
        entries[name] = list(dict.fromkeys(entries.get(name, []) + specs))
    return entries


def _show(board: Leaderboard, as_json: bool) -> None:
    if as_json:
        print(board.to_json(), end="")
    else:
        board.show()
