"""`crw-gym evaluate` compares agents under common random numbers, with confidence intervals."""

import contextlib
import sys
from argparse import Namespace
from dataclasses import asdict
from functools import partial

from baselines.agents.names import PAPER
from baselines.agents.tracks import checked_tracks
from baselines.benchmark.comparison import run_comparison
from baselines.benchmark.protocol import CellPlan
from baselines.cli import inputs, outputs
from baselines.cli.job_times import JobTimesReport
from baselines.evaluation.replications import RunPlan
from baselines.reports import results


def run(args: Namespace) -> None:
    options = inputs.run_options(args)
    plan = CellPlan(**options) if options.keys() & {"precision", "budget"} else RunPlan(**options)
    times = JobTimesReport(args)
    if args.out:
        results.check_results_path(args.out)
    outputs.check_plot(args)
    stated = checked_tracks(inputs.tracks(args), args.agent or PAPER)
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's agent prints must not spoil the JSON
        tasks = [(env, model, inputs.agents(args, model, PAPER)) for env, model in inputs.models(args)]
        for _, model, _ in tasks:
            model.warn_if_unstable()
            times.check(model)
        records = results.with_tracks([record for task in tasks for record in run_comparison(*task, plan)], stated)
        records = times.add_to(records, [(model, agent) for _, model, agents in tasks for agent in agents.values()])
    settings = {name: value for name, value in asdict(plan).items() if name != "purpose"}
    settings |= {"keywords": inputs.keywords(args), **times.settings()}

    def show() -> None:
        if args.json:
            print(results.results_json(records, settings), end="")
        else:
            outputs.print_records(records, plan)
            times.show()

    writes = [partial(results.write_results, args.out, records, settings)] if args.out else []
    outputs.deliver(show, *writes, partial(outputs.plot, args, records))
