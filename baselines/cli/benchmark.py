"""`crw-gym benchmark`: the leaderboard."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path

from baselines.benchmark.protocol import CellPlan
from baselines.benchmark.run import line_up, run_benchmark, write_outputs
from baselines.cli import inputs, outputs


def run(args: Namespace) -> int:

    protocol, out, models = CellPlan(**inputs.run_options(args)), Path(args.out), inputs.models(args)
    outputs.check_plot(args)
    for _, model in models:
        model.warn_if_overloaded()
    with contextlib.redirect_stdout(sys.stderr):
        specs = line_up(args.agent, models[0][1], args.allow_pickle)
        records = run_benchmark(models, specs, protocol, out, args.scheduler, args.allow_pickle)
    write_outputs(out, records, protocol, inputs.keywords(args))
    outputs.plot(args, records)
    if args.json:
        print((out / "results.json").read_text("utf-8"), end="")
    else:
        outputs.print_records(records, protocol, ranked=True)
        print(f"The report is {out / 'report.html'}")
    failed = [record for record in records if record["status"] == "failed"]
    for record in failed:
        print(f"crw-gym: {record['agent']} failed on {record['env']}: {record['note']}", file=sys.stderr)
    return 1 if failed else 0
