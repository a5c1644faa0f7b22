"""`crw-gym benchmark` builds a leaderboard, prints it and writes its files."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from baselines.benchmark.board import Leaderboard, build
from baselines.benchmark.entries import Entry, NamedEnv, named_envs
from baselines.benchmark.protocol import CellPlan
from baselines.benchmark.suites import suite
from baselines.cli import inputs, outputs
from baselines.reports import tables


def run(args: Namespace) -> int:
    plan = CellPlan(**inputs.run_options(args))
    envs = _envs(args)
    outputs.check_plot(args)
    agents: list[Entry] = [{spec: _per_network(spec, envs)} if "{env}" in spec else spec for spec in args.agent]
    agents.append({name: [_per_network(spec, envs) for spec in specs] for name, specs in _entries(args.entry).items()})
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


def _envs(args: Namespace) -> list[NamedEnv]:
    if args.suite is None:
        return [NamedEnv(*named) for named in inputs.models(args)]
    if args.env or args.load is not None or args.set:
        raise ValueError(
            f"--suite {args.suite} fixes the networks, so it takes no ENV, --load or --set. Leave those out."
        )
    return named_envs(suite(args.suite))


def _per_network(spec: str, envs: list[NamedEnv]) -> Entry:
    """If the spec holds "{env}", one for each network, with the network's name in its place."""
    return {env.name: spec.replace("{env}", env.name) for env in envs} if "{env}" in spec else spec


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
