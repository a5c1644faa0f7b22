"""The commands that simulate, solve or train."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from baselines.agents.loading import PAPER, REFERENCE, load_agent, parse_value
from baselines.benchmark.comparison import run_comparison
from baselines.cli import inputs
from baselines.evaluation.replications import Protocol
from baselines.optimum import solver
from baselines.plumbing.files import to_json
from baselines.reports import results
from baselines.reports.results import Record
from baselines.reports.tables import Table, comparisons, print_table


def _given(args: Namespace) -> dict[str, Any]:
    """The options of the protocol that the user set."""
    return {
        name: value
        for name in ("slots", "replications", "warmup", "seed")
        if (value := getattr(args, name)) is not None
    }


def _check_plot(args: Namespace) -> None:
    if args.plot:
        from baselines.reports.plots import check_picture_path

        check_picture_path(args.plot)


def _plot(args: Namespace, records: Sequence[Record]) -> None:
    if args.plot:
        from baselines.reports import plots

        envs = dict.fromkeys(record["env"] for record in records)
        plots.save(plots.cost_curves({env: [r for r in records if r["env"] == env] for env in envs}), args.plot)


def _print(records: Sequence[Record], protocol: object, ranked: bool = False) -> None:
    for table in comparisons(records, ranked):
        print_table(table)
    print(f"{protocol}\nDelay is in slots. Differences are paired: all agents meet the same arrivals.")


def evaluate(args: Namespace) -> None:
    protocol = Protocol(**_given(args))
    if args.out:
        results.check_results_path(args.out)
    _check_plot(args)
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's agent prints must not spoil the JSON
        tasks = [(env, model, inputs.agents(args, model, PAPER)) for env, model in inputs.models(args)]
        for _, model, _ in tasks:
            model.warn_if_overloaded()
        records = [record for task in tasks for record in run_comparison(*task, protocol)]
    settings = {name: value for name, value in asdict(protocol).items() if name != "purpose"} | {
        "keywords": inputs.keywords(args)
    }
    if args.out:
        results.write_results(args.out, records, settings)
    if args.json:
        print(results.results_json(records, settings), end="")
    else:
        _print(records, protocol)
    _plot(args, records)


def solve(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    solution = solver.solve(model, args.max_queue and parse_value(args.max_queue.strip()))
    if args.json:
        figures = {name: getattr(solution, name) for name in ("cost", "bounds", "boundary_mass", "caps")}
        print(to_json({"format": results.FORMAT, "env": env, **figures}), end="")
        return
    rows = [
        ["optimal cost", f"{solution.cost:.5g}"],
        ["bounds", "{:.6g} to {:.6g}".format(*solution.bounds)],
        ["caps", ", ".join(map(str, solution.caps))],
        ["boundary mass", f"{solution.boundary_mass:.2g}"],
    ]
    notes = ["The bounds are for the truncated problem. The boundary mass is the share of time spent at a cap."]
    if solution.boundary_mass > 1e-4:
        notes.append("That is enough to make the cost too low. Raise --max-queue, or leave it out.")
    print_table(Table(f"{env} at load {model.load:.4g}", ["", ""], rows, notes, text_columns=2))


def train(args: Namespace) -> None:
    from baselines.learning.training import Training

    env, model = inputs.one_model(args)
    agent = Training(model, args.algo, args.minutes, args.steps, args.seed, args.out).run(args.command_line)
    slots = max(agent._origin["validation_slots"] // 10, 1_000)
    protocol = Protocol(slots, 20, slots // 10)
    path = str(Path(args.out, "policy.zip"))
    _print(run_comparison(env, model, {path: agent, REFERENCE: load_agent(REFERENCE, model)}, protocol), protocol)
    print(f"The learning curve is {Path(args.out, 'curve.png')}. Use the policy with --agent {path}")


def benchmark(args: Namespace) -> int:
    from baselines.benchmark.protocol import SteadyState
    from baselines.benchmark.run import line_up, run_benchmark, write_outputs

    protocol, out, models = SteadyState(**_given(args)), Path(args.out), inputs.models(args)
    _check_plot(args)
    for _, model in models:
        model.warn_if_overloaded()
    with contextlib.redirect_stdout(sys.stderr):
        specs = line_up(args.agent, models[0][1], args.allow_pickle)
        records = run_benchmark(models, specs, protocol, out, args.scheduler, args.allow_pickle)
    write_outputs(out, records, protocol, inputs.keywords(args))
    _plot(args, records)
    if args.json:
        print((out / "results.json").read_text("utf-8"), end="")
    else:
        _print(records, protocol, ranked=True)
        print(f"The report is {out / 'report.html'}")
    failed = [record for record in records if record["status"] == "failed"]
    for record in failed:
        print(f"crw-gym: {record['agent']} failed on {record['env']}: {record['note']}", file=sys.stderr)
    return 1 if failed else 0


def reproduce(args: Namespace) -> None:
    from baselines.benchmark.paper import reproduce

    for path in reproduce(args.out):
        print(path, flush=True)
