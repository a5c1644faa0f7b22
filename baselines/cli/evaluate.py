"""`crw-gym evaluate`: agents side by side, with error bars."""

import contextlib
import sys
from argparse import Namespace
from dataclasses import asdict

from baselines.agents.loading import PAPER
from baselines.benchmark.comparison import run_comparison
from baselines.cli import inputs, outputs
from baselines.evaluation.replications import RunPlan
from baselines.reports import results


def run(args: Namespace) -> None:
    protocol = RunPlan(**inputs.run_options(args))
    if args.out:
        results.check_results_path(args.out)
    outputs.check_plot(args)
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
        outputs.print_records(records, protocol)
    outputs.plot(args, records)
