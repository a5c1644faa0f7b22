"""`crw-gym reproduce` runs the paper's experiments. A result whose file cannot be written is printed instead."""

from argparse import Namespace
from pathlib import Path

from baselines.benchmark.paper import experiments
from baselines.infrastructure.table import print_table
from baselines.reports.tables import cost_table
from crw_gym.files import CannotWrite, check_writable


def run(args: Namespace) -> None:
    check_writable(Path(args.out, "fig5_1a.png"))
    errors = []
    for experiment in experiments():
        try:
            for path in experiment.write(args.out):
                print(path, flush=True)
        except CannotWrite as error:
            errors.append(str(error))
            for title, records in experiment.panels.items():
                named = [r | {"env": f"θ = {r['theta']}"} if "theta" in r else r for r in records]
                print_table(cost_table(named)._replace(title=title))
    if errors:
        raise CannotWrite("\n".join(errors))
