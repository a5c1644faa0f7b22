"""What several commands print and draw."""

from argparse import Namespace
from collections.abc import Sequence

from baselines.reports.results import Record
from baselines.reports.tables import comparisons, print_table


def check_plot(args: Namespace) -> None:
    if args.plot:
        from baselines.plumbing.figures import check_picture_path

        check_picture_path(args.plot)


def plot(args: Namespace, records: Sequence[Record]) -> None:
    if args.plot:
        from baselines.plumbing import figures
        from baselines.reports import plots

        envs = dict.fromkeys(record["env"] for record in records)
        figures.save(plots.cost_curves({env: [r for r in records if r["env"] == env] for env in envs}), args.plot)


def print_records(records: Sequence[Record], protocol: object, ranked: bool = False) -> None:
    for table in comparisons(records, ranked):
        print_table(table)
    print(f"{protocol}\nDelay is in slots. Differences are paired: all agents meet the same arrivals.")
